import os
import subprocess
import sys
from dataclasses import replace
from math import dist
from random import Random

import numpy as np
import pytest
from geographiclib.geodesic import Geodesic

from veilmq.cli.geo import simulate
from veilmq.errors import SettingsError, VeilmqError
from veilmq.geo.earth import displaced, distance
from veilmq.geo.reporter import Privacy
from veilmq.geo.simulation import figures
from veilmq.geo.simulation.figures import measure
from veilmq.geo.simulation.metrics import Oracle, Tally, beliefs, entropy
from veilmq.geo.simulation.paper import Correlated, Sequential, Uncorrelated
from veilmq.geo.simulation.scenario import CENTRE, Scenario, Scheme, Source, anywhere, on_earth
from veilmq.geo.simulation.world import run
from veilmq.geo.strategies import Digits

SMALL = Scenario(clients=4, topics=1, duration=400, radius=500)


def measured(**settings):
    return run(replace(SMALL, **settings), "test").metrics


@pytest.fixture
def tiny(monkeypatch):
    monkeypatch.setattr(figures, "_shrunk", lambda case: replace(case.scenario, clients=1, duration=60))


def test_the_metrics_of_a_stay_worked_by_hand():
    oracle, tally = Oracle(Scenario(duration=180), [Source((0, 0), 0, 0)]), Tally()
    inside = np.zeros((180, 1), dtype=bool)
    inside[50:130] = True  # Contents 0, 1 and 2 are due.
    notices = np.array([(10, 0, 0), (60, 0, 1), (120, 0, 2), (170, 0, 2)])
    oracle.mark(inside, notices, notices[:3], tally)
    assert tally.means() == {"SP": 2 / 4, "delivered_SP": 2 / 3, "SR": 2 / 3, "ND": 10}


def test_precision_is_missing_without_notices():
    metrics = measured(sources=0)
    assert metrics["RN"] == 0
    assert not {"SP", "SR", "ND"} & metrics.keys()


def test_exact_positions_agree_with_the_oracle():
    metrics = measured()
    assert min(metrics["SP"], metrics["SR"]) > 0.9
    assert metrics["ND"] < SMALL.report_period


def test_the_oracles_plane_is_within_half_a_metre_of_the_ellipsoid():
    random = Random(1)
    for _ in range(50):
        one, other = anywhere(random), anywhere(random)
        geodesic = Geodesic.WGS84.Inverse(*on_earth(one), *on_earth(other))["s12"]
        assert dist(one, other) == pytest.approx(geodesic, abs=0.5)


def test_plain_mqtt_sends_everything_to_every_subscriber():
    metrics = measured(scheme=Scheme.PLAIN, duration=300)
    assert metrics["RN"] == 4 * 20 * 5
    assert metrics["SP"] < 0.3


def test_the_cache_restores_what_noise_takes():
    exact, cached = measured(), measured(scheme=Scheme.CACHED, privacy=Privacy())
    uncached = measured(privacy=Privacy())
    assert cached["SR"] == exact["SR"] > uncached["SR"]
    assert cached["delivered_SP"] == exact["SP"] > uncached["delivered_SP"]


@pytest.mark.parametrize("kind", [Uncorrelated, Correlated])
@pytest.mark.parametrize("dummies", [0, 3])
def test_each_sequence_has_its_first_position_once_and_in_any_slot(kind, dummies):
    reporter, privacy, slots = Sequential(kind, Random(1)), Privacy(Digits(2), dummies), set()
    for sequence in range(40):
        walk = [displaced(CENTRE, 0, 100 * sequence + 10 * step) for step in range(dummies + 1)]
        sent = [reporter.report(position, privacy, 0).points[0] for position in walk]
        assert [point for point in sent if point in walk] == walk[:1]
        slots.add(sent.index(walk[0]))
    assert slots == set(range(dummies + 1))


def test_correlated_dummies_go_as_far_as_the_user():
    dummies = Correlated(3, Digits(1).track(b"secret"), Random(1))
    before, after = dummies.beside(CENTRE), dummies.beside(displaced(CENTRE, 1, 40))
    assert list(map(distance, before, after)) == pytest.approx([40] * 3, abs=0.01)


def test_beliefs_are_normalised_even_when_every_step_is_absurd():
    shares = beliefs([displaced(CENTRE, 0, 9000), displaced(CENTRE, 0, 5000)], [CENTRE], 35)
    assert shares == [0, 1]
    assert (entropy(shares), entropy([0.25] * 4)) == (0, 2)


def test_the_tuner_figures_count_only_epochs_after_cooling():
    [case, _] = figures.cases(["11"])
    too_short, enough = (replace(case.scenario, clients=1, sources=3, duration=one) for one in (400, 4700))
    assert measure([case._replace(scenario=too_short)], 1, 1) == []
    assert sum(row.mean for row in measure([case._replace(scenario=enough)], 1, 1)) == pytest.approx(1)


def test_the_seed_alone_decides_the_csv(tmp_path):
    code = """
import sys, pathlib, dataclasses
from veilmq.geo.simulation import figures
cases = figures.cases(["compare"])
cases = [one._replace(scenario=dataclasses.replace(one.scenario, clients=4, duration=150)) for one in cases]
for seed in 1, 2:
    figures.write_csv(figures.measure(cases, 1, seed), pathlib.Path(f"{sys.argv[1]}-{seed}"))
"""
    for name in "1", "2":
        environment = {**os.environ, "PYTHONHASHSEED": name}
        subprocess.run([sys.executable, "-c", code, tmp_path / name], env=environment, check=True)
    first, again, other = ((tmp_path / name).read_bytes() for name in ("1-1", "2-1", "1-2"))
    assert first == again != other


@pytest.mark.usefixtures("tiny")
def test_the_command_writes_a_table_and_a_plot(tmp_path, capsys):
    simulate(figure=["8"], quick=True, out=tmp_path)
    assert (tmp_path / "results.csv").read_text().startswith("panel,series,x,metric,mean,sd,runs\n8,")
    assert (tmp_path / "figure-8.png").read_bytes().startswith(b"\x89PNG")
    assert "Simulating" not in capsys.readouterr().err


@pytest.mark.usefixtures("tiny")
def test_without_matplotlib_it_says_how_to_get_plots(tmp_path, capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "veilmq.geo.simulation.plots", raising=False)
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    simulate(figure=["compare"], quick=True, out=tmp_path)
    assert "veilmq[plots]" in capsys.readouterr().out
    assert [path.name for path in tmp_path.iterdir()] == ["results.csv"]


@pytest.mark.parametrize("flags", [{"figure": ["4"]}, {"runs": 0}, {"quick": True, "large": True}])
def test_wrong_flags_are_refused(flags, tmp_path):
    with pytest.raises(SettingsError):
        simulate(out=tmp_path, **flags)


def test_a_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(VeilmqError, match="Choose another --out"):
        simulate(out=tmp_path / "file")
