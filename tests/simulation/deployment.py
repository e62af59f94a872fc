"""What is tested: real gates and the operator's commands, before a broker that keeps all that it has."""

from dataclasses import replace
from functools import partial

from tests.simulation.clocks import MachineClock
from tests.support.office import Office, finish
from tests.support.world import World
from veilmq.gate.roster import Roster
from veilmq.gate.screen import Screen
from veilmq.gate.sessions import Sessions
from veilmq.mqtt.packets import Connect
from veilmq.policy.stamper import Stamper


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

    answers_before_start = True

    def __init__(self, start, open_store, stamps_as_text):
        super().__init__(scripted=True)
        self.clock.time = start
        self.machine = MachineClock(self.clock)
        self.rule_store, self._stamps_as_text = open_store(self.machine), stamps_as_text
        self.routed = []
        """The payloads that the broker has taken in. Only the broker knows when a will goes out."""
        for name in ("publish", "announce"):
            setattr(self.broker.post, name, partial(self._route, getattr(self.broker.post, name)))
        self.start()

    def _route(self, route, message, *rest):
        self.routed.append(message.payload)
        route(message, *rest)

    def start(self):
        """Nothing of the rules stays in memory."""
        (clock := self.machine).restart()
        self.policy, earlier = self.rule_store.load(), self.services
        self.policy.steady_time, self.policy.certain_time = clock.now, clock.certain_time
        sessions = Sessions(earlier.sessions, self.store, earlier.limits, clock, self)
        self.services = replace(earlier, policy=self.policy, sessions=sessions, roster=Roster(), clock=clock)
        self.broker.post.screen = Screen(self.policy, sessions, earlier.tally)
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
        peer.connect(client_id, keep_alive=0, **options)
        assert peer.connack.reason == 0, peer.connack
        return peer
