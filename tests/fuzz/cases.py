"""A case depends only on its target, seed and number, so any one can be run again alone."""

from collections import Counter
from pprint import pformat
from random import Random

from tests.fuzz import codec, commands, gate

TARGETS = {"codec": codec, "commands": commands, "gate": gate}


class Finding(Exception):
    """Anything but a clean result or a clean refusal."""


def run(name, seed, numbers):
    """Counts what the cases led to, which shows whether they still get anywhere."""
    target, counts = TARGETS[name], Counter()
    for number in numbers:
        case = target.generate(Random(f"{name} {seed} {number}"))
        try:
            counts.update(target.check(case), cases=1)
        except Exception as error:
            again = f"python -m tests.fuzz --seed {seed} --target {name} --case {number}"
            raise Finding(f"{error!r} on this input:\n{pformat(case, width=110)}\nAgain: {again}") from error
    return counts
