"""A request to the server, and its answer, in paho's terms."""

from collections.abc import Callable
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from dataclasses import dataclass, field

from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from veilmq.client.paho import Paho
from veilmq.errors import Refused


@dataclass(slots=True, eq=False)
class Request:
    send: Callable[[Paho], int | None]
    """Gives the packet id."""
    resent_by_paho: bool = False
    needs_veilmq: bool = False
    """Whether it is left out, and counts as done, before any other server."""
    answer: Future[None] = field(default_factory=Future)


def settle(future: Future[None], error: Exception | None = None) -> None:
    with suppress(InvalidStateError):  # Its caller has given up.
        future.set_exception(error) if error else future.set_result(None)


def refusal_in(reason: ReasonCode, properties: Properties | None) -> Refused:
    return Refused(getattr(properties, "ReasonString", str(reason).lower()), reason.value)


def make_properties(packet_type: int, **values: object) -> Properties:
    properties = Properties(packet_type)
    for name, value in values.items():
        if value:
            setattr(properties, name, value)
    return properties
