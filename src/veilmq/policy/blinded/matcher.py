"""The decision's step for blinded policies: both directions must match, and the verdict is remembered."""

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
"""Each objection, or None, and until when it holds."""


@dataclass(frozen=True, slots=True, eq=False)
class BlindedRule:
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
        """By scope, holder and epoch. The next epoch's come ahead of its charter, so none is ever lacking."""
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
        return found[0]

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
        """Gives the filters under which the guards have changed."""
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
        """An event is of one scope, so a second would only shut its readers out."""
        for guard in (
            one for on_filter in self._guards.overlapping(topic_filter) for one in on_filter.values()
        ):
            if guard.scope != scope and intersection(topic_filter, guard.type.filter):
                raise refused(f"{quoted(guard.type.filter)} belongs to the scope {guard.scope.hex()}")

    def _is_news(self, record: ScopePolicies | HolderCredentials) -> bool:
        """Records may be sent again, but an older one never replaces a later one."""
        charter = self.charters.get(record.scope)
        if isinstance(record, ScopePolicies):
            return not charter or (record.revision >= charter.revision and record.epoch >= charter.epoch)
        earlier = self.dossiers.get(record.scope, {}).get(record.holder, {}).values()
        return record.epoch >= (charter.epoch if charter else 0) and all(
            one.revision <= record.revision for one in earlier
        )

    def _file(self, dossier: HolderCredentials) -> None:
        by_epoch = self.dossiers.setdefault(dossier.scope, {}).setdefault(dossier.holder, {})
        charter = self.charters.get(dossier.scope)
        for epoch in [
            one for one in by_epoch if not (dossier.credentials and charter and one == charter.epoch)
        ]:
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
                self._guards.put(
                    one.filter,
                    {**(self._guards.get(one.filter) or {}), scope: BlindedRule(scope, charter.epoch, one)},
                )
            current = (
                (holder, {e: one for e, one in found.items() if e >= charter.epoch})
                for holder, found in holders.items()
            )
            self.dossiers[scope] = {holder: found for holder, found in current if found}
        for holder in holders:
            self._verdicts.pop(holder, None)
        return filters

    def _holds(self, found: tuple[Verdict | None, int]) -> bool:
        """A pass holds until its date, and a refusal from its date on, since the clock may be corrected."""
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
            is_its_type = all(
                contains(one.type.filter, guard.type.filter) for one in guards if one.scope == guard.scope
            )
            if (
                dossier.needs is not None
                and is_its_type
                and not satisfies(valid([guard.type.credential]), dossier.needs)
            ):
                return verdicts.NOT_ACCEPTED, max(expired, default=NEVER)
        return None, until
