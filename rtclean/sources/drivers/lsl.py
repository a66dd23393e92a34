"""The `lsl:` source."""

import socket
import time
from collections.abc import Sequence
from contextlib import suppress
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
from rtclean.timestamps.corrector import STEP_S, StampKind
from rtclean.timestamps.markers import UNIX_TIME

MOST = 4096  # samples in one pull
CONNECT_S = 2.0
RENEW_S = 5.0  # how often a silent stream gets a new inlet
OTHER_CLOCK_S = 10.0
LIKE_EEG = ("EXG", "SIGNAL")  # the types that Mentalab's and OpenViBE's programs give
# liblsl asks its KnownPeers only 0.5 s into a search, so quick searches alone might never find them.
SEARCHES_S = (0.7, 0.25, 0.25)


class RemoteClock:
    """LSL's own measure of the sender's clock against ours. Another computer's takes 0.64 s to make."""

    def __init__(self, inlet: pylsl.StreamInlet, host: str) -> None:
        self._inlet, self._same_host = inlet, host == socket.gethostname()
        self._measured = self._measure(0.0 if self._same_host else CONNECT_S)  # the first call starts it
        self._offset = None if self._same_host else self._measured or 0.0
        self._heard, self._due = local_clock(), 0.0

    def settle(self, timestamp: float) -> float:
        """One computer has one clock, unless two share a name. Waits if the first timestamp hints at that."""
        if self._offset is None:
            odd = abs(local_clock() - timestamp) > OTHER_CLOCK_S and timestamp < UNIX_TIME
            measured = self._measure(CONNECT_S) if odd else None
            self._same_host = measured is None or abs(measured) < 0.1
            self._offset = self._measured = 0.0 if self._same_host or measured is None else measured
        return self._offset

    def offset(self, timestamp: float) -> float:
        """What to add to a timestamp that has just arrived."""
        self._offset, now = self.settle(timestamp), local_clock()
        self._heard = now
        if not self._same_host and now >= self._due:
            before, self._measured, self._due = self._measured, self._measure(0.0), now + 2.0
            # Only drift is followed. A jump is a step that the timestamps have shown already.
            if before is not None and self._measured is not None and abs(self._measured - before) < STEP_S:
                self._offset += self._measured - before
        return 0.0 if timestamp > UNIX_TIME else self._offset  # Unix time is on nobody's LSL clock

    def last_heard(self) -> float:
        """When the newest sample came, on the sender's clock."""
        return self._heard - (self._offset or 0.0)

    def _measure(self, timeout: float) -> float | None:
        try:
            return self._inlet.time_correction(timeout)
        except (LslTimeout, LostError):
            return None


def connect(stream: Stream, timeout: float = CONNECT_S) -> pylsl.StreamInlet:
    """A subscribed inlet. liblsl's own recovery is off: it would reattach to a stream of another rate."""
    inlet = pylsl.StreamInlet(stream.handle, max_buflen=lsl.BUFFER_S, recover=False, as_numpy=True)
    try:
        inlet.open_stream(timeout)
    except (LslTimeout, LostError):
        raise Unavailable(f"The LSL stream {stream} does not answer. Is a firewall in the way?") from None
    return inlet


def full_info(stream: Stream) -> pylsl.StreamInfo:
    try:
        return pylsl.StreamInlet(stream.handle, 1, recover=False).info(CONNECT_S)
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
    notes = ("Recognised the g.USBamp layout.",) if usbamp else ()
    kind: StampKind = "relayed" if stream.kind else "own"
    provenance = Provenance.stated_in(lsl.read_meta(full))
    return DeviceInfo(
        stream.name, stream.source_id, stream.sfreq, channels, notes, kind, provenance=provenance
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
    def __init__(self, wanted: str) -> None:
        self._wanted = wanted
        self._inlet: pylsl.StreamInlet | None = None
        self._clock: RemoteClock | None = None
        self._heard = self._renew_at = 0.0
        self._watch: pylsl.ContinuousResolver | None = None
        self._searches = 0
        self._published = 0  # how many outlets this process had made when it first connected
        self._left: set[str] = set()  # uids of silent streams that were left for a newer one
        self._first: DeviceInfo | None = None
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
            self._published = len(lsl.published_ids())
        self.stream, self._first, self._searches = stream, info, 1
        return info

    def read(self, timeout: float, silent: float = 0.0) -> Chunk | None:
        if silent:
            self._revive(silent)
        elif self._watch:
            self._watch, self._renew_at = None, RENEW_S
        inlet, clock = self._inlet, self._clock
        assert inlet is not None and clock is not None
        try:
            data, timestamps = self._pull_first(inlet, timeout)
        except LostError:
            raise Lost("its LSL stream has closed") from None
        if not len(timestamps):
            return None
        # Not pylsl's min_samples, which drops the first sample if the stream closes between its two pulls.
        clock.settle(timestamps.item(0))  # before the rest is taken, so that the newest sample is new
        pulls = [(data, timestamps)]
        with suppress(LostError):  # the next read says so
            while len(pulls[-1][1]) in (1, MOST) and inlet.samples_available():
                pulls.append(inlet.pull_chunk(0.0, MOST))
        if pulls := [pull for pull in pulls[1:] if len(pull[1])]:
            data = np.concatenate([data, *(pull[0] for pull in pulls)])
            timestamps = np.concatenate([timestamps, *(pull[1] for pull in pulls)])
        if offset := clock.offset(float(np.fmin(timestamps.item(-1), timestamps.item(0)))):
            timestamps += offset
        return Chunk(data, timestamps)

    def close(self) -> None:
        if self._clock:
            self._heard = self._clock.last_heard()
        self._inlet = self._clock = self._watch = None  # an inlet closes with its last reference

    def _pull_first(self, inlet: pylsl.StreamInlet, timeout: float) -> tuple[np.ndarray, np.ndarray]:
        """The samples that have gathered, or else the next one to come: (n, channels) and (n,) timestamps."""
        if not self.gather_s:
            return inlet.pull_chunk(timeout, 1)
        began, wanted = local_clock(), 1
        pause = max(0.0, min(self._gather_until - began, timeout))
        if pause:
            time.sleep(pause)
            wanted = min(max(1, inlet.samples_available()), MOST)
        pulled = inlet.pull_chunk(timeout - pause, wanted)
        now = local_clock()
        # A source that keeps us waiting sends chunks of its own, and those are read at once.
        if now - began - pause < self.gather_s / 2 and len(pulled[1]):
            self._gather_until = now + self.gather_s
        return pulled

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
        return [
            s
            for s in found
            if self._has_its_id(s) or (s.host == old.host and s.handle.created_at() > self._heard)
        ]

    def _has_its_id(self, stream: Stream) -> bool:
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
            found = [s for s in fitting if s.uid not in self._left] or fitting
            found = [s for s in found if self._has_its_id(s)] or found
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
        with suppress(UserError):
            if stream.uid not in self._refused:
                if not self._first.difference(info := describe(stream)):
                    return True
                self._refused[stream.uid] = info
        return False

    def _revive(self, silent: float) -> None:
        """A silent stream is kept, as it may only have paused, until a newer one that fits appears."""
        stream = self.stream
        assert stream is not None and self._inlet is not None and self._clock is not None
        if self._watch is None:
            self._watch, self._heard = pylsl.ContinuousResolver(forget_after=3.0), self._clock.last_heard()
        others = self._candidates([s for s in lsl.as_streams(self._watch.results()) if s.uid != stream.uid])
        if any(s.uid not in self._left and self._fits(s) for s in others):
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
