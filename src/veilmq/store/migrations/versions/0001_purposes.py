"""Reservations, presubscriptions and sessions."""

from alembic import op
from sqlalchemy import JSON, BigInteger, Boolean, Column, Double, ForeignKey, Integer, Text

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "variables", Column("name", Text, primary_key=True), Column("value", JSON, nullable=False)
    )
    for name in ("reservations", "reservation_snapshot"):
        op.create_table(
            name,
            Column("filter", Text, primary_key=True),
            Column("allowed", JSON, nullable=False),
            Column("prohibited", JSON, nullable=False),
        )
    op.create_table(
        "presubscriptions",
        Column("client_id", Text, primary_key=True),
        Column("filter", Text, primary_key=True),
        Column("purpose", Text, nullable=False),
    )
    op.create_table(
        "sessions",
        Column("client_id", Text, primary_key=True),
        Column("owner", Text, nullable=False),
        Column("expiry", BigInteger, nullable=False),
        Column("expires_at", Double),
        Column("last_identifier", Integer, nullable=False),
    )
    op.create_table(
        "subscriptions",
        Column("client_id", Text, ForeignKey("sessions.client_id", ondelete="CASCADE"), primary_key=True),
        Column("upstream_name", Text, primary_key=True),
        Column("name", Text, nullable=False),
        Column("purpose", Text),
        Column("options", Integer, nullable=False),
        Column("identifier", Integer, nullable=False),
        Column("client_identifier", Integer),
        Column("stale", Boolean, nullable=False),
    )
