"""Fuzzes the codec, the command parser and the gate. Stops at the first finding."""

import argparse
import secrets
import time
from itertools import count, takewhile

from tests.fuzz.cases import TARGETS, run


def numbers_for(seconds):
    end = time.monotonic() + seconds
    return takewhile(lambda _: time.monotonic() < end, count())


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="in all, shared between the targets")
    parser.add_argument("--seed", type=int, default=secrets.randbits(32), help="random unless given")
    parser.add_argument("--target", choices=TARGETS, help="only this target")
    parser.add_argument("--case", type=int, help="only this case")
    given = parser.parse_args()

    print(f"seed {given.seed}", flush=True)
    names = [given.target] if given.target else list(TARGETS)
    for name in names:
        numbers = numbers_for(given.seconds / len(names)) if given.case is None else [given.case]
        counts = run(name, given.seed, numbers)
        print(
            f"{name}:", "; ".join(f"{what} {total:,}" for what, total in sorted(counts.items())), flush=True
        )


if __name__ == "__main__":
    main()
