"""Streams an export from a running server. The work is done on other threads, a piece at a time."""

from collections.abc import AsyncIterator, Callable, Collection

from veilmq.audit.export.lines import encoded
from veilmq.audit.export.screening import MAX_ITEMS, MAX_TEXT
from veilmq.audit.export.writing import Export
from veilmq.audit.service import AuditedStore
from veilmq.audit.verify import Fault
from veilmq.errors import Refusal, refused


async def stream(
    store: AuditedStore, by: str, now: float, names: Collection[str], is_erased: Callable[[str], bool]
) -> AsyncIterator[bytes]:
    """Records the export in the audit, and returns its bytes. Raises `Refusal` if it cannot begin."""
    if len(names) > MAX_ITEMS or any(len(name) > MAX_TEXT for name in names):
        raise refused(f"give at most {MAX_ITEMS} names, of up to {MAX_TEXT} characters each")
    await store.prepare_export(by)
    try:
        export = await store.read(lambda connection: Export(connection, store.signer, now, names, is_erased))
    except Fault as fault:
        raise refused(f"the audit is not intact: {fault}") from None
    return _pieces(store, export)


async def _pieces(store: AuditedStore, export: Export) -> AsyncIterator[bytes]:
    """The HTTP status has been sent by now, so an error takes the place of the signature."""
    try:
        while not export.is_complete:
            yield await store.read(export.next_piece)
    except Fault as fault:
        yield encoded({"error": f"the audit is not intact: {fault}"})
    except Refusal as refusal:
        yield encoded({"error": refusal.text})
