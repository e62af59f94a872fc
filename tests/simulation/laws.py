"""The laws, judged from the history alone.

1. No change releases a message that its subject's consent, or a view, kept from a purpose.
2. An erased subject's messages never return.
3. A message that was permitted at publication, and has been ever since, arrives.
4. An end that came in the ordinary course holds: while the clock is behind, the first three apply unchanged.
5. A jump ahead ends nothing for good: it may hold back what has a date, and once corrected leaves no trace.
6. A pause or a full disk drops nothing that was acknowledged, and disconnects no reader.
7. Nothing falls between the two sides of a handover: the third law holds across it.
8. A pseudonym is the same for one subject, reader and value, and differs for another or after an erasure.
9. A delivered topic matches the reader's filter.

The first three hold for each record of a message too, whatever becomes of the others: see `records.py`.
Between what the first two forbid and what the third demands, the server may do either.
"""

from dataclasses import dataclass
from functools import cached_property
from math import inf

from tests.simulation import meaning
from tests.simulation.history import Moment, contains, identity, is_within
from tests.simulation.meaning import grounds, lasting_grounds, said


@dataclass(eq=False)
class Message:
    number: int
    topic: str
    qos: int
    retain: bool
    kind: str
    """One of stamped, will, unstamped, foreign and forged."""
    written: float
    """For a will, the time of CONNECT."""
    when_written: Moment
    publisher: str | None = None
    only: str | None = None
    """The purpose to which its publisher narrowed it."""
    sent: float | None = None
    when_sent: Moment | None = None
    seen_by_gate: bool = True
    """False if the broker sent it with no gate at hand."""
    misdated: bool = False
    """Whether the clock was ahead when it was stamped or sent."""
    device: str | None = None
    """The device that its payload names as a whole, if it is one that has records."""
    records: tuple = ()
    """The device of each record."""


class Case:
    """One message at the present moment."""

    def __init__(self, history, message, time):
        self._history, self._message, self._time = history, message, time
        self._now, self._topic = history.now, message.topic
        self._is_stamped = message.kind in ("stamped", "will")
        self._since = history.since(message.written)
        self._is_orphan = any(start < message.sent and message.written < end for start, end in history.lost)
        self._mistakes = tuple(self._now.retracted)
        self._stamped_at = [message.when_written] if self._is_stamped else []
        """The moments of which the message itself carries a record."""
        if message.kind == "will" and message.seen_by_gate:
            self._stamped_at.append(message.when_sent)

    @property
    def has_dated_binding(self):
        bindings = (one for one in self._now.bindings if contains(one.filter, self._topic))
        return any(one.starts or one.ends < inf for one in bindings)

    @property
    def had_dated_binding(self):
        bindings = (one for moment in self._since for one in moment.bindings)
        return any(one.starts or one.ends < inf for one in bindings if contains(one.filter, self._topic))

    @property
    def has_dated_consent(self):
        return any(one.until < inf and one.subject in self._subjects for one in self._now.acts)

    @property
    def is_near_handover(self):
        made = (one for one in self._now.bindings if one.by_handover and contains(one.filter, self._topic))
        return any(abs((one.starts or one.made) - self._message.sent) < meaning.NEAR for one in made)

    def certain_subjects(self, live):
        """None if the server may take it for someone else's too."""
        first = self._earliest(live)
        last = first if first > -inf and self._message.kind != "will" else self._time
        if self._is_orphan or self._message.misdated or self._message.kind == "forged":
            return None
        is_certain = (
            {*self.possible_subjects(first, last)} == {*self._subjects} == {*self._subjects_at_firing}
        )
        return frozenset(self._subjects) if is_certain else None

    def prohibition(self, reader, purpose):
        """Why the reader must not get the message, if anything says so."""
        if self._lacks_access(self._now.users[reader], purpose):
            return "access: rights or reservations"
        first = self._message.sent if self._is_handed_over(purpose) else self._message.written
        if self._has_erased_subject(first):
            return "law 2: erased"
        subjects = self.subjects(purpose)
        if purpose is None:
            if subjects or any(self._meets(reader, one.purpose) for one in self._views):
                return "law 1: no purpose"
        else:
            for subject, attributed in subjects.items():
                if reason := self._objection(subject, attributed, purpose, first):
                    return reason
        return "law 1: unassigned" if self._is_closed(purpose) else None

    def subjects(self, purpose):
        """All who must allow it, each with the time of the first rule that said so."""
        return self._subjects_at_firing if self._is_handed_over(purpose) else self._subjects

    def hidden_fields(self, purpose):
        return {name for one in self._views if is_within(purpose, one.purpose) for name in one.fields}

    def fields_that_may_be_hidden(self, purpose, live):
        if self._is_stamped and not self._is_orphan:
            return self.hidden_fields(purpose)
        views = self._views_in(self._since if live else self._history.moments)
        return {name for one in views if is_within(purpose, one.purpose) for name in one.fields}

    def is_owed(self, reader, purpose, live):
        """Law 3, for a message with no prohibition. With no stamp, it may be of any age unless it is live."""
        message = self._message
        if self._is_orphan or message.kind == "forged" or message.written < self._now.users[reader].resumed:
            return False
        if message.kind == "stamped" or (live and not self._is_stamped):
            first = last = message.written
        else:
            first, last = message.written if self._is_stamped else -inf, self._time
        erased_after = first
        if self._is_handed_over(purpose) and self._changed_hands():
            first = last = message.sent
        since, possible = self._history.since(first), self.possible_subjects(first, last)
        if any(self._now.erased_at(one) > erased_after for one in possible):
            return False
        if purpose is None:
            viewed = any(self._meets(reader, one.purpose) for one in self._views_in(since))
            return not (possible or viewed or any(meaning.is_vacant(one, self._topic) for one in since))
        if not is_unrefusable(since, purpose):
            for moment in since:
                has_subject = first == last and meaning.subjects(moment, self._topic, first)
                if (moment is since[0] or not has_subject) and meaning.is_unassigned(
                    moment, self._topic, purpose
                ):
                    return False
        return all(self._allows(one, possible[one], purpose, first) for one in possible)

    def possible_subjects(self, first, last):
        since = self._history.since(first)
        return _earliest(meaning.possible_subjects(one, self._topic, first, last) for one in since)

    def _earliest(self, live):
        """The earliest time from which it may be, for all that the server knows."""
        return self._message.written if (self._is_stamped or live) and not self._is_orphan else -inf

    def _lacks_access(self, user, purpose):
        message = self._message
        if any(contains(one, self._topic) for one in user.deny) or (
            purpose and not user.may_declare(purpose)
        ):
            return True
        if message.only and not is_within(purpose, message.only):
            return True
        if self._is_stamped and (
            message.written < user.resumed or self._now.users[message.publisher].status == "revoked"
        ):
            return True
        moments = (*self._stamped_at, self._now)
        return not all(meaning.reservations_allow(one, self._topic, purpose) for one in moments)

    def _has_erased_subject(self, first):
        """A rule that stood at the erasure counts, even if it has been retracted since."""
        for act in self._now.acts:
            if act.deed == "erased" and act.time > self._message.written:
                mistakes = tuple(
                    one for one, time in self._now.retracted.items() if not one[0] < act.time < time
                )
                if act.subject in self._subjects_from(first, mistakes):
                    return True
        return False

    def _objection(self, subject, attributed, purpose, first):
        """Law 1. Someone who has never refused may let a first grant or basis reach back."""
        since, now = self._history.since(first), self._now
        _, has_refused, parts = said(now.acts, subject, purpose)
        judged = since
        if not has_refused and (self._message.kind != "stamped" or attributed > first):
            listed = [one for one in self._history.since(max(first, attributed)) if one.has_listed(purpose)]
            judged = [now] if "grant" in grounds(now, subject, purpose) else [*listed, now]
        if not all(grounds(one, subject, purpose) for one in judged):
            return "law 1: kept back now" if not grounds(now, subject, purpose) else "law 1: kept back before"
        for moment in (one for one in since if "contract" not in grounds(one, subject, purpose)):
            for part in parts & said(moment.acts, subject, purpose)[2]:
                if not grounds(moment, subject, part):
                    return "law 1: a part refused"
        if now.basis(purpose) != "contract" and self._prohibits_part(purpose):
            return "law 1: a part prohibited"
        return None

    def _allows(self, subject, attributed, purpose, first):
        """Law 3 for one subject."""
        since, now = self._history.since(first), self._now
        _, has_refused, parts = said(now.acts, subject, purpose)
        lasting = lasting_grounds(since, subject, purpose)
        if not has_refused and (self._message.kind == "will" or attributed > first):
            listed = [one for one in self._history.since(max(first, attributed)) if one.has_listed(purpose)]
            lasting |= lasting_grounds(listed, subject, purpose) | (
                grounds(now, subject, purpose) & {"grant"}
            )
        if "contract" in (lasting_grounds(since, subject, purpose) if parts else lasting):
            return True
        if subject in now.rolled_back or self._prohibits_part(purpose):
            return False
        return bool(lasting) and all(lasting_grounds(since, subject, part) for part in parts)

    def _is_closed(self, purpose):
        """Whether it was sent on an unassigned topic, or has no subject and its topic is unassigned now."""
        message, topic, now = self._message, self._topic, self._now
        if purpose is None:
            is_vacant = meaning.is_vacant(now, topic) and meaning.is_unassigned(now, topic, None)
            return is_vacant and not self.possible_subjects(message.written, self._time)
        if message.seen_by_gate and all(
            meaning.is_unassigned(message.when_sent, topic, purpose, one) for one in ((), self._mistakes)
        ):
            owners = meaning.by_template(message.when_sent, topic)
            is_opened = meaning.by_binding(now, topic, message.sent) or (
                owners and all("grant" in grounds(now, name, purpose) for name in self._subjects_at_firing)
            )
            since = self._history.since(message.sent)
            if not meaning.is_vacant(message.when_sent, topic):  # A field reaches back, record by record.
                is_opened = is_opened or self._has_field
            if not is_opened and not is_unrefusable(since, purpose):
                return True
        return (
            now.basis(purpose) != "contract"
            and meaning.is_unassigned(now, topic, purpose)
            and not self.possible_subjects(message.written if self._is_stamped else -inf, self._time)
        )

    def _is_handed_over(self, purpose):
        """For a purpose that nobody can refuse, a will needs only the subject that it had when it fired."""
        message = self._message
        return (
            message.kind == "will"
            and all(one.basis(purpose) == "contract" for one in self._history.since(message.sent))
            and bool(meaning.subjects(message.when_sent, self._topic, message.sent))
            and not meaning.is_vacant(message.when_sent, self._topic)
        )

    def _changed_hands(self):
        message, topic = self._message, self._topic
        before = meaning.subjects(message.when_written, topic, message.written)
        after = meaning.subjects(message.when_sent, topic, message.sent)
        stands = after == meaning.subjects(message.when_sent, topic, message.sent, self._mistakes)
        return message.seen_by_gate and before != after and stands

    def _meets(self, reader, purpose):
        user = self._now.users[reader]
        return user.may_declare(purpose) or any(is_within(one, purpose) for one in user.purposes)

    def _prohibits_part(self, purpose):
        topic = self._message.topic
        return any(meaning.prohibits_part(one, topic, purpose) for one in (*self._stamped_at, self._now))

    @property
    def _has_field(self):
        stood = (one for moment in self._since for one in moment.fields if one.stands)
        return any(contains(one.filter, self._topic) and identity(one) not in self._mistakes for one in stood)

    @cached_property
    def _subjects(self):
        return self._subjects_from(self._message.written, self._mistakes)

    @cached_property
    def _subjects_at_firing(self):
        return self._subjects_from(self._message.sent, self._mistakes)

    def _subjects_from(self, first, mistakes):
        message, since = self._message, self._history.since
        times = {first, message.sent, *(one.time for one in self._since if first < one.time < message.sent)}
        found = [meaning.subjects(one, self._topic, time, mistakes) for time in times for one in since(time)]
        if self._is_orphan and message.seen_by_gate:
            found.append(meaning.subjects(message.when_sent, self._topic, message.sent, mistakes))
        return _earliest(found)

    @cached_property
    def _views(self):
        return self._views_in([*self._stamped_at, *self._since])

    def _views_in(self, moments):
        stood = {view for moment in moments for view in moment.views if view.stands}
        return [
            one for one in stood if contains(one.filter, self._topic) and identity(one) not in self._mistakes
        ]


def is_unrefusable(moments, purpose):
    """A purpose's first basis reaches back."""
    bases = {one.basis(purpose) for one in moments if one.has_listed(purpose)}
    return bases == {"contract"}


def _earliest(claims):
    return dict(sorted({claim for several in claims for claim in several}, reverse=True))
