"""The stamp says when a message was published, by whom and on which terms. It holds no name."""

import json
from functools import lru_cache
from typing import Any, Final, NamedTuple

from msgspec import MsgspecError
from msgspec.json import decode

from veilmq.policy.purposes.reservations import (
    CLOSED_TERMS,
    MAX_SHARED_VALUES,
    OPEN_TERMS,
    Terms,
    shared_terms,
)

PURPOSE_OVERHEAD: Final = 80
"""About what a purpose in a set costs in bytes of memory, apart from its text."""


class TopicState(NamedTuple):
    """What a stamp remembers of its topic, apart from the terms."""

    changed: int = 0
    """The last revision that added or ended one of the topic's templates, fields, bindings or views."""
    has_subject: bool = False
    has_view: bool = False
    """Whether a view or a field reads its payloads."""
    open_purposes: frozenset[str] | None = None
    """If the topic is unassigned, the purposes for which a reservation says that it is about nobody."""
    vacant: bool = False
    """Whether it was bound once, and is not now."""


shared_state = lru_cache(MAX_SHARED_VALUES)(TopicState)
PLAIN_TOPIC: Final = shared_state(0, False, False, None, False)


class Stamp:
    # Not a dataclass, which the journal's encoder would take apart where it should call `write_stamp`.
    __slots__ = (
        "aliases",
        "arrival",
        "fired",
        "foreign",
        "instant",
        "narrowing",
        "publisher",
        "revision",
        "size",
        "state",
        "subject",
        "terms",
        "time",
        "trusted_state",
        "will",
    )

    def __init__(
        self,
        publisher: str,
        terms: Terms,
        narrowing: frozenset[str] | None,
        revision: int,
        time: int = 0,
        state: TopicState | None = PLAIN_TOPIC,
        instant: int = 0,
        will: bool = False,
        fired: "Stamp | None" = None,
        foreign: bool = False,
        subject: str | None = None,
        arrival: "Stamp | None" = None,
        aliases: tuple[tuple[int, str], ...] = (),
    ) -> None:
        self.publisher: Final = publisher
        """A keyed digest of the publisher's name. Version 1 has the name itself."""
        self.terms: Final = terms
        self.narrowing: Final = narrowing
        self.revision: Final = revision
        self.time: Final = time
        """In whole seconds, so that a publisher's messages share a stamp. For a will, the time of CONNECT."""
        self.state: Final = state
        """None in version 1."""
        self.instant: Final = instant
        """The time in microseconds. Only a topic that a view downsamples needs it."""
        self.will: Final = will
        self.fired: Final = fired
        """For a will whose topic's rules changed after CONNECT: the rules at the time when it was sent."""
        self.foreign: Final = foreign
        """Whether it failed authentication. It can then restrict a message, but vouches for nothing."""
        self.subject: Final = subject
        """Only version 1 names one."""
        self.arrival: Final = arrival
        """For a foreign stamp on a live message that waits at a gate: how the rules stood when it came."""
        self.aliases: Final = aliases
        """For Sparkplug under a view: the metric that each of the payload's aliases stood for."""
        self.trusted_state: Final = None if will or foreign else state
        """While this equals the topic's present state, the message needs no look at the history."""
        # Terms are shared in memory, but the journal spells them out for each message.
        text = "".join([*terms.allowed, *terms.prohibited, *(narrowing or ()), subject or ""])
        size = len(text.encode()) + PURPOSE_OVERHEAD * len(narrowing or ())
        for _, name in aliases:
            size += len(name) + PURPOSE_OVERHEAD
        self.size: Final = size
        """About how many bytes it adds to a message that the broker holds."""

    def having_arrived(self, arrival: "Stamp") -> "Stamp":
        first = self.publisher, self.terms, self.narrowing, self.revision, self.time, self.state
        return Stamp(*first, self.instant, self.will, self.fired, self.foreign, self.subject, arrival)

    def with_aliases(self, aliases: tuple[tuple[int, str], ...]) -> "Stamp":
        first = self.publisher, self.terms, self.narrowing, self.revision, self.time, self.state
        rest = self.instant, self.will, self.fired, self.foreign, self.subject, self.arrival
        return Stamp(*first, *rest, aliases)

    def with_state(self, state: TopicState) -> "Stamp":
        """Returns the stamp's moments alone, with another state for each."""
        fired = None if self.fired is None else self.fired.with_state(state)
        arrival = None if self.arrival is None else self.arrival.with_state(state)
        first = "", OPEN_TERMS, None, self.revision, self.time, state
        return Stamp(*first, 0, self.will, fired, self.foreign, None, arrival)


shared_stamp = lru_cache(MAX_SHARED_VALUES)(Stamp)


STAMP_PROPERTY = "veilmq"
REWRITTEN_PROPERTY = "veilmq-rewritten"
"""Marks a retained message that an erasure has published again. It is for later subscribers only."""
VERSION = 2

UNREADABLE = Stamp("", CLOSED_TERMS, None, 0)
"""Stands in for a stamp that is damaged, or from a later version. It allows nothing."""

_encode = json.JSONEncoder(separators=(",", ":")).encode


@lru_cache(MAX_SHARED_VALUES)
def write_stamp(stamp: Stamp) -> str:
    """Returns the stamp as JSON, for a user property or the journal. A version 1 stamp stays version 1."""
    fields: dict[str, object] = {"v": 1 if stamp.state is None else VERSION, "by": stamp.publisher}
    fields.update(_fields_of(stamp))
    if stamp.narrowing is not None:
        fields["only"] = sorted(stamp.narrowing)
    if stamp.subject is not None:
        fields["subject"] = stamp.subject
    if stamp.instant:
        fields["at" if stamp.state is None else "us"] = stamp.instant
    if stamp.will:
        fields["will"] = True
    if stamp.aliases:
        fields["aliases"] = stamp.aliases
    if stamp.fired is not None:
        fields["fired"] = _fields_of(stamp.fired)
    return _encode(fields)


@lru_cache(MAX_SHARED_VALUES)
def read_stamp(text: str, foreign: bool = False) -> Stamp:
    """Parses a stamp's JSON. Version 1 had no authentication, so `foreign` does not apply to it."""
    try:
        fields = decode(text)
        publisher, revision, terms = str(fields["by"]), int(fields["rev"]), _terms_in(fields)
        narrowing = _names(fields["only"]) if "only" in fields else None
        if fields["v"] == 1:
            subject = str(fields["subject"]) if "subject" in fields else None
            instant = int(fields.get("at", 0))
            return Stamp(publisher, terms, narrowing, revision, 0, None, instant, subject=subject)
        if fields["v"] != VERSION:
            return UNREADABLE
        fired = None
        if later := fields.get("fired"):
            fired = Stamp(
                publisher, _terms_in(later), None, int(later["rev"]), int(later["at"]), _state_in(later)
            )
        time, instant, will = int(fields["at"]), int(fields.get("us", 0)), bool(fields.get("will"))
        state = _state_in(fields)
        stamp = Stamp(publisher, terms, narrowing, revision, time, state, instant, will, fired, foreign)
        if "aliases" in fields and not foreign:
            return stamp.with_aliases(tuple([(int(alias), str(name)) for alias, name in fields["aliases"]]))
        return stamp
    except (MsgspecError, ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
        return UNREADABLE


def _fields_of(stamp: Stamp) -> dict[str, object]:
    fields: dict[str, object] = {"rev": stamp.revision}
    terms, state = stamp.terms, stamp.state
    if terms.unreserved:
        fields["open"] = terms.unreserved.allowed
    else:
        fields["allow"] = sorted(terms.allowed)
        if terms.prohibited:
            fields["prohibit"] = sorted(terms.prohibited)
        if terms.prohibit_ancestors:
            fields["ancestors"] = True
        if terms.max_age:
            fields["age"] = terms.max_age
    if state is not None:
        fields["at"] = stamp.time
        stated: dict[str, object] = {
            "rules": state.changed,
            "personal": state.has_subject,
            "viewed": state.has_view,
            "vacant": state.vacant,
        }
        fields.update({name: value for name, value in stated.items() if value})
        if state.open_purposes is not None:
            fields["unassigned"] = sorted(state.open_purposes)
    return fields


def _terms_in(fields: Any) -> Terms:
    if "open" in fields:
        return OPEN_TERMS if fields["open"] is True else CLOSED_TERMS
    allowed, prohibited = _names(fields["allow"]), _names(fields.get("prohibit", []))
    return shared_terms(allowed, prohibited, bool(fields.get("ancestors")), int(fields.get("age", 0)))


def _state_in(fields: Any) -> TopicState:
    return shared_state(
        int(fields.get("rules", 0)),
        bool(fields.get("personal")),
        bool(fields.get("viewed")),
        _names(fields["unassigned"]) if "unassigned" in fields else None,
        bool(fields.get("vacant")),
    )


def _names(value: Any) -> frozenset[str]:
    if not isinstance(value, list) or not all(isinstance(name, str) for name in value):
        raise TypeError
    return frozenset(value)
