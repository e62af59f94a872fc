"""What the commands of sealed topics and of blinded policies share."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Annotated, Any, Generic, TypeVar

from cyclopts import Parameter
from cyclopts.validators import Number

from veilmq.cli.common import visible
from veilmq.cli.pub_sub import Target, until_stopped
from veilmq.errors import SettingsError, VeilmqError

if TYPE_CHECKING:
    from veilmq.client.batch.key_authority import KeyAuthority

Authority = TypeVar("Authority", bound="KeyAuthority[Any]")
Purpose = Annotated[str | None, Parameter(help="What it declares to a veilmq gateway.")]
RotateEvery = Annotated[float, Parameter(validator=Number(gte=1), help="Seconds between changes of keys.")]


def file_of(name: Path, ending: str) -> Path:
    """Returns the file with this ending. `name` may be the path of the public or the authority file."""
    stem = name.with_suffix("") if name.suffix in (".stream", ".scope", ".authority") else name
    return Path(f"{stem}{ending}")


@dataclass(frozen=True)
class Files(Generic[Authority]):
    """The files of a stream or a scope. Its classes are named as text, so that they load only when used."""

    public_ending: str
    public_class: str
    authority_class: str

    def create(self, name: Path, target: Target | None, *arguments: object, **options: object) -> None:
        target = target or Target()
        url, login = target.login()
        with target.explained():
            create = resolve_name(self.authority_class).create
            create(url, name, *arguments, remember_broker=bool(target.broker), **options, **login)

    def print_names(self, name: Path, *, has_key: bool) -> None:
        print(visible(f"{name}.authority decides who reads: keep it secret"))
        if has_key:
            print(visible(f"{name}.key is the publisher's: keep it secret"))
        print(visible(f"{name}{self.public_ending} goes to the publisher and to every member"))

    def login(self, name: Path, target: Target | None, purpose: str | None) -> tuple[str, dict[str, Any]]:
        """Returns the URL and a client's keyword arguments. The public file names the default broker."""
        target = target or Target()
        public = resolve_name(self.public_class).load(file_of(name, self.public_ending))
        url, login = replace(target, broker=target.broker or public.broker).login()
        return url, {**login, "purpose": purpose}

    @contextmanager
    def authority(self, name: Path, target: Target | None, purpose: str | None = None) -> Iterator[Authority]:
        url, login = self.login(name, target, purpose)
        with (target or Target()).explained():
            yield resolve_name(self.authority_class)(url, file_of(name, ".authority"), **login)

    def serve(self, name: Path, target: Target | None, purpose: str | None, rotate_every: float) -> None:
        with ExitStack() as stack:
            with self.authority(name, target, purpose) as authority:
                wait = stack.enter_context(authority.serving(rotate_every=rotate_every))
            with until_stopped():
                print("ready", flush=True)
                wait(None)

    def revoke(self, name: Path, member: str, target: Target | None, purpose: str | None = None) -> Authority:
        from veilmq.crypto.keys import PublicKey

        with self.authority(name, target, purpose) as authority:
            authority.revoke(PublicKey.load(member) if member.endswith(".pub") else member)
        return authority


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
            problem = error
    if problem and count:
        raise VeilmqError(f"message {count + 1}: {problem}. Those before it were sent")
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
