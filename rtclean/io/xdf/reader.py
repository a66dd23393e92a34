"""One signal stream of an XDF file as a Recording, with the events of every marker stream."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rtclean.channels.description import described_channels
from rtclean.channels.names import listing
from rtclean.errors import UserError, check_size
from rtclean.io.recording import Marker, Recording, Timing
from rtclean.io.timing import check_timing
from rtclean.io.xdf.chunks import Stream, XdfFile
from rtclean.io.xdf.clocks import as_stamped, dejittered, nearest_samples, synchronised
from rtclean.io.xdf.markers import holds_markers, merged, read_events, tie_clocks
from rtclean.migrations import check_version

_CUES = ("", "markers", "play")  # kinds of stream; a decoder's decisions, above all, are no cues
_SURE_GAP_S = 0.25


def read_xdf(path: Path, wanted: str | None, sfreq: float | None) -> Recording:
    """`wanted` is a stream's name or number."""
    file = XdfFile(path)
    if version := file.header.findtext("rtclean_version", "").strip():
        check_version("recording", version)
    filled = [stream for stream in file.streams.values() if stream.count]
    signals = [s for s in filled if not s.is_text and (s.sfreq or not holds_markers(s))]
    if not signals:
        raise UserError(
            "No stream in the file holds a signal." + " It is cut short or damaged." * file.damaged
        )
    chosen = _choose(path, signals, wanted)
    asked, sfreq = sfreq, chosen.sfreq or sfreq
    if not sfreq:
        raise UserError(f"The stream {chosen.name!r} has no regular rate. Give one with --sfreq.")
    check_size(asked or sfreq, chosen.width)

    def chunks() -> Iterator[np.ndarray]:
        return (batch.values for batch in synchronised(file, [chosen]))

    def timestamps() -> Iterator[np.ndarray]:
        return (batch.timestamps for batch in synchronised(file, [chosen]))

    n_samples = sum(map(len, timestamps()))
    timing = check_timing(timestamps(), None, asked or sfreq, n_samples)
    notes: list[str] = []
    cues = [s for s in filled if s is not chosen and holds_markers(s) and s.kind in _CUES]
    markers = _markers(file, chosen, cues, n_samples, asked or sfreq, timing, notes) if n_samples else []
    if file.damaged:
        notes.insert(0, "The file is cut short or damaged; what could be read was kept.")
    if len(signals) > 1:
        notes.insert(0, f"Reading stream {chosen}; add #NAME to the path for another.")
    return Recording(
        sfreq,
        described_channels(chosen.info, chosen.width),
        n_samples,
        chunks,
        markers,
        notes=notes,
        description=chosen.own,
        cleaned_streams=tuple(stream.name for stream in signals if stream.kind == "clean"),
        timestamps=timestamps,
        timing=timing,
    )


def _choose(path: Path, signals: list[Stream], wanted: str | None) -> Stream:
    if wanted is None:
        eeg = [stream for stream in signals if stream.type.lower() in ("eeg", "exg")]
        raw = [stream for stream in eeg if stream.kind != "clean"]
        found = raw or eeg or [stream for stream in signals if not holds_markers(stream)] or signals
    else:
        found = [stream for stream in signals if stream.name == wanted]
        found = found or [stream for stream in signals if str(stream.number) == wanted]
    if len(found) == 1:
        return found[0]
    problem = "Several streams fit" if found else f"There is no signal stream {wanted!r}"
    raise UserError(
        f"{problem}. Add a name or number to the path, as in {path.name}#{(found or signals)[0].number}. "
        f"Available: {'; '.join(map(str, signals))}."
    )


def _markers(
    file: XdfFile,
    signal: Stream,
    streams: list[Stream],
    n_samples: int,
    sfreq: float,
    timing: Timing,
    notes: list[str],
) -> list[Marker]:
    found = read_events(file, streams, n_samples / sfreq, notes)
    if not found:
        return []
    if len(found) > 1:
        notes.append(f"Markers come from the streams {listing([events.stream.name for events in found])}.")
    tie_clocks(found, synchronised(file, [signal]), notes)
    times, texts = merged(found)
    knots = as_stamped(synchronised(file, [signal]))
    uneven = signal.info.findtext("desc/synchronization/can_drop_samples", "").strip().lower() == "true"
    # rtclean's own stamps are true already, and a line through them would hide their gaps.
    if signal.sfreq and not uneven and signal.kind not in ("raw", "clean"):
        # A sender that cannot keep its rate also makes short holes, and loses nothing in them.
        shortest = _SURE_GAP_S * sfreq if timing.warnings else 0
        knots = dejittered(knots, [row for row, missed in timing.gaps.items() if missed >= shortest])
    return list(zip(nearest_samples(times, knots, sfreq).tolist(), texts, strict=True))
