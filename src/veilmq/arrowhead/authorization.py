"""The authorization service: which consumer may have tokens for which service."""

import secrets
from collections.abc import Callable, Collection
from contextlib import suppress

from veilmq.arrowhead.state import AuthorityRecords, Confirm, check_room, id_of_name
from veilmq.errors import NotFound, quoted, refused
from veilmq.identity.claims import by_rule
from veilmq.policy.access.accounts import OWN_ISSUER
from veilmq.policy.access.directory import RevokeTokens
from veilmq.policy.access.service_registry import (
    LONGEST_LIFETIME,
    AddRules,
    AuthorizationRule,
    Entry,
    RemoveRule,
)

MAX_AT_ONCE = 1000


class AuthorizationRules:
    def __init__(self, records: AuthorityRecords, confirm: Confirm, time_of_day: Callable[[], float]) -> None:
        self._time_of_day = time_of_day
        self._records = records
        self._confirm = confirm

    def admitting(self, consumer: str, entry: Entry) -> list[AuthorizationRule]:
        """Return the rules that admit a consumer.

        Its own come first, so that its tokens survive the removal of a rule for every user.
        """
        return [*self._records.rules_for(consumer, entry), *self._records.rules_for(None, entry)]

    async def add(
        self,
        consumer_id: int | None,
        provider_ids: Collection[int],
        service_ids: Collection[int],
        interface_ids: Collection[int],
    ) -> list[AuthorizationRule]:
        """Add a rule for each provider and service, all or none. An existing rule is reused."""
        check_room(len(provider_ids) * len(service_ids), "rules in one request", MAX_AT_ONCE)
        async with self._records.lock:
            consumer = None if consumer_id is None else self._records.system(consumer_id).name
            entries = [entry for one in provider_ids for entry in self._offered(one, service_ids)]
            rules = [self._rule(consumer, entry, interface_ids) for entry in entries]
            if new := tuple(rule for rule in rules if rule.id not in self._records.rules):
                check_room(len(self._records.rules) + len(new), "rules")
                await self._confirm(AddRules(new))
            return rules

    async def remove(self, rule_id: int) -> None:
        async with self._records.lock:
            if not (rule := self._records.rules.get(rule_id)):
                raise NotFound(f"there is no rule {rule_id}: see `veilmq authority rule list`")
            until = self._time_of_day() + LONGEST_LIFETIME
            await self._confirm(RemoveRule(rule, RevokeTokens(OWN_ISSUER, by_rule(rule.handle), until)))

    async def remove_those_of(self, consumer: str) -> None:
        for rule_id in [one.id for one in self._records.rules.values() if one.consumer == consumer]:
            with suppress(NotFound):
                await self.remove(rule_id)

    def _offered(self, provider_id: int, service_ids: Collection[int]) -> list[Entry]:
        provider = self._records.system(provider_id).name
        offered = {id_of_name(name): entry for name, entry in self._records.offered_by(provider).items()}
        if missing := [one for one in service_ids if one not in offered]:
            raise NotFound(
                f"{quoted(provider)} has no service with the definition {missing[0]}: register it first"
            )
        return [offered[one] for one in service_ids]

    def _rule(self, consumer: str | None, entry: Entry, interface_ids: Collection[int]) -> AuthorizationRule:
        interfaces = tuple(name for name in entry.interfaces if id_of_name(name) in interface_ids)
        if not interfaces:
            raise refused(
                f"{quoted(entry.service)} has none of these interfaces: take the ids from its entry"
            )
        for rule in self._records.rules_for(consumer, entry):
            if rule.interfaces == interfaces:
                return rule
        return AuthorizationRule(
            id=self._records.new_id(),
            handle=secrets.token_hex(12),
            consumer=consumer,
            provider=entry.provider,
            service=entry.service,
            interfaces=interfaces,
            created=int(self._time_of_day()),
        )
