"""The whole decision, written as obviously as possible: it keeps every moment, and looks at them all."""

from dataclasses import dataclass, field, replace
from functools import cache
from math import inf
from typing import NamedTuple

from tests.support.model import is_under, matches

ALWAYS = ("contract", "legal-obligation", "vital-interests")


@cache
def fits(topic_filter, topic):
    return matches(topic_filter.split("/"), topic.split("/"))


class Message(NamedTuple):
    payload: str
    topic: str
    qos: int
    publisher: str
    moment: int
    """Its place in the history. For a will, that of the CONNECT."""


class Bound(NamedTuple):
    subject: str
    filter: str
    starts: float
    ends: float


@dataclass(frozen=True)
class Moment:
    time: float
    rights: dict = field(default_factory=dict)
    statuses: dict = field(default_factory=dict)
    reservations: dict = field(default_factory=dict)
    bases: dict = field(default_factory=dict)
    templates: frozenset = frozenset()
    bindings: tuple = ()
    acts: tuple = ()
    """All so far: the subject, the deed, the purpose and the end. An erasure is one, for every purpose."""

    def subject_of(self, topic):
        for one in self.bindings:
            if fits(one.filter, topic) and one.starts <= self.time < one.ends:
                return one.subject
        for template in self.templates:
            if fits(template.replace("{subject}", "+"), topic):
                return topic.split("/")[template.split("/").index("{subject}")]
        return None

    def may_read(self, reader, topic, purpose):
        rights = self.rights[reader]
        return (
            any(fits(one, topic) for one in rights.subscribe)
            and not any(fits(one, topic) for one in rights.deny)
            and (purpose is None or is_under(purpose, rights.purposes))
        )

    def reservations_allow(self, topic, purpose):
        found = [pair for reserved, pair in self.reservations.items() if fits(reserved, topic)]
        return not found or (
            purpose is not None
            and any(is_under(purpose, allowed) for allowed, _ in found)
            and not any(is_under(purpose, prohibited) for _, prohibited in found)
        )

    def basis(self, purpose):
        stated = [path for path, basis in self.bases.items() if basis and is_under(purpose, [path])]
        return self.bases[max(stated, key=len)] if stated else "consent"

    def deeds(self, subject, purpose=None):
        return [
            (deed, until)
            for who, deed, named, until in self.acts
            if who == subject and (None in (named, purpose) or is_under(purpose, [named]))
        ]

    def grant_stands(self, subject, purpose):
        end = -inf
        for deed, until in self.deeds(subject, purpose):
            end = until if deed == "granted" else min(end, until) if deed == "expired" else -inf
        return self.time < end

    def has_objected(self, subject, purpose):
        return any(deed in ("withdrawn", "objected", "erased") for deed, _ in self.deeds(subject, purpose))

    def erasures(self, subject):
        return sum(deed == "erased" for deed, _ in self.deeds(subject))

    def is_shut(self, subject):
        """Whether an erasure took rules that protected them, so that every purpose needs their consent."""
        return any(deed == "unprotected" for deed, _ in self.deeds(subject))


class History:
    def __init__(self, time):
        self.moments = [Moment(time)]

    @property
    def now(self):
        return self.moments[-1]

    def change(self, **fields):
        self.moments.append(replace(self.now, **fields))

    def put(self, table, key, value):
        self.change(**{table: {**getattr(self.now, table), key: value}})

    def remove(self, table, key):
        self.change(**{table: {k: v for k, v in getattr(self.now, table).items() if k != key}})

    def act(self, subject, deed, purpose=None, until=None):
        self.change(acts=(*self.now.acts, (subject, deed, purpose, until)))

    def erase(self, subject, keep_rules):
        self.act(subject, "erased")
        self.change(bindings=tuple(one for one in self.now.bindings if one.subject != subject))
        own = [template.replace("{subject}", subject) for template in self.now.templates]
        for reserved in self.now.reservations:
            if reserved in own and not keep_rules:
                self.remove("reservations", reserved)
                self.act(subject, "unprotected")

    def message(self, payload, topic, qos, publisher):
        return Message(payload, topic, qos, publisher, len(self.moments) - 1)

    def subject_of(self, message):
        return self.moments[message.moment].subject_of(message.topic) or self.now.subject_of(message.topic)

    def passes(self, message, reader, purpose):
        then, now, throughout = self.moments[message.moment], self.now, self.moments[message.moment :]
        if not now.may_read(reader, message.topic, purpose):
            return False
        if now.statuses.get(message.publisher) == "revoked":
            return False
        if any(moment.statuses.get(reader) == "suspended" for moment in throughout):
            return False
        if not all(moment.reservations_allow(message.topic, purpose) for moment in (then, now)):
            return False
        subject = self.subject_of(message)
        if subject is None:
            return True
        if purpose is None or now.erasures(subject) > then.erasures(subject):
            return False
        if now.is_shut(subject):
            return all(moment.grant_stands(subject, purpose) for moment in throughout)
        # One ground has to hold all the way, since a looser basis opens only what is published after it.
        return (
            all(moment.grant_stands(subject, purpose) for moment in throughout)
            or all(moment.basis(purpose) in ALWAYS for moment in throughout)
            or (
                all(moment.basis(purpose) != "consent" for moment in throughout)
                and not now.has_objected(subject, purpose)
            )
        )
