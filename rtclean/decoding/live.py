"""Runs a decoder on a live source and publishes what it decides."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

from rtclean.channels.names import Channel
from rtclean.decoding.base import UNSURE, Decision
from rtclean.decoding.calibration import Calibration
from rtclean.decoding.quality import LiveQuality
from rtclean.decoding.readers import Fitted, Reader, WindowReader, make_reader
from rtclean.decoding.serial_out import SerialOut
from rtclean.decoding.settings import CommandSettings
from rtclean.errors import UserError
from rtclean.provenance import Provenance, mismatch
from rtclean.settings import load_settings
from rtclean.sources import lsl
from rtclean.sources.stream import InputInfo, InputStream

SEARCH_S = 0.7  # for a cleaned stream beside a raw one
UNSTATED_HIGH_PASS_HZ = 1.0  # the default when the calibrations that state no cleaning were made

Say = Callable[[str], object]


class DecisionOutlets:
    """A decoder's four streams. `counts` says how often each label went out."""

    def __init__(self, name: str, origin: str, reader: Reader) -> None:
        self.counts: Counter[str] = Counter()
        if isinstance(reader, WindowReader):  # its few labels are listed even if they never come
            self.counts.update(dict.fromkeys((*reader.labels, UNSURE), 0))
        channels = [Channel(label, "Score") for label in reader.scored]
        self._scores = lsl.signal_outlet(
            f"{name}-scores", "scores", reader.rate, channels, type="Scores", origin=origin
        )
        share = [Channel("artifact", "Quality", "fraction")]
        self._artifact = lsl.signal_outlet(
            f"{name}-artifact", "artifact", reader.rate, share, type="Quality", origin=origin
        )
        meta = {"threshold": reader.threshold}
        self._commands = lsl.marker_outlet(f"{name}-commands", "commands", origin=origin, meta=meta)
        self._labels = lsl.marker_outlet(name, "decisions", origin=origin, meta=meta)

    def publish(self, decision: Decision) -> None:
        if decision.command is not None:
            self._commands.push_sample([decision.command], decision.time)
        if decision.label is not None:
            self._labels.push_sample([decision.label], decision.time)
            self.counts[decision.label] += 1
        if decision.scores is not None:
            self._scores.push_sample(decision.scores.tolist(), decision.time)
        if decision.label is not None or decision.scores is not None:
            self._artifact.push_sample([decision.artifact], decision.time)


def reader_for(info: InputInfo, fitted: Fitted, rule: CommandSettings, say: Say, **options: Any) -> Reader:
    """`make_reader` for an open source. If the service has cleaned it, the reader follows its quality."""
    eeg = [name for name in info.ch_names if name not in info.refs]
    removed = None
    if options.get("discount") or lsl.kind_of(info.source_id) == "clean":
        try:
            removed = LiveQuality(info.name, eeg).at
        except UserError as error:
            if options.get("discount"):
                raise
            say(f"Warning: Commands can come during artifacts, since the quality is not known. {error}")
    return make_reader(info.sfreq, eeg, fitted, rule, removed, **options)


def decisions(
    feed: InputStream,
    info: InputInfo,
    reader: Reader,
    say: Say,
    should_stop: Callable[[], bool] = lambda: False,
    port: SerialOut | None = None,
) -> Iterator[Decision]:
    """Until `should_stop()` or the source's end. `port` is kept on the newest label."""
    columns = [i for i, name in enumerate(info.ch_names) if name not in info.refs]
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
        found = reader.push(chunk.data[:, columns], chunk.timestamps, chunk.markers)
        caught_up = True
        for decision in chain(found, reader.finish()) if ended else found:
            yield decision
            if decision.label is not None:
                unsent = decision
                caught_up = False
        # Of a backlog only the last label is sent, so it waits for a read that gives no newer one.
        if unsent and caught_up:
            if port:
                port.send((UNSURE, *reader.labels).index(unsent.label), lsl.local_clock() - unsent.due)
            unsent = None
        if port:
            port.report()


def with_warnings(found: Iterator[Decision], say: Say) -> Iterator[Decision]:
    """The same decisions. Meanwhile the user is told of their notices, and of channels that die or return."""
    last_trouble = ""
    for decision in found:
        yield decision
        if decision.notice:
            say(f"Warning: {decision.notice}")
        if decision.trouble is not None and decision.trouble != last_trouble:
            last_trouble = decision.trouble
            say(f"Warning: {last_trouble}" if last_trouble else "Every channel has signal again.")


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
    if calibration:
        yield from cleaning_warnings(info.name, info.provenance, calibration)


def cleaning_warnings(name: str, provenance: Provenance | None, calibration: Calibration) -> Iterator[str]:
    """Where a signal was cleaned otherwise than the calibration's."""
    if calibration.states_provenance:
        problem = mismatch(name, provenance, "the calibration's signal", calibration.provenance)
        if problem:
            yield f"{problem} Decisions may be wrong. {_remedy(provenance, calibration.provenance)}"
    elif provenance:
        low = provenance.values.get("prefilter.low")
        if isinstance(low, float) and low < UNSTATED_HIGH_PASS_HZ:
            yield (
                f"{name} is high-passed at {low:g} Hz, but this calibration dates from when the default "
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
