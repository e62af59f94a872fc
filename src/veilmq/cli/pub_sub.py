"""`veilmq pub` and `veilmq sub`, with the login flags and signal handling that other MQTT commands share."""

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
Qos = Annotated[Literal[0, 1, 2], Parameter(help="Use this MQTT quality of service.")]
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
        str | None,
        Parameter(help="Connect to this URL, such as mqtt://HOST:PORT. Default: the local server."),
    ] = None
    client_id: Annotated[str | None, Parameter(help="Use this client id. Default: a random one.")] = None
    user: Annotated[str | None, Parameter(help="Log in as this user.")] = None
    password: Annotated[
        str | None,
        Parameter(help="Log in with this password, which `ps` can show.", allow_leading_hyphen=True),
    ] = field(default=None, repr=False)
    password_file: Annotated[Path | None, Parameter(help="Read the password from this file.")] = None
    token: Annotated[
        list[str] | None,
        Parameter(help="Log in with this token, which `ps` can show. Repeat for more.", negative=()),
    ] = field(default=None, repr=False)
    token_file: Annotated[
        list[Path] | None,
        Parameter(help="Read a token from this file, and again to renew it. Repeat for more.", negative=()),
    ] = None
    ca_file: Annotated[Path | None, Parameter(help="Trust the CA certificate in this file.")] = None
    cert_file: Annotated[Path | None, Parameter(help="Log in with this client certificate.")] = None
    key_file: Annotated[Path | None, Parameter(help="Read the certificate's key from this file.")] = None
    data: Data = None

    def login(self) -> tuple[str, dict[str, Any]]:
        """Return the broker's URL and the keyword arguments for a client."""
        from veilmq.address import split_login
        from veilmq.transport.tls import client_context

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
        """Add a hint on how to log in, if the server refuses a client that gave no login."""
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
    """Return a function that rereads the token, or the token itself if the path is a pipe."""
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
        topic: Publish to this topic.
        message: Send this text as the payload. Default: standard input.
        purpose: Let this message be read only for this purpose. Repeat for more.
        retain: Retain the message for later subscribers. An empty message clears the retained one.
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
        filter: Subscribe to this topic filter, such as 'fleet/#'.
        purpose: Declare that the messages are read for this purpose.
    """
    received = 0
    with (target or Target()).connected() as client:
        client.subscribe(filter, purpose=purpose, qos=qos)
        notice = f"Subscribed to {filter} for {purpose or 'no stated purpose'}"
        print(visible(notice), file=sys.stderr, flush=True)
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
    """End the block normally on Ctrl-C or SIGTERM, so that the enclosing blocks close in order."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt):
            yield
    finally:
        signal.signal(signal.SIGTERM, before)


@contextmanager
def on_stop_signal(stop: Callable[[], None]) -> Iterator[list[int]]:
    """Call `stop` on Ctrl-C or SIGTERM instead of raising. Yield the list of signals received."""
    received: list[int] = []

    def on_signal(number: int, _: object) -> None:
        received.append(number)
        stop()

    before = {number: signal.signal(number, on_signal) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
