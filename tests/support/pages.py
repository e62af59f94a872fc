"""Reads the examples on a page of the manual, and types its commands."""

import getpass
import os
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from tests.support.mosquitto import accepts, free_port
from tests.support.process import Process
from tests.support.waiting import DEADLINE, eventually, program

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)


def steps(page):
    """Each command, with what it prints."""
    found = re.split(r"^\$ ", "".join(blocks(page, "console")), flags=re.MULTILINE)[1:]
    return [step.split("\n", 1) for step in found]


def named_files(page):
    """Each block that follows a file's name and a colon, with that name."""
    return re.findall(
        r"`(\w+\.\w+)`:\n\n```(?:csv|json)\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE
    )


def numbered(text, seen):
    """Pseudonyms are random. Numbering them as they appear still shows which ones are equal."""
    return re.sub(r"\bp-[0-9a-f]{16}\b", lambda found: f"p-{seen.setdefault(found[0], len(seen))}", text)


class Terminal:
    """Types a page's commands in an empty folder, with free ports in the place of 1883 to 1886.

    A server's command stays running, as in a terminal of its own, until the page starts that server again.
    """

    def __init__(self, cleanup, page, folder, data, port):
        self._folder, self._data = folder, data
        self.ports = {1883: port, 1884: free_port(), 1885: free_port(), 1886: free_port()}
        self._servers = {name: cleanup.enter_context(ExitStack()) for name in ("cloud", "broker", "gateway")}
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        self._options = {"cwd": folder, "env": {**os.environ, "PATH": path, "VEILMQ_DATA": str(data)}}
        self._pseudonyms = {}, {}
        for content in blocks(page, "(?:ini|toml)"):
            if named := re.match(r"# (\w+\.\w+)\n", content):  # Such a first line names the block's file.
                self._write(named[1], content)
        for name, content in named_files(page):
            self._write(name, content)

    def move(self, folder, **environment):
        """Goes on as on another machine, which has no data folder."""
        nowhere = {"VEILMQ_DATA": str(folder / "no data"), "VEILMQ_URL": "", "VEILMQ_TOKEN": ""}
        self._options = {"cwd": folder, "env": self._options["env"] | nowhere | environment}

    def check(self, command, shown):
        real, on_page = self._pseudonyms
        printed = self._type(command)
        assert numbered(printed, real) == numbered(self._here(shown), on_page), f"{command}\n{printed}"

    def _here(self, text):
        return re.sub(r"\b188[3-6]\b", lambda port: str(self.ports[int(port[0])]), text)

    def _write(self, name, content):
        (self._folder / name).write_text(self._here(content))

    def _type(self, command):
        if command.startswith("mosquitto_"):
            program(command.split()[0], "mosquitto" if "_passwd" in command else "mosquitto-clients")
        match shlex.split(command := self._here(command)):
            case ["veilmq", "serve", *flags]:
                flags += [] if "--port" in flags else ["--port", self.ports[1883]]
                self._servers["gateway"].close()
                gateway = self._servers["gateway"].enter_context(Process(self._data, *flags, **self._options))
                self._servers["gateway"].callback(gateway.process.wait, DEADLINE)
                self._servers["gateway"].callback(gateway.process.terminate)
            case ["mosquitto", "-c", config]:
                self._start_mosquitto(self._folder / config)
            case _:
                words = ["sh", "-c", f"exec 2>&1; {command}"]
                done = subprocess.run(words, stdout=subprocess.PIPE, text=True, timeout=60, **self._options)
                assert done.returncode == 0, f"{command}\n{done.stdout}"
                return done.stdout
        return ""

    def _start_mosquitto(self, config):
        running, text = self._servers["cloud" if config.stem == "cloud" else "broker"], config.read_text()
        running.close()
        config.write_text(f"{text}user {getpass.getuser()}\n")  # As root, it would become another.
        words = [program("mosquitto", "mosquitto"), "-c", config]
        broker = running.enter_context(subprocess.Popen(words, stderr=subprocess.DEVNULL, **self._options))
        running.callback(broker.terminate)
        eventually(lambda: accepts(int(re.search(r"listener (\d+)", text)[1])))
