"""Dummy tracks: simulated people, among whom the user's own track is hidden."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import hypot, sqrt, tau
from random import Random

from veilmq.errors import SettingsError
from veilmq.geo.earth import Point, bearing, displaced, distance

ANCHORS = 6
LONGEST_STEP = 3600
"""Seconds. After a longer pause nobody could tell where a track should be."""


@dataclass(frozen=True, slots=True)
class Mobility:
    """How the dummies live. The nearer it is to the user's own life, the better they hide it."""

    speeds: tuple[float, float] = (1, 14)
    """The least and the most, in metres a second."""
    stops: tuple[float, float] = (60, 1800)
    """The shortest and the longest, in seconds."""
    spread: float = 3000
    """The radius in which their places lie, in metres."""
    jitter: float = 5
    """The error of a receiver, in metres."""
    router: Callable[[Point, Point], Sequence[Point]] | None = None
    """Returns a way along roads between two places. It must not ask a service that could see the user too."""

    def __post_init__(self) -> None:
        (slowest, fastest), (shortest, longest) = self.speeds, self.stops
        if not (0 < slowest <= fastest and 0 <= shortest <= longest and self.spread >= 10):
            raise SettingsError(
                "give speeds and stops as (least, most), with speeds above 0, and a spread of 10 or more"
            )


def somewhere_near(centre: Point, radius: float, random: Random) -> Point:
    return displaced(centre, random.uniform(0, tau), radius * sqrt(random.random()))


class Walker:
    """Goes from one of its places to another, and stays a while at each."""

    def __init__(self, centre: Point, mobility: Mobility, secret: bytes, random: Random) -> None:
        """The places are derived from the secret, so they survive a restart. The routes are random."""
        self._mobility = mobility
        self._secret = secret
        self._random = random
        self.settle_around(centre)
        self.position = self._anchors[0]
        self._way: list[Point] = []
        self._speed, self._rest = 0.0, random.uniform(0, mobility.stops[1])
        for _ in range(2):  # If all began at rest, a user who is under way would stand out.
            self.advance(random.uniform(LONGEST_STEP / 2, LONGEST_STEP))

    def settle_around(self, centre: Point) -> None:
        places = Random(self._secret)
        self._anchors = [somewhere_near(centre, self._mobility.spread, places) for _ in range(ANCHORS)]

    def advance(self, seconds: float) -> Point:
        """Moves on by so many seconds, and returns the position with GPS jitter."""
        seconds = min(seconds, LONGEST_STEP)
        while seconds > 0:
            if self._rest > 0:
                seconds, self._rest = seconds - self._rest, self._rest - seconds
            elif not self._way:
                self._set_out()
            else:
                seconds = self._go(seconds)
        random, jitter = self._random, self._mobility.jitter
        direction = random.uniform(0, tau)
        return displaced(self.position, direction, hypot(random.gauss(0, jitter), random.gauss(0, jitter)))

    def _set_out(self) -> None:
        goal = self._random.choice([one for one in self._anchors if one != self.position])
        router = self._mobility.router
        self._way = [*(router(self.position, goal) if router else ()), goal][::-1]
        self._speed = self._random.uniform(*self._mobility.speeds)

    def _go(self, seconds: float) -> float:
        """Moves towards the next waypoint, and returns the seconds that are left."""
        needed = distance(self.position, self._way[-1]) / self._speed
        if needed > seconds:
            direction = bearing(self.position, self._way[-1])
            self.position = displaced(self.position, direction, seconds * self._speed)
            return 0
        self.position = self._way.pop()
        if not self._way:
            self._rest = self._random.uniform(*self._mobility.stops)
        return seconds - needed
