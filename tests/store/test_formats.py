"""Stored tags and field names must not follow Python's names. `formats.json` lists them as they are stored.

`test_upgrade.py` opens what the released version really wrote. This test also covers the formats since.
"""

import json
from pathlib import Path
from typing import get_args

from msgspec import inspect

from veilmq.audit.chain import Checkpoint
from veilmq.audit.events import Batch, PendingErasure
from veilmq.audit.keys import PublicKey
from veilmq.broker.journal import Record
from veilmq.discovery.result import StoredResult
from veilmq.policy.access.accounts import Grant
from veilmq.policy.changes import Reserve
from veilmq.store.shared.change_log import TAGS
from veilmq.store.tables.bridges import StoredBridge
from veilmq.store.tables.webhooks import Webhook
from veilmq.timekeeping import Reading

PINNED = json.loads(Path(__file__).with_name("formats.json").read_text())


def shape(info, outer=()):
    """The field names and enum values within a type, as one line. A positional field has no name."""
    if isinstance(info, inspect.EnumType):
        return "|".join(str(member.value) for member in info.cls)
    if isinstance(getattr(info, "tag", None), int):
        return f"#{info.tag} with {len(info.fields)} fields"
    if hasattr(info, "fields") and info.cls not in outer:
        is_positional = isinstance(info, inspect.NamedTupleType) or getattr(info, "array_like", False)
        names = ["_" if is_positional else field.encode_name for field in info.fields]
        inner = [shape(field.type, (*outer, info.cls)) for field in info.fields]
        return (
            "{"
            + " ".join(f"{name}:{own}" if own else name for name, own in zip(names, inner, strict=True))
            + "}"
        )
    parts = [getattr(info, name, None) for name in ("item_type", "value_type")]
    parts += [*getattr(info, "types", ()), *getattr(info, "item_types", ())]
    return ",".join(filter(None, (shape(part, outer) for part in parts if part)))


def formats():
    kinds = {tag: kind for kind, tag in TAGS.items() if kind is not Reserve}  # See test_change_log.py.
    kinds |= {"checkpoint": Checkpoint, "grant": Grant, "clock": Reading}
    kinds |= {"discovery": StoredResult, "bridge": StoredBridge, "audit key": PublicKey}
    kinds |= {"webhook": Webhook, "events": Batch, "pending erasure": PendingErasure}
    found = {name: shape(inspect.type_info(kind)) for name, kind in kinds.items()}
    return found | {"journal": [shape(inspect.type_info(kind)) for kind in get_args(Record)]}


def test_the_stored_names_are_the_pinned_ones():
    assert formats() == PINNED
