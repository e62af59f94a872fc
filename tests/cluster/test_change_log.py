"""Compiling a class loses the types of its fields. These tests tell only on the compiled package."""

from typing import get_args

import pytest
from msgspec import inspect, msgpack

from veilmq.policy.changes import Reserve
from veilmq.policy.purposes.reservations import Purposes, Reservation
from veilmq.store.database import RuleChange
from veilmq.store.shared import change_log


def test_a_reservation_comes_back_from_the_log_as_it_went_in():
    change = Reserve(Reservation("fleet/#", Purposes(("billing",), ("billing/debt",))))
    back = change_log.decode(change_log.VERSION, "Reserve", msgpack.encode(change))
    assert (back, back.reservation.purposes.prohibited) == (change, ("billing/debt",))


@pytest.mark.parametrize("kind", [kind for kind in get_args(RuleChange) if kind is not Reserve])
def test_no_other_change_has_a_field_that_cannot_be_decoded(kind):
    assert "CustomType" not in repr(inspect.type_info(kind))
