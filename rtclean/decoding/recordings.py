"""Reads the recordings of a calibration, cleans them if asked, and refuses signal that is given twice."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from math import ceil
from pathlib import Path

import numpy as np
from scipy import fft, ndimage

from rtclean.channels.names import listing, name_key
from rtclean.decoding.base import TINY, interpolate_nans
from rtclean.decoding.dataset import Dataset
from rtclean.errors import UserError
from rtclean.io import read_signal
from rtclean.provenance import cleaned_how, is_offline, mismatch
from rtclean.settings import Settings
from rtclean.signal import Signal

COPY_BAND = (2.0, 30.0)
PROBE_S = 3.0
N_PROBES = 48
COPY_CORRELATION = 0.5  # a copy correlates by over 0.6, and the best of hours of other signal by under 0.4

Place = tuple[int, float]  # a run's number, and seconds into it


def load_recordings(
    files: Sequence[Path], settings: Settings, say: Callable[[str], object]
) -> tuple[list[Signal], list[str], list[str]]:
    """The signals, the channels left out of all because one file marks them as bad, and warnings.

    The signals have the first file's order of channels, and no references. They are cleaned only if the
    settings name a method or a model.
    """
    if len({path.resolve() for path in files}) < len(files):
        raise UserError("A recording is named twice, so it would be tested against itself.")
    opened = [settings.recording(path, as_live=True) for path in files]
    bads = list(dict.fromkeys(layout.channels[i].name for _, layout in opened for i in layout.bads))
    bad_keys = {name_key(name) for name in bads}
    signals: list[Signal] = []
    warnings: list[str] = []
    shown: set[str] = set()
    for path, (recording, layout) in zip(files, opened, strict=True):
        signal = replace(read_signal(recording, layout), name=str(path))
        notes = list(signal.notes)
        if dropped := [name for name in signal.ch_names if name_key(name) in bad_keys]:
            signal = signal.pick([name for name in signal.ch_names if name not in dropped])
            notes.append(f"Left out, since another file marks them as bad: {listing(dropped)}.")
        facts = f"{path}: {signal.duration:.0f} s at {signal.sfreq:g} Hz, {cleaned_how(signal.provenance)}."
        say("\n  ".join([facts, *(note for note in notes if note not in shown)]))
        shown.update(note for note in notes if not note.startswith("Warning"))

        first = signals[0] if signals else signal
        _check_montage(signal, first)
        warnings += _cleaning_warnings(signal, settings, recording.cleaned_streams)
        if settings.cleaning.method or settings.cleaning.model:
            signal = _cleaned(signal, settings, say)
        signals.append(signal.pick(first.eeg_names))
        if problem := mismatch(signal.name, signal.provenance, first.name, signals[0].provenance):
            warnings.append(problem)
    return signals, bads, warnings


def _check_montage(signal: Signal, first: Signal) -> None:
    same_channels = set(map(name_key, signal.eeg_names)) == set(map(name_key, first.eeg_names))
    if not same_channels or abs(signal.sfreq / first.sfreq - 1) > 0.01:
        ours, theirs = (f"{s.name} ({s.sfreq:g} Hz; {listing(s.eeg_names)})" for s in (signal, first))
        raise UserError(f"{ours} does not match {theirs}. Choose channels that they share with --eeg.")


def _cleaning_warnings(signal: Signal, settings: Settings, cleaned_streams: Sequence[str]) -> Iterator[str]:
    if settings.cleaning.method or settings.cleaning.model:
        if signal.provenance:
            yield f"{signal.name} was {cleaned_how(signal.provenance)} already, and is now cleaned again."
    elif cleaned_streams and not signal.provenance:
        yield (
            f"The raw signal of {signal.name} is read, though it holds a cleaned one. To calibrate on that, "
            f"give {signal.name.partition('#')[0]}#{cleaned_streams[0]}."
        )
    if is_offline(signal.provenance):
        yield (
            f"{signal.name} was cleaned offline, which does not match any live signal, so live decisions may "
            "be wrong. Clean the raw recording with `rtclean clean --as-live`, and calibrate on that."
        )


def _cleaned(signal: Signal, settings: Settings, say: Callable[[str], object]) -> Signal:
    from rtclean.offline.as_live import clean_signal

    cleaner = settings.with_mains(signal.mains).cleaner(signal.sfreq, signal.ch_names, signal.refs)
    say(f"Cleaning it with {cleaner.provenance}.")
    cleaned, faulty = clean_signal(signal, cleaner)
    # A method that mixes channels fills a dead one with the others' signal, which would hide it.
    return replace(cleaned, data=np.where(faulty, np.nan, cleaned.data))


def refuse_copies(signals: Sequence[Signal], data: Dataset) -> None:
    """`data` has the windows of `signals`. Three of its channels are enough to compare."""
    few = [signals[0].ch_names.index(name) for name in data.channels[:: ceil(len(data.channels) / 3)]]
    starts = [data.starts[data.runs == run] for run in range(len(signals))]
    if copy := find_copy([signal.data[:, few] for signal in signals], data.sfreq, starts):
        first, second = (f"{signals[run].name} at {seconds:.0f} s" for run, seconds in copy)
        raise UserError(
            f"The same signal is given twice, so it would be tested against itself: {first} is {second}. "
            "Leave the copy out."
        )


def find_copy(runs: Sequence[np.ndarray], sfreq: float, starts: Sequence[np.ndarray]) -> list[Place] | None:
    """Two places that hold the same signal, in runs of (samples, channels) whose windows begin at `starts`.

    A copy may be cut, scaled, filtered, cleaned or saved in another format, so this compares what survives
    all that: the sign of the whitened signal. Whitening also keeps a flicker or hum from passing for a copy.
    """
    step = max(1, int(sfreq / 128))
    size = round(PROBE_S * sfreq / step)
    signs = [_whitened_signs(x, sfreq)[::step] for x in runs]
    edges = np.cumsum([0, *map(len, signs)])
    joined = np.vstack(signs)
    n_fft = fft.next_fast_len(len(joined) + size, real=True)
    spectrum = fft.rfft(joined, n_fft, axis=0)
    n_matches = 0
    for run, own_starts in enumerate(starts):
        n_probes = min(len(own_starts), max(4, N_PROBES // len(runs)))
        probes = own_starts[np.linspace(0, len(own_starts) - 1, n_probes).astype(int)]
        for at in edges[run] + probes.clip(0) // step:
            probe = fft.rfft(joined[at : at + size], n_fft, axis=0)
            correlation = np.abs(fft.irfft((spectrum * probe.conj()).sum(axis=1), n_fft)[: len(joined)])
            correlation[max(0, at - size) : at + size] = 0  # the probe itself
            if correlation.max() > COPY_CORRELATION * size * joined.shape[1]:
                n_matches += 1
            if n_matches == 2:  # one might be luck
                rows = np.sort([at, correlation.argmax()])
                numbers = np.searchsorted(edges, rows, "right") - 1
                seconds = (rows - edges[numbers]) * step / sfreq
                return list(zip(numbers.tolist(), seconds.tolist(), strict=True))
    return None


def _whitened_signs(x: np.ndarray, sfreq: float) -> np.ndarray:
    """1 or -1, and 0 where there is next to no signal."""
    x = interpolate_nans(x)
    x = np.diff(x, axis=0, prepend=x[:1])
    limit = 2 * np.quantile(np.abs(x), 0.99, axis=0)  # a jump would otherwise be all of the spectrum
    n_fft = fft.next_fast_len(len(x), real=True)
    bins = fft.rfft(x.clip(-limit, limit), n_fft, axis=0)
    freqs = fft.rfftfreq(n_fft, 1 / sfreq)
    inside = (freqs >= COPY_BAND[0]) & (freqs <= COPY_BAND[1])
    level = ndimage.uniform_filter1d(np.abs(bins[inside]) ** 2, max(3, round(0.5 * n_fft / sfreq)), axis=0)
    bins[inside] /= np.sqrt(np.abs(level)) + TINY
    white = fft.irfft(bins * inside[:, None], n_fft, axis=0)[: len(x)]
    return (np.sign(white) * (np.abs(white) > 0.1 * np.abs(white).mean(axis=0))).astype(np.float32)
