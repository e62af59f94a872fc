"""`pub` and `sub`."""

import base64
import json
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar

from cyclopts import Parameter
from cyclopts.validators import Number

from veilmq.cli.common import Data, Json, data_folder, split_commas, visible
from veilmq.errors import Refused, SettingsError, Unreachable, VeilmqError
from veilmq.text_file import read_text

if TYPE_CHECKING:
    from veilmq import Message, PurposeClient

MAX_SECRET_SIZE = 1 << 16
LOGIN_REFUSED = 0x86, 0x87

T = TypeVar("T")
Qos = Annotated[Literal[0, 1, 2], Parameter(help="The quality of service.")]
Count = Annotated[
    int | None,
    Parameter(validator=Number(gte=1), help="Stop after this many messages, and fail if fewer come."),
]
Timeout = Annotated[
    float | None,
    Parameter(validator=Number(gt=0, lte=1e9), help="Stop when nothing has come for this many seconds."),
]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Target:
    broker: Annotated[
        str | None, Parameter(help="Such as mqtt://HOST:PORT. Default: the server on the data folder.")
    ] = None
    client_id: Annotated[str | None, Parameter(help="Default: a random one.")] = None
    user: Annotated[str | None, Parameter(help="The user name.")] = None
    password: Annotated[
        str | None, Parameter(help="Others on this machine can see it here.", allow_leading_hyphen=True)
    ] = field(default=None, repr=False)
    password_file: Annotated[Path | None, Parameter(help="A file whose first line is the password.")] = None
    token: Annotated[
        list[str] | None,
        Parameter(help="Others on this machine can see it here. Repeat for more.", negative=()),
    ] = field(default=None, repr=False)
    token_file: Annotated[
        list[Path] | None,
        Parameter(help="A file with a token, read again to renew it. Repeat for more.", negative=()),
    ] = None
    ca_file: Annotated[Path | None, Parameter(help="The authority that signed the broker's certificate.")] = (
        None
    )
    cert_file: Annotated[Path | None, Parameter(help="A client certificate to log in with.")] = None
    key_file: Annotated[Path | None, Parameter(help="Its key, if that is a file of its own.")] = None
    data: Data = None

    def login(self) -> tuple[str, dict[str, Any]]:
        """The broker's URL, and a client's keyword arguments."""
        from veilmq.address import split_login
        from veilmq.transport.tls_contexts import client_context

        url, username, password = split_login(self.broker or data_folder(self.data).running_server().mqtt)
        username, password = self.user or username, self._password() or password
        tokens = [*(self.token or ()), *map(_token_in, self.token_file or ())]
        if tokens and password:
            raise SettingsError("give a password or a token, not both")
        if password and not username:
            raise SettingsError("a password needs a user name: give --user")
        files = self.ca_file, self.cert_file, self.key_file
        context = client_context(*files) if any(files) else None
        credentials = {"username": username, "password": password, "token": tokens or None}
        return url, {"client_id": self.client_id, "tls": context, **credentials}

    def connected(self) -> AbstractContextManager["PurposeClient"]:
        from veilmq import PurposeClient

        url, login = self.login()
        return self.entered(PurposeClient(url, **login))

    @contextmanager
    def entered(self, client: AbstractContextManager[T]) -> Iterator[T]:
        with ExitStack() as stack:
            with self.explained():
                entered = stack.enter_context(client)
            yield entered

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Says how to log in, if a login was refused and none was given."""
        try:
            yield
        except Refused as refusal:
            has_login = self.password or self.password_file or self.token or self.token_file
            if has_login or "@" in (self.broker or "") or refusal.code not in LOGIN_REFUSED:
                raise
            flags = "--user with --password-file or --password, or else --token-file or --token"
            raise Refused(f"this server needs a login: give {flags}", refusal.code) from None

    def _password(self) -> str | None:
        if not self.password_file:
            return self.password
        if self.password is not None:
            raise SettingsError("give --password or --password-file, not both")
        if not (password := read_text(self.password_file, MAX_SECRET_SIZE).partition("\n")[0]):
            raise SettingsError(f"the first line of {self.password_file} is empty: put the password there")
        return password


def _token_in(path: Path) -> str | Callable[[], str]:
    """A pipe can be read only once."""
    read = partial(read_text, path, MAX_SECRET_SIZE)
    return read if path.is_file() else read()


def pub(
    topic: str,
    message: str | None = None,
    /,
    *,
    purpose: list[str] | None = None,
    qos: Qos = 1,
    retain: bool = False,
    target: Target | None = None,
) -> None:
    """Publish one message.

    Args:
        topic: The topic.
        message: The payload. Default: standard input.
        purpose: Narrow this message to a purpose. Repeat for more.
        retain: Keep it for later subscribers. An empty message clears the topic.
    """
    payload = sys.stdin.buffer.read() if message is None else os.fsencode(message)
    with (target or Target()).connected() as client:
        client.publish(topic, payload, purposes=split_commas(purpose) or None, qos=qos, retain=retain)


def sub(
    filter: str,
    /,
    *,
    purpose: str | None = None,
    qos: Qos = 1,
    count: Count = None,
    timeout: Timeout = None,
    as_json: Json = False,
    target: Target | None = None,
) -> None:
    """Subscribe, and print each message on a line.

    Args:
        filter: A topic filter, such as 'fleet/#'.
        purpose: What the messages are read for.
    """
    received = 0
    with (target or Target()).connected() as client:
        client.subscribe(filter, purpose=purpose, qos=qos)
        print(
            visible(f"Subscribed to {filter} for {purpose or 'no stated purpose'}"),
            file=sys.stderr,
            flush=True,
        )
        for message in islice(client.messages(timeout=timeout), count):
            print(_as_json(message) if as_json else as_line(message.topic, message.payload), flush=True)
            received += 1
        if received != count and not client.connected:
            raise Unreachable("the server has stopped, or cannot be reached")
    if count and received < count:
        raise VeilmqError(
            f"{received} of {count} messages came: `veilmq explain` says if a topic is withheld"
        )


def as_line(topic: str, payload: bytes) -> str:
    return visible(f"{topic} {payload.decode(errors='backslashreplace')}")


def payload_fields(payload: bytes) -> dict[str, str]:
    try:
        return {"payload": payload.decode()}
    except UnicodeDecodeError:
        return {"payload_base64": base64.b64encode(payload).decode()}


def _as_json(message: "Message") -> str:
    facts = {"qos": message.qos, "retain": message.retain}
    return json.dumps({"topic": message.topic, **payload_fields(message.payload), **facts})


@contextmanager
def until_stopped() -> Iterator[None]:
    """Ctrl-C or SIGTERM ends the block as if it had finished, so that what surrounds it closes in order."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt):
            yield
    finally:
        signal.signal(signal.SIGTERM, before)


@contextmanager
def stopping(stop: Callable[[], None]) -> Iterator[list[int]]:
    """Ctrl-C or SIGTERM only calls `stop`, and breaks nothing off. It gives the signals that have come."""
    came: list[int] = []

    def on_signal(number: int, _: object) -> None:
        came.append(number)
        stop()

    before = {number: signal.signal(number, on_signal) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield came
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
