"""Finds the topics that may be about someone, although no rule says whom.

A reservation that overlaps a binding covers personal devices, so a topic there with no subject may be a new
or renamed one. All unreserved topics count as one reservation, and the unreserved `$` topics as another.
"""

from collections.abc import Sequence

from veilmq.mqtt.topics import contains, intersection
from veilmq.mqtt.tree import FilterTree
from veilmq.policy.bindings import Bindings
from veilmq.policy.history import Binding, LevelDigests
from veilmq.policy.reservations import Reservation, Reservations
from veilmq.policy.revisions import MICROSECONDS


class UnassignedTopics:
    def __init__(self, bindings: Bindings, reservations: Reservations, digests: LevelDigests) -> None:
        self._bindings = bindings
        self._reservations = reservations
        self._digests = digests
        self._is_personal: dict[str, bool] = {}
        """By a reservation's filter, once it has been worked out."""
        self._reserved: FilterTree[str] | None = None
        """The digests of the reservations' filters. They are needed only once there is a binding."""
        self._unreserved: dict[bool, set[str]] = {False: set(), True: set()}
        """The bound filters that no reservation contains, by whether they start with `$`."""

    def open_purposes(self, topic: str, found: Sequence[Reservation]) -> frozenset[str] | None:
        """The purposes for which a topic with no subject is about nobody. None stands for all."""
        if not self._bindings:
            return None
        if not found:
            self._load()
            return frozenset() if self._unreserved[topic[0] == "$"] else None
        impersonal = [one for one in found if not self._overlaps_binding(one)]
        if len(impersonal) == len(found):
            return None
        return frozenset(purpose for one in impersonal for purpose in one.purposes.allowed)

    def binding_changed(self, binding: Binding) -> list[str] | None:
        """Gives the filters whose topics may have changed sides, or None if any topic may have."""
        if binding.is_void or binding.digested:
            self._is_personal.clear()
            self._review([self._bindings.key_of(binding)])
            return None
        changed = [binding.filter]
        for reservation in self._reservations.overlapping(binding.filter):
            # A new binding on a filter that an erasure kept closed lets a reservation count again.
            is_inside = contains(binding.filter, reservation.filter)
            if self._is_personal.get(reservation.filter) is False or is_inside:
                self._is_personal.pop(reservation.filter, None)
                changed.append(reservation.filter)
        return None if self._review([self._bindings.key_of(binding)]) else changed

    def reservation_changed(self, topic_filter: str) -> bool:
        """Gives whether the unreserved topics have changed sides."""
        self._is_personal.pop(topic_filter, None)
        if self._reserved is None:
            return False
        key = self._digests.of(topic_filter)
        if self._reservations.get(topic_filter):
            self._reserved.put(key, key)
        else:
            self._reserved.remove(key)
        return self._review(list(self._bindings.keys_near(key)))

    def _load(self) -> None:
        if self._reserved is None:
            self._reserved = FilterTree()
            for reservation in self._reservations.values():
                key = self._digests.of(reservation.filter)
                self._reserved.put(key, key)
            self._review(list({self._bindings.key_of(one) for one in self._bindings}))

    def _review(self, keys: list[str]) -> bool:
        """Sorts these bound filters anew. Gives whether the unreserved topics may have changed sides."""
        if self._reserved is None:
            return True
        before = [bool(one) for one in self._unreserved.values()]
        for key in keys:
            counts = any(not one.is_void for one in self._bindings.under(key))
            if counts and not self._reserved.containing(key):
                self._unreserved[key[0] == "$"].add(key)
            else:
                self._unreserved[key[0] == "$"].discard(key)
        return before != [bool(one) for one in self._unreserved.values()]

    def _overlaps_binding(self, reservation: Reservation) -> bool:
        if (known := self._is_personal.get(reservation.filter)) is None:
            key = self._digests.of(reservation.filter)
            near = (other for other in self._bindings.keys_near(key) if intersection(key, other))
            known = any(self._still_counts(other, key, reservation.made) for other in near)
            self._is_personal[reservation.filter] = known
        return known

    def _still_counts(self, bound: str, reserved: str, made: int) -> bool:
        """A reservation within a bound filter, made after its last binding ended, reopens its topics."""
        bindings = [one for one in self._bindings.under(bound) if not one.is_void]
        if not bindings:
            return False
        is_kept_closed = any(one.kept_closed and bindings[-1].added <= one.ended for one in bindings)
        if is_kept_closed or not contains(bound, reserved):
            return True
        return any(made <= max(one.added, one.end_time * MICROSECONDS) for one in bindings)
