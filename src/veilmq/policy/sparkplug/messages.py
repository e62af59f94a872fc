"""The protobuf messages of Sparkplug B, with the field numbers of its specification, version 3.0.

They are described here rather than generated, so they fit any release of the protobuf library.
A part that no view enters is declared as bytes, which it is on the wire.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any, Final

from veilmq.policy.payloads.document import MAX_PAYLOAD

MAX_METRICS: Final = 10_000
UNSIGNED: Final = 5, 6, 7, 8, 13
"""The data types UInt8 to UInt64, and DateTime."""
BITS: Final = {1: 8, 2: 16, 3: 32, 4: 64, 5: 8, 6: 16, 7: 32, 8: 64, 13: 64}
BOOLEAN: Final = 11
STRING: Final = 12
DATA_SET: Final = 16
TEMPLATE: Final = 19
INTEGERS: Final = "int_value", "long_value"
REBIRTH: Final = "Node Control/Rebirth"
COMPRESSED: Final = b"SPBV1.0_COMPRESSED"
"""With this uuid, Eclipse Tahu puts the real payload in the body."""

_SCALARS: Final = (
    "int_value:uint32 long_value:uint64 float_value:float double_value:double boolean_value:bool "
    "string_value:bytes"
)
_MESSAGES: Final = {
    "Payload": "timestamp:uint64 metrics:Metric* seq:uint64 uuid:bytes body:bytes",
    "Envelope": "timestamp:uint64 metrics:bytes* seq:uint64",
    "Metric": (
        "name:bytes alias:uint64 timestamp:uint64 datatype:uint32 is_historical:bool is_transient:bool "
        f"is_null:bool metadata:bytes properties:PropertySet {_SCALARS} bytes_value:bytes "
        "dataset_value:DataSet template_value:Template extension_value:bytes"
    ),
    "PropertySet": "keys:bytes* values:bytes*",
    "Template": "version:bytes metrics:Metric* parameters:Parameter* template_ref:bytes is_definition:bool",
    "Parameter": f"name:bytes type:uint32 {_SCALARS} extension_value:bytes",
    "DataSet": "num_of_columns:uint64 columns:bytes* types:uint32* rows:Row*",
    "Row": "elements:Cell*",
    "Cell": f"{_SCALARS} extension_value:bytes",
}
"""Each message's fields in the order of their numbers, which count from 1. A star marks a repeated one."""


@cache
def _classes() -> dict[str, Any]:
    """The library is loaded on first use, since most servers never need it."""
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

    file = descriptor_pb2.FileDescriptorProto(name="sparkplug_b.proto", syntax="proto2")
    for name, fields in _MESSAGES.items():
        message = file.message_type.add(name=name)
        if "_value:" in fields:
            message.oneof_decl.add(name="value")
        for number, text in enumerate(fields.split(), 1):
            field_name, kind = text.removesuffix("*").split(":")
            field = message.field.add(name=field_name, number=number)
            field.label = field.LABEL_REPEATED if text.endswith("*") else field.LABEL_OPTIONAL
            if kind in _MESSAGES:
                field.type, field.type_name = field.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = getattr(field, f"TYPE_{kind.upper()}")
            if field_name.endswith("_value"):
                field.oneof_index = 0
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return {name: message_factory.GetMessageClass(pool.FindMessageTypeByName(name)) for name in _MESSAGES}


def _read(name: str, payload: bytes) -> Any:
    from google.protobuf.message import DecodeError

    try:
        return _classes()[name].FromString(payload)
    except DecodeError:
        return None


def new_payload() -> Any:
    return _classes()["Payload"]()


def read_payload(payload: bytes) -> Any:
    """Returns the message, or None if it is not Sparkplug B or is beyond the limits."""
    message = _read("Payload", payload) if len(payload) <= MAX_PAYLOAD else None
    return message if message is not None and len(message.metrics) <= MAX_METRICS else None


def read_numbered(payload: bytes) -> Any:
    """Returns the message with its metrics unread, whatever its size, or None if it has no `seq`."""
    message = _read("Envelope", payload)
    return message if message is not None and message.HasField("seq") else None


def text_of(name: bytes) -> str:
    return name.decode(errors="replace")


def with_members(metric: Any, path: str) -> Iterator[tuple[Any, str]]:
    """Yields the metric, and the members of its template at any depth, each with its path."""
    yield metric, path
    if metric.HasField("template_value"):
        for member in metric.template_value.metrics:
            yield from with_members(member, f"{path}/{text_of(member.name)}")


def aliases_in(message: Any) -> set[int]:
    """The aliases of the metrics that have no name."""
    return {one.alias for one in message.metrics if not one.name and one.HasField("alias")}


def rebirth_request(now: float) -> bytes:
    message = new_payload()
    message.timestamp = milliseconds = int(now * 1000)
    message.metrics.add(name=REBIRTH.encode(), timestamp=milliseconds, datatype=BOOLEAN, boolean_value=True)
    return bytes(message.SerializeToString())
