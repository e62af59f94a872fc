"""Scores a run: the notices against the true tracks, and the reports against the paper's attacker."""

from collections.abc import Sequence
from math import exp, log2
from statistics import fmean

import numpy as np
from numpy.typing import NDArray

from veilmq.geo.earth import Point, distance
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
    """Knows which notices of one topic a client should get, without using the matcher."""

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


SPREAD = 0.5
"""The deviation of a step, as a share of its mean. The paper names none."""


def beliefs(points: Sequence[Point], earlier: Sequence[Point], step: float) -> list[float]:
    """How likely each point is to be true, if a person covers about `step` metres between sequences."""
    misfits = [
        min(((distance(point, one) - step) / (SPREAD * step)) ** 2 for one in earlier) / 2 for point in points
    ]
    best = min(misfits)  # Without it, all the weights could underflow.
    weights = [exp(best - misfit) for misfit in misfits]
    total = sum(weights)
    return [weight / total for weight in weights]


def entropy(shares: Sequence[float]) -> float:
    return sum(-share * log2(share) for share in shares if share)


class Observer:
    """Follows one client. A sequence is one position of each track, sent together or one by one."""

    def __init__(self, tracks: int, pace: float, tally: Tally) -> None:
        """`pace` is the mean of the metres that a person covers between reports."""
        self._tracks = tracks
        self._pace = pace
        self._tally = tally
        self._reports: list[tuple[Sequence[Point], Point]] = []
        self._earlier: list[Point] = []

    def see(self, reported: Sequence[Point], position: Point) -> None:
        """Takes a report. The true position is used only to score the guess."""
        self._reports.append((reported, position))
        points = [point for some, _ in self._reports for point in some]
        if len(points) < self._tracks:
            return
        errors = [distance(point, self._reports[0][1]) for point in points]
        self._tally.add("PP", fmean(errors))
        if self._tracks == 1:
            self._tally.add("attacker_error", errors[0])
        elif self._earlier:
            shares = beliefs(points, self._earlier, self._pace * len(self._reports))
            bits = entropy(shares)
            self._tally.add("entropy", bits)
            self._tally.add("normalised_entropy", bits / log2(self._tracks))
            self._tally.add("attacker_error", sum(p * error for p, error in zip(shares, errors, strict=True)))
        self._reports, self._earlier = [], points
