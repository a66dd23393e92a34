"""Writes down what happens in a session: as markers, in the journal, and for the operator."""

from rtclean.decoding.trials import REST, SPOILT
from rtclean.experiments.journal import Journal
from rtclean.experiments.schedule import Trial
from rtclean.service.service import Service

NOTE = "rtclean:note"


class Logbook:
    """Only one thread at a time may mark. Stamps are on the LSL clock.

    Attributes:
        tell: Takes an event's kind and a message, for the terminal and the dashboard.
    """

    def __init__(self, service: Service, journal: Journal) -> None:
        self._service = service
        self.journal = journal
        self.tell = service.monitor.log
        self._last_marker = 0.0
        self._max_clock_error = 0.0  # seconds
        self._warnings: set[str] = set()

    def begin_step(self, trial: Trial, onset: float, clock_error: float, fault: str = "") -> None:
        """The page has begun the trial's next step, or reached its end. A `fault` spoils what went before."""
        step = len(trial.onsets)
        task_was_over = trial.task_is_over
        onset = max(onset, self._last_marker)
        trial.onsets.append(onset)
        if not trial.block:
            return
        self._max_clock_error = max(self._max_clock_error, clock_error)
        if fault:  # before `rest`, at which a speller would write its symbol
            trial.spoilt = fault
            self._mark(onset, SPOILT)
        for text in trial.steps[step].markers if step < len(trial.steps) else ():
            self._mark(onset, text)
        if trial.dropped and trial.task_is_over and not task_was_over:
            self._mark(onset, f"rtclean:dropped {trial.dropped}")
        if step == 0 or fault:
            self.record(trial)

    def record(self, trial: Trial) -> None:
        if trial.block and trial.onsets:
            self.journal.facts(clock_error_s=self._max_clock_error)
            self.journal.trial(trial)

    def decide(self, trial: Trial, choice: str) -> None:
        trial.choice = choice
        self.record(trial)
        self.tell("note", f"Cue {trial.cue or 'none'}: decided {choice}.")
        if trial.cue:
            self._mark(self._last_marker, "rtclean:hit" if choice == trial.cue else "rtclean:miss")

    def spoil(self, trial: Trial, reason: str, stamp: float) -> None:
        """It must be the trial that began last, since the marker voids everything from there on."""
        trial.spoilt = reason
        self.record(trial)
        self._mark(stamp, SPOILT)
        self._mark(stamp, REST)

    def note(self, text: str, stamp: float) -> None:
        """The operator's words. A marker that begins with `rtclean:` is never taken for a cue."""
        self.journal.note(text)
        self._mark(stamp, f"{NOTE} {text}")
        self.tell("note", f"Note: {text}")

    def warn(self, warning: str) -> None:
        """Once, and in the result too."""
        if warning not in self._warnings:
            self._warnings.add(warning)
            self.journal.warning(warning)
            self.tell("warning", warning)

    def _mark(self, stamp: float, text: str) -> None:
        """Markers keep their order, even where the estimate of the page's clock moves back."""
        self._last_marker = max(self._last_marker, stamp)
        self._service.mark(self._last_marker, text)
