"""The parts of this package, as the server puts them together."""

from collections.abc import Callable
from dataclasses import dataclass

from veilmq.identity.claims import Audience
from veilmq.identity.issuers import Issuers
from veilmq.identity.logins import Logins
from veilmq.identity.token_issuer import TokenIssuer
from veilmq.identity.users import Users
from veilmq.identity.verifier import Verifier
from veilmq.policy.access.directory import Directory


@dataclass(frozen=True, slots=True)
class Identity:
    directory: Directory
    audience: Audience
    users: Users
    logins: Logins
    issuers: Issuers
    verifier: Verifier
    mint: TokenIssuer
    time_of_day: Callable[[], float]
