"""What the operator and the subjects did, moment by moment. It imports nothing from the product."""

from bisect import bisect_right
from dataclasses import dataclass, field, replace
from functools import cache
from math import inf
from operator import attrgetter
from typing import NamedTuple

BASES = "consent", "legitimate-interests", "contract"
"""The strictest first."""
REFUSALS = "withdrawn", "objected"


def is_device(bound):
    """A device is bound as a topic is. Its name starts with `$`, so that no filter matches it."""
    return bound.startswith("$")


@cache
def is_within(purpose, wider):
    return f"{purpose}/".startswith(f"{wider}/")


@cache
def contains(outer, inner):
    """Whether a filter matches a topic, or every topic of another filter."""
    if is_device(inner):
        return outer == inner
    for own, other in zip(outer.split("/"), [*inner.split("/"), "#"], strict=False):
        if own == "#" or other == "#" or own not in ("+", other):
            return own == "#"
    return outer.count("/") == inner.count("/")


@cache
def overlap(one, other):
    """For filters that end in `#` or have three levels, as all here do."""
    pairs = zip(one.split("/"), other.split("/"), strict=False)
    return all(a == b or {a, b} & {"+", "#"} for a, b in pairs)


@cache
def named_by(template, topic):
    if contains(template.replace("{subject}", "+").removesuffix("/#") + "/#", topic):
        return topic.split("/")[template.split("/").index("{subject}")]
    return None


class Binding(NamedTuple):
    made: float
    subject: str
    filter: str
    starts: float | None
    ends: float
    unbound: float = inf
    kept_closed: bool = False
    by_handover: bool = False

    @property
    def end(self):
        return min(self.ends, self.unbound)


class Rule(NamedTuple):
    """A template, a view with the fields that it hides, or a subject field with its kind."""

    made: float
    filter: str
    purpose: str | None = None
    fields: frozenset | str = frozenset()
    stands: bool = True


class Reservation(NamedTuple):
    made: float
    allowed: tuple
    prohibited: tuple


class User(NamedTuple):
    purposes: tuple = ()
    default: str | None = None
    deny: tuple = ()
    status: str = "active"
    resumed: float = -inf

    def may_declare(self, purpose):
        return any(is_within(purpose, own) for own in self.purposes)


class Act(NamedTuple):
    time: float
    subject: str
    deed: str
    purpose: str | None = None
    until: float = inf


@dataclass(slots=True, eq=False)
class Moment:
    time: float
    users: dict = field(default_factory=dict)
    reservations: dict = field(default_factory=dict)
    bases: dict = field(default_factory=dict)
    ever_listed: frozenset = frozenset()
    templates: tuple = ()
    views: tuple = ()
    fields: tuple = ()
    bindings: tuple = ()
    retracted: dict = field(default_factory=dict)
    """The time of each retraction, by the identity of the rule."""
    acts: tuple = ()
    shut: frozenset = frozenset()
    """The subjects whose erasure took a protecting rule, so that every purpose needs their consent."""
    rolled_back: frozenset = frozenset()
    """The subjects who may have lost a grant to a restore."""

    def basis(self, purpose):
        while purpose and not self.bases.get(purpose):
            purpose = purpose.rpartition("/")[0]
        return self.bases[purpose] if purpose else "consent"

    def has_listed(self, purpose):
        return any(is_within(purpose, one) for one in self.ever_listed)

    def erased_at(self, subject):
        return max((one.time for one in self.acts if one[1:3] == (subject, "erased")), default=-inf)

    def held(self, mistakes=()):
        """The bindings, apart from the mistakes and those that were cancelled before they began."""
        return [
            one for one in self.bindings if (one.starts or -inf) < one.end and identity(one) not in mistakes
        ]


class History:
    def __init__(self, clock):
        self._clock, self._dates = clock, set()
        self.moments = [Moment(-inf)]
        self.lost = []
        """The periods of which a restore into an empty folder left no record."""

    @property
    def now(self):
        return self.moments[-1]

    def since(self, time):
        return self.moments[bisect_right(self.moments, time, key=attrgetter("time")) - 1 :]

    def change(self, **fields):
        """All that one command does takes effect together."""
        moment = replace(self.now, time=self._clock(), **fields)
        if self.now.time == moment.time:
            self.moments.pop()
        self.moments.append(moment)

    def date(self, seconds):
        """A date as the operator types it, on a half second. It becomes a moment when it passes."""
        if seconds is None:
            return None
        date = self._clock() // 1 + seconds
        if date > self._clock():
            self._dates.add(date)
        return date

    def pass_dates(self):
        for date in sorted(one for one in self._dates if self.now.time < one <= self._clock()):
            self.moments.append(replace(self.now, time=date))

    def put(self, table, key, value):
        self.change(**{table: {**getattr(self.now, table), key: value}})

    def remove(self, table, key):
        self.change(**{table: {k: v for k, v in getattr(self.now, table).items() if k != key}})

    def act(self, subject, deed, purpose=None, until=inf):
        self.change(acts=(*self.now.acts, Act(self._clock(), subject, deed, purpose, until)))

    def add_rule(self, table, text, purpose=None, fields=frozenset()):
        rules = getattr(self.now, table)
        if not any(one[1:] == (text, purpose, fields, True) for one in rules):
            self.end_rule(table, text, purpose)
            self.change(**{table: (*getattr(self.now, table), Rule(self._clock(), text, purpose, fields))})

    def end_rule(self, table, text, purpose=None, *, retract=False):
        rules = getattr(self.now, table)
        for last in [one for one in rules if one[1:3] == (text, purpose)][-1:]:
            self._amend(table, last, None if retract else last._replace(stands=False))

    def bindings_of(self, subject, topic_filter=None):
        """Those that they have had since they were last erased."""
        erased_at = self.now.erased_at(subject)
        own = (one for one in self.now.held() if one.subject == subject and one.made > erased_at)
        return [one for one in own if topic_filter in (None, one.filter)]

    def unbind(self, binding, *, retract=False, kept_closed=False):
        ended = binding._replace(unbound=min(binding.unbound, self._clock()), kept_closed=kept_closed)
        self._amend("bindings", binding, None if retract else ended)

    def restore_into_empty_folder(self, backup):
        self.lost.append((backup.time, self._clock()))
        self.moments = list(backup.moments)
        self.pass_dates()

    def restore_over_folder(self, backup):
        """What closed something stays. What opened something is as in the backup."""
        then, now = backup.moments[-1], self.now
        strictest = {one: min(then.basis(one), now.basis(one), key=BASES.index) for one in now.bases}
        bases = then.bases | {one: basis for one, basis in strictest.items() if basis != then.basis(one)}
        so_far = Moment(now.time, bases=bases)
        bases = bases | {one: basis for one, basis in strictest.items() if basis != so_far.basis(one)}
        users = {name: user._replace(resumed=now.users[name].resumed) for name, user in then.users.items()}
        for name, user in now.users.items():
            if user.status != "active":
                users[name] = users[name]._replace(status=user.status)
        regranted = {one.subject for one in now.acts if one.time > backup.time and one.deed == "granted"}
        self.change(
            reservations=then.reservations,
            bases=bases,
            users=users,
            rolled_back=now.rolled_back | regranted,
        )

    def _amend(self, table, rule, amended):
        """None retracts the rule."""
        rules = (amended if one is rule else one for one in getattr(self.now, table))
        self.change(**{table: tuple(filter(None, rules))})
        if amended is None:
            self.put("retracted", identity(rule), self._clock())


def identity(rule):
    return rule.made, rule.filter, getattr(rule, "purpose", None)
