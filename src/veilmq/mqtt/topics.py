"""Topic filters as sets of topics. A topic is simply a filter with no wildcard."""

from collections.abc import Iterable

from veilmq.errors import Refusal, quoted
from veilmq.mqtt.codes import Reason

SHARE = "$share/"
BRIDGE_STATE = "$SYS/broker/connection/+/state"
"""Where a Mosquitto bridge says whether it is connected, and leaves its will."""

_ANY_LEVEL = "\x1f"
# No topic is empty, so here `#` cannot stand for its parent level, and must match at least one.
_SPELLED_OUT = {"#": "+/#", "/#": "/+/#"}


def levels_of(topic_filter: str) -> list[str]:
    return _SPELLED_OUT.get(topic_filter, topic_filter).split("/")


def has_wildcard(topic_filter: str) -> bool:
    return "#" in topic_filter or "+" in topic_filter


def belongs_to_broker(topic: str) -> bool:
    """Whether a client's message there would pass for the broker's, or for a shared subscription."""
    return topic.partition("/")[0] in ("$share", "$SYS") and not contains(BRIDGE_STATE, topic)


def check_topic(topic: str) -> None:
    if not _is_text(topic):
        raise Refusal(Reason.TOPIC_NAME_INVALID, "a topic must be UTF-8 text with no null character")
    if not topic or has_wildcard(topic):
        text = f"{quoted(topic)} is not a topic: give one such as fleet/7/speed, without # or +"
        raise Refusal(Reason.TOPIC_NAME_INVALID, text)


def check_filter(topic_filter: str) -> None:
    if problem := _filter_problem(topic_filter):
        raise Refusal(Reason.TOPIC_FILTER_INVALID, f"{quoted(topic_filter)} is not a topic filter: {problem}")


def _filter_problem(topic_filter: str) -> str | None:
    if not topic_filter:
        return "it is empty"
    if not _is_text(topic_filter):
        return "it must be UTF-8 text with no null character"
    if "#" in topic_filter[:-1]:
        return "# can only be the last level"
    if any(len(level) > 1 and has_wildcard(level) for level in topic_filter.split("/")):
        return "# and + must each fill a whole level"
    return None


def _is_text(text: str) -> bool:
    try:
        return b"\0" not in text.encode()
    except UnicodeEncodeError:
        return False


def split_share(name: str) -> tuple[str | None, str]:
    """Splits `$share/<group>/<filter>`. Any other filter has no group."""
    if not name.startswith(SHARE):
        return None, name
    group, _, topic_filter = name.removeprefix(SHARE).partition("/")
    if not group or has_wildcard(group) or not topic_filter:
        raise Refusal(Reason.TOPIC_FILTER_INVALID, f"write {quoted(name)} as $share/<group>/<filter>")
    return group, topic_filter


def join_share(group: str | None, topic_filter: str) -> str:
    return topic_filter if group is None else f"{SHARE}{group}/{topic_filter}"


def contains(outer: str, inner: str) -> bool:
    """Whether every topic that `inner` matches is matched by `outer`."""
    if inner[0] == "$" and outer[0] != "$":
        return False
    inner_levels, outer_levels = levels_of(inner), outer.split("/")
    for wide, narrow in zip(outer_levels, inner_levels, strict=False):
        if wide == "#":
            return True
        if narrow == "#" or wide not in ("+", narrow):
            return False
    return len(inner_levels) <= len(outer_levels) and outer_levels[len(inner_levels) :] in ([], ["#"])


def intersection(first: str, second: str) -> str | None:
    """The filter for the topics that both match, if there are any."""
    if first == second:
        return first
    if (first[0] == "$") != (second[0] == "$"):
        return None
    shorter, longer = sorted((levels_of(first), levels_of(second)), key=len)
    common: list[str] = []
    for depth, (one, other) in enumerate(zip(shorter, longer, strict=False)):
        if "#" in (one, other):
            return "/".join(common + (longer if one == "#" else shorter)[depth:])
        if one != other and "+" not in (one, other):
            return None
        common.append(other if one == "+" else one)
    if longer[len(shorter) :] not in ([], ["#"]):
        return None
    return "/".join(common) or None


def literal_among(topic_filter: str, levels: Iterable[int]) -> int | None:
    """The first of these levels, counted from 1, at which the filter has a name and no wildcard."""
    own = topic_filter.split("/")
    return next((one for one in levels if one <= len(own) and not has_wildcard(own[one - 1])), None)


def stem_of(topic_filter: str) -> str:
    """What all of the filter's topics start with."""
    return topic_filter.partition("+")[0].partition("#")[0].removesuffix("/")


def sample_topic(topic_filter: str, depth: int = 0) -> str:
    """A topic of the filter that no other filter is likely to name. `#` is filled up to `depth` levels."""
    levels = [_ANY_LEVEL if has_wildcard(level) else level for level in topic_filter.split("/")]
    return "/".join(levels + [_ANY_LEVEL] * (depth - len(levels) if topic_filter.endswith("#") else 0))
