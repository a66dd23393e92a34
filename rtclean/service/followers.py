"""Records what other programs publish beside the signal: markers, and a decoder's decisions and scores."""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from time import monotonic
from xml.etree.ElementTree import fromstring

import numpy as np
from pylsl.util import LostError

from rtclean import lsl
from rtclean.acquisition.stream import InputStream
from rtclean.core.errors import UserError
from rtclean.drivers import lsl as lsl_driver
from rtclean.drivers.base import Lost
from rtclean.drivers.markers import POLL_S, MarkerStream, companion_names
from rtclean.monitoring.monitor import Monitor
from rtclean.service.recorder import Recorder
from rtclean.timestamps.markers import MarkerClock

MARKER_TYPES = ("marker", "event", "trig")
MOST_STREAMS = 32
CONNECT_S = 0.5  # how long the start waits for the streams that are there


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
    number: int = 0
    clock: MarkerClock | None = None


class Followers:
    """Searches from now until `done` is set, and from `record` on reads each find on a thread of its own.

    `only` narrows that to these names, source ids or NAME@HOST.
    """

    def __init__(
        self, stream: InputStream, monitor: Monitor, only: Sequence[str] | None, done: threading.Event
    ) -> None:
        self._input, self._monitor, self._only, self._done = stream, monitor, only, done
        self._recorder: Recorder | None = None
        self._found: list[lsl.Stream] = []
        self._tracks: list[_Track] = []
        self._known: set[str] = set()  # uids that have been dealt with
        self._said: set[str] = set()
        self._searched, self._lock = threading.Event(), threading.Lock()
        self._late = False  # the start is over
        threading.Thread(target=self._search, name="search", daemon=True).start()

    def record(self, recorder: Recorder, source: str, own: set[str]) -> None:
        """Begin. `own` are the uids of the service's outlets, which are in the file already."""
        self._searched.wait(2.0)
        self._known |= own
        self._recorder, self._source = recorder, source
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
            self._found = lsl.find_streams(seconds)
            self._searched.set()
            if self._done.is_set():
                return
            if self._late:
                self._monitor.contain("Recording", self._consider)

    def _consider(self) -> int:
        """Start on the streams that are new, and return how many there are."""
        found, log, started = self._found, self._monitor.log, 0
        wanted = (
            found if self._only is None else [s for n in self._only for s in lsl_driver.matching(n, found)]
        )
        skipped = self._known | {stream.uid for stream in self._input.passed_on(found)}
        for stream in (stream for stream in found if stream.uid not in skipped):
            self._known.add(stream.uid)
            key = (stream.name, stream.host, role_of(stream), stream.n_channels)
            track = next((t for t in self._tracks if t.key == key and not t.reader.is_alive()), None)
            if not role_of(stream):
                if stream in wanted and (self._only or not stream.sfreq) and stream.name != self._source:
                    log("warning", f"{stream} is not recorded: it holds no markers. LabRecorder can keep it.")
            elif stream not in wanted:
                log("note", f"{stream.name} is left out of the recording (--record-only).")
            elif not track and len(self._tracks) >= MOST_STREAMS:
                log(
                    "warning",
                    f"{stream.name} is not recorded: {MOST_STREAMS} are. Choose with --record-only.",
                )
            else:
                if track is None:
                    self._tracks.append(track := _Track(key, threading.current_thread()))
                work = ("Recording", self._follow, stream, track)
                reader = threading.Thread(
                    target=self._monitor.contain, args=work, name="follower", daemon=True
                )
                reader.start()
                track.reader, started = reader, started + 1
        return started

    def _follow(self, stream: lsl.Stream, track: _Track) -> None:
        try:
            read = (self._open_markers if role_of(stream) == "markers" else self._open_decoder)(stream, track)
        except (UserError, LostError, lsl_driver.LslTimeout):
            if stream.uid not in self._said:
                self._said.add(stream.uid)
                self._monitor.log("warning", f"{stream} does not answer, and is not recorded until it does.")
            self._known.discard(stream.uid)
            return
        finally:
            self._connected.release()
        if self._late:
            self._monitor.log("note", f"Recording {stream.name} ({role_of(stream)}) from now on.")
        with suppress(Lost, LostError):
            while not self._done.is_set():
                read()
            return
        self._known.discard(stream.uid)  # a connection may break while its outlet lives on
        self._monitor.log("note", f"{stream.name} has closed. It is recorded again if it comes back.")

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
            sink = partial(self._monitor.contain, "Recording", recorder.mark, track.number)
            with self._lock:
                track.clock = self._input.marker_clock(stream.name in companion_names(self._source), sink)
        clock = track.clock

        def read() -> None:
            for timestamp, text in source.read():
                clock.add(timestamp, text, lsl.local_clock())

        return read

    def _open_decoder(self, stream: lsl.Stream, track: _Track) -> Callable[[], None]:
        """Its stamps are those of samples, and so are corrected already."""
        inlet, recorder = lsl_driver.connect(stream), self._recorder
        info, clock = inlet.info(lsl_driver.CONNECT_S), lsl_driver.RemoteClock(inlet, stream.host)
        assert recorder is not None
        if not track.number:
            details = {
                item.tag: item.text or "" for item in fromstring(info.as_xml()).iterfind("desc/rtclean/*")
            }
            # With no rate, so that no reader evens out the stamps where the decoder paused.
            channels = lsl.read_channels(info)
            track.number = recorder.declare(
                stream.name, stream.kind, 0.0, channels, stream.source_id, details
            )

        def read() -> None:
            sample, timestamp = inlet.pull_sample(POLL_S)
            if sample is None:
                return
            timestamp += clock.offset(timestamp)
            if stream.numeric:
                recorder.push(track.number, np.array([sample]), np.array([timestamp]))
            else:
                text = sample[0]
                recorder.mark(
                    track.number,
                    timestamp,
                    text.decode(errors="replace") if isinstance(text, bytes) else text,
                )

        return read
