"""Blinded policies and credentials, and the key that a session has proved."""

from alembic import op
from sqlalchemy import BigInteger, Column, LargeBinary

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.add_column("sessions", Column("holder", LargeBinary))
    op.create_table(
        "charters",
        Column("scope", LargeBinary, primary_key=True),
        Column("record", LargeBinary, nullable=False),
    )
    op.create_table(
        "dossiers",
        Column("scope", LargeBinary, primary_key=True),
        Column("holder", LargeBinary, primary_key=True),
        Column("epoch", BigInteger, primary_key=True),
        Column("revision", BigInteger, nullable=False),
        Column("record", LargeBinary, nullable=False),
    )
