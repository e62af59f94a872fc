"""What is tested: real gates and the operator's commands, before a broker that keeps all that it has."""

from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from unittest.mock import patch

from tests.simulation.clocks import MachineClock
from tests.support.office import Office, finish
from tests.support.world import World
from veilmq.broker.journal import Published
from veilmq.errors import Refusal
from veilmq.gate.connections import ConnectionsByPrincipal
from veilmq.gate.outbound.pseudonym_keys import KeyRequests
from veilmq.gate.outbound.queue_filter import QueueFilter
from veilmq.gate.outbound.sender import Sender
from veilmq.mqtt.codes import Reason
from veilmq.mqtt.packets import Connect
from veilmq.policy.consent.subject_changes import PutPseudonymKeys
from veilmq.policy.disclosure import Discloser
from veilmq.policy.wire.stamp_signing import Stamper
from veilmq.sessions.local import SessionRegistry


class Link:
    """A connection to the broker on which stamps travel as signed text, as they do to a remote one."""

    def __init__(self, connection, key, as_text):
        self._connection, self._stamper, self._as_text = connection, Stamper(key), as_text
        self.pause, self.resume, self.close = connection.pause, connection.resume, connection.close

    def send(self, packet):
        if isinstance(packet, Connect) and packet.will:
            packet = replace(packet, will=self._outgoing(packet.will))
        self._connection.send(packet)

    def publish(self, message):
        self._connection.publish(self._outgoing(message))

    def publish_own(self, will):
        self._connection.publish_own(self._outgoing(will))

    def start(self, deliver):
        def incoming(message, *how):
            if message.stamp is None:
                self._stamper.detach(message := replace(message))
            deliver(message, *how)

        self._connection.start(incoming)

    def _outgoing(self, message):
        if not self._as_text:
            return message
        return replace(message, properties=self._stamper.properties_of(message), stamp=None)


class Deployment(World):
    """The broker and the sessions outlive every restart and restore, and no erasure cleans them."""

    is_embedded = True

    def __init__(self, start, open_store, stamps_as_text, queues_are_long):
        super().__init__(scripted=True, limits={"queue_messages": 9} if queues_are_long else {})
        self.clock.time = start
        self.machine = MachineClock(self.clock)
        self.rule_store, self._stamps_as_text = open_store(self.machine), stamps_as_text
        self.routed, self.screened, self.disk_is_full = [], [], False
        """The payloads that the broker has taken in, and each reader and payload that it did not queue."""
        dispatcher, propose = self.broker.dispatcher, self.journal.propose
        dispatcher.publish, dispatcher.announce = (
            partial(self._publish, dispatcher.publish),
            partial(self._announce, dispatcher.announce),
        )
        self.journal.propose = partial(self._propose, propose)
        self.store.commit = partial(self._store, self.store.commit)
        self.left_out = Counter()
        self.start()

    @contextmanager
    def telling_records_apart(self):
        """The audit counts a copy once, and again for the records left out. `left_out` gets the latter."""
        further, disclose, count = {}, Discloser.disclose, Sender.count

        def disclosing(*arguments):
            found = disclose(*arguments)
            further.update((id(one), one) for one in found.further)
            return found

        def counting(sender, outcome):
            self.left_out[outcome[1]] += id(outcome) in further
            count(sender, outcome)

        with patch.object(Discloser, "disclose", disclosing), patch.object(Sender, "count", counting):
            yield

    def set_disk(self, *, is_full):
        self.disk_is_full = self.policy.unrecorded = is_full

    def retained_topics(self):
        """In the order in which a subscription gets them."""
        return [one.message.topic for one in self.broker.dispatcher.retained.walk("#", self.clock.now) if one]

    def withholds(self, client_id, identifiers, message, is_long):
        if is_withheld := self._queue_filter.withholds(client_id, identifiers, message, is_long):
            self.screened.append((client_id, message.payload))
        return is_withheld

    def _publish(self, publish, message, publisher, answer):
        def answered(message, refusal):
            if refusal:
                self.routed.remove(message.payload)
            answer(message, refusal)

        self.routed.append(message.payload)
        publish(message, publisher, answered)

    def _announce(self, announce, message, *rest):
        self.routed.append(message.payload)
        announce(message, *rest)

    def _store(self, commit, change, done, by=""):
        """A pseudonym's key is stored with the rules, while its message waits."""

        def write():
            self.commit(change)
            done(None)

        if isinstance(change, PutPseudonymKeys):
            self.clock.call_later(0, write)
        else:
            commit(change, done, by)

    def _propose(self, propose, records, size, done):
        if self.disk_is_full and any(isinstance(one, Published) for one in records):
            done(Refusal(Reason.QUOTA_EXCEEDED, "the disk is full"))
        else:
            propose(records, size, done)

    def start(self):
        """Nothing of the rules stays in memory."""
        (clock := self.machine).restart()
        self.policy, earlier = self.rule_store.load(), self.services
        self.policy.use_clock(clock)
        sessions = SessionRegistry(earlier.sessions, self.store, earlier.limits, clock, self)
        fresh = {"connections": ConnectionsByPrincipal(), "key_requests": KeyRequests()}
        self.services = replace(earlier, policy=self.policy, sessions=sessions, clock=clock, **fresh)
        self._queue_filter, self.broker.dispatcher.queue_filter = (
            QueueFilter(self.policy, sessions, earlier.tally),
            self,
        )
        self.policy.unrecorded = self.disk_is_full
        self.office, self._links = Office(self, self.commit), []
        finish(self.office.eraser.resume())

    def crash(self):
        """The broker loses every connection, and no gate has a last word."""
        for link in self._links:
            link.close()

    def commit(self, *changes):
        for change, revision in zip(changes, self.rule_store.write(changes), strict=True):
            self.services.apply(change, revision)

    def connect(self, gate):
        self._links.append(Link(self.broker.connect(gate), self.policy.stamp_key, self._stamps_as_text))
        return self._links[-1]

    def report(self, kind, client_id, detail):
        self.incidents.append((kind, detail))

    def login(self, user, client_id, version=5, **options):
        peer = self.peer(version)
        peer.certified_name = user
        peer.connect(client_id, **{"keep_alive": 0, **options})
        assert peer.connack.reason == 0, peer.connack
        return peer
