"""The roles that open a part of the admin API and the console to a user who is no admin."""

from collections.abc import Iterable
from enum import StrEnum

from veilmq.errors import quoted, refused


class Role(StrEnum):
    AUDITOR = "auditor"
    CONSENT_RECORDER = "consent-recorder"
    PRIVACY_OFFICER = "privacy-officer"


def check_roles(names: Iterable[str]) -> tuple[str, ...]:
    roles = sorted({name.strip().lower() for name in names})
    for name in roles:
        if name not in tuple(Role):
            raise refused(f"{quoted(name)} is no role: choose from {', '.join(Role)}")
    return tuple(roles)
