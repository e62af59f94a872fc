"""A short run of the simulation. `make soak` has the long one."""

from collections import Counter

import pytest

from tests.simulation.plans import plan_of
from tests.simulation.simulation import Broken, run

APPLIED = (
    "law 1: kept back now",
    "law 1: kept back before",
    "law 1: a part refused",
    "law 1: a part prohibited",
    "law 1: a view",
    "law 1: no purpose",
    "law 1: unassigned",
    "law 2: erased",
    "law 3: stamped, with subject",
    "law 3: stamped, with no subject",
    "law 3: will, with subject",
    "law 3: unstamped, with subject",
    "law 3: foreign, with subject",
    "law 4: an end holds",
    "law 5: it may be withheld",
    "law 5: it stands again",
    "law 6: a copy waits",
    "law 6: a publish is refused",
    "a copy takes no room",
    "step: pause",
    "access: rights or reservations",
    "restart: copies compared",
    "step: restore",
    "a record, law 1: kept back now",
    "a record, law 1: unassigned",
    "a record, law 2: erased",
    "a record, law 3: stamped, with subject",
    "a record, law 3: will, with subject",
    "a record, law 7: a handover",
    "law 3: a record outlasts another",
    "law 8: a pseudonym is stable",
)


def test_the_laws_hold_and_each_applies():
    counts = Counter()
    for seed in range(300):
        try:
            counts += run(plan_of(seed))
        except Broken as broken:
            pytest.fail(f"python -m tests.simulation --seed {seed}\n{broken}")
    assert [name for name in APPLIED if not counts[name]] == []
    assert counts["no law applies"] < counts["audit: copies counted"] / 10


@pytest.mark.parametrize("seed", [0, 1])
def test_a_seed_replays_exactly(seed):
    first, second = [], []
    assert run(plan_of(seed), first) == run(plan_of(seed), second)
    assert first == second
