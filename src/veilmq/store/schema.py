"""These are the present tables. A change here needs a migration, and a test compares the two."""

from sqlalchemy import Column, ForeignKey, Index, MetaData, Table, false
from sqlalchemy.types import JSON, BigInteger, Boolean, Double, Integer, LargeBinary, Text

HEAD = "0010"
"""The newest migration. Knowing it spares an up-to-date server the time that Alembic takes to load."""

metadata = MetaData()

variables = Table(
    "variables", metadata, Column("name", Text, primary_key=True), Column("value", JSON, nullable=False)
)


def _reservation_table(name: str) -> Table:
    return Table(
        name,
        metadata,
        Column("filter", Text, primary_key=True),
        Column("allowed", JSON, nullable=False),
        Column("prohibited", JSON, nullable=False),
        Column("made", BigInteger, nullable=False, server_default="0"),
        Column("max_age", BigInteger, nullable=False, server_default="0"),
    )


reservations = _reservation_table("reservations")
snapshot = _reservation_table("reservation_snapshot")

presubscriptions = Table(
    "presubscriptions",
    metadata,
    Column("client_id", Text, primary_key=True),
    Column("filter", Text, primary_key=True),
    Column("owner", Text, primary_key=True),
    Column("purpose", Text, nullable=False),
)

sessions = Table(
    "sessions",
    metadata,
    Column("client_id", Text, primary_key=True),
    Column("owner", Text, nullable=False, index=True),
    Column("expiry", BigInteger, nullable=False),
    Column("expires_at", Double),
    Column("last_identifier", Integer, nullable=False),
    Column("grants", Text),
    Column("adopted", Boolean, nullable=False, server_default=false()),
    Column("holder", LargeBinary),
)

subscriptions = Table(
    "subscriptions",
    metadata,
    Column("client_id", Text, ForeignKey("sessions.client_id", ondelete="CASCADE"), primary_key=True),
    Column("upstream_name", Text, primary_key=True),
    Column("name", Text, nullable=False),
    Column("purpose", Text),
    Column("options", Integer, nullable=False),
    Column("identifier", Integer, nullable=False),
    Column("client_identifier", Integer),
    Column("stale", Boolean, nullable=False),
)

accounts = Table(
    "accounts",
    metadata,
    Column("name", Text, primary_key=True),
    Column("rights", Text, nullable=False),
    Column("password_hash", Text),
    Column("password_id", Text),
    Column("status", Text, nullable=False),
    Column("created", BigInteger, nullable=False),
    Column("since", BigInteger, nullable=False),
    Column("imported", Boolean, nullable=False),
)

issuers = Table(
    "issuers", metadata, Column("name", Text, primary_key=True), Column("terms", Text, nullable=False)
)

revoked_tokens = Table(
    "revoked_tokens",
    metadata,
    Column("issuer", Text, primary_key=True),
    Column("id", Text, primary_key=True),
    Column("until", Double),
)


def _record_table(name: str) -> Table:
    return Table(
        name,
        metadata,
        Column("id", BigInteger, primary_key=True, autoincrement=False),
        Column("record", Text, nullable=False),
    )


systems = _record_table("systems")
services = _record_table("services")
authorization_rules = _record_table("authorization_rules")

_ROW_ID = BigInteger().with_variant(Integer, "sqlite")

subjects = Table(
    "subjects",
    metadata,
    Column("name", Text, primary_key=True),
    Column("ref", BigInteger, nullable=False, unique=True),
    Column("key", Text, nullable=False),
    Column("counted_on", Integer, nullable=False),
)
"""The only link from a subject's id to the rest. Every other table has the random `ref`."""

consents = Table(
    "consents",
    metadata,
    Column("subject", _ROW_ID, primary_key=True, autoincrement=False),
    Column("record", Text, nullable=False),
)

restrictions = Table(
    "restrictions",
    metadata,
    Column("subject", BigInteger, primary_key=True, autoincrement=False),
    Column("at", Double, nullable=False),
    Column("revision", BigInteger, nullable=False),
)

purpose_notices = Table(
    "purpose_notices",
    metadata,
    Column("purpose", Text, primary_key=True),
    Column("version", Integer, primary_key=True),
    Column("language", Text, primary_key=True),
    Column("text", Text, nullable=False),
    Column("at", Double, nullable=False),
    Column("requires_new_consent", Boolean, nullable=False),
)

bindings = Table(
    "bindings",
    metadata,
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

templates = _record_table("templates")
views = _record_table("views")
subject_fields = _record_table("subject_fields")

pseudonym_keys = Table(
    "pseudonym_keys", metadata, Column("tag", Text, primary_key=True), Column("key", Text, nullable=False)
)
"""Each key is stored under the keyed digest of its subject's id."""

pseudonyms = Table(
    "pseudonyms",
    metadata,
    Column("tag", Text, primary_key=True),
    Column("reader", Text, primary_key=True),
    Column("pseudonym", Text, primary_key=True),
    Column("place", Text, nullable=False),
    Column("first", BigInteger, nullable=False),
)
"""The pseudonyms that each reader has been given. The values that they replace are not stored."""

charters = Table(
    "charters",
    metadata,
    Column("scope", LargeBinary, primary_key=True),
    Column("record", LargeBinary, nullable=False),
)

dossiers = Table(
    "dossiers",
    metadata,
    Column("scope", LargeBinary, primary_key=True),
    Column("holder", LargeBinary, primary_key=True),
    Column("epoch", BigInteger, primary_key=True),
    Column("revision", BigInteger, nullable=False),
    Column("record", LargeBinary, nullable=False),
)

erasures = Table(
    "erasures",
    metadata,
    Column("tag", Text, primary_key=True),
    Column("revision", BigInteger, nullable=False),
    Column("shut", Boolean, nullable=False),
    Column("unfinished", Text),
)

leftovers = Table(
    "leftovers", metadata, Column("digest", Text, primary_key=True), Column("record", Text, nullable=False)
)
"""The rules, users and sessions that still hold an erased id, until the operator has dealt with each."""

audit_entries = Table(
    "audit_entries",
    metadata,
    Column("number", _ROW_ID, primary_key=True, autoincrement=False),
    Column("at", BigInteger, nullable=False),
    Column("kind", Text, nullable=False),
    Column("subject", BigInteger, index=True),
    Column("body", LargeBinary, nullable=False),
    Column("link", LargeBinary, nullable=False),
    Column("redacted", LargeBinary),
)

audit_checkpoints = Table(
    "audit_checkpoints",
    metadata,
    Column("number", _ROW_ID, primary_key=True, autoincrement=False),
    Column("at", BigInteger, nullable=False),
    Column("link", LargeBinary, nullable=False),
    Column("signature", LargeBinary, nullable=False),
)


def _counts_table(name: str, leading: str) -> Table:
    """The key starts with the time, so writes only append. A key by subject would scatter them."""
    key = (
        Column(column, BigInteger, primary_key=True) for column in (leading, "subject", "flow", "revision")
    )
    rest = (Column(column, BigInteger, nullable=False) for column in ("first", "last", "count"))
    return Table(name, metadata, *key, *rest, sqlite_with_rowid=False)


audit_counts = _counts_table("audit_counts", "entry")
audit_open_counts = _counts_table("audit_open_counts", "minute")

passes = Table(
    "passes", metadata, Column("digest", Text, primary_key=True), Column("until", Double, nullable=False)
)

webhooks = Table(
    "webhooks",
    metadata,
    Column("id", Text, primary_key=True),
    Column("record", Text, nullable=False),
    Column("failures", BigInteger, nullable=False),
    Column("lost", BigInteger, nullable=False),
    Column("problem", Text, nullable=False),
)

recipient_events = Table(
    "recipient_events",
    metadata,
    Column("revision", BigInteger, primary_key=True),
    Column("position", BigInteger, primary_key=True),
    Column("record", Text, nullable=False),
)
"""The events whose recipients have yet to be found."""

outbox = Table(
    "outbox",
    metadata,
    Column("channel", Text, primary_key=True),
    Column("revision", BigInteger, primary_key=True),
    Column("position", BigInteger, primary_key=True),
    Column("reader", Text, primary_key=True),
    Column("tag", Text, nullable=False),
    Column("body", Text, nullable=False),
    Column("attempts", Integer, nullable=False),
    Column("due", BigInteger, nullable=False),
    Column("erased", Boolean, nullable=False),
    Index("ix_outbox_subject", "tag", "channel", "revision", "position"),
)
"""What has yet to be sent to each webhook, and as MQTT notices."""

receipts = Table(
    "receipts",
    metadata,
    Column("reference", Text, primary_key=True),
    Column("at", BigInteger, nullable=False),
)

confirmations = Table(
    "confirmations",
    metadata,
    Column("digest", Text, primary_key=True),
    Column("reference", Text, index=True, nullable=False),
    Column("recipient", Text, nullable=False),
    Column("confirmed", BigInteger, nullable=True),
    Column("untold", Boolean, nullable=False),
)

# The rest stay empty unless several gateways share the store.

gateways = Table(
    "gateways",
    metadata,
    Column("number", Integer, primary_key=True, autoincrement=False),
    Column("name", Text, nullable=False),
    Column("run", Text),
    Column("embedded", Boolean, nullable=False),
    Column("geo", Boolean, nullable=False),
    Column("live", Boolean, nullable=False),
    Column("beat", BigInteger, nullable=False),
    Column("applied", BigInteger, nullable=False),
    Column("seen_at", Double, nullable=False),
    Column("figures", Text),
)

change_log = Table(
    "change_log",
    metadata,
    Column("revision", BigInteger, primary_key=True, autoincrement=False),
    Column("at", Double, nullable=False),
    Column("version", Integer, nullable=False),
    Column("kind", Text, nullable=False),
    Column("record", LargeBinary, nullable=False),
    Column("previous", BigInteger, nullable=False),
)

claims = Table(
    "claims",
    metadata,
    Column("client_id", Text, primary_key=True),
    Column("owner", Text, nullable=False, index=True),
    Column("run", Text, nullable=False),
    Column("ticket", Text, nullable=False),
)
