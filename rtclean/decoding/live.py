"""Runs a decoder on a live source and publishes what it decides."""

import itertools
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np
import pylsl
from pylsl.util import LostError
from pylsl.util import TimeoutError as LslTimeout

from rtclean.channels.names import Channel
from rtclean.decoding.base import UNSURE, Decision, columns_of
from rtclean.decoding.calibration import CalibratedDecoder, Calibration
from rtclean.decoding.readers import FlashReader, Reader, WindowReader
from rtclean.decoding.serial_out import SerialOut
from rtclean.decoding.settings import THRESHOLD, SsvepSettings
from rtclean.decoding.ssvep import SsvepDecoder
from rtclean.errors import UserError
from rtclean.provenance import Provenance, mismatch
from rtclean.settings import load_settings
from rtclean.sources import lsl
from rtclean.sources.drivers.lsl import RemoteClock
from rtclean.sources.stream import InputInfo, InputStream

QUALITY_WAIT_S = 5.0
QUALITY_STALE_S = 0.25  # a sample with no figure this close to it counts as untouched
SEARCH_S = 0.7  # for a cleaned stream beside a raw one
UNSTATED_HIGH_PASS_HZ = 1.0  # the default when the calibrations that state no cleaning were made


class Quality:
    """Follows the stream on which a cleaner says how much it is removing.

    It never waits for that stream: a decision goes out on time with whatever has arrived.
    """

    def __init__(self, source_name: str, ch_names: Sequence[str]) -> None:
        name = f"{source_name}-quality"
        found = [stream for stream in lsl.find_streams() if stream.name == name]
        if not found:
            found = [stream for stream in lsl.find_streams(QUALITY_WAIT_S) if stream.name == name]
        if len(found) != 1 or not found[0].numeric:
            raise UserError(
                f"--discount needs one LSL stream of numbers named {name!r}, and found "
                f"{'; '.join(map(str, found)) or 'none'}. `rtclean run` publishes it beside the cleaned "
                "stream, so decode that one."
            )
        # liblsl reattaches this inlet by itself when the cleaner is restarted.
        self._inlet = pylsl.StreamInlet(found[0].handle, max_buflen=lsl.BUFFER_S, as_numpy=True)
        try:
            self._inlet.open_stream(QUALITY_WAIT_S)
            names = [channel.name for channel in lsl.read_channels(self._inlet.info(QUALITY_WAIT_S))]
        except (LslTimeout, LostError):
            raise UserError(f"The LSL stream {found[0]} does not answer.") from None
        self._columns = columns_of(ch_names, names) if any(names) else list(range(len(names)))
        if len(self._columns) != len(ch_names):
            raise UserError(f"{name!r} has {len(names)} channels, and {source_name!r} has {len(ch_names)}.")
        self._clock = RemoteClock(self._inlet, found[0].host)
        self._stamps = np.empty(0)
        self._removed = np.empty((0, len(ch_names)))

    def at(self, stamps: np.ndarray) -> np.ndarray:
        """The share removed at each of a window's stamps, (samples, channels)."""
        self._catch_up(float(np.nanmin(stamps)) - QUALITY_STALE_S)
        if not len(self._stamps):
            return np.zeros((len(stamps), len(self._columns)))
        nearest = np.searchsorted((self._stamps[1:] + self._stamps[:-1]) / 2, stamps)
        return self._removed[nearest] * (np.abs(self._stamps[nearest] - stamps) < QUALITY_STALE_S)[:, None]

    def _catch_up(self, oldest: float) -> None:
        with suppress(LostError):  # decisions go on, with nothing discounted
            while self._inlet.samples_available():
                removed, stamps = self._inlet.pull_chunk(0.0)
                if not len(stamps):
                    break
                self._stamps = np.append(self._stamps, stamps + self._clock.offset(stamps[-1]))
                self._removed = np.vstack((self._removed, removed[:, self._columns]))
        wanted = self._stamps >= oldest
        self._stamps, self._removed = self._stamps[wanted], self._removed[wanted]


class DecisionOutlets:
    """The label stream and the score stream. `counts` says how often each label went out."""

    def __init__(self, name: str, origin: str, reader: Reader, threshold: float) -> None:
        self.counts: Counter[str] = Counter()
        if isinstance(reader, WindowReader):  # its few labels are listed even if they never come
            self.counts.update(dict.fromkeys((*reader.labels, UNSURE), 0))
        channels = [Channel(label, "Score") for label in reader.scored]
        self._scores = lsl.signal_outlet(
            f"{name}-scores", "scores", reader.rate, channels, type="Scores", origin=origin
        )
        self._markers = lsl.marker_outlet(name, "decisions", origin=origin, meta={"threshold": threshold})

    def publish(self, decision: Decision) -> None:
        if decision.label is not None:
            self._markers.push_sample([decision.label], decision.stamp)
            self.counts[decision.label] += 1
        if decision.scores is not None:
            self._scores.push_sample(decision.scores.tolist(), decision.stamp)


def make_reader(
    info: InputInfo,
    fitted: Calibration | SsvepSettings,
    threshold: float = THRESHOLD,
    *,
    discount: bool = False,
    rounds: int | None = None,
    grid: Sequence[str] | None = None,
) -> Reader:
    """For the EEG channels of an open source. `rounds` and `grid` are the speller's."""
    eeg = [name for name in info.ch_names if name not in info.refs]
    if isinstance(fitted, SsvepSettings):
        untrained = SsvepDecoder(info.sfreq, eeg, fitted)
        removed = Quality(info.name, eeg).at if discount else None
        return WindowReader(untrained, info.sfreq, len(eeg), threshold, removed)
    decoder = CalibratedDecoder(info.sfreq, eeg, fitted)
    removed = None
    # Only the service knows of a dead channel that its method has filled from the others.
    if fitted.imputer and lsl.kind_of(info.source_id) == "clean":
        with suppress(UserError):
            removed = Quality(info.name, eeg).at
    if fitted.settings.kind == "p300":
        return FlashReader(decoder, info.sfreq, threshold, removed, rounds=rounds, grid=grid)
    return WindowReader(decoder, info.sfreq, len(eeg), threshold, removed)


def run_decoder(
    feed: InputStream,
    info: InputInfo,
    reader: Reader,
    *,
    publish: Callable[[Decision], object],
    say: Callable[[str], object],
    should_stop: Callable[[], bool],
    port: SerialOut | None = None,
) -> None:
    """Decides until `should_stop()` or the source's end. `reader` is from `make_reader`."""
    columns = [i for i, name in enumerate(info.ch_names) if name not in info.refs]
    last_label = None
    last_trouble = ""
    unsent: Decision | None = None  # the newest label, until the port has it
    ended = False
    while not ended and not should_stop():
        chunk = feed.read(0.0 if unsent else 0.1)
        for event in chunk.events:
            if event.kind == "lost" and port:
                port.halt()
                unsent = None
            elif event.kind == "gap":
                reader.skip(event.missed)
            elif event.kind == "reconnected":
                reader.skip(sys.maxsize)
            elif event.kind == "ended":
                ended = True
            say(event.message)
        decisions = reader.push(chunk.data[:, columns], chunk.timestamps, chunk.markers)
        if ended:
            decisions = itertools.chain(decisions, reader.finish())
        caught_up = True
        for decision in decisions:
            publish(decision)
            if decision.notice:
                say(f"Warning: {decision.notice}")
            if decision.trouble is not None and decision.trouble != last_trouble:
                last_trouble = decision.trouble
                say(f"Warning: {last_trouble}" if last_trouble else "Every channel has signal again.")
            if decision.label is not None:
                unsent = decision
                caught_up = False
                is_symbol = decision.scores is None  # a word may have the same symbol twice
                if decision.label != last_label or is_symbol:
                    say(f"-> {decision.label}")
                last_label = decision.label
        # Of a backlog only the last decision is a command, so it waits for a read that gives no newer one.
        if unsent and caught_up:
            if port:
                port.send((UNSURE, *reader.labels).index(unsent.label), lsl.local_clock() - unsent.due)
            unsent = None
        if port:
            port.report()


def source_warnings(info: InputInfo, calibration: Calibration | None) -> Iterator[str]:
    """Where a source is not the signal that a decoder should get. It may search LSL, which takes a moment."""
    if not info.provenance:
        cleaned = [f"lsl:{s.name}" for s in lsl.find_streams(SEARCH_S) if s.is_cleaned(info.source_id)]
        cleaned += [f"{info.source_id}#{name}" for name in info.cleaned_streams]
        advice = "decode"
        if calibration and calibration.states_provenance and not calibration.provenance:
            advice = "calibrate on cleaned signal, then decode"
        if sources := " or ".join(cleaned):
            yield f"{info.name} is the raw signal, and a cleaned one is there: {advice} {sources}."
    if calibration and calibration.states_provenance:
        problem = mismatch(info.name, info.provenance, "the calibration's signal", calibration.provenance)
        if problem:
            yield f"{problem} Decisions may be wrong. {_remedy(info.provenance, calibration.provenance)}"
    elif calibration and info.provenance:
        low = info.provenance.values.get("prefilter.low")
        if isinstance(low, float) and low < UNSTATED_HIGH_PASS_HZ:
            yield (
                f"{info.name} is high-passed at {low:g} Hz, but this calibration dates from when the default "
                f"was {UNSTATED_HIGH_PASS_HZ:g} Hz. Decisions may be wrong. Calibrate again, or clean with "
                f"--set prefilter.low={UNSTATED_HIGH_PASS_HZ:g}."
            )


def _remedy(found: Provenance | None, wanted: Provenance | None) -> str:
    """Names the command that gives the wanted signal, where one surely does."""
    if not wanted:
        return "Decode the raw signal, or calibrate again."
    # A model that the source does not use may be gone, or another release's file of the same name.
    model_at_hand = not wanted.model or (found is not None and found.model == wanted.model)
    if wanted.offline or not model_at_hand:
        return "Calibrate again, unless you can clean both alike."
    return f"Calibrate again, or clean with: {load_settings().following(wanted).run_command()}"
