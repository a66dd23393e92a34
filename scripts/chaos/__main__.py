"""Runs the service through a seeded mix of faults, and checks it against what the sender knows.

    python -m scripts.chaos                          10 minutes of `rtclean run` over real LSL
    python -m scripts.chaos --simulate               24 hours on a simulated clock, with no sockets

Prints Markdown, and exits with 1 if a check failed. A simulated hour records 60 MB to a temporary file.
"""

import argparse
import sys

from rtclean.methods import DEFAULT_METHOD
from scripts.chaos.live import run_live
from scripts.chaos.simulated import run_simulated

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--simulate", action="store_true")
parser.add_argument("--minutes", type=float)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--method", default=DEFAULT_METHOD)

if __name__ == "__main__":
    args = parser.parse_args()
    if args.simulate:
        referee = run_simulated(args.seed, 60 * (args.minutes or 24 * 60), args.method)
    else:
        referee = run_live(args.seed, 60 * (args.minutes or 10), args.method)
    print("| | |\n|---|---|", *(f"| {name} | {value} |" for name, value in referee.table().items()), sep="\n")
    print(*referee.failures[:50], f"{len(referee.failures)} checks failed.", sep="\n")
    sys.exit(bool(referee.failures))
