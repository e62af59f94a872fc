"""What the client can tell about a token without verifying it: what it is for, and how long it lasts."""

import base64
import json
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf
from typing import Any, Self

from veilmq.errors import SettingsError
from veilmq.mqtt.wire import MAX_STRING
from veilmq.policy.access.accounts import looks_like_token

PUBLISH, SUBSCRIBE = "PUBLISH", "SUBSCRIBE"
ASSUMED_LIFETIME = 600
"""Seconds assumed for a token whose expiry cannot be read, such as an encrypted one."""

TokenSource = Callable[[], str]


def check_token(text: object) -> str:
    """Checks that the text looks like a token. Errors never repeat it."""
    if not isinstance(text, str):
        raise SettingsError(
            f"a token is text, not {type(text).__name__}: give text, or a plain function that returns text"
        )
    text = text.strip()
    if len(text) > MAX_STRING or not text.isascii() or not looks_like_token(text.encode()):
        raise SettingsError("that is not a token: give a JWT, such as `veilmq token issue` prints")
    return text


@dataclass(frozen=True, slots=True)
class Token:
    text: str = field(repr=False)
    action: str | None
    topic: str | None
    """Like `action`, it is None unless the token is known to be limited to one."""
    likely_end: float
    """An early estimate of the expiry, on the monotonic clock."""
    latest_end: float
    """The monotonic time by which it has surely expired, even if the wall clock is wrong."""

    @classmethod
    def read(cls, text: object, *, is_new: bool) -> Self:
        """Reads the claims. With `is_new` the whole lifetime remains, whatever the wall clock says."""
        text, now = check_token(text), time.monotonic()
        claims = _claims_of(text)
        if claims is None:
            return cls(text, None, None, now + ASSUMED_LIFETIME, inf)
        action, url = claims.get("action"), claims.get("resourceUrl")
        topic = url.partition("#")[2] if isinstance(url, str) else None
        likely, latest = _seconds_left(_seconds(claims, "iat"), _seconds(claims, "exp"), is_new)
        action = action.upper() if isinstance(action, str) else None
        return cls(text, action, topic, now + likely, now + latest)


def _seconds_left(issued: float | None, expires: float | None, is_new: bool) -> tuple[float, float]:
    if expires is None:
        return inf, inf
    by_clock = expires - time.time()
    if issued is None or issued >= expires:
        return by_clock if by_clock > 0 else ASSUMED_LIFETIME, inf
    lifetime = expires - issued
    return lifetime if is_new or by_clock <= 0 else min(by_clock, lifetime), lifetime


def _claims_of(text: str) -> dict[str, Any] | None:
    try:
        _, payload, _ = text.split(".")
        claims = json.loads(base64.urlsafe_b64decode(payload + "=="))
    except (ValueError, RecursionError):
        return None
    return claims if isinstance(claims, dict) else None


def _seconds(claims: dict[str, Any], name: str) -> float | None:
    value = claims.get(name)
    return value if isinstance(value, int | float) and 0 <= value < 1 << 37 else None
