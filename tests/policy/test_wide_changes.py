"""A change that touches much of a cache does bounded work, and leaves no stale answer."""

import pytest

from veilmq.mqtt.cache import TopicCache
from veilmq.policy.purposes.reservations import Purposes, Reservation, Reservations
from veilmq.policy.purposes.subscribe_check import MAX_TOLD_AT_ONCE, MAX_UNSEEN_CHANGES, SubscribeCheck


@pytest.mark.parametrize("changes_since", [0, MAX_UNSEEN_CHANGES + 1])
def test_every_watched_filter_sees_a_wide_change(changes_since):
    reservations = Reservations((), allow_without_reservation=True, prohibit_ancestors=False)
    obstacles, filters = (
        SubscribeCheck(reservations),
        [f"fleet/{car}/#" for car in range(MAX_TOLD_AT_ONCE + 1)],
    )
    assert not any(obstacles.first(one, "ads") for one in filters)
    reservations.put("fleet/+/gps", Reservation("fleet/+/gps", Purposes(("billing",))))
    obstacles.changed("fleet/+/gps")
    for _ in range(changes_since):
        obstacles.changed("fleet/+/speed")
    assert [obstacles.first(one, "ads") for one in filters] == [one.replace("#", "gps") for one in filters]


def test_a_change_does_not_sort_a_large_cache():
    compared = []

    class Topic(str):
        __slots__ = ()

        def __lt__(self, other):
            compared.append(self)
            return super().__lt__(other)

    cache = TopicCache()
    for car in range(30_000):
        cache.put(Topic(f"fleet/{car}"), car)
    cache.forget("fleet/7")
    assert cache.get("fleet/7") is None
    assert len(compared) < 100
