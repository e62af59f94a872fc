"""Templates, bindings and views are versioned rules: each has the revisions that added and ended it.

These rules are closed and never deleted, since a message may still wait that was published under one.
"""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from math import inf
from typing import Generic, Self, TypeVar

from msgspec import Struct
from msgspec.structs import replace

from veilmq.mqtt.tree import FilterTree
from veilmq.policy.consent.devices import device_in, normalised
from veilmq.policy.revisions import NEVER, THIS_REVISION, time_of
from veilmq.policy.views.view import View

MAX_REMEMBERED_LEVELS = 4096


class Rule(Struct, frozen=True, kw_only=True, omit_defaults=True, cache_hash=True):
    """A versioned rule. `added` and `ended` are revisions."""

    id: int = THIS_REVISION
    added: int = THIS_REVISION
    ended: int = NEVER
    retracted: int = 0
    """The revision that declared it a mistake, if one did. It then counts as never having held."""

    @property
    def revisions(self) -> tuple[int, ...]:
        return tuple(one for one in (self.added, self.ended, self.retracted) if 0 < one < NEVER)

    def closed(self, *, retract: bool = False) -> Self:
        """Returns the rule, marked as ended by the change that is being made."""
        ended = THIS_REVISION if self.ended == NEVER else self.ended
        return replace(self, ended=ended, retracted=THIS_REVISION if retract else self.retracted)

    def settled(self, revision: int) -> Self:
        return replace(
            self,
            id=revision if self.id == THIS_REVISION else self.id,
            added=revision if self.added == THIS_REVISION else self.added,
            ended=revision if self.ended == THIS_REVISION else self.ended,
            retracted=revision if self.retracted == THIS_REVISION else self.retracted,
        )


AnyRule = TypeVar("AnyRule", bound=Rule)


def to_end(rules: Sequence[AnyRule], *, retract: bool) -> list[AnyRule]:
    """Picks the rules in force. A retraction takes back the latest, even if that has already ended."""
    chosen = [one for one in rules if one.ended == NEVER]
    if retract and not chosen:
        return [one for one in rules if not one.retracted][-1:]
    return chosen


class TemplateRule(Rule, frozen=True):
    template: str


class ViewRule(Rule, frozen=True):
    view: View
    digested: bool = False
    """Whether the filter is kept only as digests. That is so once it has ended, as it may name a person."""

    @property
    def filter(self) -> str:
        return self.view.filter

    def as_kept(self, digests: "LevelDigests") -> "ViewRule":
        if self.ended == NEVER or self.digested:
            return self
        return replace(self, view=replace(self.view, filter=digests.of(self.filter)), digested=True)


class SubjectField(Struct, frozen=True, omit_defaults=True, cache_hash=True):
    """Says that the payloads under a filter hold the id of the device that they come from."""

    filter: str
    id: str
    each: str | None = None
    """The field that holds the records, if a message is about many people. `id` then starts at a record."""


class FieldRule(Rule, frozen=True):
    field: SubjectField
    digested: bool = False

    @property
    def filter(self) -> str:
        return self.field.filter

    def as_kept(self, digests: "LevelDigests") -> "FieldRule":
        if self.ended == NEVER or self.digested:
            return self
        return replace(self, field=replace(self.field, filter=digests.of(self.filter)), digested=True)


class Binding(Rule, frozen=True):
    """A rule that attributes the topics of a filter, or a device's records, to one subject for a period."""

    subject: str | None
    """None once the subject has been erased. The filter is then kept only as digests."""
    filter: str
    starts: float | None = None
    """The date that the operator gave. Without one, the binding starts at the revision that added it."""
    ends: float | None = None
    kept_closed: bool = False
    """Whether only a new binding, and no reservation, can reopen its topics."""

    @property
    def digested(self) -> bool:
        return self.subject is None

    @property
    def device(self) -> str | None:
        return device_in(self.filter)

    @property
    def start_time(self) -> float:
        return time_of(self.added) if self.starts is None else self.starts

    @property
    def end_time(self) -> float:
        by_revision = inf if self.ended == NEVER else time_of(self.ended)
        return by_revision if self.ends is None else min(self.ends, by_revision)

    @property
    def is_void(self) -> bool:
        """Whether it was retracted, or was ended before it began."""
        return bool(self.retracted) or (self.starts is not None and self.starts >= self.end_time)

    def is_open(self, now: float) -> bool:
        """Whether it holds now, or will."""
        return self.ended == NEVER and (self.ends is None or now < self.ends)

    def holds(self, now: float) -> bool:
        return self.is_open(now) and (self.starts is None or self.starts <= now)


class LevelDigests:
    """Replaces each literal level of a filter by a keyed digest.

    Filters in this form match each other as the originals do, so a rule can go on matching its topics
    after an erasure, without the text that may have named a person.
    """

    def __init__(self, secret: bytes) -> None:
        self._keyed = hashlib.blake2b(key=secret, digest_size=12, person=b"veilmq level")
        self._of_level = lru_cache(MAX_REMEMBERED_LEVELS)(self._digest)

    def of(self, topic_filter: str) -> str:
        return "/".join(map(self._of_level, normalised(topic_filter).split("/")))

    def _digest(self, level: str) -> str:
        if level in ("+", "#"):
            return level
        keyed = self._keyed.copy()
        keyed.update(level.encode())
        # The $ stays, since a wildcard in the first level does not match it.
        return f"${keyed.hexdigest()}" if level.startswith("$") else keyed.hexdigest()


R = TypeVar("R", Binding, ViewRule, FieldRule)


class RuleIndex(Generic[R]):
    """All rules of one kind that there have ever been, indexed by the digests of their filters."""

    def __init__(self, digests: LevelDigests) -> None:
        self._digests = digests
        self._by_id: dict[int, R] = {}
        self._by_key: FilterTree[tuple[str, dict[int, R]]] = FilterTree()
        self._lender: Self | None = None

    def borrow(self, other: Self) -> None:
        """Takes the other's rules, so that changes here leave it as it is."""
        self._lender, self._by_id = other, other._by_id.copy()
        self._by_key.borrow(other._by_key)

    def __len__(self) -> int:
        return len(self._by_id)

    def __iter__(self) -> Iterator[R]:
        return iter(self._by_id.values())

    def get(self, rule_id: int) -> R | None:
        return self._by_id.get(rule_id)

    def key_of(self, rule: R) -> str:
        return rule.filter if rule.digested else self._digests.of(rule.filter)

    def put(self, rule: R) -> None:
        key = self.key_of(rule)
        _, rules = self._by_key.get(key) or (key, {})
        if self._lender is not None:
            rules = rules.copy()
        self._by_id[rule.id] = rules[rule.id] = rule
        self._by_key.put(key, (key, rules))

    def under(self, key: str) -> list[R]:
        """The rules on exactly this filter, the oldest first."""
        _, rules = self._by_key.get(key) or (key, {})
        return _oldest_first(rules.values())

    def containing(self, key: str) -> tuple[R, ...]:
        """The rules that match a topic, the oldest first."""
        found = self._by_key.containing(key)
        return tuple(_oldest_first(one for _, rules in found for one in rules.values()))

    def keys(self) -> list[str]:
        return [key for key, _ in self._by_key.values()]

    def keys_near(self, key: str) -> Iterator[str]:
        """The filters of the rules that may share a topic with this filter."""
        return (other for other, _ in self._by_key.overlapping(key))


def _oldest_first(rules: Iterable[R]) -> list[R]:
    return sorted(rules, key=lambda rule: (rule.added, rule.id))
