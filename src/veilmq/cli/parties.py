"""What the commands of sealed topics and of blinded policies share."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter
from cyclopts.validators import Number

from veilmq.cli.common import visible
from veilmq.cli.messages import Target, until_stopped
from veilmq.errors import SettingsError, VeilmqError

if TYPE_CHECKING:
    from veilmq.client.batch.key_authority import KeyAuthority

Purpose = Annotated[str | None, Parameter(help="What it declares to a veilmq gateway.")]
RotateEvery = Annotated[float, Parameter(validator=Number(gte=1), help="Seconds between changes of keys.")]


def file_of(name: Path, ending: str) -> Path:
    """The public file or the authority's stands for their name."""
    return Path(
        f"{name.with_suffix('') if name.suffix in ('.stream', '.scope', '.authority') else name}{ending}"
    )


def print_files(name: Path, ending: str, *, has_key: bool) -> None:
    print(visible(f"{name}.authority decides who reads: keep it secret"))
    if has_key:
        print(visible(f"{name}.key is the publisher's: keep it secret"))
    print(visible(f"{name}{ending} goes to the publisher and to every member"))


def login_for(broker: str | None, target: Target | None, purpose: str | None) -> tuple[str, dict[str, Any]]:
    """`broker` is the one that a public file names."""
    target = target or Target()
    url, login = replace(target, broker=target.broker or broker).login()
    return url, {**login, "purpose": purpose}


def run_authority(authority: "KeyAuthority[Any]", target: Target | None, rotate_every: float) -> None:
    with (target or Target()).entered(authority.serving(rotate_every=rotate_every)) as wait, until_stopped():
        print("ready", flush=True)
        wait(None)


def messages_given(
    topic: str | None, message: str | None, longest: int, *, lines: bool
) -> Iterable[tuple[str, bytes]]:
    if lines and message is None:
        return _lines(topic, 2 * longest)
    if lines or not topic:
        raise SettingsError("give a topic and its message, or --lines and no message")
    return [(topic, sys.stdin.buffer.read(longest + 1) if message is None else os.fsencode(message))]


def publish_each(
    publisher: AbstractContextManager[object],
    publish: Callable[[str, bytes], None],
    messages: Iterable[tuple[str, bytes]],
) -> None:
    problem, count = None, 0
    with publisher, until_stopped():
        try:
            for topic, payload in messages:
                publish(topic, payload)
                count += 1
        except VeilmqError as error:
            problem = (
                VeilmqError(f"message {count + 1}: {error}. Those before it were sent") if count else error
            )
    if problem:
        raise problem


def _lines(topic: str | None, longest: int) -> Iterator[tuple[str, bytes]]:
    while raw := sys.stdin.buffer.readline(longest):
        line = raw.removesuffix(b"\n").removesuffix(b"\r").removeprefix(b"\xef\xbb\xbf")
        if topic:
            yield topic, line
        elif line.strip():
            first, _, rest = line.partition(b" ")
            yield first.decode(errors="replace"), rest
