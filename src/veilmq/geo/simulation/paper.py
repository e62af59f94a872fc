"""The paper's dummies, sent one position at a time. They are for comparison: each reveals the exact track."""

from random import Random
from typing import Protocol

from veilmq.geo.earth import Point, bearing, displaced, distance
from veilmq.geo.reporter import Privacy
from veilmq.geo.simulation.scenario import anywhere, on_earth
from veilmq.geo.strategies import Blur
from veilmq.geo.wire import Report


class Dummies(Protocol):
    def __init__(self, count: int, blur: Blur, random: Random) -> None: ...

    def beside(self, position: Point) -> list[Point]: ...


class Uncorrelated:
    """Each dummy is a fresh perturbation of the true position."""

    def __init__(self, count: int, blur: Blur, random: Random) -> None:
        self._count = count
        self._blur = blur

    def beside(self, position: Point) -> list[Point]:
        return [self._blur(position) for _ in range(self._count)]


class Correlated:
    """Each starts at a perturbed position, and goes as far as the user did, towards a goal of its own."""

    def __init__(self, count: int, blur: Blur, random: Random) -> None:
        self._starts = Uncorrelated(count, blur, random)
        self._random = random
        self._routes: list[tuple[Point, Point]] = []
        self._last: Point | None = None

    def beside(self, position: Point) -> list[Point]:
        if self._last is None:
            self._routes = [(start, self._goal()) for start in self._starts.beside(position)]
        else:
            metres = distance(self._last, position)
            self._routes = [self._advance(here, goal, metres) for here, goal in self._routes]
        self._last = position
        return [here for here, _ in self._routes]

    def _advance(self, here: Point, goal: Point, metres: float) -> tuple[Point, Point]:
        while (left := distance(here, goal)) < metres:
            here, goal, metres = goal, self._goal(), metres - left
        return displaced(here, bearing(here, goal), metres), goal

    def _goal(self) -> Point:
        return on_earth(anywhere(self._random))


class Sequential:
    """Sends the true position and its dummies over successive reports, in a fresh order each time.

    All are sampled when the sequence starts, or the true one would stand out by being newer.
    """

    def __init__(self, kind: type[Dummies], random: Random) -> None:
        self._kind = kind
        self._random = random
        self._privacy: Privacy | None = None
        self._dummies: Dummies | None = None
        self._unsent: list[Point] = []

    def report(self, position: Point, privacy: Privacy, now: float) -> Report:
        if self._dummies is None or privacy is not self._privacy:  # A tuner's new choice starts afresh.
            blur = privacy.strategy.track(self._random.randbytes(32))
            self._dummies = self._kind(privacy.dummies, blur, self._random)
            self._privacy, self._unsent = privacy, []
        if not self._unsent:
            self._unsent = [position, *self._dummies.beside(position)]
            self._random.shuffle(self._unsent)
        return Report([self._unsent.pop()])
