"""The observers with few trials, and limits that are widened to match."""

from math import exp, pi, sqrt
from random import Random

import numpy as np
import pytest
from geographiclib.geodesic import Geodesic

from tests.geo import observers
from veilmq.geo import Laplace, Point
from veilmq.geo.strategies import cell_of, centre_of


@pytest.mark.parametrize(
    ("observer", "trials"),
    [
        (observers.indistinguishability, 1000),
        (observers.averaging, 50),
        (observers.dummies, 100),
        (observers.filtering, 150),
    ],
)
def test_an_observer_fails_on_ours_and_beats_its_control(observer, trials):
    assert [str(figure) for figure in observer(trials) if not figure.holds] == []


@pytest.mark.parametrize(("place", "epsilon"), [(Point(44.49, 11.34), 0.01), (Point(-78, 179.9999), 0.002)])
def test_laplace_noise_has_the_stated_mean_and_quantiles(place, epsilon):
    random, cell, draws = Random(5), cell_of(place), 1500
    reports = [Laplace(epsilon).draw(random.randbytes(32), cell) for _ in range(draws)]
    ways = [Geodesic.WGS84.Inverse(*centre_of(cell), *report) for report in reports]
    errors = np.array([way["s12"] for way in ways]) * epsilon / 0.01
    assert errors.mean() == pytest.approx(200, abs=4 * 100 * sqrt(2 / draws))
    for metres, share in ((50, 1 - 1.5 * exp(-0.5)), (168, 0.5), (475, 0.95), (665, 0.99)):
        assert (errors <= metres).mean() == pytest.approx(share, abs=observers.four_errors(share, draws))
    octants, _ = np.histogram(np.radians([way["azi1"] for way in ways]), 8, (-pi, pi))
    assert octants / draws == pytest.approx(1 / 8, abs=observers.four_errors(1 / 8, draws))
    assert all(degrees == round(degrees, 4) for report in reports for degrees in report)
