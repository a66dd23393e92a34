"""Scores every method and ASR on the scorecard, on one thread.

python scripts/bench_methods.py [--write]
"""

from __future__ import annotations

import argparse
from functools import cache

import numpy as np
from peers import Asr, publish, table, use_scorecard
from threadpoolctl import threadpool_limits

from rtclean.stages import DEFAULT_METHOD, METHODS, stage_class

COMPARED = ["ssvep-clench-refs", "ssvep-face-refs", "ssvep-jaw", "mi-clench-refs", "mi-face"]


def both(row: dict[str, float] | None) -> str:
    return f"{row['error']:.2f} / {row['acc']:.1f}" if row else "needs refs"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update docs/benchmarks.md")
    write = parser.parse_args().write
    use_scorecard()
    from cases import CASES
    from score import rtclean_factory, score_case

    recordings = cache(lambda case: list(CASES[case]()))

    @cache
    def score(method: str, case: str) -> dict[str, float] | None:
        if method != "ASR" and stage_class(method).needs_refs and not case.endswith("-refs"):
            return None
        return score_case(Asr if method == "ASR" else rtclean_factory(method), recordings(case))

    columns = {"error": 3, "harm": 3, "power": 2, "acc_raw": 1, "acc": 1, "acc_truth": 1}
    rows = [
        [case, *(f"{row[key]:.{digits}f}" if key in row else "" for key, digits in columns.items())]
        for case in CASES
        if (row := score(DEFAULT_METHOD, case))
    ]
    header = ["Case", "Error", "Harm", "Power", "Accuracy, uncleaned", "cleaned", "with no artifact"]
    publish("default", table(header, rows), write)

    rows = []
    for method in ["none", DEFAULT_METHOD, "ASR", *(m for m in METHODS if m not in ("none", DEFAULT_METHOD))]:
        scores = [score(method, case) for case in COMPARED]
        done = [row for row in scores if row]
        harm, delay = (max(row[key] for row in done) for key in ("harm", "delay_ms"))
        speed = np.format_float_positional(done[1]["x_realtime"], 2, fractional=False, trim="-")
        rows.append([method, *map(both, scores), f"{harm:.3f}", f"{delay:.0f}", speed])
        print(*rows[-1], sep="   ", flush=True)
    publish("methods", table(["Method", *COMPARED, "Worst harm", "Delay, ms", "× real time"], rows), write)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
