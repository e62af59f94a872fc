"""What a preview finds."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

LEFT_OUT = "a privacy officer can see which topics and devices"


class Kind(StrEnum):
    GAINS = "gains"
    LOSES = "loses"
    VIEW = "view"
    DISCONNECTS = "disconnects"


class Difference(NamedTuple):
    """How one reader fares on one topic."""

    kind: Kind
    purpose: str | None
    detail: str
    is_total: bool = False
    """Whether nothing is left. Parts that are lost for different reasons are told as one."""

    def implies(self, other: "Difference") -> bool:
        return self == other or (self.is_total and other.is_total and self.purpose == other.purpose)


class Effect(NamedTuple):
    client_id: str
    principal: str
    filter: str | None
    """The affected part of its subscriptions. None if it is disconnected, or the caller may not see it."""
    difference: Difference
    exceptions: tuple[str, ...] = ()
    """The parts within `filter` that fare otherwise."""
    connected: bool = True
    since: str | None = None
    """The date from which it holds, if that is not now."""

    def __str__(self) -> str:
        kind, purpose, detail, _ = self.difference
        about = [] if self.principal == self.client_id else [self.principal]
        about += [] if self.connected else ["offline"]
        who = f"{self.client_id} ({', '.join(about)})" if about else self.client_id
        if kind is Kind.DISCONNECTS:
            return f"{who} is disconnected: {detail}"
        words = [who, "reads" if kind is Kind.VIEW else kind, self.filter or "their data"]
        if spared := self.exceptions:
            words.append(f"(except {', '.join(spared[:5])}{', …' if spared[5:] else ''})")
        words += [f"{word} {one}" for word, one in (("for", purpose), ("from", self.since)) if one]
        return f"{' '.join(words)}: {detail}"

    def shown(self) -> dict[str, Any]:
        kind, purpose, detail, _ = self.difference
        who = {"client_id": self.client_id, "principal": self.principal, "connected": self.connected}
        what = {"filter": self.filter, "except": list(self.exceptions), "purpose": purpose}
        return {**who, **what, "effect": kind.value, "detail": detail, "from": self.since, "text": str(self)}


class Sample(NamedTuple):
    """A recent message, as a new view leaves it."""

    topic: str
    purpose: str
    payload: str


@dataclass(slots=True)
class Preview:
    effects: list[Effect] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What holds for everyone, such as that a topic is then open to all."""
    warnings: list[str] = field(default_factory=list)
    """What may be a slip. A change that is made gives these itself."""
    sample: Sample | None = None
    is_complete: bool = True

    def fall_short(self, note: str) -> None:
        self.is_complete = False
        self.notes.append(note)

    def leave_out_parts(self) -> None:
        """The details go too, since they may name the subject's devices."""
        bare = (
            one._replace(filter=None, exceptions=(), difference=one.difference._replace(detail=LEFT_OUT))
            for one in self.effects
        )
        self.effects = list(dict.fromkeys(bare))

    def shown(self) -> dict[str, Any]:
        return {
            "effects": [one.shown() for one in self.effects],
            "notes": self.notes,
            "sample": self.sample and self.sample._asdict(),
            "complete": self.is_complete,
        }
