"""The interface that each payload format implements. `formats.py` lists the formats."""

from collections.abc import Callable, Generator, Mapping
from typing import Final, NamedTuple, Protocol, TypeVar

from veilmq.policy.payloads.plan import Plan
from veilmq.policy.verdicts import Verdict

MAX_PAYLOAD: Final = 1 << 20
SLICE: Final = 8 << 10
"""The work in one slice. A unit is about one byte of a payload, and takes 0.4 microseconds at worst."""
VALUES_PER_SLICE: Final = 1000

T = TypeVar("T")
Sliced = Generator[int, None, T]
"""Work that yields after each slice, so that a large payload does not block the event loop."""

Pseudonymise = Callable[[str, str], str]
"""Takes a value and the place where it stood, and returns its pseudonym."""


class Withheld(Exception):
    """The payload cannot be read, or nothing of it is left."""

    def __init__(self, verdict: Verdict, cause: str = "") -> None:
        super().__init__(cause)
        self.verdict = verdict
        self.cause = cause


class Edit(NamedTuple):
    """All that decides what a reader gets of a payload. Readers with equal edits share the result."""

    topic: str
    plan: Plan
    pseudonymise: Pseudonymise
    records: tuple[Pseudonymise | None, ...] = ()
    """For each of the document's records, its own pseudonyms, or None to leave the record out."""
    aliases: tuple[tuple[int, str], ...] = ()
    """The names of the fields that the payload gives only by number."""


class Document(Protocol):
    """A parsed payload, which all its readers share. Its content never changes."""

    def edited(self, edit: Edit) -> Sliced[bytes]:
        """Returns the payload for one reader. Raises `Withheld`."""


Formats = Mapping[str, Callable[[bytes], Sliced[Document]]]
"""By name, each format's parser, which raises `Withheld`."""


def finished(work: Sliced[T]) -> T:
    """Does all of the work at once."""
    try:
        while True:
            next(work)
    except StopIteration as end:
        result: T = end.value
        return result
