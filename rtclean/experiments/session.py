"""Runs a protocol: hands the page one trial at a time, marks what it showed, and repeats what was spoilt."""

import re
import threading
from pathlib import Path
from typing import Any

from rtclean.decoding.base import Decision
from rtclean.decoding.calibration import Calibration
from rtclean.decoding.settings import TAIL_S, SsvepSettings
from rtclean.errors import UserError
from rtclean.experiments import choices, scoring
from rtclean.experiments.journal import Journal
from rtclean.experiments.live import LiveDecoder
from rtclean.experiments.logbook import Logbook
from rtclean.experiments.progress import Progress
from rtclean.experiments.protocol import Protocol, Speller
from rtclean.experiments.recording import read_stream
from rtclean.experiments.schedule import Trial
from rtclean.experiments.watch import SignalWatch
from rtclean.service.recorder import CLEAN
from rtclean.service.service import Service
from rtclean.sources.lsl import local_clock

POLL_S = 0.02
TIMEOUT_S = 4.0  # for a message from the page, and for a trial's signal or decisions after its end
WRITTEN_S = 0.5  # until published samples are in the file
LAST_CHOICE_S = 2.0  # for which a block's last choice stays on the screen
UNREPORTED_S = 1.0  # a step may begin this long before a message of the page, and be missing from it
MAX_NOTE = 500  # characters

Click = tuple[str, int]  # a page's name, and the number of a click on its Start button


class Session:
    """A thread of its own goes through the trials. The web server's threads call it, holding `lock`.

    Call `start` once the service runs. Each click on Start lets one page show trials until the next pause.

    Attributes:
        owner: That click; None during a pause.
        trial: What the page is to show, and `serial` its number among all that were shown.
        obstacle: Why the signal allows no start; empty if it does.
        page_fault: What the last page that was heard has found wrong with itself.
        heard_at: When the owner's page last sent a message, on the LSL clock.
        held: Whether the operator has paused, and has yet to resume.
        ended: Why the session is over; empty until then.
    """

    service: Service  # these three are set by `start`
    logbook: Logbook
    signal: SignalWatch

    def __init__(self, protocol: Protocol, recording: Path) -> None:
        self.protocol = protocol
        self.progress = Progress(protocol)
        self.lock = threading.RLock()
        self.owner: Click | None = None
        self.trial: Trial | None = None
        self.serial = 0
        self.obstacle = "Waiting for the amplifier."
        self.page_fault = self.pause_reason = self.ended = ""
        self.heard_at = 0.0
        self.started = self.begun = self.held = self.calibrating = self.complete = self.failed = False

        self._recording = recording
        self._decoder: LiveDecoder | None = None
        self._over = threading.Event()
        self._introduced = 0  # the block whose instruction has been shown since the last pause
        self._n_calibrated_on = 0  # of the trials shown
        self._stays_until = 0.0

    def start(self, service: Service, journal: Journal) -> None:
        self.service = service
        self.logbook = Logbook(service, journal)
        self.signal = SignalWatch(service)
        self.started = True
        threading.Thread(target=self._run, name="session", daemon=True).start()

    def close(self) -> None:
        if self.service.running:
            self._end("It was stopped before its end.")
        else:
            self._end("The signal ended before the session.", failed=True)
        if self._decoder:
            self._decoder.wait_until_closed()

    @property
    def decisions(self) -> list[Decision]:
        return self._decoder.decisions if self._decoder else []

    def status(self) -> dict[str, Any]:
        """What the operator's console shows. Trials are numbered through the whole session."""
        progress = self.progress
        with self.lock:
            on_screen = self.trial if self.trial and self.trial.block and not self.trial.spoilt else None
            trial = on_screen or progress.upcoming() or progress.planned[-1]
            elapsed = min(local_clock() - trial.onsets[0], trial.seconds) if trial.onsets else 0.0
            hits, scored = progress.score()
            state, reason = self._state()
            return {
                "title": self.protocol.title,
                "state": state,
                "reason": reason,
                "block": trial.block,
                "blocks": len(self.protocol.blocks),
                "trial": trial.number,
                "trials": len(progress.planned),
                "seconds_left": 0 if self.ended else round(progress.seconds_from(trial) - elapsed),
                "hits": hits,
                "scored": scored,
                "dropped_frames": sum(shown.dropped for shown in progress.shown),
                "complete": self.complete,
                "actions": [action for action, refusal in self._refusals().items() if not refusal],
            }

    def control(self, action: str, text: str = "") -> None:
        """Do what the operator asks: pause, resume, repeat, end or note. Raises UserError if it cannot."""
        with self.lock:
            if refusal := self._refusals().get(action, f"A session has no action {action!r:.40}."):
                raise UserError(refusal)
            if action == "pause":
                self.held = True
                self.pause("The operator paused the session.")
            elif action == "resume":
                self.held = False
                self.pause_reason = "The participant may click to go on."
                self.logbook.tell("note", self.pause_reason)
            elif action == "repeat":
                last = self.progress.shown[-1]
                self._spoil(last, "The operator asked to repeat it.")
                self.logbook.tell("note", f"Trial {last.number} will be repeated, as the operator asked.")
                self.trial, self._introduced = None, 0
            elif action == "end":
                self._end("The operator ended the session early.")
            else:
                # Markers keep their order, so a later stamp would move the steps that are yet to be reported.
                stamp = self.heard_at - UNREPORTED_S if self.owner else self.signal.last_sample
                self.logbook.note(_one_line(text), stamp)

    def pause(self, reason: str) -> None:
        """Takes the page's click away. Whatever is shown next begins with the instruction."""
        if not self.owner:
            return
        if self.trial and self.trial.onsets and not self._is_settled(self.trial):
            self._spoil(self.trial, reason)
        elif self.trial:
            self.logbook.record(self.trial)
        self.owner = self.trial = None
        self._introduced = 0
        self.pause_reason = reason
        if not self.ended:
            advice = "Resume it on the dashboard" if self.held else "A click on the page goes on"
            self.logbook.tell("warning", f"Paused. {reason} {advice}; a spoilt trial is repeated.")

    def _state(self) -> tuple[str, str]:
        """And its reason."""
        if self.ended:
            return "ended", self.ended
        if self.owner:
            return "calibrating" if self.calibrating else "running", ""
        return "paused" if self.begun else "waiting", self.page_fault or self.obstacle or self.pause_reason

    def _refusals(self) -> dict[str, str]:
        """For each action, why it cannot be done now; empty if it can."""
        refusals = dict.fromkeys(("pause", "resume", "repeat", "end", "note"), "")
        if self.ended or not self.started:
            return dict.fromkeys(refusals, "The session has ended." if self.ended else self.obstacle)
        shown = self.progress.shown
        if not self.owner:
            refusals["pause"] = "The session is not running."
        if not self.held:
            refusals["resume"] = "The operator has not paused the session."
        if not shown or shown[-1].spoilt:
            refusals["repeat"] = "The last trial will be repeated anyway." if shown else "No trial has begun."
        elif len(shown) == self._n_calibrated_on:
            refusals["repeat"] = "The decoder has been calibrated on the last trial."
        return refusals

    def _run(self) -> None:
        try:
            if self.protocol.kind and isinstance(self.protocol.settings, SsvepSettings):
                self._decode(self.protocol.settings)
            while not self._over.wait(POLL_S):
                with self.lock:
                    if not self.ended:
                        self._watch()
                        self._advance()
                if self.calibrating:
                    self._calibrate()
        except Exception as error:
            self._end(str(error) if isinstance(error, UserError) else f"It failed: {error!r}.", failed=True)

    def _watch(self) -> None:
        """Look at the signal, the page and the decoder."""
        if self._decoder and self._decoder.failure:
            raise self._decoder.failure
        self.signal.update()
        self.obstacle = self.signal.trouble()
        # A later warm-up is in the recording's markers, and passes by itself.
        if not (self.obstacle or self.begun or self.signal.is_settled()):
            self.obstacle = self.protocol.texts.sit_still
        now, trial = local_clock(), self.trial
        if not self.owner:
            return
        if self.obstacle:
            self.pause(self.obstacle)
            self.pause_reason = "The signal was interrupted, and is back."  # shown once the obstacle is gone
        elif now - self.heard_at > TIMEOUT_S:
            self.pause("The page stopped answering.")
        elif trial and not self._is_settled(trial):
            if self.signal.has_gap():
                self.pause("Part of the signal was lost.")
            elif now - trial.span[1] > TIMEOUT_S + 1:  # later, so that a silent page is named first
                self.pause("The trial's signal or its decisions did not come.")
            else:
                self._decide(trial)

    def _advance(self) -> None:
        """Once the trial on the screen is over, go on to what comes next."""
        if trial := self.trial:
            is_shown = len(trial.onsets) > len(trial.steps)
            if not (is_shown and self._is_settled(trial)) or local_clock() < self._stays_until:
                return
            self.logbook.record(trial)
            self.trial = None
        trial = self.progress.upcoming()
        if not trial:
            self.complete = True
            self._end("The session is complete.")
        elif self._is_live(trial) and not self._decoder:
            self.calibrating = True
            self._n_calibrated_on = len(self.progress.shown)
        elif self.owner:
            if trial.block != self._introduced:
                self._introduced = trial.block
                where = f"Part {trial.block} of {len(self.protocol.blocks)}"
                self.logbook.tell("note", f"{where}: trial {trial.number} of {len(self.progress.planned)}.")
                trial = self.progress.introduction(trial)
            self.signal.begin_trial()
            self.trial = trial
            self.serial += 1

    def _is_live(self, trial: Trial) -> bool:
        return self.protocol.is_live(self.protocol.blocks[trial.block - 1])

    def _is_settled(self, trial: Trial) -> bool:
        """Whether it is spoilt, or else all of its signal has come and any choice is made."""
        if trial.spoilt or not trial.block:
            return True
        if self._is_live(trial):
            return trial.choice is not None
        is_speller = isinstance(self.protocol.blocks[trial.block - 1], Speller)
        tail = self.protocol.settings.window + TAIL_S if is_speller else 0.0
        return self.signal.last_sample > trial.span[1] + tail

    def _decide(self, trial: Trial) -> None:
        decisions = self.decisions
        if not decisions or not self._is_live(trial):
            return
        if decisions[-1].time >= choices.last_needed(self.protocol, trial):
            self.logbook.decide(trial, choices.choose(self.protocol, trial, decisions))
            if self.progress.ends_block(trial):
                self._stays_until = local_clock() + LAST_CHOICE_S

    def _calibrate(self) -> None:
        if self._over.wait(WRITTEN_S):
            return
        self.logbook.tell("note", "Calibrating on the trials so far.")
        calibration, _ = scoring.fit(self.protocol, self.progress.kept, read_stream(self._recording, CLEAN))
        self._decode(calibration)
        self.calibrating = False

    def _decode(self, fitted: Calibration | SsvepSettings) -> None:
        assert self.protocol.kind
        self._decoder = LiveDecoder(self.service.outlets.uid, self.protocol.kind, fitted, self.logbook.warn)
        if self.ended:
            self._decoder.close()

    def _spoil(self, trial: Trial, reason: str) -> None:
        # On a sample, since a reader drops markers past the signal's end.
        self.logbook.spoil(trial, reason, min(self.signal.last_sample, local_clock()))

    def _end(self, reason: str, failed: bool = False) -> None:
        with self.lock:
            if self.ended:
                return
            self.ended, self.failed = reason, failed
            self._over.set()
            self.pause(reason)
            self.logbook.journal.end(reason, self.complete)
            if self._decoder:
                self._decoder.close()


def _one_line(note: str) -> str:
    """Without line breaks, and without the control characters that a terminal would obey."""
    note = " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", " ", note).split())
    if not 1 <= len(note) <= MAX_NOTE:
        raise UserError(f"A note must have 1 to {MAX_NOTE} characters, not {len(note)}.")
    return note
