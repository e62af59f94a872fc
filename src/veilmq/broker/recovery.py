"""Rebuilds the broker's state from its journal."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

from veilmq.broker import journal
from veilmq.broker.backlog import Backlog
from veilmq.broker.broker import Broker
from veilmq.broker.messages import QueuedCopy, StoredMessage, message_of
from veilmq.broker.routing import Subscription
from veilmq.mqtt.packets import MAX_PACKET_ID, Options


def recover(records: Iterable[journal.Record], broker: Broker, read_stamp: Callable[[str], Any]) -> None:
    """Loads the records that `journal.compaction` has reduced to what is still alive."""
    sessions, queues = broker.sessions.by_id, broker.queues
    copies: defaultdict[str, list[QueuedCopy]] = defaultdict(list)
    replays: list[journal.ReplayStarted] = []
    shared_identifiers: dict[tuple[int, ...], tuple[int, ...]] = {}
    for record in records:
        match record:
            case journal.Published():
                stored = StoredMessage.read(record, read_stamp)
                if record.retained:
                    broker.dispatcher.retained.keep(stored)
                for one in record.copies:
                    one.identifiers = shared_identifiers.setdefault(one.identifiers, one.identifiers)
                    copies[one.client_id].append(QueuedCopy.read(one, stored))
                    queues.last_number = max(queues.last_number, one.number)
            case journal.SessionSaved():
                session = broker.sessions.create(record.client_id)
                session.expiry, session.left_at, session.journaled = record.expiry, record.left_at, True
                session.will = message_of(record.will, read_stamp) if record.will else None
                session.outbox.backlog.durable = record.expiry > 0
                # libmosquitto keeps a resent QoS 2 message twice, and delivers it if its id soon comes again.
                session.outbox.last_packet_id = int(queues.clock.now() * 1000) % MAX_PACKET_ID
            case journal.Subscribed():
                options, session = Options.from_byte(record.options), sessions[record.client_id]
                subscription = Subscription.of(session, record.name, options, record.identifiers)
                broker.dispatcher.router.add(record.name, subscription)
            case journal.Unreleased():
                sessions[record.client_id].unreleased.add(record.packet_id)
            case journal.Paged():
                _recover_paged(record, broker)
            case journal.ReplayStarted():
                replays.append(record)
                queues.last_number = max(queues.last_number, record.number)
    for client_id, queued in copies.items():
        for copy in sorted(queued, key=lambda copy: (not copy.replayed, copy.number)):
            sessions[client_id].outbox.restore(copy)
    for owed in replays:
        subscription = sessions[owed.client_id].subscriptions[owed.name]
        broker.dispatcher.replay_retained(owed.name, subscription, owed.number)
    # A client that was connected at a crash has sent no DISCONNECT, so its will is due.
    for session in list(sessions.values()):
        broker.sessions.leave(session)


def _recover_paged(paged: journal.Paged, broker: Broker) -> None:
    queues = broker.queues
    if paged.client_id:
        backlog = broker.sessions.by_id[paged.client_id].outbox.backlog
    else:
        backlog = Backlog("", queues)
        backlog.durable = True
        backlog.want_pages()
    backlog.set_paged(paged)
    queues.last_number = max(queues.last_number, paged.queue, paged.last)
