import socket
from contextlib import closing, suppress
from threading import Thread
from urllib.request import ProxyHandler, Request, build_opener

import pytest

from tests.support.fleet import Fleet
from tests.support.gateway import Reachable
from tests.support.mosquitto import Mosquitto
from tests.support.waiting import eventually
from veilmq.folder import DataFolder


class Cloud(Mosquitto, Reachable):
    """The other broker. It keeps its sessions across a restart."""

    port = None

    def __init__(self, cleanup, folder, *lines, **options):
        kept = "persistence true", f"persistence_location {folder}/", "max_queued_messages 0"
        super().__init__(folder, *kept, *lines, **options)
        self.cleanup = cleanup
        cleanup.callback(lambda: self.process and self.stop())
        self.process = None

    def stop(self):
        super().stop()
        vars(self).pop("operator", None)


class OldBroker:
    """Stands before a broker, and refuses every protocol level but these, as an older one would."""

    def __init__(self, cleanup, port, levels):
        self._listener = cleanup.enter_context(closing(socket.create_server(("127.0.0.1", 0))))
        self._port, self._levels = port, levels
        self.url = f"mqtt://127.0.0.1:{self._listener.getsockname()[1]}"
        Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with suppress(OSError):
            while True:
                Thread(target=self._serve, args=[self._listener.accept()[0]], daemon=True).start()

    def _serve(self, client):
        with client, suppress(OSError):
            connect = client.recv(4096)
            if connect[connect.index(b"MQTT") + 4] not in self._levels:
                client.sendall(b"\x20\x02\x00\x01")
                return
            with socket.create_connection(("127.0.0.1", self._port)) as broker:
                broker.sendall(connect)
                Thread(target=_copy, args=[client, broker], daemon=True).start()
                _copy(broker, client)


def _copy(source, target):
    with suppress(OSError):
        while data := source.recv(1 << 16):
            target.sendall(data)
        target.shutdown(socket.SHUT_WR)


def bridge_to(url, **settings):
    usual = {
        "purpose": "analytics",
        "out": ["fleet/#", "shared/#", "marker"],
        "in": ["commands/#", "shared/#"],
    }
    return {"name": "cloud", "url": url, **usual, **settings}


class Home(Fleet):
    @property
    def bridge(self):
        [found] = self.api("GET", "status")["bridges"]
        return found

    def metrics(self):
        folder = DataFolder(self.data)
        request = Request(
            f"{folder.running_server().http}/metrics", None, {"Authorization": f"Bearer {folder.token()}"}
        )
        with build_opener(ProxyHandler({})).open(request) as answer:
            return answer.read().decode()

    def when(self, state):
        return eventually(lambda: (found := self.bridge)["state"] == state and found)


@pytest.fixture
def cloud(cleanup, tmp_path):
    return Cloud(cleanup, tmp_path / "cloud").start()


@pytest.fixture
def home(serve):
    """Starts a gateway with a bridge. Ann consents to its purpose."""

    def home(url, **settings):
        started = Home(serve(bridges=[bridge_to(url, **settings)]))
        started.admin.grant("ann", "analytics")
        return started

    return home
