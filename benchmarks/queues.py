"""Very long queues: memory, disk and the time to start, veilmq beside Mosquitto."""

import argparse
import sys
import time
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import servers
from tests.support.raw import Raw
from veilmq.mqtt.packets import NEVER_EXPIRES, Puback, Publish

BATCH = 500
PAYLOAD_BYTES = 200
MOST_CHECKED = 1_000_000


def veilmq(data):
    return servers.veilmq(data, VEILMQ_LIMITS__QUEUE_DISK=str(1 << 40))


def mosquitto(data):
    saving = ["persistence true", f"persistence_location {data}/", "autosave_interval 0"]
    return servers.mosquitto(
        "set_tcp_nodelay true", *saving, "max_queued_messages 0", f"max_inflight_messages {BATCH}"
    )


def run(launch, data, readers, messages, copies):
    """With `copies`, all readers wait for the same messages. Otherwise each has its own."""
    each = messages // readers
    with launch(data) as server:
        for number in range(readers):
            with _reader(server, number) as reader:
                reader.subscribe(f"fleet/{0 if copies else number}/#")
                reader.disconnect()
        began = time.monotonic()
        _fill(server, 1 if copies else readers, each)
        filling, peak = each * readers / (time.monotonic() - began), server.peak_memory_mb()
        (server.process.kill if server.name == "veilmq" else server.process.terminate)()
        server.process.wait(600)
    disk = sum(path.stat().st_size for path in data.rglob("*") if path.is_file()) / 1e6
    with launch(data) as server:
        began = time.monotonic()
        with closing(Raw(server.port).connect("first")):
            ready, memory = server.seconds_to_start + time.monotonic() - began, server.memory_mb()
        began = time.monotonic()
        checked = _check(server, readers, each)
        draining = checked / (time.monotonic() - began)
        peak = max(peak, server.peak_memory_mb())
    rates = f"{filling:,.0f} | {draining:,.0f}"
    return f"{server.name} | {peak:,.0f} | {disk:,.0f} | {ready:.1f} | {memory:,.0f} | {rates}"


def _reader(server, number):
    properties = {"session_expiry": NEVER_EXPIRES, "receive_maximum": BATCH}
    return closing(Raw(server.port).connect(f"reader-{number}", persistent=True, properties=properties))


def _payload(number):
    return b"%0*d" % (PAYLOAD_BYTES, number)


def _fill(server, topics, each):
    """The topics take turns, as a fleet's do. One batch is on its way while the last is acknowledged."""
    total, unanswered = topics * each, 0
    with closing(Raw(server.port).connect("filler")) as client:
        for first in range(0, total + BATCH, BATCH):
            numbers = range(first, min(first + BATCH, total))
            messages = (
                Publish(f"fleet/{n % topics}/speed", _payload(n // topics), 1, packet_id=n % (2 * BATCH) + 1)
                for n in numbers
            )
            client.send(*messages)
            if any(client.receive().reason >= 0x80 for _ in range(unanswered)):
                sys.exit(f"{server.name} refused a message")
            unanswered = len(numbers)


def _check(server, readers, each):
    """Reads whole queues in order, up to a million messages. Gives how many it read."""
    count, checked = min(each, MOST_CHECKED), range(readers)[-max(MOST_CHECKED // each, 1) :]
    for number in checked:
        with _reader(server, number) as reader:
            read_in_order(server, reader, count, _payload)
    return count * len(checked)


def read_in_order(server, reader, count, payload_of):
    """Reads and acknowledges so many queued messages, and exits unless each has the payload of its number."""
    for first in range(0, count, BATCH // 2):
        numbers = range(first, min(first + BATCH // 2, count))
        messages = [reader.expect(Publish) for _ in numbers]
        if [message.payload for message in messages] != list(map(payload_of, numbers)):
            sys.exit(f"{server.name} lost queued messages")
        reader.send(*(Puback(message.packet_id) for message in messages))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--messages", type=int, default=10_000_000, help="queued for all readers together")
    parser.add_argument("--readers", type=int, default=100)
    parser.add_argument("--copies", action="store_true", help="all readers wait for the same messages")
    parser.add_argument("--alone", action="store_true", help="leave Mosquitto out")
    options = parser.parse_args()

    print(f"{options.messages:,} messages of {PAYLOAD_BYTES} bytes for {options.readers:,} offline readers")
    print("(veilmq starts after SIGKILL; Mosquitto after SIGTERM, or it would not have saved them)\n")
    print("| Server | Peak MB | Disk MB | Ready in s | MB then | Queued a second | Read a second |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for launch in (veilmq,) if options.alone else (veilmq, mosquitto):
        with TemporaryDirectory() as data:
            print(
                f"| {run(launch, Path(data), options.readers, options.messages, options.copies)} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
