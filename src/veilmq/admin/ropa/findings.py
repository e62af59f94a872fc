"""This module finds the flows that no catalogued purpose covers, and the permissions that nobody uses."""

from collections import defaultdict
from collections.abc import Iterator

from veilmq.admin.ropa.facts import Facts
from veilmq.admin.ropa.record import UNUSED_DAYS, UncoveredFlow, Unused
from veilmq.audit.redaction import MARK
from veilmq.audit.usage import Permission, Route, Use
from veilmq.audit.writer import DAY
from veilmq.dates import format_time
from veilmq.mqtt.topics import contains, intersection
from veilmq.policy.purposes.paths import covers, lineage


def uncovered_flows(facts: Facts) -> list[UncoveredFlow]:
    mask, found = facts.mask, defaultdict[tuple[str, str, str], Use](Use)
    for (reader, purpose, reservation), use in facts.deliveries.items():
        if not covers(facts.rules.catalog.listings, purpose or ""):
            key = mask.name(reader), mask.name(purpose or ""), reservation and mask.filter(reservation)
            found[key[0], key[1], key[2] or ""].add(use.messages, use.last)
    return [
        UncoveredFlow(reader, purpose or None, reservation or None, use.messages, format_time(use.last))
        for (reader, purpose, reservation), use in sorted(found.items())
    ]


def unused_permissions(facts: Facts, now: float) -> list[Unused] | None:
    """Returns None if the audit cannot speak for the whole period. In doubt, a permission counts as used."""
    cutoff = now - UNUSED_DAYS * DAY
    if facts.audit_since > cutoff:
        return None
    recent = [route for route, use in facts.deliveries.items() if use.last >= cutoff]
    idle = *_idle_reservations(facts, recent), *_idle_rights(facts, recent)
    old = [one for one in idle if facts.ages.since(one) <= cutoff]
    active = {route.reader for route in recent} | {
        one.principal for one in facts.bridges if one.since > cutoff
    }
    old += [
        Permission("bridge", one.principal, one.purpose)
        for one in facts.bridges
        if one.purpose and one.principal not in active
    ]
    name, masked = facts.mask.name, facts.mask.filter
    return sorted(
        {
            Unused(
                kind,
                (masked if kind == "reservation" else name)(holder),
                (masked if kind == "read" else name)(what),
            )
            for kind, holder, what in old
        }
    )


def _idle_reservations(facts: Facts, recent: list[Route]) -> Iterator[Permission]:
    used: set[tuple[str, str]] = set()
    for purpose, narrowest in {(one.purpose, one.reservation) for one in recent}:
        if purpose is None or narrowest is None:
            continue
        for one in facts.reservations.overlapping(_widened(narrowest)):
            # A delivery within a narrower reservation would have been counted under that one.
            if contains(one.filter, narrowest) or not contains(narrowest, one.filter):
                used.update((one.filter, step) for step in lineage(purpose))
    for one in facts.rules.reservations:
        # An erasure takes the id out of the audit, and with it the age of a rule that was kept.
        if not any(map(facts.rules.is_erased, one.filter.split("/"))):
            idle = (purpose for purpose in one.purposes.allowed if (one.filter, purpose) not in used)
            yield from (Permission("reservation", one.filter, purpose) for purpose in idle)


def _idle_rights(facts: Facts, recent: list[Route]) -> Iterator[Permission]:
    purposes, topics = defaultdict[str, set[str]](set), defaultdict[str, set[str]](set)
    for reader, purpose, reservation in recent:
        purposes[reader].update(lineage(purpose or ""))
        topics[reader].add(_widened(reservation or "#"))
    for user, rights in facts.users.items():
        if facts.rules.is_erased(user):
            continue
        yield from (Permission("purpose", user, one) for one in rights.purposes if one not in purposes[user])
        for one in rights.subscribe:
            wide = _widened(one)
            if "#" not in topics[user] and not any(intersection(wide, read) for read in topics[user]):
                yield Permission("read", user, one)


def _widened(topic_filter: str) -> str:
    """Puts a wildcard where the real level is unknown."""
    return "/".join("+" if one == MARK or "${" in one else one for one in topic_filter.split("/"))
