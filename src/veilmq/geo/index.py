"""Spatial indexes for fences and clients, which both change often."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from math import floor
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import shapely
from numpy.typing import NDArray

from veilmq.geo.earth import Box, Point, boxes_around

T = TypeVar("T", bound=Hashable)

GROWTH = 16
CELL = 0.02
"""In degrees, for the grid of clients."""
USUAL_MARGIN = 2000
ANY_KIND = -1


@dataclass(slots=True, eq=False)
class _Entry(Generic[T]):
    item: T | None
    boxes: int


class _Level(NamedTuple, Generic[T]):
    entries: list[_Entry[T]]
    shapes: NDArray[np.object_]
    kinds: NDArray[np.int64]
    tree: shapely.STRtree


class BoxIndex(Generic[T]):
    """An index of boxes. An STRtree is immutable, so it keeps several, and adds to the smallest."""

    def __init__(self) -> None:
        self._entries: dict[T, _Entry[T]] = {}
        self._levels: list[_Level[T]] = []
        self._fresh: list[tuple[_Entry[T], Box, int]] = []
        self._held = self._dead = 0

    def add(self, item: T, boxes: Sequence[Box], kind: int = ANY_KIND) -> None:
        self.remove(item)
        entry = self._entries[item] = _Entry(item, len(boxes))
        self._fresh += ((entry, box, kind) for box in boxes)
        self._held += len(boxes)
        if len(self._fresh) > 4096:
            self._settle()

    def remove(self, item: T) -> None:
        if entry := self._entries.pop(item, None):
            entry.item = None
            self._dead += entry.boxes

    def search(self, boxes: Sequence[Box], wanted: Sequence[int] | None = None) -> list[list[T]]:
        """For each box, what may meet it. Many at once cost far less than each alone.

        `wanted` has a mask for each box. An item is left out unless its kind shares a bit with that.
        """
        found: list[list[T]] = [[] for _ in boxes]
        if self._fresh or 2 * self._dead > self._held:
            self._settle()
        shapes = _shapes(boxes) if boxes else None
        masks = None if wanted is None else np.array(wanted, dtype=np.int64)
        for entries, _, kinds, tree in self._levels if shapes is not None else ():
            hits = tree.query(shapes)
            if masks is not None:
                hits = hits.compress(masks[hits[0]] & kinds[hits[1]], axis=1)
            for asked, place in zip(*hits.tolist(), strict=True):
                if (item := entries[place].item) is not None:
                    found[asked].append(item)
        return found

    def _settle(self) -> None:
        entries, shapes = [entry for entry, _, _ in self._fresh], _shapes([box for _, box, _ in self._fresh])
        kinds = np.array([kind for _, _, kind in self._fresh], dtype=np.int64)
        self._fresh, mostly_dead = [], 2 * self._dead > self._held
        while self._levels and (
            mostly_dead or len(self._levels[-1].entries) <= GROWTH * max(len(entries), 16)
        ):
            level = self._levels.pop()
            entries, shapes = level.entries + entries, np.concatenate([level.shapes, shapes])
            kinds = np.concatenate([level.kinds, kinds])
        alive = [place for place, entry in enumerate(entries) if entry.item is not None]
        self._held -= len(entries) - len(alive)
        self._dead -= len(entries) - len(alive)
        if alive:
            entries, shapes = [entries[place] for place in alive], shapes[alive]
            self._levels.append(_Level(entries, shapes, kinds[alive], shapely.STRtree(shapes)))


def _shapes(boxes: Sequence[Box]) -> NDArray[np.object_]:
    """A diagonal has its box's bounds, which is all that a tree looks at, and is smaller than a polygon."""
    return np.asarray(shapely.linestrings(np.array(boxes, dtype=float).reshape(-1, 2, 2)))


Cell = tuple[int, int] | None


class PointGrid(Generic[T]):
    """A grid index, for items that move far more often than they are searched for."""

    def __init__(self) -> None:
        self._cells: dict[Cell, set[T]] = {}
        self._places: dict[T, list[Cell]] = {}

    def move(self, item: T, points: Sequence[Point], margin: float) -> None:
        """Moves an item. One with an unusually wide margin has no cell, so every search finds it."""
        cells: list[Cell] = [(floor(lon / CELL), floor(lat / CELL)) for lat, lon in points]
        if margin > USUAL_MARGIN and points:
            cells = [None]
        if cells == self._places.get(item):
            return
        for cell in set(self._places.pop(item, ())):
            self._cells[cell].discard(item)
            if not self._cells[cell]:
                del self._cells[cell]
        for cell in cells:
            self._cells.setdefault(cell, set()).add(item)
        if cells:
            self._places[item] = cells

    def near(self, boxes: Sequence[Box], most_cells: int) -> set[T] | None:
        """Returns the items near the boxes, or None if that would take more than `most_cells` cells."""
        found = set(self._cells.get(None, ()))
        for count, cell in enumerate(_cells_of(boxes) if self._places else ()):
            if count > most_cells:
                return None
            found.update(self._cells.get(cell, ()))
        return found


def _cells_of(boxes: Sequence[Box]) -> Iterator[Cell]:
    for west, south, east, north in (wider for box in boxes for wider in boxes_around(box, USUAL_MARGIN)):
        for column in range(floor(west / CELL), floor(east / CELL) + 1):
            yield from ((column, row) for row in range(floor(south / CELL), floor(north / CELL) + 1))
