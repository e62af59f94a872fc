"""What every demo needs: a throwaway server, and an account of what held."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from veilmq.client.blocking import PurposeClient
from veilmq.config.settings import Settings
from veilmq.errors import VeilmqError
from veilmq.server.app import Server
from veilmq.server.background import running

END = "demo/end"
"""An open topic. A reader who has this message will get none that was sent before it."""


@contextmanager
def throwaway_server(prepare: Callable[[Path], None] | None = None, **settings: Any) -> Iterator[Server]:
    with TemporaryDirectory(prefix="veilmq-demo-") as folder:
        if prepare:
            prepare(Path(folder))
        with running(Settings(port=0, http_port=0, data=Path(folder), **settings)) as server:
            yield server


def received(reader: PurposeClient) -> list[str]:
    texts: list[str] = []
    for message in reader.messages(timeout=10):
        if message.topic == END:
            return texts
        texts.append(message.text)
    raise VeilmqError("a message on an open topic did not arrive")


class Checks:
    def __init__(self) -> None:
        self._outcomes: list[bool] = []

    def note(self, held: bool, text: str) -> None:
        self._outcomes.append(held)
        print(f"   {'ok   ' if held else 'WRONG'} {text}")

    def conclude(self) -> None:
        if failed := self._outcomes.count(False):
            raise VeilmqError(f"{failed} of {len(self._outcomes)} checks did not hold")
        print(f"\nAll {len(self._outcomes)} checks held.")
