"""Starts the broker that stands behind the gates."""

import logging
from contextlib import AsyncExitStack

from veilmq.broker.broker import Broker
from veilmq.broker.recovery import recover
from veilmq.folder import DataFolder
from veilmq.mqtt.ports import AnyBroker, Clock, Incidents
from veilmq.policy.stamp_text import read_stamp
from veilmq.server.journal import DiskJournal
from veilmq.server.remote import RemoteBroker
from veilmq.server.settings import Settings
from veilmq.server.upstream import UpstreamAccess

log = logging.getLogger("veilmq")


def start_broker(
    stack: AsyncExitStack,
    settings: Settings,
    access: UpstreamAccess | None,
    clock: Clock,
    incidents: Incidents,
    stamp_key: bytes,
) -> AnyBroker:
    messages = DataFolder(settings.data).messages
    if access:
        if messages.exists():
            log.warning(
                "the embedded broker's messages in %s are not delivered, as an upstream is set", messages
            )
        remote = RemoteBroker(access, settings.limits, clock, incidents, stamp_key)
        stack.push_async_callback(remote.wait_until_closed)
        return remote
    journal = DiskJournal(messages)
    records = journal.load()
    stack.push_async_callback(journal.close)
    broker = Broker(
        settings.limits, clock, incidents, journal, refuse_overflow=settings.queue_overflow == "refuse"
    )
    recover(records, broker.sessions, broker.post, read_stamp)
    journal.keep_compact(broker.bytes_held)
    return broker
