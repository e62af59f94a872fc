"""What blinded policies add to the gateway's latency, on the grid of their paper."""

import argparse
import os
import time
from contextlib import closing
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from msgspec import msgpack

from benchmarks import servers
from veilmq.blind import BlindAuthority, Key, bloom
from veilmq.blind.authority_state import AttributeSet, ScopeState
from veilmq.blind.commands import BlindCommandVerifier
from veilmq.blind.events import seal_event
from veilmq.blind.handshake import prove
from veilmq.blind.issuing import Issuer
from veilmq.blind.key_delivery import EventTypeKey
from veilmq.client.batch.route import Route
from veilmq.mqtt.packets import Options
from veilmq.policy.blinded.matcher import Matcher

SIZES_KB = 1, 16, 64, 256, 1024
RULES = 1, 4, 16, 64


def policy(rules):
    return " or ".join(f'role = "operator" and unit = {unit}' for unit in range(rules))


def latencies(url, folder, rounds):
    """The same encrypted bytes go in turn to a plain topic and to each guarded one, one at a time."""
    authority, key = BlindAuthority.create(url, folder / "bench"), Key.new()
    for rules in RULES:
        authority.put_type(f"t/{rules:02}", policy=policy(rules), attributes={"class": "telemetry"})
    authority.grant(key.public, {"role": "operator", "unit": 0}, accept='class = "telemetry"')
    ledger, topics = ScopeState.load(folder / "bench.authority"), [f"t/{rules:02}" for rules in (0, *RULES)]
    licence = EventTypeKey(os.urandom(32), {"class": "telemetry"})
    with closing(Route(url).connect("")) as sender, closing(Route(url).connect("")) as reader:
        prove(reader, key)
        reader.subscribe(["t/#"], Options(0), {})
        print("| Event | Plain, ms |", " | ".join(f"{rules} rules" for rules in RULES), "|")
        for size in SIZES_KB:
            event = seal_event(ledger.scope, key, licence, "t", 1, bytes(size << 10))
            taken = {topic: [] for topic in topics}
            for turn in range(rounds if size < 256 else rounds // 4):
                for topic in topics[turn % len(topics) :] + topics[: turn % len(topics)]:
                    taken[topic].append(one_delivery(sender, reader, topic, event))
            plain, *guarded = map(median, taken.values())
            print(
                f"| {size} kB | {plain * 1e3:.3f} |", " | ".join(f"{one / plain:.2f}" for one in guarded), "|"
            )


def one_delivery(sender, reader, topic, event):
    began = time.perf_counter()
    sender.publish_all([(topic, event)])
    while not (got := reader.receive(5, 1)):
        assert time.perf_counter() < began + 5, "an event was withheld"
    elapsed = time.perf_counter() - began
    assert got[0].payload == event
    return elapsed


def uncached_match(rounds):
    """The worst case: 50 conjunctions against 64, and none matches."""
    ledger, key, blind_verifier = (
        ScopeState.new(Key.new(), Key.new().public, 0),
        Key.new(),
        BlindCommandVerifier(),
    )
    ledger.put_type("t", policy(bloom.MAX_RULES), {"class": "telemetry"}, 0)
    sets = [AttributeSet({"role": "visitor", "unit": unit}) for unit in range(bloom.MAX_SUBJECTS)]
    ledger.grant("ann", key.public, sets, 0)
    [(_, dossiers)], charter = (
        Issuer(ledger).for_members(ledger.members)[0].messages,
        Issuer(ledger).scope_policies(),
    )
    records = (
        [blind_verifier.read_scope_policies(charter).charter],
        blind_verifier.read_holder_credentials(dossiers).dossiers,
    )
    first, again = [], []
    for _ in range(rounds):
        matcher = Matcher(*records, time.time)
        guards = matcher.rules_on("t")
        for times in (first, again):
            began = time.perf_counter()
            assert matcher.objection(key.public.signing, guards).code == "no-match"
            times.append(time.perf_counter() - began)
    print(f"\n50 against 64: {median(first) * 1e3:.2f} ms, and {median(again) * 1e6:.1f} us when remembered")


def storage():
    for count in (1, 50):
        ledger, key = ScopeState.new(Key.new(), Key.new().public, 0), Key.new()
        rules = 1 if count == 1 else bloom.MAX_RULES
        ledger.put_type("t", policy(rules), {"class": "telemetry"}, 0)
        ledger.grant("ann", key.public, [AttributeSet({"unit": unit}) for unit in range(count)], 0)
        steps = Issuer(ledger).everything()
        dossiers, wraps, charter = (steps[place].messages[0][1] for place in (0, 2, 3))
        stored = (
            BlindCommandVerifier().read_holder_credentials(dossiers).dossiers[0],
            BlindCommandVerifier().read_scope_policies(charter).charter,
        )
        print(f"{count} conjunctions: {len(dossiers)} bytes sent, {len(msgpack.encode(stored[0]))} stored")
        print(f"{rules} rules: {len(wraps)} bytes signed, {len(msgpack.encode(stored[1]))} stored")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=1000)
    rounds = parser.parse_args().rounds
    with TemporaryDirectory() as folder, servers.veilmq(f"{folder}/data") as server:
        latencies(f"mqtt://127.0.0.1:{server.port}", Path(folder), rounds)
    uncached_match(rounds // 10)
    storage()


if __name__ == "__main__":
    main()
