"""This module finds unassigned topics, which may be about someone although no rule says whom.

A reservation that overlaps a binding covers personal devices, so a topic there with no subject may be a new
or renamed one. All unreserved topics count as one reservation, apart from those in an area of their own.
"""

from collections.abc import Sequence

from veilmq.mqtt.topics import contains, has_wildcard, intersection
from veilmq.mqtt.tree import FilterTree, index_of
from veilmq.policy.blinded.rules import CONTROL
from veilmq.policy.consent.bindings import Bindings
from veilmq.policy.consent.devices import DEVICES
from veilmq.policy.history import Binding, LevelDigests
from veilmq.policy.purposes.reservations import Reservation, Reservations
from veilmq.policy.revisions import time_of

OWN_AREAS = "GPS_DATA", "MC_SUB", "GEOFENCE_DATA", "GEO", "owntracks", CONTROL
"""The first levels that geofences and blinded policies use. A binding elsewhere must not stop those."""
DIRECTORIES = (
    *(f"+/bridge/{name}" for name in ("devices", "groups", "info", "health", "event", "logging", "log")),
    *(f"+/bridge/{name}/#" for name in ("request", "response", "config")),
    "homeassistant/+/+/config",
    "homeassistant/+/+/+/config",
    "tasmota/discovery/#",
    "shellies/announce",
)
"""The topics on which Zigbee2MQTT, Home Assistant, Tasmota and Shelly list or log everybody's devices."""
_DIRECTORY_INDEX = index_of(DIRECTORIES)
_SYSTEM, _GENERAL = "$", ""


def is_directory(topic: str) -> bool:
    return bool(_DIRECTORY_INDEX.containing(topic))


def directory_purposes(found: Sequence[Reservation]) -> frozenset[str]:
    """Only a reservation that covers nothing but a directory says that it is about nobody."""
    own = (one for one in found if _DIRECTORY_INDEX.containing(one.filter))
    return frozenset(purpose for one in own for purpose in one.purposes.allowed)


class UnassignedTopics:
    def __init__(self, bindings: Bindings, reservations: Reservations, digests: LevelDigests) -> None:
        self._bindings = bindings
        self._reservations = reservations
        self._digests = digests
        self._is_personal: dict[str, bool] = {}
        """The cache of whether a reservation overlaps a binding, by the reservation's filter."""
        self._reserved: FilterTree[str] | None = None
        """The digests of the reservations' filters. They are needed only once there is a binding."""
        self._own_areas = {digests.of(level) for level in (*OWN_AREAS, DEVICES)}
        self._unreserved: dict[str, set[str]] = {
            area: set() for area in (_SYSTEM, _GENERAL, *self._own_areas)
        }
        """By area, the bound filters that no reservation contains."""
        if bindings:
            self._load()

    def fork(self, bindings: Bindings, reservations: Reservations) -> "UnassignedTopics":
        """Returns an index for copies of the bindings and reservations, without reading them all again."""
        fork = UnassignedTopics(Bindings(self._digests), reservations, self._digests)
        fork._bindings, fork._is_personal = bindings, self._is_personal.copy()
        fork._unreserved = {area: keys.copy() for area, keys in self._unreserved.items()}
        if self._reserved is not None:
            fork._reserved = FilterTree()
            fork._reserved.borrow(self._reserved)
        return fork

    def closed_areas(self) -> set[str]:
        """The areas in which unreserved topics are unassigned."""
        if self._bindings:
            self._load()
        return {area for area, keys in self._unreserved.items() if keys}

    def open_purposes(self, topic: str, found: Sequence[Reservation]) -> frozenset[str] | None:
        """The purposes for which a topic with no subject is about nobody. None stands for all."""
        if not self._bindings:
            return None
        if not found:
            self._load()
            [area] = self._areas_of(self._digests.of(topic.partition("/")[0]))
            return frozenset() if self._unreserved[area] else None
        impersonal = [one for one in found if not self.overlaps_binding(one)]
        if len(impersonal) == len(found):
            return None
        return frozenset(purpose for one in impersonal for purpose in one.purposes.allowed)

    def binding_changed(self, binding: Binding) -> list[str] | None:
        """Returns the filters whose topics may have become unassigned or ceased to be. None means all."""
        if self._bindings.is_of_device(binding):
            return []
        if self._reserved is None:  # Later, after a large import, a message would have to wait for it.
            self._load()
            self._is_personal.clear()
            return None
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

    def subject_erased(self, bindings: list[Binding]) -> None:
        """Updates the index after an erasure has ended these bindings."""
        self._is_personal.clear()
        self._review([self._bindings.key_of(one) for one in bindings])

    def reservation_changed(self, topic_filter: str) -> bool:
        """Returns whether unreserved topics have become unassigned, or ceased to be."""
        if self._reserved is None:
            self._is_personal.pop(topic_filter, None)
            return False
        key = self._digests.of(topic_filter)
        if self._reserved.get(key) and self._reservations.get(topic_filter):
            return False  # Only its purposes have changed.
        self._is_personal.pop(topic_filter, None)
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
            self._review(self._bindings.keys())

    def _review(self, keys: list[str]) -> bool:
        """Records which of these bound filters are unreserved. Returns whether that changes any area."""
        if self._reserved is None:
            return True
        before = [bool(one) for one in self._unreserved.values()]
        for key in keys:
            counts = any(not one.is_void for one in self._bindings.under(key))
            is_unreserved = counts and not self._reserved.containing(key)
            for area in self._areas_of(key.partition("/")[0]):
                if is_unreserved:
                    self._unreserved[area].add(key)
                else:
                    self._unreserved[area].discard(key)
        return before != [bool(one) for one in self._unreserved.values()]

    def _areas_of(self, first_level: str) -> list[str]:
        """Returns the areas that a first level, given as a digest or a wildcard, belongs to."""
        if has_wildcard(first_level):
            return [_GENERAL, *self._own_areas]
        if first_level in self._own_areas:
            return [first_level]
        return [_SYSTEM if first_level.startswith("$") else _GENERAL]

    def overlaps_binding(self, reservation: Reservation) -> bool:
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
        return any(
            made <= one.added or (made <= one.ended and (one.ends is None or time_of(made) <= one.ends))
            for one in bindings
        )
