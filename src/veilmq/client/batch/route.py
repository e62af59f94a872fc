"""A broker's address and login, from which batch clients open their connections."""

import ssl
from collections.abc import Callable, Sequence
from typing import TypedDict, Unpack

from veilmq.address import Address
from veilmq.client.batch.connection import BatchConnection, Dial, dialler
from veilmq.client.tokens import TokenSource, check_token
from veilmq.crypto.hashing import derive
from veilmq.errors import Refusal, SettingsError
from veilmq.mqtt.packets import Connect
from veilmq.mqtt.properties import Properties
from veilmq.policy.wire.syntax import PURPOSE_PROPERTY, TOKEN_PROPERTY


class LoginOptions(TypedDict, total=False):
    client_id: str | None
    username: str | None
    password: str | None
    token: str | TokenSource | Sequence[str | TokenSource] | None
    """A function is called again for each connection."""
    tls: ssl.SSLContext | None
    purpose: str | None
    """The purpose that the client declares to a veilmq gateway."""


class Route:
    def __init__(self, broker: str | Dial, **login: Unpack[LoginOptions]) -> None:
        if unknown := login.keys() - LoginOptions.__annotations__.keys():
            raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
        self._dial = dialler(Address.parse(broker), login.get("tls")) if isinstance(broker, str) else broker
        self._login = login
        purpose = login.get("purpose")
        self.declaration: Properties = {"user_properties": [(PURPOSE_PROPERTY, purpose)]} if purpose else {}

    def connect(
        self, default_id: str, session_seconds: int = 0, *, without_id: bool = False
    ) -> BatchConnection:
        """Connects. With `without_id` the client id is empty, so no session is taken over."""
        login = self._login
        given, password = login.get("token") or (), login.get("password")
        tokens = [given] if isinstance(given, str) or callable(given) else given
        token_properties = [(TOKEN_PROPERTY, check_token(one() if callable(one) else one)) for one in tokens]
        connect = Connect(
            "" if without_id else login.get("client_id") or default_id,
            clean_start=not session_seconds,
            username=login.get("username"),
            password=password.encode() if password else None,
            properties={"session_expiry": session_seconds, "user_properties": token_properties},
        )
        return BatchConnection(self._dial, connect)


def check_argument(check: Callable[[str], object], text: str) -> None:
    """Runs one of the server's checks of a topic or a filter, and raises its refusal as `SettingsError`."""
    try:
        check(text)
    except Refusal as refusal:
        raise SettingsError(refusal.text) from None


def client_id_for(role: str, member: bytes) -> str:
    """Derives a client id of 23 characters, the longest that every broker must accept."""
    return role[0] + derive(member, "client", size=11).hex()
