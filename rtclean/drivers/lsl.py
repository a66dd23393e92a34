"""The `lsl:` source."""

from __future__ import annotations

import socket
from collections.abc import Sequence

import numpy as np
import pylsl
from pylsl.util import LostError
from pylsl.util import TimeoutError as LslTimeout

from rtclean import lsl
from rtclean.core.errors import UserError, unknown
from rtclean.core.limits import MAX_CHANNELS, MAX_SFREQ, check_size
from rtclean.drivers.base import DeviceInfo, Lost, Reading, StampKind, Unavailable
from rtclean.lsl import Stream, local_clock

MOST = 4096  # samples in one read
CONNECT_S = 2.0
RENEW_S = 5.0  # how often a silent stream gets a new inlet
UNIX_TIME = 1e9  # no computer has been switched on for this many seconds
# liblsl asks its KnownPeers only 0.5 s into a search, so quick searches alone might never find them.
SEARCHES_S = (0.7, 0.25, 0.25)


class RemoteClock:
    """Brings an inlet's stamps onto the local LSL clock, and never waits for liblsl's measurement."""

    def __init__(self, inlet: pylsl.StreamInlet, host: str) -> None:
        self._inlet = inlet
        self._same_host = host == socket.gethostname()
        self._offset = 0.0 if self._same_host else None
        self._due = 0.0
        self._heard = local_clock()
        self._measure(local_clock())  # the first call starts it in the background

    def offset(self, newest: float) -> float:
        """What to add to the stamps of a chunk that has just arrived and ends with the stamp `newest`."""
        now = self._heard = local_clock()
        if now >= self._due:
            self._measure(now)
        if newest > UNIX_TIME:  # not on the sender's LSL clock at all
            return 0.0
        if self._offset is None:  # for under a second, the arrival stands in
            self._offset = now - newest
        return self._offset

    def last_heard(self) -> float:
        """When the newest sample came, on the sender's clock."""
        return self._heard - (self._offset or 0.0)

    def _measure(self, now: float) -> None:
        try:
            measured = self._inlet.time_correction(0.0)
        except (LslTimeout, LostError):
            self._due = now + 0.1
            return
        # One computer has one clock, so a small offset there is only the error of measuring it.
        self._offset = 0.0 if self._same_host and abs(measured) < 0.1 else measured
        self._due = now + 2.0


def connect(stream: Stream, timeout: float = CONNECT_S) -> pylsl.StreamInlet:
    """A subscribed inlet. liblsl's own recovery is off: it would reattach to a stream of another rate."""
    inlet = pylsl.StreamInlet(stream.handle, max_buflen=lsl.BUFFER_S, recover=False, as_numpy=True)
    try:
        inlet.open_stream(timeout)
    except (LslTimeout, LostError):
        raise Unavailable(f"The LSL stream {stream} does not answer. Is a firewall in the way?") from None
    return inlet


def matching(wanted: str, streams: Sequence[Stream]) -> list[Stream]:
    """The streams that `wanted` means: a name, a source id or NAME@HOST; if empty, any amplifier's EEG."""
    if not wanted:
        return [s for s in streams if s.type.upper() == "EEG" and s.numeric and s.kind in ("", lsl.PLAY)]
    named = [s for s in streams if s.name == wanted]
    return named or [s for s in streams if wanted in (s.source_id, f"{s.name}@{s.host}")]


class LslDriver:
    def __init__(self, wanted: str) -> None:
        self._wanted = wanted
        self._inlet: pylsl.StreamInlet | None = None
        self._clock: RemoteClock | None = None
        self._heard = self._renew_at = 0.0
        self._watch: pylsl.ContinuousResolver | None = None
        self._searches = 0
        self._published = 0  # how many outlets this process had made when it first connected
        self._left: set[str] = set()  # uids of silent streams that were left for a newer one
        self.stream: Stream | None = None
        self.neighbours: list[Stream] = []  # every stream that the last search found

    def open(self) -> DeviceInfo:
        self.neighbours = lsl.find_streams(SEARCHES_S[self._searches % len(SEARCHES_S)])
        stream = self._choose(self.neighbours)
        if not stream.numeric:
            raise UserError(f"The LSL stream {stream} carries text, not a signal.")
        if stream.n_channels > MAX_CHANNELS or stream.sfreq > MAX_SFREQ:
            check_size(stream.sfreq, stream.n_channels)  # before liblsl sets memory aside for it
        inlet = connect(stream)
        try:
            channels = lsl.read_channels(inlet.info(CONNECT_S))
        except (LslTimeout, LostError):
            raise Unavailable(f"The LSL stream {stream} does not describe itself.") from None
        if self.stream is None:
            self._published = len(lsl.published_ids())
        self.stream, self._searches = stream, 1
        self._use(inlet, stream)
        usbamp = stream.name.startswith("g.USBamp") and not stream.kind
        notes = ("Recognised the g.USBamp layout.",) if usbamp else ()
        timestamps: StampKind = "relayed" if stream.kind else "own"
        return DeviceInfo(stream.name, stream.source_id, stream.sfreq, channels, notes, timestamps)

    def read(self, timeout: float, silent: float = 0.0) -> Reading | None:
        if silent:
            self._revive(silent)
        elif self._watch:
            self._watch, self._renew_at = None, RENEW_S
        inlet, clock = self._inlet, self._clock
        assert inlet is not None and clock is not None
        try:
            data, timestamps = inlet.pull_chunk(timeout, 1)
        except LostError:
            raise Lost("its LSL stream has closed") from None
        if not len(timestamps):
            return None
        # Not pylsl's min_samples, which drops the first sample if the stream closes between its two pulls.
        try:
            if inlet.samples_available():
                more, later = inlet.pull_chunk(0.0, MOST - 1)
                data, timestamps = np.concatenate((data, more)), np.concatenate((timestamps, later))
        except LostError:
            pass  # the next read says so
        if offset := clock.offset(timestamps.item(-1)):
            timestamps += offset
        return Reading(data, timestamps, backlog=len(timestamps) == MOST)

    def close(self) -> None:
        if self._clock:
            self._heard = self._clock.last_heard()
        self._inlet = self._clock = self._watch = None  # an inlet closes with its last reference

    def _use(self, inlet: pylsl.StreamInlet, stream: Stream) -> None:
        self._inlet, self._clock, self._renew_at = inlet, RemoteClock(inlet, stream.host), RENEW_S

    def _candidates(self, streams: Sequence[Stream]) -> list[Stream]:
        old = self.stream
        if old is None:
            return matching(self._wanted, streams)
        # What this process has published since it connected is made from this very input.
        own = set(lsl.published_ids()[self._published :])
        streams = [s for s in streams if s.source_id not in own or s.kind == lsl.PLAY]
        found = [s for s in matching(self._wanted or old.name, streams) if s.numeric]
        # A program that sets no source id gets a new one with each start, so the host must do. The same
        # name on another host, or on a stream that ran beside ours, is somebody else's amplifier.
        same = [s for s in found if s.source_id and s.source_id == old.source_id]
        found = same or [s for s in found if s.host == old.host and s.handle.created_at() > self._heard]
        return [s for s in found if s.uid not in self._left] or found

    def _choose(self, streams: Sequence[Stream]) -> Stream:
        self._searches += 1
        found = self._candidates(streams)
        if len(found) > 1:
            what = f"are named {self._wanted!r}" if self._wanted else "carry EEG"
            raise UserError(
                f"{len(found)} LSL streams {what}: {'; '.join(map(str, found))}. "
                "Stop all but one, or choose with lsl:SOURCE_ID or lsl:NAME@HOST."
            )
        if not found:
            names = dict.fromkeys(stream.name for stream in streams)
            if self._wanted:
                raise Unavailable(str(unknown("LSL stream", self._wanted, names)))
            raise Unavailable(f"No LSL stream carries raw EEG. Available: {', '.join(names) or 'none'}.")
        return found[0]

    def _revive(self, silent: float) -> None:
        """A silent stream is kept, as it may only have paused, until a newer one takes its name."""
        stream = self.stream
        assert stream is not None and self._inlet is not None and self._clock is not None
        if self._watch is None:
            self._watch, self._heard = pylsl.ContinuousResolver(forget_after=3.0), self._clock.last_heard()
        others = self._candidates([s for s in lsl.as_streams(self._watch.results()) if s.uid != stream.uid])
        if any(s.uid not in self._left for s in others):
            self._left.add(stream.uid)
            raise Lost("a newer stream has taken its name")
        if silent >= self._renew_at:
            try:
                inlet = connect(stream, 0.5)
            except Unavailable:
                raise Lost("its LSL stream no longer answers") from None
            if not self._inlet.samples_available():
                self._use(inlet, stream)
            self._renew_at = silent + RENEW_S
