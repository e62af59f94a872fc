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
    def __init__(
        self, catalogue: AuthorityRecords, confirm: Confirm, time_of_day: Callable[[], float]
    ) -> None:
        self._time_of_day = time_of_day
        self._catalogue = catalogue
        self._confirm = confirm

    def admitting(self, consumer: str, entry: Entry) -> list[AuthorizationRule]:
        """The consumer's own come first, so that its tokens outlive a rule for everybody."""
        return [*self._catalogue.rules_for(consumer, entry), *self._catalogue.rules_for(None, entry)]

    async def add(
        self,
        consumer_id: int | None,
        provider_ids: Collection[int],
        service_ids: Collection[int],
        interface_ids: Collection[int],
    ) -> list[AuthorizationRule]:
        """One for each provider and service, all or none. A rule that is there already is not doubled."""
        check_room(len(provider_ids) * len(service_ids), "rules in one request", MAX_AT_ONCE)
        async with self._catalogue.lock:
            consumer = None if consumer_id is None else self._catalogue.system(consumer_id).name
            entries = [entry for one in provider_ids for entry in self._offered(one, service_ids)]
            rules = [self._rule(consumer, entry, interface_ids) for entry in entries]
            if new := tuple(rule for rule in rules if rule.id not in self._catalogue.rules):
                check_room(len(self._catalogue.rules) + len(new), "rules")
                await self._confirm(AddRules(new))
            return rules

    async def remove(self, rule_id: int) -> None:
        async with self._catalogue.lock:
            if not (rule := self._catalogue.rules.get(rule_id)):
                raise NotFound(f"there is no rule {rule_id}: see `veilmq authority rule list`")
            revocation = RevokeTokens(
                OWN_ISSUER, by_rule(rule.handle), self._time_of_day() + LONGEST_LIFETIME
            )
            await self._confirm(RemoveRule(rule, revocation))

    async def remove_those_of(self, consumer: str) -> None:
        for rule_id in [one.id for one in self._catalogue.rules.values() if one.consumer == consumer]:
            with suppress(NotFound):
                await self.remove(rule_id)

    def _offered(self, provider_id: int, service_ids: Collection[int]) -> list[Entry]:
        provider = self._catalogue.system(provider_id).name
        offered = {id_of_name(name): entry for name, entry in self._catalogue.offered_by(provider).items()}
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
        for rule in self._catalogue.rules_for(consumer, entry):
            if rule.interfaces == interfaces:
                return rule
        return AuthorizationRule(
            id=self._catalogue.new_id(),
            handle=secrets.token_hex(12),
            consumer=consumer,
            provider=entry.provider,
            service=entry.service,
            interfaces=interfaces,
            created=int(self._time_of_day()),
        )
