"""Gates and the embedded broker with no socket, disk or real time, for tests of timing and order."""

from dataclasses import dataclass
from itertools import count

from tests.support.gateway import PLAIN_TOPICS
from tests.support.raw import Raw
from veilmq.blind.commands import BlindCommandVerifier
from veilmq.broker.broker import Broker
from veilmq.config.guests import guests_of
from veilmq.config.settings import Settings
from veilmq.gate.connections import ConnectionsByPrincipal, ConnectThrottle
from veilmq.gate.context import Services
from veilmq.gate.gate import Gate
from veilmq.gate.outbound.queue_filter import QueueFilter
from veilmq.mqtt.codes import Version
from veilmq.policy.changes import PolicyState
from veilmq.policy.engine import Policy
from veilmq.policy.outcomes import Tally
from veilmq.policy.revisions import next_revision
from veilmq.policy.wire.commands import Parser
from veilmq.sessions.local import SessionRegistry
from veilmq.sessions.model import SessionChange


@dataclass(eq=False)
class Timer:
    due: float
    callback: object
    timers: list

    def cancel(self):
        if self in self.timers:
            self.timers.remove(self)


class Clock:
    def __init__(self):
        self.time, self.timers = 1_000_000.0, []

    def now(self):
        return self.time

    time_of_day = now

    def call_later(self, seconds, callback):
        self.timers.append(timer := Timer(self.time + seconds, callback, self.timers))
        return timer

    def advance(self, seconds=0):
        end = self.time + seconds
        while due := [timer for timer in self.timers if timer.due <= end]:
            timer = min(due, key=lambda timer: timer.due)
            timer.cancel()
            self.time = max(self.time, timer.due)
            timer.callback()
        self.time = end


class Store:
    """Commits at once, unless it is `slow`: then only at `finish`."""

    def __init__(self, world):
        self.world, self.slow, self.failure, self.waiting, self.written = world, False, None, [], []

    def commit(self, change, done, by=""):
        self.waiting.append((change, done))
        if not self.slow:
            self.finish()

    def finish(self):
        world = self.world
        while self.waiting:
            change, done = self.waiting.pop(0)
            if not self.failure:
                self.written.append(change)
                if not isinstance(change, SessionChange):
                    world.services.apply(change, next_revision(world.policy.revision, world.clock.now()))
            done(self.failure)


class Journal:
    """Commits at once, unless it is `slow`: then only at `finish`."""

    behind = slow = False
    failure = None

    def __init__(self):
        self.written, self.pending, self.waiting = [], [], []

    def note(self, record, size=0):
        self.pending.append((record, False))

    def propose(self, records, size, done):
        self.pending += [(record, True) for record in records]
        self.sync(done)

    def sync(self, done):
        self.waiting.append(done)
        if not self.slow:
            self.finish()

    def finish(self):
        pending, waiting, self.waiting = self.pending, self.waiting, []
        self.pending = [entry for entry in pending if self.failure and not entry[1]]
        if not self.failure:
            self.written += [record for record, _ in pending]
        for done in waiting:
            done(self.failure)


class ScriptedBroker:
    """An upstream whose every answer the test gives."""

    def __init__(self, gate):
        self.reply, self.sent, self.closed, self.paused = gate.reply, [], False, False
        self.send = self.publish = self.publish_own = self.sent.append

    def start(self, deliver):
        self.deliver = deliver

    def pause(self):
        self.paused = True

    def resume(self):
        self.paused = False

    def close(self):
        self.closed = True

    def take(self):
        taken = self.sent[:]
        self.sent.clear()
        return taken


class Peer(Raw):
    """A client, and at the same time the transport of its gate."""

    address, certified_name, built_in = "test", None, None

    def __init__(self, world, version):
        self.world, self.version, self.closed, self.reading = world, Version(version), False, True
        self.socket = self
        self._start()
        self.gate = Gate(world.services, self)

    def sendall(self, data):
        self.gate.receive(data)
        self.world.clock.advance()

    def recv(self, _):
        assert self.closed, "nothing more was sent to this client"
        return b""

    def write(self, data):
        self._packets.extend(self._decoder.feed(data))

    def set_reading(self, reading):
        self.reading = reading

    def close(self):
        self.closed = True

    def drop(self):
        self.gate.connection_lost()

    def take(self):
        """All that the gate has sent since the last look."""
        self.world.clock.advance()
        taken = [*self.set_aside, *self._packets]
        self.set_aside.clear()
        self._packets.clear()
        return taken


class World:
    checks_credentials = is_embedded = False

    def __init__(self, scripted=False, **given):
        settings = Settings(**{"anonymous": PLAIN_TOPICS, **given})
        self.clock, self.store, self.incidents, self.upstreams = Clock(), Store(self), [], []
        self.policy = Policy(PolicyState(mode=settings.mode), guests_of(settings), self.clock.now)
        self.journal = Journal()
        refuse = settings.queue_overflow == "refuse"
        self.broker = Broker(settings.limits, self.clock, self, self.journal, refuse_overflow=refuse)
        self.services = Services(
            blind_verifier=BlindCommandVerifier(),
            policy=self.policy,
            parser=Parser(settings.syntax, settings.limits),
            sessions=SessionRegistry([], self.store, settings.limits, self.clock, self),
            store=self.store,
            connections=ConnectionsByPrincipal(),
            tally=Tally(),
            connect_throttle=ConnectThrottle(self.clock),
            authenticator=None,
            broker=self if scripted else self.broker,
            limits=settings.limits,
            clock=self.clock,
            incidents=self,
        )
        self.broker.dispatcher.queue_filter = QueueFilter(
            self.policy, self.services.sessions, self.services.tally
        )
        self._names = count()

    def connect(self, gate):
        self.upstreams.append(ScriptedBroker(gate))
        return self.upstreams[-1]

    def report(self, kind, client_id, detail):
        self.incidents.append(kind)

    def peer(self, version=5):
        return Peer(self, version)

    def client(self, client_id=None, version=5, **options):
        return self.peer(version).connect(client_id or f"client{next(self._names)}", **options)

    def reader(self, *filters, qos=1, **options):
        client = self.client(**options)
        assert all(code < 0x80 for code in client.subscribe(*filters, qos=qos))
        return client
