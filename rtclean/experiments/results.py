"""What `result.json` holds. All of it comes from the session's recording and protocol."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from rtclean import __version__
from rtclean.cleaner import Cleaned
from rtclean.decoding.calibration import Calibration
from rtclean.decoding.settings import SsvepSettings
from rtclean.decoding.trials import OWN_MARKERS, REST
from rtclean.errors import UserError
from rtclean.evaluation.comparison import Comparison
from rtclean.evaluation.paragraph import Run
from rtclean.experiments import scoring
from rtclean.experiments.recorded import RecordedSession
from rtclean.experiments.recording import aligned, nearest_rows, on_disk, read_stream, stamps_of
from rtclean.experiments.signal_scores import compare_signals
from rtclean.experiments.without_journal import keeping
from rtclean.methods.base import SignalInfo
from rtclean.methods.meter import RemovalMeter
from rtclean.offline.as_live import BLOCK, clean_as_live
from rtclean.offline.clean_file import Findings, notches_of
from rtclean.service.recorder import CLEAN, RAW
from rtclean.settings import load_settings
from rtclean.signal import Signal

FORMAT = "rtclean-experiment"
VERSION = 1
HEADLINE = ("accuracy", "chance", "itr_bits_per_min", "basis")  # copied to the top from the cleaned scores
MIN_LAG_S = -0.02  # a photodiode's trigger is looked for from this long after a marker
MAX_LAG_S = 0.15
MAX_DROPPED = 0.02  # of the frames

Result = dict[str, Any]


class SessionAnalysis:
    """Scores a session as it is made. A part for which too little was done becomes a warning.

    Attributes:
        result: Ready for JSON.
        calibration: That of the cleaned signal, if the protocol has one and it could be fitted.
        comparison: For the report's figures, if the signals could be compared.
    """

    def __init__(self, session: RecordedSession) -> None:
        self.session = session
        self._run = Run(**session.facts["cleaning"])
        self._settings = load_settings().following(self._run.provenance).changed(model=None)
        self._scores: dict[str, scoring.Scores] = {"cleaned": {}, "raw": {}}
        self._warnings: list[str] = []
        self._photodiode: dict[str, float] | None = None
        self._stamps = np.empty(0)  # of the samples that both signals have
        self.calibration: Calibration | None = None
        self.comparison: Comparison | None = None
        if session.trials or session.facts["notes"]:
            self._analyse()
        self.result = self._result()

    def _analyse(self) -> None:
        session = self.session
        raw = replace(read_stream(session.recording, RAW), refs=tuple(session.facts["service"]["refs"]))
        if session.protocol.photodiode and session.kept:
            self._measure_lag(raw)
        raw, cleaned = aligned(raw, read_stream(session.recording, CLEAN))
        self._stamps = stamps_of(raw)
        session.signal_ends(self._stamps[-1])
        if not session.kept:
            return
        filtered = self._prefiltered(raw, cleaned)
        if session.protocol.kind:
            with self._attempt("No calibration"):
                self._decode("cleaned", cleaned)
                self._decode("raw", filtered)
        with self._attempt("The signals were not compared"):
            settings = self._settings.changed(mains=session.facts["service"]["mains"])
            scores, self.comparison = compare_signals(session, raw, cleaned, settings)
            for name in scores:
                self._scores[name] |= scores[name]

    @contextmanager
    def _attempt(self, what: str) -> Iterator[None]:
        try:
            yield
        except UserError as error:
            self._warnings.append(f"{what}: {error}")

    def _prefiltered(self, raw: Signal, cleaned: Signal) -> Signal:
        """The raw EEG after the prefilter that the cleaned one had. On the way, the cleaning is timed.

        That is measured on what was published, so that a warm-up or a bypass does not count.
        """
        # The service had to find the mains, unless it was given. Any other filter would look like cleaning.
        settings = self._settings.changed(mains=self.session.facts["mains"])
        cleaner = settings.cleaner(raw.sfreq, raw.ch_names, raw.refs, "none")
        meter = RemovalMeter(SignalInfo(raw.sfreq, cleaned.ch_names))
        findings = Findings(cleaner, raw.sfreq)

        def filtered() -> Iterator[np.ndarray]:
            blocks = (raw.data[start : start + BLOCK] for start in range(0, len(raw.data), BLOCK))
            for step in clean_as_live(cleaner, blocks, raw.gaps):
                published = cleaned.data[findings.n_samples : findings.n_samples + len(step.data)]
                before = np.ascontiguousarray(step.data)
                after, removed = meter(before, np.nan_to_num(published), np.ascontiguousarray(step.faulty))
                findings.add(Cleaned(after, before, removed, step.faulty))
                yield before

        data = on_disk(filtered(), len(cleaned.ch_names))
        notches = self._run.notches or notches_of(cleaner)
        self._run = self._run.measured(findings).model_copy(update={"notches": notches})
        provenance = cleaner.provenance.after(raw.provenance)
        return replace(raw, data=data, ch_names=cleaned.ch_names, refs=(), provenance=provenance)

    def _decode(self, name: str, signal: Signal) -> None:
        """Each signal has a calibration of its own. The cleaned one's choices are those that were shown."""
        protocol, trials = self.session.protocol, self.session.kept
        scores = self._scores[name]
        fitted: Calibration | SsvepSettings
        if isinstance(protocol.settings, SsvepSettings):
            fitted = protocol.settings
        else:
            fitted, scores["calibration"] = scoring.fit(protocol, trials, signal)
            if name == "cleaned":
                self.calibration = fitted
                self._warnings += scores["calibration"]["warnings"]
        decisions = scoring.replay(protocol, fitted, trials, signal)
        if name == "cleaned":
            scoring.complete_choices(protocol, trials, decisions)
        scores |= scoring.live_scores(protocol, trials, decisions, as_shown=name == "cleaned")
        if "calibration" in scores and "accuracy" not in scores:
            scores |= scoring.held_out_scores(protocol, trials, signal, scores["calibration"])

    def _measure_lag(self, raw: Signal) -> None:
        """The patch turns white with each marker, so a trigger that follows one shows the screen's lag."""
        markers = [marker for trial in self.session.trials for marker in trial.markers()]
        ours = {text for _, text in markers} | {REST}
        triggers = [at for at, text in raw.markers if text not in ours and not text.startswith(OWN_MARKERS)]
        shown = np.unique([at for at, _ in markers]) - self.session.protocol.display_lag_ms / 1000
        self._photodiode = display_lag(shown, np.sort(stamps_of(raw).take(triggers, mode="clip")))
        if not self._photodiode:
            self._warnings.append(
                "Few of the photodiode patch's flashes were followed by a trigger: the lag is not known."
            )

    def _result(self) -> Result:
        session = self.session
        protocol, facts, kept = session.protocol, session.facts, session.kept
        rates = [trial.refresh for trial in kept if trial.refresh]
        contrasts = [contrast for contrast in session.contrasts if contrast is not None]
        clock_error_s = facts.get("clock_error_s")
        result = {
            "format": FORMAT,
            "version": VERSION,
            "rtclean": __version__,
            "title": protocol.title,
            "simulated": facts["simulated"],
            "complete": facts["complete"],
            "ended": facts["ended"],
            **{key: self._scores["cleaned"].get(key) for key in HEADLINE},
            "beats_guessing": None,
            "dropped_frames": sum(trial.dropped for trial in kept),
            **self._scores,
            "trials_planned": sum(block.trials for block in protocol.blocks),
            "timing": {
                "refresh_hz": float(np.median(rates)) if rates else None,
                "clock_error_bound_ms": 1000 * clock_error_s if clock_error_s else None,
                "display_lag_ms": protocol.display_lag_ms,
                "contrast": min(contrasts, default=None),
                "photodiode": self._photodiode,
            },
            "electrodes": facts["electrodes"],
            "service": facts["service"],
            "cleaning": self._run.model_dump(),
            "notes": [{"onset_s": self._onset_s(stamp), "text": text} for stamp, text in facts["notes"]],
        }
        result = keeping(session.stored, result)
        result["beats_guessing"] = scoring.beats_guessing(result["cleaned"])
        result["trials"] = [
            {
                "block": trial.block,
                "cue": trial.cue,
                "start_s": round(trial.onsets[0] - session.trials[0].onsets[0], 3),
                "onset_s": self._onset_s(trial.onsets[0]),
                "choice": trial.choice,
                "contrast": contrast,
                "dropped_frames": trial.dropped,
                "spoilt": trial.spoilt or None,
            }
            for trial, contrast in zip(session.trials, session.contrasts, strict=True)
        ]
        # An earlier release knew of trials that a full disk kept out of the recording.
        unrecorded = session.stored.get("trials", [])[len(session.trials) :]
        result["trials"] += [{"onset_s": None, "contrast": None} | trial for trial in unrecorded]
        warnings = [*facts["warnings"], *_conditions(session), *self._warnings]
        result["warnings"] = session.stored.get("warnings") or list(dict.fromkeys(warnings))
        return result

    def _onset_s(self, stamp: float) -> float:
        """From the recording's first sample, as the figures and MNE count."""
        (row,) = nearest_rows(self._stamps, self._run.sfreq, [stamp])
        return round(row / self._run.sfreq, 3)


def _conditions(session: RecordedSession) -> Iterator[str]:
    """Warnings on how the session ran."""
    service, electrodes = session.facts["service"], session.facts["electrodes"]
    faulty = [
        f"{name} ({e['verdict']})" for name, e in electrodes.items() if e.get("fault", e["verdict"] != "ok")
    ]
    if faulty:
        yield f"The session began with faulty electrodes: {', '.join(faulty)}."
    n_dropped = sum(trial.dropped for trial in session.kept)
    n_frames = sum(trial.refresh * (trial.span[1] - trial.span[0]) for trial in session.kept)
    if session.protocol.flashes and n_dropped > MAX_DROPPED * n_frames > 0:
        yield f"{n_dropped / n_frames:.0%} of the frames were dropped. Close other programs."
    if session.protocol.flashes and len(set(session.contrasts)) > 1:
        yield "The contrast changed during the session. Each trial's is in the table of trials."
    for key, what in (("samples_bypassed", "went out uncleaned"), ("samples_degraded", "were in doubt")):
        if service.get(key):
            seconds = service[key] / service["sfreq"]
            yield f"{seconds:.1f} s of the signal {what}; see the recording's markers."
    if service.get("recording_error"):
        yield service["recording_error"]


def display_lag(shown: np.ndarray, triggers: np.ndarray) -> dict[str, float] | None:
    """Both are rising times in seconds. None unless most flashes have a trigger."""
    lags = np.append(triggers, np.inf)[np.searchsorted(triggers, shown + MIN_LAG_S)] - shown
    lags = lags[lags < MAX_LAG_S]
    if len(lags) <= len(shown) / 2:
        return None
    low, middle, high = np.percentile(1000 * lags, (25, 50, 75)).tolist()
    return {"flashes": len(lags), "median_ms": middle, "iqr_ms": high - low}
