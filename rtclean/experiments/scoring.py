"""A session's scores, for the cleaned signal and for the raw one on the same trials."""

from collections.abc import Sequence
from importlib import import_module
from itertools import groupby, pairwise
from typing import Any

import numpy as np
from scipy.stats import binom

from rtclean.decoding.base import Decision
from rtclean.decoding.calibration import Calibration
from rtclean.decoding.dataset import Run, collect
from rtclean.decoding.fitting import calibrate
from rtclean.decoding.live import make_reader
from rtclean.decoding.recordings import Recordings
from rtclean.decoding.scores import itr
from rtclean.decoding.settings import PipelineSettings, SsvepSettings
from rtclean.decoding.validation import cross_validate
from rtclean.experiments.choices import choose, spelt
from rtclean.experiments.live import threshold_of
from rtclean.experiments.protocol import Cursor, Prompt, Protocol, Speller, is_class
from rtclean.experiments.recording import SessionStream
from rtclean.experiments.schedule import Trial, sound_name
from rtclean.sources.stream import InputInfo

Scores = dict[str, Any]
Fit = tuple[Calibration, dict[str, Any]]  # with the report of its held-out scores
BREAK_S = 3.0  # a longer wait between two trials was a pause, not part of the task


def fit(protocol: Protocol, trials: Sequence[Trial], signal: SessionStream) -> Fit:
    """On the trials before the first live one."""
    assert protocol.kind
    runs, classes = _runs(protocol, trials, signal)
    names = [f"run {n + 1}" for n in range(len(runs))]
    recordings = Recordings(runs, names, signal.sfreq, signal.ch_names, signal.provenance)
    return calibrate(protocol.kind, recordings, protocol.choices, classes, electrodes=False)


def load_libraries(protocol: Protocol) -> None:
    """Before the service starts, since loading them in a calibration would stall its every thread."""
    settings = protocol.settings if protocol.kind else None
    if isinstance(settings, PipelineSettings):
        for name in ("covariance", "linear_model", "neural_network", "svm"):
            import_module(f"sklearn.{name}")
        if settings.features in ("xdawn", "riemann"):
            import_module("pyriemann")


def teaching(protocol: Protocol, trials: Sequence[Trial]) -> list[Trial]:
    live = [n for n, block in enumerate(protocol.blocks, 1) if protocol.is_live(block)]
    kind = Speller if protocol.kind == "p300" else Prompt
    early = (trial for trial in trials if trial.block < min(live, default=np.inf) and is_class(trial.cue))
    return [trial for trial in early if isinstance(protocol.blocks[trial.block - 1], kind)]


def live_scores(protocol: Protocol, trials: Sequence[Trial], decisions: Sequence[Decision]) -> Scores:
    """Of the live trials, by these decisions. Empty if there are none."""
    live = [trial for trial in trials if trial.choice is not None]
    if not live:
        return {}
    chosen = [choose(protocol, trial, decisions) for trial in live]
    cued, block = [trial for trial in live if trial.cue], protocol.blocks[live[-1].block - 1]
    scores: Scores = {"choices": chosen}
    if isinstance(block, Speller):
        scores["text"] = spelt(chosen)
    if not cued:
        return scores
    n, pace = 2 if isinstance(block, Cursor) else len(protocol.freqs or "".join(protocol.grid)), _pace(cued)
    hits = sum(choice == trial.cue for choice, trial in zip(chosen, live, strict=True))
    scores |= {"accuracy": 100 * hits / len(cued), "chance": 100 / n, "hits": hits, "trials": len(cued)}
    scores |= {"p_value": float(binom.sf(hits - 1, len(cued), 1 / n)), "seconds_per_choice": pace}
    scores |= {"itr_bits_per_min": itr(n, hits / len(cued), pace), "basis": "trials that were decoded live"}
    if isinstance(block, Speller):
        flashing = float(np.mean([trial.span[1] - trial.span[0] for trial in cued]))
        scores["by_rounds"] = []
        for rounds in range(1, block.rounds + 1):
            right = float(np.mean([choose(protocol, t, decisions, rounds) == t.cue for t in cued]))
            seconds = pace - flashing * (1 - rounds / block.rounds)
            row = {"rounds": rounds, "accuracy": 100 * right, "seconds": seconds}
            scores["by_rounds"].append(row | {"itr_bits_per_min": itr(n, right, seconds)})
    return scores


def held_out_scores(
    protocol: Protocol, trials: Sequence[Trial], signal: SessionStream, report: Scores
) -> Scores:
    """What stands for the session where nothing with a known answer was decoded live."""
    if rounds := report.get("speller"):
        chance, basis = 100 / len("".join(protocol.grid)), "held-out symbols of the calibration"
        figures = {key: rounds[-1][key] for key in ("accuracy", "itr_bits_per_min")}
        return figures | {"chance": chance, "basis": basis, "by_rounds": rounds}
    pace, right = _pace(teaching(protocol, trials)), min(report["accuracy"] / 100, np.mean(report["recall"]))
    scores = {key: report[key] for key in ("accuracy", "chance", "trials")}
    scores |= {"itr_bits_per_min": itr(len(report["labels"]), float(right), pace), "seconds_per_choice": pace}
    scores["basis"] = f"windows of {protocol.settings.window:g} s, with {report['validation']}"
    if protocol.kind == "state":
        scores["by_sound"] = _by_sound(protocol, trials, signal)
    return scores


def replay(
    protocol: Protocol, fitted: Calibration | SsvepSettings, trials: Sequence[Trial], signal: SessionStream
) -> list[Decision]:
    """What the live decoder would have said of `signal` in the live trials."""
    info = InputInfo("replay", "", signal.sfreq, signal.ch_names, (), ("EEG",) * len(signal.ch_names), ())
    decisions: list[Decision] = []
    for trial in (trial for trial in trials if trial.choice is not None):
        reader, _ = make_reader(info, fitted, threshold_of(protocol.kind))
        reach = protocol.settings.window + 1.5
        rows = slice(*np.searchsorted(signal.timestamps, np.add(trial.span, (-reach, reach))))
        said = [*reader.push(signal.data[rows], signal.timestamps[rows], trial.markers()), *reader.finish()]
        decisions += [d for d in said if d.scores is not None and trial.onsets[0] <= d.stamp <= trial.span[1]]
    return decisions


def _runs(
    protocol: Protocol, trials: Sequence[Trial], signal: SessionStream
) -> tuple[list[Run], dict[str, str]]:
    """A state lasts minutes, so each block is a run of its own, to be held out whole."""
    taught = teaching(protocol, trials)
    parts = groupby(taught, lambda trial: trial.block if protocol.kind == "state" else 0)
    classes = {} if protocol.kind == "p300" else {trial.cue: trial.cue for trial in taught}
    return [signal.run([*part]) for _, part in parts], classes


def _by_sound(protocol: Protocol, trials: Sequence[Trial], signal: SessionStream) -> list[Scores]:
    (runs, classes), settings = _runs(protocol, trials, signal), protocol.settings
    assert isinstance(settings, PipelineSettings)
    data = collect(runs, signal.sfreq, signal.ch_names, settings, classes)
    hits, rows = cross_validate(data).hits, []
    for run, number in enumerate(dict.fromkeys(trial.block for trial in teaching(protocol, trials))):
        if (own := data.runs == run).any():
            chance = np.bincount(data.classes[own]).max() / own.sum()
            row = {"block": number, "sound": sound_name(protocol.blocks[number - 1].cues[-1])}
            rows.append(row | {"accuracy": 100 * float(hits[own].mean()), "chance": 100 * float(chance)})
    return rows


def _pace(trials: Sequence[Trial]) -> float:
    """Seconds from one trial's start to the next's, as they were."""
    waits = [b.onsets[0] - a.onsets[0] - a.seconds for a, b in pairwise(trials) if a.block == b.block]
    usual = [wait for wait in waits if wait < BREAK_S] or [0.0]
    return float(np.mean([trial.seconds for trial in trials]) + np.mean(usual))
