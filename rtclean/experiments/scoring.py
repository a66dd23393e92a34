"""A session's scores, for the cleaned signal and for the raw one on the same trials."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from typing import Any

import numpy as np
from scipy.stats import binom

from rtclean.decoding.base import Decision
from rtclean.decoding.calibration import Calibration
from rtclean.decoding.dataset import collect
from rtclean.decoding.fitting import Report, calibrate
from rtclean.decoding.readers import make_reader
from rtclean.decoding.scores import choice_scores
from rtclean.decoding.settings import SsvepSettings, pipeline_settings
from rtclean.decoding.validation import cross_validate
from rtclean.errors import UserError
from rtclean.experiments.choices import choose, spelt
from rtclean.experiments.live import rule_for
from rtclean.experiments.protocol import Block, Cursor, Prompt, Protocol, Speller, is_class
from rtclean.experiments.recording import MARGIN_S, crop_to_trials, stamps_of
from rtclean.experiments.schedule import Trial, sound_name
from rtclean.signal import Signal

Scores = dict[str, Any]
Fit = tuple[Calibration, Report]
MAX_P = 0.05
BREAK_S = 3.0  # a longer wait between two trials was a pause, not part of the task


def fit(protocol: Protocol, trials: Sequence[Trial], signal: Signal) -> Fit:
    """On the trials before the first live one."""
    assert protocol.kind
    runs, classes = _runs(protocol, trials, signal)
    return calibrate(protocol.kind, runs, protocol.choices, classes, electrodes=False, check_copies=False)


def live_scores(
    protocol: Protocol, trials: Sequence[Trial], decisions: Sequence[Decision], as_shown: bool = False
) -> Scores:
    """Of the live trials, by these decisions or `as_shown` to the person. Empty if there are none."""
    live = _live_trials(protocol, trials)
    if not live:
        return {}

    def choice(trial: Trial, rounds: int | None = None) -> str | None:
        if as_shown and (rounds is None or rounds >= protocol.blocks[trial.block - 1].rounds):
            return trial.choice
        return choose(protocol, trial, decisions, rounds)

    block = protocol.blocks[live[-1].block - 1]
    scores: Scores = {"choices": [choice(trial) for trial in live]}
    if isinstance(block, Speller):
        scores["text"] = spelt(scores["choices"])
    cued = [trial for trial in live if trial.cue]
    if not cued:
        return scores
    n_choices = _n_choices(protocol, block)
    seconds = _seconds_per_trial(cued)
    hits = [choice(trial) == trial.cue for trial in cued]
    scores |= choice_scores(hits, n_choices, seconds)
    scores |= {
        "chance": 100 / n_choices,
        "hits": sum(hits),
        "trials": len(cued),
        "p_value": float(binom.sf(sum(hits) - 1, len(cued), 1 / n_choices)),
        "seconds_per_choice": seconds,
        "basis": "trials that were decoded live",
    }
    if isinstance(block, Speller):
        seconds_per_round = float(np.mean([trial.span[1] - trial.span[0] for trial in cued])) / block.rounds
        scores["by_rounds"] = []
        for rounds in range(1, block.rounds + 1):
            hits = [choice(trial, rounds) == trial.cue for trial in cued]
            shorter = seconds - (block.rounds - rounds) * seconds_per_round
            figures = choice_scores(hits, n_choices, shorter)
            scores["by_rounds"].append({"rounds": rounds, "seconds": shorter, **figures})
    return scores


def complete_choices(protocol: Protocol, trials: Sequence[Trial], decisions: Sequence[Decision]) -> None:
    """Decide the live trials whose choice the recording does not have, as after a kill."""
    for trial in _live_trials(protocol, trials):
        trial.choice = trial.choice or choose(protocol, trial, decisions)


def beats_guessing(scores: Scores) -> bool | None:
    """Whether guessing scores as well at most one time in twenty. None if there is no accuracy."""
    if scores.get("accuracy") is None:
        return None
    if "p_value" in scores:
        return bool(scores["p_value"] <= MAX_P)
    if "by_rounds" in scores:
        n_symbols = scores["by_rounds"][-1]["symbols"]
        n_hits = round(n_symbols * scores["accuracy"] / 100)
        return bool(binom.sf(n_hits - 1, n_symbols, scores["chance"] / 100) <= MAX_P)
    # Windows are not independent, so the calibration has judged them. It then recommends no channels.
    return scores["calibration"]["enough_channels"] is not None


def held_out_scores(protocol: Protocol, trials: Sequence[Trial], signal: Signal, report: Report) -> Scores:
    """The session's scores where nothing with a known answer was decoded live."""
    if "speller" in report:
        return {
            "accuracy": report["speller"][-1]["accuracy"],
            "chance": 100 / len("".join(protocol.grid)),
            "itr_bits_per_min": report["itr_bits_per_min"],
            "basis": "held-out symbols of the calibration",
            "by_rounds": report["speller"],
        }
    window = protocol.settings.window
    seconds = _seconds_per_trial(_calibration_trials(protocol, trials))
    scores = {
        "accuracy": report["accuracy"],
        "chance": report["chance"],
        "trials": report["trials"],
        # The report's rate is for a choice in each window, and a session gives one in each trial.
        "itr_bits_per_min": report["itr_bits_per_min"] * window / seconds,
        "seconds_per_choice": seconds,
        "basis": f"windows of {window:g} s, with {report['validation']}",
    }
    if protocol.kind == "state":
        scores["by_sound"] = _by_sound(protocol, trials, signal)
    return scores


def replay(
    protocol: Protocol, fitted: Calibration | SsvepSettings, trials: Sequence[Trial], signal: Signal
) -> list[Decision]:
    """What the live decoder would have decided from `signal` in the live trials."""
    live = _live_trials(protocol, trials)
    if not live:
        return []
    stamps = stamps_of(signal)
    margin = protocol.settings.window + MARGIN_S
    # One reader for all trials, since the live one follows the session's drift.
    reader = make_reader(signal.sfreq, signal.ch_names, fitted, rule_for(protocol.kind))
    first, last = np.searchsorted(stamps, (live[0].span[0] - margin, live[-1].span[1] + margin))
    markers = [marker for trial in live for marker in trial.markers()]  # each waits for its samples
    size = round(signal.sfreq)
    found: list[Decision] = []
    for start in range(first, last, size):
        rows = slice(start, start + size)
        found += reader.push(signal.data[rows], stamps[rows], markers if start == first else ())
    found += reader.finish()
    return [decision for decision in found if decision.scores is not None]


def _live_trials(protocol: Protocol, trials: Sequence[Trial]) -> list[Trial]:
    return [trial for trial in trials if protocol.is_live(protocol.blocks[trial.block - 1])]


def _n_choices(protocol: Protocol, block: Block) -> int:
    if isinstance(block, Speller):
        return len("".join(protocol.grid))
    return 2 if isinstance(block, Cursor) else len(protocol.freqs)


def _calibration_trials(protocol: Protocol, trials: Sequence[Trial]) -> list[Trial]:
    live_blocks = [number for number, block in enumerate(protocol.blocks, 1) if protocol.is_live(block)]
    task = Speller if protocol.kind == "p300" else Prompt
    early = [trial for trial in trials if trial.block < min(live_blocks, default=np.inf)]
    return [t for t in early if is_class(t.cue) and isinstance(protocol.blocks[t.block - 1], task)]


def _runs(protocol: Protocol, trials: Sequence[Trial], signal: Signal) -> tuple[list[Signal], dict[str, str]]:
    """The signals to calibrate on, and their classes. A state lasts minutes, so each block is a run."""
    trials = _calibration_trials(protocol, trials)
    if not trials:
        raise UserError("No trial to calibrate on was completed.")
    parts = [trials]
    if protocol.kind == "state":
        parts = [list(block) for _, block in groupby(trials, lambda trial: trial.block)]
    runs = [replace(crop_to_trials(signal, part), name=f"run {n}") for n, part in enumerate(parts, 1)]
    return runs, {} if protocol.kind == "p300" else {trial.cue: trial.cue for trial in trials}


def _by_sound(protocol: Protocol, trials: Sequence[Trial], signal: Signal) -> list[Scores]:
    runs, classes = _runs(protocol, trials, signal)
    data = collect(runs, pipeline_settings("state", **protocol.choices), classes)
    hits = cross_validate(data).hits
    block_numbers = list(dict.fromkeys(trial.block for trial in _calibration_trials(protocol, trials)))
    rows = []
    for run in np.unique(data.runs):
        own = data.runs == run
        number = block_numbers[run]
        rows.append(
            {
                "block": number,
                "sound": sound_name(protocol.blocks[number - 1].cues[-1]),
                "accuracy": 100 * float(hits[own].mean()),
                "chance": 100 * float(np.bincount(data.classes[own]).max() / own.sum()),
            }
        )
    return rows


def _seconds_per_trial(trials: Sequence[Trial]) -> float:
    """From one trial's start to the next one's, as the session ran."""
    waits = [b.onsets[0] - a.onsets[0] - a.seconds for a, b in pairwise(trials) if a.block == b.block]
    usual = [wait for wait in waits if wait < BREAK_S] or [0.0]
    return float(np.mean([trial.seconds for trial in trials]) + np.mean(usual))
