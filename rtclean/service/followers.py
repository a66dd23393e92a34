"""Records and shows what other programs publish: markers, and a decoder's decisions and scores."""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from time import monotonic

import numpy as np
from pylsl.util import LostError

from rtclean.errors import UserError
from rtclean.service.monitoring.display import DisplayBuffer
from rtclean.service.monitoring.monitor import Monitor
from rtclean.service.outlets import Outlets
from rtclean.service.recorder import Recorder
from rtclean.sources import lsl
from rtclean.sources.drivers import lsl as lsl_driver
from rtclean.sources.drivers.base import Lost
from rtclean.sources.drivers.markers import POLL_S, MarkerStream, companion_names
from rtclean.sources.stream import InputInfo, InputStream
from rtclean.timestamps.markers import MarkerClock

MARKER_TYPES = ("marker", "event", "trig")
MOST_STREAMS = 32
CONNECT_S = 0.5  # how long the start waits for the streams that are there
PAGE_OPEN_S, PAGE_PAUSE_S = 5.0, 1.0  # with no recording, searches are for an open page alone, and fewer


def role_of(stream: lsl.Stream) -> str:
    """What a stream would be in a recording; empty for a signal."""
    if stream.kind in ("decisions", "scores"):
        return stream.kind
    kind, single = stream.type.lower(), not stream.sfreq and stream.n_channels == 1
    events = kind.startswith(MARKER_TYPES) or (single and (not kind or kind.startswith(("stim", "cue"))))
    return "markers" if events or not stream.numeric else ""


@dataclass
class _Track:
    """One stream of the file. A program that is restarted carries on in it."""

    key: tuple[object, ...]
    reader: threading.Thread
    kept: bool  # or else it is only shown
    number: int = 0
    clock: MarkerClock | None = None


class Followers:
    """Searches from now until `done` is set, and from `begin` on reads each find on a thread of its own.

    `only` narrows the recording to these names, source ids or NAME@HOST. A marker stream that is not recorded
    is not read, since its program may take a reader for the sign that a recording has begun.
    """

    def __init__(
        self,
        stream: InputStream,
        monitor: Monitor,
        only: Sequence[str] | None,
        done: threading.Event,
        recording: bool = True,
    ) -> None:
        self._input, self._monitor, self._done, self._recording = stream, monitor, done, recording
        self._only = only if recording else ()
        self._recorder: Recorder | None = None
        self._found: list[lsl.Stream] = []
        self._tracks: list[_Track] = []
        self._known: set[str] = set()  # uids that have been dealt with
        self._said: set[str] = set()
        self._searched, self._lock = threading.Event(), threading.Lock()
        self._late = False  # the start is over
        threading.Thread(target=self._search, name="search", daemon=True).start()

    def begin(
        self, recorder: Recorder | None, source: InputInfo, outlets: Outlets, view: DisplayBuffer
    ) -> None:
        self._searched.wait(2.0 if recorder else 0.0)
        self._recorder, self._source, self._view = recorder, source, view
        self._own, self._clean_id = outlets.uids, outlets.source_id
        self._connected = threading.Semaphore(0)
        deadline = monotonic() + CONNECT_S
        for _ in range(self._consider()):
            self._connected.acquire(timeout=max(0.0, deadline - monotonic()))
        self._late = True
        for name in self._only or ():
            if name not in ("none", "quality") and not lsl_driver.matching(name, self._found):
                self._monitor.log("warning", f"No stream {name!r} is there yet, to be recorded.")

    def _search(self) -> None:
        # Short searches, since a continuous one holds a dozen of the ports that new outlets need.
        for seconds in cycle(lsl_driver.SEARCHES_S):
            while not (self._recording or self._done.wait(PAGE_PAUSE_S)):
                if monotonic() - self._monitor.watched_at < PAGE_OPEN_S:
                    break
            if self._done.is_set():
                return
            self._found = lsl.find_streams(seconds)
            self._searched.set()
            if self._late and not self._done.is_set():
                self._monitor.contain("Recording", self._consider)

    def _consider(self) -> int:
        """Start on the streams that are new, and return how many there are."""
        found, started = self._found, 0
        log = self._monitor.log if self._recorder else lambda kind, message: None
        wanted = (
            found if self._only is None else [s for n in self._only for s in lsl_driver.matching(n, found)]
        )
        skipped = self._own | {stream.uid for stream in self._input.passed_on(found)}
        found = [stream for stream in found if stream.uid not in skipped]
        self._monitor.unread = [s.name for s in found if role_of(s) == "markers" and s not in wanted]
        for stream in (stream for stream in found if stream.uid not in self._known):
            self._known.add(stream.uid)
            key = (stream.name, stream.host, role_of(stream), stream.n_channels)
            track = next((t for t in self._tracks if t.key == key and not t.reader.is_alive()), None)
            kept = stream in wanted
            if not role_of(stream):
                if kept and (self._only or not stream.sfreq) and stream.name != self._source.name:
                    log("warning", f"{stream} is not recorded: it holds no markers. LabRecorder can keep it.")
                continue
            if not kept:
                log("note", f"{stream.name} is left out of the recording (--record-only).")
            if not (kept or self._shown(stream)):
                continue
            if not track and len(self._tracks) >= MOST_STREAMS:
                log(
                    "warning",
                    f"{stream.name} is not recorded: {MOST_STREAMS} are. Choose with --record-only.",
                )
            else:
                if track is None:
                    self._tracks.append(track := _Track(key, threading.current_thread(), kept))
                work = ("Recording", self._follow, stream, track)
                reader = threading.Thread(
                    target=self._monitor.contain, args=work, name="follower", daemon=True
                )
                reader.start()
                track.reader, started = reader, started + 1
        return started

    def _shown(self, stream: lsl.Stream) -> bool:
        """Whether it holds decisions made from this source, cleaned or not. An id ends with its input's."""
        return stream.kind == "decisions" and stream.source_id.endswith(
            self._source.source_id.replace("'", "_")
        )

    def _follow(self, stream: lsl.Stream, track: _Track) -> None:
        try:
            read = (self._open_markers if role_of(stream) == "markers" else self._open_decoder)(stream, track)
        except (UserError, LostError, lsl_driver.LslTimeout):
            if track.kept and stream.uid not in self._said:
                self._said.add(stream.uid)
                self._monitor.log("warning", f"{stream} does not answer, and is not recorded until it does.")
            self._known.discard(stream.uid)
            return
        finally:
            self._connected.release()
        if self._late and track.kept:
            self._monitor.log("note", f"Recording {stream.name} ({role_of(stream)}) from now on.")
        shown = role_of(stream) == "markers" or self._shown(stream)
        tell = partial(self._monitor.hear, role_of(stream), stream.name) if shown else lambda **facts: None
        tell(open=True)
        with suppress(Lost, LostError):
            while not self._done.is_set():
                read()
            return
        self._known.discard(stream.uid)  # a connection may break while its outlet lives on
        tell(open=False)
        again = " It is recorded again if it comes back." * track.kept
        self._monitor.log("note", f"{stream.name} has closed.{again}")

    def _open_markers(self, stream: lsl.Stream, track: _Track) -> Callable[[], None]:
        """Another program's stamps may be on the amplifier's clock, so they go through the input's map."""
        source, recorder = MarkerStream([stream.name], None, [stream]), self._recorder
        source.open()
        assert recorder is not None
        if track.clock is None:
            details = {"host": stream.host, "type": stream.type}
            track.number = recorder.declare(
                stream.name, "markers", source_id=stream.source_id, details=details
            )

            def keep(timestamp: float, text: str) -> None:
                recorder.mark(track.number, timestamp, text)
                self._view.add_marker(timestamp, text, stream.name)

            own = stream.name in companion_names(self._source.name)
            with self._lock:
                track.clock = self._input.marker_clock(own, partial(self._monitor.contain, "Recording", keep))
        clock = track.clock

        def read() -> None:
            for timestamp, text in source.read():
                clock.add(timestamp, text, lsl.local_clock())

        return read

    def _open_decoder(self, stream: lsl.Stream, track: _Track) -> Callable[[], None]:
        """Its stamps are those of samples, and so are corrected already."""
        inlet, recorder = lsl_driver.connect(stream), self._recorder if track.kept else None
        info, clock = inlet.info(lsl_driver.CONNECT_S), lsl_driver.RemoteClock(inlet, stream.host)
        if recorder and not track.number:
            # With no rate, so that no reader evens out the stamps where the decoder paused.
            channels, details = lsl.read_channels(info), lsl.read_meta(info)
            track.number = recorder.declare(
                stream.name, stream.kind, 0.0, channels, stream.source_id, details
            )
        if shown := self._shown(stream):
            self._monitor.hear("decisions", stream.name, cleaned=stream.source_id.endswith(self._clean_id))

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
                self._monitor.hear("decisions", stream.name, text)

        return read
