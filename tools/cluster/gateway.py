"""One `veilmq serve`, which keeps its ports and its folder when it is started again."""

import os
import re
import sys
from pathlib import Path

from tools.cluster.processes import HOST, Process, Server, free_port


class Gateway(Server):
    """`command`, `flags` and `environment` may be changed, and count from the next start."""

    def __init__(self, folder, name):
        self.name, self.data = name, Path(folder).absolute() / name
        self.port, self.http_port = free_port(), free_port()
        self.url, self.http_url = f"mqtt://{HOST}:{self.port}", f"http://{HOST}:{self.http_port}"
        self.command = [sys.executable, "-m", "veilmq"]
        self.flags = []
        self.environment = {}
        self.process = None

    def start(self):
        if self.process and self.process.running:
            return
        self.data.parent.mkdir(parents=True, exist_ok=True)
        flags = ["--data", self.data, "--port", self.port, "--http-port", self.http_port, *self.flags]
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("VEILMQ_")}
        environment = {**inherited, "PYTHONUNBUFFERED": "1", **self.environment}
        log = self.data.with_suffix(".log")
        self.process = Process(self.name, [*self.command, "serve", *flags], log, env=environment)
        self.process.wait_until(lambda: re.search("^ready on ", self.process.output, re.MULTILINE))

    def stop(self):
        if self.process:
            self.process.stop()

    def kill(self):
        self.process.kill()

    def freeze(self):
        self.process.freeze()

    def thaw(self):
        self.process.thaw()

    def restart(self):
        self.stop()
        self.start()

    def log(self):
        return self.process.log.read_text(errors="replace")
