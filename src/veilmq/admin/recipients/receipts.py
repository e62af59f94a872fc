"""An erasure's receipt shows which recipients have confirmed it. It holds nothing about the subject."""

import asyncio
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from hashlib import sha256

from sqlalchemy import Connection, select

from veilmq.audit.chain import Draft
from veilmq.audit.service import AuditedStore
from veilmq.dates import format_time
from veilmq.errors import NotFound, Refusal, quoted
from veilmq.policy.engine import Policy
from veilmq.steps import Done
from veilmq.store import rows
from veilmq.store.schema import confirmations, receipts
from veilmq.store.tables import webhooks

MAX_LISTED = 100


@dataclass(frozen=True, slots=True)
class Recipient:
    recipient: str
    """A reader, or the id of a webhook that has no reader."""
    confirmed: str | None
    untold: bool
    """Whether it may hold data under a real name that its event left out."""
    host: str | None = None
    """The host of such a webhook, unless it has been removed."""

    def __str__(self) -> str:
        return f"{self.recipient} ({self.host})" if self.host else self.recipient


@dataclass(frozen=True, slots=True)
class ErasureReceipt:
    reference: str
    at: str | None
    recipients: list[Recipient]


def open_receipt(
    connection: Connection, reference: str, now: float, tokens: Mapping[str, str], untold: Collection[str]
) -> None:
    rows.insert(connection, receipts, [(reference, int(now))], "NOTHING")
    awaited = [(_digest(token), reference, name, None, name in untold) for name, token in tokens.items()]
    rows.insert(connection, confirmations, awaited, "NOTHING")


class Receipts:
    def __init__(self, policy: Policy, store: AuditedStore) -> None:
        self._policy = policy
        self._store = store
        self._tasks: set[asyncio.Task[None]] = set()

    async def latest(self, reference: str | None = None) -> list[ErasureReceipt]:
        """Returns the latest receipts, or the one with this reference."""
        found = await self._store.read(partial(_read, reference=reference and reference.strip().upper()))
        if reference and not found:
            raise NotFound(f"no erasure has the reference {quoted(reference)}: check the spelling")
        return found

    async def confirm(self, token: str) -> None:
        """Confirming again changes nothing."""
        awaited = confirmations.c
        is_own = awaited.digest == _digest(token.strip())
        # Reading first means that a wrong guess costs no write.
        row = await self._store.read(lambda one: one.execute(select(confirmations).where(is_own)).first())
        if row is None:
            raise NotFound("no erasure has this token: send the `token` of its event")

        def write(connection: Connection) -> None:
            change = confirmations.update().where(is_own, awaited.confirmed.is_(None))
            if connection.execute(change, {"confirmed": int(self._policy.time_of_day())}).rowcount:
                details = {"reference": row.reference, "reader": row.recipient}
                self._store.note(connection, Draft("erasure.confirmed", details))

        if row.confirmed is None:
            await self._store.write(write)

    def confirm_soon(self, token: str, done: Done[Refusal | None]) -> None:
        """The same, for the gate, which has no event loop."""

        async def run() -> None:
            try:
                await self.confirm(token)
            except Refusal as refusal:
                done(refusal)
            else:
                done(None)

        self._tasks.add(task := asyncio.create_task(run()))
        task.add_done_callback(self._tasks.discard)


def _read(connection: Connection, reference: str | None) -> list[ErasureReceipt]:
    query = select(receipts).order_by(receipts.c.at.desc(), receipts.c.reference).limit(MAX_LISTED)
    if reference:
        query = query.where(receipts.c.reference == quoted(reference)[1:-1])
    found = {one: ErasureReceipt(one, format_time(at), []) for one, at in connection.execute(query)}
    awaited = select(confirmations).where(confirmations.c.reference.in_(found))
    hosts = {one.id: one.host for one in webhooks.read(connection)}
    for row in connection.execute(awaited.order_by(confirmations.c.recipient)):
        recipient = Recipient(row.recipient, format_time(row.confirmed), row.untold, hosts.get(row.recipient))
        found[row.reference].recipients.append(recipient)
    return list(found.values())


def _digest(token: str) -> str:
    return sha256(token.encode(errors="replace")).hexdigest()
