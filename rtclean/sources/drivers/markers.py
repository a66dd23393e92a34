"""Markers that come apart from the signal: by an LSL marker stream, or a trigger box on a serial port.

Each has a thread, so that a marker is stamped on time whatever the signal's source is doing.
For both, `open` tries once or raises UserError, and `read` waits up to POLL_S or raises Lost.
"""

import math
import re
import threading
from collections.abc import Callable, Sequence

import numpy as np
import pylsl
from pylsl.util import LostError

from rtclean.channels.triggers import TriggerLine, ends_pulse, marker_event
from rtclean.chunk import Event, StampedMarker
from rtclean.errors import UserError
from rtclean.sources import lsl
from rtclean.sources.drivers.base import Driver, Lost, Unavailable
from rtclean.sources.drivers.lsl import LslDriver, RemoteClock, connect, full_info, matching
from rtclean.sources.drivers.serial import Port
from rtclean.sources.lsl import Stream, local_clock
from rtclean.sources.lsl_watch import SEARCH_S, watch
from rtclean.sources.settings import parse_source
from rtclean.timestamps.markers import MarkerClock

POLL_S = 0.2
EXPECT_S = 5.0  # for a program to open its marker stream after its signal's


class MarkerStream:
    """`names` are alternatives. With a `signal`, only a stream from that signal's program is wanted.

    `seen` is the result of a search that has just been made, so that the next `open` need not search.
    """

    def __init__(self, names: Sequence[str], signal: Stream | None, seen: Sequence[Stream]) -> None:
        self.names, self._signal, self._seen = names, signal, seen
        self._known: Sequence[Stream] | None = None  # what the last search found
        self.title = f"the marker stream {names[0]!r}"
        self._n_published = lsl.n_published()  # later outlets of this process may pass these markers on
        self._inlet: pylsl.StreamInlet | None = None
        self._clock: RemoteClock | None = None

    @property
    def is_open(self) -> bool:
        return self._inlet is not None

    def among(self, streams: Sequence[Stream]) -> list[Stream]:
        """Those of `streams` that this could be."""
        streams = lsl.without_own(streams, since=self._n_published)
        found = [stream for name in self.names for stream in matching(name, streams)]
        signal = self._signal
        if signal is None:
            return found
        # Where a program runs twice, each instance made its two streams at about the same time.
        found = [stream for stream in found if stream.host == signal.host]
        return sorted(found, key=lambda stream: abs(stream.created_at - signal.created_at))[:1]

    def follow(self, driver: LslDriver) -> None:
        """Look beside the signal's new stream from now on, since `driver` has reconnected."""
        self._seen = driver.neighbours
        if self._signal:
            self._signal = driver.stream

    def open(self) -> None:
        self._known = streams = self._seen or self._search()
        self._seen = ()
        found = self.among(streams)
        if len(found) > 1:
            raise UserError(f"Several streams match: {'; '.join(map(str, found))}. Choose with --markers.")
        if not found:
            raise Unavailable(f"Available: {', '.join(s.name for s in streams) or 'none'}.")
        self._stream = stream = found[0]
        channels = lsl.read_channels(full_info(stream)) if stream.n_channels > 1 else ()
        self._ch_names = [channel.name for channel in channels]
        self._inlet = connect(stream)
        self._clock = RemoteClock(self._inlet, stream.host)
        self.title = f"the marker stream {stream.name!r}"
        # Numbers at a regular rate are levels, as in a trigger column: only a change is a marker.
        self._sampled = stream.numeric and stream.sfreq > 0
        self._line = TriggerLine(stream.sfreq) if self._sampled and stream.n_channels == 1 else None
        self._levels: list[float] = []

    def _search(self) -> Sequence[Stream]:
        if self._known is None:
            return lsl.find_streams(SEARCH_S)
        for streams in watch(self._known):
            if any(stream.uid not in {old.uid for old in self._known} for stream in self.among(streams)):
                break
        return streams

    def read(self) -> list[StampedMarker]:
        assert self._inlet is not None and self._clock is not None
        try:
            sample, timestamp = self._inlet.pull_sample(POLL_S)
        except LostError:
            raise Lost("it has closed") from None
        if sample is None:
            return []
        if self._line:
            codes = self._line.codes(np.array(sample, float), [timestamp])
            return [(time + self._clock.offset(time), text) for time, text in codes]
        if self._sampled:
            before, self._levels = self._levels, list(sample)
            if self._levels == before or not any(self._levels):
                return []
        values, age = marker_event(self._ch_names, sample)
        text = ",".join(v.decode(errors="replace") if isinstance(v, bytes) else f"{v:.10g}" for v in values)
        if ends_pulse(self._stream.name, text):
            return []
        return [(timestamp + self._clock.offset(timestamp) - age, text)]

    def close(self) -> None:
        self._inlet = self._clock = None  # an inlet closes with its last reference
        self._seen = ()


def markers_for(driver: Driver, wanted: str | None) -> MarkerStream | None:
    """The stream that --markers names, or else the one from the program behind the open `driver`, if any."""
    signal, seen = (driver.stream, driver.neighbours) if isinstance(driver, LslDriver) else (None, [])
    if wanted:
        if wanted.lower() == "none":
            return None
        source = parse_source(wanted)
        return MarkerStream([source.name if source.kind == "lsl" and source.name else wanted], None, seen)
    if signal is None:
        return None
    markers = MarkerStream(companion_names(signal.name), signal, seen)
    # These programs are known to have a marker stream, which they may open a moment after the signal's.
    amplifier = not signal.kind and signal.name.startswith(("g.USBamp", "eegoSports "))
    return markers if amplifier or signal.kind == lsl.PLAY or markers.among(seen) else None


def companion_names(name: str) -> list[str]:
    """What the program behind the stream `name` would call its marker stream."""
    names = [f"{name}-Markers", f"{name}-markers"]
    if gtec := re.fullmatch(r"g\.USBamp-(.+)", name):  # g.HIamp's program calls its signal that too
        return [f"gUSBamp-{gtec[1]}Markers", f"gHIamp-{gtec[1]}Markers", *names]
    if eego := re.fullmatch(r"eegoSports (.+)", name):
        return [f"eegoSports-{eego[1]}_markersMarkers", *names]
    return names


class TriggerBox(Port):
    """Each byte is a marker of its value, stamped on arrival. A 0 only resets the lines."""

    @property
    def title(self) -> str:
        return f"the trigger box on {self.name}"

    def read(self) -> list[StampedMarker]:
        codes = self.read_bytes(POLL_S)
        now = local_clock()
        return [(now, str(code)) for code in codes if code]


class Listener:
    """Keeps a marker source connected, gives its markers to `clock` and any trouble to `report`.

    With a `permit`, it makes a new connection only while that event is set.
    """

    def __init__(
        self,
        source: MarkerStream | TriggerBox,
        clock: MarkerClock,
        report: Callable[[Event], None],
        permit: threading.Event | None = None,
    ) -> None:
        self._source, self._clock, self._report, self._permit = source, clock, report, permit
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="markers", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stop.set()
        self._thread.join(3.0)

    def _run(self) -> None:
        source = self._source
        warn_at = local_clock() + EXPECT_S if self._permit else math.inf
        while not self._stop.is_set():
            try:
                if not source.is_open:
                    self._connect()
                if source.is_open:
                    warn_at = math.inf
                    for timestamp, text in source.read():
                        self._clock.add(timestamp, text, local_clock())
            except Lost as reason:
                source.close()
                self._report(Event("warning", f"Lost {source.title}: {reason}. Waiting for it."))
            except UserError as error:
                if local_clock() > warn_at:
                    warn_at = math.inf
                    problem = f"No triggers can come, since {source.title} has not appeared. {error}"
                    self._report(Event("warning", f"{problem} Name another with --markers, or none."))
                # A search takes its own time, and a pause after it would miss a stream's first markers.
                self._stop.wait(0.3 if isinstance(source, TriggerBox) else 0.005)
        source.close()

    def _connect(self) -> None:
        if self._permit and not self._permit.wait(POLL_S):
            return
        self._source.open()
        if self._permit and not self._permit.is_set():  # it was withdrawn during the search
            self._source.close()
        else:
            self._report(Event("warning", f"Markers now come from {self._source.title}."))
