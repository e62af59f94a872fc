"""Turns Mosquitto's ordered rules, of which the first match decides, into rights that have no order.

A topic is open if some rule allows it, and each denial that matches it follows such a rule. So a denial
becomes a restriction, with the allowing rules before it as its exceptions.
"""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from veilmq.identity.mosquitto.findings import Findings
from veilmq.mqtt.topics import check_filter, contains, intersection
from veilmq.policy.access.rights import Action, Restriction, Rights
from veilmq.policy.access.scopes import Rule

USER, CLIENT_ID = "${user}", "${client_id}"

_LEVEL_WITH_PLACEHOLDER = re.compile(r"[^/]*\$\{[^/]*")


class Topics(NamedTuple):
    """The topics that are open for one action."""

    allowed: tuple[str, ...]
    restrictions: tuple[Restriction, ...]


def first_match(action: Action, rules: Sequence[Rule]) -> Topics:
    allowed: dict[str, None] = {}
    restrictions = []
    for index, rule in enumerate(rules):
        if rule.allow:
            allowed[rule.filter] = None
            continue
        unless = overlapping(rule.filter, allowed)
        later = (one.filter for one in rules[index:] if one.allow)
        # A closing denial of everything else only says what holds anyway.
        if not unless or overlapping(rule.filter, later):
            restrictions.append(Restriction(action, rule.filter, unless))
    return Topics(tuple(allowed), tuple(restrictions))


def readable_in_both(first: Topics, second: Topics) -> Topics:
    allowed, restrictions = [], [*first.restrictions, *second.restrictions]
    for one in first.allowed:
        others = overlapping(one, second.allowed)
        if any(_includes(other, one) for other in others):
            allowed.append(one)
        elif all(_includes(one, other) for other in others):
            allowed += others
        else:
            allowed.append(one)
            restrictions.append(Restriction("subscribe", one, others))
    return Topics(tuple(dict.fromkeys(allowed)), tuple(restrictions))


def rights_from(publish: Topics, subscribe: Topics, deny: Iterable[str] = ()) -> Rights:
    """A restriction that holds for both actions, and has no exception, becomes a plain denial."""
    unreadable = {one.filter for one in subscribe.restrictions if not one.unless}
    both = (one.filter for one in publish.restrictions if not one.unless and one.filter in unreadable)
    denied = dict.fromkeys([*deny, *both])
    rest = (one for one in (*publish.restrictions, *subscribe.restrictions) if one.filter not in denied)
    return Rights(
        publish.allowed, subscribe.allowed, deny=tuple(denied), restrictions=tuple(dict.fromkeys(rest))
    )


def without_false_placeholders(topic_filter: str, findings: Findings, *, allow: bool) -> str | None:
    """Mosquitto reads `${…}` as text. Such a grant is left out, and such a denial covers the whole level."""
    check_filter(topic_filter)
    if "${" not in topic_filter:
        return topic_filter
    outcome = "the rule grants nothing" if allow else "the denial covers that whole level"
    findings.note_here(f"veilmq would take ${{…}} for a placeholder, so {outcome}")
    return None if allow else _LEVEL_WITH_PLACEHOLDER.sub("+", topic_filter)


def overlapping(topic_filter: str, others: Iterable[str]) -> tuple[str, ...]:
    """The filters that share a topic with this one, for some user and client id."""
    widest = _widest(topic_filter)
    return tuple(one for one in others if intersection(widest, _widest(one)))


def _widest(topic_filter: str) -> str:
    return _LEVEL_WITH_PLACEHOLDER.sub("+", topic_filter)


def _includes(outer: str, inner: str) -> bool:
    """Whether `outer` contains `inner` for every user and client id. A placeholder starts no `$` topic."""
    return contains(outer.replace("${", "\0{"), inner.replace("${", "\0{"))
