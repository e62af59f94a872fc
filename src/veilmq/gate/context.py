"""The services that all gates share, and the context that the parts of one gate share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

from veilmq.errors import Refusal
from veilmq.gate.client import Client
from veilmq.gate.connections import ConnectionsByPrincipal, ConnectThrottle
from veilmq.gate.lease import Lease
from veilmq.gate.link import BrokerCapabilities, Link
from veilmq.gate.outbound.held import HeldMessages
from veilmq.gate.outbound.pacer import DeliveryPacer
from veilmq.gate.outbound.pseudonym_keys import KeyRequests
from veilmq.gate.outbound.sparkplug import RebirthRequests
from veilmq.gate.sequencer import Sequencer
from veilmq.limits import Limits
from veilmq.mqtt.encode import LastFrame
from veilmq.mqtt.ports import AnyBroker, Clock, Incidents
from veilmq.policy.access.accounts import Grant
from veilmq.policy.access.directory import DirectoryChange, RemoveAccount
from veilmq.policy.access.principals import Principal
from veilmq.policy.blinded.rules import PutHolderCredentials, PutScopePolicies
from veilmq.policy.changes import Clear, PolicyChange
from veilmq.policy.consent.subject_changes import BeginErasure, PutTombstones
from veilmq.policy.engine import Policy
from veilmq.policy.outcomes import Tally
from veilmq.policy.wire.commands import Parser
from veilmq.sessions.local import SessionRegistry
from veilmq.sessions.model import Session, Store
from veilmq.steps import Done, Steps, wait


class Authenticator(Protocol):
    """Checks credentials, which may take time. Each method raises `Refusal` on failure."""

    def check_password(self, name: str, password: bytes, address: str) -> Steps[str]:
        """Returns the password's id."""

    def verify(self, token: str) -> Steps[Grant]:
        """Returns the grant of a token that a trusted issuer signed for this gateway. It may be expired."""


class BlindCommandVerifier(Protocol):
    """Checks the signatures on blinded-policy commands. Each `read_` method raises `Refusal` on failure."""

    def new_challenge(self) -> bytes: ...

    def read_proof(self, payload: bytes, challenge: bytes) -> bytes:
        """Returns the public key that signed the challenge."""

    def read_scope_policies(self, payload: bytes) -> PutScopePolicies: ...

    def read_holder_credentials(self, payload: bytes) -> PutHolderCredentials: ...


@dataclass(frozen=True, slots=True)
class Services:
    policy: Policy
    parser: Parser
    sessions: SessionRegistry
    connections: ConnectionsByPrincipal
    connect_throttle: ConnectThrottle
    tally: Tally
    store: Store
    authenticator: Authenticator
    blind_verifier: BlindCommandVerifier
    broker: AnyBroker
    limits: Limits
    clock: Clock
    incidents: Incidents
    per_packet: bool = False
    lease: Lease | None = None
    """None if no other gateway can change the rules."""
    confirm_erasure: Callable[[str, Done[Refusal | None]], None] | None = None
    last_frame: LastFrame = field(default_factory=LastFrame)
    pacer: DeliveryPacer = field(default_factory=DeliveryPacer)
    held: HeldMessages = field(default_factory=HeldMessages)
    key_requests: KeyRequests = field(default_factory=KeyRequests)
    rebirth_requests: RebirthRequests = field(default_factory=RebirthRequests)

    def apply(self, change: PolicyChange, revision: int) -> None:
        """Applies a stored change to the policy and to every connection, in one loop iteration."""
        was_closed = self.policy.directory.closed
        self.policy.apply(change, revision)
        if isinstance(change, Clear):
            self.sessions.retire_all_subscriptions()
            self.connections.review_all(self.clock)
        elif isinstance(change, BeginErasure | PutTombstones):
            self.held.purge(self.policy, self.clock)
        elif isinstance(change, DirectoryChange):
            closed_now = self.policy.directory.closed and not was_closed
            self.connections.review(change, self.clock, closed_now=closed_now)
        if isinstance(change, RemoveAccount):
            if self.connections.is_reviewing:  # A connected session can end only after its review.
                self.connections.after_reviews(partial(self._end_sessions_of, change.name))
            self._end_sessions_of(change.name)

    def _end_sessions_of(self, owner: str) -> None:
        for client_id in self.sessions.end_where(lambda session: session.owner == owner):
            self.broker.discard(client_id)


@dataclass(frozen=True, slots=True)
class Context:
    """The state that the parts of one admitted connection share."""

    services: Services
    client: Client
    link: Link
    sequencer: Sequencer
    principal: Principal
    session: Session
    capabilities: BrokerCapabilities

    def report(self, kind: str, detail: str) -> None:
        self.services.incidents.report(kind, self.client.id, detail)

    def commit(self, change: PolicyChange) -> Steps[None]:
        """Returns once the change is on disk and in force. Raises `Refusal` if nothing was done."""
        services = self.services
        services.policy.check_change(change, services.limits)
        if refusal := (yield from wait(partial(services.store.commit, change, by=self.principal.name))):
            raise refusal
