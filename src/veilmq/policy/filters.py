"""These functions check a rule's topic filter for typos. A level in double quotes is taken literally."""

import re
from collections.abc import Iterator

from veilmq.errors import Refusal, quoted
from veilmq.limits import Limits
from veilmq.mqtt.codes import Reason
from veilmq.mqtt.topics import SHARE, check_filter


def is_quoted(part: str) -> bool:
    return len(part) > 1 and part[0] == part[-1] == '"'


def unquoted(path: str, separator: str) -> str:
    return separator.join(part[1:-1] if is_quoted(part) else part for part in path.split(separator))


_SEPARATOR = re.compile("[,;]")
_BREAK = re.compile(r"[\t\r\n]")
_STRAY_QUOTE = re.compile(r"""^['"“‘]|['"”’]$""")  # noqa: RUF001


def check_reservable(topic_filter: str, limits: Limits) -> None:
    check_filter(topic_filter)
    limits.check_topic(topic_filter, Reason.TOPIC_FILTER_INVALID)
    if topic_filter.startswith(SHARE):
        raise Refusal(Reason.TOPIC_FILTER_INVALID, "reserve the filter itself, without $share/<group>/")


def read_filter(text: str) -> str:
    """Parses a filter that a person typed. A level that looks like a typo is refused, unless quoted."""
    for level, typo in _typos(text):
        if typo and not is_quoted(level):
            raise Refusal(
                Reason.TOPIC_FILTER_INVALID,
                f"{quoted(text)} {typo}. If the topic really has that level, put the level in double quotes",
            )
    return unquoted(text, "/")


def written_filter(topic_filter: str) -> str:
    """The text that `read_filter` reads as this filter."""
    return "/".join(f'"{level}"' if typo else level for level, typo in _typos(topic_filter))


def _typos(topic_filter: str) -> Iterator[tuple[str, str | None]]:
    """Yields each level, with a description of its likely typo or None."""
    levels = topic_filter.split("/")
    for number, level in enumerate(levels, 1):
        starts_again = number < len(levels) and (level.endswith(f" {levels[0]}") or _BREAK.search(level))
        if _SEPARATOR.search(level) or starts_again:
            yield level, "looks like several filters: give each by itself"
        elif level in ("*", "**"):
            yield level, "has a *, which is no wildcard in MQTT: write + for one level, or # for all below"
        elif not level and 1 < number == len(levels):
            yield level, "ends in /, and so matches nothing below that: end it in /#"
        elif level != level.strip():
            yield level, "has a space at the start or end of a level: take it out"
        elif not (level[:1] + level[-1:]).isprintable() or _STRAY_QUOTE.search(level):
            yield level, "has an invisible character or a stray quote: take it out"
        else:
            yield level, None
