"""Updates a reader's `SparkplugStreams` after each message, and asks for the births that it lacks."""

from veilmq.gate.context import Context
from veilmq.gate.outbound.copies import Judgement
from veilmq.gate.outbound.delivery import Delivery
from veilmq.gate.outbound.reader_state import ReaderState
from veilmq.gate.outbound.sparkplug import SparkplugStreams
from veilmq.mqtt.packets import Publish
from veilmq.policy.sparkplug.messages import rebirth_request
from veilmq.policy.sparkplug.topics import Address, address_of
from veilmq.sessions.model import Session


def follow(
    context: Context, state: ReaderState, delivery: Delivery, judgement: Judgement | None
) -> Publish | None:
    """Returns a request for a rebirth, if one is due. An expired or failed message has no judgement."""
    streams, message = state.sparkplug, delivery.message
    address = address_of(message.topic) if judgement is None else judgement.address
    if address is None:
        return None
    if judgement is None:
        if streams is not None and address.is_birth:
            streams.forget_births()
        return None
    if streams is None:
        if judgement.refusal is None and not any(judgement.copies):
            return None
        streams = state.sparkplug = SparkplugStreams()

    copies = list(judgement.copies.values()) if delivery.sent else []
    sent = {identifier for copy in copies for identifier in copy.identifiers}
    served = {via.purpose for via in judgement.vias if via.identifier in sent}
    for purpose in {via.purpose for via in judgement.vias}:
        streams.count(purpose, address, message.payload, was_sent=purpose in served)
    renamed = [copy.shown.topic for copy in copies if copy.shown.topic != message.topic]
    if address.is_birth:
        _learn(streams, address, delivery, judgement)
        streams.note_shown(address, renamed)
        return None

    missing = _unshown_births(streams, context.session, address, renamed)
    if judgement.lacks_birth:
        missing.append(address.node_topic("NBIRTH"))
    wanted = next(filter(streams.may_request, missing), None)
    services = context.services
    if wanted is None or not services.rebirth_requests.is_due(address, services.clock.now()):
        return None
    streams.count_request(wanted)
    topic, policy = address.node_topic("NCMD"), services.policy
    return Publish(topic, rebirth_request(policy.time_of_day()), stamp=policy.trial_stamp(topic))


def _learn(streams: SparkplugStreams, birth: Address, delivery: Delivery, judgement: Judgement) -> None:
    """A retained birth may not be the latest, and a shared subscription may miss the next."""
    identifiers = [
        via.identifier
        for via in judgement.vias
        if via.name == via.filter and (via.options.retain_as_published or not delivery.retain)
    ]
    streams.learn(birth, delivery.message.payload if identifiers else b"", identifiers)


def _unshown_births(
    streams: SparkplugStreams, session: Session, address: Address, renamed: list[str]
) -> list[str]:
    """A host that knows only pseudonyms cannot ask for a rebirth itself."""
    if not (renamed and address.is_data and session.matching(address.birth_topic())):
        return []
    topics = [shown.birth_topic() for shown in map(address_of, renamed) if shown is not None]
    return [topic for topic in topics if not streams.was_shown(address, topic)]
