"""Turns the roles of Mosquitto's dynamic security plugin into rights.

The plugin checks a subscription's filter, and then each message's topic. Rights name only topics, so a topic
is readable if some subscription to it would pass and the message would too.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from msgspec import Struct

from veilmq.errors import quoted, refused
from veilmq.identity.mosquitto.findings import Findings
from veilmq.identity.mosquitto.first_match import (
    CLIENT_ID,
    USER,
    first_match,
    overlapping,
    readable_in_both,
    rights_from,
    without_false_placeholders,
)
from veilmq.limits import Limits
from veilmq.mqtt.topics import BRIDGE_STATE, SHARE, has_wildcard
from veilmq.policy.access.rights import Rights
from veilmq.policy.access.scopes import Rule

_SEND, _RECEIVE = "publishclientsend", "publishclientreceive"
_LITERAL, _PATTERN = "subscribeliteral", "subscribepattern"
_PLACEHOLDERS = {"%u": USER, "%c": CLIENT_ID}


class Defaults(Struct, frozen=True):
    publishclientsend: bool = False
    publishclientreceive: bool = False
    subscribe: bool = False
    unsubscribe: bool = False


class _Acl(Struct):
    acltype: str
    topic: str
    priority: int = 0
    allow: bool = False


class Role(Struct):
    rolename: str
    acls: tuple[_Acl, ...] = ()
    allowwildcardsubs: bool = True


class RoleRules(NamedTuple):
    """A role's rules, in the order in which the plugin tries them."""

    send: tuple[Rule, ...]
    receive: tuple[Rule, ...]
    subscribe: tuple[Rule, ...]
    allows_wildcards: bool


def read_role(role: Role, limits: Limits, findings: Findings) -> RoleRules:
    rules: dict[str, list[Rule]] = {_SEND: [], _RECEIVE: [], _LITERAL: [], _PATTERN: []}
    seen = set()
    for acl in sorted(role.acls, key=lambda one: -one.priority):
        with findings.at(f"role {quoted(role.rolename)}, {quoted(acl.acltype)} on {quoted(acl.topic)}"):
            kind = acl.acltype.lower()
            if (kind, acl.topic) in seen:
                raise refused("it stands twice: keep one")
            seen.add((kind, acl.topic))
            if kind in rules:
                limits.check_topic(acl.topic)
                rules[kind] += _read_acl(kind, acl, findings)
            elif kind not in ("unsubscribeliteral", "unsubscribepattern"):
                findings.note_here("this is no ACL type, and has no effect, as in Mosquitto")
            elif not acl.allow:
                findings.note_here("every client may unsubscribe")
    if not role.allowwildcardsubs:
        text = "these roles' clients may now use wildcards, and get only the topics that they could name"
        findings.note(text, quoted(role.rolename))
    subscribe = *rules[_LITERAL], *rules[_PATTERN]
    return RoleRules(tuple(rules[_SEND]), tuple(rules[_RECEIVE]), subscribe, role.allowwildcardsubs)


def _read_acl(kind: str, acl: _Acl, findings: Findings) -> Iterator[Rule]:
    topic_filter = without_false_placeholders(acl.topic, findings, allow=acl.allow)
    if topic_filter is None:
        return
    is_shared = topic_filter.startswith(SHARE)
    if (_shared_part(topic_filter) if is_shared else topic_filter).startswith("$CONTROL"):
        findings.note("rules on $CONTROL are left out, since they could open a way round the gateway")
        return
    if is_shared:
        if kind in (_SEND, _RECEIVE):
            findings.note_here("it has no effect, as in Mosquitto")
            return
        findings.note_here("a right to read holds alike for shared and other subscriptions")
    elif kind == _LITERAL and not acl.allow and has_wildcard(topic_filter):
        findings.note_here("this subscription is now accepted, and gets only what other filters could")
    elif kind in (_LITERAL, _PATTERN) and not acl.allow:
        findings.note_here("these topics are now withheld from wider subscriptions too")
    if kind != _LITERAL:
        topic_filter = "/".join(_PLACEHOLDERS.get(level, level) for level in topic_filter.split("/"))
    yield Rule(topic_filter, acl.allow, exact=kind == _LITERAL)


def rights_of(roles: tuple[RoleRules, ...], defaults: Defaults, *, anonymous: bool = False) -> Rights:
    """Returns the rights of a client that has these roles, in this order."""

    def usable(rules: Iterator[Rule]) -> list[Rule]:
        return [one for one in rules if not (anonymous and USER in one.filter)]

    send = usable(one for role in roles for one in role.send)
    receive = usable(one for role in roles for one in role.receive)
    subscribe = usable(_subscribable(roles))
    firsts = (one.filter.partition("/")[0] for one in (*receive, *subscribe) if one.allow)
    named = (one for one in firsts if one.startswith("$") and one not in _PLACEHOLDERS.values())
    roots = list(dict.fromkeys(["$SYS", *named]))
    everything = [Rule("#"), *(Rule(f"{root}/#") for root in roots)]
    if defaults.publishclientsend:
        send += [Rule("#"), Rule(BRIDGE_STATE)]
    if defaults.publishclientreceive:
        receive += everything
    if defaults.subscribe:
        subscribe += everything
    subscribable = first_match("subscribe", list(_with_denials_of(roots, subscribe)))
    readable = readable_in_both(subscribable, first_match("subscribe", receive))
    return rights_from(first_match("publish", send), readable)


def _subscribable(roles: Sequence[RoleRules]) -> Iterator[Rule]:
    """Yields rules on topics for the rules on subscriptions."""
    refused_filters: set[str] = set()
    refused_shares: list[str] = []
    wildcards = True
    for role in roles:
        wildcards &= role.allows_wildcards
        for rule in role.subscribe:
            text = rule.filter
            if text.startswith(SHARE):
                if not rule.allow:
                    refused_shares.append(text)
                elif wildcards and not overlapping(text, refused_shares) and (shared := _shared_part(text)):
                    yield Rule(shared)
            elif not (rule.exact and has_wildcard(text)):
                yield Rule(text, rule.allow)
            elif not rule.allow:
                refused_filters.add(text)  # That hides no topic, since a client can name each of them.
            elif wildcards and text not in refused_filters:
                yield Rule(text)


def _shared_part(topic_filter: str) -> str:
    group, _, rest = topic_filter.removeprefix(SHARE).partition("/")
    return "#" if group == "#" else rest


def _with_denials_of(roots: Sequence[str], rules: Sequence[Rule]) -> Iterator[Rule]:
    """In Mosquitto 2.0, a wildcard in a rule on subscriptions matches `$` topics. Only denials keep that."""
    granted = [one.filter for one in rules if one.allow]
    for rule in rules:
        yield rule
        if not rule.allow and rule.filter[0] in "+#":
            below = "/#" if rule.filter == "#" else rule.filter[1:]
            yield from (Rule(one + below, allow=False) for one in roots if overlapping(one + below, granted))
