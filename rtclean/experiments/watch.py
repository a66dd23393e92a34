"""What a session needs to know of the service's signal."""

from typing import Any

from rtclean.errors import UserError
from rtclean.service.service import Service

MAX_LOST_S = 0.1  # of a trial's samples


class SignalWatch:
    """`last_sample` is the stamp of the latest sample that had gone out at the last `update`."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._monitor = service.monitor
        self._n_seen = self._lost_before_trial = 0  # samples
        self.last_sample = 0.0

    def update(self) -> None:
        """Raises UserError if the recording has failed."""
        recorder = self._service.recorder
        if recorder and recorder.error:
            raise UserError(recorder.error)
        recent = self._service.view.recent(self._n_seen)
        self._n_seen = recent.end
        self.last_sample = max([self.last_sample, *recent.timestamps[-1:]])

    def trouble(self) -> str:
        """Why no signal is going out; empty if it is."""
        return self._monitor.lost or self._monitor.stalled

    def is_settled(self) -> bool:
        """Whether the cleaner has warmed up and the electrodes have been judged."""
        return self._monitor.output[0] not in ("waiting", "warming") and bool(self.electrodes())

    def electrodes(self) -> dict[str, Any]:
        return self._monitor.snapshot()["channels"]

    def begin_trial(self) -> None:
        self._lost_before_trial = self._n_lost()

    def has_gap(self) -> bool:
        """Whether too many samples have been lost since the trial began."""
        return self._n_lost() - self._lost_before_trial > MAX_LOST_S * self._service.view.sfreq

    def _n_lost(self) -> int:
        counts = self._monitor.counts
        return counts["samples_missed"] + counts["samples_dropped"] + counts["samples_unrecorded"]
