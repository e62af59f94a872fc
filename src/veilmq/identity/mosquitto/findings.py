"""Collects an import's errors and notes, so that one run reports them all."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from veilmq.errors import Refusal, refused
from veilmq.policy.access.accounts import check_user_name

MAX_NAMED = 100
BLANKS = " \t\r\v\f"
"""Mosquitto trims only these, so a no-break space is part of a name or a topic."""


class Findings:
    def __init__(self) -> None:
        self._errors: list[str] = []
        self._notes: dict[str, dict[str, None]] = {}
        self._place = ""

    @contextmanager
    def at(self, place: str) -> Iterator[None]:
        """Records a refusal as an error at this place, and carries on."""
        self._place = place
        try:
            yield
        except Refusal as refusal:
            self._errors.append(f"{place}: {refusal.text}")

    def note(self, text: str, *names: str) -> None:
        self._notes.setdefault(text, {}).update(dict.fromkeys(names))

    def note_here(self, text: str) -> None:
        self.note(f"{self._place}: {text}")

    def accepts_user(self, name: str) -> bool:
        """Whether veilmq can have a user of this name. If not, that is noted."""
        try:
            check_user_name(name)
        except Refusal as refusal:
            self.note_here(f"this user is left out, because {refusal.text}")
            return False
        return True

    def raise_errors(self) -> None:
        if self._errors:
            raise refused("\n  ".join(["nothing was imported:", *_first(self._errors)]))

    @property
    def notes(self) -> list[str]:
        """The notes on users come first, so that many notes on single lines cannot crowd them out."""
        on_users = [f"{text}: {', '.join(_first([*names]))}" for text, names in self._notes.items() if names]
        return [*on_users, *_first([text for text, names in self._notes.items() if not names])]


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yields the lines that are neither empty nor comments."""
    for number, match in enumerate(re.finditer("^.*$", text, re.MULTILINE), 1):
        line = match.group().lstrip().rstrip(BLANKS)
        if line and not line.startswith("#"):
            yield number, line


def _first(texts: list[str]) -> list[str]:
    return texts if len(texts) <= MAX_NAMED else [*texts[:MAX_NAMED], f"and {len(texts) - MAX_NAMED} more"]
