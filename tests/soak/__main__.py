"""Kills a server again and again under QoS 1 and 2 traffic, and checks every message against a ledger."""

import argparse
import secrets
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.soak.run import soak
from tests.soak.targets import TARGETS


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
    parser.add_argument("--kills", type=int, default=100, help="for each target")
    parser.add_argument("--seed", type=int, default=secrets.randbits(32), help="random unless given")
    parser.add_argument(
        "--target",
        choices=[*TARGETS, "both"],
        default="both",
        help="what is restarted: veilmq, Mosquitto behind it, Mosquitto with no veilmq, or the first two",
    )
    given = parser.parse_args()

    print(f"seed {given.seed}", flush=True)
    failed = False
    for name in ["server", "mosquitto"] if given.target == "both" else [given.target]:
        with TemporaryDirectory() as folder:
            ledger = soak(name, Path(folder), given.kills, given.seed)
        print(f"{name}:", "; ".join(f"{what} {total:,}" for what, total in sorted(ledger.counts.items())))
        faults = ledger.faults()
        for kind, cases in faults.items():
            print(f"  {kind}: {len(cases):,}, such as {cases[:5]}")
        print("  FAILED" if faults else "  no faults", flush=True)
        failed |= bool(faults)
    sys.exit(failed)


if __name__ == "__main__":
    main()
