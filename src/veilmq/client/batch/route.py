"""The way to a broker, for clients that work in batches."""

import ssl
from collections.abc import Sequence
from typing import TypedDict, Unpack

from veilmq.address import Address
from veilmq.client.batch.connection import BatchConnection, dialler
from veilmq.client.tokens import TokenSource, check_token
from veilmq.crypto.hashing import derive
from veilmq.mqtt.packets import Connect
from veilmq.mqtt.properties import Properties
from veilmq.policy.wire.syntax import PURPOSE_PROPERTY, TOKEN_PROPERTY


class LoginOptions(TypedDict, total=False):
    client_id: str | None
    username: str | None
    password: str | None
    token: str | TokenSource | Sequence[str | TokenSource] | None
    """A function is asked anew for each connection."""
    tls: ssl.SSLContext | None
    purpose: str | None
    """What the client declares to a veilmq gateway."""


class Route:
    def __init__(self, url: str, **login: Unpack[LoginOptions]) -> None:
        if unknown := login.keys() - LoginOptions.__annotations__.keys():
            raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
        self._dial, self._login = dialler(Address.parse(url), login.get("tls")), login
        purpose = login.get("purpose")
        self.declaration: Properties = {"user_properties": [(PURPOSE_PROPERTY, purpose)]} if purpose else {}

    def connect(self, default_id: str, session_seconds: int = 0, *, aside: bool = False) -> BatchConnection:
        """A connection `aside` has no id, and so does not take over the client's own."""
        login = self._login
        given, password = login.get("token") or (), login.get("password")
        tokens = [given] if isinstance(given, str) or callable(given) else given
        shown = [(TOKEN_PROPERTY, check_token(one() if callable(one) else one)) for one in tokens]
        connect = Connect(
            "" if aside else login.get("client_id") or default_id,
            clean_start=not session_seconds,
            username=login.get("username"),
            password=password.encode() if password else None,
            properties={"session_expiry": session_seconds, "user_properties": shown},
        )
        return BatchConnection(self._dial, connect)


def client_id_for(role: str, member: bytes) -> str:
    """It has the 23 characters that every broker must take."""
    return role[0] + derive(member, "client", size=11).hex()
