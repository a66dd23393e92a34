"""Markers that come by a way of their own: an LSL marker stream, or a trigger box on a serial port.

Each has a thread, so that a marker is stamped on time whatever the signal's source is doing.
Both try once in `open`, or raise UserError, and wait up to POLL_S in `read`, or raise Lost.
"""

import math
import re
import threading
from collections.abc import Callable, Sequence

import numpy as np
import pylsl
from pylsl.util import LostError

from rtclean.channels.events import ends_pulse, marker_event
from rtclean.channels.triggers import TriggerLine
from rtclean.chunk import Event, StampedMarker
from rtclean.errors import UserError
from rtclean.sources import lsl
from rtclean.sources.drivers.base import Lost, Unavailable
from rtclean.sources.drivers.lsl import RemoteClock, connect, full_info, matching
from rtclean.sources.drivers.ports import Port
from rtclean.sources.lsl import Stream, local_clock
from rtclean.timestamps.markers import MarkerClock

POLL_S = 0.2
EXPECT_S = 5.0  # for a program to open its marker stream after its signal's


class MarkerStream:
    """`names` are alternatives. With a `signal`, only a stream of that one's own program is wanted.

    `seen` is the result of a search that has just been made, which saves the next `open` its own.
    """

    def __init__(self, names: Sequence[str], signal: Stream | None, seen: Sequence[Stream]) -> None:
        self.title, self._name = f"the marker stream {names[0]!r}", ""
        self._labels: list[str] = []
        self._names, self.signal, self.seen = names, signal, seen
        self._published = len(lsl.published_ids())
        self._link: tuple[pylsl.StreamInlet, RemoteClock] | None = None
        self._level: list[float] | None = None  # the latest sample, if the stream is sampled
        self._line: TriggerLine | None = None  # and has one column

    def among(self, streams: Sequence[Stream]) -> list[Stream]:
        own = set(lsl.published_ids()[self._published :])  # what comes of passing these markers on
        streams = [s for s in streams if s.source_id not in own or s.kind == lsl.PLAY]
        found = [s for name in self._names for s in matching(name, streams)]
        if (signal := self.signal) is None:
            return found
        # Where a program runs twice, each one's streams were made together.
        began = signal.handle.created_at()
        found = sorted(
            (s for s in found if s.host == signal.host), key=lambda s: abs(s.handle.created_at() - began)
        )
        return found[:1]

    def open(self) -> None:
        streams, self.seen = self.seen or lsl.find_streams(0.7), ()
        found = self.among(streams)
        if len(found) > 1:
            raise UserError(f"Several streams match: {'; '.join(map(str, found))}. Choose with --markers.")
        if not found:
            raise Unavailable(f"Available: {', '.join(s.name for s in streams) or 'none'}.")
        columns = lsl.read_channels(full_info(found[0])) if found[0].n_channels > 1 else ()
        self._labels = [column.name for column in columns]
        inlet, self._name = connect(found[0]), found[0].name
        self.title = f"the marker stream {self._name!r}"
        self._link = inlet, RemoteClock(inlet, found[0].host)
        sampled = found[0].numeric and found[0].sfreq
        self._level = [] if sampled else None
        self._line = TriggerLine(found[0].sfreq) if sampled and found[0].n_channels == 1 else None

    def read(self) -> list[StampedMarker]:
        assert self._link is not None
        inlet, clock = self._link
        try:
            sample, stamp = inlet.pull_sample(POLL_S)
        except LostError:
            raise Lost("it has closed") from None
        if sample is None:
            return []
        if self._line:
            codes = self._line.codes(np.array(sample, float), [stamp])
            return [(at + clock.offset(at), text) for at, text in codes]
        if self._level is not None:
            before, self._level = self._level, list(sample)
            if self._level == before or not any(self._level):
                return []
        cells, age = marker_event(self._labels, sample)
        text = ",".join(v.decode(errors="replace") if isinstance(v, bytes) else f"{v:.10g}" for v in cells)
        return [] if ends_pulse(self._name, text) else [(stamp + clock.offset(stamp) - age, text)]

    def close(self) -> None:
        self._link, self.seen = None, ()


def companion_names(name: str) -> list[str]:
    """What the program behind the stream `name` would call its marker stream."""
    names = [f"{name}-Markers", f"{name}-markers"]
    if gtec := re.fullmatch(r"g\.USBamp-(.+)", name):  # g.HIamp's program calls its signal that too
        return [f"gUSBamp-{gtec[1]}Markers", f"gHIamp-{gtec[1]}Markers", *names]
    if eego := re.fullmatch(r"eegoSports (.+)", name):
        return [f"eegoSports-{eego[1]}_markersMarkers", *names]
    return names


def expects_markers(stream: Stream) -> bool:
    """Whether its program is known to have a marker stream, which it may open a moment after the signal's."""
    return stream.kind == lsl.PLAY if stream.kind else stream.name.startswith(("g.USBamp", "eegoSports "))


class TriggerBox:
    """Each byte but 0, which only resets the lines, is a marker: its value, stamped on arrival."""

    def __init__(self, port: str, baud: int) -> None:
        self.title = f"the trigger box on {port}"
        self._port = Port(port, baud)
        self.open, self.close = self._port.open, self._port.close

    def read(self) -> list[StampedMarker]:
        codes = self._port.read(POLL_S)
        now = local_clock()
        return [(now, str(code)) for code in codes if code]


class Listener:
    """Keeps a marker source connected, gives its markers to `clock` and any trouble to `report`.

    With a `permit`, it makes a new connection only while that is set: the markers are the signal's own.
    """

    def __init__(
        self,
        source: MarkerStream | TriggerBox,
        clock: MarkerClock,
        report: Callable[[Event], None],
        connected: bool,
        permit: threading.Event | None = None,
    ) -> None:
        self._source, self._clock, self._report, self._permit = source, clock, report, permit
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, args=(connected,), name="markers", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stop.set()
        self._thread.join(3.0)

    def _run(self, connected: bool) -> None:
        source, overdue = self._source, local_clock() + EXPECT_S if self._permit else math.inf
        while not self._stop.is_set():
            try:
                if connected := connected or self._connect():
                    overdue = math.inf
                    for timestamp, text in source.read():
                        self._clock.add(timestamp, text, local_clock())
            except Lost as reason:
                connected = False
                source.close()
                self._report(Event("warning", f"Lost {source.title}: {reason}. Waiting for it."))
            except UserError as error:
                if local_clock() > overdue:
                    overdue, text = math.inf, f"No triggers can come, since {source.title} has not appeared."
                    self._report(Event("warning", f"{text} {error} Name another with --markers, or none."))
                self._stop.wait(0.3)
        source.close()

    def _connect(self) -> bool:
        permit = self._permit
        if permit and not permit.wait(POLL_S):
            return False
        self._source.open()
        if permit and not permit.is_set():  # withdrawn during the search
            self._source.close()
            return False
        self._report(Event("warning", f"Markers now come from {self._source.title}."))
        return True
