"""Finds the subjects whose ids differ from a typed one only in letter case or Unicode form."""

from collections.abc import Iterable
from unicodedata import normalize

MAX_PUBLISHED = 100_000
MAX_ALIKE = 16
MAX_ID_LENGTH = 256


def folded(name: str) -> str:
    return normalize("NFKC", name).casefold()


class SubjectIds:
    """An index of ids by their case-folded form. It leaves out ASCII ids in one case, as those are guessed."""

    def __init__(self, names: Iterable[str]) -> None:
        self.published: dict[str, set[str]] = {}
        """The ids that templates have read from topics lately, by their folded form."""
        self._irregular: dict[str, set[str]] = {}
        for name in names:
            self.add(name)

    def add(self, name: str) -> None:
        if not name.isascii() or name not in (name.lower(), name.upper()):
            self._irregular.setdefault(folded(name), set()).add(name)

    def add_published(self, name: str) -> None:
        if len(self.published) >= MAX_PUBLISHED:
            self.published.clear()
        if len(name) <= MAX_ID_LENGTH:
            alike = self.published.setdefault(folded(name), set())
            if len(alike) < MAX_ALIKE:
                alike.add(name)

    def forget(self, name: str) -> None:
        for index in self.published, self._irregular:
            index.get(folded(name), set()).discard(name)

    def candidates(self, name: str) -> list[str]:
        """Other spellings that a subject might have. The caller checks which of them exist."""
        key = folded(name)
        indexed = *self._irregular.get(key, ()), *self.published.get(key, ())
        return sorted({key, key.upper(), *indexed} - {name})
