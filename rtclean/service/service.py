"""Puts the service together, starts it and stops it."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import partial

from rtclean import lsl
from rtclean.acquisition.ring_buffer import RingBuffer
from rtclean.acquisition.stream import InputInfo, InputStream
from rtclean.cleaner import Cleaner
from rtclean.config.settings import Settings
from rtclean.monitoring.display import DisplayBuffer
from rtclean.monitoring.monitor import Monitor
from rtclean.monitoring.stats import StatsCollector
from rtclean.service.acquisition import Acquisition
from rtclean.service.loop import CleaningLoop
from rtclean.service.outlets import Outlets
from rtclean.service.recorder import Recorder
from rtclean.service.warmup import warm_up

RING_S, SHORTEST_RING_S = 30.0, 2.0
RING_VALUES = 2_000_000  # samples times channels: very large streams get fewer seconds
STOP_S = 30.0  # for each thread to finish
TWIN_SEARCH_S = 0.7


class Service:
    """Call `prepare` and `start`, then `check` now and then, and `stop` whatever has happened.

    Attributes, once started:
        view: What the terminal and the dashboard show.
        outlets: The LSL streams.
    """

    def __init__(self, feed: InputStream, settings: Settings, monitor: Monitor) -> None:
        self._feed, self._settings, self._monitor = feed, settings, monitor
        self._stopping = threading.Event()
        self._threads: dict[str, threading.Thread] = {}
        self._failure: Exception | None = None
        self._recorder: Recorder | None = None
        self._unrecorded = 0

    def prepare(self) -> None:
        """Compile, wait for the source and build the cleaner. Safe to interrupt."""
        say = self._monitor.say
        warm_up(self._settings, say)
        self._info = info = self._feed.open(partial(say, "waiting"), self._stopping)
        say("note", f"Reading {info.name}: {len(info.ch_names)} channels at {info.sfreq:g} Hz.")
        for note in info.notes:
            say("note", note)
        self._cleaner = self._settings.cleaner(info.sfreq, info.ch_names, info.refs)

    def start(self) -> None:
        """Open the outlets and start cleaning."""
        info, cleaner, monitor, chosen = self._info, self._cleaner, self._monitor, self._settings.service
        name, width = chosen.name or f"{info.name}-clean", len(info.ch_names)
        seconds = max(SHORTEST_RING_S, min(RING_S, RING_VALUES / width / info.sfreq))
        ring = RingBuffer(round(seconds * info.sfreq), width)
        self.view = DisplayBuffer(monitor, name, info.name, info.sfreq, cleaner.out_names, cleaner.method)
        if chosen.record:
            self._recorder = Recorder(chosen.record, chosen.overwrite)
        self.outlets = outlets = Outlets(self.view, info, cleaner, self._recorder)
        eeg = [i for i, label in enumerate(info.ch_names) if label not in info.refs]
        ledger = StatsCollector(monitor, self.view, eeg, outlets.record_cleaned)
        monitor.about = _about(name, info, cleaner) | {"buffer_s": round(seconds, 3)}
        monitor.phase = "cleaning"
        self._describe(name)
        self._spawn("cleaning", CleaningLoop(ring, cleaner, info.sfreq, outlets, ledger, monitor).run)
        acquisition = Acquisition(self._feed, info.sfreq, ring, outlets, monitor)
        self._spawn("acquisition", partial(acquisition.run, self._stopping))
        self._spawn("twins", partial(self._look_for_twins, name))

    def check(self) -> bool:
        """Report any trouble with the recording. False once the source has ended and all has gone out."""
        recorder, monitor = self._recorder, self._monitor
        if recorder and recorder.error and not monitor.recording_error:
            monitor.recording_error = recorder.error
            monitor.say("recording", recorder.error)
        if recorder and recorder.dropped > self._unrecorded:
            self._unrecorded = recorder.dropped
            message = f"The disk is too slow: {recorder.dropped} samples are missing from {recorder.path}."
            monitor.say("recording", message, recurs=True)
        return "cleaning" in self._threads and self._threads["cleaning"].is_alive()

    def stop(self) -> None:
        """Publish and record what is left, and close everything. Raises what a thread died of."""
        self._stopping.set()
        for thread in reversed(self._threads.values()):
            thread.join(STOP_S)
        stuck = [name for name, thread in self._threads.items() if thread.is_alive()]
        if self._recorder:
            self._recorder.close()
            self.check()
        if self._threads:
            self._monitor.phase = "stopped"
        if stuck:
            raise TimeoutError(f"The {' and the '.join(stuck)} thread did not stop.")
        self._feed.close()
        if self._threads:
            self.outlets.close()
        if self._failure:
            raise self._failure

    def _spawn(self, name: str, work: Callable[[], None]) -> None:
        def guarded() -> None:
            try:
                work()
            except Exception as error:
                self._failure = self._failure or error

        self._threads[name] = threading.Thread(target=guarded, name=name, daemon=True)
        self._threads[name].start()

    def _describe(self, name: str) -> None:
        cleaner, say = self._cleaner, partial(self._monitor.say, "note")
        if not self._settings.cleaning.prefilter:
            say("The prefilter is off: no band-pass and no notch.")
        elif cleaner.mains:
            say(f"Notching mains hum at {cleaner.mains} Hz.")
        else:
            say("Notching 50 and 60 Hz until mains hum is heard at one of them (--mains overrides this).")
        if self._recorder:
            say(f"Recording to {self._recorder.path}.")
        self._monitor.say(
            "ready",
            f"Ready: publishing {name} ({len(cleaner.out_names)} channels, {cleaner.method}, delay "
            f"{1000 * cleaner.delay:.0f} ms), {name}-quality and {name}-markers.",
        )

    def _look_for_twins(self, name: str) -> None:
        twins = [stream for stream in lsl.find_streams(TWIN_SEARCH_S) if stream.name == name]
        if len(twins) > 1:
            message = f"{len(twins)} LSL streams are named {name}, so a consumer may take the wrong one."
            self._monitor.say("warning", f"{message} Stop the other, or give this one another --name.")


def _about(name: str, info: InputInfo, cleaner: Cleaner) -> dict[str, object]:
    return {
        "name": name,
        "source": info.name,
        "sfreq": info.sfreq,
        "ch_names": cleaner.out_names,
        "refs": list(info.refs),
        "method": cleaner.method,
        "delay_ms": round(1000 * cleaner.delay, 3),
        "mains": cleaner.mains,
    }
