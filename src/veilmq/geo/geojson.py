"""Reads coordinates and GeoJSON as devices and map editors really write them."""

import re
from collections.abc import Iterator
from itertools import pairwise
from math import floor, isfinite
from typing import Any

import shapely
from shapely import affinity
from shapely.geometry.base import BaseGeometry

from veilmq.errors import Refused
from veilmq.geo.earth import Point, wrapped
from veilmq.geo.regions import Area, Circle, Region

MAX_VERTICES = 100_000
MAX_PARTS = 10_000
MAX_NESTING = 8
MAX_RADIUS = 10_000_000
_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", re.ASCII)
_WGS_84 = re.compile(r"(CRS:?84|4326|4979)$", re.IGNORECASE)

Ring = list[tuple[float, float]]


def read_number(value: object, name: str) -> float:
    """Text is read only if all of it is a number, so "53,079" is never cut to 53."""
    is_number = isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300
    if is_number or (isinstance(value, str) and len(value) < 40 and _NUMBER.fullmatch(value)):
        number = float(value)  # type: ignore[arg-type]
        if isfinite(number):
            return number
    raise Refused(f"{name} must be a number with a decimal point, not {value!r:.40}")


def read_point(lat: object, lon: object, *, widest: float = 180) -> Point:
    if type(lat) is not float or type(lon) is not float or not (-90 <= lat <= 90 and -180 <= lon <= 180):
        lat, lon = read_number(lat, "the latitude"), read_number(lon, "the longitude")
        if abs(lat) > 90:
            hint = "are latitude and longitude swapped?" if abs(lat) <= 180 else "give degrees, in WGS 84"
            raise Refused(f"the latitude {lat:g} is beyond 90: {hint}")
        if abs(lon) > widest:
            raise Refused(f"the longitude {lon:g} is beyond 180: give degrees, in WGS 84")
    return Point(lat, lon)


def read_region(document: Any) -> Region:
    circles: list[Circle] = []
    polygons: list[list[Ring]] = []
    vertices = 0
    for kind, coordinates, radius in _shapes(document, None, 0):
        if kind == "point":
            circles.append(_circle(coordinates, radius))
        else:
            polygons.append([_ring(ring) for ring in _listed(coordinates)])
            vertices += sum(map(len, polygons[-1]))
        if vertices > MAX_VERTICES or len(circles) + len(polygons) > MAX_PARTS:
            raise Refused(
                f"a region may have at most {MAX_VERTICES} vertices and {MAX_PARTS} parts: simplify it"
            )
    if not (circles or polygons):
        raise Refused("the region has no shape: give a Polygon, a MultiPolygon, or a Point with a radius")
    return Region([*circles, *([_area(polygons)] if polygons else [])])


def _shapes(node: Any, radius: object, depth: int) -> Iterator[tuple[str, Any, object]]:
    if not isinstance(node, dict) or depth > MAX_NESTING:
        raise Refused("a region must be a GeoJSON object: a geometry, a Feature or a FeatureCollection")
    _check_reference_system(node.get("crs"))
    kind, properties = str(node.get("type")).lower(), node.get("properties")
    stated = (
        {str(key).lower(): value for key, value in properties.items()} if isinstance(properties, dict) else {}
    )
    radius = next((one for one in (node.get("radius"), stated.get("radius")) if one is not None), radius)
    if kind in ("featurecollection", "geometrycollection"):
        for member in _listed(node.get("features" if kind == "featurecollection" else "geometries"), least=0):
            yield from _shapes(member, radius, depth + 1)
    elif kind == "feature":
        if node.get("geometry"):
            yield from _shapes(node["geometry"], radius, depth + 1)
    elif kind in ("point", "polygon"):
        yield kind, node.get("coordinates"), radius
    elif kind in ("multipoint", "multipolygon"):
        yield from ((kind.removeprefix("multi"), one, radius) for one in _listed(node.get("coordinates")))
    else:
        raise Refused(
            f"a {node.get('type')!r:.40} encloses nothing: give a Polygon, or a Point with a radius"
        )


def _check_reference_system(crs: Any) -> None:
    stated = crs.get("properties") if isinstance(crs, dict) else crs
    name = crs and str(stated.get("name") if isinstance(stated, dict) else stated)
    if name and not _WGS_84.search(name):
        raise Refused(f"the coordinates are in {name!r:.60}: export them in WGS 84 (EPSG:4326)")


def _listed(value: Any, least: int = 1) -> list[Any]:
    if not isinstance(value, list | tuple) or len(value) < least:
        raise Refused("the region's coordinates are missing, too few, or not nested as GeoJSON has them")
    return list(value)


def _position(value: Any) -> Point:
    lon, lat = _listed(value, least=2)[:2]
    return read_point(lat, lon, widest=540)  # A map editor goes on counting past the antimeridian.


def _circle(coordinates: Any, radius: object) -> Circle:
    if radius is None:
        raise Refused("a Point needs a radius in metres, as a member or as a property of its Feature")
    if not 0 < (metres := read_number(radius, "the radius")) <= MAX_RADIUS:
        raise Refused(f"the radius must be more than 0, and at most {MAX_RADIUS} metres")
    lat, lon = _position(coordinates)
    return Circle(Point(lat, lon if abs(lon) <= 180 else wrapped(lon)), metres)


def _ring(positions: Any) -> Ring:
    """An edge takes the shorter way round, unless it spans the whole map."""
    points = [_position(one) for one in _listed(positions, least=3)[: MAX_VERTICES + 1]]
    ring, turns = [(points[0].lon, points[0].lat)], 0
    for start, end in pairwise(points if points[0] == points[-1] else [*points, points[0]]):
        step = end.lon - start.lon
        turns -= round(step / 360) if abs(step) > 180 and abs(abs(step) - 360) > 1e-6 else 0
        ring.append((end.lon + 360 * turns, end.lat))
    if max(abs(lon) for lon, _ in ring) > 900:
        raise Refused("a ring winds round the Earth more than once")
    if turns:  # It goes round a pole, and encloses the nearer one.
        pole = 90.0 if sum(lat for _, lat in ring) > 0 else -90.0
        ring += [(ring[-1][0], pole), (ring[0][0], pole), ring[0]]
    return ring


def _area(polygons: list[list[Ring]]) -> Area:
    try:
        shapes = [
            shapely.difference(_enclosed(shell), shapely.union_all(list(map(_enclosed, holes))))
            if holes
            else _enclosed(shell)
            for shell, *holes in polygons
        ]
        whole = shapes[0] if len(shapes) == 1 else shapely.union_all(shapes)
    except (shapely.errors.ShapelyError, ValueError):
        raise Refused("the region's rings cannot be made into an area: check its geometry") from None
    if not whole.area:
        raise Refused("the region encloses no area")
    return Area(whole)


def _enclosed(ring: Ring) -> BaseGeometry:
    shape: BaseGeometry = shapely.polygons(ring)
    if not shape.is_valid:
        shape = _polygons_in(shapely.make_valid(shape))
    west, east = min(ring)[0], max(ring)[0]
    if west >= -180 and east <= 180:
        return shape
    world = shapely.box(-180, -90, 180, 90)
    turns = range(floor((west + 180) / 360), floor((east + 180) / 360) + 1)
    pieces = [shapely.intersection(affinity.translate(shape, -360 * turn), world) for turn in turns]
    return shapely.union_all(list(map(_polygons_in, pieces)))


def _polygons_in(shape: BaseGeometry) -> BaseGeometry:
    parts = shapely.get_parts(shapely.get_parts(shape))
    return shapely.MultiPolygon([part for part in parts if isinstance(part, shapely.Polygon) and part.area])
