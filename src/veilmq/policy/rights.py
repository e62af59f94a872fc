"""Principals, and the topics that each may use."""

from collections.abc import Iterable
from dataclasses import dataclass

from veilmq.mqtt.codes import quoted
from veilmq.mqtt.topics import contains, intersection


class Scope:
    """The topics that a list of filters matches. A `$` topic has to be named: `#` does not reach it."""

    __slots__ = ("filters", "plain_topics")

    def __init__(self, filters: Iterable[str] = ()) -> None:
        self.filters = tuple(sorted(set(filters)))
        self.plain_topics = "#" in self.filters
        """Whether every topic outside `$` is in scope, which spares the message path a search."""

    def includes(self, topic_filter: str) -> bool:
        if self.plain_topics and topic_filter[0] != "$":
            return True
        return any(contains(granted, topic_filter) for granted in self.filters)

    def touches(self, topic_filter: str) -> bool:
        return any(intersection(granted, topic_filter) for granted in self.filters)


class Boundless(Scope):
    """Every topic, the `$` ones too: what clients of an open server have."""

    def includes(self, topic_filter: str) -> bool:
        return True

    touches = includes


@dataclass(slots=True, eq=False)
class Principal:
    name: str
    publish: Scope
    subscribe: Scope
    reserve: Scope
    admin: bool = False

    def may_reserve(self, topic_filter: str) -> bool:
        return self.admin or self.reserve.includes(topic_filter)

    def lacks(self, right: str, topic: str) -> str:
        hint = "; a $ topic needs a right that names it" if topic[0] == "$" else ""
        return f"{self.name} has no right to {right} {quoted(topic)}{hint}"
