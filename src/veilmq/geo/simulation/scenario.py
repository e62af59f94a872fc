"""What a run simulates: a square of Bologna, its sources, and the people who move through it."""

from dataclasses import dataclass
from enum import Enum, auto
from math import dist, sqrt
from random import Random
from typing import NamedTuple

import numpy as np
from geographiclib.geodesic import Geodesic
from numpy.typing import NDArray

from veilmq.geo.earth import Point
from veilmq.geo.reporter import Privacy
from veilmq.geo.strategies import Exact
from veilmq.geo.tuner import Tuning

CENTRE = Point(44.4938, 11.3426)
AREA = 8.12e6
"""In square metres."""
_HALF_SIDE = sqrt(AREA) / 2
_NORTH = 100 * float(Geodesic.WGS84.Inverse(*CENTRE, CENTRE.lat + 0.01, CENTRE.lon)["s12"])
_EAST = 100 * float(Geodesic.WGS84.Inverse(*CENTRE, CENTRE.lat, CENTRE.lon + 0.01)["s12"])

Place = tuple[float, float]
"""Metres east and north of the centre. Across so small an area, the plane is true to well under a metre."""


class Scheme(Enum):
    PLAIN = auto()
    """No backend: each subscriber of a topic gets all of it."""
    UNFILTERED = auto()
    """The real reporter, but every notice goes straight to the user, as in the paper."""
    UNCORRELATED = auto()
    CORRELATED = auto()
    CACHED = auto()
    """The real reporter and the notice cache."""


@dataclass(frozen=True, slots=True)
class Scenario:
    """The defaults are the paper's where it has one. Times are whole seconds."""

    scheme: Scheme = Scheme.UNFILTERED
    privacy: Privacy = Privacy(Exact(), dummies=0, margin=0)  # noqa: RUF009
    tuning: Tuning | None = None
    """With it, `privacy` is the tuner's floor."""
    clients: int = 50
    sources: int = 20
    radius: float = 300
    topics: int = 3
    content_period: int = 60
    report_period: int = 10
    speeds: tuple[float, float] = (2, 5)
    pauses: tuple[float, float] = (0, 60)
    duration: int = 1800


class Source(NamedTuple):
    place: Place
    topic: int
    phase: int
    """The second of its first content."""


class Track:
    """A random waypoint walk."""

    def __init__(self, scenario: Scenario, random: Random) -> None:
        now, place = 0.0, anywhere(random)
        corners = [(now, *place)]
        while now < scenario.duration:
            goal = anywhere(random)
            arrival = now + dist(place, goal) / random.uniform(*scenario.speeds)
            now, place = arrival + random.uniform(*scenario.pauses), goal
            corners += [(arrival, *place), (now, *place)]
        self._times, self._east, self._north = np.array(corners).T

    def at(self, times: NDArray[np.int64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        return np.interp(times, self._times, self._east), np.interp(times, self._times, self._north)


class Person(NamedTuple):
    track: Track
    topic: int
    phase: int
    """The second of the first report."""


def populate(scenario: Scenario, seed: str) -> tuple[list[Source], list[Person]]:
    """Each has its own random stream, so that all schemes meet the same sources and the same walks."""
    sources, people = [], []
    for number in range(scenario.sources):
        random = Random(f"{seed}/source/{number}")
        place, topic = anywhere(random), random.randrange(scenario.topics)
        sources.append(Source(place, topic, random.randrange(scenario.content_period)))
    for number in range(scenario.clients):
        random = Random(f"{seed}/person/{number}")
        topic, track = random.randrange(scenario.topics), Track(scenario, random)
        people.append(Person(track, topic, random.randrange(scenario.report_period)))
    return sources, people


def anywhere(random: Random) -> Place:
    return random.uniform(-_HALF_SIDE, _HALF_SIDE), random.uniform(-_HALF_SIDE, _HALF_SIDE)


def on_earth(place: Place) -> Point:
    return Point(CENTRE.lat + place[1] / _NORTH, CENTRE.lon + place[0] / _EAST)
