"""Finds the subjects whose ids differ from a typed one only in letter case or Unicode form."""

from collections.abc import Iterable
from unicodedata import normalize

MAX_PUBLISHED = 100_000
MAX_ID_LENGTH = 256


def folded(name: str) -> str:
    return normalize("NFKC", name).casefold()


class Spellings:
    """Most ids are in lower or upper case, and can be guessed. Only the others need an index."""

    def __init__(self, names: Iterable[str]) -> None:
        self.published: set[str] = set()
        """The ids that templates have read from topics lately."""
        self._irregular: dict[str, set[str]] = {}
        for name in names:
            self.add(name)

    def add(self, name: str) -> None:
        if not name.isascii() or name not in (name.lower(), name.upper()):
            self._irregular.setdefault(folded(name), set()).add(name)

    def add_published(self, name: str) -> None:
        if name not in self.published and len(name) <= MAX_ID_LENGTH:
            if len(self.published) >= MAX_PUBLISHED:
                self.published.clear()
            self.published.add(name)

    def forget(self, name: str) -> None:
        self.published.discard(name)
        self._irregular.get(folded(name), set()).discard(name)

    def candidates(self, name: str) -> list[str]:
        """Other spellings that a subject might have. The caller checks which of them exist."""
        key = folded(name)
        return sorted(
            {key, key.upper(), key.title(), key.capitalize(), *self._irregular.get(key, ())} - {name}
        )
