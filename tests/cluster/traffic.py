"""Cars and readers that reconnect through any failure, while ann's consent is flipped. Bob always consents.

`Record` judges the copies about ann. Every round about bob that a car saw acknowledged has to arrive.
"""

import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from math import inf
from threading import Event, Lock
from types import SimpleNamespace

from tests.support.flipping import MAX_ROUNDS, Record, Span
from tests.support.raw import Raw
from tests.support.waiting import eventually

TIMEOUT = 90
PACE = 0.05
"""Seconds between two rounds, or two attempts."""
ROUNDS_A_FLIP = 4
_BROKEN = OSError, AssertionError
"""A raw client asserts that it gets the packet it expects, and not a DISCONNECT."""


class Client:
    def __init__(self, traffic, name, port):
        self.traffic, self.record, self.name, self.port = traffic, traffic.record, name, port
        self.connections, self.raw = 0, None

    def stay_connected(self, work, **options):
        while not self.traffic.over.wait(PACE):
            with suppress(*_BROKEN), closing(Raw(self.port)) as self.raw:
                if self.raw.connect(self.name, **options).connack.reason == 0:
                    self.connections += 1
                    work()

    def hang_up(self):
        with suppress(OSError, AttributeError):
            self.raw.socket.shutdown(socket.SHUT_RDWR)


class Car(Client):
    rounds = 0
    """Those that are acknowledged."""

    def run(self):
        self.stay_connected(self._drive)

    def _drive(self):
        sent = self.record.sent[self.name]
        while self.rounds < MAX_ROUNDS and not self.traffic.over.wait(PACE):
            key = self.name, self.rounds
            if is_first_attempt := len(sent) == self.rounds:
                sent.append(self.record.tick())
            else:  # Nothing bounds when it was stamped: a gateway that thaws may yet take an earlier attempt.
                self.record.acknowledged.pop(key, None)
            if self._publish("ann"):
                if is_first_attempt:
                    self.record.acknowledged[key] = self.record.tick()
                self.rounds += self._publish("bob")

    def _publish(self, subject):
        return self.raw.publish(f"fleet/{subject}/{self.name}", str(self.rounds)).reason == 0


class Reader(Client):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.subscribed = Event()
        self.copies, self.fences = {}, {}

    def run(self):
        self.stay_connected(self._read, persistent=True)

    def missing(self, rounds):
        return [(car, n) for car, many in rounds.items() for n in range(many) if (car, n) not in self.fences]

    def _read(self):
        if not self.subscribed.is_set():  # Only once, so that a lost session shows as lost messages.
            assert self.raw.subscribe("!AP/fleet/HASH{research}") == [1]
            self.subscribed.set()
        in_order = set()
        while True:
            message = self.raw.message()
            _, subject, car = message.topic.split("/")
            key, judged = (car, int(message.payload)), Span(-1, self.record.tick())
            if subject == "ann":
                self.copies.setdefault(key, judged)
            elif key not in self.fences:
                # Ann's round lies between two of bob's. After a resend it may be judged later than they.
                in_order |= set() if message.dup else {key}
                self.fences[key] = judged if {key, (car, key[1] - 1)} <= in_order else Span(-1, inf)


class Traffic:
    """There is a car and a reader for each port."""

    def __init__(self, desks, ports):
        self.desks = desks
        """The gateways through which consent is flipped, in turn."""
        self.record, self.over, self.failed_flips = Record(), Event(), 0
        self.cars = [Car(self, f"car{number}", port) for number, port in enumerate(ports)]
        self.readers = [Reader(self, f"reader{number}", port) for number, port in enumerate(ports)]
        self.record.sent = {car.name: [] for car in self.cars}
        self._flipping, self._jobs = Lock(), []

    @contextmanager
    def running(self):
        self.desks[0].admin.grant("bob", "research")
        clients = [*self.cars, *self.readers]
        with ThreadPoolExecutor(len(clients) + 1) as pool:
            try:
                self._jobs += [pool.submit(reader.run) for reader in self.readers]
                self.wait(lambda: all(reader.subscribed.is_set() for reader in self.readers))
                self._jobs += [pool.submit(job) for job in (self._flip, *(car.run for car in self.cars))]
                yield self
            finally:
                self.over.set()
                for client in clients:
                    client.hang_up()

    def wait(self, condition):
        def check():
            assert not [job.result() for job in self._jobs if job.done()], "a client has given up"
            return condition()

        return eventually(check, TIMEOUT)

    def rounds(self):
        return {car.name: car.rounds for car in self.cars}

    def wait_for_flips(self, cars, how_many=4):
        """With these cars on the road."""
        flips, rounds = len(self.record.flips) + how_many, {car: car.rounds + how_many for car in cars}
        self.wait(lambda: len(self.record.flips) >= flips and all(x.rounds >= n for x, n in rounds.items()))

    @contextmanager
    def while_granted(self):
        """No flip is under way, and the next is a withdrawal."""

        def hold():
            if not self._flipping.acquire(blocking=False):
                return False
            if not (is_granted := len(self.record.flips) % 2):
                self._flipping.release()
            return is_granted

        self.wait(hold)
        try:
            yield
        finally:
            self._flipping.release()

    def settle(self):
        """Waits for all that is acknowledged. Gives each reader's copies about ann, as `Record` counts."""
        rounds = self.rounds()
        with suppress(AssertionError):
            self.wait(lambda: not any(reader.missing(rounds) for reader in self.readers))
        lost = {reader.name: missing for reader in self.readers if (missing := reader.missing(rounds))}
        assert not lost, f"acknowledged, permitted and lost: {lost}"
        with self.while_granted():
            return [self._judge(reader, rounds) for reader in self.readers]

    def _judge(self, reader, rounds):
        fences = {car: [reader.fences[car, n] for n in range(many)] for car, many in rounds.items()}
        return self.record.judge(SimpleNamespace(fences=fences, copies=reader.copies))

    def _flip(self):
        flips = self.record.flips
        while not self.over.is_set():
            with self._flipping:
                asked = self.record.tick()
                act = {
                    "act": ("granted", "withdrawn")[len(flips) % 2],
                    "subject": "ann",
                    "purpose": "research",
                }
                # It never gives up on an answer, or the act could take effect after the next one.
                while self.desks[len(flips) // 3 % len(self.desks)].call("POST", "consents", act)[0] >= 300:
                    self.failed_flips += 1
                    if self.over.wait(PACE):
                        return
                flips.append(Span(asked, self.record.tick()))
            self._dwell()

    def _dwell(self):
        """For a few rounds, unless the cars are all stuck."""
        before = self.rounds()
        for _ in range(5 * ROUNDS_A_FLIP):
            if self.over.wait(PACE) or any(x.rounds - before[x.name] >= ROUNDS_A_FLIP for x in self.cars):
                return
