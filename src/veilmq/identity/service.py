"""Bundles the identity services, and adapts them to the gate's authenticator interface."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TypeVar

from veilmq.errors import Refusal
from veilmq.identity.claims import Audience
from veilmq.identity.issuers import Issuers
from veilmq.identity.logins import Logins
from veilmq.identity.token_issuer import TokenIssuer
from veilmq.identity.users import Users
from veilmq.identity.verifier import Verifier
from veilmq.mqtt.codes import Reason
from veilmq.policy.access.accounts import Grant
from veilmq.policy.access.directory import Directory
from veilmq.steps import Done, Steps, wait

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Identity:
    directory: Directory
    audience: Audience
    users: Users
    logins: Logins
    issuers: Issuers
    verifier: Verifier
    token_issuer: TokenIssuer
    time_of_day: Callable[[], float]


class GateAuthenticator:
    """Checks logins for the gate. A cached result is returned without waiting for the event loop."""

    def __init__(self, identity: Identity) -> None:
        self._logins = identity.logins
        self._verifier = identity.verifier

    def check_password(self, name: str, password: bytes, address: str) -> Steps[str]:
        known = self._logins.recall(name, password, address)
        return known or (yield from _await(self._logins.check(name, password, address)))

    def verify(self, token: str) -> Steps[Grant]:
        return self._verifier.recall(token) or (yield from _await(self._verifier.verify(token)))


def _await(work: Awaitable[T]) -> Steps[T]:
    future = asyncio.ensure_future(work)

    def start(done: Done[None]) -> None:
        def finished(_: object) -> None:
            if not future.cancelled():
                future.exception()  # Retrieve it, or asyncio logs it when the client has left.
            done(None)

        future.add_done_callback(finished)

    yield from wait(start)
    if future.cancelled():
        raise Refusal(Reason.SERVER_UNAVAILABLE, "the server is shutting down")
    return future.result()
