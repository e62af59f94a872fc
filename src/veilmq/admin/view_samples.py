"""This module tries views on recent payloads: it shows one, and finds the fields that match none."""

import asyncio
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from veilmq.errors import quoted
from veilmq.mqtt.packets import Publish
from veilmq.mqtt.topics import contains
from veilmq.mqtt.tree import FilterTree
from veilmq.pacing import in_turns
from veilmq.policy.engine import Policy
from veilmq.policy.explain import explain
from veilmq.policy.payload_trial import PayloadTrial
from veilmq.policy.payloads import json_document
from veilmq.policy.payloads.document import Withheld, finished
from veilmq.policy.payloads.fields import WHOLE, steps_of
from veilmq.policy.payloads.formats import SPARKPLUG
from veilmq.policy.payloads.sparkplug import as_path
from veilmq.policy.sparkplug.messages import read_payload
from veilmq.policy.sparkplug.topics import address_of
from veilmq.policy.views.pseudonyms import new_keys
from veilmq.policy.views.recent_payloads import Recent, RecentPayloads
from veilmq.policy.views.view import View

MAX_TRIED = 200
MAX_STEPS = 8
"""Only so many steps of a field are compared."""

Path = tuple[str, ...]


class Unmatched(NamedTuple):
    filter: str
    purpose: str
    field: str
    payloads: int

    def __str__(self) -> str:
        return (
            f"the field {quoted(self.field)} of the view of {quoted(self.filter)} for {self.purpose!r} "
            f"matches no recent payload ({self.payloads} tried): check its spelling"
        )


async def unmatched_fields(policy: Policy, recent: RecentPayloads, views: Iterable[View]) -> list[Unmatched]:
    """A view under which no payload has been seen has none."""
    by_filter: FilterTree[list[View]] = FilterTree()
    left: dict[View, set[str]] = {}
    async for view in in_turns(views):
        by_filter.put(view.filter, [*(by_filter.get(view.filter) or ()), view])
        left[view] = set(view.fields) - {WHOLE}
    tried = Counter[View]()
    async for message in in_turns(_across_topics(recent) if left else ()):
        open_views = (one for some in by_filter.containing(message.topic) for one in some if left[one])
        for view in [one for one in open_views if tried[one] < MAX_TRIED]:
            if (paths := _paths_in(policy, message, view.format)) is not None:
                tried[view] += 1
                spelt = as_path if view.format == SPARKPLUG else str
                left[view] = {
                    one for one in left[view] if tuple(steps_of(spelt(one))[:MAX_STEPS]) not in paths
                }
    return [
        Unmatched(one.filter, one.purpose, field, tried[one]) for one in tried for field in sorted(left[one])
    ]


async def sample_for(draft: Policy, recent: RecentPayloads, view: View) -> Publish | None:
    """A recent message that the purpose may have, under its earlier views too. The pseudonyms are made up."""
    under = [kept[0] async for kept in in_turns(recent.by_topic()) if contains(view.filter, kept[0].topic)]
    async for topic, payload, stamp in in_turns(under[:MAX_TRIED]):
        trial = PayloadTrial(draft, explain(draft, None, "", topic, view.purpose), payload, stamp)
        while not trial.advance():
            draft.subjects.pseudonyms.add(new_keys(trial.keyless))
            await asyncio.sleep(0)
        if delivered := trial.explanation().delivered:
            return delivered
    return None


def as_text(message: Publish) -> str:
    metrics = read_payload(message.payload) if address_of(message.topic) else None
    return message.payload.decode(errors="replace") if metrics is None else " ".join(str(metrics).split())


def _across_topics(recent: RecentPayloads) -> Iterator[Recent]:
    """Every topic's latest message comes before any topic's second."""
    lists = recent.by_topic()
    for age in range(max(map(len, lists), default=0)):
        yield from [kept[age] for kept in lists if age < len(kept)]


def _paths_in(policy: Policy, message: Recent, payload_format: str) -> set[Path] | None:
    """Each path that a field could match, or None if the payload cannot be read."""
    if payload_format == SPARKPLUG:
        if (read := read_payload(message.payload)) is None:
            return None
        names = [*(name for _, name in message.stamp.aliases), *_metric_names(read.metrics, ""), "timestamp"]
        return {path for name in names for path in _paths_below({as_path(name): None}, ())}
    try:
        value = finished(json_document.parse(message.payload)).value
    except Withheld:
        return None
    if not isinstance(value, dict | list):
        return {(message.topic.rpartition("/")[2].casefold(),)}
    paths = set(_paths_below(value, ()))
    for rule in policy.rules_for(message.topic).present.fields:
        array = tuple(steps_of(rule.field.each or ""))
        paths |= {path[len(array) :] for path in paths if path[: len(array)] == array}
    return paths


def _paths_below(value: Any, path: Path) -> Iterator[Path]:
    for member in value if isinstance(value, list) else ():
        yield from _paths_below(member, path)
    for key, member in value.items() if isinstance(value, dict) and len(path) < MAX_STEPS else ():
        steps = (*path, *steps_of(key))[:MAX_STEPS]
        yield from (steps[:length] for length in range(len(path) + 1, len(steps) + 1))
        yield from _paths_below(member, steps)


def _metric_names(metrics: Any, above: str) -> Iterator[str]:
    """A member of a template, or a column of a data set, is also named by itself."""
    for metric in metrics:
        name = above + metric.name
        yield from (name, metric.name, metric.template_value.template_ref)
        for column in metric.dataset_value.columns:
            yield from (f"{name}/{column}", column)
        yield from _metric_names(metric.template_value.metrics, f"{name}/")
        if definition := metric.template_value.template_ref:
            yield from (f"{definition}/{one.name}" for one in metric.template_value.metrics)
