"""This module applies consent events to a subject's consent states. It needs no history of events."""

from collections.abc import Mapping
from enum import StrEnum

from msgspec import Struct
from msgspec.structs import replace

from veilmq.policy.purposes.paths import covers, descendants, lineage
from veilmq.policy.revisions import THIS_REVISION


class ConsentAction(StrEnum):
    GRANTED = "granted"
    WITHDRAWN = "withdrawn"
    OBJECTED = "objected"
    EXPIRED = "expired"
    """This brings a grant's end forward. Unlike a withdrawal, it is not an objection."""


class Evidence(Struct, frozen=True, omit_defaults=True, gc=False):
    """What a subject was shown, and when they agreed. No decision on a message depends on it."""

    notice: int | None = None
    notice_of: str | None = None
    """The purpose that has the notice, which may be a wider one."""
    language: str | None = None
    given: float | None = None


class ConsentEvent(Struct, frozen=True, gc=False):
    """One grant, withdrawal, objection or expiry of a subject's consent to a purpose."""

    subject: str
    purpose: str
    deed: ConsentAction
    until: float | None = None
    source: str = ""
    imported: bool = False
    evidence: Evidence | None = None


class ConsentState(Struct, frozen=True, array_like=True, gc=False):
    """A subject's present consent to one purpose and all purposes below it."""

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
    inherited: bool = False
    """Whether this withdrawal only follows from that of a wider purpose."""
    regranted: bool = False
    """Whether a withdrawal of this very purpose has been lifted by a grant."""
    earlier_until: float | None = None
    """For a withdrawal, when the grant before it would have ended."""
    evidence: Evidence | None = None

    @property
    def agreed_end(self) -> float | None:
        """When the latest grant ends, or would have ended had it not been withdrawn."""
        return self.until if self.granted else self.earlier_until

    @property
    def is_own_refusal(self) -> bool:
        return not self.granted and not self.inherited

    def is_valid(self, now: float) -> bool:
        """Whether the grant is valid. One that was expired by hand stays so if the clock is set back."""
        return self.granted and (self.until is None or (now < self.until and self.until != self.at))

    def settled(self, revision: int) -> "ConsentState":
        if self.revision != THIS_REVISION:
            return self
        return replace(self, revision=revision, since=revision if self.since == THIS_REVISION else self.since)


Consents = dict[str, ConsentState]
"""A subject's states by purpose. An event updates the entries below it, so the deepest entry decides."""


def state_for(consents: Mapping[str, ConsentState], purpose: str) -> ConsentState | None:
    return next((consents[step] for step in lineage(purpose) if step in consents), None)


def settled(consents: Consents, revision: int) -> Consents:
    return {purpose: state.settled(revision) for purpose, state in consents.items()}


def narrower_refusals(consents: Mapping[str, ConsentState], purpose: str) -> list[str]:
    """The purposes below this one that the subject has refused by name, and has not granted since."""
    return [one for one in descendants(consents, purpose) if consents[one].is_own_refusal]


def agreed_ends(consents: Mapping[str, ConsentState], purpose: str, now: float) -> dict[str, float]:
    """The future ends of grants that a new grant of this purpose would replace, the widest first."""
    spared, ends = narrower_refusals(consents, purpose), {}
    for one in purpose, *sorted(descendants(consents, purpose)):
        state = state_for(consents, one)
        if state and (state.granted or not covers(spared, one)) and (end := state.agreed_end) and end > now:
            ends[one] = end
    return ends


def apply_event(consents: Consents, event: ConsentEvent, now: float) -> None:
    """Applies the event to `consents` in place. A grant never lifts the refusal of a narrower purpose."""
    spared = narrower_refusals(consents, event.purpose) if event.deed is ConsentAction.GRANTED else []
    for purpose in (*descendants(consents, event.purpose), event.purpose):
        earlier, own = state_for(consents, purpose), consents.get(purpose)
        if earlier and not earlier.granted and covers(spared, purpose):
            continue
        if state := _after(earlier, event, now):
            was_refused = own is not None and own.is_own_refusal
            consents[purpose] = replace(
                state,
                inherited=not state.granted and purpose != event.purpose and not was_refused,
                regranted=own is not None and (own.regranted or (was_refused and state.granted)),
            )


def _after(earlier: ConsentState | None, event: ConsentEvent, now: float) -> ConsentState | None:
    """Returns the state after the event, or None if the event does not affect it."""
    stood = earlier is not None and earlier.is_valid(now)
    if event.deed is ConsentAction.EXPIRED:
        if earlier and stood and earlier.is_valid(event.until or now):
            return replace(earlier, revision=THIS_REVISION, at=now, until=event.until or now)
        return None
    granted = event.deed is ConsentAction.GRANTED
    if not granted and event.imported and earlier and not earlier.granted:
        # It stays as it was recorded, or a later import could undo what was withdrawn here.
        return earlier
    unbroken = earlier and (stood if granted else not earlier.granted)
    since = earlier.since if earlier and unbroken else THIS_REVISION
    opposed = not granted or bool(earlier and earlier.opposed)
    earlier_until = earlier.agreed_end if earlier and not granted else None
    return ConsentState(
        granted,
        since,
        THIS_REVISION,
        now,
        event.until,
        opposed,
        event.imported,
        event.source,
        earlier_until=earlier_until,
        evidence=event.evidence,
    )
