"""Marks what a client was told against where it truly was, second by second, without the matcher's help."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from veilmq.geo.simulation.scenario import Scenario, Source, Track

Notices = NDArray[np.int64]
"""A row for each, in the order of time: the second, the source's place in its list, the content's number."""


class Tally:
    """Means, each pooled over all clients. One with no cases is missing, and not zero."""

    def __init__(self) -> None:
        self._sums: dict[str, list[float]] = {}

    def add(self, metric: str, amount: float, cases: int = 1) -> None:
        sums = self._sums.setdefault(metric, [0, 0])
        sums[0] += amount
        sums[1] += cases

    def means(self) -> dict[str, float]:
        return {metric: amount / cases for metric, (amount, cases) in self._sums.items() if cases}


class Oracle:
    """For the sources of one topic."""

    def __init__(self, scenario: Scenario, sources: Sequence[Source]) -> None:
        self._radius = scenario.radius
        self._seconds = np.arange(scenario.duration)
        self._east, self._north = np.array([source.place for source in sources]).reshape(-1, 2).T
        phases = np.array([source.phase for source in sources], dtype=np.int64)
        # By second and source, the number of the current content: -1 before the first.
        self._current, age = np.divmod(self._seconds[:, None] - phases, scenario.content_period)
        seconds, places = np.nonzero(age == 0)
        self.published: Notices = np.column_stack([seconds, places, self._current[seconds, places]])

    def inside(self, track: Track) -> NDArray[np.bool_]:
        """By second and source."""
        east, north = track.at(self._seconds)
        squares = (east[:, None] - self._east) ** 2 + (north[:, None] - self._north) ** 2
        return np.asarray(squares <= self._radius**2, dtype=np.bool_)

    def mark(self, inside: NDArray[np.bool_], received: Notices, delivered: Notices, tally: Tally) -> None:
        """`received` came over the network, and `delivered` reached the user."""
        tally.add("SP", int(inside[received[:, 0], received[:, 1]].sum()), len(received))
        relevant = delivered[inside[delivered[:, 0], delivered[:, 1]]]
        tally.add("delivered_SP", len(relevant), len(delivered))

        seconds, places = np.nonzero(inside & (self._current >= 0))
        due = set(zip(places.tolist(), self._current[seconds, places].tolist(), strict=True))
        tally.add("SR", len(due & {(place, number) for _, place, number in relevant.tolist()}), len(due))

        stays: dict[tuple[int, int], int] = {}
        for second, place, _ in relevant.tolist():
            # A stay that was under way when the run began has no entry to measure from.
            if len(outside := np.flatnonzero(~inside[:second, place])):
                entry = int(outside[-1]) + 1
                stays.setdefault((place, entry), second - entry)
        tally.add("ND", sum(stays.values()), len(stays))
