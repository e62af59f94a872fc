"""This module finds the names of an erased subject and their devices in the messages of a directory."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import dropwhile, pairwise, takewhile

from veilmq.admin.erasure.rules import filters_with_messages
from veilmq.mqtt.packets import Publish
from veilmq.mqtt.topics import has_wildcard
from veilmq.pacing import in_turns
from veilmq.policy.consent.devices import address_pattern, device_filter, device_in, normalised
from veilmq.policy.consent.subject_changes import Erasure
from veilmq.policy.consent.unassigned import is_directory
from veilmq.policy.engine import Policy
from veilmq.policy.selection import has_unreadable_records

MAX_ESCAPINGS = 3
"""A log line can hold JSON in a JSON string."""

_BEFORE_NAME = frozenset({"tele", "stat", "cmnd", "shellies", "device"})
"""In the topics of Tasmota, Shelly and ChirpStack, the level after one of these is the device's name."""
_ZIGBEE2MQTT = "zigbee2mqtt", "z2m"
_AFTER_NAME = frozenset(
    {"availability", "set", "get", "action", "state", "status", "events", "online", "rpc", "command"}
    | {"tele", "stat", "cmnd"}
)
_ESCAPES = re.compile(r'(?:\\u[0-9a-fA-F]{4}|\\["\\/bfnrt])+')


def device_name(bound: str) -> str:
    """The name by which a directory knows the device of a binding. It is empty if the filter has none."""
    if (device := device_in(bound)) is not None:
        return device
    levels = list(dropwhile(has_wildcard, bound.split("/")))
    for level, following in pairwise(levels):
        if (
            level in _BEFORE_NAME
            and not has_wildcard(following)
            and (level == levels[0] or level == "device")
        ):
            return following
    path = levels[:1] + list(
        takewhile(lambda one: not has_wildcard(one) and one not in _AFTER_NAME, levels[1:])
    )
    for place, level in enumerate(path):
        if level.startswith(_ZIGBEE2MQTT):
            return "/".join(path[place + 1 :])  # A friendly name may have several levels.
    # A bare number, as in `beds/7`, would be found in everybody's entry.
    return "/".join(path[-2:] if path and path[-1].isdigit() and len(path[-1]) < 6 else path[-1:])


def may_still_name(policy: Policy, message: Publish) -> bool:
    """Whether the message is of a kind that names people, and that an erasure cannot clean."""
    return is_directory(message.topic) or has_unreadable_records(policy, message)


class Names:
    """Looks for whole words, in any letter case and whatever the JSON escaping."""

    def __init__(self, subject: str, devices: Iterable[str], of_others: Iterable[str]) -> None:
        """A device that is now somebody else's does not count, nor does a part of such a device's name."""
        others = set(map(_canonical, of_others))
        self._subject = subject
        self._devices = sorted({one for one in map(_canonical, devices) if one} - others)
        self._longer = [other for other in others if any(own in other for own in self._devices)]

    @classmethod
    async def of(cls, policy: Policy, subject: str, devices: list[str]) -> "Names":
        now, bindings = policy.time_of_day(), list(policy.subjects.bindings) if devices else []
        others = [
            name
            async for one in in_turns(bindings)
            if one.subject and one.subject != subject and one.holds(now)
            for name in [_canonical(device_name(one.filter))]
            if any(_canonical(own) in name for own in devices)
        ]
        return cls(subject, devices, others)

    @classmethod
    async def of_erasure(cls, policy: Policy, erasure: Erasure) -> "Names":
        by_template = set(filters_with_messages(policy, erasure.subject))  # Their bindings have gone.
        devices = [device_name(one) for one in erasure.filters if one not in by_template]
        return await cls.of(policy, erasure.subject, [one for one in devices if one])

    def found_in(self, message: Publish) -> tuple[str, list[str]] | None:
        """The subject's id, if the message has it, and the devices that it names. None if it has neither."""
        subject, devices = "", set[str]()
        for text in (message.topic.casefold(), *_readings(message.payload)):
            if self._subject and _has_word(text, re.escape(self._subject.casefold())):
                subject = self._subject
            for longer in self._longer:
                text = re.sub(rf"{re.escape(longer)}(?![^\W_])", "\n", text)
            devices.update(
                one for one in self._devices if _has_word(text, address_pattern(one) or re.escape(one))
            )
        return (subject, sorted(devices)) if subject or devices else None


def _canonical(name: str) -> str:
    return (device_in(normalised(device_filter(name))) or "").casefold()


def _has_word(text: str, pattern: str) -> bool:
    # A pattern that starts with a look-behind is many times slower.
    starts = (found.start() for found in re.finditer(rf"{pattern}(?![^\W_])", text))
    return any(not text[max(0, start - 3) : start].removesuffix("0x")[-1:].isalnum() for start in starts)


def _readings(payload: bytes) -> Iterator[str]:
    text = payload.decode(errors="replace")
    for _ in range(MAX_ESCAPINGS + 1):
        yield text.casefold()
        text, escapes = _ESCAPES.subn(lambda found: json.loads(f'"{found[0]}"'), text)
        if not escapes:
            return
