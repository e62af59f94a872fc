"""The stamp says when a message was published, by whom and on which terms. It holds no name."""

from functools import lru_cache
from typing import Final, NamedTuple

from veilmq.policy.purposes.terms import MAX_SHARED_VALUES, Terms

PURPOSE_OVERHEAD: Final = 80
"""About what a purpose in a set costs in bytes of memory, apart from its text."""


class TopicState(NamedTuple):
    """What a stamp remembers of its topic, apart from the terms."""

    changed: int = 0
    """The last revision that added or ended one of the topic's templates, bindings or views."""
    has_subject: bool = False
    has_view: bool = False
    open_purposes: frozenset[str] | None = None
    """If the topic is unassigned, the purposes for which a reservation says that it is about nobody."""
    vacant: bool = False
    """Whether it was bound once, and is not now."""


shared_state = lru_cache(MAX_SHARED_VALUES)(TopicState)
PLAIN_TOPIC: Final = shared_state(0, False, False, None, False)


class Stamp:
    # Not a dataclass, which the journal's encoder would take apart where it should call `write_stamp`.
    __slots__ = (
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
        self.trusted_state: Final = None if will or foreign else state
        """While this equals the topic's present state, the message needs no look at the history."""
        # Terms are shared in memory, but the journal spells them out for each message.
        text = "".join([*terms.allowed, *terms.prohibited, *(narrowing or ()), subject or ""])
        self.size: Final = len(text.encode()) + PURPOSE_OVERHEAD * len(narrowing or ())
        """About how many bytes it adds to a message that the broker holds."""

    def having_arrived(self, arrival: "Stamp") -> "Stamp":
        first = self.publisher, self.terms, self.narrowing, self.revision, self.time, self.state
        return Stamp(*first, self.instant, self.will, self.fired, self.foreign, self.subject, arrival)


shared_stamp = lru_cache(MAX_SHARED_VALUES)(Stamp)
