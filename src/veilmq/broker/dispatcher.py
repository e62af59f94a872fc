"""Routes each message to its sessions, and journals it first if it must survive a crash."""

from collections.abc import Callable, Iterable

from veilmq.broker.backlog import Backlog, Queues
from veilmq.broker.journal import Published, Queued, Record, Unreleased
from veilmq.broker.messages import QueuedCopy, Revise, StoredMessage, content_of
from veilmq.broker.retained import Replay, Retained
from veilmq.broker.routing import Router, Session, Subscription
from veilmq.errors import Refusal
from veilmq.mqtt.codes import Reason
from veilmq.mqtt.packets import Publish
from veilmq.mqtt.ports import QueueFilter
from veilmq.mqtt.topics import split_share

Answer = Callable[[Publish, Refusal | None], None]


class Dispatcher:
    def __init__(self, queues: Queues, *, refuse_overflow: bool) -> None:
        self.router = Router()
        self.retained = Retained(queues.limits, queues.slicer)
        self.queue_filter: QueueFilter | None = None
        self.revise: Revise | None = None
        """Set during a purge, for the older messages that would enter a queue that is already purged."""
        self._queues = queues
        self._budget = queues.budget
        self._clock = queues.clock
        self._journal = queues.journal
        self._refuse_overflow = refuse_overflow

    def publish(self, message: Publish, publisher: Session | None, answer: Answer) -> None:
        """Routes a message, or refuses it for all. A QoS 0 message that is not retained gets no answer."""
        readers = self.router.readers(message.topic, publisher)
        if message.qos or message.retain:
            self._store_and_enqueue(message, readers, publisher, answer)
            return
        stored = None
        for reader in readers:
            outbox = reader.session.outbox
            if outbox.direct:
                outbox.direct(message, 0, False, False, 0, reader.identifiers)
            elif outbox.connected and not self._is_undeliverable(message, reader):
                stored = stored or StoredMessage.of(message, self._clock.now())
                self._enqueue(stored, reader, pump=True)

    def announce(self, message: Publish, publisher: Session | None = None) -> None:
        """Publishes a will or a notice. Nobody could send it again, so it does not depend on the disk."""
        readers = self.router.readers(message.topic, publisher)
        stored = self._revised(StoredMessage.of(message, self._clock.now()))
        if stored is None:
            return
        if message.retain:
            self._retain_announced(stored, publisher)
        for reader in readers:
            if not self._is_undeliverable(stored.message, reader):
                self._enqueue_and_journal(stored, reader)

    def replay_retained(self, name: str, reader: Subscription, number: int = 0) -> None:
        """Queues a subscription's retained messages. `number` is their position from before a restart."""
        topic_filter = split_share(name)[1]
        if self.retained.may_match(topic_filter):
            steps = self.retained.walk(topic_filter, self._clock.now)
            number = number or self._queues.next_number()
            replay = Replay(steps, reader.options.qos, reader.identifiers, number)
            reader.session.outbox.start_replay(name, replay)

    def return_to_group(self, copies: Iterable[QueuedCopy]) -> None:
        """Gives the copies of a member that left a shared subscription to the remaining members."""
        for copy in copies:
            group = self.router.group(copy.share) if copy.share and not copy.stored.void else None
            if group and (stored := self._revised(copy.stored)):
                self._enqueue_and_journal(stored, group.choose())

    def _revised(self, stored: StoredMessage) -> StoredMessage | None:
        return stored if self.revise is None else stored.revised(self.revise)

    def _enqueue_and_journal(self, stored: StoredMessage, reader: Subscription) -> None:
        if copy := self._enqueue(stored, reader, pump=False):
            reader.session.outbox.backlog.journal_copy(copy)
            reader.session.outbox.pump()

    def _retain_announced(self, stored: StoredMessage, publisher: Session | None) -> None:
        try:
            self.retained.check_room(stored, self._clock.now())
        except Refusal as refusal:
            client_id = publisher.client_id if publisher else ""
            self._queues.incidents.report("will not retained", client_id, refusal.text)
            return
        stored.number = self._queues.next_number()
        self.retained.keep(stored)
        self._journal.note(Published(content_of(stored.message), stored.expires_at, True, []), stored.size)

    def _store_and_enqueue(
        self, message: Publish, readers: list[Subscription], publisher: Session | None, answer: Answer
    ) -> None:
        stored = StoredMessage.of(message, self._clock.now())
        for reader in readers:
            if reader.session.outbox.direct is None:
                readers = [one for one in readers if not self._is_undeliverable(message, one)]
                break
        try:
            self._check_room(stored, readers)
        except Refusal as refusal:
            answer(message, refusal)
            return
        exactly_once = message.qos == 2 and message.packet_id and publisher and publisher.durable
        if message.retain or exactly_once or any(one.session.durable and one.options.qos for one in readers):
            stored.blocked = set()
        if message.retain:
            stored.number = self._queues.next_number()
            self.retained.keep(stored)
        copies: list[Queued] = []
        for reader in readers:
            copy = self._enqueue(stored, reader, pump=True)
            if copy is not None and copy.journaled:
                copies.append(copy.record(reader.session.client_id))
        if stored.blocked is None:
            answer(message, None)
            return

        def committed(refusal: Refusal | None) -> None:
            self._settle(stored, readers, failed=refusal is not None)
            answer(message, refusal)

        records: list[Record] = []
        if publisher and exactly_once:
            records.append(Unreleased(publisher.client_id, message.packet_id))
        if copies or message.retain:
            records.append(Published(content_of(message), stored.expires_at, message.retain, copies))
        self._journal.propose(records, stored.size, committed)

    def _is_undeliverable(self, message: Publish, reader: Subscription) -> bool:
        """Asks the queue filter about a copy that would have to wait. The gate judges others at once."""
        outbox = reader.session.outbox
        is_long = outbox.backlog.is_long
        would_wait = is_long if outbox.connected else message.qos > 0 and reader.options.qos > 0
        return (
            would_wait
            and self.queue_filter is not None
            and self.queue_filter.withholds(reader.session.client_id, reader.identifiers, message, is_long)
        )

    def _check_room(self, stored: StoredMessage, readers: list[Subscription]) -> None:
        message, budget = stored.message, self._budget
        if message.retain:
            self.retained.check_room(stored, self._clock.now())
        if message.qos and (self._refuse_overflow or budget.disk_refusal or budget.cannot_page):
            for reader in readers:
                session = reader.session
                if reader.options.qos and (cause := self._lack_of_room(session.outbox.backlog, stored)):
                    text = f"{cause}: `veilmq session list` shows the longest queues"
                    self._queues.incidents.report("publishers blocked", session.client_id, text)
                    raise Refusal(Reason.QUOTA_EXCEEDED, f"a reader is too far behind: {cause}")

    def _lack_of_room(self, backlog: Backlog, stored: StoredMessage) -> str | None:
        budget = self._budget
        if self._refuse_overflow and backlog.is_full(stored.size):
            return "its queue is full (limits.queue_messages, limits.queue_bytes)"
        if budget.disk_refusal and backlog.paged is not None:
            return budget.disk_refusal
        if budget.cannot_page and budget.memory > budget.memory_limit and not backlog.is_empty:
            return "the queues fill limits.queue_memory, and the disk cannot be written"
        return None

    def _settle(self, stored: StoredMessage, readers: list[Subscription], *, failed: bool) -> None:
        blocked, stored.blocked = stored.blocked, None
        stored.void = failed
        if stored.message.retain:
            self.retained.settle(stored)
        if failed:
            for reader in readers:
                reader.session.outbox.backlog.drop_refused()
        for wake in blocked or ():
            wake()

    def _enqueue(self, stored: StoredMessage, reader: Subscription, *, pump: bool) -> QueuedCopy | None:
        outbox, message = reader.session.outbox, stored.message
        qos = min(message.qos, reader.options.qos)
        if not qos and not outbox.connected:
            return None
        retain = message.retain and reader.options.retain_as_published
        copy = QueuedCopy(stored, qos, retain, reader.identifiers, reader.share)
        if pump and qos and stored.blocked is None and not outbox.backlog.durable and outbox.ready:
            outbox.add_and_send(copy)
            return copy
        outbox.add(copy)
        if pump:
            outbox.pump()
        return copy
