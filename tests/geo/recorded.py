"""The public test data, which is read in place from the folder that TEST_DATA names."""

import gpxpy
import pytest

from tests.support.outside_data import DATA

COUNTRIES = DATA / "ne_110m_admin_0_countries.geojson" if DATA else None
TRACKS = sorted(DATA.glob("gpx/*.gpx")) if DATA else []
NO_TRACKS = "TEST_DATA does not name a folder with recorded GPX tracks"

needs_countries = needs_tracks = pytest.mark.outside_data


def segments(path):
    """Each is a list of (seconds, lat, lon)."""
    return [
        [(one.time.timestamp(), one.latitude, one.longitude) for one in segment.points]
        for track in gpxpy.parse(path.read_text()).tracks
        for segment in track.segments
        if segment.points
    ]
