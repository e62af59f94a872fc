"""This module parses and formats dates as people write them, and refuses any that is ambiguous."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from typing import Literal

from veilmq.errors import quoted, refused

Order = Literal["dmy", "mdy", "ymd"]
ORDERS: tuple[Order, ...] = "dmy", "mdy", "ymd"

_NUMERIC = re.compile(r"(\d{1,4})([-./]) ?(\d{1,2})\2 ?(\d{1,4})\.?((?:[ ,tT].*)?)", re.ASCII)
_ISO_DAY = re.compile(r"\d{4}-\d\d-\d\d|\d{8}", re.ASCII)
_LAST_YEAR = 9998
_UNITS = ("day", 86_400), ("hour", 3600), ("minute", 60), ("second", 1)


def format_time(moment: float | None) -> str | None:
    if moment is None:
        return None
    return datetime.fromtimestamp(moment, UTC).isoformat(timespec="seconds").replace("+00:00", "Z")


def orders_that_fit(texts: Iterable[str]) -> tuple[Order, ...]:
    """Returns the day-month-year orders that fit all these dates. One such as 31/12/2027 settles it."""
    possible = set(ORDERS)
    for text in texts:
        if (found := _NUMERIC.fullmatch(text)) and len(found[1]) < 4:
            possible &= _days(found, ORDERS).keys() or possible
    return tuple(order for order in ORDERS if order in possible)


def parse_time(text: str, orders: tuple[Order, ...] = ORDERS, *, end_of_day: bool = False) -> float:
    """Parses a date or a time into a Unix time. A time with no zone is in UTC."""
    text = " ".join(text.split())
    try:
        moment, has_time = _read(text, orders)
        moment = moment.replace(year=min(moment.year, _LAST_YEAR), tzinfo=moment.tzinfo or UTC)
        if moment.year < 1971:
            raise ValueError
        return moment.timestamp() + (86_400 if end_of_day and not has_time else 0)
    except (ValueError, OverflowError):
        raise refused(f"{quoted(text)} is no date: write 2027-12-31, or 2027-12-31T14:30:00+01:00") from None


def _read(text: str, orders: tuple[Order, ...]) -> tuple[datetime, bool]:
    if found := _NUMERIC.fullmatch(text):
        if len(found[1]) == 4:
            orders = ("ymd",)
        elif found[2] == "." and len(found[4]) == 4 and "dmy" in orders and _days(found, ("dmy",)):
            orders = ("dmy",)  # Where dates are written with dots, the day comes first.
        days = set(_days(found, orders).values())
        if len(days) > 1 or (not days and _days(found, ORDERS) and len(found[1]) < 4):
            hint = "write year-month-day, or give an import --dates dmy, mdy or ymd"
            raise refused(f"the day and month of {quoted(text)} could be swapped: {hint}")
        if not days:
            raise ValueError
        text = f"{days.pop()} {found[5].lstrip(' ,tT')}".strip()
    if text[:4].isdigit() and "W" not in text:
        with suppress(ValueError):
            return datetime.fromisoformat(text), not _ISO_DAY.fullmatch(text)
    return _in_words(text, is_iso=found is not None)


def _days(found: re.Match[str], orders: tuple[Order, ...]) -> dict[Order, date]:
    days = {}
    for order in orders:
        part = dict(zip(order, (found[1], found[3], found[4]), strict=True))
        with suppress(ValueError):
            if len(part["y"]) in (2, 4):
                century = 2000 if len(part["y"]) == 2 else 0
                days[order] = date(century + int(part["y"]), int(part["m"]), int(part["d"]))
    return days


def _in_words(text: str, *, is_iso: bool) -> tuple[datetime, bool]:
    from dateutil import parser

    if len(text) > 64 or not (is_iso or re.search("[A-Za-z]{3}", text)):
        raise ValueError
    text = re.sub(r"(?i)(?:UTC|GMT)(?=[+-])", "", text)  # dateutil would turn the sign around.
    # What the text leaves out comes from the default, so two defaults show what that is.
    one, other = (
        parser.parse(text, default=default, tzinfos=_zone, dayfirst=not is_iso)
        for default in (datetime(2004, 1, 1, 0), datetime(2008, 3, 3, 1))
    )
    if one.date() != other.date():
        raise ValueError
    return one, one.hour == other.hour


def _zone(name: str | None, offset: int | None) -> tzinfo | None:
    if name and offset is None:
        raise refused(f"the time zone {quoted(name)} is ambiguous: give its offset, such as +01:00")
    return None if offset is None else timezone(timedelta(seconds=offset))


def presence(offline_seconds: int | None) -> str:
    """Says whether a client is connected, or else roughly how long it has been offline."""
    if offline_seconds is None:
        return "connected"
    unit, length = next(((unit, size) for unit, size in _UNITS if offline_seconds >= size), _UNITS[-1])
    count = offline_seconds // length
    return f"offline for {count} {unit if count == 1 else f'{unit}s'}"
