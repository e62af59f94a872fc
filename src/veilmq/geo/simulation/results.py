"""Runs the cases, averages over the runs, and writes the table."""

import csv
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean, stdev
from typing import NamedTuple

from veilmq.geo.simulation.figures import Case
from veilmq.geo.simulation.scenario import Scenario
from veilmq.geo.simulation.world import Outcome, run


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
