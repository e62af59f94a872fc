"""`ViewHistory` holds the views that are in force, and those that have ended."""

from collections.abc import Iterable
from typing import Self

from msgspec.structs import replace

from veilmq.mqtt.topics import intersection
from veilmq.policy.changes import PutView
from veilmq.policy.history import LevelDigests, RuleIndex, ViewRule, to_end
from veilmq.policy.purposes.paths import covers
from veilmq.policy.revisions import NEVER
from veilmq.policy.views.view import View


class ViewHistory(RuleIndex[ViewRule]):
    def __init__(self, digests: LevelDigests, rules: Iterable[ViewRule]) -> None:
        super().__init__(digests)
        self.present: dict[tuple[str, str], View] = {}
        """The views in force, by filter and purpose."""
        self._present_ids: dict[tuple[str, str], int] = {}
        self._has_replaced_levels = False
        for rule in rules:
            self.put(rule)

    def borrow(self, other: Self) -> None:
        super().borrow(other)
        self.present.update(other.present)
        self._present_ids, self._has_replaced_levels = other._present_ids.copy(), other._has_replaced_levels

    def put(self, rule: ViewRule) -> None:
        if earlier := self.get(rule.id):
            key = earlier.filter, earlier.view.purpose
            if self._present_ids.get(key) == rule.id:
                del self._present_ids[key], self.present[key]
        super().put(rule.as_kept(self._digests))
        if rule.ended == NEVER:
            key = rule.filter, rule.view.purpose
            self._present_ids[key], self.present[key] = rule.id, rule.view
            self._has_replaced_levels |= bool(rule.view.pseudonymise_levels)

    def replaced_levels(self, topic_filter: str, purpose: str | None = None) -> list[int]:
        """The levels that views in force replace on some topics of the filter, for this purpose or any."""
        if not self._has_replaced_levels:
            return []
        near = (rule for key in self.keys_near(self._digests.of(topic_filter)) for rule in self.under(key))
        views = [
            rule.view
            for rule in near
            if rule.ended == NEVER
            and (purpose is None or covers([rule.view.purpose], purpose))
            and intersection(rule.filter, topic_filter)
        ]
        return sorted({level for view in views for level in view.pseudonymise_levels})

    def has_had_pseudonyms(self, topic_filter: str, purpose: str) -> bool:
        """Whether any view, ended or not, gives the purpose pseudonyms on some topics of the filter."""
        key = self._digests.of(topic_filter)
        views = (
            rule.view for near in self.keys_near(key) if intersection(near, key) for rule in self.under(near)
        )
        return any(
            (one.pseudonymise or one.pseudonymise_levels) and covers([one.purpose], purpose) for one in views
        )

    def adding(self, view: View) -> list[PutView]:
        """The changes that put a view in the place of any with the same filter and purpose."""
        if self.present.get((view.filter, view.purpose)) == view:
            return []
        return [*self.removing(view.filter, view.purpose), PutView(ViewRule(view))]

    def removing(self, topic_filter: str, purpose: str, *, retract: bool = False) -> list[PutView]:
        """A retraction takes back the latest view there, even if that has already been removed."""
        rules = [one for one in self.under(self._digests.of(topic_filter)) if one.view.purpose == purpose]
        chosen = to_end(rules, retract=retract)
        # The change has the filter as text, for the audit.
        readable = (replace(one, view=replace(one.view, filter=topic_filter)) for one in chosen)
        return [PutView(replace(one, digested=False).closed(retract=retract)) for one in readable]
