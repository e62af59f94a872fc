"""The commands of blinded policies: an authority's records, and a reader's proof of its key."""

from veilmq.errors import Refusal, quoted, refused
from veilmq.gate.access import Access
from veilmq.gate.context import Context
from veilmq.mqtt.codes import Reason
from veilmq.mqtt.packets import Publish
from veilmq.policy.blinded.rules import PutHolderCredentials, PutScopePolicies, control_topics
from veilmq.policy.filters import check_reservable
from veilmq.policy.wire.syntax import CHALLENGE, CREDENTIAL, POLICY, bad_syntax
from veilmq.steps import Steps


class BlindCommands:
    def __init__(self, context: Context, access: Access) -> None:
        self._context, self._access = context, access
        self._challenge: bytes | None = None

    def execute(self, packet: Publish) -> Steps[None]:
        blind_verifier = self._context.services.blind_verifier
        if packet.topic == CHALLENGE and not packet.payload:
            self._challenge = blind_verifier.new_challenge()
            self._context.client.send(Publish(CHALLENGE, self._challenge))
        elif packet.topic == CHALLENGE:
            challenge, self._challenge = self._challenge, None
            if not challenge:
                raise refused(f"ask for a challenge first, with an empty message to {CHALLENGE}")
            yield from self._access.hold(blind_verifier.read_proof(packet.payload, challenge))
        elif packet.topic == POLICY:
            yield from self._store(blind_verifier.read_charter(packet.payload))
        elif packet.topic == CREDENTIAL:
            yield from self._store(blind_verifier.read_dossiers(packet.payload))
        else:
            raise bad_syntax(
                f"{quoted(packet.topic)} is not a command; there are {CHALLENGE}, {CREDENTIAL} and {POLICY}"
            )

    def _store(self, change: PutScopePolicies | PutHolderCredentials) -> Steps[None]:
        """A signature shows whose scope it is. Only a right shows that its topics are theirs to govern."""
        principal, services = self._context.principal, self._context.services
        filters = {f"{control_topics(change.scope)}/#"}
        if isinstance(change, PutScopePolicies):
            earlier = services.policy.matcher.charters.get(change.scope)
            filters |= {one.filter for one in (*change.charter.types, *(earlier.types if earlier else ()))}
        for topic_filter in sorted(filters):
            check_reservable(topic_filter, services.limits)
            if not principal.may_reserve(topic_filter):
                raise Refusal(
                    Reason.NOT_AUTHORIZED,
                    f"{principal.name} lacks the right to reserve {quoted(topic_filter)}",
                )
        yield from self._context.commit(change)
