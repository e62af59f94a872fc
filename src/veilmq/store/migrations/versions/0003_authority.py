"""The authority's systems, services and rules."""

from alembic import op
from sqlalchemy import BigInteger, Column, Text

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    for name in ("systems", "services", "authorization_rules"):
        op.create_table(
            name,
            Column("id", BigInteger, primary_key=True, autoincrement=False),
            Column("record", Text, nullable=False),
        )
