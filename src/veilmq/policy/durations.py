"""A duration is written as a number with a unit, such as `90s`, `15m` or `30d`."""

import re
from decimal import Decimal

from veilmq.errors import quoted, refused

LONGEST = 36_600 * 86_400
_UNITS = {"d": 86_400, "h": 3600, "m": 60, "s": 1}
_DURATION = re.compile(r"(\d{1,12}(?:\.\d{1,6})?) ?([dhms])", re.ASCII)


def read_duration(text: str) -> int:
    """Returns the seconds. A capital M is refused, since it may mean months."""
    found = _DURATION.fullmatch(text.strip() if "M" in text else text.strip().lower())
    seconds = Decimal(found[1]) * _UNITS[found[2]] if found else Decimal(0)
    if not 1 <= seconds <= LONGEST or seconds % 1:
        raise refused(
            f"{quoted(text)} is no duration: write whole seconds, minutes, hours or days, "
            "such as 90s, 15m, 12h or 30d, up to 100 years"
        )
    return int(seconds)


def written_duration(seconds: int) -> str:
    return next(f"{seconds // size}{unit}" for unit, size in _UNITS.items() if not seconds % size)
