"""`ViewHistory` holds the views that are in force, and those that have ended."""

from collections.abc import Iterable

from msgspec.structs import replace

from veilmq.policy.changes import PutView
from veilmq.policy.history import LevelDigests, RuleIndex, ViewRule
from veilmq.policy.revisions import NEVER
from veilmq.policy.views.view import View


class ViewHistory(RuleIndex[ViewRule]):
    def __init__(self, digests: LevelDigests, rules: Iterable[ViewRule]) -> None:
        super().__init__(digests)
        self.present: dict[tuple[str, str], View] = {}
        """The views in force, by filter and purpose."""
        self._present_ids: dict[tuple[str, str], int] = {}
        for rule in rules:
            self.put(rule)

    def put(self, rule: ViewRule) -> None:
        if earlier := self.get(rule.id):
            key = earlier.filter, earlier.view.purpose
            if self._present_ids.get(key) == rule.id:
                del self._present_ids[key], self.present[key]
        super().put(rule.as_kept(self._digests))
        if rule.ended == NEVER:
            key = rule.filter, rule.view.purpose
            self._present_ids[key], self.present[key] = rule.id, rule.view

    def adding(self, view: View) -> list[PutView]:
        """The changes that put a view in the place of any with the same filter and purpose."""
        if self.present.get((view.filter, view.purpose)) == view:
            return []
        return [*self.removing(view.filter, view.purpose), PutView(ViewRule(view))]

    def removing(self, topic_filter: str, purpose: str, *, retract: bool = False) -> list[PutView]:
        """A retraction takes back the latest view there, even if that has already been removed."""
        rules = [one for one in self.under(self._digests.of(topic_filter)) if one.view.purpose == purpose]
        chosen = [one for one in rules if one.ended == NEVER]
        if retract and not chosen:
            chosen = [one for one in rules if not one.retracted][-1:]
        # The change has the filter as text, for the audit.
        readable = (replace(one, view=replace(one.view, filter=topic_filter)) for one in chosen)
        return [PutView(replace(one, digested=False).closed(retract=retract)) for one in readable]
