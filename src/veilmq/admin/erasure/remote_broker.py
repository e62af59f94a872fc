"""A remote broker's part of an erasure: clearing retained messages, and sending the notices."""

import asyncio
import secrets
from collections.abc import Callable

from veilmq.admin.erasure.eraser import Receipt
from veilmq.mqtt.packets import Connect, Publish
from veilmq.mqtt.topics import has_wildcard
from veilmq.pacing import in_turns
from veilmq.policy.consent.subject_changes import Erasure
from veilmq.policy.wire.stamp_signing import Stamper
from veilmq.policy.wire.stamp_text import UNREADABLE
from veilmq.upstream.access import UpstreamAccess
from veilmq.upstream.probe import Probe

QUIET_SECONDS = 0.5
"""MQTT does not say when the last retained message has come."""
MAX_ROUNDS = 1000


async def clean_remote(
    access: UpstreamAccess,
    stamper: Stamper,
    erasure: Erasure,
    doomed: Callable[[Publish], bool],
    notices: list[Publish],
    receipt: Receipt,
) -> None:
    """Clears the retained messages and sends the notices. The probe blocks, so it runs on a thread."""

    def publish(messages: list[Publish]) -> None:
        for message in messages:
            message.properties = stamper.properties_of(message) or {}
        probe.publish_all(messages)

    connect = Connect(f"veilmq-{secrets.token_hex(8)}")
    probe = await asyncio.to_thread(Probe, access, connect, max_size=1 << 28)
    receipt.beyond_reach += probe.beyond_reach
    try:
        for _ in range(MAX_ROUNDS):  # A broker may hand over only as many as fit its queue.
            retained = await asyncio.to_thread(_retained, probe, stamper, erasure.filters)
            topics = {one.topic async for one in in_turns(retained) if doomed(one)}
            clearing = [Publish(topic, b"", 1, True, stamp=UNREADABLE) for topic in topics]
            await asyncio.to_thread(publish, clearing)
            receipt.messages += len(topics)
            if not topics:
                break
        await asyncio.to_thread(publish, notices)
    finally:
        await asyncio.to_thread(probe.leave)


def _retained(probe: Probe, stamper: Stamper, filters: tuple[str, ...]) -> list[Publish]:
    """Returns the topic and verified stamp of each retained message under these filters."""
    if not probe.dialect.retain:
        return []
    for topic_filter in filters:
        probe.subscribe(topic_filter, 0)
    found = []
    for message in probe.retained(QUIET_SECONDS):
        if message.topic and not has_wildcard(message.topic):  # No PUBLISH could clear any other.
            stamper.detach(message)
            found.append(Publish(message.topic, stamp=message.stamp))
    return found
