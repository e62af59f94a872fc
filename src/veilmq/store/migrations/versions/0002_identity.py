"""Users, issuers, revoked tokens, and the rights that stay with a session."""

from alembic import op
from sqlalchemy import BigInteger, Boolean, Column, Double, Text

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "accounts",
        Column("name", Text, primary_key=True),
        Column("rights", Text, nullable=False),
        Column("password_hash", Text),
        Column("password_id", Text),
        Column("status", Text, nullable=False),
        Column("created", BigInteger, nullable=False),
        Column("since", BigInteger, nullable=False),
        Column("imported", Boolean, nullable=False),
    )
    op.create_table("issuers", Column("name", Text, primary_key=True), Column("terms", Text, nullable=False))
    op.create_table(
        "revoked_tokens",
        Column("issuer", Text, primary_key=True),
        Column("id", Text, primary_key=True),
        Column("until", Double),
    )
    op.add_column("sessions", Column("grants", Text))
