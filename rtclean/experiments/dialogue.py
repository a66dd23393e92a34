"""A session's side of the talk with the participant's page: it takes each message, and gives the answer."""

import math
from typing import Any

from rtclean.experiments import choices, lobby
from rtclean.experiments.page import HALTS, Message
from rtclean.experiments.protocol import Cursor, Flicker, Speller
from rtclean.experiments.schedule import Trial
from rtclean.experiments.screen import ADVICE, MAX_FAULTS, Screen
from rtclean.experiments.session import Click, Session
from rtclean.experiments.timing import PageClock, collisions
from rtclean.sources.lsl import local_clock


class Dialogue:
    """The page holds no state of the session's, so a reload or a second window changes nothing."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._protocol = session.protocol
        self._screen = Screen(session.protocol)
        self._used_clicks: set[Click] = set()
        self._contrast = 0.0  # at the last click
        self._told_of_collisions = False
        self._told: set[str] = set()

    def answer(self, message: Message, clock: PageClock) -> dict[str, Any]:
        session = self._session
        click = (message.page, message.click)
        clock_error = clock.max_error + message.tick
        with session.lock:
            if session.owner and session.owner[0] == message.page:
                session.heard_at = local_clock()
                # With the clock in doubt they are left, and the page sends them again.
                if message.showing == session.serial and session.trial and clock_error < math.inf:
                    self._take_onsets(session.trial, message, clock.offset, clock_error)
                if click != session.owner:
                    session.pause(HALTS[message.halt])
            if message.dim is not None and not session.owner:
                self._screen.dim = message.dim
            obstacle = self._obstacle(message, clock_error)
            if message.click and click not in self._used_clicks:
                self._used_clicks.add(click)  # one that is refused must not start anything later
                if not (session.owner or obstacle or session.ended):
                    self._begin(click, message)
            self._tell_of_faults(message)
            if click == session.owner:
                return self._orders(message)
            answer = {"ended": bool(session.ended), "dim": self._screen.dim, "obstacle": obstacle}
            return answer | self._lobby(message, clock_error)

    def _obstacle(self, message: Message, clock_error: float) -> str:
        """Why this page cannot start; empty if it can."""
        session, texts = self._session, self._protocol.texts
        if session.owner:
            return texts.other_window
        session.page_fault = lobby.page_fault(message, self._screen)
        if session.held:
            return texts.wait
        if obstacle := session.page_fault or session.obstacle or lobby.unfinished_check(message, clock_error):
            return obstacle
        # No program can tell whether the speakers are on. A simulated person needs none.
        is_simulated = session.service.outlets.source_id.endswith(":sim")
        return texts.untested_sound if self._is_unheard(message) and not is_simulated else ""

    def _is_unheard(self, message: Message) -> bool:
        return self._protocol.needs_sound and message.sound != "heard"

    def _begin(self, click: Click, message: Message) -> None:
        session, contrast = self._session, self._screen.contrast
        if not session.begun:
            session.logbook.journal.facts(electrodes=session.signal.electrodes())
        if contrast != self._contrast and session.progress.kept:
            change = f"from {self._contrast:g} to {contrast:g} after trial {len(session.progress.kept)}"
            session.logbook.warn(f"The participant changed the contrast {change}.")
        session.logbook.journal.facts(contrast=contrast)
        self._contrast = contrast
        self._screen.begin(message.refresh)
        session.owner, session.begun, session.heard_at = click, True, local_clock()

    def _tell_of_faults(self, message: Message) -> None:
        """The operator may not see the page. Only these faults last, so only these go to the terminal."""
        faults = {"" if message.awake else lobby.MAY_SLEEP, lobby.browser_fault(message)} - {""}
        if self._session.started:
            for fault in faults - self._told:
                self._session.logbook.tell("warning", f"The participant's page: {fault}")
            self._told |= faults

    def _take_onsets(self, trial: Trial, message: Message, offset: float, clock_error: float) -> None:
        """Mark each step that the page has begun since its last message."""
        session = self._session
        if message.first > len(trial.onsets):
            return
        offset += self._protocol.display_lag_ms / 1000
        if not trial.task_is_over:
            trial.dropped, trial.refresh = message.dropped, message.refresh
        new = message.onsets[len(trial.onsets) - message.first :]
        for onset in new[: len(trial.steps) + 1 - len(trial.onsets)]:  # the last is that of the trial's end
            if trial.block and not trial.onsets:
                session.progress.shown.append(trial)
            ends_task = trial.block and len(trial.onsets) == trial.task_steps.stop
            fault = self._judge(trial, onset + offset - trial.span[0]) if ends_task else ""
            session.logbook.begin_step(trial, onset + offset, clock_error, fault)
            if fault and self._screen.n_faults >= MAX_FAULTS:
                session.pause(f"{MAX_FAULTS} trials in a row flickered wrongly. {fault} {ADVICE}")
                return

    def _judge(self, trial: Trial, seconds: float) -> str:
        """Why the trial's flicker was wrong; empty if it was right, or if it had none."""
        logbook, screen = self._session.logbook, self._screen
        if not isinstance(self._protocol.blocks[trial.block - 1], Flicker | Speller):
            return ""
        if fault := screen.judge(trial, seconds):
            logbook.tell("warning", f"Trial {trial.number} will be repeated. {fault}")
        elif not self._told_of_collisions:
            for clash in collisions(self._protocol.freqs, screen.refresh).values():
                logbook.warn(f"On this screen, at {screen.refresh:.0f} Hz, {clash} Choose other --freqs.")
                self._told_of_collisions = True
        return fault

    def _lobby(self, message: Message, clock_error: float) -> dict[str, Any]:
        """What a page says while it shows no trial."""
        session, protocol = self._session, self._protocol
        if session.ended:
            return lobby.end_page(protocol, session.progress, session.ended, session.complete)
        if session.owner:
            return {"title": protocol.title, "message": "", "start": protocol.texts.start}
        electrodes = session.signal.electrodes() if session.started else {}
        notes = lobby.notes(protocol, message, clock_error, electrodes)
        if session.begun:
            reason = "" if session.obstacle else session.pause_reason
            words = {"title": protocol.texts.paused, "message": reason, "start": protocol.texts.resume}
        else:
            has_doubts = self._is_unheard(message) or any(kind == "bad" for kind, _ in notes)
            words = lobby.start_page(protocol, session.progress, has_doubts)
        return {**words, "notes": notes}

    def _orders(self, message: Message) -> dict[str, Any]:
        """What the running page is to show."""
        session, protocol = self._session, self._protocol
        trial = session.trial
        orders: dict[str, Any] = {"running": True}
        if session.calibrating:
            orders["busy"] = protocol.texts.calibrating
        if not trial:
            return orders
        orders |= {"serial": session.serial, "received": len(trial.onsets)}
        if trial.choice is not None:
            hit = trial.choice == trial.cue
            verdict = protocol.texts.hit if hit else protocol.texts.miss
            orders |= {"choice": trial.choice, "hit": hit, "verdict": verdict}
        if message.showing != session.serial:
            orders["steps"] = [step._asdict() | {"markers": len(step.markers)} for step in trial.steps]
            orders |= {"contrast": self._screen.contrast, "refresh": self._screen.refresh}
            orders["photodiode"] = protocol.photodiode
        block = protocol.blocks[trial.block - 1] if trial.block else None
        if isinstance(block, Cursor):
            orders["height"] = choices.height(block, trial, session.decisions)
            orders["tally"] = session.progress.outcome(trial.block)
        if isinstance(block, Speller):
            orders["typed"] = session.progress.spelt(trial.block)
        return orders
