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
from rtclean.experiments.live import LiveDecoder
from rtclean.experiments.page import HALTS, Message, Page
from rtclean.experiments.protocol import Cursor, Protocol, Speller
from rtclean.experiments.recording import read_stream
from rtclean.experiments.schedule import Trial
from rtclean.experiments.timing import PageClock, collisions
from rtclean.service.recorder import CLEAN
from rtclean.service.service import Service
from rtclean.sources.lsl import local_clock

TURN_S = 0.02
SILENT_S = 4.0  # without a word from the page, or a trial's signal or decisions after its end
MOST_LOST_S = 0.1  # of a trial's samples
WRITTEN_S = 0.5  # until published samples are in the file


class Stopped(Exception):
    """The service is stopping."""


class Session:
    """The page can ask from the first moment. `start` it once the service runs.

    Attributes:
        trials: Every one that began, the spoilt ones too.
        fit: The calibration, once there is one.
        ended: Why it is over; empty until then.
        clock_doubt: The most that any marker's time can be wrong by, in seconds.
    """

    def __init__(self, protocol: Protocol, recording: Path) -> None:
        self.protocol, self._recording, self.page = protocol, recording, Page(protocol, self._exchange)
        self.blocks = schedule.plan(protocol)
        scoring.load_libraries(protocol)
        self.trials: list[Trial] = []
        self.warnings: list[str] = []
        self.electrodes: dict[str, Any] = {}
        self.ended, self.complete, self.failed, self.dim, self.clock_doubt = "", False, False, False, 0.0
        self.fit: scoring.Fit | None = None
        self._service: Service | None = None
        self._decoder: LiveDecoder | None = None
        self._lock, self._stopping = threading.RLock(), threading.Event()
        self._trial: Trial | None = None  # on the screen
        self._owner: tuple[str, int] | None = None  # the page that shows it, and the click that let it
        self._used: set[tuple[str, int]] = set()  # such clicks
        self._obstacle, self._paused, self._busy = "Waiting for the amplifier.", "", ""
        self._serial = self._seen = self._missing = 0
        self._heard = self._marked = self._newest = 0.0

    def start(self, service: Service) -> None:
        self._service, self._log = service, service.monitor.log
        threading.Thread(target=self._run, name="session", daemon=True).start()

    def close(self) -> None:
        with self._lock:
            self._stopping.set()
            ran_out = not self.ended and self._service is not None and not self._service.running
            self.failed |= ran_out
            self._end("The signal ended before the session." if ran_out else "It was stopped before its end.")

    @property
    def kept(self) -> list[Trial]:
        return [trial for trial in self.trials if not trial.spoilt]

    @property
    def decisions(self) -> list[Decision]:
        return self._decoder.decisions if self._decoder else []

    def _run(self) -> None:
        try:
            if isinstance(settings := self.protocol.settings if self.protocol.kind else None, SsvepSettings):
                self._decode(settings)
            for number, block in enumerate(self.protocol.blocks, 1):
                if self.protocol.is_live(block) and not self._decoder:
                    self._busy = "Calibrating. Please rest for a moment."
                    self._stopping.wait(WRITTEN_S)
                    self._log("note", "Calibrating on the trials so far.")
                    self.fit = scoring.fit(self.protocol, self.kept, read_stream(self._recording, CLEAN))
                    self._decode(self.fit[0])
                    self._busy = ""
                self._run_block(number)
            self.complete = True
            self._end("The session is complete.")
        except Stopped:
            pass
        except Exception as error:
            self.failed = not self._stopping.is_set()
            self._end(str(error) if isinstance(error, UserError) else f"It failed: {error!r}.")

    def _decode(self, fitted: Calibration | SsvepSettings) -> None:
        assert self._service and self.protocol.kind
        self._decoder = LiveDecoder(self._service.outlets.uid, self.protocol.kind, fitted, self._warn)
        if self.ended:
            self._decoder.close()

    def _run_block(self, number: int) -> None:
        waiting, introduced = list(self.blocks[number - 1]), False
        while waiting:
            while not self._owner:
                self._turn()
                introduced = False
            if not introduced:
                whole = sum(trial.seconds for block in self.blocks for trial in block)
                done = sum(trial.seconds for trial in self.kept) / whole
                self._log("note", f"Part {number} of {len(self.blocks)}: {len(waiting)} trial(s) to go.")
                introduced = self._show(schedule.introduction(self.protocol, number, done))
            elif introduced := self._show(replace(waiting[0], onsets=[])):
                del waiting[0]

    def _show(self, trial: Trial) -> bool:
        """Until the trial is over or the session pauses. False if it must be shown again."""
        with self._lock:
            owner, self._missing = self._owner, self._samples_missing()
            self._trial, self._serial = trial if owner else None, self._serial + 1
        while owner and self._owner == owner and not (len(trial.onsets) > len(trial.steps) and self._safe()):
            self._turn()
        return bool(trial.onsets) and not trial.spoilt and (bool(trial.block) or self._owner == owner)

    def _turn(self) -> None:
        """Look at the signal, the page and the decoder."""
        if self._stopping.wait(TURN_S):
            raise Stopped
        assert self._service
        if self._decoder and self._decoder.failure:
            raise self._decoder.failure
        recent, now = self._service.view.recent(self._seen), local_clock()
        self._seen, self._newest = recent.end, max([self._newest, *recent.timestamps[-1:]])
        with self._lock:
            self._obstacle, trial = self._find_obstacle(), self._trial
            if self._obstacle:
                self._pause(self._obstacle)
            elif now - self._heard > SILENT_S:
                self._pause("The page stopped answering.")
            elif trial and trial.block and not self._safe():
                if self._samples_missing() - self._missing > MOST_LOST_S * self._service.view.sfreq:
                    self._pause("Part of the signal was lost.")
                elif now - trial.span[1] > SILENT_S + 1:
                    self._pause("The trial's signal or its decisions did not come.")
                else:
                    self._decide(trial)

    def _find_obstacle(self) -> str:
        assert self._service
        monitor = self._service.monitor
        if trouble := monitor.lost or monitor.stalled:
            return trouble
        if self._service.recorder and self._service.recorder.error:
            raise UserError(self._service.recorder.error)
        if self._used:  # a later warm-up is in the recording's markers, and passes by itself
            return ""
        self.electrodes = monitor.snapshot()["channels"]
        if monitor.output[0] in ("waiting", "warming"):
            return "The cleaner is warming up. Please sit still and relaxed."
        return "" if self.electrodes else "Checking the electrodes. Please sit still and relaxed."

    def _samples_missing(self) -> int:
        assert self._service
        return sum(
            self._service.monitor.counts[f"samples_{how}"] for how in ("missed", "dropped", "unrecorded")
        )

    def _safe(self) -> bool:
        """Whether all of the trial's signal has come, and any choice is made: nothing can spoil it now."""
        trial = self._trial
        if not trial or not trial.block:
            return True
        block = self.protocol.blocks[trial.block - 1]
        tail = self.protocol.settings.window + TAIL_S if isinstance(block, Speller) else 0.0
        return (
            trial.choice is not None if self.protocol.is_live(block) else self._newest > trial.span[1] + tail
        )

    def _decide(self, trial: Trial) -> None:
        block, decisions = self.protocol.blocks[trial.block - 1], self.decisions
        if not (decisions and self.protocol.is_live(block)):
            return
        if decisions[-1].stamp >= choices.last_needed(self.protocol, trial):
            trial.choice = choices.choose(self.protocol, trial, decisions)
            self._log("note", f"Cue {trial.cue or 'none'}: decided {trial.choice}.")
            if trial.cue:
                self._mark(self._marked, "rtclean:hit" if trial.choice == trial.cue else "rtclean:miss")

    def _pause(self, reason: str) -> None:
        if not self._owner:
            return
        if (trial := self._trial) and trial.onsets and not self._safe():
            trial.spoilt = reason
            for text in (SPOILT, REST):  # on a sample, since a reader drops markers past the signal's end
                self._mark(min(self._newest, local_clock()), text)
        self._owner, self._trial, self._paused = None, None, reason
        if not self.ended:
            self._log("warning", f"Paused. {reason} A click on the page goes on; a spoilt trial is repeated.")

    def _end(self, reason: str) -> None:
        with self._lock:
            if not self.ended:
                self.ended = reason
                self._pause(reason)
            if self._decoder:
                self._decoder.close()

    def _mark(self, stamp: float, text: str) -> None:
        assert self._service
        self._marked = max(self._marked, stamp)
        self._service.mark(self._marked, text)

    def _warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)
            self._log("warning", warning)

    def _exchange(self, message: Message, clock: PageClock) -> dict[str, Any]:
        protocol, sender, refresh = self.protocol, (message.page, message.click), message.refresh
        clashes = collisions(protocol.freqs, refresh) if refresh else []
        with self._lock:
            obstacle = self._obstacle or "Measuring the screen." * (not refresh or clock.doubt == math.inf)
            if refresh and 2 * (top := max(protocol.freqs, default=0)) >= refresh:
                obstacle = f"This screen shows {refresh:.0f} frames a second, too few for {top:g} Hz."
            if self._owner and self._owner[0] == message.page:
                self._heard = local_clock()
                if message.showing == self._serial and self._trial:
                    self._take_onsets(self._trial, message, clock)
                if sender != self._owner:
                    self._pause(HALTS[message.halt])
            elif self._owner:
                obstacle = "The session is running in another window."
            if message.click and not (self._owner or obstacle or self.ended or sender in self._used):
                self._owner, self._heard, self.dim = sender, local_clock(), self.dim or message.dim
                self._used.add(sender)
                for clash in clashes:
                    self._warn(f"On this screen, at {refresh:.0f} Hz, {clash} Choose other --freqs.")
            answer = {"title": protocol.title, "flashes": protocol.flashes, "ended": self.ended}
            answer |= {"complete": self.complete, "obstacle": obstacle, "paused": self._paused}
            if sender == self._owner:
                return answer | self._orders(message)
            left = sum(t.seconds for b in self.blocks for t in b) - sum(t.seconds for t in self.kept)
            minutes = math.ceil((left + sum(block.intro for block in protocol.blocks)) / 60)
            return answer | {"electrodes": self.electrodes, "collisions": clashes, "minutes": minutes}

    def _take_onsets(self, trial: Trial, message: Message, clock: PageClock) -> None:
        if message.first > len(trial.onsets):
            return
        offset = clock.offset + self.protocol.display_lag_ms / 1000
        for onset in message.onsets[len(trial.onsets) - message.first : len(trial.steps) + 1 - message.first]:
            if trial.block and not trial.onsets:
                self.trials.append(trial)
            step = trial.steps[len(trial.onsets)] if len(trial.onsets) < len(trial.steps) else None
            during = trial.span[1] == math.inf
            trial.onsets.append(max(onset + offset, self._marked))
            for text in step.markers if step else ():
                self._mark(trial.onsets[-1], text)
                self.clock_doubt = max(self.clock_doubt, clock.doubt)
            if during and trial.block:
                trial.dropped, trial.refresh = message.dropped, message.refresh
                if trial.dropped and trial.span[1] < math.inf:
                    self._mark(trial.onsets[-1], f"rtclean:dropped {trial.dropped}")

    def _orders(self, message: Message) -> dict[str, Any]:
        """For the page that is running."""
        protocol, trial = self.protocol, self._trial
        orders: dict[str, Any] = {"running": True, "busy": self._busy}
        if not trial:
            return orders
        orders |= {"serial": self._serial, "heard": len(trial.onsets), "choice": trial.choice}
        orders["hit"] = trial.choice == trial.cue
        if message.showing != self._serial:
            steps = [step._asdict() | {"markers": len(step.markers)} for step in trial.steps]
            orders |= {"steps": steps, "contrast": protocol.contrast, "photodiode": protocol.photodiode}
        block = protocol.blocks[trial.block - 1] if trial.block else None
        if isinstance(block, Cursor):
            orders["height"] = choices.height(block, trial, self.decisions)
        if isinstance(block, Speller):
            orders["typed"] = choices.spelt(t.choice for t in self.kept if t.block == trial.block)
        return orders
