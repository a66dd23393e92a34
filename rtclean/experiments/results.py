"""What `result.json` holds."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rtclean import __version__
from rtclean.cleaner import Cleaned
from rtclean.decoding.calibration import Calibration
from rtclean.decoding.settings import SsvepSettings
from rtclean.decoding.trials import OWN_MARKERS, REST
from rtclean.evaluation.comparison import Comparison, Output, compare_outputs
from rtclean.evaluation.paragraph import Run
from rtclean.evaluation.scene import set_scene
from rtclean.experiments import scoring
from rtclean.experiments.protocol import CUED
from rtclean.experiments.recording import aligned, read_stream, stamps_of, trial_markers
from rtclean.experiments.session import Session
from rtclean.methods.base import SignalInfo
from rtclean.methods.meter import RemovalMeter
from rtclean.offline.as_live import clean_signal
from rtclean.offline.clean_file import Findings
from rtclean.service.recorder import CLEAN, RAW
from rtclean.settings import Settings
from rtclean.signal import Signal

FORMAT = "rtclean-experiment"
VERSION = 1
HEADLINE = ("accuracy", "chance", "itr_bits_per_min", "basis")  # copied to the top from the cleaned scores
MIN_LAG_S = -0.02  # a photodiode's trigger is looked for from this long after a marker
MAX_LAG_S = 0.15
MAX_DROPPED = 0.02  # of the frames
SETTLING_S = 5.0  # of signal before the first trial, for the prefilter

Result = dict[str, Any]


def summary(session: Session, service: dict[str, Any], run: Run, simulated: bool) -> Result:
    """All that is known without the recording. `service` is the service's report."""
    protocol, kept = session.protocol, session.kept
    cleaned = scoring.live_scores(protocol, kept, session.decisions)
    return {
        "format": FORMAT,
        "version": VERSION,
        "rtclean": __version__,
        "title": protocol.title,
        "simulated": simulated,
        "complete": session.complete,
        "ended": session.ended,
        **_headline(cleaned),
        "dropped_frames": sum(trial.dropped for trial in kept),
        "cleaned": cleaned,
        "raw": {},
        "trials_planned": sum(map(len, session.blocks)),
        "trials": [
            {
                "block": trial.block,
                "cue": trial.cue,
                "start_s": round(trial.onsets[0] - session.trials[0].onsets[0], 3),
                "choice": trial.choice,
                "dropped_frames": trial.dropped,
                "spoilt": trial.spoilt or None,
            }
            for trial in session.trials
        ],
        "timing": {
            "refresh_hz": float(np.median([trial.refresh for trial in kept])) if kept else None,
            "clock_error_bound_ms": 1000 * session.max_clock_error,
            "display_lag_ms": protocol.display_lag_ms,
            "contrast": protocol.contrast / 2 if session.dim else protocol.contrast,
            "photodiode": None,
        },
        "electrodes": session.electrodes,
        "service": service,
        "cleaning": run.model_dump(),
        "warnings": [*session.warnings, *_warnings(session, service)],
    }


def _warnings(session: Session, service: dict[str, Any]) -> Iterator[str]:
    faulty = [f"{name} ({e['verdict']})" for name, e in session.electrodes.items() if e["verdict"] != "ok"]
    if faulty:
        yield f"The session began with faulty electrodes: {', '.join(faulty)}."
    n_dropped = sum(trial.dropped for trial in session.kept)
    n_frames = sum(trial.refresh * (trial.span[1] - trial.onsets[0]) for trial in session.kept)
    if session.protocol.flashes and n_dropped > MAX_DROPPED * n_frames:
        yield f"{n_dropped / n_frames:.0%} of the frames were dropped. Close other programs."
    for key, what in (("samples_bypassed", "went out uncleaned"), ("samples_degraded", "were in doubt")):
        if service[key]:
            seconds = service[key] / service["sfreq"]
            yield f"{seconds:.1f} s of the signal {what}; see the recording's markers."
    if service["recording_error"]:
        yield service["recording_error"]


class SessionAnalysis:
    """Adds to a `summary` what needs the recording. Each method raises UserError if too little was done."""

    def __init__(self, result: Result, session: Session, recording: Path, settings: Settings) -> None:
        self._result = result
        self._session = session
        self._given_mains = settings.cleaning.mains
        self._settings = settings.changed(model=None, mains=result["service"]["mains"])
        raw = replace(read_stream(recording, RAW), refs=tuple(result["service"]["refs"]))
        if session.protocol.photodiode:
            self._measure_lag(raw)
        self._raw, self._cleaned = aligned(raw, read_stream(recording, CLEAN))

    def time_cleaned(self) -> None:
        """Measured on what was published, so that a warm-up or a bypass does not count."""
        raw = self._raw
        # The service had to find the mains, unless it was given. Any other filter would look like cleaning.
        settings = self._settings.changed(mains=self._given_mains)
        cleaner = settings.cleaner(raw.sfreq, raw.ch_names, raw.refs, "none")
        filtered, faulty = clean_signal(raw, cleaner)
        meter = RemovalMeter(SignalInfo(raw.sfreq, filtered.ch_names))
        data, removed = meter(filtered.data, np.ascontiguousarray(self._cleaned.data, float), faulty)
        findings = Findings(cleaner, raw.sfreq)
        findings.add(Cleaned(data, filtered.data, removed, faulty))
        self._result["cleaning"] = Run(**self._result["cleaning"]).measured(findings).model_dump()

    def decoders(self) -> None:
        """The raw signal gets the prefilter that the cleaned one had, and a calibration of its own."""
        session, protocol = self._session, self._session.protocol
        if not protocol.kind:
            return
        settings = protocol.settings
        if not isinstance(settings, SsvepSettings):
            session.fit = session.fit or scoring.fit(protocol, session.kept, self._cleaned)
            _, report = session.fit
            self._add_calibration("cleaned", self._cleaned, report)
            self._result["warnings"] += report["warnings"]
            self._result |= _headline(self._result["cleaned"])

        raw = self._raw
        filtered, _ = clean_signal(raw, self._settings.cleaner(raw.sfreq, raw.ch_names, raw.refs, "none"))
        if isinstance(settings, SsvepSettings):
            self._replay_raw(settings, filtered)
        else:
            calibration, report = scoring.fit(protocol, session.kept, filtered)
            self._replay_raw(calibration, filtered)
            self._add_calibration("raw", filtered, report)

    def signals(self) -> Comparison:
        """Compares raw and cleaned, from the first trial to the last."""
        kept, service = self._session.kept, self._result["service"]
        first, stop = np.searchsorted(stamps_of(self._raw), (kept[0].onsets[0], kept[-1].onsets[-1] + 0.5))
        start = max(0, first - round(SETTLING_S * self._raw.sfreq))
        # Cued trials are scored by `decoders`, and their markers would have them decoded again.
        markers = [] if self._session.protocol.kind in CUED else trial_markers(self._raw, kept)
        raw = replace(self._raw, markers=markers).crop(start, stop)
        output = Output(service["method"], self._cleaned.data[start:stop], service["delay_ms"] / 1000)
        scene = set_scene(raw, self._settings, start / raw.sfreq)
        comparison = compare_outputs(scene, [output])
        for name, method in (("raw", "none"), ("cleaned", output.method)):
            scores = comparison.results[method].scores
            snrs = {
                freq: {"calm": snr["between"], "clenched": snr["during"]}
                for freq, snr in (scores.snr_ssvep or {}).items()
            }
            self._result[name] |= {
                "power_ratio": scores.power_ratio,
                "harm": scores.harm,
                "snr_ssvep": snrs or None,
                "log_power_by_kind": scores.log_power_by_kind,
            }
        return replace(comparison, notes=scene.notes)

    def _replay_raw(self, fitted: Calibration | SsvepSettings, signal: Signal) -> None:
        protocol, trials = self._session.protocol, self._session.kept
        self._result["raw"] |= scoring.live_scores(
            protocol, trials, scoring.replay(protocol, fitted, trials, signal)
        )

    def _add_calibration(self, name: str, signal: Signal, report: dict[str, Any]) -> None:
        scores = self._result[name]
        scores["calibration"] = report
        if "accuracy" not in scores:
            scores |= scoring.held_out_scores(self._session.protocol, self._session.kept, signal, report)

    def _measure_lag(self, raw: Signal) -> None:
        """The patch turns white with each marker, so a trigger that follows one shows the screen's lag."""
        markers = [marker for trial in self._session.trials for marker in trial.markers()]
        ours = {text for _, text in markers} | {REST}
        triggers = [at for at, text in raw.markers if text not in ours and not text.startswith(OWN_MARKERS)]
        shown = np.unique([at for at, _ in markers]) - self._session.protocol.display_lag_ms / 1000
        lag = display_lag(shown, np.sort(stamps_of(raw)[triggers]))
        self._result["timing"]["photodiode"] = lag
        if not lag:
            self._result["warnings"].append(
                "Few of the photodiode patch's flashes were followed by a trigger: the lag is not known."
            )


def display_lag(shown: np.ndarray, triggers: np.ndarray) -> dict[str, float] | None:
    """Both are rising times in seconds. None unless most flashes have a trigger."""
    lags = np.append(triggers, np.inf)[np.searchsorted(triggers, shown + MIN_LAG_S)] - shown
    lags = lags[lags < MAX_LAG_S]
    if len(lags) <= len(shown) / 2:
        return None
    low, middle, high = np.percentile(1000 * lags, (25, 50, 75)).tolist()
    return {"flashes": len(lags), "median_ms": middle, "iqr_ms": high - low}


def _headline(cleaned: scoring.Scores) -> Result:
    return {key: cleaned.get(key) for key in HEADLINE}
