"""Subjects with their consents and bindings, views, erasures, and the audit."""

from alembic import op
from sqlalchemy import BigInteger, Boolean, Column, Double, Integer, LargeBinary, Text, false

revision = "0004"
down_revision = "0003"

_ROW_ID = BigInteger().with_variant(Integer, "sqlite")


def upgrade() -> None:
    op.add_column("sessions", Column("adopted", Boolean, nullable=False, server_default=false()))
    op.create_table(
        "subjects",
        Column("name", Text, primary_key=True),
        Column("ref", BigInteger, nullable=False, unique=True),
        Column("key", Text, nullable=False),
        Column("counted_on", Integer, nullable=False),
    )
    op.create_table(
        "consents",
        Column("subject", _ROW_ID, primary_key=True, autoincrement=False),
        Column("record", Text, nullable=False),
    )
    op.create_table(
        "bindings",
        Column("subject", BigInteger, primary_key=True),
        Column("filter", Text, primary_key=True),
        Column("starts", Double, primary_key=True),
        Column("ends", Double),
    )
    op.create_table(
        "views",
        Column("filter", Text, primary_key=True),
        Column("purpose", Text, primary_key=True),
        Column("record", Text, nullable=False),
    )
    op.create_table(
        "erasures",
        Column("tag", Text, primary_key=True),
        Column("revision", BigInteger, nullable=False),
        Column("shut", Boolean, nullable=False),
        Column("unfinished", Text),
    )
    op.create_table(
        "audit_entries",
        Column("number", _ROW_ID, primary_key=True, autoincrement=False),
        Column("at", BigInteger, nullable=False),
        Column("kind", Text, nullable=False),
        Column("subject", BigInteger, index=True),
        Column("body", LargeBinary, nullable=False),
        Column("link", LargeBinary, nullable=False),
        Column("redacted", LargeBinary),
    )
    op.create_table(
        "audit_checkpoints",
        Column("number", _ROW_ID, primary_key=True, autoincrement=False),
        Column("at", BigInteger, nullable=False),
        Column("link", LargeBinary, nullable=False),
        Column("signature", LargeBinary, nullable=False),
    )
    for table, leading in (("audit_counts", "entry"), ("audit_open_counts", "minute")):
        op.create_table(
            table,
            *(
                Column(name, BigInteger, primary_key=True)
                for name in (leading, "subject", "flow", "revision")
            ),
            *(Column(name, BigInteger, nullable=False) for name in ("first", "last", "count")),
            sqlite_with_rowid=False,
        )
