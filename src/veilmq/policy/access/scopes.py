"""A scope is the set of topics that a list of allow and deny rules leaves open to a client."""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from veilmq.mqtt.topics import contains, has_wildcard, intersection

EVERY_TOPIC = "$#"
"""Stands for all topics, the `$` ones too. It is no valid filter, so nobody can be granted it by name."""
MAX_REMEMBERED = 256


class Rule(NamedTuple):
    filter: str
    allow: bool = True
    exact: bool = False
    """Whether the filter is compared as text, with the topic or with the subscription's own filter."""
    qos: tuple[int, ...] = (0, 1, 2)
    retain: tuple[bool, ...] = (False, True)
    unless: tuple[str, ...] = ()
    """The filters that a denial spares."""

    def covers(self, topics: str, qos: int, retain: bool, via: str) -> bool:
        if qos not in self.qos or retain not in self.retain:
            return False
        if self.unless and any(intersection(spared, topics) for spared in self.unless):
            return False
        return self.filter in (topics, via) if self.exact else contains(self.filter, topics)


class Scope:
    """A denial wins, unless it follows a narrower rule that allows, as a closing "deny #" does.

    A `$` topic has to be named: `#` does not reach it.
    """

    __slots__ = ("_allowed", "_denied", "_known", "plain_topics", "rules")

    def __init__(self, rules: Iterable[Rule] = ()) -> None:
        self.rules = rules = tuple(rules)
        self._allowed = _TopicSet(rule.filter for rule in rules if rule.allow)
        self._denied = _TopicSet(rule.filter for rule in rules if not rule.allow)
        self._known: dict[tuple[str, int, bool, str], bool] | None = None
        """The cache of answers, if conditions or the rules' order matter. Other scopes need only two sets."""
        allowing = [rule.allow for rule in rules]
        if allowing != sorted(allowing) or any(rule != Rule(rule.filter, rule.allow) for rule in rules):
            self._known = {}
        self.plain_topics = self.is_simple and all(allowing) and Rule("#") in rules
        """Whether every topic outside `$` is in scope, which spares the message path a call."""

    @property
    def is_simple(self) -> bool:
        return self._known is None

    def allows(self, topic: str, qos: int = 0, retain: bool = False, via: str = "") -> bool:
        known = self._known
        if known is None:
            return self._allowed.has(topic) and (self._denied.empty or not self._denied.has(topic))
        use = topic, qos, retain, via
        if use not in known:
            if len(known) >= MAX_REMEMBERED:
                known.clear()
            known[use] = any(
                rule.allow and rule.covers(*use) and not self._overruled(index, *use)
                for index, rule in enumerate(self.rules)
            )
        return known[use]

    def touches(self, topic_filter: str, qos: int = 0) -> bool:
        """Whether a subscription to the filter could get anything."""
        for index, rule in enumerate(self.rules):
            part = rule.allow and intersection(rule.filter, topic_filter)
            if not part or (rule.exact and has_wildcard(rule.filter) and rule.filter != topic_filter):
                continue
            use = part, qos, False, topic_filter
            if rule.covers(*use) and not self._overruled(index, *use):
                return True
        return False

    def includes(self, topic_filter: str) -> bool:
        """Whether the whole filter is in scope."""
        meeting = list(self.within(topic_filter))
        return all(rule.allow for rule in meeting) and any(contains(r.filter, topic_filter) for r in meeting)

    def within(self, topic_filter: str) -> Iterator[Rule]:
        """Yields the rules that overlap the filter, each narrowed to the overlap."""
        for rule in self.rules:
            if part := intersection(rule.filter, topic_filter):
                yield rule if rule.exact else rule._replace(filter=part)

    def _overruled(self, index: int, topics: str, qos: int, retain: bool, via: str) -> bool:
        allowed = self.rules[index].filter
        return any(
            not rule.allow
            and rule.covers(topics, qos, retain, via)
            and (other < index or contains(allowed, rule.filter) or not contains(rule.filter, allowed))
            for other, rule in enumerate(self.rules)
        )


class AllTopics(Scope):
    """The scope of an open server's clients, which includes the `$` topics."""

    def __init__(self) -> None:
        super().__init__([Rule("#")])

    def allows(self, topic: str, qos: int = 0, retain: bool = False, via: str = "") -> bool:
        return True

    def touches(self, topic_filter: str, qos: int = 0) -> bool:
        return True


class AnyOf(Scope):
    """The union of several tokens' scopes, each of which has its own denials."""

    __slots__ = ("_scopes",)

    def __init__(self, scopes: Sequence[Scope]) -> None:
        super().__init__()
        self._scopes = scopes

    def allows(self, topic: str, qos: int = 0, retain: bool = False, via: str = "") -> bool:
        return any(scope.allows(topic, qos, retain, via) for scope in self._scopes)


@lru_cache(4096)
def scope_of(rules: tuple[Rule, ...]) -> Scope:
    return AllTopics() if rules == (Rule(EVERY_TOPIC),) else Scope(rules)


class _TopicSet:
    """A set of topic filters. Exact topics and prefixes, the usual cases, are matched without a loop."""

    __slots__ = ("_all_plain", "_patterns", "_prefixes", "_topics", "empty")

    def __init__(self, filters: Iterable[str]) -> None:
        given = set(filters)
        literal = [one for one in given if "+" not in one and one != "#"]
        self.empty = not given
        self._all_plain = "#" in given
        self._topics = frozenset(one.removesuffix("/#") for one in literal)
        self._prefixes = tuple(one[:-1] for one in literal if one.endswith("#"))
        self._patterns = tuple(_pattern(one) for one in given if "+" in one)

    def has(self, topic: str) -> bool:
        if topic.startswith(self._prefixes) or topic in self._topics:
            return True
        for pattern in self._patterns:
            if pattern.fullmatch(topic):
                return True
        return self._all_plain and topic[0] != "$"


def _pattern(topic_filter: str) -> re.Pattern[str]:
    levels = topic_filter.removesuffix("/#").split("/")
    start = r"(?!\$)" if levels[0] == "+" else ""
    end = "(?:/.*)?" if topic_filter.endswith("#") else ""
    body = "/".join("[^/]*+" if level == "+" else re.escape(level) for level in levels)
    return re.compile(start + body + end, re.DOTALL)
