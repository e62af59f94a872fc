"""The observers with few trials, and limits that are widened to match."""

import pytest

from tests.blind import observers


@pytest.mark.parametrize(
    ("observer", "trials"),
    [
        (observers.attributes, 32),
        (observers.epochs, 40),
        (observers.false_accepts, 16_000),
        (observers.outsiders, 1),
    ],
)
def test_an_observer_fails_on_ours_and_beats_its_control(observer, trials):
    assert [str(figure) for figure in observer(trials) if not figure.holds] == []
