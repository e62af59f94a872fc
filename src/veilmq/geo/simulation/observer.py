"""The paper's attacker, who takes the point that moved most like a person for the true one."""

from collections.abc import Sequence
from math import exp, log2
from statistics import fmean

from veilmq.geo.earth import Point, distance
from veilmq.geo.simulation.metrics import Tally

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
        """The true position serves only to mark the guess."""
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
