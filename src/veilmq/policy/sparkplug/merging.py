"""Sparkplug reports only what has changed, so a message that replaces another takes its other metrics."""

from typing import Any

from veilmq.policy.payloads.document import MAX_PAYLOAD
from veilmq.policy.sparkplug.births import Aliases
from veilmq.policy.sparkplug.messages import MAX_METRICS, aliases_in, read_payload


def merged(earlier: bytes, later: bytes, old_aliases: Aliases, new_aliases: Aliases) -> tuple[bytes, Aliases]:
    """Returns the later payload with the metrics that it does not update, and the aliases for all of them."""
    old, new = read_payload(earlier), read_payload(later)
    if old is None or new is None or len(earlier) + len(later) > MAX_PAYLOAD:
        return later, new_aliases
    reused = aliases_in(new)  # A birth in between may have given these to other metrics.
    old_names, new_names = dict(old_aliases), dict(new_aliases)
    changed = {alias for alias in reused if old_names.get(alias) != new_names.get(alias)}
    earlier_metrics = [one for one in old.metrics if one.name or one.alias not in changed]
    for metric in new.metrics[: _carry_over(earlier_metrics, new)]:
        if old.HasField("timestamp") and not metric.HasField("timestamp"):
            metric.timestamp = old.timestamp
    if len(new.metrics) > MAX_METRICS:
        return later, new_aliases
    aliases = [pair for pair in old_aliases if pair[0] not in reused]
    return bytes(new.SerializeToString()), tuple(dict.fromkeys([*aliases, *new_aliases]))


def _carry_over(earlier: Any, later: Any) -> int:
    """Returns how many metrics it adds. They come first, since a host takes the last value that it reads."""
    updates = {_key(one): one for one in later.metrics}
    carried = []
    for metric in earlier:
        update = updates.get(_key(metric))
        if update is None:
            carried.append(metric)
        elif update.HasField("template_value"):
            _carry_over(metric.template_value.metrics, update.template_value)
    if carried:
        joined = type(later)(metrics=carried)
        joined.MergeFrom(later)
        later.CopyFrom(joined)
    return len(carried)


def _key(metric: Any) -> tuple[bytes | int, bool]:
    return metric.name or metric.alias, metric.is_historical
