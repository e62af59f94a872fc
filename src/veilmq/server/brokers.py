"""Starts the broker that stands behind the gates."""

import logging
from contextlib import AsyncExitStack

from veilmq.config.settings import Settings
from veilmq.folder import DataFolder
from veilmq.journal.embedded import EmbeddedBroker
from veilmq.mqtt.ports import Clock, Incidents
from veilmq.upstream.access import UpstreamAccess
from veilmq.upstream.connection import RemoteBroker

log = logging.getLogger("veilmq")


def start_broker(
    stack: AsyncExitStack,
    settings: Settings,
    access: UpstreamAccess | None,
    clock: Clock,
    incidents: Incidents,
    stamp_key: bytes,
) -> EmbeddedBroker | RemoteBroker:
    messages = DataFolder(settings.data).messages
    if access:
        if messages.exists():
            log.warning(
                "the embedded broker's messages in %s are not delivered, as an upstream is set", messages
            )
        remote = RemoteBroker(access, settings.limits, clock, incidents, stamp_key)
        stack.push_async_callback(remote.wait_until_closed)
        return remote
    refuse = settings.queue_overflow == "refuse"
    embedded = EmbeddedBroker(messages, settings.limits, clock, incidents, refuse_overflow=refuse)
    stack.push_async_callback(embedded.close)
    return embedded
