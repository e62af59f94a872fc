"""The real protocol core on real files, with a broker and a clock that the test controls."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from veilmq.crypto.keys import Key
from veilmq.sealed.authority_state import StreamState
from veilmq.sealed.collector import Collector
from veilmq.sealed.frames import Kind
from veilmq.sealed.inbox import Inbox
from veilmq.sealed.keychain import Keychain
from veilmq.sealed.modes import settings_for
from veilmq.sealed.opener import Opener
from veilmq.sealed.sealer import Outbox
from veilmq.sealed.sender import Sender

TOPICS = ["a", "b", "c"]
CELL, BEACON, RETENTION = 16, 5, 100_000


@dataclass(eq=False)
class Session:
    filters: set = field(default_factory=set)
    queue: list = field(default_factory=list)

    def take(self):
        batch, self.queue = self.queue, []
        return batch


class Broker:
    def __init__(self):
        self.sessions, self.retained = [], {}

    def session(self):
        self.sessions.append(Session())
        return self.sessions[-1]

    def publish(self, messages, *, retain=False):
        for topic, payload in messages:
            if retain:
                self.retained[topic] = payload
            for session in self.sessions:
                if topic in session.filters or topic.rpartition("/")[0] + "/+" in session.filters:
                    session.queue.append((topic, payload))

    def subscribe(self, session, filters):
        session.filters.update(filters)
        session.queue += [(topic, self.retained[topic]) for topic in filters if topic in self.retained]


@dataclass(eq=False)
class Sent:
    topic: str
    payload: bytes
    retain: bool
    owed_to: set
    first_gen: int = 0
    gen: int = 0
    sid: str = ""
    mseq: int = 0


def unsynced(state_file):
    """A crash here is the process's, so nothing need wait for the disk."""
    state_file.sql.execute("PRAGMA synchronous = OFF")
    return state_file


class Publisher:
    def __init__(self, world, key):
        self.world, self.key, self.session = world, key, world.broker.session()
        self.outbox = unsynced(Outbox(world.folder / "publisher", "publisher"))
        self.accepted = defaultdict(list)
        self.restart(resumed=False)

    def restart(self, *, resumed):
        world = self.world
        self.sender, self._waiting = Sender(world.stream, self.key, self.outbox), {}
        if not resumed:
            self.session.take()
        world.broker.subscribe(self.session, self.sender.filters)
        self.session.queue += [one for one in world.broker.retained.items() if one[0] == world.stream.beacons]
        self._receive()
        self.sender.check_state()
        self.sender.reconnected(resumed=resumed)
        self._note_what_is_sealed()

    def submit(self, sent):
        self._waiting[self.sender.sealer.submit(sent.topic, sent.payload, retain=sent.retain)] = sent
        self.seal()

    def seal(self):
        sealer = self.sender.sealer
        if not sealer.unsent if sealer.settings.tick else sealer.backlog.messages:
            sealer.commit(self.world.now)
        for message in [message for message in self._waiting if message.accepted]:
            self.accepted[message.topic].append(self._waiting.pop(message))

    def turn(self):
        world, sender, sealer = self.world, self.sender, self.sender.sealer
        self._receive()
        sender.queue_snapshot(world.now)
        self.seal()
        if frames := sealer.next_unsent():
            world.broker.publish((world.stream.data_topic(name), frame) for name, frame in frames)
            sealer.mark_sent(frames[-1][1])
        world.broker.publish(sender.beacon(world.now), retain=True)
        world.broker.publish(sender.replays(world.now))

    @property
    def is_busy(self):
        return bool(self._waiting)

    def _receive(self):
        for topic, payload in self.session.take():
            self.sender.receive(topic, payload, self.world.now)

    def _note_what_is_sealed(self):
        sealer = self.sender.sealer
        next_round = sealer.backlog.next_round

        def noting(width):
            slots = next_round(width)
            for topic, message, kind, _ in slots:
                if sent := self._waiting.get(message):
                    sent.first_gen = sent.first_gen or sealer.grant.gen
                    if kind is Kind.MESSAGE:
                        sent.gen, sent.sid = sealer.grant.gen, sealer.grant.sid.hex()
                        sent.mseq = sealer.counters.topics.get(topic, (0, 0))[1] + 1
            return slots

        sealer.backlog.next_round = noting


class Subscriber:
    def __init__(self, world, name, key, wishes):
        self.world, self.key, self.wishes, self.session = world, key, wishes, world.broker.session()
        self._path, self._names = world.folder / name, set()
        self.events, self.has_crashed = [], False
        self._start(resumed=False)

    def crash(self):
        self.has_crashed = True
        self.inbox.close()
        self._start(resumed=True)

    def reconnect(self, *, resumed):
        if not resumed:
            self.session.filters, self.session.queue = set(), []
        self.collector.reconnected(resumed=resumed)
        self._receive()
        self._slide()
        self.world.broker.subscribe(self.session, self.collector.filters)

    def turn(self):
        self._receive()
        self._slide()
        self.world.broker.subscribe(self.session, self.collector.filters_to_repeat(self.world.now))
        self.world.broker.publish(self.collector.requests(self.world.now))

    def read(self, most=10_000):
        for _ in range(most):
            if not (event := self.opener.take()):
                return
            self.events.append(event)

    def _start(self, *, resumed):
        stream, dropped = self.world.stream, Counter()
        self.inbox = unsynced(Inbox(self._path, "subscriber"))
        self.keychain = Keychain(stream, self.key, self.inbox, self.wishes)
        self.collector = Collector(stream, self.key, self.inbox, self.keychain, dropped)
        self.opener = Opener(self.inbox, self.keychain, dropped)
        self.reconnect(resumed=resumed)

    def _receive(self):
        if batch := self.session.take():
            self.collector.receive(batch, self.world.now)

    def _slide(self):
        wanted = self.collector.data_filters()
        self.session.filters = self.session.filters - self._names | wanted
        self._names = wanted


class World:
    def __init__(self, folder, mode, **chosen):
        self.folder, self.now, self.broker, self.subscribers = folder, 1.8e9, Broker(), {}
        chosen = {"cell": CELL, "beacon": BEACON, "retention": RETENTION, **chosen}
        self.settings, key = settings_for(mode, len(TOPICS), accept_weak=True, **chosen), Key.new()
        self.ledger = StreamState.new(Key.new(), key.public, TOPICS, self.settings, self.now)
        self.stream, self._authority = self.ledger.stream, self.broker.session()
        self.broker.subscribe(self._authority, [self.stream.choices])
        self.announce()
        self.publisher = Publisher(self, key)

    def announce(self):
        self.broker.publish(self.ledger.announcements(), retain=True)

    def grant(self, name, topics, *, fresh=False):
        known = self.subscribers.get(name)
        key = known.key if known else Key.new()
        filters, choices = ([], 2) if self.settings.mode == "ot" else (topics, 0)
        self.ledger.grant(name, key.public, filters, choices, self.now, fresh=fresh)
        self.announce()
        if not known:
            self.subscribers[name] = Subscriber(self, name, key, topics[:2])
            self.subscribers[name].turn()

    def answer_choices(self):
        current = {self.stream.member_id(one.key.signing) for one in self.ledger.current_members}
        for _, request in self._authority.take():
            if request[1:17] in current:
                self.broker.publish(
                    self.ledger.announcements([self.ledger.take_choice(request)]), retain=True
                )

    def turn(self, seconds):
        self.now += seconds
        self.answer_choices()
        self.publisher.turn()
        for subscriber in self.subscribers.values():
            subscriber.turn()
            subscriber.read()

    def close(self):
        self.publisher.outbox.close()
        for subscriber in self.subscribers.values():
            subscriber.inbox.close()
