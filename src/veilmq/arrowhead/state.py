"""The authority's systems, services and rules, indexed in memory."""

import hashlib
from collections.abc import Awaitable, Callable
from typing import Any

from veilmq.errors import NotFound, Refusal
from veilmq.identity.users import Lock
from veilmq.mqtt.codes import Reason
from veilmq.policy.access.service_registry import (
    AuthorizationRule,
    Entry,
    Record,
    RegistryChange,
    RegistryState,
    System,
    records_of,
)

MAX_RECORDS = 100_000
"""The limit applies to systems, services and rules separately."""

Confirm = Callable[[RegistryChange], Awaitable[None]]
"""Returns once the change is on disk and in force."""


def id_of_name(name: str) -> int:
    """Derive the numeric id that Arrowhead expects from a name, so that no table of ids is needed."""
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=6).digest())


def check_room(count: int, what: str, limit: int | None = None) -> None:
    if count > (limit := limit or MAX_RECORDS):
        raise Refusal(Reason.QUOTA_EXCEEDED, f"there may be at most {limit} {what}: remove some first")


class AuthorityRecords:
    def __init__(self, state: RegistryState, lock: Lock) -> None:
        self.lock = lock
        """Held from reading to committing, so that no change is checked against a stale state."""
        self.systems: dict[str, System] = {}
        self.entries: dict[int, Entry] = {}
        self.rules: dict[int, AuthorizationRule] = {}
        self._last_id = state.last_id
        self._systems_by_id: dict[int, System] = {}
        self._by_provider: dict[str, dict[str, Entry]] = {}
        self._by_service: dict[str, dict[str, Entry]] = {}
        self._rules_for: dict[tuple[str | None, str, str], dict[int, AuthorizationRule]] = {}
        for record in state.records:
            self._put(record)

    def new_id(self) -> int:
        self._last_id += 1
        return self._last_id

    def system(self, system_id: int) -> System:
        if system := self._systems_by_id.get(system_id):
            return system
        raise NotFound(f"there is no system {system_id}: see `veilmq authority system list`")

    def offered_by(self, provider: str) -> dict[str, Entry]:
        """Return a provider's entries, by service name."""
        return self._by_provider.get(provider, {})

    def providers_of(self, service: str) -> dict[str, Entry]:
        return self._by_service.get(service, {})

    def rules_for(self, consumer: str | None, entry: Entry) -> list[AuthorizationRule]:
        return list(self._rules_for.get((consumer, entry.provider, entry.service), {}).values())

    def apply(self, change: RegistryChange) -> None:
        put, dropped = records_of(change)
        for record in put:
            self._put(record)
        for record in dropped:
            self._drop(record)

    def _put(self, record: Record) -> None:
        self._last_id = max(self._last_id, record.id)
        if isinstance(record, System):
            self.systems[record.name] = self._systems_by_id[record.id] = record
        elif isinstance(record, Entry):
            self.entries[record.id] = record
            self._by_provider.setdefault(record.provider, {})[record.service] = record
            self._by_service.setdefault(record.service, {})[record.provider] = record
        else:
            self.rules[record.id] = record
            self._rules_for.setdefault(_rule_key(record), {})[record.id] = record

    def _drop(self, record: Record) -> None:
        if isinstance(record, System):
            del self.systems[record.name], self._systems_by_id[record.id]
        elif isinstance(record, Entry):
            del self.entries[record.id]
            _remove_from(self._by_provider, record.provider, record.service)
            _remove_from(self._by_service, record.service, record.provider)
        else:
            del self.rules[record.id]
            _remove_from(self._rules_for, _rule_key(record), record.id)


def _rule_key(rule: AuthorizationRule) -> tuple[str | None, str, str]:
    return rule.consumer, rule.provider, rule.service


def _remove_from(index: dict[Any, dict[Any, Any]], group: object, key: object) -> None:
    del index[group][key]
    if not index[group]:
        del index[group]
