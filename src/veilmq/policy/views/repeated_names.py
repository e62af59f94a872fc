"""Devices repeat their name in the payload, where it would undo the pseudonym in the topic."""

import re
from functools import lru_cache
from json import dumps
from typing import Final

from veilmq.policy.consent.devices import address_pattern

SHORTEST_NAME: Final = 4
"""A shorter text in a payload may equal a topic level by chance."""


def without_names(payload: bytes, real_topic: str, topic: str) -> bytes:
    """Gives the pseudonym to each value that is a replaced level, in any letter case or spelling."""
    for name, shown in zip(real_topic.split("/"), topic.split("/"), strict=True):
        if name != shown and len(name) >= SHORTEST_NAME:
            bare, in_json = _patterns(name)
            if bare.fullmatch(payload):
                return shown.encode()
            if payload.lstrip(b"\xef\xbb\xbf \t\r\n").startswith((b"{", b"[", b'"')):
                payload = in_json.sub(dumps(shown).encode(), payload)
    return payload


@lru_cache(4096)
def _patterns(name: str) -> tuple[re.Pattern[bytes], re.Pattern[bytes]]:
    cases = {name, name.lower(), name.upper()}
    spellings = {dumps(one, ensure_ascii=escapes)[1:-1] for one in cases for escapes in (False, True)}
    text = address_pattern(name) or "|".join(map(re.escape, sorted(spellings)))
    in_json = f'"(?:{text})"'
    if name.isascii() and name.isdigit():
        in_json += rf'|(?:(?<=":)|(?<=": )){name}(?=\s*[,}}])'
    return re.compile(rf"\s*(?:{text})[\s\0]*".encode(), re.I), re.compile(in_json.encode(), re.I)
