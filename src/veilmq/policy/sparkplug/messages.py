"""The protobuf messages of Sparkplug B, with the field numbers of its specification, version 3.0.

They are described here rather than generated, so they fit any release of the protobuf library.
A part that no view enters is declared as bytes, which it is on the wire.
"""

from functools import cache
from typing import Any, Final

from veilmq.policy.payloads.document import MAX_PAYLOAD

MAX_METRICS: Final = 20_000
UNSIGNED: Final = 5, 6, 7, 8, 13
"""The data types UInt8 to UInt64, and DateTime."""
BITS: Final = {1: 8, 2: 16, 3: 32, 4: 64, 5: 8, 6: 16, 7: 32, 8: 64, 13: 64}
BOOLEAN: Final = 11
STRING: Final = 12
REBIRTH: Final = "Node Control/Rebirth"

_MESSAGES: Final = {
    "Payload": "timestamp:uint64 metrics:Metric seq:uint64 uuid:bytes body:bytes",
    "Metric": (
        "name:bytes alias:uint64 timestamp:uint64 datatype:uint32 is_historical:bool is_transient:bool "
        "is_null:bool metadata:bytes properties:bytes int_value:uint32 long_value:uint64 float_value:float "
        "double_value:double boolean_value:bool string_value:bytes bytes_value:bytes dataset_value:bytes "
        "template_value:Template extension_value:bytes"
    ),
    "Template": "version:bytes metrics:Metric parameters:Parameter template_ref:bytes is_definition:bool",
    "Parameter": (
        "name:bytes type:uint32 int_value:uint32 long_value:uint64 float_value:float double_value:double "
        "boolean_value:bool string_value:bytes extension_value:bytes"
    ),
}
"""Each message's fields in the order of their numbers, which count from 1."""


@cache
def _payload_class() -> Any:
    """The library is loaded on first use, since most servers never need it."""
    from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

    file = descriptor_pb2.FileDescriptorProto(name="sparkplug_b.proto", syntax="proto2")
    for name, fields in _MESSAGES.items():
        message = file.message_type.add(name=name)
        if "_value:" in fields:
            message.oneof_decl.add(name="value")
        for number, text in enumerate(fields.split(), 1):
            field_name, kind = text.split(":")
            field = message.field.add(name=field_name, number=number)
            field.label = field.LABEL_REPEATED if kind in ("Metric", "Parameter") else field.LABEL_OPTIONAL
            if kind in _MESSAGES:
                field.type, field.type_name = field.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = getattr(field, f"TYPE_{kind.upper()}")
            if field_name.endswith("_value"):
                field.oneof_index = 0
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


def new_payload() -> Any:
    return _payload_class()()


def read_payload(payload: bytes) -> Any:
    """Returns the message, or None if it is not Sparkplug B or is beyond the limits."""
    from google.protobuf.message import DecodeError

    try:
        message = _payload_class().FromString(payload) if len(payload) <= MAX_PAYLOAD else None
    except DecodeError:
        return None
    return message if message is not None and len(message.metrics) <= MAX_METRICS else None


def aliases_in(message: Any) -> list[int]:
    """The aliases of the metrics that have no name."""
    return [one.alias for one in message.metrics if not one.name and one.HasField("alias")]


def rebirth_request(now: float) -> bytes:
    message = new_payload()
    message.timestamp = milliseconds = int(now * 1000)
    message.metrics.add(name=REBIRTH.encode(), timestamp=milliseconds, datatype=BOOLEAN, boolean_value=True)
    return bytes(message.SerializeToString())


def merged(earlier: bytes, later: bytes) -> bytes:
    """Returns the later payload, with those metrics of the earlier one that it does not update."""
    old, new = read_payload(earlier), read_payload(later)
    if old is None or new is None or len(earlier) + len(later) > MAX_PAYLOAD:
        return later
    updated = {one.name or one.alias for one in new.metrics}
    new.metrics.extend([one for one in old.metrics if (one.name or one.alias) not in updated])
    return bytes(new.SerializeToString()) if len(new.metrics) <= MAX_METRICS else later
