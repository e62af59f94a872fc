"""The scenarios that each figure needs, and the table of results that their runs give."""

import csv
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import fmean, stdev
from typing import Any, NamedTuple

from veilmq.errors import SettingsError
from veilmq.geo.reporter import Privacy
from veilmq.geo.simulation.scenario import Scenario, Scheme
from veilmq.geo.simulation.world import Outcome, run
from veilmq.geo.strategies import Digits
from veilmq.geo.tuner import DUMMIES, KEPT_DIGITS, Tuning

TUNED_SECONDS = 14_400

Reading = tuple[str, float | str, str, float]
"""The series, the place along it, the metric and the value."""


class Case(NamedTuple):
    panel: str
    scenario: Scenario
    read: Callable[[Outcome], Iterator[Reading]]


def cases(figures: Sequence[str], *, quick: bool = False, large: bool = False) -> list[Case]:
    if unknown := [name for name in figures if name not in FIGURES]:
        raise SettingsError(f"there is no figure {unknown[0]!r}: choose among {', '.join(FIGURES)}")
    chosen = [case for name, make in FIGURES.items() if name in figures or not figures for case in make()]
    # The two largest scenarios of the paper are slow, so they run only on request.
    most_clients, most_sources = (100, 50) if quick else (1000, 200)
    if large:
        most_clients, most_sources = 10_000, 2000
    chosen = [
        case
        for case in chosen
        if case.scenario.clients <= most_clients or case.panel == "6b"
        if case.scenario.sources <= most_sources
    ]
    return [case._replace(scenario=_shrunk(case)) for case in chosen] if quick else chosen


def _shrunk(case: Case) -> Scenario:
    """The tuner keeps its time, which it needs to cool, and Figure 5 its clients, which are its axis."""
    scenario = case.scenario
    if scenario.tuning:
        return replace(scenario, clients=3)
    return replace(scenario, clients=scenario.clients if case.panel == "5" else 10, duration=600)


def _point(panel: str, series: str, x: float | str, **settings: Any) -> Case:
    def read(outcome: Outcome) -> Iterator[Reading]:
        return ((series, x, metric, value) for metric, value in outcome.metrics.items())

    return Case(panel, Scenario(**settings), read)


def _against_plain(panel: str, x: float, **settings: Any) -> Iterator[Case]:
    yield _point(panel, "location-aware", x, **settings)
    yield _point(panel, "plain MQTT", x, scheme=Scheme.PLAIN, **settings)


def _digits(kept: int, dummies: int = 0) -> Privacy:
    return Privacy(Digits(kept), dummies, margin=0)


def _by_clients() -> Iterator[Case]:
    for clients in 10, 20, 50, 100, 200, 500, 1000, 10_000:
        yield from _against_plain("5", clients, clients=clients)


def _by_fences() -> Iterator[Case]:
    for radius in range(100, 700, 100):
        yield from _against_plain("6a", radius, clients=100, radius=radius)
    for sources in 20, 50, 200, 2000:
        yield from _against_plain("6b", sources, clients=500, sources=sources)


def _by_digits() -> Iterator[Case]:
    for radius in 100, 200, 500:
        for kept in range(1, 6):
            yield _point("7", f"R = {radius} m", kept, radius=radius, privacy=_digits(kept))


def _by_dummies() -> Iterator[Case]:
    for period in 10, 20, 30:
        for dummies in DUMMIES:
            settings = {"scheme": Scheme.UNCORRELATED, "privacy": _digits(2, dummies)}
            yield _point("8", f"every {period} s", dummies, report_period=period, **settings)


def _by_routes() -> Iterator[Case]:
    for panel, kept in ("9a", 1), ("9b", 2):
        for scheme in Scheme.UNCORRELATED, Scheme.CORRELATED:
            for dummies in DUMMIES[1:]:
                yield _point(
                    panel, scheme.name.lower(), dummies, scheme=scheme, privacy=_digits(kept, dummies)
                )


def _tuned(gamma: float = 0.6, delta: float = 2) -> Scenario:
    """The floor admits all twelve of the paper's actions."""
    tuning = Tuning(gamma=gamma, alpha=2, delta=delta, cell=0.02)
    return Scenario(Scheme.CORRELATED, _digits(max(KEPT_DIGITS)), tuning, sources=50, duration=TUNED_SECONDS)


def _learning() -> Iterator[Case]:
    for delta in 0.5, 2, 4:
        yield Case("10a", _tuned(delta=delta), partial(_rewards, f"delta = {delta}"))
    for gamma in 0, 0.3, 0.6, 1:
        scenario = _tuned(gamma)
        yield Case("10b", scenario, partial(_balance, scenario.tuning or Tuning()))


def _choices() -> Iterator[Case]:
    yield Case("11a", _tuned(gamma=1), _usage)
    yield Case("11b", _tuned(gamma=0), _usage)


def _rewards(series: str, outcome: Outcome) -> Iterator[Reading]:
    rewards: dict[int, list[float]] = {}
    for epoch in outcome.epochs:
        if epoch.reward is not None:
            rewards.setdefault(epoch.ended, []).append(epoch.reward)
    return ((series, ended, "reward", fmean(some)) for ended, some in sorted(rewards.items()))


def _balance(tuning: Tuning, outcome: Outcome) -> Iterator[Reading]:
    epochs, privacy_alone = [one for one in outcome.epochs if one.is_exploiting], replace(tuning, gamma=1)
    values = {
        "normalised_PP": [privacy_alone.reward(one.privacy, 0) for one in epochs],
        "SP": [one.precision for one in epochs if one.precision is not None],
    }
    return (("tuner", tuning.gamma, metric, fmean(some)) for metric, some in values.items() if some)


def _usage(outcome: Outcome) -> Iterator[Reading]:
    uses = Counter(one.action for one in outcome.epochs if one.is_exploiting)
    for kept in KEPT_DIGITS if uses else ():
        for dummies in DUMMIES:
            yield f"d = {kept}", dummies, "share", uses[_digits(kept, dummies)] / uses.total()


def _comparison() -> Iterator[Case]:
    point = partial(_point, "compare", "scheme")
    yield point("plain MQTT", scheme=Scheme.PLAIN)
    yield point("no privacy")
    yield point("paper: digits", privacy=_digits(2))
    yield point("paper: 3 routes", scheme=Scheme.CORRELATED, privacy=_digits(2, 3))
    yield point("Laplace, no dummies", scheme=Scheme.CACHED, privacy=Privacy(dummies=0))
    yield point("default", scheme=Scheme.CACHED, privacy=Privacy())


FIGURES: dict[str, Callable[[], Iterator[Case]]] = {
    "5": _by_clients,
    "6": _by_fences,
    "7": _by_digits,
    "8": _by_dummies,
    "9": _by_routes,
    "10": _learning,
    "11": _choices,
    "compare": _comparison,
}


class Row(NamedTuple):
    panel: str
    series: str
    x: float | str
    metric: str
    mean: float
    sd: float | None
    runs: int
    """Those in which the metric had a value."""


def measure(
    cases: Sequence[Case], runs: int, seed: int, on_progress: Callable[[float], object] = lambda share: None
) -> list[Row]:
    """A scenario that several figures share is run once."""
    scenarios = dict.fromkeys(case.scenario for case in cases)
    done, work = 0, runs * sum(map(_work, scenarios))
    values: dict[tuple[str, str, float | str, str], list[float]] = {}
    for number in range(runs):
        outcomes: dict[Scenario, Outcome] = {}
        for panel, scenario, read in cases:
            if scenario not in outcomes:
                outcomes[scenario] = run(scenario, f"{seed}/{number}")
                done += _work(scenario)
                on_progress(done / work)
            for series, x, metric, value in read(outcomes[scenario]):
                values.setdefault((panel, series, x, metric), []).append(value)
    return [
        Row(*key, fmean(some), stdev(some) if len(some) > 1 else None, len(some))
        for key, some in values.items()
    ]


def write_csv(rows: Sequence[Row], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(Row._fields)
        writer.writerows([f"{cell:.7g}" if isinstance(cell, float) else cell for cell in row] for row in rows)


def _work(scenario: Scenario) -> int:
    return scenario.clients * scenario.duration // scenario.report_period
