"""The policy, written as obviously as possible. A filter is the set of topics that it matches."""

from dataclasses import dataclass, field
from functools import cache
from itertools import product

from hypothesis import strategies as st

# One level deeper than any filter, and with a name that no filter uses, so the sets tell all filters apart.
NAMES = ["a", "b", "", "other"]
UNIVERSE = [
    "/".join((first, *rest))
    for first in [*NAMES, "$s"]
    for depth in range(4)
    for rest in product(NAMES, repeat=depth)
    if first or rest
]

topics = st.sampled_from([topic for topic in UNIVERSE if topic.count("/") < 3 and "other" not in topic[1:]])
filters = st.builds(
    lambda first, middle, wide: "/".join([first, *middle][: 3 - wide] + ["#"] * wide) or "#",
    st.sampled_from(["a", "a", "b", "+", "", "$s"]),
    st.lists(st.sampled_from(["a", "b", "+", ""]), max_size=2),
    st.booleans(),
) | st.just("#")
purposes = st.sampled_from(["m", "m/i", "m/i/x", "mi", "b"])
purpose_sets = st.lists(purposes, max_size=3, unique=True).map(tuple)


def matches(levels, topic_levels):
    if levels == ["#"]:
        return True
    if not levels or not topic_levels:
        return levels == topic_levels
    return levels[0] in ("+", topic_levels[0]) and matches(levels[1:], topic_levels[1:])


@cache
def topics_of(topic_filter):
    visible = [topic for topic in UNIVERSE if topic[0] != "$" or topic_filter[0] == "$"]
    return frozenset(topic for topic in visible if matches(topic_filter.split("/"), topic.split("/")))


def is_under(purpose, others):
    return any(f"{purpose}/".startswith(f"{other}/") for other in others)


@dataclass
class Model:
    reservations: dict = field(default_factory=dict)
    mode: str = "publish"
    allow_without_reservation: bool = True
    prohibit_ancestors: bool = False

    def judge(self, some_topics, purpose):
        found = [pair for reserved, pair in self.reservations.items() if some_topics <= topics_of(reserved)]
        if not found:
            return "open" if self.allow_without_reservation else "unreserved"
        allowed, prohibited = ([one for pair in found for one in pair[side]] for side in (0, 1))
        if purpose is None:
            return "no-purpose"
        if is_under(purpose, prohibited):
            return "prohibited"
        if not is_under(purpose, allowed):
            return "not-allowed"
        if self.prohibit_ancestors and any(is_under(one, [purpose]) for one in prohibited):
            return "part-prohibited"
        return "allowed"

    def passes(self, some_topics, purpose):
        return self.judge(some_topics, purpose) in ("allowed", "open")

    def admits(self, topic_filter, purpose):
        whole = topics_of(topic_filter)
        overlaps = [whole & topics_of(reserved) for reserved in self.reservations]
        parts = {"publish": [], "hybrid": [whole], "subscribe": [whole, *overlaps]}[self.mode]
        return all(self.passes(part, purpose) for part in parts if part)

    def decide(self, topic_filter, purpose, topic, then, narrowing):
        if not self.passes({topic}, purpose):
            return self.judge({topic}, purpose)
        if not then.passes({topic}, purpose):
            return "not-allowed-then"
        if narrowing is not None and not is_under(purpose, narrowing):
            return "narrowed"
        if self.mode == "subscribe" and not self.admits(topic_filter, purpose):
            return "paused"
        return self.judge({topic}, purpose)
