"""Finds the services that a consumer asks for and may use, and gets it a token for each."""

from collections.abc import Sequence
from typing import NamedTuple

from veilmq.arrowhead import services
from veilmq.arrowhead.authorization import AuthorizationRules
from veilmq.arrowhead.registry import Query, Registry
from veilmq.arrowhead.revocations import Revocations
from veilmq.arrowhead.state import AuthorityRecords
from veilmq.identity.service import Identity
from veilmq.policy.access.service_registry import AuthorizationRule, Entry, System

MAX_MATCHES = 32
"""An answer has at most this many matches, since each costs a signature."""


class Match(NamedTuple):
    provider: System
    entry: Entry
    tokens: dict[str, str | None]
    """A token for each interface that the consumer may use, or None if it is not an MQTT interface."""


class Orchestrator:
    def __init__(
        self,
        records: AuthorityRecords,
        registry: Registry,
        rules: AuthorizationRules,
        revocations: Revocations,
        identity: Identity,
        lifetime: float,
    ) -> None:
        self._records = records
        self._registry = registry
        self._rules = rules
        self._revocations = revocations
        self._identity = identity
        self._lifetime = lifetime

    async def orchestrate(
        self, consumer: str, query: Query, preferred: Sequence[str], *, only_preferred: bool, only_one: bool
    ) -> list[Match]:
        # Decide everything before the first await, so that a rule removed meanwhile revokes these tokens.
        holder = self._revocations.holder(self._identity.users.find(consumer))
        entries, _ = self._registry.find(query)
        favourites, others = [], []
        for entry in entries:
            provider, rules = (
                self._records.systems[entry.provider],
                self._by_interface(consumer, entry, query),
            )
            if rules and not self._registry.impersonates_gateway(provider):
                if provider.name in preferred:
                    favourites.append((provider, entry, rules))
                elif not only_preferred:
                    others.append((provider, entry, rules))
        matches = []
        for provider, entry, rules in [*favourites, *others][: 1 if only_one else MAX_MATCHES]:
            tokens = {
                name: await self._token(consumer, holder, provider, entry, rule)
                if services.is_mqtt(name)
                else None
                for name, rule in rules.items()
            }
            matches.append(Match(provider, entry, tokens))
        return matches

    def _by_interface(self, consumer: str, entry: Entry, query: Query) -> dict[str, AuthorizationRule]:
        return {
            name: rule
            for rule in reversed(self._rules.admitting(consumer, entry))
            for name in rule.interfaces
            if name in entry.interfaces and (not query.interfaces or name in query.interfaces)
        }

    async def _token(
        self, consumer: str, holder: str, provider: System, entry: Entry, rule: AuthorizationRule
    ) -> str:
        topic, action, purposes = services.TopicGrant.of(entry, self._identity.audience.limits)
        url = services.stated_url(provider, entry) or services.plain_url(provider)
        more = {"rule": rule.handle, "holder": holder, **({"purposes": purposes} if purposes else {})}
        token = await self._identity.token_issuer.paper_token(
            consumer, url, topic, action, self._lifetime, more, add_user=False
        )
        return token.text
