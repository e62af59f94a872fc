"""A subject field says where a payload names its device. `FieldHistory` holds all that there have been."""

from collections.abc import Iterable
from typing import Self

from msgspec.structs import replace

from veilmq.limits import Limits
from veilmq.policy.filters import check_reservable, read_filter, written_filter
from veilmq.policy.history import FieldRule, LevelDigests, RuleIndex, SubjectField, to_end
from veilmq.policy.payloads.fields import check_field, read_field, written_field
from veilmq.policy.revisions import NEVER


def read_subject_field(typed: SubjectField, limits: Limits) -> SubjectField:
    """Parses and checks a rule that a person typed."""
    topic_filter = read_filter(typed.filter)
    check_reservable(topic_filter, limits)
    each = None if typed.each is None else check_field(read_field(typed.each))
    return SubjectField(topic_filter, check_field(read_field(typed.id)), each)


def written_subject_field(field: SubjectField) -> SubjectField:
    each = None if field.each is None else written_field(field.each)
    return SubjectField(written_filter(field.filter), written_field(field.id), each)


class FieldHistory(RuleIndex[FieldRule]):
    def __init__(self, digests: LevelDigests, rules: Iterable[FieldRule]) -> None:
        super().__init__(digests)
        self._in_force: dict[int, SubjectField] = {}
        for rule in rules:
            self.put(rule)

    def borrow(self, other: Self) -> None:
        super().borrow(other)
        self._in_force = other._in_force.copy()

    @property
    def present(self) -> dict[str, SubjectField]:
        """The rules in force, by filter."""
        return {one.filter: one for one in list(self._in_force.values())}

    def put(self, rule: FieldRule) -> None:
        super().put(rule.as_kept(self._digests))
        self._in_force.pop(rule.id, None)
        if rule.ended == NEVER:
            self._in_force[rule.id] = rule.field

    def adding(self, field: SubjectField) -> list[FieldRule]:
        """The rules to store, so that this one takes the place of any on the same filter."""
        if self.present.get(field.filter) == field:
            return []
        return [*self.removing(field.filter), FieldRule(field)]

    def removing(self, topic_filter: str, *, retract: bool = False) -> list[FieldRule]:
        """Returns the rules with their filter as text, for the audit."""
        chosen = to_end(self.under(self._digests.of(topic_filter)), retract=retract)
        readable = (replace(one, field=replace(one.field, filter=topic_filter)) for one in chosen)
        return [replace(one, digested=False).closed(retract=retract) for one in readable]
