"""Checks for what a broker may do differently without saying so in its CONNACK."""

from contextlib import suppress

from veilmq.doctor.trial import Trial
from veilmq.mqtt.codes import Reason
from veilmq.mqtt.packets import NEVER_EXPIRES, Connect, Puback, Publish
from veilmq.upstream.dialect import Dialect
from veilmq.upstream.probe import Probe, ProbeError, ProbeRefused, ProbeTimeout

RESENDS = 25
"""A few more than the 20 that a quorum queue allows by default."""
CONNECTIONS = 7
"""Enough for a load balancer that takes turns to reach every node of a usual cluster."""


class TopicChanged(ProbeError):
    pass


def topics_come_back(trial: Trial) -> None:
    """Checks that topics come back unchanged, when sent as a gateway with these settings sends them."""
    probe = trial.probe()
    if probe.dialect.escapes:
        _echo(trial, probe, "a.b/*/100%")
    else:
        probe.dialect = Dialect(rabbitmq=False, escapes=False)
        _echo(trial, probe, "a.b")  # With * it would come back as no topic at all.


def _echo(trial: Trial, probe: Probe, tail: str) -> None:
    topic = f"{trial.branch}/{tail}"
    probe.subscribe(topic, 0)
    probe.publish(trial.message(0, topic))
    if (came := probe.expect(Publish).topic) != topic:
        raise TopicChanged(f"{tail} came back as {came.removeprefix(trial.branch + '/')}")


def dollar_topics_stay_apart(trial: Trial) -> None:
    probe = trial.probe()
    probe.subscribe(trial.topic.replace("veilmq", "+", 1), 0)
    probe.publish(trial.message(0, f"${trial.topic}"))
    probe.publish(trial.message(0))
    if probe.expect(Publish).topic != trial.topic:
        raise ProbeError("a filter that begins with a wildcard matches them")


def retained_by_wildcard(trial: Trial) -> None:
    if not trial.finds_retained(trial.retain(), f"{trial.branch}/#"):
        raise ProbeError("a filter with a wildcard got none")


def retained_on_every_node(trial: Trial) -> None:
    trial.retain()
    missed = sum(not trial.finds_retained(trial.probe(), trial.topic) for _ in range(CONNECTIONS))
    if missed:
        raise ProbeError(f"{missed} of {CONNECTIONS} connections did not get it")


def sessions_last(trial: Trial) -> None:
    probe = trial.probe(Connect(trial.session().client_id, properties={"session_expiry": NEVER_EXPIRES}))
    if (granted := probe.connack.properties.get("session_expiry", NEVER_EXPIRES)) != NEVER_EXPIRES:
        raise ProbeError(f"the broker ends one after {granted} seconds offline")


def resends_go_on(trial: Trial) -> None:
    session = trial.session()
    reader = trial.probe(session)
    reader.subscribe(trial.topic, 1)
    trial.probe().publish(trial.message(1))
    for number in range(RESENDS):
        try:
            reader.expect(Publish)
        except ProbeTimeout:
            raise ProbeError(f"an unacknowledged message was dropped after {number} deliveries") from None
        reader.leave()
        reader = trial.probe(session)


QUEUED_MESSAGES = 2500
"""Well past the 1,000 that Mosquitto, HiveMQ and EMQX each keep by default."""
QUIET_SECONDS = 1
QUEUE_SETTINGS = "max_queued_messages 0 in Mosquitto (HiveMQ: max-queue-size; EMQX: max_mqueue_len)"


def count_kept(trial: Trial) -> int | None:
    """Counts the messages that reach a reader that was offline, or None if the broker refuses some."""
    # On a topic that # matches, the trial would fill the queues of real readers.
    topic = f"${trial.topic}"
    session = trial.session()
    reader = trial.probe(session)
    reader.subscribe(topic, 1)
    reader.leave()
    try:
        trial.probe().publish_all(trial.message(1, topic) for _ in range(QUEUED_MESSAGES))
    except ProbeRefused as refusal:
        if refusal.reason == Reason.QUOTA_EXCEEDED:
            return None
        raise
    reader, kept = trial.probe(session), 0
    with suppress(ProbeTimeout):
        while kept < QUEUED_MESSAGES:
            reader.send(Puback(reader.expect(Publish, QUIET_SECONDS).packet_id))
            kept += 1
    return kept
