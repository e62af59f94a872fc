"""The observers with few trials, and limits that are widened to match."""

import pytest

from tests.sealed import observers


@pytest.mark.parametrize(
    ("observer", "trials"),
    [
        (observers.topic, 120),
        (observers.interests, 30),
        (observers.frequency, 8),
        (observers.transfer_choice, 120),
    ],
)
def test_an_observer_fails_on_ours_and_beats_its_control(observer, trials):
    assert [str(figure) for figure in observer(trials) if not figure.holds] == []


def test_pacing_hides_activity_even_where_signing_is_slow(monkeypatch):
    # Well above the network's jitter, so that few trials show what would otherwise take thousands.
    monkeypatch.setattr(observers, "SIGNING_SECONDS", 0.005)
    assert [str(figure) for figure in observers.timing(120) if not figure.holds] == []
