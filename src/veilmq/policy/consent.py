"""What a subject has allowed. It needs no history: each grant knows since when it has stood unbroken."""

from collections.abc import Mapping
from enum import StrEnum

from msgspec import Struct
from msgspec.structs import replace

from veilmq.policy.purposes import descendants, lineage

THIS_REVISION = -1
"""Stands for a change's own revision, until the store has given it one."""


class Deed(StrEnum):
    GRANTED = "granted"
    WITHDRAWN = "withdrawn"
    OBJECTED = "objected"
    EXPIRED = "expired"
    """Gives a grant an earlier end. Unlike a withdrawal, it is no objection."""


class Act(Struct, frozen=True, gc=False):
    subject: str
    purpose: str
    deed: Deed
    until: float | None = None
    source: str = ""
    imported: bool = False


class Standing(Struct, frozen=True, array_like=True, gc=False):
    """What the latest act left for a purpose and all below it."""

    granted: bool
    since: int
    """The revision at which the present, unbroken grant or withdrawal began."""
    revision: int
    at: float
    until: float | None
    opposed: bool
    """Whether there has been a withdrawal. After one, only a grant lets messages pass."""
    imported: bool
    source: str

    def stands(self, now: float) -> bool:
        return self.granted and (self.until is None or now < self.until)

    def settled(self, revision: int) -> "Standing":
        if self.revision != THIS_REVISION:
            return self
        return replace(self, revision=revision, since=revision if self.since == THIS_REVISION else self.since)


Consents = dict[str, Standing]
"""By purpose. An act reaches all entries below it, so the deepest entry is always the latest."""


def standing_for(consents: Mapping[str, Standing], purpose: str) -> Standing | None:
    return next((consents[step] for step in lineage(purpose) if step in consents), None)


def settled(consents: Consents, revision: int) -> Consents:
    return {purpose: standing.settled(revision) for purpose, standing in consents.items()}


def enact(consents: Consents, act: Act, now: float, *, spare_withdrawals: bool = False) -> None:
    """Changes `consents` in place."""
    for purpose in (*descendants(consents, act.purpose), act.purpose):
        earlier = standing_for(consents, purpose)
        withdrawn = earlier is not None and not earlier.granted
        if withdrawn and spare_withdrawals and purpose != act.purpose:
            continue
        if standing := _after(earlier, act, now):
            consents[purpose] = standing


def _after(earlier: Standing | None, act: Act, now: float) -> Standing | None:
    """None if the act leaves it as it is."""
    stood = earlier is not None and earlier.stands(now)
    if act.deed is Deed.EXPIRED:
        if earlier and stood and earlier.stands(act.until or now):
            return replace(earlier, revision=THIS_REVISION, at=now, until=act.until or now)
        return None
    granted = act.deed is Deed.GRANTED
    if not granted and act.imported and earlier and not earlier.granted:
        return None  # Or a later import could undo what was withdrawn here.
    unbroken = earlier and (stood if granted else not earlier.granted)
    since = earlier.since if earlier and unbroken else THIS_REVISION
    opposed = not granted or bool(earlier and earlier.opposed)
    return Standing(granted, since, THIS_REVISION, now, act.until, opposed, act.imported, act.source)
