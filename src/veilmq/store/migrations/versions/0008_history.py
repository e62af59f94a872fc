"""Templates, bindings and views get a history, and revisions follow the clock.

The constants and the digests are spelt out here, so that this goes on writing what it wrote when released.
"""

import hashlib
import json
import re
import time
from collections.abc import Iterator
from typing import Any

from alembic import op
from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Connection,
    Double,
    Integer,
    LargeBinary,
    Text,
    column,
    table,
    text,
)

from veilmq.errors import StoreError

revision = "0008"
down_revision = "0007"

MIGRATED, NEVER = 1 << 40, (1 << 62) - 1
SILENCE_SECONDS = 4
"""A gateway renews its lease twice a second, and has lost it after three."""
_STAND_IN = re.compile(r"erased-[0-9a-f]{8}")
_GRANTED, _REVISION, _IMPORTED, _FIELDS = 0, 2, 6, 8
"""Places in the array that stores how a purpose stands."""
_variables = table("variables", column("name", Text), column("value", JSON))


def upgrade() -> None:
    connection = op.get_bind()
    _check_gateways_are_stopped(connection)
    variables = {row.name: row.value for row in connection.execute(_variables.select())}
    for name in "reservations", "reservation_snapshot":
        op.add_column(name, Column("made", BigInteger, nullable=False, server_default="0"))
    _give_presubscriptions_owners(connection)
    _rebuild_bindings(connection, bytes.fromhex(variables.get("erasure_secret", "")))
    views = [{"view": json.loads(one)} for one in connection.scalars(text("SELECT record FROM views"))]
    op.drop_table("views")
    _create_history("views", views)
    _create_history("templates", [{"template": one} for one in variables.get("templates", ())])
    _mark_inherited_refusals(connection)
    op.create_table(
        "leftovers", Column("digest", Text, primary_key=True), Column("record", Text, nullable=False)
    )
    _restart_change_log()

    counted = variables.get("revision", 0)
    new = {
        "last_counted_revision": counted,
        "revision": MIGRATED + 1 + counted,  # So a folder stays newer than its backup.
        "cutoffs_are_due": True,
    }
    connection.execute(_variables.delete().where(_variables.c.name.in_([*new, "templates"])))
    connection.execute(_variables.insert(), [{"name": name, "value": value} for name, value in new.items()])


def _check_gateways_are_stopped(connection: Connection) -> None:
    """A gateway of the last release would drop every message that a newer one stamps."""
    if connection.dialect.name != "postgresql":
        return
    running = text(
        "SELECT name FROM gateways WHERE run IS NOT NULL AND live "
        f"AND seen_at > extract(epoch FROM clock_timestamp()) - {SILENCE_SECONDS}"
    )
    deadline = time.monotonic() + SILENCE_SECONDS + 1  # One that was just killed falls silent meanwhile.
    while name := connection.scalar(running):
        if time.monotonic() > deadline:
            raise StoreError(
                f"the gateway {name} still runs an older veilmq, and the two cannot share a store: "
                "stop all gateways, then start them with this one"
            )
        time.sleep(0.2)


def _give_presubscriptions_owners(connection: Connection) -> None:
    """Who made each is not known, so all count as an admin's."""
    earlier = connection.execute(text("SELECT * FROM presubscriptions")).mappings().all()
    op.drop_table("presubscriptions")
    presubscriptions = op.create_table(
        "presubscriptions",
        Column("client_id", Text, primary_key=True),
        Column("filter", Text, primary_key=True),
        Column("owner", Text, primary_key=True),
        Column("purpose", Text, nullable=False),
    )
    op.bulk_insert(presubscriptions, [{**row, "owner": ""} for row in earlier])


def _rebuild_bindings(connection: Connection, secret: bytes) -> None:
    rows = {row["id"]: row for row in _binding_rows(connection, secret)}
    op.drop_table("bindings")
    bindings = op.create_table(
        "bindings",
        Column("id", BigInteger, primary_key=True, autoincrement=False),
        Column("subject", BigInteger, index=True),
        Column("filter", Text, nullable=False),
        Column("starts", Double),
        Column("ends", Double),
        Column("added", BigInteger, nullable=False),
        Column("ended", BigInteger, nullable=False),
        Column("retracted", BigInteger, nullable=False),
        Column("kept_closed", Boolean, nullable=False),
    )
    op.bulk_insert(bindings, list(rows.values()))


def _binding_rows(connection: Connection, secret: bytes) -> Iterator[dict[str, Any]]:
    usual = {"added": MIGRATED, "ended": NEVER, "retracted": 0, "kept_closed": False}
    erased = {**usual, "subject": None, "starts": None, "ends": None, "ended": MIGRATED + 1}
    erasures = {row.tag: row.unfinished for row in connection.execute(text("SELECT * FROM erasures"))}
    query = text("SELECT name, subject, filter, starts, ends FROM bindings JOIN subjects ON ref = subject")
    for name, ref, topic_filter, starts, ends in connection.execute(query).all():
        row_id = _stable_id([ref, topic_filter, starts])
        tag = hashlib.blake2b(name.encode(), key=secret, digest_size=16).hexdigest()
        if _STAND_IN.fullmatch(name) and tag in erasures:
            kept_closed = ends is None or ends > time.time()
            yield {
                **erased,
                "id": row_id,
                "filter": _digests(topic_filter, secret),
                "kept_closed": kept_closed,
            }
        else:
            yield {
                **usual,
                "id": row_id,
                "subject": ref,
                "filter": topic_filter,
                "starts": starts,
                "ends": ends,
            }
    # An unfinished erasure has deleted its bindings, but not their messages.
    for tag, unfinished in erasures.items():
        for topic_filter in json.loads(unfinished or "{}").get("bound", ()):
            yield {**erased, "id": _stable_id([tag, topic_filter]), "filter": _digests(topic_filter, secret)}


def _create_history(name: str, records: list[dict[str, Any]]) -> None:
    history = op.create_table(
        name,
        Column("id", BigInteger, primary_key=True, autoincrement=False),
        Column("record", Text, nullable=False),
    )
    numbered = [{"id": _stable_id(one), "added": MIGRATED, **one} for one in records]
    op.bulk_insert(
        history, [{"id": one["id"], "record": json.dumps(one, ensure_ascii=False)} for one in numbered]
    )


def _mark_inherited_refusals(connection: Connection) -> None:
    """A withdrawal that only followed from a wider one is lifted together with that one."""
    query = text("SELECT subject, record FROM consents WHERE record LIKE '%/%' AND record LIKE '%[false,%'")
    for subject, record in connection.execute(query).all():
        consents = json.loads(record)
        for purpose, own in consents.items():
            wider = (one for other, one in consents.items() if purpose.startswith(f"{other}/"))
            same_act = (one[: _REVISION + 1] == own[: _REVISION + 1] for one in wider)
            if not own[_GRANTED] and not own[_IMPORTED] and any(same_act):
                own[_FIELDS:] = [True]
        update = text("UPDATE consents SET record = :record WHERE subject = :subject")
        connection.execute(update, {"record": json.dumps(consents, ensure_ascii=False), "subject": subject})


def _restart_change_log() -> None:
    """Its entries are only for gateways that lag, and every gateway now starts from the tables."""
    op.drop_table("change_log")
    op.create_table(
        "change_log",
        Column("revision", BigInteger, primary_key=True, autoincrement=False),
        Column("at", Double, nullable=False),
        Column("version", Integer, nullable=False),
        Column("kind", Text, nullable=False),
        Column("record", LargeBinary, nullable=False),
        Column("previous", BigInteger, nullable=False),
    )


def _stable_id(content: object) -> int:
    """A folder and its backup give one rule the same id. It is below -1, where no revision is."""
    return -2 - int.from_bytes(hashlib.sha256(json.dumps(content).encode()).digest()[:7])


def _digests(topic_filter: str, secret: bytes) -> str:
    def digest(level: str) -> str:
        keyed = hashlib.blake2b(level.encode(), key=secret, digest_size=12, person=b"veilmq level")
        return f"${keyed.hexdigest()}" if level.startswith("$") else keyed.hexdigest()

    return "/".join(level if level in ("+", "#") else digest(level) for level in topic_filter.split("/"))
