"""Runs a protocol: hands the page one trial at a time, marks what it showed, and repeats what was spoilt."""

import math
import threading
from dataclasses import replace
from pathlib import Path
from typing import Any

from rtclean.decoding.base import Decision
from rtclean.decoding.calibration import Calibration
from rtclean.decoding.settings import TAIL_S, SsvepSettings
from rtclean.decoding.trials import REST, SPOILT
from rtclean.errors import UserError
from rtclean.experiments import choices, schedule, scoring
from rtclean.experiments.journal import Journal
from rtclean.experiments.live import LiveDecoder
from rtclean.experiments.page import HALTS, Message, Page
from rtclean.experiments.protocol import Cursor, Protocol, Speller
from rtclean.experiments.recording import read_stream
from rtclean.experiments.schedule import Trial
from rtclean.experiments.timing import PageClock, collisions
from rtclean.service.recorder import CLEAN
from rtclean.service.service import Service
from rtclean.sources.lsl import local_clock

POLL_S = 0.02
TIMEOUT_S = 4.0  # for a message from the page, and for a trial's signal or decisions after its end
MAX_LOST_S = 0.1  # of a trial's samples
WRITTEN_S = 0.5  # until published samples are in the file

Click = tuple[str, int]  # a page's name, and the number of a click on its Start button


class Stopped(Exception):
    """The service is stopping."""


class Session:
    """A thread of its own goes through the blocks, while the web server's threads answer the page.

    The page is answered from the first moment. Call `start` once the service runs. Each click on Start
    lets one page show trials until the next pause.

    Attributes:
        trials: Every one that began, the spoilt ones too.
        electrodes: The verdict on each, before the first click.
        fit: The calibration, once there is one.
        ended: Why the session is over; empty until then.
        dim: Whether the person chose lower contrast.
        max_clock_error: The most that any marker's time can be wrong by, in seconds.
    """

    _service: Service  # set by `start`

    def __init__(self, protocol: Protocol, recording: Path) -> None:
        self.protocol = protocol
        self.page = Page(protocol, self._answer)
        self.blocks = schedule.plan(protocol)
        scoring.load_libraries(protocol)
        self.trials: list[Trial] = []
        self.warnings: list[str] = []
        self.electrodes: dict[str, Any] = {}
        self.fit: scoring.Fit | None = None
        self.ended = ""
        self.complete = self.failed = self.dim = False
        self.max_clock_error = 0.0

        self._recording = recording
        self._planned_s = sum(trial.seconds for block in self.blocks for trial in block)
        self._planned = [trial for block in self.blocks for trial in block]
        self._decoder: LiveDecoder | None = None
        self._held = False  # by the operator
        self._introduced = 0  # the block whose instruction has been shown since the last pause
        self._lock = threading.RLock()
        self._stopping = threading.Event()
        self._started = False
        self._owner: Click | None = None  # None during a pause
        self._used_clicks: set[Click] = set()
        self._trial: Trial | None = None  # on the screen
        self._serial = 0  # counts what was shown, so that the page can say which trial it means
        self._obstacle = "Waiting for the amplifier."  # why Start cannot be clicked
        self._pause_reason = self._busy_text = ""
        self._n_seen = self._lost_before_trial = 0  # samples
        self._last_message = self._last_marker = self._last_sample = 0.0  # times on the LSL clock

    def start(self, service: Service, journal: Journal) -> None:
        self._service = service
        self._journal = journal
        self._log = service.monitor.log
        self._started = True
        threading.Thread(target=self._run, name="session", daemon=True).start()

    def close(self) -> None:
        with self._lock:
            self._stopping.set()
            if self._started and not self.ended and not self._service.running:
                self.failed = True
                self._end("The signal ended before the session.")
            else:
                self._end("It was stopped before its end.")

    def status(self) -> dict[str, Any]:
        """What the operator's console shows. Trials are numbered through the whole session."""
        with self._lock:
            kept = self.kept
            number = len(kept) if kept and kept[-1] is self._trial else min(len(kept) + 1, len(self._planned))
            scored = [trial for trial in kept if trial.cue and trial.choice is not None]
            state = "paused" if self._used_clicks else "waiting"
            if self._owner:
                state = "calibrating" if self._busy_text else "running"
            return {
                "title": self.protocol.title,
                "state": "ended" if self.ended else state,
                "reason": self.ended or ("" if self._owner else self._pause_reason or self._obstacle),
                "block": self._planned[number - 1].block,
                "blocks": len(self.blocks),
                "trial": number,
                "trials": len(self._planned),
                "seconds_left": 0 if self.ended else sum(t.seconds for t in self._planned[number - 1 :]),
                "hits": sum(trial.choice == trial.cue for trial in scored),
                "scored": len(scored),
                "dropped_frames": sum(trial.dropped for trial in self.trials),
                "complete": self.complete,
                "actions": self._actions(),
            }

    def control(self, action: str, text: str = "") -> None:
        """Do what the operator asks: pause, resume, repeat, end or note. Raises UserError if it cannot."""
        with self._lock:
            if action not in self._actions():
                raise UserError(f"The session cannot do {action!r} at the moment.")
            if action == "pause":
                self._held = True
                self._pause("The operator paused the session.")
            elif action == "resume":
                self._held = False
                self._pause_reason = "The participant may click to go on."
            elif action == "repeat":
                self._spoil(self.trials[-1], "The operator asked to repeat it.")
                self._trial, self._introduced = None, 0
            elif action == "end":
                self._end("The operator ended the session early.")
            else:
                text = " ".join(text.split())
                if not 0 < len(text) <= 500:
                    raise UserError("A note must have 1 to 500 characters.")
                self._journal.note(text)
                self._mark(
                    self._last_message - 1 if self._owner else self._last_sample, f"rtclean:note {text}"
                )
                self._log("note", f"Note: {text}")

    def _actions(self) -> list[str]:
        if self.ended or not self._started:
            return []
        last = self.trials[-1] if self.trials else None
        calibrated = self._busy_text or (self.fit and last and not self.protocol.is_live(self._block(last)))
        allowed = {"pause": self._owner, "resume": self._held, "end": True, "note": True}
        allowed["repeat"] = last is not None and not last.spoilt and not calibrated
        return [action for action in allowed if allowed[action]]

    def _block(self, trial: Trial) -> Any:
        return self.protocol.blocks[trial.block - 1]

    @property
    def kept(self) -> list[Trial]:
        return [trial for trial in self.trials if not trial.spoilt]

    @property
    def decisions(self) -> list[Decision]:
        return self._decoder.decisions if self._decoder else []

    def _run(self) -> None:
        protocol = self.protocol
        try:
            if protocol.kind and isinstance(protocol.settings, SsvepSettings):
                self._decode(protocol.settings)
            while len(self.kept) < len(self._planned):
                if protocol.is_live(self._block(self._planned[len(self.kept)])) and not self._decoder:
                    self._calibrate()
                self._show_next()
            self.complete = True
            self._end("The session is complete.")
        except Stopped:
            pass
        except Exception as error:
            self.failed = not self._stopping.is_set()
            self._end(str(error) if isinstance(error, UserError) else f"It failed: {error!r}.")

    def _calibrate(self) -> None:
        self._busy_text = "Calibrating. Please rest for a moment."
        self._stopping.wait(WRITTEN_S)
        self._log("note", "Calibrating on the trials so far.")
        self.fit = scoring.fit(self.protocol, self.kept, read_stream(self._recording, CLEAN))
        self._decode(self.fit[0])
        self._busy_text = ""

    def _decode(self, fitted: Calibration | SsvepSettings) -> None:
        assert self.protocol.kind
        self._decoder = LiveDecoder(self._service.outlets.uid, self.protocol.kind, fitted, self._warn)
        if self.ended:
            self._decoder.close()

    def _show_next(self) -> None:
        """Returns when the trial is over or the session pauses, after which the instruction comes again."""
        self._poll()
        with self._lock:
            if not self._owner:
                return
            trial = replace(self._planned[len(self.kept)], onsets=[])
            if trial.block != self._introduced:
                self._introduced = trial.block
                self._log("note", f"Part {trial.block} of {len(self.blocks)}.")
                done = sum(kept.seconds for kept in self.kept) / self._planned_s
                trial = schedule.introduction(self.protocol, trial.block, done)
            self._lost_before_trial = self._n_lost()
            self._trial = trial
            self._serial += 1
        while self._trial is trial and not (len(trial.onsets) > len(trial.steps) and self._is_safe(trial)):
            self._poll()
        self._record(trial)

    def _record(self, trial: Trial) -> None:
        if trial.block and trial.onsets and not self.ended:
            self._journal.facts(clock_error_s=self.max_clock_error)
        self._journal.trial(trial)

    def _poll(self) -> None:
        """Wait a moment, then look at the signal, the page and the decoder."""
        if self._stopping.wait(POLL_S) or self.ended:
            raise Stopped
        if self._decoder and self._decoder.failure:
            raise self._decoder.failure
        recent = self._service.view.recent(self._n_seen)
        self._n_seen = recent.end
        self._last_sample = max([self._last_sample, *recent.timestamps[-1:]])
        now = local_clock()
        with self._lock:
            self._obstacle = self._find_obstacle()
            trial = self._trial
            if self._obstacle:
                self._pause(self._obstacle)
            elif now - self._last_message > TIMEOUT_S:
                self._pause("The page stopped answering.")
            elif trial and not self._is_safe(trial):
                if self._n_lost() - self._lost_before_trial > MAX_LOST_S * self._service.view.sfreq:
                    self._pause("Part of the signal was lost.")
                elif now - trial.span[1] > TIMEOUT_S + 1:  # later, so that a silent page is named first
                    self._pause("The trial's signal or its decisions did not come.")
                else:
                    self._decide(trial)

    def _find_obstacle(self) -> str:
        monitor = self._service.monitor
        if trouble := monitor.lost or monitor.stalled:
            return trouble
        if self._service.recorder and self._service.recorder.error:
            raise UserError(self._service.recorder.error)
        if self._used_clicks:  # a later warm-up is in the recording's markers, and passes by itself
            return ""
        self.electrodes = monitor.snapshot()["channels"]
        if monitor.output[0] in ("waiting", "warming"):
            return "The cleaner is warming up. Please sit still and relaxed."
        return "" if self.electrodes else "Checking the electrodes. Please sit still and relaxed."

    def _n_lost(self) -> int:
        counts = self._service.monitor.counts
        return counts["samples_missed"] + counts["samples_dropped"] + counts["samples_unrecorded"]

    def _is_safe(self, trial: Trial) -> bool:
        """Whether all of the trial's signal has come, and any choice is made: nothing can spoil it now."""
        if not trial.block:
            return True
        block = self.protocol.blocks[trial.block - 1]
        if self.protocol.is_live(block):
            return trial.choice is not None
        tail = self.protocol.settings.window + TAIL_S if isinstance(block, Speller) else 0.0
        return self._last_sample > trial.span[1] + tail

    def _decide(self, trial: Trial) -> None:
        decisions = self.decisions
        if not decisions or not self.protocol.is_live(self.protocol.blocks[trial.block - 1]):
            return
        if decisions[-1].time >= choices.last_needed(self.protocol, trial):
            trial.choice = choices.choose(self.protocol, trial, decisions)
            self._log("note", f"Cue {trial.cue or 'none'}: decided {trial.choice}.")
            self._record(trial)
            if trial.cue:
                self._mark(self._last_marker, "rtclean:hit" if trial.choice == trial.cue else "rtclean:miss")

    def _pause(self, reason: str) -> None:
        if not self._owner:
            return
        trial = self._trial
        if trial and trial.onsets and not self._is_safe(trial):
            self._spoil(trial, reason)
        elif trial:
            self._record(trial)
        self._owner = self._trial = None
        self._introduced = 0
        self._pause_reason = reason
        if not self.ended:
            self._log("warning", f"Paused. {reason} A click on the page goes on; a spoilt trial is repeated.")

    def _spoil(self, trial: Trial, reason: str) -> None:
        trial.spoilt = reason
        self._record(trial)
        for text in (SPOILT, REST):  # on a sample, since a reader drops markers past the signal's end
            self._mark(min(self._last_sample, local_clock()), text)

    def _end(self, reason: str) -> None:
        with self._lock:
            if not self.ended:
                self.ended = reason
                self._pause(reason)
                if self._started:
                    self._journal.end(reason, self.complete)
            if self._decoder:
                self._decoder.close()

    def _mark(self, stamp: float, text: str) -> None:
        """Markers keep their order, even where the estimate of the page's clock moves back."""
        self._last_marker = max(self._last_marker, stamp)
        self._service.mark(self._last_marker, text)

    def _warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)
            self._journal.warning(warning)
            self._log("warning", warning)

    def _answer(self, message: Message, clock: PageClock) -> dict[str, Any]:
        protocol = self.protocol
        click = (message.page, message.click)
        clashes = collisions(protocol.freqs, message.refresh) if message.refresh else []
        with self._lock:
            obstacle = self._obstacle_for(message, clock)
            if self._owner and self._owner[0] == message.page:
                self._last_message = local_clock()
                if message.showing == self._serial and self._trial:
                    self._take_onsets(self._trial, message, clock)
                if click != self._owner:
                    self._pause(HALTS[message.halt])
            is_new_click = message.click and click not in self._used_clicks
            if is_new_click and not (self._owner or obstacle or self.ended):
                self._owner = click
                self._used_clicks.add(click)
                self._last_message = local_clock()
                self.dim |= message.dim
                contrast = protocol.contrast / 2 if self.dim else protocol.contrast
                self._journal.facts(electrodes=self.electrodes, contrast=contrast)
                for clash in clashes:
                    self._warn(f"On this screen, at {message.refresh:.0f} Hz, {clash} Choose other --freqs.")
            answer = {"title": protocol.title, "flashes": protocol.flashes, "ended": self.ended}
            answer |= {"complete": self.complete, "obstacle": obstacle, "paused": self._pause_reason}
            if click == self._owner:
                return answer | self._orders(message)
            left = self._planned_s - sum(trial.seconds for trial in self.kept)
            minutes = math.ceil((left + sum(block.intro for block in protocol.blocks)) / 60)
            return answer | {"electrodes": self.electrodes, "collisions": clashes, "minutes": minutes}

    def _obstacle_for(self, message: Message, clock: PageClock) -> str:
        """Why this page cannot start; empty if it can."""
        max_freq = max(self.protocol.freqs, default=0)
        if self._owner and self._owner[0] != message.page:
            return "The session is running in another window."
        if self._held:
            return "Please wait for the operator."
        if 0 < message.refresh <= 2 * max_freq:
            return f"This screen shows {message.refresh:.0f} frames a second, too few for {max_freq:g} Hz."
        if not message.refresh or clock.max_error == math.inf:
            return self._obstacle or "Measuring the screen."
        return self._obstacle

    def _take_onsets(self, trial: Trial, message: Message, clock: PageClock) -> None:
        """Send the markers of each step that the page has begun since its last message."""
        if message.first > len(trial.onsets):
            return
        offset = clock.offset + self.protocol.display_lag_ms / 1000
        for step in range(len(trial.onsets), min(message.first + len(message.onsets), len(trial.steps) + 1)):
            if trial.block and step == 0:
                self.trials.append(trial)
            task_was_over = trial.span[1] < math.inf
            onset = max(message.onsets[step - message.first] + offset, self._last_marker)
            trial.onsets.append(onset)
            if step < len(trial.steps):  # the last onset is that of the trial's end
                for text in trial.steps[step].markers:
                    self._mark(onset, text)
                    self.max_clock_error = max(self.max_clock_error, clock.max_error)
            if step == 0:
                self._record(trial)
            if trial.block and not task_was_over:
                trial.dropped = message.dropped
                trial.refresh = message.refresh
                if trial.dropped and trial.span[1] < math.inf:
                    self._mark(onset, f"rtclean:dropped {trial.dropped}")

    def _orders(self, message: Message) -> dict[str, Any]:
        """What the running page is to show."""
        protocol = self.protocol
        trial = self._trial
        orders: dict[str, Any] = {"running": True, "busy": self._busy_text}
        if not trial:
            return orders
        orders |= {"serial": self._serial, "received": len(trial.onsets)}
        orders |= {"choice": trial.choice, "hit": trial.choice == trial.cue}
        if message.showing != self._serial:
            steps = [step._asdict() | {"markers": len(step.markers)} for step in trial.steps]
            orders |= {"steps": steps, "contrast": protocol.contrast, "photodiode": protocol.photodiode}
        block = protocol.blocks[trial.block - 1] if trial.block else None
        if isinstance(block, Cursor):
            orders["height"] = choices.height(block, trial, self.decisions)
        if isinstance(block, Speller):
            orders["typed"] = choices.spelt(t.choice for t in self.kept if t.block == trial.block)
        return orders
