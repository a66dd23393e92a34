"""The live P300 decoder: scores each flash by its marker, and sums the speller's into symbols."""

import math
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from rtclean.chunk import StampedMarker
from rtclean.decoding.base import UNSURE, Decision, Removed, label_of
from rtclean.decoding.calibration import CalibratedDecoder
from rtclean.decoding.dataset import flash_trial
from rtclean.decoding.settings import TAIL_S, THRESHOLD
from rtclean.decoding.speller import FLASH, SPELLINGS, Grid, ends_symbol, log_odds, marker_order
from rtclean.decoding.trials import SPOILT
from rtclean.errors import UserError

HISTORY_S = 15.0  # a marker may come this long after its samples
PAUSE_S = 1.5  # with no flash, which ends a symbol
QUIET_S = 20.0  # of signal before the first flash, after which the user is told
MOST_LOST = 0.1  # of a response; a longer bridge could replace the P300 itself


class FlashReader:
    """A `Reader`. A flash of the speller gives only scores, and the end of its symbol a label.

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
        self._settings, self._texts = decoder.calibration.pipeline.settings, decoder.calibration.flash_markers
        self._decoder, self._sfreq, self._threshold, self._removed = decoder, sfreq, threshold, removed
        self._wait = self._settings.start + self._settings.window + TAIL_S  # from a flash to its score
        self._grid = Grid(grid or self._settings.grid)
        self._n_lines = self._grid.rows + self._grid.columns
        self._most = rounds * self._n_lines if rounds else math.inf
        self.scored, self.labels = decoder.labels, (*decoder.labels, *self._grid.symbols)
        self._parts: deque[np.ndarray] = deque()  # the stamp, then the channels
        self._now = self._quiet_until = self._last_flash = -math.inf
        self._lag = 0.0  # of the latest marker behind the signal; one that is merely late is no pause
        self._markers: list[StampedMarker] = []
        self._flashes: list[tuple[int, float]] = []  # of this symbol: line, and log odds or NaN
        self._refused = self._told = False  # whether one of its markers fits no line, and any has

    def skip(self, missed: int) -> None:
        if self._parts:
            rows = np.full((min(missed, self._decoder.size), self._parts[-1].shape[1]), np.nan)
            rows[:, 0] = self._parts[-1][-1, 0] + np.arange(1, len(rows) + 1) / self._sfreq
            self._parts.extend([rows] if len(rows) else [])

    def push(
        self, data: np.ndarray, timestamps: np.ndarray, markers: Sequence[StampedMarker] = ()
    ) -> Iterator[Decision]:
        if len(timestamps):
            if self._quiet_until == -math.inf:
                self._quiet_until = timestamps[0] + QUIET_S
            self._parts.append(np.column_stack((timestamps, data)))
            self._now = float(timestamps[-1])
        if markers:
            self._lag = max(0.0, self._now - markers[-1][0])
            self._markers = sorted([*self._markers, *markers], key=marker_order)
        yield from self._work(self._now - self._wait)
        while (
            self._parts and self._parts[0][-1, 0] < self._now - HISTORY_S - self._decoder.size / self._sfreq
        ):
            self._parts.popleft()
        if self._now > self._quiet_until:
            self._quiet_until, texts = math.inf, ", ".join(map(repr, self._texts or SPELLINGS))
            notice = f"No flash is marked so far, by {texts} or `{FLASH} row 1`. Check --markers."
            yield Decision(None, None, self._now, self._now, notice=notice)

    def finish(self) -> Iterator[Decision]:
        yield from self._work(math.inf)
        yield from self._spell(self._now)

    def _work(self, horizon: float) -> Iterator[Decision]:
        """Takes the markers in order, as far as the flashes up to `horizon`, whose responses are whole."""
        while self._markers:
            stamp, text = self._markers[0][0], self._markers[0][1].strip()
            plain = text == FLASH or text in self._texts or text.casefold() in SPELLINGS
            if plain or text.startswith(FLASH):
                self._quiet_until = math.inf
                if stamp > horizon:
                    return
                yield from self._flash(stamp, None if plain else text)
            elif text == SPOILT:
                self._flashes = []
            elif ends_symbol(text):
                yield from self._spell(stamp)
            del self._markers[0]
        if self._paused(self._now - self._lag):
            yield from self._spell(self._last_flash + PAUSE_S)

    def _paused(self, now: float) -> bool:
        return self._most == math.inf and now - self._last_flash > PAUSE_S

    def _flash(self, stamp: float, of_speller: str | None) -> Iterator[Decision]:
        flash = self._scored(stamp)
        assert flash.scores is not None
        if of_speller is None:
            yield flash._replace(label=label_of(flash.scores, self.scored, self._threshold))
            return
        if self._paused(stamp):
            yield from self._spell(self._last_flash + PAUSE_S)
        self._last_flash = stamp
        try:
            line = self._grid.line(of_speller) or 0
        except UserError as error:
            line, self._refused = 0, True
            if not self._told:
                self._told = True
                yield Decision(None, None, stamp, stamp, notice=f"{error} Such symbols are {UNSURE}.")
        yield flash
        self._flashes.append((line, float(log_odds(flash.scores)) if flash.scores.any() else math.nan))
        if len(self._flashes) >= self._most:
            yield from self._spell(flash.due)

    def _scored(self, stamp: float) -> Decision:
        due = stamp + self._wait
        nothing = Decision(None, np.zeros(len(self.scored)), stamp, due)
        if not self._parts:
            return nothing
        rows = np.concatenate(self._parts)
        at = int(np.abs(rows[:, 0] - stamp).argmin())
        start, stop, _ = flash_trial(at, self._sfreq, self._settings)
        end = stop - round(TAIL_S * self._sfreq)  # of the response
        lost = np.isnan(rows[at:end, 1:]).all(axis=1).mean()
        if abs(rows[at, 0] - stamp) > 2 / self._sfreq or end > len(rows) or lost > MOST_LOST:
            return nothing
        window = rows[
            np.arange(start, stop).clip(0, len(rows) - 1)
        ]  # as in calibration, at the source's ends
        removed = self._removed(window[:, 0]) if self._removed else None
        x = window[:, 1:]
        trouble = None if np.isnan(x).all(axis=1).any() else self._decoder.trouble(x, removed)
        return Decision(None, self._decoder.scores(x, removed), stamp, due, trouble)

    def _spell(self, stamp: float) -> Iterator[Decision]:
        """Unsure with no whole round, with under half of one scored, or with a marker off the grid."""
        if not self._flashes:
            return
        scored = [(line, odds) for line, odds in self._flashes if not math.isnan(odds)]
        label = UNSURE
        if len(self._flashes) >= self._n_lines and 2 * len(scored) >= self._n_lines and not self._refused:
            lines, odds = np.array(scored).T
            scores = self._grid.scores(lines.astype(int), self._decoder.calibration.odds_scale * odds)
            label = label_of(scores, self._grid.symbols, self._threshold)
        self._flashes, self._refused = [], False
        yield Decision(label, None, stamp, max(stamp, self._last_flash + self._wait))
