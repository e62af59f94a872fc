"""Traffic that runs while one subject's consent is flipped, and the record of who did what, and when.

A client sees no instant inside the server, only bounds on it. So a copy is *forbidden* if no instants within
its bounds would permit it, *owed* if all would, and otherwise free to come or not.
"""

from bisect import bisect_right
from collections import Counter
from itertools import count
from math import inf
from threading import Condition
from typing import NamedTuple

from tests.support.waiting import DEADLINE
from veilmq.mqtt import packets as p

LEAD = 2
"""Rounds that a publisher may be ahead of the readers that keep up."""
MAX_ROUNDS = 100_000
STALL_EVERY = 10


class Span(NamedTuple):
    """Something took effect in between."""

    asked: float
    confirmed: float


class Record:
    """Its time is a counter, so no two events are at once."""

    def __init__(self):
        self.tick, self.changed = count().__next__, Condition()
        self.flips = []
        """A grant, a withdrawal, a grant and so on."""
        self.sent = {qos: [] for qos in (0, 1, 2)}
        """For the publisher at each QoS, when each round began."""
        self.acknowledged = {}
        self.stopping = False

    def wait(self, condition):
        with self.changed:
            assert self.changed.wait_for(condition, DEADLINE), "the traffic has stalled"

    def notify(self):
        with self.changed:
            self.changed.notify_all()

    def publish(self, client, qos, readers):
        """Each round is about ann, then bob. He always consents, so his shows that hers has been judged."""
        for number in range(MAX_ROUNDS):
            self.wait(lambda n=number: self.stopping or all(len(r.fences[qos]) > n - LEAD for r in readers))
            last = self.stopping
            self.sent[qos].append(self.tick())
            if answer := client.publish(f"fleet/ann/{qos}", str(number), qos):
                assert answer.reason == 0, answer
                self.acknowledged[qos, number] = self.tick()
            client.publish(f"fleet/bob/{qos}", "last" if last else "", qos)
            if last:
                return
        raise AssertionError("the flips took too long")

    def judge(self, reader):
        """Counts the copies about ann, by what was right and whether they came."""
        flips = self.flips + [Span(inf, inf)] * (len(self.flips) % 2)
        grants, withdrawals = flips[::2], flips[1::2]
        asked, found = [grant.asked for grant in grants], Counter()
        for qos, fences in reader.fences.items():
            for number, fence in enumerate(fences):
                sent, copy = self.sent[qos][number], reader.copies.get((qos, number))
                judged = copy or Span(sent, fence.confirmed)
                judged_after = max(sent, judged.asked)
                stamped_before = min(self.acknowledged.get((qos, number), inf), judged.confirmed)
                # The last grant under which it may have been stamped. Earlier ones ended sooner still.
                latest = bisect_right(asked, stamped_before) - 1
                if latest < 0 or withdrawals[latest].confirmed < judged_after:
                    right = "forbidden"
                elif grants[latest].confirmed < sent and judged.confirmed < withdrawals[latest].asked:
                    right = "owed"
                else:
                    right = "free"
                found[right, "came" if copy else "withheld"] += 1
        return found


class Reader:
    """One that stalls has a window of one, so what it gets was judged after its last acknowledgement."""

    def __init__(self, record, name, purpose, client, levels, *, stalls=False):
        self.record, self.name, self.purpose, self.client, self.stalls = record, name, purpose, client, stalls
        self.copies, self.fences = {}, {qos: [] for qos in levels}

    def read(self):
        record, running, opened, next_stall = self.record, set(self.fences), -1, STALL_EVERY
        while running:
            packet = self.client.receive()
            if isinstance(packet, p.Pubrel):
                self.client.send(p.Pubcomp(packet.packet_id))
                continue
            assert isinstance(packet, p.Publish), f"{self.name} got {packet}"
            judged = Span(opened, record.tick())
            if packet.topic.startswith("fleet/ann/"):
                key = packet.qos, int(packet.payload)
                assert key not in self.copies, f"{self.name} got {key} twice"
                assert key[1] == len(self.fences[packet.qos]), f"{self.name} got {key} out of order"
                self.copies[key] = judged
            else:
                self.fences[packet.qos].append(judged)
                running -= {packet.qos} if packet.payload else set()
                record.notify()
            if self.stalls:
                if len(record.flips) >= next_stall:  # A backlog builds up across the next flips.
                    end = len(record.flips) + 2
                    record.wait(lambda end=end: record.stopping or len(record.flips) >= end)
                    next_stall = end + STALL_EVERY + 1
                opened = record.tick()
            if packet.qos:
                self.client.send((p.Puback if packet.qos == 1 else p.Pubrec)(packet.packet_id))
