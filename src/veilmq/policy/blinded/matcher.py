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
        all_policies: Iterable[ScopePolicies],
        all_credentials: Iterable[HolderCredentials],
        time_of_day: Callable[[], float],
    ) -> None:
        self.scope_policies: dict[bytes, ScopePolicies] = {}
        self.holder_credentials: dict[bytes, dict[bytes, dict[int, HolderCredentials]]] = {}
        """By scope, holder and epoch. An epoch's credentials come before its policies, to leave no gap."""
        self._time_of_day = time_of_day
        self._rules: FilterTree[dict[bytes, BlindedRule]] = FilterTree()
        self._verdicts: dict[bytes, _Verdicts] = {}
        self._remembered = 0
        for policies in all_policies:
            self._replace(policies.scope, policies)
        for credentials in sorted(all_credentials, key=lambda one: one.revision):
            self._put_credentials(credentials)

    def copy(self) -> "Matcher":
        holders = [by_epoch for scope in self.holder_credentials.values() for by_epoch in scope.values()]
        credentials = [one for by_epoch in holders for one in by_epoch.values()]
        return Matcher(self.scope_policies.values(), credentials, self._time_of_day)

    def rules_on(self, topic: str) -> tuple[BlindedRule, ...]:
        found = self._rules.containing(topic) if self._rules else ()
        return tuple(rule for on_filter in found for rule in on_filter.values())

    def objection(self, holder: bytes | None, rules: tuple[BlindedRule, ...]) -> Verdict | None:
        if holder is None:
            return verdicts.NO_CREDENTIAL
        known = self._verdicts.get(holder)
        found = known and known.get(rules)
        if not found or not self._holds(found):
            if self._remembered >= MAX_REMEMBERED_VERDICTS:
                self._verdicts, self._remembered = {}, 0
            self._remembered += 1
            found = self._verdicts.setdefault(holder, {})[rules] = self._judge(holder, rules)
        verdict, _ = found
        return verdict

    def check(self, change: PutScopePolicies | PutHolderCredentials, limits: Limits) -> None:
        if isinstance(change, PutScopePolicies):
            others = sum(
                1 + len(one.types) for one in self.scope_policies.values() if one.scope != change.scope
            )
            if others + len(change.charter.types) >= limits.blinded_types:
                raise limits.exceeded("blinded_types")
            for one in change.charter.types:
                self._check_free(one.filter, change.scope)
            is_stale = not self._is_up_to_date(change.charter)
        else:
            known = self.holder_credentials.get(change.scope, {})
            newcomers = sum(one.holder not in known for one in change.dossiers)
            if (
                newcomers
                and sum(map(len, self.holder_credentials.values())) + newcomers > limits.blinded_credentials
            ):
                raise limits.exceeded("blinded_credentials")
            is_stale = not all(map(self._is_up_to_date, change.dossiers))
        if is_stale:
            raise refused("the gateway has a later record of this scope: use the authority's latest file")

    def apply(self, change: BlindChange) -> set[str]:
        """Returns the filters whose blinded rules have changed."""
        match change:
            case PutScopePolicies(policies):
                return self._replace(policies.scope, policies) if self._is_up_to_date(policies) else set()
            case PutHolderCredentials(_, all_credentials):
                for credentials in filter(self._is_up_to_date, all_credentials):
                    self._put_credentials(credentials)
                return set()
            case DropScope(scope):
                return self._replace(scope, None)
            case _:
                assert_never(change)

    def _check_free(self, topic_filter: str, scope: bytes) -> None:
        """Refuses a filter that overlaps another scope's, since an event can satisfy only one scope."""
        near = self._rules.overlapping(topic_filter)
        for rule in (one for on_filter in near for one in on_filter.values()):
            if rule.scope != scope and intersection(topic_filter, rule.type.filter):
                raise refused(f"{quoted(rule.type.filter)} belongs to the scope {rule.scope.hex()}")

    def _is_up_to_date(self, record: ScopePolicies | HolderCredentials) -> bool:
        """Whether the record is at least as new as the stored one. An older one never replaces that."""
        policies = self.scope_policies.get(record.scope)
        if isinstance(record, ScopePolicies):
            return not policies or (record.revision >= policies.revision and record.epoch >= policies.epoch)
        earlier = self.holder_credentials.get(record.scope, {}).get(record.holder, {}).values()
        epoch = policies.epoch if policies else 0
        return record.epoch >= epoch and all(one.revision <= record.revision for one in earlier)

    def _put_credentials(self, credentials: HolderCredentials) -> None:
        by_epoch = self.holder_credentials.setdefault(credentials.scope, {}).setdefault(
            credentials.holder, {}
        )
        policies = self.scope_policies.get(credentials.scope)
        kept_epoch = policies.epoch if policies and credentials.credentials else None
        for epoch in [one for one in by_epoch if one != kept_epoch]:
            del by_epoch[epoch]
        by_epoch[credentials.epoch] = credentials
        self._verdicts.pop(credentials.holder, None)

    def _replace(self, scope: bytes, policies: ScopePolicies | None) -> set[str]:
        earlier = self.scope_policies.pop(scope, None)
        filters = {one.filter for each in (earlier, policies) if each for one in each.types}
        for one in earlier.types if earlier else ():
            on_filter = self._rules.get(one.filter) or {}
            del on_filter[scope]
            if not on_filter:
                self._rules.remove(one.filter)
        holders = self.holder_credentials.pop(scope, {})
        if policies:
            self.scope_policies[scope] = policies
            for one in policies.types:
                others = self._rules.get(one.filter) or {}
                self._rules.put(one.filter, {**others, scope: BlindedRule(scope, policies.epoch, one)})
            current = (
                (holder, {e: one for e, one in found.items() if e >= policies.epoch})
                for holder, found in holders.items()
            )
            self.holder_credentials[scope] = {holder: found for holder, found in current if found}
        for holder in holders:
            self._verdicts.pop(holder, None)
        return filters

    def _holds(self, found: tuple[Verdict | None, int]) -> bool:
        """Whether a cached verdict is still valid. A refusal lapses too if the clock is set back."""
        verdict, date = found
        return date == NEVER or (self._time_of_day() < date) == (verdict is None)

    def _judge(self, holder: bytes, rules: tuple[BlindedRule, ...]) -> tuple[Verdict | None, int]:
        now, until = self._time_of_day(), NEVER
        expired: list[int] = []

        def valid(credentials: Sequence[Credential]) -> list[bytes]:
            nonlocal until
            unexpired = [one for one in credentials if now < one.expiry]
            expired.extend(one.expiry for one in credentials if now >= one.expiry)
            until = min([until, *(one.expiry for one in unexpired)])
            return [bits for one in unexpired for bits in one.filters]

        for rule in rules:
            held = self.holder_credentials.get(rule.scope, {}).get(holder, {}).get(rule.epoch)
            if not held or not (filters := valid(held.credentials)):
                return verdicts.NO_CREDENTIAL, max(expired, default=NEVER)
            if not satisfies(filters, rule.type.needs):
                return verdicts.NO_MATCH, max(expired, default=NEVER)
            same_scope = (one for one in rules if one.scope == rule.scope)
            is_its_type = all(contains(one.type.filter, rule.type.filter) for one in same_scope)
            needs = held.needs
            if needs is not None and is_its_type and not satisfies(valid([rule.type.credential]), needs):
                return verdicts.NOT_ACCEPTED, max(expired, default=NEVER)
        return None, until
