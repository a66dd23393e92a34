"""Scores the methods and their peers, and makes the quality tables of docs/benchmarks.md and the README.

python -m scripts.quality.methods [METHOD...] [--write]

Scores are kept in scores.json, and only those of the named methods or peers are measured again; by
default, those of all rtclean's methods. After a change to the default: methods.py wiener-net --write
"""

from __future__ import annotations

import argparse
import json
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from time import process_time
from timeit import Timer

import numpy as np
from threadpoolctl import threadpool_limits

from rtclean.methods import DEFAULT_METHOD, METHODS, stage_class
from scripts.peers import MNE_ICA, PEERS, mne_ica, publish, use_scorecard
from scripts.quality.tables import BLINKS, COMPARED, TABLES, WITH_REFS
from scripts.quality.unseen_cases import KINDS_OF_ARTIFACT, PEOPLE

use_scorecard()
from cases import CASES, Recording  # noqa: E402
from measures import measure, relative_error  # noqa: E402
from score import rtclean_factory, score_case, stream  # noqa: E402

SCORES = Path(__file__).with_name("scores.json")
THESIS = "cnn-lstm-thesis"
WITH_ARTIFACTS = [case for case in CASES if not case.endswith(("-clean", "-untouched"))]
TUNING_S, TUNING_RECORDINGS = 92, 3


@cache
def recordings(case: str) -> list[Recording]:
    return list((CASES | KINDS_OF_ARTIFACT | PEOPLE)[case]())


def cases_of(method: str) -> list[str]:
    """Those that some table needs."""
    if method in PEERS:
        return [case for case in WITH_ARTIFACTS if method != "iCanClean" or case.endswith("-refs")]
    if method == MNE_ICA:
        return BLINKS
    if method in ("none", DEFAULT_METHOD):
        return [*CASES, *KINDS_OF_ARTIFACT, *PEOPLE]
    needs_refs = method == THESIS or stage_class(method).needs_refs
    compared = [case for case in COMPARED if not needs_refs or case.endswith("-refs")]
    return [*compared, *PEOPLE] if method in WITH_REFS else compared


def opening(rec: Recording) -> Recording:
    n = round(TUNING_S * rec.sfreq)
    bursts, quiet = ([span for span in spans if span[1] <= n] for spans in (rec.bursts, rec.quiet))
    return replace(rec, data=rec.data[:n], truth=rec.truth[:n], bursts=bursts, quiet=quiet)


def tuned(name: str, case: str) -> dict:
    """A peer's settings that give the least error plus harm on this very case, sought one at a time."""
    (clean, choices), trials = PEERS[name], [opening(rec) for rec in recordings(case)[:TUNING_RECORDINGS]]

    @cache
    def cost(**settings) -> float:
        pairs = [(rec, clean(rec, **settings)) for rec in trials]
        return sum(relative_error(y, rec.truth, s) for rec, y in pairs for s in (rec.bursts, rec.quiet) if s)

    best = {key: values[0] for key, values in choices.items()}
    for key in [*choices, next(iter(choices))]:  # the first is the threshold, which depends on the others
        best = min((best | {key: value} for value in choices[key]), key=lambda settings: cost(**settings))
    return best


def score_peer(clean: Callable, case: str, settings: dict) -> dict:
    rows = [measure(clean(rec, **settings), rec) for rec in recordings(case)]
    means = {key: round(float(np.mean([row[key] for row in rows])), 4) for key in rows[0]}
    return means | {"settings": settings}


def factory(method: str):
    return rtclean_factory(None, THESIS) if method == THESIS else rtclean_factory(method)


def score_method(method: str, case: str) -> dict:
    row = score_case(factory(method), recordings(case))
    return {key: round(value, 4) for key, value in row.items() if key != "x_realtime"}


def speed(method: str) -> float:
    """Seconds of signal for each second of CPU time, which other programs disturb less than the clock."""
    rec = recordings("ssvep-face-refs")[0]
    ours = lambda: stream(factory(method), rec, [64], len(rec.data))  # noqa: E731
    timer = Timer(partial(PEERS[method][0], rec) if method in PEERS else ours, timer=process_time)
    tries = [timer.autorange() for _ in range(3)]  # the first may have to load a library
    return round(max(runs / took for runs, took in tries) * len(rec.data) / rec.sfreq, 1)


def stored() -> dict:
    return json.loads(SCORES.read_text(encoding="utf-8")) if SCORES.exists() else {}


def keep(method: str, key: str, value: object) -> None:
    """At once, so that an interrupted run loses nothing; one to a line, so that a change is easy to read."""
    print(method, key, value, sep="   ", flush=True)
    scores = stored()
    scores.setdefault(method, {})[key] = value
    blocks = (
        f"{json.dumps(name)}: {{\n"
        + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in rows.items())
        + "\n}"
        for name, rows in sorted(scores.items())
    )
    SCORES.write_text("{\n" + ",\n".join(blocks) + "\n}\n", encoding="utf-8")


def main() -> None:
    ours = [*METHODS, THESIS]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("methods", nargs="*", metavar="METHOD", help=", ".join([*ours, *PEERS, MNE_ICA]))
    parser.add_argument("--retune", action="store_true", help="search for the peers' settings again")
    parser.add_argument("--kept", action="store_true", help="measure nothing; only make the tables")
    parser.add_argument("--write", action="store_true", help="put the tables in their pages")
    args = parser.parse_args()
    if unknown := set(args.methods) - {*ours, *PEERS, MNE_ICA}:
        parser.error(f"no such method or peer: {', '.join(unknown)}")

    for method in [] if args.kept else args.methods or ours:
        for case in cases_of(method):
            if method == MNE_ICA:
                row = score_peer(mne_ica, case, {})
            elif method in PEERS:
                known = stored().get(method, {}).get(case)
                settings = tuned(method, case) if args.retune or not known else known["settings"]
                row = score_peer(PEERS[method][0], case, settings)
            else:
                row = score_method(method, case)
            keep(method, case, row)
        if method != MNE_ICA:
            keep(method, "x_realtime", speed(method))
    for (name, page), make in TABLES.items():
        publish(name, make(stored()), args.write, page)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
