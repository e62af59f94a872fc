"""paho, and Mosquitto's command-line clients, behind one interface, so that each case runs on both."""

import signal
import socket
import subprocess
from queue import Queue
from threading import Thread
from uuid import uuid4

import paho.mqtt.client as paho
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from tests.support.raw import MARKER
from tests.support.waiting import DEADLINE, program


class Kit:
    def __init__(self, gateway, version, cleanup):
        self.gateway, self.version, self.cleanup = gateway, version, cleanup

    def reader(self, *filters, qos=1, name=None, persistent=False, window=None, will=None):
        """Subscribed to the filters in one packet, and to the marker. With no filter it only connects."""
        filters = [*filters, MARKER] if filters else []
        reader = self.READER(self, name or uuid4().hex, filters, qos, persistent, window, will)
        self.cleanup.callback(reader.drop)
        return reader

    def reserve(self, topic_filter, purposes):
        self.publish(f"!RESERVE/{topic_filter.replace('#', 'HASH').replace('+', 'PLUS')}{{{purposes}}}")

    def received(self, *readers):
        self.publish(MARKER, "-", qos=2)
        everything = [list(iter(reader.next, None)) for reader in readers]
        return everything[0] if len(readers) == 1 else everything


class Reader:
    def next(self):
        """The next payload, or None for the marker."""
        topic, payload = self.inbox.get(timeout=DEADLINE)
        return None if topic == MARKER else payload


class PahoReader(Reader):
    def __init__(self, kit, name, filters, qos, persistent, window, will):
        self.inbox, self.events, self.connections = Queue(), Queue(), 0
        v5 = kit.version == 5
        self.client = client = paho.Client(
            paho.CallbackAPIVersion.VERSION2, name, None if v5 else not persistent, protocol=kit.version
        )
        client.on_connect = self._on_connect
        client.on_subscribe = lambda _, __, ___, codes, ____: self.events.put([code.value for code in codes])
        client.on_message = lambda _, __, message: self.inbox.put((message.topic, message.payload.decode()))
        if will:
            client.will_set(*will, qos=1)
        properties = Properties(PacketTypes.CONNECT)
        properties.SessionExpiryInterval = 300 * persistent
        if window:
            properties.ReceiveMaximum = window
        more = {"clean_start": not persistent, "properties": properties} if v5 else {}
        client.connect("127.0.0.1", kit.gateway.port, **more)
        client.loop_start()
        assert self.events.get(timeout=DEADLINE) == 0
        if filters:
            client.subscribe([(one, paho.SubscribeOptions(qos) if v5 else qos) for one in filters])
            self.codes = self.events.get(timeout=DEADLINE)[:-1]

    def _on_connect(self, _, __, ___, code, ____):
        self.connections += 1
        self.events.put(code)

    def freeze(self):
        stopping = Thread(target=self.client.loop_stop)
        stopping.start()
        while stopping.is_alive():
            self.client._sockpairW.send(b"0")  # Or its loop would sleep out a whole second.
            stopping.join(0.01)

    def thaw(self):
        self.client.loop_start()

    def drop(self):
        if self.client.socket():
            self.freeze()
            if (sock := self.client.socket()) and sock.fileno() >= 0:
                sock.shutdown(socket.SHUT_RDWR)
                sock.close()


class PahoKit(Kit):
    READER = PahoReader
    _publisher = None

    def publish(self, topic, *payloads, qos=1, retain=False):
        self._publisher = self._publisher or self.reader()
        for payload in payloads or [""]:
            sent = self._publisher.client.publish(topic, payload, qos, retain)
            sent.wait_for_publish(DEADLINE)
            assert sent.is_published()


class MosquittoReader(Reader):
    def __init__(self, kit, name, filters, qos, persistent, window, will):
        self.inbox, self.events, self.connections = Queue(), Queue(), 0
        words = [program("stdbuf", "coreutils"), "-oL", *kit.command("mosquitto_sub", qos), "-d", "-i", name]
        words += ["-F", "message\t%t\t%p", *(word for one in filters or [MARKER] for word in ("-t", one))]
        words += ["-c"] * persistent
        if window and kit.version == 5:
            words += ["-D", "connect", "receive-maximum", str(window)]
        if will:
            words += ["--will-topic", will[0], "--will-payload", will[1], "--will-qos", "1"]
        self.process = subprocess.Popen(words, stdout=subprocess.PIPE, text=True)
        Thread(target=self._read, daemon=True).start()
        self.codes = self.events.get(timeout=DEADLINE)[:-1]

    def _read(self):
        with self.process.stdout as lines:
            for line in lines:
                if line.startswith("message\t"):
                    self.inbox.put(tuple(line.rstrip("\n").split("\t")[1:]))
                elif line.startswith("Subscribed"):
                    self.events.put([int(code) for code in line.rpartition(":")[2].split(",")])
                elif "received CONNACK" in line:
                    self.connections += 1

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def drop(self):
        self.process.kill()
        self.process.wait()


class MosquittoKit(Kit):
    READER = MosquittoReader

    def command(self, name, qos):
        version = {4: "mqttv311", 5: "mqttv5"}[self.version]
        address = ["-h", "127.0.0.1", "-p", str(self.gateway.port)]
        return [program(name, "mosquitto-clients"), *address, "-V", version, "-q", str(qos)]

    def publish(self, topic, *payloads, qos=1, retain=False):
        for payload in payloads or [""]:
            words = [*self.command("mosquitto_pub", qos), "-t", topic, "-m", payload, *["-r"] * retain]
            done = subprocess.run(words, capture_output=True, text=True, timeout=DEADLINE, check=False)
            assert (done.returncode, done.stderr) == (0, "")
