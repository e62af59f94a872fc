"""These indexes find subjects by their exact id, and by ids that differ in letter case or Unicode form."""

from collections.abc import Callable, Iterable, Iterator
from typing import Final, Generic, TypeVar
from unicodedata import normalize

from veilmq.policy.consent.states import Consents

V = TypeVar("V")

_SHARDS: Final = 256
"""One dictionary of a million ids would take over 50 ms to grow."""
MAX_PUBLISHED = 100_000
MAX_ALIKE = 16
MAX_ID_LENGTH = 256


class _Import(Generic[V]):
    def __init__(self, left: dict[str, Consents], make: Callable[[str, Consents], V]) -> None:
        self.left = left
        self.make = make

    def discard(self, name: str) -> None:
        # After `pop`, finding the last id would have to skip all that were removed before it.
        if self.left and next(reversed(self.left)) == name:
            self.left.popitem()
        else:
            self.left.pop(name, None)


class SubjectTable(Generic[V]):
    """A sharded dictionary. An import takes effect at once as an overlay, and is then merged in batches.

    Any thread may read. An id is in its shard before it leaves its import, so no reader misses it.
    """

    def __init__(self) -> None:
        self._shards: list[dict[str, V]] = [{} for _ in range(_SHARDS)]
        self._imports: tuple[_Import[V], ...] = ()
        """The latest comes first."""
        self._borrowed: set[int] = set()

    def borrow(self, other: "SubjectTable[V]") -> None:
        """Takes the other's content. A shard is copied only when it changes."""
        self._shards, self._borrowed = other._shards.copy(), set(range(_SHARDS))
        self._imports = tuple([_Import(one.left.copy(), one.make) for one in other._imports])

    def get(self, name: str) -> V | None:
        for one in self._imports:
            consents = one.left.get(name)
            if consents is not None:
                return one.make(name, consents)
        return self._shards[hash(name) % _SHARDS].get(name)

    def __contains__(self, name: str) -> bool:
        return self.get(name) is not None

    def __len__(self) -> int:
        """An import's new ids count only once they are merged."""
        return sum(map(len, self._shards))

    def names(self) -> Iterator[str]:
        """Each id once, in no particular order."""
        imported: list[dict[str, Consents]] = []
        for one in self._imports:
            left = one.left.copy()
            yield from (name for name in left if not any(name in other for other in imported))
            imported.append(left)
        for shard in self._shards:
            for name in list(shard):
                if not imported or not any(name in other for other in imported):
                    yield name

    def values(self) -> Iterator[V]:
        for some in self.batches():
            yield from some

    def batches(self) -> Iterator[list[V]]:
        if not self._imports:
            for shard in self._shards:
                yield list(shard.values())
            return
        for name in self.names():
            if (value := self.get(name)) is not None:
                yield [value]

    def put(self, name: str, value: V) -> V | None:
        """Returns the value that this one replaces, if any."""
        shard = self._shard_to_change(name)
        earlier = shard.get(name)
        shard[name] = value
        for one in self._imports:
            one.discard(name)
        return earlier

    def pop(self, name: str) -> V | None:
        for one in self._imports:
            one.discard(name)
        return self._shard_to_change(name).pop(name, None)

    def lay_over(self, results: dict[str, Consents], make: Callable[[str, Consents], V]) -> None:
        """Takes `results` over and empties it. The collector would take too long to walk a new copy."""
        self._imports = (_Import(results, make), *self._imports)

    def next_to_merge(self) -> V | None:
        """Returns an imported value that is not merged yet, which the caller must `put`."""
        while self._imports:
            latest = self._imports[0]
            if latest.left:
                return latest.make(*next(reversed(latest.left.items())))
            self._imports = self._imports[1:]
        return None

    def _shard_to_change(self, name: str) -> dict[str, V]:
        index = hash(name) % _SHARDS
        if index in self._borrowed:
            self._borrowed.remove(index)
            self._shards[index] = self._shards[index].copy()
        return self._shards[index]


def folded(name: str) -> str:
    return normalize("NFKC", name).casefold()


class SubjectIds:
    """An index of ids by their case-folded form. ASCII ids in one case are guessed, and not indexed."""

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
