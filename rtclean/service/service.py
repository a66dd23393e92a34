"""Puts the service together, watches its threads and stops it."""

import math
import threading
import time
from collections.abc import Callable
from functools import partial

from rtclean.service.followers import Followers
from rtclean.service.loop import Loop
from rtclean.service.monitoring.monitor import Monitor
from rtclean.service.monitoring.stats import DisplayBuffer
from rtclean.service.outlets import Outlets
from rtclean.service.recorder import Recorder
from rtclean.service.warmup import warm_up
from rtclean.settings import Settings
from rtclean.sources import lsl
from rtclean.sources.stream import InputStream

CHECK_EVERY_S = 0.1
STOP_S = 30.0  # the longest wait for a backlog or a slow disk, unless a signal shortens it
CLOSE_S = 1.1  # past the deadline, for the recording, the source and the outlets
NAMESAKE_SEARCH_S = 0.7
SUSPENDED_S = 2.0  # between two checks
# Reading, cleaning and publishing one sample costs nearly as much as several, so a fast stream is taken in
# bunches. A method with very little delay was chosen for its latency, and gets each sample at once.
GATHER_S = 0.005
MIN_DELAY_TO_GATHER_S = 0.02
GAPS = (
    "The recording has gaps. In programs other than rtclean, the short ones are filled with straight lines. "
    "Leave out what lies between each pair of `boundary` markers."
)
STUCK = {"acquisition": "Reading the source has hung", "cleaning": "Publishing has hung"}


class Service:
    """Call `prepare` and `start`, and `stop` whatever has happened.

    Attributes, once started:
        view: What the terminal and the dashboard show.
        outlets: The LSL streams.
        recorder: None if nothing is recorded.
    """

    def __init__(self, stream: InputStream, settings: Settings, monitor: Monitor) -> None:
        self._stream, self._settings, self.monitor = stream, settings, monitor
        self._stopping, self._drained = threading.Event(), threading.Event()
        self._threads: dict[str, threading.Thread] = {}
        self._stuck: list[str] = []
        # Held while a hung cleaning thread is replaced, so that the service never seems to have ended.
        self._handover = threading.Lock()
        self._failure: Exception | None = None
        self.recorder: Recorder | None = None

    def prepare(self) -> None:
        """Compile, wait for the source and build the cleaner. Safe to interrupt."""
        log = self.monitor.log
        # The search for other programs' streams goes on meanwhile, so that it delays no sample.
        self._followers = Followers(self._stream, self.monitor, self._settings.service, self._drained)
        warm_up(self._settings, log)
        self.info = info = self._stream.open(partial(log, "waiting"), self._stopping)
        log("note", f"Reading {info.name}: {len(info.ch_names)} channels at {info.sfreq:g} Hz.")
        for note in info.notes:
            log("note", note)
        self.cleaner = self._settings.with_mains(info.mains).cleaner(info.sfreq, info.ch_names, info.refs)

    def start(self) -> None:
        """Open the outlets and start cleaning."""
        info, cleaner, monitor = self.info, self.cleaner, self.monitor
        options = self._settings.service
        name = options.name or f"{info.name}-clean"
        monitor.about |= {"name": name, "source": info.name, "method": cleaner.method}
        self.view = DisplayBuffer(monitor, info.sfreq, cleaner.out_names)
        self.outlets = outlets = Outlets(name, info, cleaner, monitor)
        if options.record:  # only now, so that a start that fails empties no earlier recording
            self.recorder = Recorder(options.record, options.overwrite)
        if recorder := self.recorder:
            recorder.declare(info.name, "raw", info.sfreq, info.channels, info.source_id)
            recorder.declare(name, "clean", info.sfreq, outlets.channels, outlets.source_id, outlets.meta)
            recorder.declare(f"{name}-markers", "markers")
            quality = f"{name}-quality"
            if options.record_only is None or {"quality", quality} & set(options.record_only):
                recorder.declare(quality, "quality", info.sfreq, outlets.quality_channels, "", outlets.meta)
        self._followers.begin(recorder, info, outlets, self.view)
        self._loop = Loop(self._stream, info, cleaner, outlets, self.view, recorder)
        monitor.about |= outlets.meta | {"refs": list(info.refs), "mains": cleaner.mains}
        monitor.phase = "running"
        self._log_start(name)
        if cleaner.delay >= MIN_DELAY_TO_GATHER_S:
            self._stream.gather(GATHER_S)
        self._spawn("cleaning", self._loop.run_cleaning)
        self._spawn("acquisition", partial(self._loop.run_acquisition, self._stopping))
        self._spawn("watchdog", self._watch)
        self._spawn("stats", self._update_stats)
        self._spawn("namesakes", partial(self._warn_of_namesakes, name))

    def mark(self, timestamp: float, text: str) -> None:
        """Publish and record a marker that is on the LSL clock already. Call from one thread at a time."""
        self.monitor.counts["markers"] += 1
        self._loop.mark(timestamp, text)

    @property
    def running(self) -> bool:
        """False once the source has ended and all has gone out."""
        return self._alive("cleaning")

    def stop(self, deadline: Callable[[], float] = lambda: math.inf) -> None:
        """Publish and record what is left, and close everything. Raises what a thread died of.

        Whatever is stuck is left behind, and what it held is counted as lost. `deadline` gives the
        `time.monotonic` at which to give up on what is only slow, and may come nearer meanwhile.
        """
        latest = time.monotonic() + STOP_S

        def wait_for(*threads: str, extra_s: float = 0.0) -> None:
            while any(self._alive(name) and name not in self._stuck for name in threads):
                if time.monotonic() > min(latest, deadline()) + extra_s:
                    return
                time.sleep(0.005)

        self._stopping.set()
        started = "cleaning" in self._threads
        if started:
            wait_for("acquisition")
            self._loop.ring.close()
            wait_for("cleaning")
        self._drained.set()
        if started and not self._alive("cleaning"):
            self._spawn("outlets", self.outlets.close)
        if not self._alive("acquisition"):
            self._spawn("source", self._stream.close)
        if self.recorder:
            self._spawn("recorder", self.recorder.close)
        wait_for("recorder", "source", "outlets", "watchdog", "stats", "namesakes", extra_s=CLOSE_S)
        if self.recorder:
            self.recorder.give_up()
            self._report_recording(self.recorder, final=True)
            streams = self.recorder.contents()["streams"]
            held = ", ".join(f"{s['name']} ({s['samples']})" for s in streams)
            self.monitor.log("note", f"{self.recorder.path} holds these streams (samples): {held}.")
            if any(stream["kind"] == "gaps" for stream in streams):
                self.monitor.log("note", GAPS)
        if started:
            self.monitor.stop()
        if self._failure:
            raise self._failure

    def _alive(self, name: str) -> bool:
        with self._handover:
            return name in self._threads and self._threads[name].is_alive()

    def _spawn(self, name: str, work: Callable[[], None]) -> None:
        def guarded() -> None:
            try:
                work()
            except Exception as error:
                self._failure = self._failure or error

        thread = threading.Thread(target=guarded, name=name, daemon=True)
        thread.start()
        self._threads[name] = thread

    def _watch(self) -> None:
        monitor, watchdog = self.monitor, self._loop.watchdog
        checked_at, woke_at = time.monotonic(), -math.inf
        while not self._drained.wait(CHECK_EVERY_S):
            now = time.monotonic()
            if now - checked_at > SUSPENDED_S:
                woke_at = now
                cause = "it was suspended, or the computer was asleep or overloaded"
                monitor.log("warning", f"rtclean itself did not run for {now - checked_at:.0f} s: {cause}.")
            checked_at = now
            stuck = [name for name in STUCK if self._alive(name) and watchdog.check(name)]
            with self._handover:
                if "cleaning" in stuck and watchdog.abandon():
                    stuck.remove("cleaning")
                    watchdog.beat("cleaning")
                    self._spawn("cleaning", partial(self._loop.run_cleaning, after_hang=True))
            self._stuck = stuck
            message = ""
            if stuck:
                message = f"{STUCK[stuck[0]]}, so no samples go out. Restart rtclean."
            elif watchdog.hung:
                message = f"NOT CLEANING: {self.cleaner.method} has hung. Restart rtclean to clean again."
            if message and message != monitor.stalled:
                monitor.log("stalled", message)
            monitor.stalled = message
            if watchdog.check("stats"):
                message = "Monitoring has hung, so its figures are old. The signal goes on."
                monitor.log("fault", message, recurs=True)
            if self.recorder and now - woke_at > SUSPENDED_S:  # the disk may catch up before it is blamed
                self._report_recording(self.recorder)

    def _update_stats(self) -> None:
        drained = False
        while not drained:
            drained = self._drained.wait(CHECK_EVERY_S)
            self._loop.watchdog.beat("stats")
            self.monitor.contain("Monitoring", self._loop.stats.update)

    def _report_recording(self, recorder: Recorder, final: bool = False) -> None:
        monitor = self.monitor
        trouble = recorder.trouble
        monitor.counts["samples_unrecorded"] = recorder.dropped
        monitor.recording = recorder.contents()
        # Only the first sentence is compared, since the second holds a count that keeps rising.
        changed = trouble.partition(".")[0] != monitor.recording_error.partition(".")[0]
        if trouble and (changed or final):
            monitor.log("recording", trouble)
        monitor.recording_error = trouble

    def _log_start(self, name: str) -> None:
        cleaner = self.cleaner
        note = partial(self.monitor.log, "note")
        if not self._settings.cleaning.prefilter:
            note("The prefilter is off: no band-pass and no notch.")
        elif cleaner.mains:
            note(f"Notching mains hum at {cleaner.mains} Hz.")
        else:
            note("Notching 50 and 60 Hz until mains hum is heard at one of them (--mains overrides this).")
        if self.recorder:
            streams = ", ".join(f"{s['name']} ({s['kind']})" for s in self.recorder.contents()["streams"])
            message = f"Recording to {self.recorder.path}: {streams}."
            if self._settings.service.record_only is None:
                message += " Marker streams and decoders that appear later join it."
            note(message)
        details = f"{len(cleaner.out_names)} channels, {cleaner.method}, delay {1000 * cleaner.delay:.0f} ms"
        self.monitor.log("ready", f"Ready: publishing {name} ({details}), {name}-quality and {name}-markers.")

    def _warn_of_namesakes(self, name: str) -> None:
        n_named = sum(stream.name == name for stream in lsl.find_streams(NAMESAKE_SEARCH_S))
        if n_named > 1:
            message = f"{n_named} LSL streams are named {name}, so a consumer may take the wrong one."
            self.monitor.log("warning", f"{message} Stop the other, or give this one another --name.")
