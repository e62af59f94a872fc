"""Purposes are paths such as `marketing/individualized`, compared by whole levels."""

import re
from collections.abc import Collection, Iterable, Iterator

from veilmq.errors import Refusal, quoted
from veilmq.mqtt.codes import Reason

MAX_PURPOSE_LENGTH = 256

_SYNTAX_CHARACTER = re.compile(r"[{}|,#+]")


def check_purpose(purpose: str) -> str:
    if not isinstance(purpose, str):
        raise TypeError(f"a purpose is text, such as 'marketing/email', not {type(purpose).__name__}")
    if problem := _problem(purpose):
        raise Refusal(Reason.IMPLEMENTATION_SPECIFIC_ERROR, f"{quoted(purpose)} is not a purpose: {problem}")
    return purpose


def is_purpose(text: str) -> bool:
    return _problem(text) is None


def _problem(purpose: str) -> str | None:
    if not purpose:
        return "it is empty; give a path such as marketing/email"
    if len(purpose) > MAX_PURPOSE_LENGTH:
        return f"it is longer than {MAX_PURPOSE_LENGTH} characters"
    if found := _SYNTAX_CHARACTER.search(purpose):
        return f"it holds {found[0]!r}; name one purpose at a time, as a path such as marketing/email"
    # What cannot be seen would make a prohibition miss the purpose that it seems to name.
    if not purpose.isprintable():
        return "it holds an invisible character"
    if any(not level or level != level.strip() for level in purpose.split("/")):
        return "a level is empty, or starts or ends with a space"
    if "*" in purpose.split("/"):
        return "purposes have no wildcards: marketing covers all that is below it"
    return None


def check_purposes(purposes: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(check_purpose, purposes)))


def lineage(purpose: str) -> Iterator[str]:
    """The purpose, its parent, and so on to the top."""
    while purpose:
        yield purpose
        purpose = purpose.rpartition("/")[0]


def covers(purposes: Collection[str], purpose: str) -> bool:
    """Whether the purpose, or an ancestor of it, is among `purposes`."""
    return any(step in purposes for step in lineage(purpose))


def descendants(purposes: Iterable[str], purpose: str) -> list[str]:
    return [other for other in purposes if other.startswith(purpose + "/")]


def common(first: Collection[str], second: Collection[str]) -> tuple[str, ...]:
    """The purposes that both cover: `marketing` and `marketing/email` have the latter in common."""
    shared = [one for one in first if covers(second, one)] + [one for one in second if covers(first, one)]
    return tuple(dict.fromkeys(shared))
