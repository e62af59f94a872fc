"""Rounds or pseudonymises one value: that of a metric, or of a cell in a data set."""

from collections.abc import Callable
from typing import Any

from veilmq.policy.payloads.plan import Treatment
from veilmq.policy.payloads.rounding import round_number, round_time
from veilmq.policy.sparkplug.messages import BITS, INTEGERS, UNSIGNED, text_of


def treat(holder: Any, datatype: int, treatment: Treatment, pseudonymise: Callable[[str], str]) -> None:
    """A value that cannot be treated is taken out."""
    kind = holder.WhichOneof("value")
    text = _read(holder, kind, datatype)
    if treatment.period and text is not None:
        text = round_time(text, treatment.period)
    if treatment.decimals is not None and text is not None:
        text = round_number(text, treatment.decimals)
    if text is None:
        holder.ClearField("value")
    elif treatment.pseudonymise:
        holder.string_value = pseudonymise(text).encode()
    elif kind == "string_value":
        holder.string_value = text.encode()
    elif kind in INTEGERS:
        setattr(holder, kind, _encoded(int(text), getattr(holder, kind), kind, datatype))
    else:
        setattr(holder, kind, float(text))


def _read(holder: Any, kind: str | None, datatype: int) -> str | None:
    if kind == "string_value":
        return text_of(holder.string_value).strip()
    if kind == "boolean_value":
        return "true" if holder.boolean_value else "false"
    if kind == "float_value":
        return f"{holder.float_value:.7g}"
    if kind == "double_value":
        return repr(holder.double_value)
    if kind is None or kind not in INTEGERS:
        return None
    bits = _bits(kind, datatype)
    value = getattr(holder, kind) % (1 << bits)
    is_negative = datatype not in UNSIGNED and value >> (bits - 1)
    return str(value - (1 << bits) if is_negative else value)


def _encoded(value: int, original: int, kind: str, datatype: int) -> int:
    """Rounding may carry a number past its type's end, where it then stays."""
    bits = _bits(kind, datatype)
    if datatype in UNSIGNED:
        return min(value, (1 << bits) - 1)
    value = max(-(1 << (bits - 1)), min(value, (1 << (bits - 1)) - 1))
    # Some libraries extend the sign to the whole field, and others refuse that. So follow the publisher.
    return value % (1 << (_width(kind) if original >> bits else bits))


def _width(kind: str) -> int:
    return 32 if kind == "int_value" else 64


def _bits(kind: str, datatype: int) -> int:
    return min(BITS.get(datatype, 64), _width(kind))
