"""A table of subjects by id, which grows and takes in an import without a long pause."""

from collections.abc import Callable, Iterator
from typing import Final, Generic, TypeVar

from veilmq.policy.consent.states import Consents

V = TypeVar("V")

_SHARDS: Final = 256
"""One dictionary of a million ids would take over 50 ms to grow."""


class _Import(Generic[V]):
    def __init__(self, left: dict[str, Consents], make: Callable[[str, Consents], V]) -> None:
        self.left = left
        self.make = make
        self.unmerged = list(left)


class SubjectTable(Generic[V]):
    """An import is laid over the table whole, so it holds at once, and is then merged a part at a time.

    Any thread may read. An id is in its shard before it leaves its import, so no reader misses it.
    """

    def __init__(self) -> None:
        self._shards: list[dict[str, V]] = [{} for _ in range(_SHARDS)]
        self._imports: tuple[_Import[V], ...] = ()
        """The latest comes first."""

    def get(self, name: str) -> V | None:
        for one in self._imports:
            consents = one.left.get(name)
            if consents is not None:
                return one.make(name, consents)
        return self._shards[hash(name) % _SHARDS].get(name)

    def __contains__(self, name: str) -> bool:
        return self.get(name) is not None

    def __len__(self) -> int:
        """It counts an import's new ids as they are merged."""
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
        for name in self.names():
            if (value := self.get(name)) is not None:
                yield value

    def put(self, name: str, value: V) -> V | None:
        """Gives the value that was in the table, if any."""
        shard = self._shards[hash(name) % _SHARDS]
        earlier = shard.get(name)
        shard[name] = value
        for one in self._imports:
            one.left.pop(name, None)
        return earlier

    def pop(self, name: str) -> V | None:
        for one in self._imports:
            one.left.pop(name, None)
        return self._shards[hash(name) % _SHARDS].pop(name, None)

    def lay_over(self, results: dict[str, Consents], make: Callable[[str, Consents], V]) -> None:
        self._imports = (_Import(results.copy(), make), *self._imports)

    def next_to_merge(self) -> V | None:
        """The caller has to `put` it."""
        while self._imports:
            latest = self._imports[0]
            if not latest.unmerged:
                self._imports = self._imports[1:]
            elif (consents := latest.left.get(name := latest.unmerged.pop())) is not None:
                return latest.make(name, consents)
        return None
