"""Points and distances on the Earth."""

from math import asin, atan2, cos, degrees, radians, sin, sqrt
from typing import NamedTuple

from geographiclib.geodesic import Geodesic

RADIUS = 6_371_008.8
SPHERE_ERROR = 0.006
"""A distance on the sphere is within this share of the geodesic on WGS 84."""
SHORTEST_DEGREE = 110_500
"""In metres. No degree of latitude is shorter."""

Box = tuple[float, float, float, float]
"""West, south, east, north."""


class Point(NamedTuple):
    lat: float
    lon: float


def distance(one: Point, other: Point) -> float:
    """In metres, on the sphere."""
    north, east = sin(radians(other[0] - one[0]) / 2), sin(radians(other[1] - one[1]) / 2)
    chord = north * north + cos(radians(one[0])) * cos(radians(other[0])) * east * east
    return 2 * RADIUS * asin(min(1.0, sqrt(chord)))


def is_within(one: Point, other: Point, metres: float) -> bool:
    """Compares a distance. The slow geodesic is used only where the sphere's error could matter."""
    rough = distance(one, other)
    if abs(rough - metres) > SPHERE_ERROR * rough:
        return rough < metres
    return bool(Geodesic.WGS84.Inverse(*one, *other, Geodesic.DISTANCE)["s12"] <= metres)


def displaced(start: Point, bearing: float, metres: float) -> Point:
    """Along a great circle. The bearing is in radians, clockwise from north."""
    lat, angle = radians(start.lat), metres / RADIUS
    height = max(-1.0, min(1.0, sin(lat) * cos(angle) + cos(lat) * sin(angle) * cos(bearing)))
    east = atan2(sin(bearing) * sin(angle) * cos(lat), cos(angle) - sin(lat) * height)
    return Point(degrees(asin(height)), wrapped(start.lon + degrees(east)))


def bearing(start: Point, end: Point) -> float:
    one, other, east = radians(start.lat), radians(end.lat), radians(end.lon - start.lon)
    return atan2(sin(east) * cos(other), cos(one) * sin(other) - sin(one) * cos(other) * cos(east))


def wrapped(lon: float) -> float:
    return (lon + 180) % 360 - 180


def boxes_around(box: Box, metres: float) -> list[Box]:
    """Returns boxes that cover all within this distance of the box: two across the antimeridian."""
    west, south, east, north = box
    reach = metres / SHORTEST_DEGREE
    south, north = south - reach, north + reach
    if metres and (south <= -90 or north >= 90):
        return [(-180, max(south, -90), 180, min(north, 90))]
    reach = reach and reach / cos(radians(max(-south, north)))
    west, east = west - reach, east + reach
    if west > -180 and east < 180:
        return [(west, south, east, north)]
    if east - west >= 360:
        return [(-180, south, 180, north)]
    if west <= -180:
        west, east = west + 360, east + 360
    return [(west, south, 180, north), (-180, south, east - 360, north)]
