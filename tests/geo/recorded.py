"""The public test data, which is read in place from beside the repository."""

from pathlib import Path

import gpxpy
import pytest

DATA = Path(__file__).parents[3] / "shared/data"
COUNTRIES = DATA / "ne_110m_admin_0_countries.geojson"
TRACKS = sorted(DATA.glob("gpx/*.gpx"))
NO_TRACKS = "the recorded GPX tracks are not beside the repository"

needs_countries = pytest.mark.skipif(
    not COUNTRIES.exists(), reason="Natural Earth's countries are not beside the repository"
)
needs_tracks = pytest.mark.skipif(not TRACKS, reason=NO_TRACKS)


def segments(path):
    """Each is a list of (seconds, lat, lon)."""
    return [
        [(one.time.timestamp(), one.latitude, one.longitude) for one in segment.points]
        for track in gpxpy.parse(path.read_text()).tracks
        for segment in track.segments
        if segment.points
    ]
