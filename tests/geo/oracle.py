"""Who should be told of which fence, by brute force. It shares no geometry with the backend."""

import json
from collections import Counter
from functools import cache
from itertools import pairwise
from math import inf
from typing import NamedTuple

import numpy as np
from geographiclib.geodesic import Geodesic

from veilmq.geo.backend import Backend
from veilmq.geo.state import NullJournal, Settings

WGS84 = Geodesic.WGS84
PIECE = 0.5
"""Degrees. Edges are straight in degrees, and are cut into pieces no longer than this."""
FAR = 60_000
"""Metres. It is beyond any margin."""
ZOOM = np.linspace(0, 1, 65)[:, None]


def in_space(places):
    """From (lon, lat) to metres from the Earth's centre. A chord is never longer than its geodesic."""
    lon, lat = np.radians(places[..., 0]), np.radians(places[..., 1])
    squared = WGS84.f * (2 - WGS84.f)
    normal = WGS84.a / np.sqrt(1 - squared * np.sin(lat) ** 2)
    level = normal * np.cos(lat)
    return np.stack([level * np.cos(lon), level * np.sin(lon), normal * (1 - squared) * np.sin(lat)], axis=-1)


@cache
def spot_of(lon, lat):
    return in_space(np.array([lon, lat]))


def geodesic(one, other):
    return WGS84.Inverse(one[1], one[0], other[1], other[0], Geodesic.DISTANCE)["s12"]


class Disc:
    def __init__(self, centre, radius):
        self.centre, self.radius = centre, radius
        self.geojson = {"type": "Point", "coordinates": centre, "radius": radius}
        self.beyond = cache(self._beyond)

    def _beyond(self, place):
        if np.linalg.norm(spot_of(*place) - spot_of(*self.centre)) > self.radius + FAR:
            return inf
        return geodesic(self.centre, place) - self.radius


class Polygons:
    """The longitudes of a ring run on past 180, whatever the GeoJSON says."""

    def __init__(self, polygons, geojson):
        self.geojson = geojson
        self.beyond = cache(self._beyond)
        self._polygons = [[np.array(ring, float) for ring in rings] for rings in polygons]
        edges = [edge for rings in self._polygons for ring in rings for edge in pairwise(ring)]
        self._pieces = np.array([piece for edge in edges for piece in _cut(*edge) if self._is_border(*piece)])
        self._middles = in_space(self._pieces.mean(axis=1))
        self._reach = 1.01 * np.linalg.norm(in_space(self._pieces) - self._middles[:, None], axis=2).max(
            axis=1
        )

    def contains(self, lon, lat):
        def encloses(ring, x):
            (x1, y1), (x2, y2) = ring[:-1].T, ring[1:].T
            spans = (y1 > lat) != (y2 > lat)
            sides = ((x2 - x1) * (lat - y1) - (x - x1) * (y2 - y1)) * (y2 - y1)
            return np.count_nonzero(spans & (sides > 0)) % 2

        return any(
            encloses(shell, x) and not any(encloses(hole, x) for hole in holes)
            for shell, *holes in self._polygons
            for west, east in [(shell[:, 0].min(), shell[:, 0].max())]
            for x in (lon - 360, lon, lon + 360)
            if west <= x <= east
        )

    def _is_border(self, start, end):
        """Where a map is cut, at a pole or with the region on both sides, there is none."""
        if min(abs(start[1]), abs(end[1])) > 89.9999:
            return False
        if max(abs(abs(start[0]) - 180), abs(abs(end[0]) - 180)) > 1e-9:
            return True
        return not all(self.contains(lon, (start[1] + end[1]) / 2) for lon in (-179.9999999, 179.9999999))

    def _beyond(self, place):
        """Metres to the border, negative inside."""
        spot, sign = spot_of(*place), -1 if self.contains(*place) else 1
        chords = np.linalg.norm(self._middles - spot, axis=1)
        pieces = self._pieces[chords - self._reach <= min(FAR, chords.min())]
        if not len(pieces):
            return sign * inf
        starts, ends, rows = pieces[:, 0], pieces[:, 1], np.arange(len(pieces))
        for _ in range(4):
            dense = starts + ZOOM[..., None] * (ends - starts)
            chords = np.linalg.norm(in_space(dense) - spot, axis=2)
            best = chords.argmin(axis=0)
            starts, ends = (
                dense[np.maximum(best - 1, 0), rows],
                dense[np.minimum(best + 1, len(ZOOM) - 1), rows],
            )
        return sign * geodesic(dense.reshape(-1, 2)[chords.argmin()].tolist(), place)


def _cut(start, end):
    count = int(abs(end - start).max() / PIECE) + 1
    return pairwise([start + (end - start) * step / count for step in range(count + 1)])


class Fence(NamedTuple):
    topic: str
    shape: Disc | Polygons
    event: str
    content: int


class Twin:
    """Gives each message to a real backend and to the oracle, and asserts that they send the same notices."""

    def __init__(self):
        self.verdicts = Counter()
        self.fences = {}
        self._backend = Backend(Settings(), NullJournal())
        self._reports, self._topics = {}, {}
        self._told = {}
        """By client and fence: the content that was sent, and whether the client keeps it."""
        self._contents = 0

    def subscribe(self, client, topic):
        self._topics[client] = topic
        self._check([(f"MC_SUB/{client}", {"topic": topic})], [client], self.fences)

    def move(self, reports):
        """From each client to its places, as (lon, lat), and its margin. They go in one batch."""
        self._reports |= reports
        messages = [
            (f"GPS_DATA/{client}", {"positions": [{"lon": x, "lat": y} for x, y in places], "margin": margin})
            for client, (places, margin) in reports.items()
        ]
        self._check(messages, reports, self.fences)

    def put(self, name, topic, shape, event):
        self._contents += 1
        self.fences[name] = Fence(topic, shape, event, self._contents)
        body = {
            "id": name,
            "topic": topic,
            "event": event,
            "content": self._contents,
            "region": shape.geojson,
        }
        self._check([("GEOFENCE_DATA/source", body)], self._topics, [name], self._outdated(name))

    def delete(self, name):
        del self.fences[name]
        self._check([("GEOFENCE_DATA/source", {"id": name, "region": None})], [], [], self._outdated(name))

    def _outdated(self, name):
        return {pair for pair in list(self._told) if pair[1] == name and self._told.pop(pair)[1]}

    def _check(self, messages, clients, names, outdated=frozenset()):
        sent, retracted = {}, set()
        for topic, payload in self._backend.handle(
            [(to, json.dumps(body).encode()) for to, body in messages], 1
        ):
            (_, client, subject), body = topic.split("/"), json.loads(payload)
            assert subject == self._topics.get(client), body
            assert (client, body["id"]) not in sent
            if body["region"] is None:
                retracted.add((client, body["id"]))
            else:
                sent[client, body["id"]] = body["content"]
        assert outdated - sent.keys() <= retracted <= outdated
        due = {}
        for client, name in ((client, name) for client in clients for name in names):
            pair, fence = (client, name), self.fences[name]
            if pair in self._told or client not in self._reports or self._topics.get(client) != fence.topic:
                continue
            places, margin = self._reports[client]
            verdict = _judge(fence, places, margin)
            self.verdicts[fence.event, margin > 0, verdict] += 1
            assert verdict in (None, pair in sent), (fence.event, name, places, margin, _gaps(fence, places))
            if pair in sent:
                due[pair] = fence.content
                self._told[pair] = fence.content, margin > 0 or len(places) > 1
        assert sent == due


def _gaps(fence, places):
    return [fence.shape.beyond(place) for place in places]


def _judge(fence, places, margin):
    """None if it is too near to call: within 1 cm and a thousandth of the margin."""
    best = margin - min(_gaps(fence, places)) if fence.event == "IN" else margin + max(_gaps(fence, places))
    return None if abs(best) < 0.01 + margin / 1000 else bool(best > 0)
