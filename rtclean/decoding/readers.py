"""Turns a stream into decisions, however it is chunked. Nothing here knows a clock or a socket.

Both readers have these members:
    labels: All that it can say but `none`.
    scored: The labels that its scores are for.
    threshold: The score below which it is unsure.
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
from rtclean.decoding.base import UNSURE, Decision, Decoder, is_live_channel, label_of
from rtclean.decoding.calibration import CalibratedDecoder, Calibration
from rtclean.decoding.commands import Selector, log_odds_of
from rtclean.decoding.dataset import flash_window
from rtclean.decoding.own import OwnDecoder, OwnModel
from rtclean.decoding.settings import DWELL_S, INTERVAL_S, TAIL_S, THRESHOLD, CommandSettings, SsvepSettings
from rtclean.decoding.speller import FLASH, SPELLINGS, TARGET, Grid, ends_symbol, marker_order
from rtclean.decoding.ssvep import SsvepDecoder
from rtclean.decoding.trials import SPOILT, idle_labels, matches
from rtclean.errors import UserError
from rtclean.io.marker_types import plain_marker

HISTORY_S = 15.0  # a flash's marker may come this long after its samples
PAUSE_S = 1.5  # this long with no flash ends a symbol
NO_FLASH_S = 20.0  # the user is warned if no flash is marked in this much signal
MAX_LOST = 0.1  # of a response; a longer bridge could replace the P300 itself
MOSTLY = 0.5  # a cleaner that doubts its result states at least this share

Fitted = Calibration | SsvepSettings | OwnModel
Removed = Callable[[np.ndarray], np.ndarray]  # a window's stamps -> the share that a cleaner took out


class Windows:
    """Cuts a stream into windows that end every 125 ms of signal.

    Missing samples keep their place as NaN, so that a lost packet does not shift a flicker's phase.
    The first window has `size` samples, and later ones have up to `history`.
    """

    def __init__(self, sfreq: float, size: int, n_channels: int, history: int = 0) -> None:
        self._size = size
        self._history = max(size, history)
        self._hop = INTERVAL_S * sfreq
        self._parts = [np.empty((0, 1 + n_channels))]  # the stamp, then the channels
        self._n_samples = 0
        self._n_windows = 0

    def skip(self, missed: int) -> None:
        self._parts = [self._latest(), np.full((min(missed, self._history), self._parts[0].shape[1]), np.nan)]

    def push(self, data: np.ndarray, timestamps: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Gives the (n, channels) samples and the (n,) stamps of each window that is now complete."""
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
        return np.concatenate(self._parts)[-self._history :]


def artifact_shares(
    window: np.ndarray, removed: np.ndarray | None, columns: list[int]
) -> tuple[float, float]:
    """The share of these columns that was removed or is faulty, and the same without the dead ones.

    A moment that was mostly removed counts in full, since what is left of it is a guess.
    """
    x = window[:, columns]
    shares = np.zeros(x.shape) if removed is None else np.nan_to_num(removed[:, columns], nan=1)
    shares = np.where(np.isfinite(x), shares, 1)
    working = is_live_channel(np.nan_to_num(x, posinf=0, neginf=0)) & (shares.min(axis=0) < 1)
    by_channel = np.where(shares >= MOSTLY, 1, shares).mean(axis=0)
    if not working.any():
        return 1.0, 1.0
    return float(np.where(working, by_channel, 1).mean()), float(by_channel[working].mean())


class WindowReader:
    """Decides every 125 ms of signal. `kind` gives the default dwell."""

    rate = 1 / INTERVAL_S

    def __init__(
        self,
        decoder: Decoder,
        sfreq: float,
        n_channels: int,
        kind: str,
        rule: CommandSettings,
        removed: Removed | None = None,
    ) -> None:
        self.decoder = decoder
        self.labels = self.scored = decoder.labels
        self.threshold = THRESHOLD if rule.threshold is None else rule.threshold
        self.idle = idle_labels(kind, self.labels)
        self._dwell = DWELL_S[kind] if rule.dwell is None else rule.dwell
        self._max_artifact = rule.max_artifact
        self._removed = removed
        self._windows = Windows(sfreq, decoder.size, n_channels, decoder.history)
        self._selector = Selector(self.labels, self.threshold, self._dwell, INTERVAL_S, self.idle)

    def skip(self, missed: int) -> None:
        self._windows.skip(missed)

    def push(
        self, data: np.ndarray, timestamps: np.ndarray, markers: Sequence[StampedMarker] = ()
    ) -> Iterator[Decision]:
        for history, stamps in self._windows.push(data, timestamps):
            yield self._decide(history, stamps)

    def _decide(self, history: np.ndarray, stamps: np.ndarray) -> Decision:
        decoder = self.decoder
        last = slice(-decoder.size, None)
        removed = self._removed(stamps) if self._removed else None
        removed_last = None if removed is None else removed[last]
        # A decoder knows by itself whether it can spare a dead channel.
        artifact, on_working = artifact_shares(history[last], removed_last, decoder.columns)
        trusted = on_working <= self._max_artifact
        scores, odds = decoder.decide(history, removed, learn=trusted)
        if self._dwell == 0 and scores.any():
            odds = log_odds_of(scores)
        label, command = self._selector.step(odds, trusted)
        trouble = None if np.isnan(stamps[last]).any() else decoder.trouble(history[last], removed_last)
        end = float(stamps[-1])
        return Decision(end, end, label, scores, command, artifact, trouble)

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
        rule: CommandSettings,
        removed: Removed | None = None,
        rounds: int | None = None,
        grid: Sequence[str] | None = None,
    ) -> None:
        self.decoder = decoder
        self._sfreq = sfreq
        self.threshold = THRESHOLD if rule.threshold is None else rule.threshold
        self._max_artifact = rule.max_artifact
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
        self._artifacts: list[tuple[float, float]] = []  # of this symbol's flashes; see `artifact_shares`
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
            text = plain_marker(text.strip())
            patterns = (FLASH, *map(plain_marker, self.decoder.calibration.flash_markers))
            plain = text.casefold() in SPELLINGS or any(matches(text, pattern) for pattern in patterns)
            if plain or text.startswith(FLASH):
                self._warn_at = math.inf
                if stamp > horizon:
                    return
                flash, on_working = self._score(stamp)
                assert flash.scores is not None
                if not plain:
                    yield from self._add_to_symbol(flash, text, on_working)
                else:
                    trusted = on_working <= self._max_artifact
                    label = label_of(flash.scores, self.scored, self.threshold) if trusted else UNSURE
                    yield flash._replace(label=label, command=label if label == TARGET else None)
            elif text == SPOILT:
                self._flashes, self._artifacts = [], []
            elif ends_symbol(text):
                yield from self._end_symbol(stamp)
            del self._markers[0]
        yield from self._end_symbol_if_paused(self._now - self._marker_lag)

    def _score(self, stamp: float) -> tuple[Decision, float]:
        """A flash's decision, and the artifact on its working channels. With no response it scores 0."""
        unscored = Decision(stamp, stamp + self._delay, scores=np.zeros(len(self.scored)), artifact=1.0)
        if not self._parts:
            return unscored, 1.0
        rows = np.concatenate(self._parts)
        at = int(np.abs(rows[:, 0] - stamp).argmin())
        start, stop = flash_window(at, self._sfreq, self._settings)
        response_end = stop - round(TAIL_S * self._sfreq)
        lost = np.isnan(rows[at:response_end, 1:]).all(axis=1).mean()
        if abs(rows[at, 0] - stamp) > 2 / self._sfreq or response_end > len(rows) or lost > MAX_LOST:
            return unscored, 1.0
        # At the source's ends the nearest sample is repeated, as in calibration.
        window = rows.take(np.arange(start, stop), axis=0, mode="clip")
        removed = self._removed(window[:, 0]) if self._removed else None
        x = window[:, 1:]
        has_gap = np.isnan(x).all(axis=1).any()
        artifact, on_working = artifact_shares(x, removed, self.decoder.columns)
        trouble = None if has_gap else self.decoder.trouble(x, removed)
        flash = unscored._replace(scores=self.decoder.scores(x, removed), artifact=artifact, trouble=trouble)
        return flash, on_working

    def _add_to_symbol(self, flash: Decision, marker: str, on_working: float) -> Iterator[Decision]:
        assert flash.scores is not None
        yield from self._end_symbol_if_paused(flash.time)
        self._last_flash = flash.time
        self._artifacts.append((flash.artifact, on_working))
        try:
            self._flashes.append((self._grid.line(marker), flash.scores))
        except UserError as error:
            self._flashes.append((None, flash.scores))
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
        """The label is UNSURE with no whole round, with a marker off the grid, or with much artifact."""
        if not self._flashes:
            return
        on_grid = [(line, scores) for line, scores in self._flashes if line is not None]
        artifact, on_working = np.mean(self._artifacts, axis=0)
        label = UNSURE
        is_whole = len(on_grid) == len(self._flashes) and len(on_grid) >= self._grid.n_lines
        if is_whole and on_working <= self._max_artifact:
            label = self._grid.choose(on_grid, self.threshold, self.decoder.calibration.odds_scale)
        self._flashes, self._artifacts = [], []
        due = max(stamp, self._last_flash + self._delay)
        yield Decision(
            stamp, due, label, command=None if label == UNSURE else label, artifact=float(artifact)
        )


Reader = WindowReader | FlashReader


def make_reader(
    sfreq: float,
    ch_names: Sequence[str],
    fitted: Fitted,
    rule: CommandSettings,
    removed: Removed | None = None,
    *,
    discount: bool = False,
    rounds: int | None = None,
    grid: Sequence[str] | None = None,
) -> Reader:
    """For a source with these EEG channels. `rounds` and `grid` are the speller's."""
    n_channels = len(ch_names)
    if isinstance(fitted, SsvepSettings):
        untrained = SsvepDecoder(sfreq, ch_names, fitted, discount)
        return WindowReader(untrained, sfreq, n_channels, "ssvep", rule, removed)
    if isinstance(fitted, OwnModel):
        return WindowReader(OwnDecoder(sfreq, ch_names, fitted), sfreq, n_channels, "imagery", rule, removed)
    decoder = CalibratedDecoder(sfreq, ch_names, fitted)
    if rule.threshold is None and rule.dwell != 0:  # it was chosen for evidence that is gathered
        rule = rule.model_copy(update={"threshold": fitted.threshold})
    if fitted.settings.kind == "p300":
        return FlashReader(decoder, sfreq, rule, removed, rounds, grid)
    return WindowReader(decoder, sfreq, n_channels, fitted.settings.kind, rule, removed)
