import getpass
import os
import socket
import subprocess
from contextlib import suppress

from tests.support.waiting import DEADLINE, eventually, program
from tools.cluster.processes import free_port


def accepts(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port), DEADLINE):
        return True
    return False


class Mosquitto:
    """A `stock` one is not tuned at all. The environment variable MOSQUITTO may name another binary."""

    def __init__(self, folder, *lines, anonymous=True, stock=False):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        folder.mkdir(parents=True, exist_ok=True)
        self._config = folder / "mosquitto.conf"
        basics = [f"user {getpass.getuser()}", f"log_dest file {folder}/log"]
        if not stock:
            basics.append("set_tcp_nodelay true")
        listener = [f"listener {self.port} 127.0.0.1", f"allow_anonymous {str(anonymous).lower()}"]
        self._config.write_text("\n".join([*basics, *listener, *lines, ""]))

    def start(self):
        binary = os.environ.get("MOSQUITTO") or program("mosquitto", "mosquitto")
        self.process = subprocess.Popen([binary, "-c", self._config], stderr=subprocess.DEVNULL)
        eventually(lambda: accepts(self.port))
        return self

    def stop(self):
        self.process.terminate()
        self.process.wait(DEADLINE)

    __enter__ = start

    def __exit__(self, *_):
        self.stop()
