"""Simulates histories of rules and traffic, and checks the laws of attribution in each."""

import argparse
import os
import secrets
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from tests.simulation.plans import PAYLOAD_SHARE, plan_of, shrunk
from tests.simulation.simulation import Broken, run

BATCH = 100
MAX_FAILURES = 20


def run_batch(seeds):
    counts, failures = Counter(), []
    for seed in seeds:
        counts["histories"] += 1
        try:
            counts += run(plan_of(seed))
        except Broken as broken:
            failures.append(f"seed {seed}: {broken.cause}")
    return counts, failures


def replay(seed):
    plan, log = plan_of(seed), []
    print(f"seed {seed}: {plan._replace(steps=len(plan.steps))}")
    try:
        run(plan, log)
    except Broken as broken:
        print(broken, "\nThe steps that matter:", sep="\n")
        try:
            run(shrunk(plan))
        except Broken as shortest:
            print(shortest)
        return 1
    print(*log, "The laws hold.", sep="\n")
    return 0


def search(seeds, processes):
    print(f"seeds {seeds.start} to {seeds[-1]}", flush=True)
    counts, failed, start = Counter(), 0, time.monotonic()
    with ProcessPoolExecutor(processes) as pool:
        for some, failures in pool.map(
            run_batch, (seeds[n : n + BATCH] for n in range(0, len(seeds), BATCH))
        ):
            counts += some
            failed += len(failures)
            for failure in failures:
                print(failure, flush=True)
            if failed >= MAX_FAILURES:
                pool.shutdown(cancel_futures=True)
                break
    for name, total in sorted(counts.items()):
        print(f"{total:12,}  {name}")
    print(f"{failed} of {counts['histories']:,} histories failed, in {time.monotonic() - start:.0f} s")
    if failed:
        print("Replay one with: python -m tests.simulation --seed N")
    return int(failed > 0)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("--seed", type=int, help="replay and print only this history")
    parser.add_argument("--histories", type=int, default=2000, help="how many to run")
    parser.add_argument(
        "--first", type=int, default=secrets.randbits(32), help="the first seed, or a random one"
    )
    parser.add_argument("--processes", type=int, default=os.cpu_count(), help="by default, one for each core")
    parser.add_argument("--payloads", action="store_true", help="only those with records and pseudonyms")
    given = parser.parse_args()
    if given.seed is not None:
        return replay(given.seed)
    step = PAYLOAD_SHARE if given.payloads else 1
    first = given.first + -given.first % step
    return search(range(first, first + given.histories * step, step), given.processes)


if __name__ == "__main__":
    sys.exit(main())
