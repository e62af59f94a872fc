"""Sealed topics end to end through Mosquitto, in each mode, beside plain paho at QoS 1."""

import argparse
import json
import subprocess
import sys
import time
from contextlib import ExitStack, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple, get_args

from benchmarks import servers
from veilmq.sealed import Key, SealedAuthority
from veilmq.sealed.modes import Mode, settings_for
from veilmq.sealed.sealer import MAX_BACKLOG_MESSAGES

TOPIC_COUNTS = 2, 16, 256
PAYLOAD_BYTES = 64
SHORTEST_TICK = 0.01
MESSAGES = 15_000
FRAMES = 30_000
"""For a row with cover, so that wide rounds take no longer than narrow ones."""
PACED_MESSAGES = 300
WAITING_MESSAGES = 1000
HEADINGS = (
    "Mode", "Topics", "Read", "Messages", "Messages/s", "Publisher CPU µs", "Subscriber CPU µs",
    "Bytes up", "Bytes down", "Publisher MB", "Subscriber MB",
)  # fmt: skip


class Row(NamedTuple):
    mode: str
    topics: int
    read: int = 2
    wait: bool = False

    def count(self, scale):
        if self.mode == "paho":
            full = MESSAGES
        elif self.mode == "paced":
            full = min(PACED_MESSAGES, MAX_BACKLOG_MESSAGES / scale)
        elif self.wait:
            full = WAITING_MESSAGES
        else:
            width = settings_for(self.mode, self.topics, accept_weak=True).frames
            full = min(MESSAGES, FRAMES * min(width, self.read) / width)
        return max(self.read, int(full * scale))


ROWS = [
    Row("paho", 2),
    *(Row(mode, topics) for mode in get_args(Mode) for topics in TOPIC_COUNTS),
    Row("fast", 256, read=256),
    Row("fast", 16, wait=True),
]


def line_from(peer):
    return peer.stdout.readline() or sys.exit(f"the {peer.args[3]} failed")


def tell(peers):
    for peer in peers:
        print(file=peer.stdin, flush=True)


def run_peers(kind, job):
    """What the publisher and the subscriber measured."""
    with ExitStack() as stack:
        peers = []
        for role in ("subscriber", "publisher"):  # A later subscriber would begin with a repair.
            words = [sys.executable, "-m", "benchmarks.sealed_peers", f"{kind}_{role}", json.dumps(job)]
            peer = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
            peers.append(stack.enter_context(servers.stopping(peer)))
            line_from(peer)
        time.sleep(job["settling"])
        tell(peers)
        return [json.loads(line_from(peer)) for peer in reversed(peers)]


def measure(row, count, folder):
    topics = [f"plant/sensor/{number}" for number in range(row.topics)]
    # With Mosquitto's queue of 1,000, paho would lose messages, and the other rows would measure repair.
    with servers.mosquitto("max_queued_messages 0", "set_tcp_nodelay true") as broker:
        url, read = f"mqtt://127.0.0.1:{broker.port}", topics[: row.read]
        job = {"port": broker.port, "topics": read, "count": count, "size": PAYLOAD_BYTES, "wait": row.wait}
        # A publisher opens with a snapshot of every topic, which is no part of the steady cost.
        job["settling"] = 0.2 + (row.topics * SHORTEST_TICK / 4 if row.mode == "paced" else 0)
        if row.mode == "paho":
            return run_peers("paho", job)
        settings = {"tick": SHORTEST_TICK} if row.mode == "paced" else {}
        authority = SealedAuthority.create(
            url, folder / "plant", topics, mode=row.mode, settings=settings, accept_weak=True
        )
        Key.new().save_pair(folder / "reader")
        if row.mode == "ot":
            authority.grant(folder / "reader.pub", choices=row.read)
        else:
            authority.grant(folder / "reader.pub", *read)
        files = {"stream": "plant.stream", "publisher": "plant.key", "subscriber": "reader.key"}
        job |= {"url": url} | {role: str(folder / name) for role, name in files.items()}
        with authority.serving() if row.mode == "ot" else nullcontext():
            return run_peers("sealed", job)


def print_cells(cells):
    print("|", " | ".join(cells), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="multiplies each row's number of messages")
    parser.add_argument("--mode", action="append", choices=get_args(Mode), help="only this; repeat for more")
    parser.add_argument("--folder", help="for the state files, on the disk to be measured")
    options = parser.parse_args()
    if not 0 < options.scale <= 10:
        parser.error("--scale must be above 0, and at most 10")

    print(
        f"Payloads have {PAYLOAD_BYTES} bytes and go in turn to the topics that the subscriber reads. "
        "All are checked.\nCPU and bytes are for one message: up from the publisher and down to the "
        "subscriber, without TCP's headers.\nMB is peak resident memory. Sealed messages are on disk before "
        f"they are sent, and paho's are not. `paced` ticks every {SHORTEST_TICK} s.\n"
    )
    print_cells(HEADINGS)
    print_cells(["---", *["--:"] * (len(HEADINGS) - 1)])
    for row in ROWS:
        if options.mode and row.mode not in ("paho", *options.mode):
            continue
        count = row.count(options.scale)
        with TemporaryDirectory(dir=options.folder) as folder:
            publisher, subscriber = measure(row, count, Path(folder))
        figures = (
            row.topics,
            row.read,
            count,
            count / (subscriber["ended"] - publisher["began"]),
            *(peer["cpu"] * 1e6 / count for peer in (publisher, subscriber)),
            publisher["sent"] / count,
            subscriber["received"] / count,
            *(peer["peak"] / 1e6 for peer in (publisher, subscriber)),
        )
        label = "plain paho" if row.mode == "paho" else f"`{row.mode}`" + ", `wait=True`" * row.wait
        print_cells([label, *(f"{figure:,.0f}" for figure in figures)])


if __name__ == "__main__":
    main()
