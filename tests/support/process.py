import re
import subprocess
import sys
from contextlib import ExitStack
from tempfile import TemporaryFile

from tests.support.gateway import Reachable
from tests.support.waiting import DEADLINE

VEILMQ = [sys.executable, "-m", "veilmq"]


def veilmq(*words, **options):
    return subprocess.run(
        [*VEILMQ, *map(str, words)], capture_output=True, text=True, timeout=60, check=False, **options
    )


class Process(Reachable):
    def __init__(self, data, *flags, **options):
        self.data = data
        self.cleanup = ExitStack()
        self._log = self.cleanup.enter_context(TemporaryFile("a+"))  # noqa: SIM115
        words = [
            "serve",
            "--data",
            data,
            "--http-port",
            0,
            *flags,
            *(() if "--port" in flags else ("--port", 0)),
        ]
        self.process = subprocess.Popen(
            [*VEILMQ, *map(str, words)], stdout=subprocess.PIPE, stderr=self._log, text=True, **options
        )
        self.start_up_text = ""
        for line in self.process.stdout:
            self.start_up_text += line
            if ready := re.match(r"ready on (\S+)", line):
                self.url = ready[1]
                return
        raise AssertionError(f"the server did not start: {self.log()}")

    def log(self):
        self._log.seek(0)
        return self._log.read()

    def kill(self):
        self.process.kill()
        self.process.wait(DEADLINE)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        self.process.stdout.close()
        self.cleanup.close()
