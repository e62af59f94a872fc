"""Unruly clients, a slow or failing store and a moving clock, against gates and the embedded broker."""

import sys
from collections import Counter
from contextlib import suppress

from tests.fuzz import inputs
from tests.support.world import Peer, World
from veilmq.errors import Refusal
from veilmq.limits import Limits
from veilmq.mqtt.codes import Reason, Version, Violation
from veilmq.mqtt.packets import Publish
from veilmq.mqtt.stream import Decoder
from veilmq.mqtt.wire import MAX_VARINT

SEATS = 3
TIGHT = {
    "packet_size": [200],
    "topic_depth": [2],
    "topic_aliases": [0, 1],
    "receive_maximum": [1, 2],
    "subscriptions": [2],
    "reservations": [1],
    "presubscriptions": [1],
    "queue_messages": [2],
    "queue_bytes": [500],
    "retained_messages": [1],
}


class WatchedWorld(World):
    def __init__(self, **given):
        self.errors = []
        super().__init__(**given)

    def report(self, kind, client_id, detail):
        super().report(kind, client_id, detail)
        if kind == "internal error":
            self.errors.append(sys.exception() or AssertionError(detail))


class Recorder(Peer):
    """Reads its answers afterwards. An error raised in `write` would look to the gate like the client's."""

    def __init__(self, world):
        super().__init__(world, Version.V5)
        self.sent, self.written, self.gone = b"", b"", False

    def write(self, data):
        self.written += data

    def answers(self):
        # Damage to the CONNECT may have changed the version that it asks for.
        opening = Decoder(MAX_VARINT)
        with suppress(Violation):
            next(opening.feed(self.sent), None)
        return list(Decoder(MAX_VARINT, opening.version or Version.V3_1_1).feed(self.written))


def generate(rng):
    versions, steps, damage = {}, [], rng.choice([0, 0.02, 0.1])
    for _ in range(rng.randint(10, 80)):
        seat = rng.randrange(SEATS)
        if seat not in versions or inputs.chance(rng, 0.12):
            versions[seat] = rng.choice([*Version, Version.V5, Version.V5])
            steps.append(("open", seat, None))
            packets = [inputs.connect(rng, versions[seat]), inputs.subscribe(rng, versions[seat])]
        elif inputs.chance(rng, 0.8):
            packets = [inputs.packet(rng, versions[seat]) for _ in range(rng.choice([1, 1, 2, 5]))]
        else:
            events = [("drop", None), ("wait", rng.choice([1, 6, 40, 400])), ("commit", None)]
            events += [(name, inputs.chance(rng, 0.5)) for name in ("congest", "slow store")]
            action, value = rng.choice([*events, ("full store", inputs.chance(rng, 0.3))])
            steps.append((action, seat, value))
            continue
        stream = b"".join(inputs.frame(rng, packet, versions[seat], damage) for packet in packets)
        steps.append(("send", seat, inputs.split(rng, stream)))
    return inputs.some(rng, TIGHT), steps


def check(case):
    limits, steps = case
    world, seats, peers = WatchedWorld(limits=Limits(**limits)), {}, []
    for action, seat, value in steps:
        if action == "open":
            seats[seat] = Recorder(world)
            peers.append(seats[seat])
        else:
            act(world, seats[seat], action, value)
        world.clock.advance()

    world.store.slow, world.store.failure = False, None
    world.store.finish()
    for peer in peers:
        act(world, peer, "drop", None)
    world.clock.advance(1000)
    if world.errors:
        raise world.errors[0]
    assert all(peer.closed for peer in peers), "a gate outlived its connection"
    assert world.client("one").connack.reason == Reason.SUCCESS, "a client id is still held"

    answers = [packet for peer in peers for packet in peer.answers()]
    delivered = sum(isinstance(packet, Publish) for packet in answers)
    return Counter(world.incidents, connections=len(peers), answers=len(answers), deliveries=delivered)


def act(world, peer, action, value):
    match action:
        case "send" if not peer.gone:
            peer.sent += b"".join(value)
            for chunk in value:
                peer.gate.receive(chunk)
        case "drop" if not peer.gone:
            peer.gone = True
            peer.drop()
        case "congest" if not peer.gone:
            peer.gate.set_congested(value)
        case "wait":
            world.clock.advance(value)
        case "commit":
            world.store.finish()
        case "slow store":
            world.store.slow = value
        case "full store":
            world.store.failure = Refusal(Reason.QUOTA_EXCEEDED, "the disk is full") if value else None
