"""Revisions put all changes in one order, across gateways, restores and new data folders."""

from typing import Final

MICROSECONDS: Final = 1_000_000
NEVER: Final = (1 << 62) - 1
"""A revision that no stamp reaches."""
THIS_REVISION: Final = -1
"""Stands for a change's own revision, until the store has given it one."""
MIGRATED: Final = 1 << 40
"""The revision of the rules that schema 0007 held. It is above that schema's counter and below any clock."""
ERA: Final = 1 << 52
"""A revision is a time in microseconds, plus this for each time that the clock has been far ahead."""
LONGEST_LEAD: Final = 120 * MICROSECONDS
_LATEST: Final = ERA - (1 << 40)


def next_revision(previous: int, now: float) -> int:
    """Revisions follow the store's clock, so a change after a restore outranks the stamps before it."""
    era, instant = previous - previous % ERA, min(int(now * MICROSECONDS), _LATEST)
    if previous % ERA > instant + LONGEST_LEAD and era + 2 * ERA < NEVER:
        era += ERA
    return max(previous + 1, era + instant)


def time_of(revision: int) -> float:
    """What the clock showed when the revision was made."""
    return revision % ERA / MICROSECONDS
