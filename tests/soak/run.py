"""One soak: the cast, the restarts, and the wait for the last message."""

import time
from contextlib import ExitStack, closing
from itertools import product
from random import Random

from tests.soak.clients import Publisher, Reader
from tests.soak.ledger import Ledger
from tests.soak.targets import TARGETS
from tests.support.raw import MARKER, Raw
from tests.support.waiting import DEADLINE, eventually

RESERVATIONS = ["soak/billing{billing}", "soak/research{research}", "soak/both{billing,research}"]
STREAMS = [
    ("soak/billing", "soak/billing", {"billing"}),
    ("soak/research", "soak/research", {"research"}),
    # Only the stamp keeps this one from research, so the stamp has to survive too.
    ("!AIP/soak/both{billing}", "soak/both", {"billing"}),
    ("soak/open", "soak/open", {"billing", "research", "marketing"}),
]
"""Where a message is sent, where it arrives, and the purposes that may have it."""
READERS = {
    f"{purpose}-v{version}-qos{qos}": (purpose, version, qos)
    for purpose, version, qos in [
        *product(["billing", "marketing"], [4, 5], [2]),
        ("research", 4, 1),
        ("research", 5, 2),
    ]
}
KILLS_THAT_MUST_COMPACT = 50


def soak(target_name, folder, kills, seed):
    ledger = Ledger({name: qos for name, (_, _, qos) in READERS.items()})
    with TARGETS[target_name]() as target, ExitStack() as cleanup:
        target.start(folder)
        if target.has_purposes:
            _publish(target, *(f"!RESERVE/{reservation}" for reservation in RESERVATIONS))
        readers, publishers = _cast(target, ledger, seed)
        for group in readers, publishers:
            for client in group:
                client.start()
                cleanup.callback(client.join, DEADLINE)
                cleanup.callback(client.finishing.set)
                cleanup.callback(client.stopping.set)
            _await(group, "established", ledger)
        try:
            _restart_often(target, ledger, kills, Random(seed))
        except AssertionError as error:
            ledger.fault("cut short", str(error))
            return ledger
        for client in readers + publishers:
            client.finishing.set()
        _await(publishers, "drained", ledger)
        _publish(target, MARKER, retain=True)  # Retained, for a reader that has to subscribe anew.
        _await(readers, "drained", ledger)
    if target.compactions is not None:
        ledger.counts["compactions"] = target.compactions
        if not target.compactions and kills >= KILLS_THAT_MUST_COMPACT:
            ledger.fault("untested", "the journal was never compacted")
    return ledger


def _cast(target, ledger, seed):
    def common(name, version):
        return name, version, target.port, ledger, Random(f"{seed} {name}")

    readers = [
        Reader(
            *common(name, version),
            qos=qos,
            topic_filter=f"!AP/soak/#{{{purpose}}}" if target.has_purposes else "soak/#",
        )
        for name, (purpose, version, qos) in READERS.items()
    ]
    streams = [
        (sent_to, topic, {name for name in READERS if READERS[name][0] in purposes})
        if target.has_purposes
        else (topic, topic, set(READERS))
        for sent_to, topic, purposes in STREAMS
    ]
    publishers = [
        Publisher(*common(f"publisher-v{version}-qos{qos}", version), qos=qos, streams=streams)
        for version, qos in product([4, 5], [1, 2])
    ]
    return readers, publishers


def _restart_often(target, ledger, kills, random):
    for _ in range(kills):
        before = ledger.counts["delivered"]
        eventually(lambda before=before: ledger.counts["delivered"] > before)
        # The longer lives end before, during or after a compaction, which is first considered at one second.
        time.sleep(random.uniform(1, 2.5) if random.random() < 0.2 else random.uniform(0, 0.4))
        target.restart()
        ledger.count("kills")


def _publish(target, *topics, retain=False):
    with closing(Raw(target.port)) as raw:
        raw.connect()
        for topic in topics:
            assert raw.publish(topic, "-", qos=2, retain=retain).reason == 0


def _await(clients, state, ledger):
    deadline = time.monotonic() + 2 * DEADLINE
    for client in clients:
        if not getattr(client, state).wait(deadline - time.monotonic()):
            ledger.fault(f"never {state}", client.name)
