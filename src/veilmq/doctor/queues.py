"""Finds out whether the broker acknowledges messages that an offline reader's queue has no room for."""

from contextlib import suppress

from veilmq.doctor.trial import Trial
from veilmq.mqtt.codes import Reason
from veilmq.mqtt.packets import Puback, Publish
from veilmq.upstream.probe import ProbeRefused, ProbeTimeout

MESSAGES = 2500
"""Well past the 1,000 that Mosquitto, HiveMQ and EMQX each keep by default."""
QUIET_SECONDS = 1
SETTINGS = "max_queued_messages 0 in Mosquitto (HiveMQ: max-queue-size; EMQX: max_mqueue_len)"


def count_kept(trial: Trial) -> int | None:
    """How many of `MESSAGES` reach a reader that was offline. None if the broker refuses the overflow."""
    # On a topic that # matches, the trial would fill the queues of real readers.
    topic = f"${trial.topic}"
    session = trial.session()
    reader = trial.probe(session)
    reader.subscribe(topic, 1)
    reader.leave()
    try:
        trial.probe().publish_all(trial.message(1, topic) for _ in range(MESSAGES))
    except ProbeRefused as refusal:
        if refusal.reason == Reason.QUOTA_EXCEEDED:
            return None
        raise
    reader, kept = trial.probe(session), 0
    with suppress(ProbeTimeout):
        while kept < MESSAGES:
            reader.send(Puback(reader.expect(Publish, QUIET_SECONDS).packet_id))
            kept += 1
    return kept
