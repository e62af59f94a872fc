"""The servers of a soak, and how each is taken down and brought back."""

from contextlib import ExitStack

from tests.support.mosquitto import Mosquitto
from tests.support.process import Process


class Target(ExitStack):
    has_purposes = True
    compactions = None

    def _serve(self, data, *flags):
        self.veilmq = self.enter_context(Process(data, *flags))
        self.port = self.veilmq.port


class Server(Target):
    """veilmq with its embedded broker, ended by SIGKILL."""

    def start(self, folder):
        self._snapshots = set()
        self._serve(folder)

    def restart(self):
        assert self.veilmq.process.poll() is None, f"the server ended by itself: {self.veilmq.log()}"
        self.veilmq.kill()
        log = self.veilmq.log()
        assert "Traceback" not in log, log
        self.close()
        self._snapshots.update(self.veilmq.data.rglob("*.snapshot"))
        self.compactions = len(self._snapshots)
        self._serve(self.veilmq.data, "--port", self.port)


class MosquittoAlone(Target):
    """Tells Mosquitto's faults from ours. It gets SIGTERM, since it saves only then or on a timer."""

    has_purposes = False

    def start(self, folder):
        settings = ["persistence true", f"persistence_location {folder}/", "max_queued_messages 1000000"]
        # On loading, Mosquitto forgets the PUBREC of all messages in flight beyond this many, and so
        # duplicates them. 0 and 65535, which mean no limit, make it forget every one.
        settings.append("max_inflight_messages 65534")
        self._mosquitto = self.enter_context(Mosquitto(folder, *settings))
        self.port = self._mosquitto.port

    def restart(self):
        self._mosquitto.stop()
        self._mosquitto.start()


class MosquittoBehind(MosquittoAlone):
    has_purposes = True

    def start(self, folder):
        super().start(folder / "mosquitto")
        self._serve(folder / "veilmq", "--upstream", self._mosquitto.url)


TARGETS = {"server": Server, "mosquitto": MosquittoBehind, "mosquitto-alone": MosquittoAlone}
