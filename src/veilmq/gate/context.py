"""What all gates share, and what the parts of one gate share."""

from dataclasses import dataclass
from typing import Protocol

from veilmq.gate.client import Client
from veilmq.gate.link import Link
from veilmq.gate.offer import Offer
from veilmq.gate.records import Session, Store
from veilmq.gate.sessions import Sessions
from veilmq.gate.turns import Steps, Turns
from veilmq.mqtt.limits import Limits
from veilmq.mqtt.packets import Connect
from veilmq.mqtt.ports import AnyBroker, Clock, Incidents
from veilmq.policy.commands import Parser
from veilmq.policy.engine import Policy
from veilmq.policy.rights import Principal


class Authenticator(Protocol):
    def authenticate(self, connect: Connect) -> Steps[Principal]:
        """Raises `Refusal` for a client that may not connect."""


@dataclass(frozen=True, slots=True)
class Services:
    policy: Policy
    parser: Parser
    sessions: Sessions
    store: Store
    authenticator: Authenticator
    broker: AnyBroker
    limits: Limits
    clock: Clock
    incidents: Incidents


@dataclass(frozen=True, slots=True)
class Context:
    """One admitted connection."""

    services: Services
    client: Client
    link: Link
    turns: Turns
    principal: Principal
    session: Session
    offer: Offer

    def report(self, kind: str, detail: str) -> None:
        self.services.incidents.report(kind, self.client.id, detail)
