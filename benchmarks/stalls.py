"""How long one client's action makes every other client wait."""

import argparse
import json
import socket
import sys
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from itertools import count, islice

from benchmarks import servers
from benchmarks.bystander import watching
from benchmarks.consent import move_in, names, sheet
from benchmarks.fleet import TIMEOUT, api
from benchmarks.identity import folder
from veilmq.admin.imports.table import MAX_ROWS
from veilmq.admin.preview.previewer import MAX_EFFECTS
from veilmq.mqtt.codes import FAILURE, Version
from veilmq.mqtt.encode import encode
from veilmq.mqtt.packets import Connack, Connect, Disconnect, Options, Puback, Publish, Suback, Subscribe
from veilmq.mqtt.stream import Decoder
from veilmq.policy.views.view import MAX_PAYLOAD

TARGET_MS = 50
PURPOSE = "research"
WINDOW = 500
"""Publishes, or new sessions, that are sent before their answers are read."""
OFFLINE_READERS = 200
MAX_CONNECTED = 10_000
"""Further sessions are offline, since one address has too few ports for them all."""
AFTERMATH_SECONDS = 1
"""The bystander stays on while the server frees what the action used."""
SETTINGS = {
    "VEILMQ_LOG_LEVEL": "error",
    "VEILMQ_ALLOW_ANONYMOUS": "true",
}


class Client:
    """It speaks just enough MQTT 5 to keep many packets under way."""

    def __init__(self, server, client_id="", *, persistent=False):
        self._socket = socket.create_connection(("127.0.0.1", server.port), TIMEOUT)
        self._decoder, self._packets = Decoder(1 << 28, Version.V5), deque()
        properties = {"session_expiry": 86_400} if persistent else {}
        self.send(Connect(client_id, clean_start=not persistent, properties=properties))

    def close(self):
        self._socket.close()

    def send(self, *packets):
        self._socket.sendall(b"".join(encode(packet, Version.V5) for packet in packets))

    def expect(self, kind):
        """Skips the CONNACK, so that a client need not wait for it before it sends."""
        while True:
            while not self._packets:
                if not (data := self._socket.recv(1 << 20)):
                    sys.exit("the server closed a connection")
                self._packets.extend(self._decoder.feed(data))
            packet = self._packets.popleft()
            reasons = packet.reasons if isinstance(packet, Suback) else [getattr(packet, "reason", 0)]
            if max(reasons) >= FAILURE:
                sys.exit(f"the server refused: {packet}")
            if isinstance(packet, kind):
                return packet
            if not isinstance(packet, Connack | Suback):
                sys.exit(f"expected {kind.__name__}, and got {type(packet).__name__}")

    def subscribe(self, topic_filter, qos=1):
        self.send(Subscribe(1, [(f"!AP/{topic_filter}{{{PURPOSE}}}", Options(qos))]))

    def publish_all(self, topics, payload, *, retain=False):
        topics = iter(topics)
        while some := list(islice(topics, WINDOW)):
            self.send(*(Publish(one, payload, 1, retain, packet_id=n) for n, one in enumerate(some, 1)))
            for _ in some:
                self.expect(Puback)

    def read(self, messages):
        """Gives the last one."""
        for _ in range(messages):
            message = self.expect(Publish)
            if message.qos:
                self.send(Puback(message.packet_id))
        return message


def open_sessions(server, filters, stack=None):
    """Makes a persistent session for each filter. They stay connected only if there is a `stack`."""
    numbered = iter(filters.items())
    while some := list(islice(numbered, WINDOW)):
        clients = [Client(server, client_id, persistent=True) for client_id, _ in some]
        for client, (_, topic_filter) in zip(clients, some, strict=True):
            client.subscribe(topic_filter)
        for client in clients:
            client.expect(Suback)
            if stack:
                stack.callback(client.close)
            else:
                client.send(Disconnect())
                client.close()


def document(size):
    """JSON of about this many bytes, with a number to round in every few."""
    point = {"lat": 52.520008, "lon": 13.404954}
    return json.dumps({"driver": "ann", "track": [point] * (size // (len(json.dumps(point)) + 2))}).encode()


def put_view(call):
    view = {"filter": "fleet/#", "purpose": PURPOSE, "drop": ["driver"], "round": {"track.lat": 2}}
    call("PUT", "views", view)


def check_viewed(message):
    if b"driver" in message.payload or b"52.52," not in message.payload:
        sys.exit(f"the view was not applied: {message.payload[:100]}")


def resume(server, call, scaled, measuring):
    messages = scaled(1000)
    put_view(call)
    open_sessions(server, {"reader": "fleet/#"})
    with closing(Client(server)) as publisher:
        for number in range(messages):  # No two are alike, or the view's cache would answer.
            publisher.publish_all(["fleet/1/track"], document(90_000).replace(b"ann", b"%d" % number))
    action = f"A reader resumes {messages:,} messages of 90 kB through a view"
    with measuring(action), closing(Client(server, "reader", persistent=True)) as reader:
        check_viewed(reader.read(messages))


def erasure(server, call, scaled, measuring):
    each = scaled(1_800_000 // OFFLINE_READERS)
    people = names(100)
    call("PUT", "subjects/templates", {"template": "fleet/{subject}/#"})
    move_in(call, *sheet([(name, PURPOSE) for name in [*people, "leaver"]]))
    open_sessions(server, {f"reader-{number}": "fleet/#" for number in range(OFFLINE_READERS)})
    topics = [f"fleet/{people[number % len(people)]}/speed" for number in range(each)]
    with closing(Client(server)) as publisher:
        publisher.publish_all([*topics, "fleet/leaver/speed"], bytes(200))
    with measuring(f"An erasure, beside {each * OFFLINE_READERS:,} queued copies of other people"):
        receipt = call("POST", "subjects/erase", {"subject": "leaver"})
    if not (receipt["erased"] and receipt["messages"]):
        sys.exit(f"the erasure did not find the subject's messages: {receipt}")


def retained(server, call, scaled, measuring):
    messages = scaled(100_000)
    with closing(Client(server)) as publisher:
        publisher.publish_all((f"fleet/{car}/state" for car in range(messages)), bytes(100), retain=True)

    def read_all(_):
        with closing(Client(server)) as reader:
            reader.subscribe("#", qos=0)
            reader.read(messages)

    action = f"Ten readers subscribe to `#` over {messages:,} retained messages"
    with measuring(action), ThreadPoolExecutor(10) as pool:
        list(pool.map(read_all, range(10)))


def consents(server, call, scaled, measuring):
    """Each consent is another subject's, which is the most work."""
    pairs = [(name, PURPOSE) for name in names(scaled(100_000))]
    files = [sheet(pairs[start : start + MAX_ROWS]) for start in range(0, len(pairs), MAX_ROWS)]
    call("PUT", "subjects/templates", {"template": "fleet/{subject}/#"})
    with measuring(f"An import of {len(pairs):,} consents"):
        for file in files:
            move_in(call, *file)


def rules(server, call, scaled, measuring):
    sessions = scaled(10_000)
    filters = ((f"reader-{car}", f"fleet/{car}/#") for car in count())
    connected = min(sessions, MAX_CONNECTED)
    policy = f'version = 1\n[[reservations]]\nfilter = "fleet/#"\nallow = ["{PURPOSE}"]'
    with ExitStack() as stack:
        open_sessions(server, dict(islice(filters, sessions - connected)))
        open_sessions(server, dict(islice(filters, connected)), stack)
        with closing(Client(server)) as publisher:
            publisher.publish_all((f"fleet/{car}/speed" for car in range(sessions)), b"1")
        with measuring(f"A reservation on `fleet/#`, with {sessions:,} sessions"):
            call("PUT", "reservations", {"filter": "fleet/#", "allow": ["billing"]})
        with measuring(f"A policy file that touches all of {sessions:,} sessions"):
            plan = call("POST", "policy/import", {"toml": policy, "yes": True})
        if len(plan["affected"]) != min(sessions, MAX_EFFECTS):
            sys.exit(f"the policy file touched {len(plan['affected']):,} sessions")
        with measuring(f"A binding on `fleet/#`, with {sessions:,} sessions"):
            call("PUT", "subjects/bindings", {"subject": "ann", "filter": "fleet/#"})
        with measuring(f"The first user, for which {connected:,} connections are reviewed"):
            call("PUT", "users", {"name": "first"})


def payload(server, call, scaled, measuring):
    size = scaled(900_000)
    put_view(call)
    with closing(Client(server)) as reader, closing(Client(server)) as publisher:
        reader.subscribe("fleet/#")
        reader.expect(Suback)
        body, is_too_large = document(size), size > MAX_PAYLOAD
        remark = ", which withholds it for its size" if is_too_large else ""
        with measuring(f"One payload of {size // 1000:,} kB through a view{remark}"):
            publisher.publish_all(["fleet/1/track"], body)
            if is_too_large:
                publisher.publish_all(["fleet/1/track"], document(1000))
            check_viewed(reader.read(1))


def run(benchmark, scale):
    with folder() as data, servers.veilmq(data, **SETTINGS) as server:

        @contextmanager
        def measuring(action):
            with watching(server) as waits:
                began = time.perf_counter()
                yield
                seconds = time.perf_counter() - began
                time.sleep(AFTERMATH_SECONDS)
            print(f"| {action} | {waits.wall_ms:,.0f} | {waits.cpu_ms:,.0f} | {seconds:.1f} |", flush=True)

        benchmark(server, api(data), lambda usual: max(1, round(usual * scale)), measuring)


def main():
    benchmarks = {one.__name__: one for one in (resume, erasure, retained, consents, rules, payload)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="times the usual sizes, such as 1 or 10")
    parser.add_argument("--only", choices=benchmarks)
    options = parser.parse_args()

    servers.allow_many_connections()
    print(f"A bystander's longest wait (target: at most {TARGET_MS} ms of the server's CPU time)\n")
    print("| Action | Wall time, ms | CPU time, ms | The action takes, s |\n|---|--:|--:|--:|", flush=True)
    for name, benchmark in benchmarks.items():
        if options.only in (None, name):
            run(benchmark, options.scale)


if __name__ == "__main__":
    main()
