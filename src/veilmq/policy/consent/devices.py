"""A device is known by the id that it puts in payloads, and is bound to a subject as a topic is.

Its binding has a filter of a special form, so that dates, history, erasure and restores treat both alike.
"""

import re
from typing import Final
from urllib.parse import unquote

from veilmq.errors import quoted, refused

DEVICES: Final = "$+"
"""The first level of a device's filter. No topic and no other filter can have it."""
MAX_ID_LENGTH: Final = 256

_PREFIX: Final = DEVICES + "/"
_ESCAPES: Final = {ord(char): f"%{ord(char):02x}" for char in "%/+#"}
_HARDWARE_ADDRESS = re.compile(r"(?:0x)?((?:[0-9a-f]{2}[-:.]?){5}[0-9a-f]{2}(?:(?:[-:.]?[0-9a-f]{2}){2})?)")
_HEXADECIMAL = re.compile(r"(?:0x)?[-:0-9a-f]+", re.IGNORECASE)
_SEPARATORS = re.compile(r"[-:.]")


def check_device(device: str) -> str:
    if not device or device != device.strip() or not device.isprintable() or len(device) > MAX_ID_LENGTH:
        raise refused(
            f"{quoted(device)} is no device id: write it as the payload has it, "
            f"in up to {MAX_ID_LENGTH} visible characters"
        )
    return device


def device_filter(device: str) -> str:
    return _PREFIX + device.translate(_ESCAPES)


def device_in(bound: str) -> str | None:
    """The id in a device's filter, or None for a topic filter."""
    return unquote(bound.removeprefix(_PREFIX)) if bound.startswith(_PREFIX) else None


def described(bound: str) -> str:
    device = device_in(bound)
    return bound if device is None else f"the device {device}"


def normalised(bound: str) -> str:
    """Hexadecimal ids match in any letter case, and a MAC address or EUI also with any separators."""
    if not bound.startswith(_PREFIX):
        return bound
    device = bound.removeprefix(_PREFIX)
    return _PREFIX + (
        plain_address(device).lower() if _HEXADECIMAL.fullmatch(device) else plain_address(device)
    )


def plain_address(text: str) -> str:
    """A MAC address or EUI-64 in lower case with no separators. Any other text stays as it is."""
    found = _HARDWARE_ADDRESS.fullmatch(text.lower()) if len(text) < 32 else None
    return _SEPARATORS.sub("", found[1]) if found else text


def address_pattern(text: str) -> str | None:
    """A regular expression for each spelling of a MAC address or EUI-64. None for any other text."""
    found = _HARDWARE_ADDRESS.fullmatch(text.lower()) if len(text) < 32 else None
    return "(?:0x)?" + "[-:.]?".join(re.findall("[0-9a-f]{2}", found[1])) if found else None
