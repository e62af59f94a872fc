import pytest

from tests.support.world import Clock
from veilmq.upstream.deadlines import Deadlines


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def missed():
    return []


@pytest.fixture
def deadlines(clock, missed):
    return Deadlines(clock, 25, missed.append)


def test_one_lost_answer_is_noticed_among_others_that_come(clock, deadlines, missed):
    deadlines.expect(1)
    for _ in range(25):
        assert missed == []
        deadlines.expect(2)
        clock.advance(1)
        deadlines.answered(2)
    assert missed == [1]


def test_a_packet_id_that_is_used_again_has_a_new_deadline(clock, deadlines, missed):
    for _ in range(10):
        deadlines.expect(1)
        clock.advance(24)
        deadlines.answered(1)
    clock.advance(100)
    assert (missed, clock.timers) == ([], [])


def test_time_does_not_count_while_the_gateway_is_not_reading(clock, deadlines, missed):
    deadlines.expect(1)
    for _ in range(100):
        deadlines.set_reading(False)
        clock.advance(3)
        deadlines.set_reading(True)
        clock.advance(1)
    assert missed == []
    clock.advance(30)
    assert missed == [1]


def test_a_pause_of_the_process_leaves_time_to_read_the_answer(clock, deadlines, missed):
    deadlines.expect(1)
    clock.time += 3600
    for timer in clock.timers:
        timer.due = clock.time
    clock.advance(10)
    assert missed == []
