"""`pub` and `sub`."""

import base64
import json
import os
import sys
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter
from cyclopts.validators import Number

from veilmq.cli.common import Data, Json, data_folder, split_commas, visible
from veilmq.errors import Unreachable, VeilmqError

if TYPE_CHECKING:
    from veilmq import Message, PurposeClient

Qos = Annotated[Literal[0, 1, 2], Parameter(help="The quality of service.")]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Target:
    broker: Annotated[
        str | None, Parameter(help="Such as mqtt://HOST:PORT. Default: the server on the data folder.")
    ] = None
    client_id: Annotated[str | None, Parameter(help="Default: a random one.")] = None
    ca_file: Annotated[Path | None, Parameter(help="The authority that signed the broker's certificate.")] = (
        None
    )
    data: Data = None

    def client(self) -> "PurposeClient":
        from veilmq import PurposeClient
        from veilmq.address import split_login
        from veilmq.server.tls import client_context

        url = self.broker or data_folder(self.data).running_server().mqtt
        url, username, password = split_login(url)
        context = client_context(self.ca_file) if self.ca_file else None
        return PurposeClient(url, client_id=self.client_id, username=username, password=password, tls=context)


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
    client = (target or Target()).client()
    payload = sys.stdin.buffer.read() if message is None else os.fsencode(message)
    with client:
        client.publish(topic, payload, purposes=split_commas(purpose) or None, qos=qos, retain=retain)


def sub(
    filter: str,
    /,
    *,
    purpose: str | None = None,
    qos: Qos = 1,
    count: Annotated[int | None, Parameter(validator=Number(gte=1))] = None,
    timeout: Annotated[float | None, Parameter(validator=Number(gt=0, lte=1e9))] = None,
    as_json: Json = False,
    target: Target | None = None,
) -> None:
    """Subscribe, and print each message on a line.

    Args:
        filter: A topic filter, such as 'fleet/#'.
        purpose: What the messages are read for.
        count: Stop after this many messages, and fail if fewer come.
        timeout: Stop when nothing has come for this many seconds.
    """
    received = 0
    with (target or Target()).client() as client:
        client.subscribe(filter, purpose=purpose, qos=qos)
        print(
            visible(f"Subscribed to {filter} for {purpose or 'no stated purpose'}"),
            file=sys.stderr,
            flush=True,
        )
        for message in islice(client.messages(timeout=timeout), count):
            print(_as_json(message) if as_json else _as_line(message), flush=True)
            received += 1
        if received != count and not client.connected:
            raise Unreachable("the server has stopped, or cannot be reached")
    if count and received < count:
        raise VeilmqError(
            f"{received} of {count} messages came: `veilmq explain` says if a topic is withheld"
        )


def _as_line(message: "Message") -> str:
    return visible(f"{message.topic} {message.payload.decode(errors='backslashreplace')}")


def _as_json(message: "Message") -> str:
    try:
        payload = {"payload": message.text}
    except UnicodeDecodeError:
        payload = {"payload_base64": base64.b64encode(message.payload).decode()}
    return json.dumps({"topic": message.topic, **payload, "qos": message.qos, "retain": message.retain})
