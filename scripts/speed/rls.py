"""Times `rls` against padasip at the thesis's settings, on one thread, and checks that they agree.

    python -m scripts.speed.rls [--seconds 10] [--repeats 5]

Exits with 1 if the outputs differ or the speed-up is below the target.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable
from time import perf_counter

import numpy as np
from padasip.filters import FilterRLS
from threadpoolctl import threadpool_limits

from rtclean import Cleaner
from rtclean.methods.adaptive import Rls, RlsSettings
from rtclean.methods.base import SignalInfo

SFREQ = 256
N_EEG, N_REFS = 16, 5
TAPS, FORGETTING = 8, 0.99999
TARGET = 300  # times padasip's speed
THESIS = {"taps": TAPS, "memory": 1 / (SFREQ * (1 - FORGETTING)), "gate": False, "posterior": False}
EEG, REFS = tuple(f"E{i}" for i in range(N_EEG)), tuple(f"R{i}" for i in range(N_REFS))

Run = Callable[[], np.ndarray]


def with_padasip(data: np.ndarray) -> Run:
    refs = np.vstack([np.zeros((TAPS, N_REFS)), data[:, N_EEG:]])
    taps = np.hstack([refs[TAPS - lag : len(refs) - lag] for lag in range(TAPS)])
    filters = [FilterRLS(TAPS * N_REFS, mu=FORGETTING, eps=1, w="zeros") for _ in EEG]
    return lambda: np.column_stack([f.run(data[:, c], taps)[1] for c, f in enumerate(filters)])


def with_stage(data: np.ndarray) -> Run:
    stage = Rls(SignalInfo(SFREQ, EEG, REFS), RlsSettings(**THESIS))
    return lambda: stage.process(data)[:, :N_EEG]


def with_cleaner(data: np.ndarray, size: int) -> Run:
    cleaner = Cleaner(SFREQ, EEG + REFS, REFS, "rls", prefilter=False, options={"rls": THESIS})
    return lambda: np.vstack([cleaner.process(data[at : at + size]) for at in range(0, len(data), size)])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    rng = np.random.default_rng(0)
    data = rng.normal(0, 10, (round(args.seconds * SFREQ), N_EEG + N_REFS))
    data[:, :N_EEG] += data[:, N_EEG:] @ rng.normal(0, 1, (N_REFS, N_EEG))
    builders: dict[str, Callable[[], Run]] = {
        "padasip, whole signal": lambda: with_padasip(data),
        "rls, whole signal": lambda: with_stage(data),
        "Cleaner, whole signal": lambda: with_cleaner(data, len(data)),
        "Cleaner, 8-sample chunks": lambda: with_cleaner(data, 8),
    }
    best = dict.fromkeys(builders, np.inf)
    outputs = {}
    with threadpool_limits(1):
        for _ in range(args.repeats):  # in turn, so that other load slows them all alike
            for name, build in builders.items():
                run = build()
                began = perf_counter()
                outputs[name] = run()
                best[name] = min(best[name], perf_counter() - began)
    peer, ours = list(builders)[:2]
    differences = {name: np.abs(output - outputs[peer]).max() for name, output in outputs.items()}
    print(f"{N_EEG} + {N_REFS} channels, {TAPS} taps, best of {args.repeats}")
    print(f"{'':26}{'µs a sample':>12}{'x padasip':>11}{'differs by, µV':>16}")
    for name, took in best.items():
        print(f"{name:26}{1e6 * took / len(data):12.2f}{best[peer] / took:11.0f}{differences[name]:16.1e}")
    return 0 if max(differences.values()) < 1e-4 and best[peer] / best[ours] >= TARGET else 1


if __name__ == "__main__":
    sys.exit(main())
