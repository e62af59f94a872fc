"""Measures precision and recall on a file of samples: `python -m tests.discovery.scoring FILE`.

A sample has topics, a payload, the filter that should cover them, and the kind of each personal field.
Any other field is labelled as not personal. All the samples of a file go through one survey.
"""

import json
import sys
from collections import Counter
from pathlib import Path

from veilmq.discovery.shapes import Kind
from veilmq.discovery.survey import Survey
from veilmq.mqtt.topics import contains


def score(path):
    """Returns the counts by kind and outcome, and a line for each mistake."""
    samples, survey = json.loads(Path(path).read_text()), Survey()
    for sample in samples:
        payload = sample["payload"]
        for topic in sample["topics"]:
            survey.add(topic, (payload if isinstance(payload, str) else json.dumps(payload)).encode())
    groups, counts, mistakes = survey.groups(), Counter(), []
    for sample in samples:
        covering = [one for one in groups if contains(one.filter, sample["topics"][0])]
        group = min(covering, key=lambda one: one.filter.count("+"))
        counts["filter", group.filter == sample["filter"]] += 1
        if group.filter != sample["filter"]:
            mistakes.append(f"{sample['filter']}: grouped as {group.filter}")
        marked = {(one.path, str(one.looks_like)) for one in group.fields if one.looks_like}
        labelled = set(sample["labels"].items())
        outcomes = {"right": marked & labelled, "wrong": marked - labelled, "missed": labelled - marked}
        for outcome, fields in outcomes.items():
            for field, kind in sorted(fields):
                counts.update([(kind, outcome), ("all", outcome)])
                if outcome != "right":
                    mistakes.append(f"{sample['filter']}: {outcome}: {field} as {kind}")
    return counts, mistakes


if __name__ == "__main__":
    counts, mistakes = score(sys.argv[1])
    print(*mistakes, sep="\n")
    for kind in [*map(str, Kind), "all"]:
        right, wrong, missed = (counts[kind, outcome] for outcome in ("right", "wrong", "missed"))
        print(f"{kind}: precision {right}/{right + wrong}, recall {right}/{right + missed}")
    print(f"filters: {counts['filter', True]}/{counts['filter', True] + counts['filter', False]}")
