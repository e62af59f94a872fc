"""The observers of sealed topics, each with its control. `make observers` runs them at full size."""

import sys
from collections import Counter
from contextlib import nullcontext
from functools import partial
from itertools import pairwise
from unittest.mock import patch

from tests.sealed.tracing import TOPICS, staged
from tests.support.observing import FULL, Figure, four_errors, naive_bayes_accuracy, print_table, seeded
from veilmq.crypto import transfer
from veilmq.crypto.keys import Key
from veilmq.crypto.records import SIGNATURE
from veilmq.sealed import choosing, rounds
from veilmq.sealed.frames import Cipher, Header
from veilmq.sealed.modes import TransferOffer

HEADER_BYTES = 53
WATCHED_SECONDS = 3
BUSY_MESSAGES = 6
SIGNING_SECONDS = 20e-6
ROUNDS = 200
COSTLY_CONTROL_TRIALS = 1000
"""Fewer trials only make it harder for a control to be beaten."""


def hidden(name, accuracy, classes, trials):
    return Figure(name, accuracy, most=1 / classes + four_errors(1 / classes, trials))


def control(name, accuracy):
    return Figure(f"control, {name}", accuracy, least=0.95)


def topic(trials):
    """Which of 8 topics did a round carry? Each topic has its own payload, of its own length."""
    seal = Cipher.seal

    def seal_unpadded(*arguments):
        *others, body = arguments
        return seal(*others, body._replace(cell=body.cell[: body.length]))

    unpadded = patch.object(Cipher, "seal", seal_unpadded)
    unshuffled = patch.object(rounds._random, "shuffle", lambda _: None)
    return [
        *(hidden(mode, _topic_accuracy(mode, trials), 8, trials) for mode in ("fast", "paced", "full")),
        control("no padding", _topic_accuracy("fast", trials, unpadded)),
        control(
            "static names, one frame a round", _topic_accuracy("full", trials, frames=1, accept_weak=True)
        ),
        control("real frame first", _topic_accuracy("full", trials, unshuffled)),
    ]


def _topic_accuracy(mode, trials, weakening=None, **settings):
    def trace_of(number):
        features = []
        for name, frame in stage.send(sender, [(TOPICS[number], bytes([number]) * (8 + 4 * number))]):
            hint, ciphertext = Header.of(frame).hint, frame[HEADER_BYTES:]
            features += len(frame), name, hint, ciphertext, *name[:2], *hint[:2], *ciphertext[:33:4]
        sender.sealer.prune(stage.clock.now)
        return features

    with (
        seeded(1) as random,
        staged(mode, random, **settings) as stage,
        stage.sender() as sender,
        weakening or nullcontext(),
    ):
        return naive_bayes_accuracy(trace_of, len(TOPICS), trials, random)


def timing(trials):
    """Was the publisher busy or idle for 3 ticks? From the counts and gaps of its frames and beacons."""
    return [
        hidden("paced", _timing_accuracy("paced", trials), 2, trials),
        control("fast", _timing_accuracy("fast", trials)),
    ]


def _timing_accuracy(mode, trials):
    sign = Key.sign

    def sign_slowly(key, data):
        """Cover is not signed, so a real frame takes longer to seal."""
        stage.clock.now += SIGNING_SECONDS
        return sign(key, data)

    def trace_of(is_busy):
        began = stage.clock.now
        for offset in sorted(random.uniform(0, WATCHED_SECONDS) for _ in range(BUSY_MESSAGES * is_busy)):
            job = partial(publisher.publish, random.choice(TOPICS), b"news", wait=False)
            wire.errands.append((began + offset, job))
        wire.sent.clear()
        while stage.clock.now < began + WATCHED_SECONDS:
            wire.turn()
        frames = [moment for moment, name, _ in wire.sent if name != stage.stream.beacons]
        beacons = [moment for moment, name, _ in wire.sent if name == stage.stream.beacons]
        everything = sorted({*frames, *beacons})
        return len(frames), len(beacons), *_gaps(sorted(set(frames))), *_gaps(beacons), *_gaps(everything)

    with (
        seeded(2) as random,
        staged(mode, random) as stage,
        stage.publisher() as (publisher, wire),
        patch.object(Key, "sign", sign_slowly),
    ):
        return naive_bayes_accuracy(trace_of, 2, trials, random)


def _gaps(moments, most=4):
    """Coarsely for the pace, and finely for the time that sealing took."""
    gaps = ([later - earlier for earlier, later in pairwise(moments)] + [0] * most)[:most]
    return [round(gap / step) for gap in gaps for step in (0.05, 2 * SIGNING_SECONDS)]


def interests(trials):
    """Do two members read the same topics? From their subscriptions, acknowledgements and repairs."""
    few = min(trials, COSTLY_CONTROL_TRIALS)
    return [
        hidden("fast", _interests_accuracy("fast", trials), 2, trials),
        control(f"exact, {few:,} trials", _interests_accuracy("exact", few)),
    ]


def _interests_accuracy(mode, trials):
    def behaviour(key, traffic):
        with stage.subscriber(key) as (subscriber, wire):
            for message in traffic:
                wire.deliver(*message)
            wire.turn()
            list(subscriber.messages(timeout=0))
            wire.turn()
        # What lies between the member's id and the request's time is the range.
        ranges = [record[17:33] for _, name, record in wire.sent if name == stage.stream.repairs]
        return wire.filters, wire.acknowledged, ranges

    def trace_of(is_same):
        one, other = random.sample(twins, 2)
        stage.retained.update(sender.beacon(stage.clock.now, at_once=True))
        frames = stage.send(sender, [(random.choice(TOPICS), b"news") for _ in range(4)])
        del frames[random.randrange(len(frames) - 1)]  # The broker drops one, to see who asks for it.
        traffic = [(stage.stream.data_topic(name), frame) for name, frame in frames]
        traffic += sender.beacon(stage.clock.now, at_once=True)
        (filters, acks, ranges), (their_filters, their_acks, their_ranges) = (
            behaviour(key, traffic) for key in (one[0], (one if is_same else other)[1])
        )
        repairs.append(len(ranges))
        overlap = round(len(filters & their_filters) / len(filters | their_filters), 1)
        return overlap, acks - their_acks, ranges == their_ranges, repairs[-1]

    with seeded(3) as random, staged(mode, random) as stage, stage.sender() as sender:
        twins, repairs = [[stage.admit(TOPICS[at : at + 2]) for _ in range(2)] for at in range(0, 8, 2)], []
        accuracy = naive_bayes_accuracy(trace_of, 2, trials, random)
    assert any(repairs), "the trace has no repairs to learn from"
    return accuracy


def frequency(trials):
    """Which of 8 topics has half of the messages? From the most frequent name in 200 rounds."""
    few = min(trials, COSTLY_CONTROL_TRIALS)
    weak = _frequency_accuracy("subset", few, accept_weak=True)
    return [
        hidden("fast", _frequency_accuracy("fast", trials), 8, trials),
        control(f"subset with static names, {few:,} trials", weak),
    ]


def _frequency_accuracy(mode, trials, **settings):
    def trace_of(busiest):
        topics = random.choices(TOPICS, [7 if one == TOPICS[busiest] else 1 for one in TOPICS], k=ROUNDS)
        names = Counter(name for name, _ in stage.send(sender, [(one, b"news") for one in topics]))
        sender.sealer.prune(stage.clock.now)
        return names.most_common(1)[0]

    with (
        seeded(4) as random,
        staged(mode, random, cell=16, **settings) as stage,
        stage.sender() as sender,
        # Names do not depend on signatures, which would be half of the cost of four million frames.
        patch.object(Key, "sign", lambda *_: bytes(SIGNATURE)),
    ):
        return naive_bayes_accuracy(trace_of, len(TOPICS), trials, random)


def transfer_choice(trials):
    """Which of 8 topics did a member choose by oblivious transfer? From the bytes of its point R."""

    def trace_of(number):
        offer = TransferOffer(transfer.offer_of(transfer.new_scalar()), 1)
        [choice] = choosing.choose(offer, TOPICS, [TOPICS[number]])
        return choice.point, *choice.point

    with seeded(5) as random:
        ours, scalar = naive_bayes_accuracy(trace_of, len(TOPICS), trials, random), transfer.new_scalar()
        with patch.object(transfer, "new_scalar", lambda: scalar):
            fixed = naive_bayes_accuracy(trace_of, len(TOPICS), trials, random)
    return [hidden("ot", ours, 8, trials), control("fixed x and y", fixed)]


if __name__ == "__main__":
    sys.exit(print_table(dict.fromkeys((topic, timing, interests, transfer_choice, frequency), FULL)))
