"""Turns the claims of a verified token into rights at this gateway."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from msgspec.structs import replace

from veilmq.address import is_loopback
from veilmq.errors import Refusal, quoted
from veilmq.identity.envelope import Envelope, invalid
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
from veilmq.policy.access.scopes import Rule
from veilmq.timekeeping import TOLERANCE

DEFAULT_AUDIENCE = "veilmq"
CLOCK_SKEW = 3
"""An issuer's clock may be this many seconds ahead. An expiry time gets no such allowance."""

_PORTS = {"mqtt": 1883, "tcp": 1883, "mqtts": 8883, "ssl": 8883, "tls": 8883, "ws": 80, "wss": 443}

_EXACT = "eq "
_RULE_FIELDS = {"permission", "action", "topic", "qos", "retain"}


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
    rights = replace(
        read_acl(claims["acl"]) if "acl" in claims else NO_RIGHTS, purposes=_texts(claims, "purposes")
    )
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


def read_acl(acl: Any) -> Rights:
    """Read the claim `acl`, in either of the two forms that EMQX accepts."""
    if isinstance(acl, list):
        return _from_acl_rules(acl)
    _check_fields(acl, {"pub", "sub", "all"})
    lists = {name: acl.get(name, []) for name in ("pub", "sub", "all")}
    if not all(isinstance(topics, list) for topics in lists.values()):
        raise invalid("pub, sub and all in its acl must be lists")
    publish, subscribe = (
        [_acl_rule(one) for one in (*lists[name], *lists["all"])] for name in ("pub", "sub")
    )
    return Rights(publish_rules=tuple(publish), subscribe_rules=tuple(subscribe))


def write_acl(rights: Rights) -> list[dict[str, str]]:
    kinds = [("deny", "all", rights.deny), ("allow", "publish", rights.publish)]
    kinds.append(("allow", "subscribe", rights.subscribe))
    return [
        {"permission": permission, "action": action, "topic": _as_emqx_writes(topic)}
        for permission, action, topics in kinds
        for topic in topics
    ]


def _from_acl_rules(rules: list[Any]) -> Rights:
    publish, subscribe = [], []
    for fields in rules:
        _check_fields(fields, _RULE_FIELDS)
        permission, action = fields.get("permission"), fields.get("action")
        if permission not in ("allow", "deny") or action not in ("publish", "subscribe", "pub", "sub", "all"):
            raise invalid(
                "an acl rule needs a permission (allow, deny) and an action (publish, subscribe, all)"
            )
        rule = _acl_rule(fields.get("topic"))._replace(allow=permission == "allow", qos=_acl_qos(fields))
        if action in ("publish", "pub", "all"):
            publish.append(rule._replace(retain=_acl_retain(fields)))
        if action in ("subscribe", "sub", "all"):
            subscribe.append(rule)
    return Rights(publish_rules=tuple(publish), subscribe_rules=tuple(subscribe))


def _check_fields(fields: Any, known: set[str]) -> None:
    if not isinstance(fields, dict):
        raise invalid("its acl must be a list of rules, or an object with pub, sub and all")
    if unknown := sorted(fields.keys() - known):
        raise invalid(f"its acl has the field {quoted(unknown[0])}, which veilmq does not implement")


def _acl_rule(topic: Any) -> Rule:
    if not isinstance(topic, str):
        raise invalid("a topic in its acl is missing, or is not text")
    if not topic.startswith(_EXACT):
        return Rule(topic.replace("${clientid}", "${client_id}").replace("${username}", "${user}"))
    if "${" in topic:
        raise invalid("its acl has a placeholder after `eq `, which veilmq does not implement")
    return Rule(topic.removeprefix(_EXACT), exact=True)


def _as_emqx_writes(topic: str) -> str:
    return topic.replace("${client_id}", "${clientid}").replace("${user}", "${username}")


def _acl_qos(fields: dict[str, Any]) -> tuple[int, ...]:
    given = fields.get("qos", [0, 1, 2])
    levels = [str(one).strip() for one in (given if isinstance(given, list) else str(given).split(","))]
    if not levels or not set(levels) <= {"0", "1", "2"}:
        raise invalid("the qos of an acl rule must list some of 0, 1 and 2")
    return tuple(sorted(map(int, set(levels))))


def _acl_retain(fields: dict[str, Any]) -> tuple[bool, ...]:
    flags = {"all": (False, True), "true": (True,), "1": (True,), "false": (False,), "0": (False,)}
    if (given := str(fields.get("retain", "all")).lower()) not in flags:
        raise invalid("the retain of an acl rule must be true, false or all")
    return flags[given]
