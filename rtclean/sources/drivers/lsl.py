"""The `lsl:` source."""

import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np
import pylsl
from pylsl.util import LostError
from pylsl.util import TimeoutError as LslTimeout

from rtclean.chunk import Chunk
from rtclean.errors import MAX_CHANNELS, MAX_SFREQ, UserError, check_size, unknown
from rtclean.provenance import Provenance
from rtclean.sources import lsl
from rtclean.sources.drivers.base import DeviceInfo, Lost, Unavailable
from rtclean.sources.lsl import Stream, local_clock
from rtclean.timestamps.corrector import STEP_S
from rtclean.timestamps.markers import UNIX_TIME

MAX_PULL = 4096  # samples
CONNECT_S = 2.0
RENEW_S = 5.0  # how often a silent stream gets a new inlet
OTHER_CLOCK_S = 10.0  # a first timestamp this far from now may be another computer's
LIKE_EEG = ("EXG", "SIGNAL")  # the types that Mentalab's and OpenViBE's programs give
# liblsl asks its KnownPeers only 0.5 s into a search, so quick searches alone might never find them.
SEARCHES_S = (0.7, 0.25, 0.25)


class RemoteClock:
    """LSL's own measure of the sender's clock against ours. Another computer's takes 0.64 s to make."""

    def __init__(self, inlet: pylsl.StreamInlet, host: str) -> None:
        self._inlet = inlet
        self._same_host = host == socket.gethostname()
        self._measured = self._measure(0.0 if self._same_host else CONNECT_S)  # the first call starts it
        self._offset = 0.0 if self._same_host or self._measured is None else self._measured
        self._settled = not self._same_host
        self._last_arrival = local_clock()
        self._due = 0.0  # the next measurement

    def settle(self, timestamp: float) -> None:
        """Two computers may share a name. If the first timestamp suggests that, wait for a measurement."""
        if self._settled:
            return
        self._settled = True
        if abs(local_clock() - timestamp) > OTHER_CLOCK_S and timestamp < UNIX_TIME:
            measured = self._measure(CONNECT_S)
            if measured is not None and abs(measured) >= 0.1:
                self._same_host = False
                self._offset = self._measured = measured

    def offset(self, timestamp: float) -> float:
        """What to add to a timestamp that has just arrived."""
        self.settle(timestamp)
        self._last_arrival = now = local_clock()
        if not self._same_host and now >= self._due:
            self._due = now + 2.0
            before, self._measured = self._measured, self._measure(0.0)
            # Only drift is followed. A jump is a step that the timestamps have shown already.
            if before is not None and self._measured is not None and abs(self._measured - before) < STEP_S:
                self._offset += self._measured - before
        return 0.0 if timestamp > UNIX_TIME else self._offset  # Unix time is on nobody's LSL clock

    def last_arrival(self) -> float:
        """When the newest sample came, on the sender's clock."""
        return self._last_arrival - self._offset

    def _measure(self, timeout: float) -> float | None:
        try:
            return self._inlet.time_correction(timeout)
        except (LslTimeout, LostError):
            return None


def connect(stream: Stream, timeout: float = CONNECT_S) -> pylsl.StreamInlet:
    """A subscribed inlet. liblsl's own recovery is off: it would reattach to a stream of another rate."""
    inlet = pylsl.StreamInlet(stream.handle, max_buflen=lsl.BUFFER_S, recover=False, as_numpy=True)
    with _answer_from(stream):
        inlet.open_stream(timeout)
    return inlet


def full_info(stream: Stream) -> pylsl.StreamInfo:
    with _answer_from(stream):
        return pylsl.StreamInlet(stream.handle, max_buflen=1, recover=False).info(CONNECT_S)


@contextmanager
def _answer_from(stream: Stream) -> Iterator[None]:
    try:
        yield
    except (LslTimeout, LostError):
        raise Unavailable(f"The LSL stream {stream} does not answer. Is a firewall in the way?") from None


def describe(stream: Stream) -> DeviceInfo:
    """What a stream says of itself. It is not subscribed to."""
    if not stream.numeric:
        raise UserError(f"The LSL stream {stream} carries text, not a signal.")
    if stream.n_channels > MAX_CHANNELS or stream.sfreq > MAX_SFREQ:
        check_size(stream.sfreq, stream.n_channels)  # before liblsl sets memory aside for it
    full = full_info(stream)
    channels = lsl.read_channels(full)
    if stream.name.startswith("eegoSports ") and not stream.kind:  # it may call volts microvolts
        channels = tuple(replace(c, unit="") if c.unit == "microvolts" else c for c in channels)
    usbamp = stream.name.startswith("g.USBamp") and not stream.kind
    # g.Pype's stream can have any name, but states its amplifier's serial number in a place of its own.
    gpype = stream.name == "gpype_lsl" or full.desc().child("device").child_value("serial") != ""
    return DeviceInfo(
        name=stream.name,
        source_id=stream.source_id,
        sfreq=stream.sfreq,
        channels=channels,
        notes=("Recognised the g.USBamp layout.",) if usbamp else (),
        stamp_kind="relayed" if stream.kind else "own",
        provenance=Provenance.stated_in(lsl.read_meta(full)),
        may_hide_counter=gpype,
    )


def matching(wanted: str, streams: Sequence[Stream]) -> list[Stream]:
    """The streams that `wanted` means: a name, a source id or NAME@HOST; if empty, any amplifier's EEG."""
    if not wanted:
        raw = [s for s in streams if s.numeric and s.kind in ("", lsl.PLAY)]
        typed = [s for s in raw if s.type.strip().upper() == "EEG"]
        return typed or [s for s in raw if s.type.strip().upper() in LIKE_EEG]
    named = [s for s in streams if s.name == wanted]
    return named or [s for s in streams if wanted in (s.source_id, s.uid, f"{s.name}@{s.host}")]


class LslDriver:
    """`wanted` is as `matching` takes it. After a loss, only a stream that can be the same one is taken."""

    def __init__(self, wanted: str) -> None:
        self._wanted = wanted
        self._inlet: pylsl.StreamInlet | None = None
        self._clock: RemoteClock | None = None
        self._last_arrival = 0.0  # of the newest sample before a loss, on the sender's clock
        self._renew_at = 0.0  # the seconds of silence after which the inlet is replaced
        self._resolver: pylsl.ContinuousResolver | None = None  # searches only during a silence
        self._searches = 0
        self._n_published = 0  # how many outlets this process had made when it first connected
        self._abandoned: set[str] = set()  # uids of silent streams that were left for a newer one
        self._first: DeviceInfo | None = None  # what a later stream must fit
        self._refused: dict[str, DeviceInfo] = {}  # by uid: streams of the right name that do not fit
        self._gather_until = 0.0
        self.gather_s = 0.0  # how long samples that come in quick succession may wait to be read together
        self.stream: Stream | None = None
        self.neighbours: list[Stream] = []  # every stream that the last search found

    def open(self) -> DeviceInfo:
        """On reconnecting, a stream that does not fit is described if there is no other, but never read."""
        self.neighbours = lsl.find_streams(SEARCHES_S[self._searches % len(SEARCHES_S)])
        self._searches += 1
        stream, info = self._choose(self._candidates(self.neighbours))
        if self._first and self._first.difference(info):
            return info
        self._use(connect(stream), stream)
        if self._first is None:
            self._n_published = lsl.n_published()
        self.stream, self._first = stream, info
        self._searches = 1  # the next reconnection begins with the quick searches
        return info

    def read(self, timeout: float, silent: float = 0.0) -> Chunk | None:
        if silent:
            self._handle_silence(silent)
        elif self._resolver:
            self._resolver = None
            self._renew_at = RENEW_S
        inlet, clock = self._inlet, self._clock
        assert inlet is not None and clock is not None
        try:
            data, timestamps = self._pull_first(inlet, timeout)
        except LostError:
            raise Lost("its LSL stream has closed") from None
        if not len(timestamps):
            return None
        clock.settle(timestamps.item(0))  # this may wait, so it comes before the newest samples are pulled
        # Not pylsl's min_samples, which drops the first sample if the stream closes between its two pulls.
        blocks, stamps = [data], [timestamps]
        with suppress(LostError):  # the next read raises it again
            while len(stamps[-1]) in (1, MAX_PULL) and inlet.samples_available():
                more_data, more_stamps = inlet.pull_chunk(0.0, MAX_PULL)
                if not len(more_stamps):
                    break
                blocks.append(more_data)
                stamps.append(more_stamps)
        if len(blocks) > 1:
            data, timestamps = np.concatenate(blocks), np.concatenate(stamps)
        earliest = float(np.fmin(timestamps.item(0), timestamps.item(-1)))  # one of them may be wild or NaN
        if offset := clock.offset(earliest):
            timestamps += offset
        return Chunk(data, timestamps)

    def close(self) -> None:
        if self._clock:
            self._last_arrival = self._clock.last_arrival()
        self._inlet = self._clock = self._resolver = None  # an inlet closes with its last reference

    def _pull_first(self, inlet: pylsl.StreamInlet, timeout: float) -> tuple[np.ndarray, np.ndarray]:
        """The samples that have gathered, or else the next one to come: (n, channels) and (n,) timestamps."""
        if not self.gather_s:
            return inlet.pull_chunk(timeout, 1)
        began = local_clock()
        n_samples = 1
        pause = max(0.0, min(self._gather_until - began, timeout))
        if pause:
            time.sleep(pause)
            n_samples = min(max(1, inlet.samples_available()), MAX_PULL)
        data, timestamps = inlet.pull_chunk(timeout - pause, n_samples)
        now = local_clock()
        # A source that keeps us waiting sends chunks of its own, and those are read at once.
        if now - began - pause < self.gather_s / 2 and len(timestamps):
            self._gather_until = now + self.gather_s
        return data, timestamps

    def _use(self, inlet: pylsl.StreamInlet, stream: Stream) -> None:
        self._inlet = inlet
        self._clock = RemoteClock(inlet, stream.host)
        self._renew_at = RENEW_S

    def _candidates(self, streams: Sequence[Stream]) -> list[Stream]:
        old = self.stream
        if old is None:
            return matching(self._wanted, streams)
        streams = lsl.without_own(streams, since=self._n_published)
        found = [s for s in matching(self._wanted or old.name, streams) if s.numeric]
        # A program that sets no source id gets a new one with each start, so the host must do. The same
        # name on another host, or on a stream that ran beside ours, is somebody else's amplifier.
        return [
            s
            for s in found
            if self._has_same_id(s) or (s.host == old.host and s.created_at > self._last_arrival)
        ]

    def _has_same_id(self, stream: Stream) -> bool:
        return bool(self.stream and stream.source_id and stream.source_id == self.stream.source_id)

    def _choose(self, found: Sequence[Stream]) -> tuple[Stream, DeviceInfo]:
        if not found:
            names = dict.fromkeys(stream.name for stream in self.neighbours)
            if self._wanted:
                raise Unavailable(str(unknown("LSL stream", self._wanted, names)))
            listed = f"Name one with lsl:NAME. Available: {', '.join(names)}" if names else "None was found"
            raise Unavailable(f"No LSL stream carries raw EEG, going by its type. {listed}.")
        if self._first:
            fitting = [s for s in found if self._fits(s)]
            if not fitting:
                return found[0], self._refused.get(found[0].uid) or describe(found[0])
            found = [s for s in fitting if s.uid not in self._abandoned] or fitting
            found = [s for s in found if self._has_same_id(s)] or found
        if len(found) > 1:
            what = f"are named {self._wanted!r}" if self._wanted else "carry EEG"
            raise UserError(
                f"{len(found)} LSL streams {what}: {'; '.join(map(str, found))}. "
                "Stop all but one, or choose with lsl:SOURCE_ID or lsl:NAME@HOST."
            )
        return found[0], describe(found[0])

    def _fits(self, stream: Stream) -> bool:
        """Whether the stream can carry on from the first. One that does not answer cannot."""
        assert self._first is not None
        if stream.uid not in self._refused:
            try:
                info = describe(stream)
            except UserError:
                return False
            if self._first.difference(info):
                self._refused[stream.uid] = info
        return stream.uid not in self._refused

    def _handle_silence(self, silent: float) -> None:
        """A silent stream is kept, as it may only have paused, until a newer one that fits appears."""
        stream = self.stream
        assert stream is not None and self._inlet is not None and self._clock is not None
        if self._resolver is None:
            self._resolver = pylsl.ContinuousResolver(forget_after=3.0)
            self._last_arrival = self._clock.last_arrival()
        others = [s for s in lsl.as_streams(self._resolver.results()) if s.uid != stream.uid]
        if any(s.uid not in self._abandoned and self._fits(s) for s in self._candidates(others)):
            self._abandoned.add(stream.uid)
            raise Lost("a newer stream has taken its name")
        if silent >= self._renew_at:
            try:
                inlet = connect(stream, 0.5)
            except Unavailable:
                raise Lost("its LSL stream no longer answers") from None
            if not self._inlet.samples_available():
                self._use(inlet, stream)
            self._renew_at = silent + RENEW_S
