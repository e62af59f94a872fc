"""Subjects in payloads, pseudonyms, and a reservation's maximum age."""

from alembic import op
from sqlalchemy import BigInteger, Column, Text

revision = "0009"
down_revision = "0008"


def upgrade() -> None:
    for name in "reservations", "reservation_snapshot":
        op.add_column(name, Column("max_age", BigInteger, nullable=False, server_default="0"))
    op.create_table(
        "subject_fields",
        Column("id", BigInteger, primary_key=True, autoincrement=False),
        Column("record", Text, nullable=False),
    )
    op.create_table(
        "pseudonym_keys", Column("tag", Text, primary_key=True), Column("key", Text, nullable=False)
    )
    op.create_table(
        "pseudonyms",
        Column("tag", Text, primary_key=True),
        Column("reader", Text, primary_key=True),
        Column("pseudonym", Text, primary_key=True),
        Column("place", Text, nullable=False),
        Column("first", BigInteger, nullable=False),
    )
