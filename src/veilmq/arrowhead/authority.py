"""Bundles the registry, the authorization rules, the revocations and the orchestrator."""

from collections.abc import Awaitable, Callable, Sequence

from veilmq.arrowhead.authorization import AuthorizationRules
from veilmq.arrowhead.orchestrator import Orchestrator
from veilmq.arrowhead.registry import Caller, Gateway, Registry
from veilmq.arrowhead.revocations import Revocations
from veilmq.arrowhead.services import CONFIGURED
from veilmq.arrowhead.state import AuthorityRecords
from veilmq.identity.service import Identity
from veilmq.identity.users import Lock
from veilmq.policy.access.directory import DirectoryChange
from veilmq.policy.access.service_registry import Entry, RegistryChange, RegistryState, RemoveRule, System
from veilmq.policy.changes import PolicyChange


class Authority:
    def __init__(
        self,
        state: RegistryState,
        identity: Identity,
        gateway: Gateway | None,
        token_lifetime: float,
        confirm: Callable[[RegistryChange | DirectoryChange], Awaitable[None]],
        lock: Lock,
    ) -> None:
        self.identity = identity
        self.records = AuthorityRecords(state, lock)
        self.registry = Registry(
            self.records, gateway, identity.audience.limits, confirm, identity.time_of_day
        )
        self.rules = AuthorizationRules(self.records, confirm, identity.time_of_day)
        identity.users.after_removal.append(self.rules.remove_those_of)
        self.revocations = Revocations(identity, state.instance, confirm)
        self.orchestrator = Orchestrator(
            self.records, self.registry, self.rules, self.revocations, identity, token_lifetime
        )

    def apply(
        self,
        change: PolicyChange | RegistryChange,
        revision: int,
        enforce: Callable[[PolicyChange, int], None],
    ) -> None:
        """Apply a stored change to the registry, and pass any policy change in it to `enforce`."""
        if isinstance(change, RegistryChange):
            self.records.apply(change)
            if not isinstance(change, RemoveRule):
                return
            change = change.revocation
        if isinstance(change, DirectoryChange):
            self.revocations.note(change)
        enforce(change, revision)

    async def adopt(self, gateway: System, entries: Sequence[Entry]) -> None:
        """Make the registry match the `[[services]]` of the gateway that the authority runs in."""
        itself, wanted = Caller(gateway.name, admin=True), {entry.service for entry in entries}
        users = self.identity.directory.accounts
        for entry in list(self.records.entries.values()):
            # Other gateways are users here, so a provider that is no user is this one under an old name.
            own = entry.provider == gateway.name
            outdated = entry.service not in wanted if own else entry.provider not in users
            if outdated and CONFIGURED.items() <= entry.metadata.items():
                await self.registry.unregister(itself, entry.id)
        if gateway.name in self.records.systems:
            await self.registry.put_system(gateway)
        for entry in entries:
            await self.registry.register(itself, gateway, entry)
