"""Webhooks, notices, restrictions, and the audit's signing keys."""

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
    pass
