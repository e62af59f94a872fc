"""Webhooks, notices, restrictions, and the audit's signing keys."""

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"


def upgrade() -> None:
    _audit()
    _recipients()
    _subjects()


def _audit() -> None:
    pass


# A recipient hears of what happens to the data that it got.


def _recipients() -> None:
    pass


# A subject is shown a notice, and may ask for a restriction.


def _subjects() -> None:
    op.create_table(
        "restrictions",
        sa.Column("subject", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("at", sa.Double, nullable=False),
        sa.Column("revision", sa.BigInteger, nullable=False),
    )
    op.create_table(
        "purpose_notices",
        sa.Column("purpose", sa.Text, primary_key=True),
        sa.Column("version", sa.Integer, primary_key=True),
        sa.Column("language", sa.Text, primary_key=True),
        sa.Column("text", sa.Text, nullable=False),
        sa.Column("at", sa.Double, nullable=False),
        sa.Column("requires_new_consent", sa.Boolean, nullable=False),
    )
