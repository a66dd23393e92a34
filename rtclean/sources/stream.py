"""Everything about the input: any source as µV with true stamps, whatever happens to it."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from rtclean.channels.evidence import FEWEST_ROWS
from rtclean.channels.names import Channel
from rtclean.channels.roles import ChannelMap, map_channels, relabelled, undecided
from rtclean.chunk import Chunk, Event, StampedMarker
from rtclean.errors import UserError, check_size
from rtclean.methods.dsp.resample import REACH, default_factor
from rtclean.provenance import Provenance
from rtclean.sources import lsl
from rtclean.sources.columns import JUDGE_S
from rtclean.sources.conditioning import Conditioner
from rtclean.sources.drivers.base import DeviceInfo, Driver, Ended, Lost, Unavailable
from rtclean.sources.drivers.lsl import LslDriver
from rtclean.sources.drivers.markers import (
    Listener,
    MarkerStream,
    TriggerBox,
    companion_names,
    expects_markers,
)
from rtclean.sources.lsl import local_clock
from rtclean.sources.reconnect import Reconnection, make_driver, wait_for
from rtclean.sources.settings import SourceSettings
from rtclean.timestamps.markers import MarkerClock
from rtclean.timestamps.origin import Arrival

TURN_S = 0.1  # the longest wait between looks at the clock and at markers
PROMPT_S = 0.005  # a caller that is back this soon has left no sample waiting for long
Sink = Callable[[float, str], object]
SILENT_S = 1.0  # the longest wait for a first sample to judge the columns by, and again for the rest
log = logging.getLogger("rtclean")


@dataclass(frozen=True)
class InputInfo:
    name: str
    source_id: str
    sfreq: float  # after any decimation
    ch_names: tuple[str, ...]  # EEG and references
    refs: tuple[str, ...]
    kinds: tuple[str, ...]  # EEG, EMG or EOG for each of ch_names
    notes: tuple[str, ...]  # what was decided, to be shown to the user
    provenance: Provenance | None = None  # these two are the DeviceInfo's
    cleaned_streams: tuple[str, ...] = ()

    @property
    def channels(self) -> list[Channel]:
        """For passing the input on. A reader knows a reference by its type, so a scalp one becomes EMG."""
        return [
            Channel(name, "EMG" if name in self.refs and kind == "EEG" else kind, "microvolts")
            for name, kind in zip(self.ch_names, self.kinds, strict=True)
        ]


class InputStream:
    """Reads `source` (lsl:NAME, brainflow:BOARD, serial:PORT, file:PATH or sim). One thread at a time.

    A simulation passes its own `driver` and `clock`.
    """

    def __init__(
        self,
        source: str,
        settings: SourceSettings | None = None,
        driver: Driver | None = None,
        clock: Callable[[], float] = local_clock,
    ) -> None:
        self._title, self._settings, self._now = source, settings or SourceSettings(), clock
        self._driver = driver or make_driver(source, self._settings)
        self._inbox: deque[Event] = deque(maxlen=1000)  # filled by other threads
        self._marker_clocks: list[tuple[MarkerClock, Sink | None]] = []
        self._unix, self._unix_due = 0.0, 0.0
        self._listeners: list[Listener] = []
        self._markers: MarkerStream | None = None
        self._connected = threading.Event()
        self._reconnection: Reconnection | None = None
        self._lost_since: float | None = None
        self._new_connection = self._ended = False

    def open(
        self, say: Callable[[str], object] = log.warning, cancel: threading.Event | None = None
    ) -> InputInfo:
        """Connect; samples queue from now on. While the source is late it tells `say`.

        Raises UserError if it does not turn up within the `wait` setting, or before `cancel` is set.
        """
        settings = self._settings
        self._found = wait_for(self._driver, self._title, settings, say, cancel or threading.Event())
        self._left = self._now()
        try:
            sfreq, factor, notes = self._plan_rate(self._found)
            self._conditioner = Conditioner(self._found, sfreq, factor, correct=not settings.keep_stamps)
            self._connected.set()
            notes += self._listen_for_markers()
            layout = self._plan_columns(self._found, sfreq)
        except BaseException:
            self.close()
            raise
        self._heard = self._left = self._now()
        found, said = self._found, (*self._found.notes, *layout.notes, *notes)
        roles, cleaning = (
            (layout.ch_names, layout.refs, layout.kinds),
            (found.provenance, found.cleaned_streams),
        )
        return InputInfo(found.name, found.source_id, sfreq / factor, *roles, said, *cleaning)

    def read(self, timeout: float) -> Chunk:
        """Returns as soon as there are samples, markers or events, and empty after `timeout` seconds."""
        chunks, now = self._conditioner.chunks, self._now()
        deadline = now + timeout
        while not chunks:
            due = self._conditioner.due
            self._turn(min(deadline - now, TURN_S, due - now if due > now else TURN_S), now)
            now = self._now()
            self._collect(now)
            if now >= deadline:
                break
        return chunks.popleft() if chunks else self._conditioner.empty

    def gather(self, seconds: float) -> None:
        """Let samples wait this long to be read together, if an LSL source sends at least two meanwhile."""
        if isinstance(self._driver, LslDriver) and seconds * self._found.sfreq >= 2:
            self._driver.gather_s = seconds

    def marker_clock(self, companion: bool = False, sink: Sink | None = None) -> MarkerClock:
        """For one more stream of markers: what is added to it comes out of `read`, on the samples' clock.

        With a `sink`, `read` gives each timestamp and text to that instead.
        """
        clock = MarkerClock(self._conditioner.clock, companion, correct=not self._settings.keep_stamps)
        self._marker_clocks = [*self._marker_clocks, (clock, sink)]
        return clock

    def passed_on(self, streams: Sequence[lsl.Stream]) -> list[lsl.Stream]:
        """Those of `streams` whose markers come out of `read`, or will once it has connected."""
        found = self._markers.among(streams) if self._markers else []
        return found if len(found) == 1 else []

    def drain(self) -> None:
        """Hold nothing back any longer, since the next reads are the last."""
        self._conditioner.flush()
        self._collect(self._now(), hurry=True)

    def close(self) -> None:
        self._ended = True
        while self._listeners:
            self._listeners.pop().close()
        if self._reconnection:
            self._reconnection.close()
        else:
            self._driver.close()

    def _plan_rate(self, found: DeviceInfo) -> tuple[float, int, list[str]]:
        """The source's rate, what it is divided by, and notes on both."""
        settings, channels = self._settings, found.channels
        sfreq = settings.sfreq or found.sfreq
        if not sfreq:
            raise UserError(f"{found.name} states no sampling rate. Give it with --sfreq.")
        check_size(sfreq, len(channels))
        notes = []
        if found.sfreq and sfreq != found.sfreq:
            notes.append(f"The rate is taken as {sfreq:g} Hz, not the {found.sfreq:g} Hz that is stated.")
        factor = settings.decimate or default_factor(sfreq)
        rate = sfreq / factor
        if factor > 1:
            check_size(rate, len(channels))
            notes.append(
                f"{sfreq:g} Hz is decimated by {factor} to {rate:g} Hz, which holds samples back by "
                f"{1000 * REACH / rate:.1f} ms (--decimate 1 keeps the rate)."
            )
        return sfreq, factor, notes

    def _plan_columns(self, found: DeviceInfo, sfreq: float) -> ChannelMap:
        """Where the description leaves a column in doubt, the first samples are awaited to settle it."""
        settings, channels, sample = self._settings, found.channels, found.sample
        labels = settings.labels
        if len(labels) == len(channels):
            channels, labels = relabelled(channels, labels), ()
        in_doubt = found.stamp_kind != "true" and undecided(channels, None if labels else settings)
        first = self._first_samples(sfreq) if in_doubt else []
        if sum(len(chunk.data) for chunk, _ in first) >= max(FEWEST_ROWS, JUDGE_S * sfreq / 2):
            sample = np.concatenate([chunk.data for chunk, _ in first], dtype=float)
        if labels:
            channels = relabelled(channels, labels, sample, sfreq)
        layout = map_channels(channels, settings, sample, sfreq)
        remap = partial(map_channels, channels, settings, sfreq=sfreq)
        self._conditioner.use(layout, remap if in_doubt and sample is None else None)
        self._inbox.extend(Event("warning", text) for text in layout.warnings)
        for chunk, arrival in first:
            self._conditioner.take(chunk, arrival)
        return layout

    def _first_samples(self, sfreq: float) -> list[tuple[Chunk, Arrival]]:
        first: list[tuple[Chunk, Arrival]] = []
        rows, began = 0, self._now()
        deadline = began + SILENT_S
        with suppress(Lost, Ended):  # the next read says so again
            while rows < JUDGE_S * sfreq and began < deadline:
                chunk, now = self._driver.read(TURN_S, 0.0), self._now()
                if chunk is not None:
                    deadline = deadline if first else now + SILENT_S
                    first.append((chunk, self._arrival(began, now)))
                    rows += len(chunk.data)
                self._left = began = now
        return first

    def _listen_for_markers(self) -> list[str]:
        settings, source, notes = self._settings, self._driver, []
        stream, seen = (source.stream, source.neighbours) if isinstance(source, LslDriver) else (None, [])
        markers = None
        if settings.markers and settings.markers.lower() != "none":
            markers = MarkerStream([settings.markers.removeprefix("lsl:")], None, seen)
        elif stream and not settings.markers:
            markers = MarkerStream(companion_names(stream.name), stream, seen)
            if not (markers.among(seen) or expects_markers(stream)):
                markers = None
        report = self._inbox.append
        if markers:
            try:
                markers.open()
                notes.append(f"Markers come from {markers.title}.")
                connected = True
            except UserError as error:
                if settings.markers or not isinstance(error, Unavailable):
                    report(Event("warning", f"Waiting for {markers.title}. {error}"))
                connected = False
            # While the source is away, a marker stream with its name belongs to one that is not used.
            permit = None if settings.markers else self._connected
            own = not settings.markers or settings.markers in companion_names(self._found.name)
            self._listeners.append(Listener(markers, self.marker_clock(own), report, connected, permit))
            self._markers = markers
        if settings.trigger_port:
            box = TriggerBox(settings.trigger_port, settings.trigger_baud)
            box.open()
            self._listeners.append(Listener(box, self.marker_clock(), report, connected=True))
            notes.append(f"Markers come from {box.title}.")
        return notes

    def _turn(self, timeout: float, began: float) -> None:
        """One wait for the source. What comes of it goes to the conditioner."""
        conditioner = self._conditioner
        if self._ended:
            time.sleep(timeout)
            return
        if self._reconnection:
            if self._reconnection.done.wait(timeout):
                self._reconnection, self._new_connection = None, True
                self._heard = self._left = self._now()
                conditioner.restart()
                if (markers := self._markers) and isinstance(self._driver, LslDriver):
                    markers.seen, markers.signal = (
                        self._driver.neighbours,
                        markers.signal and self._driver.stream,
                    )
                self._connected.set()
            return
        try:
            chunk = self._driver.read(timeout, 0.0 if self._lost_since is None else began - self._heard)
        except Lost as reason:
            self._connected.clear()
            self._lose(str(reason))
            self._collect(self._now(), hurry=True)  # by the clock that they were stamped on
            self._reconnection = Reconnection(self._driver, self._found, self._inbox.append)
            return
        except Ended:
            self._ended = True
            self.drain()
            conditioner.tell([Event("ended", f"{self._found.name} has ended.")])
            return
        now = self._now()
        if chunk is None:
            conditioner.release(now)
            if now - self._heard > self._settings.stall and self._found.stamp_kind != "true":
                self._lose(f"no samples for {now - self._heard:.1f} s")
        else:
            if self._lost_since is not None:
                chunk = chunk._replace(events=[self._regain(now), *chunk.events])
            conditioner.take(chunk, self._arrival(began, now))
            self._heard = now
        self._left = now

    def _arrival(self, began: float, now: float) -> Arrival:
        """Of what a read from `began` to `now` has brought."""
        on_time = now - began > PROMPT_S or began - self._left < PROMPT_S
        return Arrival(now, 0.0 if on_time else now - self._left, self._unix_offset(now))

    def _collect(self, now: float, hurry: bool = False) -> None:
        """Pass on what other threads have brought, markers after the samples that settle their time."""
        markers: list[StampedMarker] = []
        events = [self._inbox.popleft() for _ in range(len(self._inbox))]
        for clock, sink in self._marker_clocks:
            if clock.waiting:
                settled, warnings = clock.release(now, self._unix_offset(now), hurry)
                events += warnings
                for marker in settled:
                    sink(*marker) if sink else markers.append(marker)
        if markers or events:
            self._conditioner.chunks.append(self._conditioner.empty._replace(markers=markers, events=events))

    def _unix_offset(self, now: float) -> float:
        if now >= self._unix_due:
            self._unix, self._unix_due = lsl.unix_offset(), now + TURN_S
        return self._unix

    def _lose(self, reason: str) -> None:
        self._conditioner.release()
        if self._lost_since is None:
            self._lost_since = self._heard
            message = f"Lost the source {self._found.name}: {reason}. Waiting for it."
            self._conditioner.tell([Event("lost", message)])

    def _regain(self, now: float) -> Event:
        name, away = self._found.name, now - (self._lost_since or now)
        again, self._lost_since, self._new_connection = self._new_connection, None, False
        if again:
            return Event("reconnected", f"Reconnected to {name} after {away:.1f} s.")
        return Event("resumed", f"Samples from {name} have resumed after {away:.1f} s.")
