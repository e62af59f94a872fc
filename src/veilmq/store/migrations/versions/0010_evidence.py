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
    op.create_table(
        "webhooks",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("record", sa.Text, nullable=False),
        sa.Column("failures", sa.BigInteger, nullable=False),
        sa.Column("lost", sa.BigInteger, nullable=False),
        sa.Column("problem", sa.Text, nullable=False),
    )
    op.create_table(
        "recipient_events",
        sa.Column("revision", sa.BigInteger, primary_key=True),
        sa.Column("position", sa.BigInteger, primary_key=True),
        sa.Column("record", sa.Text, nullable=False),
    )
    op.create_table(
        "outbox",
        sa.Column("channel", sa.Text, primary_key=True),
        sa.Column("revision", sa.BigInteger, primary_key=True),
        sa.Column("position", sa.BigInteger, primary_key=True),
        sa.Column("reader", sa.Text, primary_key=True),
        sa.Column("tag", sa.Text, nullable=False),
        sa.Column("body", sa.Text, nullable=False),
        sa.Column("attempts", sa.Integer, nullable=False),
        sa.Column("due", sa.BigInteger, nullable=False),
        sa.Column("erased", sa.Boolean, nullable=False),
        sa.Index("ix_outbox_subject", "tag", "channel", "revision", "position"),
    )
    op.create_table(
        "receipts",
        sa.Column("reference", sa.Text, primary_key=True),
        sa.Column("at", sa.BigInteger, nullable=False),
    )
    op.create_table(
        "confirmations",
        sa.Column("digest", sa.Text, primary_key=True),
        sa.Column("reference", sa.Text, index=True, nullable=False),
        sa.Column("recipient", sa.Text, nullable=False),
        sa.Column("confirmed", sa.BigInteger, nullable=True),
    )


# A subject is shown a notice, and may ask for a restriction.


def _subjects() -> None:
    pass
