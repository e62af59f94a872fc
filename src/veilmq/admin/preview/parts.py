"""A part is a set of topics that all rules treat alike, so that one sample topic can stand for it."""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from itertools import islice

from veilmq.admin.preview.extent import Extent
from veilmq.mqtt.topics import has_wildcard, intersection
from veilmq.mqtt.tree import FilterTree, index_of
from veilmq.pacing import in_turns
from veilmq.policy.consent.templates import level_of, template_filter
from veilmq.policy.consent.unassigned import OWN_AREAS, is_directory
from veilmq.policy.engine import Policy
from veilmq.policy.history import FieldRule, RuleIndex, ViewRule
from veilmq.policy.purposes.paths import covers
from veilmq.policy.views.recent_payloads import RecentPayloads

Purposes = frozenset[str | None]


class Borders:
    """Finds the filters at which a decision can change. Each kind of rule gives at most `most` of them."""

    def __init__(
        self, before: Policy, after: Policy, extent: Extent, recent: RecentPayloads, most: int
    ) -> None:
        self.is_complete = True
        self._before, self._after, self._extent, self._recent, self._most = (
            before,
            after,
            extent,
            recent,
            most,
        )
        self._known: dict[tuple[str, Purposes], list[str]] = {}
        self._by_consent: dict[tuple[str, bool], list[str]] | None = None
        topics = recent.topics() if after.subjects.has_rules else []
        own_areas = {one.partition("/")[0] for one in topics}.intersection(OWN_AREAS)
        blinded = (one.filter for scope in before.matcher.scope_policies.values() for one in scope.types)
        self._special = index_of(
            [*filter(is_directory, topics), *(f"{one}/#" for one in own_areas), *blinded]
        )

    async def parts(
        self, areas: Iterable[str], own_borders: Iterable[str], purposes: Purposes
    ) -> FilterTree[str]:
        """Divides the areas. Where two parts overlap, that overlap is a part too."""
        roots = self.capped(areas)
        found = index_of(roots)
        unvisited: deque[str] = deque()
        own = index_of(own_borders) if any(map(has_wildcard, roots)) else found
        async for area in in_turns(filter(has_wildcard, roots)):
            if (area, purposes) not in self._known:
                self._known[area, purposes] = await self._borders_in(area, purposes)
            unvisited.append(area)
            for border in (*self._known[area, purposes], *self._with_edges(own.overlapping(area))):
                if (part := intersection(area, border)) and not found.get(part):
                    found.put(part, part)
                    unvisited.append(part)
        async for part in in_turns(self._until_full(unvisited, found)):
            for other in list(found.overlapping(part)) if "+" in part else ():
                if (both := intersection(part, other)) and not found.get(both):
                    found.put(both, both)
                    unvisited.append(both)
        return found

    def capped(self, found: Iterable[str]) -> list[str]:
        some = list(islice(found, self._most + 1))
        self.is_complete &= len(some) <= self._most
        return some[: self._most]

    def _until_full(self, unvisited: deque[str], found: FilterTree[str]) -> Iterator[str]:
        while unvisited and len(found) < 8 * self._most:
            yield unvisited.popleft()
        self.is_complete &= not unvisited

    async def _borders_in(self, area: str, purposes: Purposes) -> list[str]:
        before, after = self._before, self._after
        subjects, templates = after.subjects, after.subjects.templates.overlapping(area)
        # What only the earlier rules have is among the regions of the change.
        found = [
            *self.capped(self._extent.regions.overlapping(area)),
            *self.capped(one.filter for one in after.reservations.overlapping(area)),
            *self.capped(_filters_near(after, after.view_history, area)),
            *self.capped(_filters_near(after, subjects.fields, area)),
            *self._special.overlapping(area),
            *map(template_filter, templates),
        ]
        near = subjects.bindings.overlapping(area) if subjects.bindings else ()
        bound = self.capped(one.filter for one in near if not one.digested)
        levels = area.split("/")
        templates += before.subjects.templates.overlapping(area) if before.subjects.templates.texts else []
        open_ended = {one for one in templates if has_wildcard(levels[min(level_of(one), len(levels) - 1)])}
        if open_ended or len(bound) == self._most:
            for name in await self._with_a_say(purposes):
                found += [template_filter(one, name) for one in open_ended if _is_a_level(name)]
                found += [one.filter for one in subjects.bindings.of(name) if one.device is None]
        return list(self._with_edges([*found, *bound]))

    async def _with_a_say(self, purposes: Purposes) -> list[str]:
        """The subjects who have granted or refused these purposes. All others fare alike."""
        if self._by_consent is None:
            self._by_consent = lists = defaultdict[tuple[str, bool], list[str]](list)
            async for some in in_turns(self._before.subjects.known.batches()):
                for subject in some:
                    for purpose, state in subject.consents.items():
                        lists[purpose, state.granted].append(subject.name)
        return [
            name
            for (purpose, _), names in self._by_consent.items()
            if any(one and (covers([purpose], one) or covers([one], purpose)) for one in purposes)
            for name in self.capped(names)
        ]

    def _with_edges(self, borders: Iterable[str]) -> Iterator[str]:
        """`a/+/+/#` leaves `a/+` and `a` to wider rules. A single topic counts if it has had messages."""
        for border in borders:
            yield border
            edge = border.removesuffix("/#") if border.endswith("+/#") else ""
            while edge.endswith("/+"):
                edge = edge.removesuffix("/+")
                if has_wildcard(edge) or edge in self._recent:
                    yield edge


def _filters_near(
    policy: Policy, rules: RuleIndex[ViewRule] | RuleIndex[FieldRule], area: str
) -> Iterator[str]:
    for key in rules.keys_near(policy.subjects.digests.of(area)) if rules else ():
        yield from (one.filter for one in rules.under(key) if not one.digested)


def _is_a_level(name: str) -> bool:
    return "/" not in name and not has_wildcard(name)
