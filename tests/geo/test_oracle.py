"""The backend sends just the notices that a brute-force oracle calls for."""

import json
from itertools import product
from random import Random

import pytest

from tests.geo import recorded
from tests.geo.oracle import WGS84, Disc, Polygons, Twin

EVENTS = ("IN", "OUT")
PLACES = {
    "mid-latitudes": ((11.34, 44.49), 3000),
    "the equator at Greenwich": ((0.001, 0.001), 3000),
    "the antimeridian": ((180, -16.8), 3000),
    "the Bering Strait, wide": ((179.9, 65), 80_000),
    "Svalbard": ((15.6, 78.2), 20_000),
    "near the South Pole": ((-179, -89.5), 8000),
}


def wrapped(lon):
    return (lon + 180) % 360 - 180


def away(place, azimuth, metres):
    """The longitude runs on past 180."""
    end = WGS84.Direct(place[1], place[0], azimuth, metres)
    return place[0] + wrapped(end["lon2"] - place[0]), end["lat2"]


def near(place, metres, random):
    lon, lat = away(place, random.uniform(0, 360), random.uniform(0, metres))
    return wrapped(lon), lat


def star(centre, least, most, random):
    corners, turn = random.choice([6, 9, 60 if random.random() < 0.3 else 7]), random.uniform(0, 360)
    ring = [away(centre, turn + 360 * one / corners, random.uniform(least, most)) for one in range(corners)]
    return [*ring, ring[0]][:: random.choice([1, -1])]


def generated(centre, size, random):
    """A circle, or one or two polygons that may have a hole, with longitudes wrapped or not."""
    centre, size = near(centre, 0.7 * size, random), size * random.uniform(0.2, 1)
    if random.random() < 0.25:
        return Disc(centre, size)
    centres = [centre, away(centre, random.uniform(0, 360), 2.2 * size)][: random.choice([1, 2])]
    polygons = [
        [star(one, 0.6 * size, size, random), star(one, 0.2 * size, 0.4 * size, random)][
            : random.choice([1, 2])
        ]
        for one in centres
    ]
    write = random.choice([wrapped, float])
    written = [[[(write(lon), lat) for lon, lat in ring] for ring in rings] for rings in polygons]
    if len(written) == 1:
        return Polygons(polygons, {"type": "Polygon", "coordinates": written[0]})
    return Polygons(polygons, {"type": "MultiPolygon", "coordinates": written})


def assert_every_case_was_decided(twin):
    """Or the agreement would mean little."""
    assert [case for case in product(EVENTS, (False, True), (False, True)) if not twin.verdicts[case]] == []
    assert sum(count for case, count in twin.verdicts.items() if case[2] is None) < twin.verdicts.total() / 50


def survey(shape, places, margins, *, fence_first):
    """A client at each place with each margin, and the shape as an IN and as an OUT fence."""
    twin = Twin()
    reports = {str(number): ([at], margin) for number, (at, margin) in enumerate(product(places, margins))}
    for client in reports:
        twin.subscribe(client, "news")
    if not fence_first:
        twin.move(reports)
    for event in EVENTS:
        twin.put(event, "news", shape, event)
    if fence_first:
        twin.move(reports)
    return twin


@pytest.mark.parametrize("where", PLACES)
def test_generated_shapes_through_changes_and_deletions(where):
    (centre, size), random, twin = PLACES[where], Random(where), Twin()
    clients, topics = [f"c{number}" for number in range(8)], ["news", "news", "news", "offers"]
    spots = [near(centre, random.choice([0.7, 1, 2.5]) * size, random) for _ in range(30)]
    shapes, unsubscribed = [generated(centre, size, random) for _ in range(8)], list(clients)
    for _ in range(250):
        name, dice = f"f{random.randrange(8)}", random.random()
        if dice < 0.15 and unsubscribed:
            twin.subscribe(unsubscribed.pop(), random.choice(topics))
        elif dice < 0.55:
            margins = [0, 0, size / 50, size / 20, size / 4]
            twin.move(
                {
                    client: (random.sample(spots, random.choice([1, 1, 4])), random.choice(margins))
                    for client in random.sample(clients, 3)
                }
            )
        elif dice < 0.7 or name not in twin.fences:
            twin.put(name, random.choice(topics), random.choice(shapes), random.choice(EVENTS))
        elif dice < 0.9:
            topic, shape, event, _ = twin.fences[name]
            twin.put(name, topic, random.choice([shape, *shapes[:2]]), event)
        else:
            twin.delete(name)
    assert_every_case_was_decided(twin)


@pytest.mark.parametrize("centre", [(11.34, 44.49), (179.999, 0.5), (40, 89.995)])
def test_a_circle_is_true_to_the_ellipsoid(centre):
    """A sphere would be wrong by many metres here."""
    radii = [edge + off for edge in (4900, 5000, 5100) for off in (-0.5, 0.5)]
    places = [away(centre, azimuth, radius) for azimuth in (0, 90, 200) for radius in radii]
    places = [(wrapped(lon), lat) for lon, lat in places]
    assert_every_case_was_decided(survey(Disc(centre, 5000), places, [0, 100], fence_first=True))


@pytest.mark.parametrize("fence_first", [True, False])
@pytest.mark.parametrize(
    "boxes",
    [
        pytest.param([(179, 10, 180, 11)], id="it ends there"),
        pytest.param([(179, 10, 180, 11), (-180, 10, -179, 11)], id="it is cut there"),
        pytest.param([(179, 10, 180, 11), (-180, 10.5, -179, 11)], id="a part goes on"),
    ],
)
def test_an_edge_on_the_antimeridian_is_a_border_only_where_the_region_ends(boxes, fence_first):
    polygons = [[[(w, s), (e, s), (e, n), (w, n), (w, s)]] for w, s, e, n in boxes]
    shape = Polygons(polygons, {"type": "MultiPolygon", "coordinates": polygons})
    places = list(product([179.9, 179.995, -179.995, -179.9], [9.9, 10.25, 10.75]))
    assert_every_case_was_decided(survey(shape, places, [0, 1000], fence_first=fence_first))


@pytest.mark.parametrize("pole", [90, -90])
def test_a_ring_round_a_pole(pole):
    random = Random(pole)
    ring = [(lon, pole * random.uniform(0.998, 0.999)) for lon in range(-180, 180, 30)]
    cap = [*ring, (180, ring[0][1]), (180, pole), (-180, pole), ring[0]]
    shape = Polygons([[cap]], {"type": "Polygon", "coordinates": [[*ring, ring[0]]]})
    places = [(random.uniform(-180, 180), pole * random.uniform(0.997, 1)) for _ in range(25)]
    assert_every_case_was_decided(survey(shape, places, [0, 1000, 5000], fence_first=pole > 0))


@recorded.needs_countries
def test_the_countries():
    random, everywhere = Random(6), Twin()
    for number, feature in enumerate(json.loads(recorded.COUNTRIES.read_bytes())["features"]):
        kind, coordinates = feature["geometry"]["type"], feature["geometry"]["coordinates"]
        polygons = [coordinates] if kind == "Polygon" else coordinates
        corners = [corner for rings in polygons for ring in rings for corner in ring]
        on_the_cut = [corner for corner in corners if abs(corner[0]) > 179.99]
        in_holes = [hole[0] for _, *holes in polygons for hole in holes]
        chosen = random.choices(corners, k=2) + on_the_cut + 3 * in_holes
        shape = Polygons(polygons, {"type": "Feature", "properties": {}, "geometry": feature["geometry"]})
        places = [near(corner, 40_000, random) for corner in chosen]
        twin = survey(shape, places, [0, random.choice([1000, 20_000])], fence_first=number % 2)
        everywhere.verdicts += twin.verdicts
    assert_every_case_was_decided(everywhere)


@recorded.needs_tracks
def test_the_recorded_tracks():
    random, twin = Random(7), Twin()
    for client in ("exact", "blurred"):
        twin.subscribe(client, "news")
    for path in recorded.TRACKS:
        track = [(lon, lat) for segment in recorded.segments(path) for _, lat, lon in segment]
        for step, place in enumerate(track):
            if step % 10 == 0:
                shape = generated(random.choice(track[step : step + 20]), 150, random)
                twin.put(f"f{step // 10 % 4}", "news", shape, EVENTS[step // 10 % 2])
            twin.move({"exact": ([place], 0), "blurred": ([place], 15)})
    assert_every_case_was_decided(twin)
