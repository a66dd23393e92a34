"""Cleans a whole recording with all that is known of it, in flat memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from rtclean.cleaner import Cleaned, Cleaner
from rtclean.methods.prefilter import Prefilter
from rtclean.offline.as_live import BLOCK, STEP_S, split_at_gaps
from rtclean.offline.rest import calm_pieces, joined
from rtclean.offline.spool import Spool

SETTLE_S = 20.0  # of made-up signal at an end of the recording, for a filter or a method to settle on
HUM_FIT_S = 0.5  # of the first samples, from which hum is continued backwards
HUM_FADE_S = 4.0


class OfflineCleaner(Cleaner):
    """Takes a Cleaner's arguments, and cleans one recording with `clean`.

    The prefilter runs forwards, then the method, and then the prefilter backwards, which undoes its shifts
    in time. A backward filter spreads whatever it meets into the past, so it comes last, when the
    artifacts are gone. The method also gets the same kind of signal as it does live. It looks no
    further ahead, since that lowers the error a little but costs SSVEP accuracy.

    Attributes:
        notches: Every frequency in Hz that was notched, for all of the recording or a part.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.prefilter or self.method != "none":  # or else the signal is only passed on
            self.provenance = self.provenance.marked_offline()
        self.notches: list[int] = []
        self._settle = self._info.samples(SETTLE_S)

    def clean(
        self,
        blocks: Iterable[np.ndarray],
        gaps: Iterable[int] = (),
        watch: Callable[[Cleaned], None] = lambda step: None,
        folder: Path | None = None,
    ) -> Iterator[np.ndarray]:
        """Blocks of (n, len(ch_names)) in µV -> as many samples, in blocks of (m, len(out_names)).

        Args:
            blocks: The recording. It is read once, and to its end before anything comes out.
            gaps: The rows before which samples are missing.
            watch: Is given each step of the method, while `ready` and `doubt` describe that step.
            folder: Where the samples wait on disk. By default, the system's temporary folder.
        """
        width = self._info.width
        with closing(Spool(width, folder)) as signal, closing(Spool(width, folder, bool)) as faulty:
            for chunk, after_gap in split_at_gaps(blocks, gaps):
                x, broken = self._guarded(chunk, after_gap)
                signal.append(x)
                faulty.append(broken)
            if not len(signal):
                return
            if self.prefilter:
                self._filter_forwards(signal, self.prefilter)
            self._run_method(signal, faulty, watch)
            if self.prefilter:
                self._filter_backwards(signal)
            for start in range(0, len(signal), BLOCK):
                yield signal.read(start, BLOCK)[:, : self._info.n_eeg]

    def _filter_forwards(self, signal: Spool, prefilter: Prefilter) -> None:
        opening = signal.read(0, self._settle + 1)
        listener = Prefilter(self._info, self._band, self.mains)
        listener.process(opening)
        padding = _before_start(opening, self._info.sfreq, self._settle, listener.notches)
        level = padding[0]  # a prefilter expects to start at zero
        prefilter.process(padding - level)
        for start in range(0, len(signal), BLOCK):
            signal.write(start, prefilter.process(signal.read(start, BLOCK) - level))
            self.notches = sorted({*self.notches, *prefilter.notches})

    def _filter_backwards(self, signal: Spool) -> None:
        prefilter = Prefilter(self._info, self._band, self.mains)
        ending = signal.read(max(0, len(signal) - self._settle - 1), self._settle + 1)
        padding = self._mirrored(ending[::-1])  # drift and hum are gone by now
        level = padding[0]
        prefilter.process(padding - level)
        for start in reversed(range(0, len(signal), BLOCK)):
            signal.write(start, prefilter.process(signal.read(start, BLOCK)[::-1] - level)[::-1])

    def _mirrored(self, opening: np.ndarray) -> np.ndarray:
        return np.pad(opening, ((self._settle, 0), (0, 0)), "reflect")[: self._settle]

    def _lead_in(self, signal: Spool, faulty: Spool) -> np.ndarray:
        """What the method learns from before the first sample: rest, and then the opening backwards.

        The opening shows it the person's artifacts, and ends in the first sample with no step.
        """
        sfreq, opening = self._info.sfreq, signal.read(0, self._settle + 1)
        pieces = calm_pieces(signal, faulty, sfreq, centre=not self.prefilter)
        if not pieces:  # then the method warms up on the recording itself, as it does live
            return opening[:0]
        level = 0.0 if self.prefilter else np.median(opening, axis=0)
        return joined([*pieces, opening[:0:-1] - level], sfreq) + level

    def _run_method(self, signal: Spool, faulty: Spool, watch: Callable[[Cleaned], None]) -> None:
        """Replaces the EEG in `signal` by the cleaned EEG. What comes out for the lead-in is dropped."""
        lead_in = np.ascontiguousarray(self._lead_in(signal, faulty))
        size = self._info.samples(STEP_S)

        def steps() -> Iterator[Cleaned]:
            yield self._clean(lead_in, np.zeros(lead_in.shape, bool))
            for start in range(0, len(signal), size):
                yield self._clean(signal.read(start, size), faulty.read(start, size))
            yield self.finish()

        done = -len(lead_in)
        for step in steps():
            real = Cleaned(*(part[max(0, -done) :] for part in step))
            watch(real)
            rows = np.zeros((len(real.data), self._info.width))  # the references are no longer needed
            rows[:, : self._info.n_eeg] = real.data
            signal.write(max(0, done), rows)
            done += len(step.data)


def _before_start(opening: np.ndarray, sfreq: float, count: int, hum_freqs: Sequence[float]) -> np.ndarray:
    """(samples, channels) -> the (count, channels) that could have come before.

    A filter settles on these before the first real sample. They are a mirror image, except that drift and
    hum run straight on. In a mirror the drift would turn round and the hum would jump in phase, and a
    filter rings on both.
    """
    times = np.arange(count + 1)[:, None] / sfreq
    slope = _drift(opening, sfreq)
    level = opening - slope * np.arange(len(opening))[:, None] / sfreq
    mirror = np.pad(level, ((count, 0), (0, 0)), "reflect")[count::-1] - slope * times
    if hum_freqs and len(opening) >= HUM_FIT_S * sfreq:
        near = times[times[:, 0] < HUM_FADE_S]
        fade = np.cos(np.pi / 2 * near / HUM_FADE_S) ** 2
        mirror[: len(near)] -= 2 * fade * _odd_hum(level[: round(HUM_FIT_S * sfreq)], near, hum_freqs)
    return mirror[:0:-1]


def _drift(opening: np.ndarray, sfreq: float) -> np.ndarray:
    """(channels,) in µV a second. Medians, so that a blink or a step does not count."""
    lag = min(round(sfreq), len(opening) // 2)  # a whole second holds whole cycles of hum
    if not lag:
        return np.zeros(opening.shape[1])
    return np.median(opening[lag:] - opening[:-lag], axis=0) * sfreq / lag


def _odd_hum(x: np.ndarray, times: np.ndarray, freqs: Sequence[float]) -> np.ndarray:
    """The part of the hum in `x` that a mirror would get the wrong way up, at `times` (n, 1) in seconds."""
    angles = 2 * np.pi * times * freqs
    # The terms with `times` in them follow hum that is a little off its frequency.
    odd = np.hstack([np.sin(angles), times * np.cos(angles)])
    others = np.hstack([np.cos(angles), times * np.sin(angles), np.ones_like(times), times])
    weights = np.linalg.lstsq(np.hstack([odd, others])[: len(x)], x, rcond=None)[0]
    return odd @ weights[: odd.shape[1]]
