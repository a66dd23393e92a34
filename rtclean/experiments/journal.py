"""What a session writes into its recording, so that the recording and the protocol hold all of its result.

The journal is a stream of its own in the XDF file. It is not published and its type is not `Markers`, so no
decoder takes it for a cue. Each entry is one JSON object, whose keys are facts that have changed.
"""

from __future__ import annotations

import json
import threading
from typing import TYPE_CHECKING, Any

from rtclean.evaluation.paragraph import Run
from rtclean.experiments.schedule import Trial
from rtclean.settings import Settings
from rtclean.sources.lsl import local_clock

if TYPE_CHECKING:
    from rtclean.service.service import Service

ROLE = "journal"
SERVICE_EVERY_S = 10.0
# A recording gets shared, so it gets no paths, and no names of other programs' streams.
PRIVATE = ("recording", "heard", "unread")


class Journal:
    """Make it once the service has started. No method waits for the disk, and any thread may call them."""

    def __init__(self, service: Service, settings: Settings) -> None:
        assert service.recorder
        self._service = service
        self._recorder = service.recorder
        self._settings = settings.with_mains(service.info.mains)  # as the service did
        self._stream = self._recorder.declare("rtclean-journal", ROLE)
        self._lock = threading.RLock()
        self._written: dict[str, str] = {}
        self._last_event = 0.0
        self._service_at = 0.0
        self.facts(simulated=service.outlets.source_id.endswith(":sim"), mains=self._settings.cleaning.mains)
        self._describe_service()

    def facts(self, **facts: Any) -> None:
        """Such as `electrodes`, `contrast` and `clock_error_s`. Only what has changed is written."""
        with self._lock:
            if changed := self._changed(facts):
                self._write(changed)

    def trial(self, trial: Trial) -> None:
        """Call it when a trial begins, when it is safe or spoilt, and when it ends. The last entry counts."""
        if not (trial.block and trial.onsets):
            return
        start, stop = trial.span
        entry = {
            "block": trial.block,
            "cue": trial.cue,
            "start": trial.onsets[0],
            "task": [start, stop] if stop < float("inf") else None,
            "end": trial.onsets[-1],
            "seconds": trial.seconds,
            "dropped": trial.dropped,
            "refresh": trial.refresh,
            "choice": trial.choice,
            "spoilt": trial.spoilt,
        }
        self.facts(trial=entry)
        if local_clock() - self._service_at > SERVICE_EVERY_S:
            self._describe_service()

    def warning(self, text: str) -> None:
        self._write({"warning": text})

    def note(self, text: str) -> None:
        """The operator's own words."""
        self._write({"note": text})

    def end(self, reason: str, complete: bool) -> None:
        """Call it before the service stops."""
        self._describe_service(last=True)
        self.facts(ended=reason, complete=complete)

    def _describe_service(self, last: bool = False) -> None:
        """Its counts and latencies so far, its new events, and the cleaning, whose notches follow the hum."""
        service = self._service
        run = Run.of(service.cleaner, service.info.sfreq, service.info.provenance, self._settings)
        with self._lock:
            self._service_at = local_clock()
            report = {key: value for key, value in service.monitor.snapshot().items() if key not in PRIVATE}
            if not last:
                del report["channels"]  # long, and never twice the same
            events = [event for event in report.pop("events") if event["time"] > self._last_event]
            self._last_event = max([self._last_event, *(event["time"] for event in events)])
            events = [event for event in events if event["kind"] != "note"]  # these name files too
            self.facts(cleaning=run.model_dump(mode="json"))
            self._write({"service": self._changed(report, "service."), "events": events})

    def _changed(self, facts: dict[str, Any], prefix: str = "") -> dict[str, Any]:
        changed = {}
        for key, value in facts.items():
            text = json.dumps(value)
            if self._written.get(prefix + key) != text:
                self._written[prefix + key] = text
                changed[key] = value
        return changed

    def _write(self, entry: dict[str, Any]) -> None:
        self._recorder.mark(self._stream, local_clock(), json.dumps(entry, separators=(",", ":")))
