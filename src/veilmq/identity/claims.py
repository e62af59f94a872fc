"""Turns the claims of a verified token into rights at this gateway."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from msgspec.structs import replace

from veilmq.address import is_loopback
from veilmq.errors import Refusal, quoted
from veilmq.identity.acl import read_acl
from veilmq.identity.envelope import Envelope, invalid
from veilmq.identity.roles import roles_in
from veilmq.limits import Limits
from veilmq.policy.access.accounts import (
    OWN_ISSUER,
    Grant,
    Issuer,
    Key,
    check_name,
    check_user_name,
    principal_name,
)
from veilmq.policy.access.rights import NO_RIGHTS, Rights
from veilmq.timekeeping import TOLERANCE

DEFAULT_AUDIENCE = "veilmq"
CLOCK_SKEW = 3
"""An issuer's clock may be this many seconds ahead. An expiry time gets no such allowance."""

_PORTS = {"mqtt": 1883, "tcp": 1883, "mqtts": 8883, "ssl": 8883, "tls": 8883, "ws": 80, "wss": 443}


def by_token_id(token_id: object) -> str:
    return f"jti:{token_id}"


def by_rule(rule_id: object) -> str:
    return f"rule:{rule_id}"


def by_holder(handle: object) -> str:
    return f"holder:{handle}"


def rights_for(action: str, topic: str, purposes: tuple[str, ...] = ()) -> Rights:
    """Return the rights for one action on one topic, as paper and Arrowhead tokens grant them."""
    if action.upper() == "PUBLISH":
        return Rights(publish=(topic,), purposes=purposes)
    if action.upper() == "SUBSCRIBE":
        return Rights(subscribe=(topic,), purposes=purposes)
    raise invalid("its action must be PUBLISH or SUBSCRIBE")


def endpoint_of(url: str) -> tuple[str, int] | None:
    """Normalise a URL to its host and port, so that two spellings of one listener compare equal."""
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        host, port = parts.hostname or "", parts.port or _PORTS[parts.scheme]
    except (ValueError, KeyError):
        return None
    return "localhost" if is_loopback(host) else host, port


@dataclass(frozen=True, slots=True)
class Audience:
    """The URLs and services by which a token can name this gateway."""

    urls: Collection[str]
    services: Mapping[str, Rights]
    """The rights that each Arrowhead service grants, by its name in lower case."""
    limits: Limits

    def grant(self, envelope: Envelope, issuer: Issuer, key: Key, now: float) -> Grant:
        claims, is_own = envelope.claims, issuer.name == OWN_ISSUER
        if (_time(claims, "nbf") or now) > now + CLOCK_SKEW:
            raise invalid("it is not valid yet (nbf)")
        one_right = envelope.was_encrypted or "resourceUrl" in claims
        self._check_audience(claims, issuer, required=not one_right)
        if envelope.was_encrypted:
            name, user, rights = self._from_arrowhead(claims)
        else:
            name, rights = self._from_paper(claims) if one_right else _from_oidc(claims, is_own)
            user = name
        try:
            (check_user_name if is_own else check_name)(name)
            rights = rights.checked(self.limits)
        except Refusal as refusal:
            raise invalid(refusal.text) from None
        handles = {"jti": by_token_id, "rule": by_rule, "holder": by_holder}
        return Grant(
            id=envelope.id,
            issuer=issuer.name,
            anchor=key.anchor,
            principal=principal_name(issuer.name, name),
            user=user,
            rights=rights,
            expires_at=_time(claims, "exp"),
            revocable_by=tuple(handle(claims[claim]) for claim, handle in handles.items() if claim in claims),
            revision=_revision(claims) if is_own else 0,
            stays=one_right,
            as_user=is_own and not one_right and "acl" not in claims,
            not_before=(_time(claims, "iat") or TOLERANCE) - TOLERANCE if is_own else 0,
            roles=() if one_right else roles_in(claims, issuer),
        )

    def _check_audience(self, claims: dict[str, Any], issuer: Issuer, *, required: bool) -> None:
        if "aud" not in claims and not (required and issuer.audience):
            return
        named = _texts(claims, "aud", separated=False)
        if issuer.audience and issuer.audience not in named:
            raise invalid(f"its audience is not {quoted(issuer.audience)}")
        if not issuer.audience and not any(one == DEFAULT_AUDIENCE or self._is_here(one) for one in named):
            raise invalid("its audience is not this gateway: name it with `veilmq issuer add --audience`")

    def _is_here(self, url: str) -> bool:
        return (endpoint := endpoint_of(url)) is not None and endpoint in map(endpoint_of, self.urls)

    def _from_paper(self, claims: dict[str, Any]) -> tuple[str, Rights]:
        url, _, topic = _text(claims, "resourceUrl").partition("#")
        if not topic:
            raise invalid("its resourceUrl must be <broker URL>#<topic>")
        if not self._is_here(url):
            raise invalid(f"its resourceUrl is for {quoted(url)}, which is not this gateway (public_urls)")
        name = _text(claims, "systemName")
        return name, rights_for(_text(claims, "action"), topic, _texts(claims, "purposes"))

    def _from_arrowhead(self, claims: dict[str, Any]) -> tuple[str, str, Rights]:
        consumer, service = _text(claims, "cid"), _text(claims, "sid")
        if service.lower() not in self.services:
            raise invalid(f"its service {quoted(service)} is not among this gateway's [[services]]")
        return consumer, consumer.partition(".")[0], self.services[service.lower()]


def _from_oidc(claims: dict[str, Any], is_own: bool) -> tuple[str, Rights]:
    if _time(claims, "exp") is None:
        raise invalid("it has no expiry time (exp)")
    rights = read_acl(claims["acl"], claims.get("client_attrs")) if "acl" in claims else NO_RIGHTS
    rights = replace(rights, purposes=_texts(claims, "purposes"))
    if is_own:
        denied = tuple(rule.filter for rule in rights.publish_rules if not rule.allow)
        rights = replace(rights, reserve=_texts(claims, "reserve", separated=False), deny=denied)
    return _text(claims, "sub"), rights


def _text(claims: dict[str, Any], name: str) -> str:
    if not isinstance(value := claims.get(name), str):
        raise invalid(f"its claim {name} is missing, or is not text")
    return value


def _texts(claims: dict[str, Any], name: str, *, separated: bool = True) -> tuple[str, ...]:
    """Read a list of strings. Some issuers write it as one string, with or without commas."""
    value = claims.get(name, [])
    if isinstance(value, str):
        value = [part.strip() for part in value.split(",") if part.strip()] if separated else [value]
    if not isinstance(value, list) or not all(isinstance(one, str) for one in value):
        raise invalid(f"its claim {name} must be text, or a list of texts")
    return tuple(value)


def _revision(claims: dict[str, Any]) -> int:
    if type(revision := claims.get("rev", 0)) is not int:
        raise invalid("its claim rev must be a whole number")
    return revision


def _time(claims: dict[str, Any], name: str) -> float | None:
    if name not in claims:
        return None
    value = claims[name]
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < math.inf:
        raise invalid(f"its claim {name} must be a number of seconds")
    return float(min(value, 1 << 37))
