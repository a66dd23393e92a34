"""Reads any source as µV with true timestamps, and carries on through its losses and restarts."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from rtclean.channels.evidence import MIN_SAMPLES
from rtclean.channels.names import Channel
from rtclean.channels.roles import ChannelMap, map_channels, relabelled, undecided
from rtclean.chunk import Chunk, Event, StampedMarker
from rtclean.errors import UserError, check_size, unknown
from rtclean.methods.dsp.resample import REACH, default_factor
from rtclean.provenance import Provenance
from rtclean.sources import lsl
from rtclean.sources.conditioning import JUDGE_S, Conditioner
from rtclean.sources.drivers.base import Driver, Ended, Lost, Unavailable
from rtclean.sources.drivers.lsl import LslDriver
from rtclean.sources.drivers.markers import Listener, MarkerStream, TriggerBox, companion_names, markers_for
from rtclean.sources.reconnect import FORMS, Reconnection, make_driver, wait_for
from rtclean.sources.settings import SourceSettings, parse_source, unused_settings
from rtclean.timestamps.markers import MarkerClock
from rtclean.timestamps.origin import Arrival

POLL_S = 0.1  # the longest wait for the source before markers and events are passed on
PROMPT_S = 0.005  # a read that waits this long, or begins this soon after the last, finds no backlog
SILENT_S = 1.0  # the longest wait for a first sample to judge the columns by, and again for the rest
SUSPENDED_S = 1.0  # a read that comes back this late was held up by our own computer
MarkerSink = Callable[[float, str], object]
log = logging.getLogger("rtclean")


@dataclass(frozen=True)
class InputInfo:
    """What `InputStream.read` gives. A `DeviceInfo` describes the same source before it is conditioned."""

    name: str
    source_id: str
    sfreq: float  # after any decimation
    ch_names: tuple[str, ...]  # EEG and references
    refs: tuple[str, ...]
    kinds: tuple[str, ...]  # EEG, EMG or EOG for each of ch_names
    notes: tuple[str, ...] = ()  # what was decided, to be shown to the user
    provenance: Provenance | None = None  # how rtclean has cleaned it already
    cleaned_streams: tuple[str, ...] = ()  # the names of the cleaned streams in the same file
    mains: int | None = None  # Hz, if a file states it

    @property
    def channels(self) -> list[Channel]:
        """For passing the input on. A reader knows a reference by its type, so a scalp one becomes EMG."""
        return [
            Channel(name, "EMG" if name in self.refs and kind == "EEG" else kind, "microvolts")
            for name, kind in zip(self.ch_names, self.kinds, strict=True)
        ]


class InputStream:
    """Reads `source`, such as lsl:NAME or sim. Only one thread at a time may use it.

    A simulation passes its own `driver` and `clock`.
    """

    def __init__(
        self,
        source: str,
        settings: SourceSettings | None = None,
        driver: Driver | None = None,
        clock: Callable[[], float] = lsl.local_clock,
    ) -> None:
        self._source = parse_source(source)
        self._settings = settings or SourceSettings()
        self._now = clock
        driver = driver or make_driver(self._source, self._settings)
        if driver is None:
            raise unknown("source", source, FORMS)
        self._driver = driver
        self._inbox: deque[Event] = deque(maxlen=1000)  # filled by other threads
        self._marker_clocks: list[tuple[MarkerClock, MarkerSink | None]] = []
        self._marker_stream: MarkerStream | None = None
        self._listeners: list[Listener] = []
        self._unix = self._unix_expires = 0.0  # a cache of lsl.unix_offset()
        self._connected = threading.Event()
        self._reconnection: Reconnection | None = None
        self._lost_since: float | None = None
        self._new_connection = self._ended = False

    def open(
        self, say: Callable[[str], object] = log.warning, cancel: threading.Event | None = None
    ) -> InputInfo:
        """Connect; samples queue from now on. While the source is late, `say` gets messages for the user.

        Raises UserError if it does not turn up within the `wait` setting, or before `cancel` is set.
        """
        settings = self._settings
        device = wait_for(self._driver, self._source, settings, say, cancel or threading.Event())
        self._device = device
        self._last_read = self._now()
        try:
            sfreq, factor, notes = self._plan_rate()
            self._conditioner = Conditioner(device, sfreq, factor, correct=not settings.keep_stamps)
            self._connected.set()
            notes += self._listen_for_markers()
            if device.layout:
                layout = device.layout
                self._conditioner.use(layout)
            else:
                layout = self._plan_columns(sfreq)
        except BaseException:
            self.close()
            raise
        self._inbox.extend(Event("warning", text) for text in layout.warnings)
        self._last_sample = self._last_read = self._now()
        return InputInfo(
            name=device.name,
            source_id=device.source_id,
            sfreq=sfreq / factor,
            ch_names=layout.ch_names,
            refs=layout.refs,
            kinds=layout.kinds,
            notes=(*device.notes, *layout.notes, *notes, *unused_settings(self._source, settings)),
            provenance=device.provenance,
            cleaned_streams=device.cleaned_streams,
            mains=device.mains,
        )

    def read(self, timeout: float) -> Chunk:
        """Returns as soon as there are samples, markers or events, and empty after `timeout` seconds."""
        conditioner = self._conditioner
        now = self._now()
        deadline = now + timeout
        while not conditioner.chunks:
            wait = min(deadline - now, POLL_S)
            if conditioner.due > now:
                wait = min(wait, conditioner.due - now)
            if self._ended:
                time.sleep(wait)
            elif self._reconnection:
                if self._reconnection.done.wait(wait):
                    self._use_new_connection()
            else:
                self._read_driver(wait, now)
            now = self._now()
            self._collect(now)
            if now >= deadline:
                break
        return conditioner.chunks.popleft() if conditioner.chunks else conditioner.empty

    def gather(self, seconds: float) -> None:
        """Let samples wait this long to be read together, if an LSL source sends at least two meanwhile."""
        if isinstance(self._driver, LslDriver) and seconds * self._device.sfreq >= 2:
            self._driver.gather_s = seconds

    def marker_clock(self, companion: bool = False, sink: MarkerSink | None = None) -> MarkerClock:
        """For one more stream of markers: what is added to it comes out of `read`, on the samples' clock.

        With a `sink`, `read` gives each timestamp and text to that instead.
        """
        clock = MarkerClock(self._conditioner.clock, companion, correct=not self._settings.keep_stamps)
        self._marker_clocks = [*self._marker_clocks, (clock, sink)]  # a copy, as `read` may be iterating
        return clock

    def passed_on(self, streams: Sequence[lsl.Stream]) -> list[lsl.Stream]:
        """Those of `streams` whose markers come out of `read`, or will once it has connected."""
        found = self._marker_stream.among(streams) if self._marker_stream else []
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

    def _plan_rate(self) -> tuple[float, int, list[str]]:
        """The source's rate, the factor of its decimation, and notes on both."""
        device = self._device
        sfreq = self._settings.sfreq or device.sfreq
        if not sfreq:
            raise UserError(f"{device.name} states no sampling rate. Give it with --sfreq.")
        check_size(sfreq, len(device.channels))
        notes = []
        if device.sfreq and sfreq != device.sfreq:
            notes.append(f"The rate is taken as {sfreq:g} Hz, not the {device.sfreq:g} Hz that is stated.")
        factor = self._settings.decimate or default_factor(sfreq)
        if factor > 1:
            check_size(sfreq / factor, len(device.channels))
            notes.append(
                f"{sfreq:g} Hz is decimated by {factor} to {sfreq / factor:g} Hz, which holds samples back "
                f"by {1000 * REACH * factor / sfreq:.1f} ms (--decimate 1 keeps the rate)."
            )
        return sfreq, factor, notes

    def _plan_columns(self, sfreq: float) -> ChannelMap:
        """Where the description leaves a column in doubt, the first samples are awaited to settle it."""
        settings = self._settings
        channels, labels = self._device.channels, settings.labels
        if len(labels) == len(channels):
            channels, labels = relabelled(channels, labels), ()
        # Labels for the electrodes alone cannot be placed yet, and the other settings may use those names.
        unclear = self._device.may_hide_counter or bool(undecided(channels, None if labels else settings))
        in_doubt = unclear and self._device.stamp_kind != "true"
        first_reads = self._read_first_samples(sfreq) if in_doubt else []
        sample = None
        if sum(len(chunk.data) for chunk, _ in first_reads) >= max(MIN_SAMPLES, JUDGE_S * sfreq / 2):
            sample = np.concatenate([chunk.data for chunk, _ in first_reads], dtype=float)
        if labels:
            channels = relabelled(channels, labels, sample, sfreq)
        layout_from = partial(map_channels, channels, settings, sfreq=sfreq)
        layout = layout_from(sample)
        self._conditioner.use(layout, remap=layout_from if in_doubt and sample is None else None)
        for chunk, arrival in first_reads:
            self._conditioner.take(chunk, arrival)
        return layout

    def _read_first_samples(self, sfreq: float) -> list[tuple[Chunk, Arrival]]:
        reads: list[tuple[Chunk, Arrival]] = []
        n_samples = 0
        began = self._now()
        deadline = began + SILENT_S
        with suppress(Lost, Ended):  # the next read raises it again
            while n_samples < JUDGE_S * sfreq and began < deadline:
                chunk = self._driver.read(POLL_S, 0.0)
                now = self._now()
                if chunk is not None:
                    if not reads:
                        deadline = now + SILENT_S
                    reads.append((chunk, self._arrival(began, now)))
                    n_samples += len(chunk.data)
                self._last_read = began = now
        return reads

    def _listen_for_markers(self) -> list[str]:
        """Start on the marker stream and the trigger box, where there are any. Returns notes."""
        settings = self._settings
        report = self._inbox.append
        notes = []
        self._marker_stream = markers = markers_for(self._driver, settings.markers)
        if markers:
            try:
                markers.open()
                notes.append(f"Markers come from {markers.title}.")
            except UserError as error:
                if settings.markers or not isinstance(error, Unavailable):
                    report(Event("warning", f"Waiting for {markers.title}. {error}"))
            companion = not settings.markers or markers.names[0] in companion_names(self._device.name)
            # While the source is away, a marker stream with its name belongs to an unused amplifier.
            permit = None if settings.markers else self._connected
            self._listeners.append(Listener(markers, self.marker_clock(companion), report, permit))
        if settings.trigger_port:
            box = TriggerBox(settings.trigger_port, settings.trigger_baud)
            box.open()
            self._listeners.append(Listener(box, self.marker_clock(), report))
            notes.append(f"Markers come from {box.title}.")
        return notes

    def _read_driver(self, timeout: float, began: float) -> None:
        """Wait once for the source, and give the outcome to the conditioner."""
        silent = 0.0 if self._lost_since is None else began - self._last_sample
        try:
            chunk = self._driver.read(timeout, silent)
        except Lost as reason:
            self._connected.clear()
            self._report_loss(str(reason))
            self._collect(self._now(), hurry=True)  # waiting markers belong to the old connection's clock
            self._reconnection = Reconnection(self._driver, self._device, self._inbox.append)
            return
        except Ended:
            self._ended = True
            self.drain()
            self._conditioner.pass_on(events=[Event("ended", f"{self._device.name} has ended.")])
            return
        now = self._now()
        if chunk is None:
            self._conditioner.release(now)
            if now - self._last_read > timeout + SUSPENDED_S and self._lost_since is None:
                self._last_sample += now - self._last_read  # we were not listening: no fault of the source
            if now - self._last_sample > self._settings.stall and self._device.stamp_kind != "true":
                self._report_loss(f"no samples for {now - self._last_sample:.1f} s")
        else:
            if self._lost_since is not None:
                chunk = chunk._replace(events=[self._return_event(now - self._lost_since), *chunk.events])
                self._lost_since = None
                self._new_connection = False
            self._conditioner.take(chunk, self._arrival(began, now))
            self._last_sample = now
        self._last_read = now

    def _use_new_connection(self) -> None:
        self._reconnection = None
        self._new_connection = True
        self._last_sample = self._last_read = self._now()
        self._conditioner.restart()
        if self._marker_stream and isinstance(self._driver, LslDriver):
            self._marker_stream.follow(self._driver)
        self._connected.set()

    def _arrival(self, began: float, now: float) -> Arrival:
        """The arrival of the samples that a read from `began` to `now` has brought."""
        prompt = now - began > PROMPT_S or began - self._last_read < PROMPT_S
        return Arrival(now, doubt=0.0 if prompt else now - self._last_read, unix=self._unix_offset(now))

    def _collect(self, now: float, hurry: bool = False) -> None:
        """Pass on what other threads have brought. Markers follow the samples that settle their time."""
        markers: list[StampedMarker] = []
        events = [self._inbox.popleft() for _ in range(len(self._inbox))]
        for clock, sink in self._marker_clocks:
            if clock.waiting:
                settled, warnings = clock.release(now, self._unix_offset(now), hurry)
                events += warnings
                if sink:
                    for timestamp, text in settled:
                        sink(timestamp, text)
                else:
                    markers += settled
        if markers or events:
            self._conditioner.pass_on(markers, events)

    def _unix_offset(self, now: float) -> float:
        if now >= self._unix_expires:
            self._unix = lsl.unix_offset()
            self._unix_expires = now + POLL_S
        return self._unix

    def _report_loss(self, reason: str) -> None:
        self._conditioner.release()
        if self._lost_since is None:
            self._lost_since = self._last_sample
            message = f"Lost the source {self._device.name}: {reason}. Waiting for it."
            self._conditioner.pass_on(events=[Event("lost", message)])

    def _return_event(self, away: float) -> Event:
        if self._new_connection:
            return Event("reconnected", f"Reconnected to {self._device.name} after {away:.1f} s.")
        return Event("resumed", f"Samples from {self._device.name} have resumed after {away:.1f} s.")
