"""The laws for a message whose payload names devices. A record is judged as a message of its device is.

A field applies to every message that was published before it ended. Once retracted, it serves only erasures.
"""

from functools import cached_property
from math import inf

from tests.simulation import meaning
from tests.simulation.history import contains, identity
from tests.simulation.laws import Case, is_unrefusable

WHOLE, EACH = "whole", "each"
"""A field reads the device of the whole message, or that of each record."""
NO_DEVICE = "$"


class RecordCase(Case):
    """One record, under the fields of one kind. Rights, views and the topic's subjects are the message's."""

    def __init__(self, history, message, time, device, kind):
        super().__init__(history, message, time)
        self._topic, self._kind = device, kind

    def may_be_read(self, live):
        """Whether any field, even a retracted one, may have a say."""
        return bool(self._fields_in(self._history.since(self._earliest(live))))

    def may_be_judged(self, live):
        return bool(self._lasting(self._fields_in(self._history.since(self._earliest(live)))))

    @property
    def is_read(self):
        return bool(self._fields)

    @cached_property
    def is_judged(self):
        return bool(self._lasting(self._fields))

    def prohibition(self, reader, purpose):
        if self.is_judged:
            return super().prohibition(reader, purpose) if purpose else "law 1: no purpose"
        first = self._message.sent if self._is_handed_over(purpose) else self._message.written
        return "law 2: erased" if self.is_read and self._has_erased_subject(first) else None

    def is_owed(self, reader, purpose, live):
        if self.may_be_judged(live):
            return (
                bool(purpose) and not self._shares_second_with_date and super().is_owed(reader, purpose, live)
            )
        first = self._earliest(live)
        return not self.may_be_read(live) or not (
            self._is_orphan
            or any(self._now.erased_at(one) > first for one in self.possible_subjects(first, self._time))
        )

    def certain_subjects(self, live):
        if self.is_judged:
            return super().certain_subjects(live)
        return None if self.may_be_judged(live) else frozenset()

    def _objection(self, subject, attributed, purpose, first):
        return super()._objection(subject, self._tied(attributed), purpose, first)

    def _allows(self, subject, attributed, purpose, first):
        fields = self._lasting(self._fields_in(self._history.since(min(first, self._message.written))))
        return super()._allows(subject, max(attributed, min(one.made for one in fields)), purpose, first)

    def _tied(self, attributed):
        """A record is its subject's since there have been both the binding and a field."""
        return max(attributed, min(one.made for one in self._lasting(self._fields)))

    def _lacks_access(self, user, purpose):
        return False

    def _is_closed(self, purpose):
        """Only a first or backdated binding opens a record that was sent while its device had none."""
        message = self._message
        if is_unrefusable(self._history.since(message.sent), purpose):
            return False
        if self._is_stamped and message.seen_by_gate and self._had_field_when_sent():
            return not meaning.possible_subjects(self._now, self._topic, message.sent, message.sent)
        return not self.possible_subjects(message.written if self._is_stamped else -inf, self._time)

    @property
    def _shares_second_with_date(self):
        """A stamp has whole seconds, and does not say how each device stood."""
        bindings = (one for one in self._now.bindings if one.filter == self._topic)
        dates = (date for one in bindings for date in (one.starts, one.ends) if date and date < inf)
        seconds = self._message.written // 1, self._message.sent // 1
        return any(date % 1 and date // 1 in seconds for date in dates)

    def _had_field_when_sent(self):
        """The gate notes when a will fires only if a rule depends on it."""
        return self._message.kind != "will" or bool(self._fields_in([self._message.when_sent]))

    @cached_property
    def _fields(self):
        return self._fields_in(self._since if self._is_orphan else [*self._stamped_at, *self._since])

    def _fields_in(self, moments):
        stood = {one for moment in moments for one in moment.fields if one.stands}
        return [
            one for one in stood if one.fields == self._kind and contains(one.filter, self._message.topic)
        ]

    def _lasting(self, fields):
        return [one for one in fields if identity(one) not in self._mistakes]


class Parts:
    """The cases that decide what a reader gets of one message."""

    def __init__(self, history, message, time):
        self.topic, self.whole, self.records, self.lack = Case(history, message, time), None, [], None
        if message.device:
            self.whole = RecordCase(history, message, time, message.device, WHOLE)
            self.records = [RecordCase(history, message, time, one, EACH) for one in message.records]
            if not message.records:  # A message with no record could be anybody's.
                self.lack = RecordCase(history, message, time, NO_DEVICE, EACH)
        self.all = [one for one in (self.topic, self.whole, self.lack, *self.records) if one]

    def owners(self, live, record):
        """Whose pseudonyms a record has: its own subjects', or else the message's. None if that is unsure."""
        if record and not record.may_be_read(live):
            record = self.whole  # It is then only a part of the whole payload.
        elif record and not record.is_read:
            return None
        if record and (own := record.certain_subjects(live)) != frozenset():
            return own
        found = [one.certain_subjects(live) for one in (self.topic, self.whole) if one]
        return None if None in found else frozenset().union(*found)
