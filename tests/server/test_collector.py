import gc
import weakref
from itertools import count

import pytest

from veilmq.server.collector import FREED_BLOCKS, SURVEYS_IN_A_DAY, Collector


class Knot:
    def __init__(self):
        self.itself = self


@pytest.fixture(autouse=True)
def by_hand():
    gc.disable()
    gc.freeze()
    yield
    gc.unfreeze()
    gc.enable()


def slow_machine():
    """On this clock, every collection takes a second."""
    return count().__next__


def test_what_takes_long_to_walk_is_not_walked_again():
    collector, kept = Collector(slow_machine()), []
    for _ in range(5):
        kept.append([[] for _ in range(10_000)])
        collector.collect()
        assert len(gc.get_objects()) < 1000


def test_garbage_is_collected_before_the_rest_is_frozen():
    times = iter([0, 0, 0, 1, 0, 1])
    collector, knot = Collector(times.__next__), Knot()
    collector.collect()
    watched = weakref.ref(knot)
    del knot
    collector.collect()
    assert watched() is None


def test_a_heap_that_is_quick_to_walk_is_never_frozen():
    times = iter([0, 1, 0, 0] * 2)
    collector, knot = Collector(times.__next__), Knot()
    collector.collect()
    watched = weakref.ref(knot)
    del knot
    collector.collect()
    assert watched() is None


def test_frozen_cycles_go_once_the_heap_has_stayed_doubled_for_a_day():
    blocks = 1000
    collector, knot = Collector(slow_machine(), lambda: blocks), Knot()
    collector.collect()
    watched = weakref.ref(knot)
    del knot
    blocks = 2001
    for _ in range(2 * SURVEYS_IN_A_DAY - 1):
        collector.survey()
    assert watched() is not None
    collector.survey()
    assert watched() is None


def test_memory_is_given_back_once_after_much_has_been_freed():
    collector = Collector(blocks=iter([0, 5 * FREED_BLOCKS, 5 * FREED_BLOCKS - 1, 10, 10]).__next__)
    assert [collector.survey() for _ in range(4)] == [False, False, True, False]
