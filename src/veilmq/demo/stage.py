"""What the demos share: a throwaway server, and a list of checks that passed or failed."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from veilmq.address import split_login
from veilmq.client.blocking import PurposeClient
from veilmq.client.inbox import Message
from veilmq.config.settings import Settings
from veilmq.errors import VeilmqError
from veilmq.policy.wire.syntax import NOTICES
from veilmq.server.app import Server, running

END = "demo/end"
"""An open topic. A reader who has this message will get none that was sent before it."""


@contextmanager
def throwaway_server(prepare: Callable[[Path], None] | None = None, **settings: Any) -> Iterator[Server]:
    with ExitStack() as stack:
        folder = scratch_folder(stack)
        if prepare:
            prepare(folder)
        yield stack.enter_context(running(Settings(port=0, http_port=0, data=folder, **settings)))


def scratch_folder(stack: ExitStack) -> Path:
    return Path(stack.enter_context(TemporaryDirectory(prefix="veilmq-demo-")))


def broker_login(stack: ExitStack, broker: str | None) -> tuple[str, str | None, str | None]:
    """Returns the URL, user and password of `broker`, or of a throwaway server if it is None."""
    return split_login(broker or stack.enter_context(throwaway_server()).addresses.mqtt)


def messages_until_end(reader: PurposeClient, until: str | None = None) -> list[Message]:
    """Returns the messages that come before one on `END`, or before the payload `until`."""
    messages: list[Message] = []
    for message in reader.messages(timeout=10):
        if message.topic == END or message.text == until:
            return messages
        # The notice of a withdrawal comes a moment later, at no fixed place among the messages.
        if not message.topic.startswith(NOTICES) or json.loads(message.text)["type"] == "erasure":
            messages.append(message)
    raise VeilmqError("a message on an open topic did not arrive")


def received(reader: PurposeClient, until: str | None = None) -> list[str]:
    """Returns the payloads of `messages_until_end`."""
    return [message.text for message in messages_until_end(reader, until)]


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
