"""Turns a stream into decisions, however it is chunked. Nothing here knows a clock or a socket.

Both readers have these members:
    labels: All that it can say but `none`.
    scored: The labels that its scores are for.
    rate: That of the scores, in Hz; 0 if irregular.
    skip(missed): This many samples are missing before the next.
    push(data, timestamps, markers): Takes (n, channels) in µV, and yields the decisions that are then due.
    finish(): Yields what is left when the source has ended.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from rtclean.chunk import StampedMarker
from rtclean.decoding.base import UNSURE, Decision, Decoder, label_of
from rtclean.decoding.calibration import CalibratedDecoder
from rtclean.decoding.dataset import flash_window
from rtclean.decoding.settings import TAIL_S, THRESHOLD
from rtclean.decoding.speller import FLASH, SPELLINGS, Grid, ends_symbol, marker_order
from rtclean.decoding.trials import SPOILT
from rtclean.errors import UserError

INTERVAL_S = 0.125  # between two windows
HISTORY_S = 15.0  # a flash's marker may come this long after its samples
PAUSE_S = 1.5  # this long with no flash ends a symbol
NO_FLASH_S = 20.0  # the user is warned if no flash is marked in this much signal
MAX_LOST = 0.1  # of a response; a longer bridge could replace the P300 itself

Removed = Callable[[np.ndarray], np.ndarray]  # a window's stamps -> the share that a cleaner took out


class Windows:
    """Cuts a stream into windows that end every 125 ms of signal.

    Missing samples keep their place as NaN, so that a lost packet does not shift a flicker's phase.
    """

    def __init__(self, sfreq: float, size: int, n_channels: int) -> None:
        self._size = size
        self._hop = INTERVAL_S * sfreq
        self._parts = [np.empty((0, 1 + n_channels))]  # the stamp, then the channels
        self._n_samples = 0
        self._n_windows = 0

    def skip(self, missed: int) -> None:
        self._parts = [self._latest(), np.full((min(missed, self._size), self._parts[0].shape[1]), np.nan)]

    def push(self, data: np.ndarray, timestamps: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Gives the (size, channels) samples and the (size,) stamps of each window that is now complete."""
        rows = np.column_stack((timestamps, data))
        while len(rows):
            needed = self._size + round(self._n_windows * self._hop) - self._n_samples
            part, rows = rows[:needed], rows[needed:]
            self._parts.append(part)
            self._n_samples += len(part)
            if len(part) == needed:
                self._n_windows += 1
                window = self._latest()
                self._parts = [window]
                yield window[:, 1:], window[:, 0]

    def _latest(self) -> np.ndarray:
        return np.concatenate(self._parts)[-self._size :]


class WindowReader:
    """Decides every 125 ms of signal."""

    rate = 1 / INTERVAL_S

    def __init__(
        self,
        decoder: Decoder,
        sfreq: float,
        n_channels: int,
        threshold: float = THRESHOLD,
        removed: Removed | None = None,
    ) -> None:
        self.decoder = decoder
        self.labels = self.scored = decoder.labels
        self._threshold = threshold
        self._removed = removed
        self._windows = Windows(sfreq, decoder.size, n_channels)

    def skip(self, missed: int) -> None:
        self._windows.skip(missed)

    def push(
        self, data: np.ndarray, timestamps: np.ndarray, markers: Sequence[StampedMarker] = ()
    ) -> Iterator[Decision]:
        for window, stamps in self._windows.push(data, timestamps):
            removed = self._removed(stamps) if self._removed else None
            scores = self.decoder.scores(window, removed)
            label = label_of(scores, self.labels, self._threshold)
            trouble = None if np.isnan(stamps).any() else self.decoder.trouble(window, removed)
            end = float(stamps[-1])
            yield Decision(end, due=end, label=label, scores=scores, trouble=trouble)

    def finish(self) -> Iterator[Decision]:
        return iter(())


class FlashReader:
    """Scores each flash by its marker. A speller's flash gives only scores, and its symbol's end a label.

    A symbol ends at `rest`, at the next `rtclean:symbol`, at the end of the source, and after `rounds`
    rounds or, if that is not given, after a pause. The symbol to copy is never looked at.
    """

    rate = 0.0

    def __init__(
        self,
        decoder: CalibratedDecoder,
        sfreq: float,
        threshold: float = THRESHOLD,
        removed: Removed | None = None,
        rounds: int | None = None,
        grid: Sequence[str] | None = None,
    ) -> None:
        self.decoder = decoder
        self._sfreq = sfreq
        self._threshold = threshold
        self._removed = removed
        self._rounds = rounds
        self._settings = decoder.calibration.settings
        self._delay = self._settings.start + self._settings.window + TAIL_S  # from a flash to its score
        self._grid = Grid(grid or self._settings.grid)
        self.scored = decoder.labels
        self.labels = (*decoder.labels, *self._grid.symbols)

        self._parts: deque[np.ndarray] = deque()  # the stamp, then the channels
        self._now = -math.inf  # the last sample's stamp
        self._warn_at: float | None = None  # when to say that no flash is marked
        self._markers: list[StampedMarker] = []  # those not yet handled
        self._marker_lag = 0.0  # behind the signal, so that late markers are not taken for a pause
        self._last_flash = -math.inf
        self._flashes: list[tuple[int | None, np.ndarray]] = []  # of this symbol; no line if off the grid
        self._warned_of_grid = False

    def skip(self, missed: int) -> None:
        if self._parts and missed:
            last = self._parts[-1][-1]
            rows = np.full((min(missed, self.decoder.size), len(last)), np.nan)
            rows[:, 0] = last[0] + np.arange(1, len(rows) + 1) / self._sfreq
            self._parts.append(rows)

    def push(
        self, data: np.ndarray, timestamps: np.ndarray, markers: Sequence[StampedMarker] = ()
    ) -> Iterator[Decision]:
        if len(timestamps):
            if self._warn_at is None:
                self._warn_at = timestamps[0] + NO_FLASH_S
            self._parts.append(np.column_stack((timestamps, data)))
            self._now = float(timestamps[-1])
        if markers:
            self._marker_lag = max(0.0, self._now - markers[-1][0])
            self._markers = sorted([*self._markers, *markers], key=marker_order)
        yield from self._handle_markers(self._now - self._delay)
        oldest = self._now - HISTORY_S - self.decoder.size / self._sfreq
        while self._parts and self._parts[0][-1, 0] < oldest:
            self._parts.popleft()
        if self._warn_at is not None and self._now > self._warn_at:
            self._warn_at = math.inf
            texts = ", ".join(map(repr, self.decoder.calibration.flash_markers or SPELLINGS))
            notice = f"No flash is marked so far, by {texts} or `{FLASH} row 1`. Check --markers."
            yield Decision(self._now, due=self._now, notice=notice)

    def finish(self) -> Iterator[Decision]:
        yield from self._handle_markers(math.inf)
        yield from self._end_symbol(self._now)

    def _handle_markers(self, horizon: float) -> Iterator[Decision]:
        """In order, as far as the flashes up to `horizon`, whose responses are whole."""
        while self._markers:
            stamp, text = self._markers[0]
            text = text.strip()
            plain = text in (FLASH, *self.decoder.calibration.flash_markers) or text.casefold() in SPELLINGS
            if plain or text.startswith(FLASH):
                self._warn_at = math.inf
                if stamp > horizon:
                    return
                scores, trouble = self._score(stamp)
                flash = Decision(stamp, due=stamp + self._delay, scores=scores, trouble=trouble)
                if plain:
                    yield flash._replace(label=label_of(scores, self.scored, self._threshold))
                else:
                    yield from self._add_to_symbol(flash, text, scores)
            elif text == SPOILT:
                self._flashes = []
            elif ends_symbol(text):
                yield from self._end_symbol(stamp)
            del self._markers[0]
        yield from self._end_symbol_if_paused(self._now - self._marker_lag)

    def _score(self, stamp: float) -> tuple[np.ndarray, str | None]:
        """A flash's scores and `Decoder.trouble`. The scores are all 0 if its response did not arrive."""
        unscored = np.zeros(len(self.scored)), None
        if not self._parts:
            return unscored
        rows = np.concatenate(self._parts)
        at = int(np.abs(rows[:, 0] - stamp).argmin())
        start, stop = flash_window(at, self._sfreq, self._settings)
        response_end = stop - round(TAIL_S * self._sfreq)
        lost = np.isnan(rows[at:response_end, 1:]).all(axis=1).mean()
        if abs(rows[at, 0] - stamp) > 2 / self._sfreq or response_end > len(rows) or lost > MAX_LOST:
            return unscored
        # At the source's ends the nearest sample is repeated, as in calibration.
        window = rows.take(np.arange(start, stop), axis=0, mode="clip")
        removed = self._removed(window[:, 0]) if self._removed else None
        x = window[:, 1:]
        has_gap = np.isnan(x).all(axis=1).any()
        return self.decoder.scores(x, removed), None if has_gap else self.decoder.trouble(x, removed)

    def _add_to_symbol(self, flash: Decision, marker: str, scores: np.ndarray) -> Iterator[Decision]:
        yield from self._end_symbol_if_paused(flash.stamp)
        self._last_flash = flash.stamp
        try:
            self._flashes.append((self._grid.line(marker), scores))
        except UserError as error:
            self._flashes.append((None, scores))
            if not self._warned_of_grid:
                self._warned_of_grid = True
                flash = flash._replace(notice=f"{error} Such symbols are {UNSURE}.")
        yield flash
        if self._rounds and len(self._flashes) >= self._rounds * self._grid.n_lines:
            yield from self._end_symbol(flash.due)

    def _end_symbol_if_paused(self, now: float) -> Iterator[Decision]:
        if not self._rounds and now - self._last_flash > PAUSE_S:
            yield from self._end_symbol(self._last_flash + PAUSE_S)

    def _end_symbol(self, stamp: float) -> Iterator[Decision]:
        """The label is UNSURE with no whole round, or with a marker that is off the grid."""
        if not self._flashes:
            return
        on_grid = [(line, scores) for line, scores in self._flashes if line is not None]
        label = UNSURE
        if len(on_grid) == len(self._flashes) and len(on_grid) >= self._grid.n_lines:
            label = self._grid.choose(on_grid, self._threshold, self.decoder.calibration.odds_scale)
        self._flashes = []
        yield Decision(stamp, due=max(stamp, self._last_flash + self._delay), label=label)


Reader = WindowReader | FlashReader
