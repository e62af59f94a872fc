"""Revisions put all changes in one order, across gateways, restores and new data folders."""

from typing import Final

MICROSECONDS: Final = 1_000_000
NEVER: Final = (1 << 62) - 1
"""A revision that no stamp reaches."""
THIS_REVISION: Final = -1
"""Stands for a change's own revision, until the store has given it one."""
MIGRATED: Final = 1 << 40
"""The revision of the rules that schema 0007 held. It is above that schema's counter and below any clock."""


def next_revision(previous: int, now: float) -> int:
    """It follows the store's clock, so a change after a restore outranks the stamps from before it."""
    return max(previous + 1, int(now * MICROSECONDS))
