"""A template, such as `fleet/{subject}/#`, reads a topic's subject from one of its levels."""

from collections.abc import Iterable

from veilmq.errors import quoted, refused
from veilmq.limits import Limits
from veilmq.mqtt.topics import contains, has_wildcard, intersection
from veilmq.mqtt.tree import FilterTree
from veilmq.policy.filters import check_reservable
from veilmq.policy.history import TemplateRule, to_end
from veilmq.policy.revisions import MIGRATED, NEVER

SUBJECT = "{subject}"


def template_filter(template: str, subject: str = "+") -> str:
    """The topics that a template covers: those that it matches, and all below them."""
    topic_filter = template.replace(SUBJECT, subject)
    return topic_filter if topic_filter.endswith("#") else f"{topic_filter}/#"


def level_of(template: str) -> int:
    return template.split("/").index(SUBJECT)


def check_template(template: str, limits: Limits) -> str:
    if template.split("/").count(SUBJECT) != 1 or template.count("{") != 1:
        raise refused(f"{quoted(template)} needs exactly one whole level {SUBJECT}, as in fleet/{SUBJECT}/#")
    check_reservable(template.replace(SUBJECT, "+"), limits)
    return template


class Templates:
    """A set of templates. It never changes, so other threads may read it."""

    def __init__(self, templates: Iterable[str] = ()) -> None:
        self.texts = tuple(sorted(set(templates)))
        self._tree: FilterTree[list[str]] = FilterTree()
        for template in self.texts:
            topic_filter = template_filter(template)
            self._tree.put(topic_filter, [*(self._tree.get(topic_filter) or ()), template])

    def check_fits(self, template: str) -> None:
        """Raises `Refusal` if this template and one of these could give one topic two subjects."""
        if other := self.clashing(template):
            both = intersection(template_filter(template), template_filter(other)) or ""
            raise refused(f"{quoted(template)} and {quoted(other)} would give {quoted(both)} two subjects")

    def clashing(self, template: str) -> str | None:
        others = self.overlapping(template_filter(template))
        return next((other for other in others if level_of(other) != level_of(template)), None)

    def matching(self, topic: str) -> list[str]:
        return [one for several in self._tree.containing(topic) for one in several] if self.texts else []

    def names_in(self, topic_filter: str) -> list[str]:
        """The subjects whose ids stand in the filter, at a level where a template reads one."""
        levels = topic_filter.split("/")
        indexes = (level_of(one) for one in self.overlapping(topic_filter))
        return [levels[one] for one in indexes if one < len(levels) and not has_wildcard(levels[one])]

    def filters_of(self, subject: str) -> list[str]:
        if "/" in subject or has_wildcard(subject):
            return []
        return list(dict.fromkeys(template_filter(template, subject) for template in self.texts))

    def is_all_about(self, subject: str, topic_filter: str) -> bool:
        """Whether the templates give every topic of the filter to this subject, and none to another."""
        levels = topic_filter.split("/")
        return any(contains(own, topic_filter) for own in self.filters_of(subject)) and all(
            levels[level_of(one) :][:1] == [subject] for one in self.overlapping(topic_filter)
        )

    def overlapping(self, topic_filter: str) -> list[str]:
        near = (one for several in self._tree.overlapping(topic_filter) for one in several)
        return [one for one in near if intersection(topic_filter, template_filter(one))]


class TemplateHistory:
    """All templates that there have ever been. `present` has those in force, and `ever` has all."""

    def __init__(self, rules: Iterable[TemplateRule]) -> None:
        self.rules = {rule.id: rule for rule in rules}
        self._index()

    def put(self, rule: TemplateRule) -> None:
        self.rules[rule.id] = rule
        self._index()

    def removing(self, template: str, *, retract: bool = False) -> list[TemplateRule]:
        """Returns the template's rules, marked as ended. A retraction also applies to one that has ended."""
        chosen = to_end(self._by_text.get(template, []), retract=retract)
        return [one.closed(retract=retract) for one in chosen]

    def on(self, topic: str) -> tuple[tuple[TemplateRule, str], ...]:
        """Each template that has ever covered the topic, with the subject that it reads there."""
        rules = [rule for template in self.ever.matching(topic) for rule in self._by_text[template]]
        if len(rules) > 1:
            rules = [rule for rule in rules if not any(_gives_way(rule, other, topic) for other in rules)]
        return tuple((rule, topic.split("/")[level_of(rule.template)]) for rule in rules)

    def _index(self) -> None:
        self._by_text: dict[str, list[TemplateRule]] = {}
        for rule in sorted(self.rules.values(), key=lambda rule: rule.added):
            self._by_text.setdefault(rule.template, []).append(rule)
        self.ever = Templates(self._by_text)
        self.present = Templates(rule.template for rule in self.rules.values() if rule.ended == NEVER)


def _gives_way(rule: TemplateRule, other: TemplateRule, topic: str) -> bool:
    """Schema 0007 allowed `beds/{subject}` beside `beds/east/{subject}/#`. The longer keeps its topics."""
    is_only_below = not contains(rule.template.replace(SUBJECT, "+"), topic)
    is_shorter = rule.template.count("/") < other.template.count("/")
    return rule.added == other.added == MIGRATED and is_only_below and is_shorter
