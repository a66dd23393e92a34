"""Records and shows what other programs publish: markers, and a decoder's decisions and scores."""

import re
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from time import monotonic

import numpy as np
from pylsl.util import LostError

from rtclean.errors import UserError
from rtclean.service.monitoring.monitor import Monitor
from rtclean.service.monitoring.stats import DisplayBuffer
from rtclean.service.outlets import Outlets
from rtclean.service.recorder import Recorder
from rtclean.settings import ServiceSettings
from rtclean.sources import lsl
from rtclean.sources.drivers import lsl as lsl_driver
from rtclean.sources.drivers.base import Lost
from rtclean.sources.drivers.markers import POLL_S, MarkerStream, companion_names
from rtclean.sources.lsl_watch import SEARCH_S, watch
from rtclean.sources.stream import InputInfo, InputStream
from rtclean.timestamps.markers import MarkerClock

MARKER_TYPE = re.compile("marker|^event|^trig", re.IGNORECASE)
MAX_STREAMS = 32
FIRST_SEARCH_S, CONNECT_S = 2.0, 0.5  # how long the start waits to find, and then to open, what is there
# Without a recording, streams are searched for only while the dashboard is open, and less often.
PAGE_OPEN_S = 5.0
PAGE_PAUSE_S = 1.0


def role_of(stream: lsl.Stream, named: bool = False) -> str:
    """What a stream is in a recording: "markers", or the kind of a decoder's stream. Empty for any other.

    Text on a network may be anybody's notes, so its type must call it markers, unless the user `named` it.
    """
    if stream.kind in ("decisions", "commands", "scores", "artifact"):
        return stream.kind
    if MARKER_TYPE.search(stream.type):
        return "markers"
    if _may_be_markers(stream) and (named or stream.type.lower().startswith(("stim", "cue"))):
        return "markers"
    return ""


def _may_be_markers(stream: lsl.Stream) -> bool:
    return not stream.numeric or (stream.n_channels == 1 and not stream.sfreq)


@dataclass
class _Track:
    """One stream of the file. A program that is restarted carries on in its old track."""

    key: tuple[object, ...]  # what a restart leaves the same
    role: str
    recorded: bool  # or else it is only shown
    being_read: bool = False
    number: int = 0  # in the recording
    clock: MarkerClock | None = None


class Followers:
    """Searches from now until `done` is set, and from `begin` on reads each find on a thread of its own.

    A marker stream that is not recorded is not read, since its program may take a reader for the sign
    that a recording has begun.
    """

    def __init__(
        self, stream: InputStream, monitor: Monitor, options: ServiceSettings, done: threading.Event
    ) -> None:
        self._input, self._monitor, self._done = stream, monitor, done
        self._recording = bool(options.record)
        self._record_only = options.record_only if options.record else ()  # None is every stream
        self._found: list[lsl.Stream] = []
        self._tracks: list[_Track] = []
        self._handled: set[str] = set()  # uids
        self._warned_of: set[str] = set()  # uids
        self._searched = threading.Event()
        self._connected = threading.Semaphore(0)
        self._lock = threading.Lock()
        self._running = False  # `begin` has returned
        threading.Thread(target=self._search, name="search", daemon=True).start()

    def begin(
        self, recorder: Recorder | None, source: InputInfo, outlets: Outlets, view: DisplayBuffer
    ) -> None:
        self._recorder, self._source, self._outlets, self._view = recorder, source, outlets, view
        if recorder:
            self._searched.wait(FIRST_SEARCH_S)
        deadline = monotonic() + CONNECT_S
        for _ in range(self._follow_new()):
            self._connected.acquire(timeout=max(0.0, deadline - monotonic()))
        self._running = True
        for name in self._record_only or ():
            if name not in ("none", "quality") and not lsl_driver.matching(name, self._found):
                self._monitor.log("warning", f"No stream {name!r} is there yet, to be recorded.")

    def _search(self) -> None:
        # Short searches, since a continuous one holds a dozen of the ports that new outlets need.
        while True:
            while not self._recording and not self._done.wait(PAGE_PAUSE_S):
                if monotonic() - self._monitor.watched_at < PAGE_OPEN_S:
                    break
            if self._done.is_set():
                return
            is_urgent = self._recording and self._searched.is_set()
            for found in watch(self._found) if is_urgent else [lsl.find_streams(SEARCH_S)]:
                self._found = found
                self._searched.set()
                if self._running and not self._done.is_set():
                    self._monitor.contain("Recording", self._follow_new)

    def _follow_new(self) -> int:
        """Start reading the streams that are new, and return how many were started."""
        wanted = found = self._found
        if self._record_only is not None:
            wanted = [stream for name in self._record_only for stream in lsl_driver.matching(name, found)]
        skipped = self._outlets.uids | {stream.uid for stream in self._input.passed_on(found)}
        others = [stream for stream in found if stream.uid not in skipped]
        self._monitor.unread = [s.name for s in others if role_of(s) == "markers" and s not in wanted]
        n_started = 0
        for stream in others:
            if stream.uid in self._handled:
                continue
            self._handled.add(stream.uid)
            if track := self._track_for(stream, recorded=stream in wanted):
                track.being_read = True
                work = partial(self._monitor.contain, "Recording", self._follow, stream, track)
                threading.Thread(target=work, name="follower", daemon=True).start()
                n_started += 1
        return n_started

    def _track_for(self, stream: lsl.Stream, recorded: bool) -> _Track | None:
        """None if the stream is not to be read. The log then says why, if the user may miss it."""
        role = role_of(stream, named=recorded and self._record_only is not None)
        if not role:
            expected = recorded and (self._record_only or not stream.sfreq)
            if recorded and _may_be_markers(stream):
                message = f"{stream} is not recorded, since its type is not Markers."
                self._log("warning", f"{message} To record it, name it in --record-only.")
            elif expected and stream.name != self._source.name:
                message = f"{stream} is not recorded: it holds no markers. LabRecorder can keep it."
                self._log("warning", message)
            return None
        if not recorded:
            self._log("note", f"{stream.name} is left out of the recording (--record-only).")
            if not self._decodes_source(stream):
                return None
        key = (stream.name, stream.host, role, stream.n_channels)
        for track in self._tracks:
            if track.key == key and not track.being_read:
                return track
        if len(self._tracks) >= MAX_STREAMS:
            message = f"{stream.name} is not recorded: {MAX_STREAMS} are. Choose with --record-only."
            self._log("warning", message)
            return None
        self._tracks.append(_Track(key, role, recorded))
        return self._tracks[-1]

    def _log(self, kind: str, message: str) -> None:
        if self._recording:
            self._monitor.log(kind, message)

    def _decodes_source(self, stream: lsl.Stream) -> bool:
        """Whether it holds decisions on this source, cleaned or not. A source id ends with its input's."""
        source_id = self._source.source_id.replace("'", "_")
        return stream.kind == "decisions" and stream.source_id.endswith(source_id)

    def _follow(self, stream: lsl.Stream, track: _Track) -> None:
        try:
            self._read_until_closed(stream, track)
        finally:
            track.being_read = False
        self._handled.discard(stream.uid)  # to try again: a connection may break while its outlet lives on

    def _read_until_closed(self, stream: lsl.Stream, track: _Track) -> None:
        role = track.role
        open_stream = self._open_markers if role == "markers" else self._open_decoder
        try:
            read = open_stream(stream, track)
        except (UserError, LostError, lsl_driver.LslTimeout):
            if track.recorded and stream.uid not in self._warned_of:
                self._warned_of.add(stream.uid)
                self._monitor.log("warning", f"{stream} does not answer, and is not recorded until it does.")
            return
        finally:
            self._connected.release()
        self._warned_of.add(stream.uid)  # once it has closed, a search that began earlier still lists it
        if self._running and track.recorded:
            self._monitor.log("note", f"Recording {stream.name} ({role}) from now on.")
        shown = role == "markers" or self._decodes_source(stream)
        if shown:
            self._monitor.update_stream(role, stream.name, open=True)
        try:
            while not self._done.is_set():
                read()
        except (Lost, LostError):
            if shown:
                self._monitor.update_stream(role, stream.name, open=False)
            again = " It is recorded again if it comes back." if track.recorded else ""
            self._monitor.log("note", f"{stream.name} has closed.{again}")

    def _open_markers(self, stream: lsl.Stream, track: _Track) -> Callable[[], None]:
        """Another program's stamps may be on the amplifier's clock, so they go through the input's map."""
        recorder = self._recorder
        assert recorder is not None
        source = MarkerStream([stream.name], None, [stream])
        source.open()

        def keep(timestamp: float, text: str) -> None:
            recorder.mark(track.number, timestamp, text)
            self._view.add_marker(timestamp, text, stream.name)

        if track.clock is None:
            details = {"host": stream.host, "type": stream.type}
            track.number = recorder.declare(
                stream.name, "markers", source_id=stream.source_id, details=details
            )
            is_companion = stream.name in companion_names(self._source.name)
            sink = partial(self._monitor.contain, "Recording", keep)
            with self._lock:
                track.clock = self._input.marker_clock(is_companion, sink)
        clock = track.clock

        def read() -> None:
            for timestamp, text in source.read():
                clock.add(timestamp, text, lsl.local_clock())

        return read

    def _open_decoder(self, stream: lsl.Stream, track: _Track) -> Callable[[], None]:
        """A decoder's stamps are those of samples, and so are corrected already."""
        recorder = self._recorder if track.recorded else None
        inlet = lsl_driver.connect(stream)
        info = inlet.info(lsl_driver.CONNECT_S)
        clock = lsl_driver.RemoteClock(inlet, stream.host)
        if recorder and not track.number:
            # With no rate, so that no reader evens out the stamps where the decoder paused.
            channels, meta = lsl.read_channels(info), lsl.read_meta(info)
            track.number = recorder.declare(stream.name, stream.kind, 0.0, channels, stream.source_id, meta)
        shown = self._decodes_source(stream)
        if shown:
            cleaned = stream.source_id.endswith(self._outlets.source_id)
            self._monitor.update_stream("decisions", stream.name, cleaned=cleaned)

        def read() -> None:
            sample, timestamp = inlet.pull_sample(POLL_S)
            if sample is None:
                return
            timestamp += clock.offset(timestamp)
            if recorder and stream.numeric:
                recorder.push(track.number, np.array([sample]), np.array([timestamp]))
                return
            text = sample[0].decode(errors="replace") if isinstance(sample[0], bytes) else str(sample[0])
            if recorder:
                recorder.mark(track.number, timestamp, text)
            if shown:
                self._monitor.count_message("decisions", stream.name, text)

        return read
