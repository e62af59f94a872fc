"""`Matcher` checks a reader's credentials against blinded policies, in both directions, with a cache."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import assert_never

from veilmq.errors import quoted, refused
from veilmq.limits import Limits
from veilmq.mqtt.topics import contains, intersection
from veilmq.mqtt.tree import FilterTree
from veilmq.policy import verdicts
from veilmq.policy.blinded.rules import (
    NEVER,
    BlindChange,
    Credential,
    DropScope,
    EventType,
    Filters,
    HolderCredentials,
    PutHolderCredentials,
    PutScopePolicies,
    ScopePolicies,
)
from veilmq.policy.verdicts import Verdict

MAX_REMEMBERED_VERDICTS = 500_000

_Verdicts = dict[tuple["BlindedRule", ...], tuple[Verdict | None, int]]
"""For each set of rules, the refusal or None, and the time at which that changes."""


@dataclass(frozen=True, slots=True, eq=False)
class BlindedRule:
    """One event type's policy, with the scope and epoch that it belongs to."""

    scope: bytes
    epoch: int
    type: EventType


def satisfies(filters: Iterable[bytes], needs: Filters) -> bool:
    wanted = [int.from_bytes(need) for need in needs]
    return any(need & bits == need for bits in map(int.from_bytes, filters) for need in wanted)


class Matcher:
    def __init__(
        self,
        charters: Iterable[ScopePolicies],
        dossiers: Iterable[HolderCredentials],
        time_of_day: Callable[[], float],
    ) -> None:
        self.charters: dict[bytes, ScopePolicies] = {}
        self.dossiers: dict[bytes, dict[bytes, dict[int, HolderCredentials]]] = {}
        """By scope, holder and epoch. An epoch's credentials arrive before its policies, so there is no gap."""
        self._time_of_day = time_of_day
        self._guards: FilterTree[dict[bytes, BlindedRule]] = FilterTree()
        self._verdicts: dict[bytes, _Verdicts] = {}
        self._remembered = 0
        for charter in charters:
            self._replace(charter.scope, charter)
        for dossier in sorted(dossiers, key=lambda one: one.revision):
            self._file(dossier)

    def guards_on(self, topic: str) -> tuple[BlindedRule, ...]:
        found = self._guards.containing(topic) if self._guards else ()
        return tuple(guard for on_filter in found for guard in on_filter.values())

    def objection(self, holder: bytes | None, guards: tuple[BlindedRule, ...]) -> Verdict | None:
        if holder is None:
            return verdicts.NO_CREDENTIAL
        known = self._verdicts.get(holder)
        found = known and known.get(guards)
        if not found or not self._holds(found):
            if self._remembered >= MAX_REMEMBERED_VERDICTS:
                self._verdicts, self._remembered = {}, 0
            self._remembered += 1
            found = self._verdicts.setdefault(holder, {})[guards] = self._judge(holder, guards)
        verdict, _ = found
        return verdict

    def check(self, change: PutScopePolicies | PutHolderCredentials, limits: Limits) -> None:
        if isinstance(change, PutScopePolicies):
            others = sum(1 + len(one.types) for one in self.charters.values() if one.scope != change.scope)
            if others + len(change.charter.types) >= limits.blinded_types:
                raise limits.exceeded("blinded_types")
            for one in change.charter.types:
                self._check_free(one.filter, change.scope)
            is_stale = not self._is_news(change.charter)
        else:
            known = self.dossiers.get(change.scope, {})
            newcomers = sum(one.holder not in known for one in change.dossiers)
            if newcomers and sum(map(len, self.dossiers.values())) + newcomers > limits.blinded_credentials:
                raise limits.exceeded("blinded_credentials")
            is_stale = not all(map(self._is_news, change.dossiers))
        if is_stale:
            raise refused("the gateway has a later record of this scope: use the authority's latest file")

    def apply(self, change: BlindChange) -> set[str]:
        """Returns the filters whose blinded rules have changed."""
        match change:
            case PutScopePolicies(charter):
                return self._replace(charter.scope, charter) if self._is_news(charter) else set()
            case PutHolderCredentials(_, dossiers):
                for dossier in filter(self._is_news, dossiers):
                    self._file(dossier)
                return set()
            case DropScope(scope):
                return self._replace(scope, None)
            case _:
                assert_never(change)

    def _check_free(self, topic_filter: str, scope: bytes) -> None:
        """Refuses a filter that overlaps another scope's, since an event can satisfy only one scope."""
        near = self._guards.overlapping(topic_filter)
        for guard in (one for on_filter in near for one in on_filter.values()):
            if guard.scope != scope and intersection(topic_filter, guard.type.filter):
                raise refused(f"{quoted(guard.type.filter)} belongs to the scope {guard.scope.hex()}")

    def _is_news(self, record: ScopePolicies | HolderCredentials) -> bool:
        """Whether the record is at least as new as the stored one. An older one never replaces that."""
        charter = self.charters.get(record.scope)
        if isinstance(record, ScopePolicies):
            return not charter or (record.revision >= charter.revision and record.epoch >= charter.epoch)
        earlier = self.dossiers.get(record.scope, {}).get(record.holder, {}).values()
        epoch = charter.epoch if charter else 0
        return record.epoch >= epoch and all(one.revision <= record.revision for one in earlier)

    def _file(self, dossier: HolderCredentials) -> None:
        by_epoch = self.dossiers.setdefault(dossier.scope, {}).setdefault(dossier.holder, {})
        charter = self.charters.get(dossier.scope)
        kept_epoch = charter.epoch if charter and dossier.credentials else None
        for epoch in [one for one in by_epoch if one != kept_epoch]:
            del by_epoch[epoch]
        by_epoch[dossier.epoch] = dossier
        self._verdicts.pop(dossier.holder, None)

    def _replace(self, scope: bytes, charter: ScopePolicies | None) -> set[str]:
        earlier = self.charters.pop(scope, None)
        filters = {one.filter for each in (earlier, charter) if each for one in each.types}
        for one in earlier.types if earlier else ():
            on_filter = self._guards.get(one.filter) or {}
            del on_filter[scope]
            if not on_filter:
                self._guards.remove(one.filter)
        holders = self.dossiers.pop(scope, {})
        if charter:
            self.charters[scope] = charter
            for one in charter.types:
                others = self._guards.get(one.filter) or {}
                self._guards.put(one.filter, {**others, scope: BlindedRule(scope, charter.epoch, one)})
            current = (
                (holder, {e: one for e, one in found.items() if e >= charter.epoch})
                for holder, found in holders.items()
            )
            self.dossiers[scope] = {holder: found for holder, found in current if found}
        for holder in holders:
            self._verdicts.pop(holder, None)
        return filters

    def _holds(self, found: tuple[Verdict | None, int]) -> bool:
        """Whether a cached verdict is still valid. A refusal lapses too if the clock is set back."""
        verdict, date = found
        return date == NEVER or (self._time_of_day() < date) == (verdict is None)

    def _judge(self, holder: bytes, guards: tuple[BlindedRule, ...]) -> tuple[Verdict | None, int]:
        now, until = self._time_of_day(), NEVER
        expired: list[int] = []

        def valid(credentials: Sequence[Credential]) -> list[bytes]:
            nonlocal until
            standing = [one for one in credentials if now < one.expiry]
            expired.extend(one.expiry for one in credentials if now >= one.expiry)
            until = min([until, *(one.expiry for one in standing)])
            return [bits for one in standing for bits in one.filters]

        for guard in guards:
            dossier = self.dossiers.get(guard.scope, {}).get(holder, {}).get(guard.epoch)
            if not dossier or not (filters := valid(dossier.credentials)):
                return verdicts.NO_CREDENTIAL, max(expired, default=NEVER)
            if not satisfies(filters, guard.type.needs):
                return verdicts.NO_MATCH, max(expired, default=NEVER)
            same_scope = (one for one in guards if one.scope == guard.scope)
            is_its_type = all(contains(one.type.filter, guard.type.filter) for one in same_scope)
            needs = dossier.needs
            if needs is not None and is_its_type and not satisfies(valid([guard.type.credential]), needs):
                return verdicts.NOT_ACCEPTED, max(expired, default=NEVER)
        return None, until
