"""What the server makes of a system clock that steps."""

import pytest
from msgspec.structs import replace

from veilmq.policy.revisions import ERA, NEVER, next_revision, time_of
from veilmq.timekeeping import DAY, MAX_JUMPS, Reading

NOW, HOUR = 1_800_000_000, 3600
LAST = Reading(steady=NOW, time=NOW)


def times(reading):
    return reading.steady - NOW, reading.time - NOW


@pytest.mark.parametrize(
    ("shown", "expected"),
    [(HOUR, (HOUR, HOUR)), (500 * DAY, (20, 500 * DAY)), (-HOUR, (20, 20)), (-NOW, (20, 20))],
)
def test_a_start_after_a_crash(shown, expected):
    assert times(replace(LAST, margin=20).resumed(NOW + shown)) == expected


@pytest.mark.parametrize("wrong", [0, NOW + 500 * DAY])
def test_downtime_counts_once_the_clock_is_corrected(wrong):
    running = LAST.resumed(wrong).after(3 * DAY)
    true = NOW + 3 * DAY + HOUR
    assert times(running.seeing(true)) == times(running.resumed(true)) == (3 * DAY + HOUR,) * 2


def test_a_step_while_running_is_no_downtime():
    ahead = LAST.resumed(NOW).seeing(NOW + HOUR)
    assert (times(ahead), times(ahead.after(10).seeing(NOW + 10))) == ((0, HOUR), (10, 10))


@pytest.mark.parametrize("back", [HOUR, 200 * DAY, NOW])
def test_after_months_off_a_clock_that_is_set_back_revives_nothing(back):
    assert LAST.resumed(NOW + 90 * DAY).seeing(NOW + 90 * DAY - back).time == NOW + 90 * DAY


def test_months_off_are_believed_in_the_end():
    later = LAST.resumed(NOW + 90 * DAY).after(31 * DAY)
    assert (later.doubted, later.seeing(NOW + 31 * DAY).time) == (0, later.time)
    assert (later.ago(30 * DAY), later.ago(40 * DAY)) == (later.time - 30 * DAY, NOW - 9 * DAY)


def test_a_first_start_in_1970_is_no_time_to_go_back_to():
    assert Reading(steady=5, time=5).seeing(NOW).resumed(5).time == NOW


def test_a_clock_that_stays_an_hour_behind_is_met_without_going_back():
    reading = LAST
    for minute in range(27 * 60):
        earlier, reading = reading, reading.after(60).seeing(NOW - HOUR + 60 * (minute + 1))
        assert reading.time > earlier.time
    assert (reading.lag, reading.behind_since) == (0, None)


def test_any_number_of_jumps_is_remembered_in_bounded_room():
    reading = LAST
    for _ in range(200):
        reading = reading.after(1).seeing(reading.time + 1 + HOUR)
    assert (len(reading.jumps), reading.ago(DAY)) == (MAX_JUMPS, NOW + 200 - DAY)


def test_revisions_rise_and_tell_the_time_again_after_a_correction():
    ahead = next_revision(0, NOW + 500 * DAY)
    corrected = next_revision(ahead, NOW)
    assert (corrected > ahead, time_of(corrected)) == (True, NOW)
    assert next_revision(NEVER - 2 * ERA + ahead + 1, NOW) < NEVER - ERA // 2
