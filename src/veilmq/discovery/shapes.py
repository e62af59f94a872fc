"""These tests tell from its shape alone that a value is personal, or that a level or key is a value."""

import re
from enum import StrEnum
from functools import lru_cache

from veilmq.discovery.words import GIVEN_NAMES, has_given_name

MAX_NAME_LENGTH = 64
"""A longer level or key is taken for a value."""
MAX_VALUE_LENGTH = 254


class Kind(StrEnum):
    POSITION = "position"
    NAME = "name"
    EMAIL = "email"
    HARDWARE_ID = "hardware id"
    HEALTH = "health"


_EMAIL = re.compile(r"[\w.+-]@[\w-]+(?:\.[\w-]+)*\.[^\W\d]{2,}")
_HARDWARE_ID = re.compile(
    r"[0-9a-f]{2}(?:[:-][0-9a-f]{2}){5}(?:(?:[:-][0-9a-f]{2}){2})?"
    r"|0x[0-9a-f]{16}|(?:[a-z][a-z0-9]*[-_])?(?=\d*[a-f])(?=[a-f]*\d)[0-9a-f]{12}"
    r"|[a-z][a-z0-9]*-(?=\d*[a-f])(?=[a-f]*\d)[0-9a-f]{6}",
    re.IGNORECASE,
)
_POSITION = re.compile(
    r"(?:geo:)?-?\d{1,3}\.\d{3,}[,; ] ?-?\d{1,3}\.\d{3,}(?:,[-\d.]+)?|\$G[PN](?:GGA|RMC|GLL),.*"
)
_FULL_NAME = re.compile(r"(?:(Mrs?|Ms|Dr|Frau|Herr)\.? |([^\W\d]+) )(?:[A-ZÀ-Þ][\w'.-]++ ?){1,3}")
_ID = re.compile(
    r"\d{5}|^[-+\d.,:; ]+$|\w@\w|^[0-9a-f]{2}(?:[:-][0-9a-f]{2}){3}"
    r"|(?:^|[^a-z0-9])(?:0x)?(?=[a-f]*\d)[0-9a-f]{6,}(?:$|[^a-z0-9])|(?:\d++[a-z]++){3}"
    r"|(?=(?:[a-f]*\d){2})[0-9a-f]{6}$",
    re.IGNORECASE,
)
_TECHNICAL = re.compile(
    r"^(?:sp)?b?v\d(?:\.\d)?$|(?:sp|c|n)o2|pm_?(?:10|2[._]?5|1)\b|[a-z]2mqtt|rtl_433|^[a-z]+\d?:\d{1,3}$",
    re.IGNORECASE,
)
_UNFIT_FOR_RULES = re.compile(r'[{}"*]|^(?:HASH|PLUS)$')


def kind_of_text(text: str) -> Kind | None:
    if not 5 <= len(text) <= MAX_VALUE_LENGTH:
        return None
    if "@" in text and _EMAIL.search(text) and "://" not in text:
        return Kind.EMAIL
    if _HARDWARE_ID.fullmatch(text):
        return Kind.HARDWARE_ID
    if _POSITION.fullmatch(text):
        return Kind.POSITION
    name = _FULL_NAME.fullmatch(text)
    return Kind.NAME if name and (name[1] or name[2].lower() in GIVEN_NAMES) else None


def is_variable_key(key: str) -> bool:
    """Keys such as `BME280` and `switch:0` have digits, so a key needs more than one to count as an id."""
    return len(key) > MAX_NAME_LENGTH or _is_value(key)


def is_variable_level(level: str) -> bool:
    return len(level) > MAX_NAME_LENGTH or _is_numbered(level) or _is_value(level)


@lru_cache(4096)
def _is_value(text: str) -> bool:
    is_unfit = not text.isprintable() or _UNFIT_FOR_RULES.search(text)
    return bool(is_unfit or _ID.search(text) or has_given_name(text) or kind_of_text(text))


def _is_numbered(level: str) -> bool:
    return not level.isalpha() and any(map(str.isdigit, _TECHNICAL.sub("", level)))
