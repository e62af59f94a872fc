"""What observers of any feature share: their limits, a classifier, seeded secrets and the table."""

from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from math import sqrt
from random import Random
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

FULL = 10_000
SMOOTHING = 0.1


class Figure(NamedTuple):
    name: str
    value: float
    least: float | None = None
    most: float | None = None

    @property
    def holds(self):
        return (self.least is None or self.value >= self.least) and (
            self.most is None or self.value <= self.most
        )

    def __str__(self):
        limits = [
            f"{word} {limit:.4g}"
            for word, limit in (("at least", self.least), ("at most", self.most))
            if limit is not None
        ]
        verdict = "" if self.holds else "  FAILS"
        return f"  {self.name:<66}{self.value:>10.5g}  {', '.join(limits)}{verdict}".rstrip()


def four_errors(share, trials):
    return 4 * sqrt(share * (1 - share) / trials)


def widening(share, trials):
    """For a limit that is stated for the full number of trials."""
    return four_errors(share, trials) - four_errors(share, FULL)


@contextmanager
def seeded(seed):
    """Seeds `os.urandom` and `secrets`, and gives an independent source for the trials themselves."""
    source = Random(f"secrets {seed}").randbytes
    with patch("os.urandom", source), patch("random._urandom", source):
        yield Random(seed)


def naive_bayes_accuracy(trace_of, classes, trials, random):
    """Trains on `trials` balanced trials, and tests on as many more. A trace is a row of categories."""
    truth = []
    for _ in range(2):
        truth += random.sample([trial % classes for trial in range(trials)], trials)
    columns = [_numbered(column) for column in zip(*map(trace_of, truth), strict=True)]
    truth, half = np.array(truth), trials // 2

    def evidence(column, known, asked):
        counts = np.full((column.max() + 1, classes), SMOOTHING)
        np.add.at(counts, (column[known], truth[known]), 1)
        # A value that training never saw must not favour the rarest class.
        is_seen = np.isin(column[asked], column[known])[:, None]
        return np.log(counts / counts.sum(axis=0))[column[asked]] * is_seen

    def accuracy(chosen, known, asked):
        scores = sum(evidence(column, known, asked) for column in chosen)
        return (scores.argmax(axis=1) == truth[asked]).mean()

    # Hundreds of random bytes would drown one telling feature, so half of the training picks the features.
    halves = slice(half), slice(half, trials)
    columns.sort(key=lambda column: -accuracy([column], *halves))
    best = max((columns[:count] for count in (1, 4, 16, None)), key=lambda some: accuracy(some, *halves))
    return accuracy(best, slice(trials), slice(trials, None))


def _numbered(values):
    numbers = {}
    return np.array([numbers.setdefault(value, len(numbers)) for value in values])


def print_table(sizes):
    """Runs each observer with its number of trials. Returns whether any figure is out of bounds."""
    failed = False
    with ProcessPoolExecutor() as pool:
        for observer, run in [(one, pool.submit(one, trials)) for one, trials in sizes.items()]:
            print(
                f"{observer.__doc__} ({sizes[observer]:,} test trials)", *run.result(), sep="\n", flush=True
            )
            failed |= not all(figure.holds for figure in run.result())
    return failed
