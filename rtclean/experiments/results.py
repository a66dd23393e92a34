"""What `result.json` holds."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rtclean import __version__
from rtclean.decoding.settings import SsvepSettings
from rtclean.evaluation.comparison import Comparison, Output, compare_outputs
from rtclean.evaluation.scene import changed, set_scene
from rtclean.experiments import scoring
from rtclean.experiments.protocol import CUED
from rtclean.experiments.recording import SessionStream, aligned, read_stream
from rtclean.experiments.session import Session
from rtclean.service.recorder import CLEAN, RAW
from rtclean.settings import Settings
from rtclean.signal import Signal

FORMAT, VERSION = "rtclean-experiment", 1
HEADLINE = ("accuracy", "chance", "itr_bits_per_min", "basis")
LAG_S = (-0.02, 0.15)  # where a photodiode's trigger is looked for, around a marker
MOST_DROPPED = 0.02  # of the frames
Result = dict[str, Any]


def summary(session: Session, service: dict[str, Any], simulated: bool) -> Result:
    """All that is known without the recording. `service` is the service's report."""
    protocol, kept, decisions = session.protocol, session.kept, session.decisions
    first = session.trials[0].onsets[0] if session.trials else 0.0
    refresh = float(np.median([trial.refresh for trial in kept])) if kept else None
    result: Result = {
        "format": FORMAT,
        "version": VERSION,
        "rtclean": __version__,
        "title": protocol.title,
        "simulated": simulated,
        "complete": session.complete,
        "ended": session.ended,
        **dict.fromkeys(HEADLINE),
        "dropped_frames": sum(trial.dropped for trial in kept),
        "cleaned": scoring.live_scores(protocol, kept, decisions),
        "raw": {},
        "trials_planned": sum(map(len, session.blocks)),
        "trials": [
            {"block": t.block, "cue": t.cue, "start_s": round(t.onsets[0] - first, 3), "choice": t.choice}
            | {"dropped_frames": t.dropped, "spoilt": t.spoilt or None}
            for t in session.trials
        ],
        "timing": {
            "refresh_hz": refresh,
            "clock_error_bound_ms": 1000 * session.clock_doubt,
            "display_lag_ms": protocol.display_lag_ms,
            "contrast": protocol.contrast / (1 + session.dim),
            "photodiode": None,
        },
        "electrodes": session.electrodes,
        "service": service,
        "warnings": [*session.warnings],
    }
    warn = result["warnings"].append
    if bad := [f"{name} ({e['verdict']})" for name, e in session.electrodes.items() if e["verdict"] != "ok"]:
        warn(f"The session began with faulty electrodes: {', '.join(bad)}.")
    frames = sum(trial.refresh * (trial.span[1] - trial.onsets[0]) for trial in kept)
    if protocol.flashes and result["dropped_frames"] > MOST_DROPPED * frames:
        warn(f"{result['dropped_frames'] / frames:.0%} of the frames were dropped. Close other programs.")
    for key, what in (("samples_bypassed", "went out uncleaned"), ("samples_degraded", "were in doubt")):
        if service[key]:
            warn(
                f"{service[key] / service['sfreq']:.1f} s of the signal {what}; see the recording's markers."
            )
    result["warnings"] += filter(None, [service["recording_error"]])
    return _with_headline(result)


class SessionAnalysis:
    """Adds to a `summary` what takes the recording. Each method raises UserError if too little was done."""

    def __init__(self, result: Result, session: Session, recording: Path, settings: Settings) -> None:
        self._result, self._session, self._protocol = result, session, session.protocol
        self._settings = changed(settings, model=None, mains=result["service"]["mains"])
        raw, cleaned = read_stream(recording, RAW), read_stream(recording, CLEAN)
        if self._protocol.photodiode:
            self._photodiode(raw)
        self._raw, self._cleaned = aligned(raw, cleaned)
        self._refs = tuple(result["service"]["refs"])

    def decoders(self) -> None:
        """The raw signal gets the prefilter that the cleaned one had, and a calibration of its own."""
        session, protocol, raw = self._session, self._protocol, self._raw
        if not protocol.kind:
            return
        prefilter = self._settings.cleaner(raw.sfreq, raw.ch_names, self._refs, "none")
        data = np.vstack([*map(prefilter.process, np.array_split(raw.data, len(raw.data) // 4096 + 1))])
        filtered = self._cleaned._replace(data=np.vstack([data, prefilter.flush()]))
        for name, signal in (("cleaned", self._cleaned), ("raw", filtered)):
            scores, fitted, report = self._result[name], protocol.settings, None
            if not isinstance(fitted, SsvepSettings):
                own = name == "cleaned" and session.fit
                calibration, report = own or scoring.fit(protocol, session.kept, signal)
                session.fit, scores["calibration"] = session.fit or (calibration, report), report
            if name == "raw":
                used = fitted if isinstance(fitted, SsvepSettings) else calibration
                decisions = scoring.replay(protocol, used, session.kept, signal)
                scores |= scoring.live_scores(protocol, session.kept, decisions)
            if report and "accuracy" not in scores:
                scores |= scoring.held_out_scores(protocol, session.kept, signal, report)
            if report and name == "cleaned":
                self._result["warnings"] += report["warnings"]
            _with_headline(self._result)

    def signals(self) -> Comparison:
        """From the first trial to the last."""
        kept, raw, service = self._session.kept, self._raw, self._result["service"]
        start, stop = np.searchsorted(raw.timestamps, (kept[0].onsets[0], kept[-1].onsets[-1] + 0.5))
        lead = max(0, start - round(5 * raw.sfreq))  # for the prefilter to settle
        markers = [(at - lead, text) for at, text in raw.marked(kept)] * (self._protocol.kind not in CUED)
        eeg = Signal(raw.data[lead:stop], raw.sfreq, raw.ch_names, self._refs, markers, ())
        output = Output(service["method"], self._cleaned.data[lead:stop], service["delay_ms"] / 1000)
        scene = set_scene(eeg, self._settings, lead / raw.sfreq)
        comparison = compare_outputs(scene, [output])
        for name, method in (("raw", "none"), ("cleaned", output.method)):
            found = comparison.results[method].scores
            snrs = {
                f: {"calm": s["between"], "clenched": s["during"]} for f, s in (found.snr_ssvep or {}).items()
            }
            figures = {"power_ratio": found.power_ratio, "harm": found.harm, "snr_ssvep": snrs or None}
            self._result[name] |= figures | {"log_power_by_kind": found.log_power_by_kind}
        return replace(comparison, notes=scene.notes)

    def _photodiode(self, raw: SessionStream) -> None:
        """The patch turns white with each marker, so a trigger that follows one shows the screen's lag."""
        trials = self._session.trials
        ours = {text for trial in trials for _, text in trial.markers()} | {"rest"}
        others = [at for at, text in raw.markers if text not in ours and not text.startswith("rtclean:")]
        shown = np.unique([at for trial in trials for at, _ in trial.markers()])
        lag = display_lag(shown - self._protocol.display_lag_ms / 1000, np.sort(raw.timestamps[others]))
        self._result["timing"]["photodiode"] = lag
        if not lag:
            warning = (
                "Few of the photodiode patch's flashes were followed by a trigger: the lag is not known."
            )
            self._result["warnings"].append(warning)


def display_lag(shown: np.ndarray, triggers: np.ndarray) -> dict[str, float] | None:
    """From rising times in seconds. None unless most flashes have a trigger."""
    lags = np.append(triggers, np.inf)[np.searchsorted(triggers, shown + LAG_S[0])] - shown
    if 2 * len(lags := lags[lags < LAG_S[1]]) <= len(shown):
        return None
    low, middle, high = np.percentile(1000 * lags, (25, 50, 75)).tolist()
    return {"flashes": len(lags), "median_ms": middle, "iqr_ms": high - low}


def _with_headline(result: Result) -> Result:
    result |= {key: result["cleaned"].get(key) for key in HEADLINE}
    return result
