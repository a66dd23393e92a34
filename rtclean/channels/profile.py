"""What the EEG of one source looks like, and how each of its columns compares with that.

Amplifiers differ too much for fixed limits, so a column is measured against the source's own EEG.
"""

from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from rtclean.channels.behaviour import MAX_VALUE, behaviour
from rtclean.channels.declared import Claim

MIN_EEG_UV = 1.2  # no electrode on a head gives less
WHITE_TILT = 2.5  # a spectrum with less tilt is more like white noise than like EEG
GRAVITY = np.array([1, 9.81, 1000, 2048, 4096, 8192, 9810, 16384])  # in g, in m/s² and in counts
# The factors from µV, V and mV, each with the weight of its votes. Motion sensors at rest have the size of
# EEG in mV, so that unit needs more votes.
UNIT_WEIGHTS = {1.0: 1.0, 1e6: 1.0, 1e3: 0.45}
MAX_VOTES = 8  # for one unit, since columns of band power can outnumber any EEG


class Accelerometer(NamedTuple):
    """Three neighbouring columns whose vector has the length of gravity."""

    axes: range
    in_counts: bool


class Profile:
    """Measures the columns that are EEG or may be. `sample` is (n, columns), in µV where the unit is known.

    Attributes:
        named: The columns that are certainly EEG, by their name or by a setting.
        undecided: The columns without a firm claim.
        columns: The behaviour of each of those two kinds.
        moving: The columns that are signals.
        accelerometers: The candidates, the likeliest first.
        factor: The likeliest factor to µV.
        exemplars: The columns that show best what this source's EEG is like; empty if none is like EEG.
        size: The exemplars' RMS without drift and hum, in the sample's unit.
        offset: The size of their DC level.
        integers: Whether their values are whole numbers.
        differences: For each moving column, in how many ways it differs from the exemplars.
    """

    def __init__(self, claims: Sequence[Claim], sample: np.ndarray, sfreq: float) -> None:
        self._claims = claims
        self._sample = sample
        self.named = [i for i, claim in enumerate(claims) if claim.firm and claim.role == "eeg"]
        self.undecided = [i for i, claim in enumerate(claims) if not claim.firm]
        self.columns = {i: behaviour(sample[:, i], sfreq) for i in sorted(self.named + self.undecided)}
        self.moving = self._find_moving()
        self.accelerometers = self._find_accelerometers()
        self.factor, self.exemplars = self._find_exemplars()
        if self.exemplars:
            self._measure_exemplars()
            self.differences = self._count_differences()

    def _find_moving(self) -> list[int]:
        """Where the EEG itself repeats its values, a column that changes about as often moves too."""
        peers = [self.columns[i] for i in self.named or self.columns]
        n_changes = [peer.n_changes for peer in peers if peer.kind == "steps"]
        min_changes = np.inf
        if n_changes and not any(peer.kind == "signal" for peer in peers):
            min_changes = max(8, max(n_changes) / 3)
        return [
            i
            for i, column in self.columns.items()
            if column.kind == "signal" or (column.kind == "steps" and column.n_changes >= min_changes)
        ]

    def _find_accelerometers(self) -> list[Accelerometer]:
        ranks = {}
        for first in self.undecided:
            axes = range(first, first + 3)
            if not all(i in self.undecided for i in axes):
                continue
            kinds = [self.columns[i].kind for i in axes]
            n_flat = kinds.count("flat")
            if "ramp" in kinds or n_flat == 3:
                continue
            gravity, error = _nearest_gravity(self._sample[:1000, axes])
            in_counts = gravity > 10
            if error < 0.1 and not (in_counts and n_flat):  # one electrode's offset can be 4096
                ranks[Accelerometer(axes, in_counts)] = (n_flat, error)
        return sorted(ranks, key=lambda found: ranks[found])

    def _find_exemplars(self) -> tuple[float, list[int]]:
        """The factor and the exemplars: the named columns, or else the neighbours that look most like EEG."""
        named = self._moving_among(self.named) or self.named
        presumed = [i for i in self.columns if self._claims[i].role == "eeg"]
        if named:
            voters = named
        elif self._moving_among(presumed):
            voters = presumed
        else:
            voters = list(self.columns)
        votes = {factor: {i: self._vote(i, factor) for i in voters} for factor in UNIT_WEIGHTS}
        factor = max(votes, key=lambda f: min(MAX_VOTES, sum(votes[f].values())) * UNIT_WEIGHTS[f])
        likely = [i for i in voters if votes[factor][i]] or self._moving_among(voters)
        if named or not likely:
            return factor, named

        def score(run: list[int]) -> float:
            return sum(votes[factor][i] + 1e-3 for i in run if i in likely)  # in a tie, the longer run wins

        # A dead electrode does not split a run of live ones.
        still = [i for i in voters if i not in self.moving and self.columns[i].kind != "ramp"]
        best_run = max(runs({*likely, *still}), key=score)
        return factor, [i for i in best_run if i in likely]

    def _vote(self, i: int, factor: float) -> float:
        """How much column `i` looks like an electrode, from 0 to 1, if `factor` turns it into µV."""
        if self.columns[i].kind == "flat" and factor == 1:
            return self._vote_of_flat(i)
        size, slow, _, tilt = self.columns[i].spectrum
        if i not in self.moving or not MIN_EEG_UV <= size * factor < 1000 * MIN_EEG_UV:
            return 0.0
        for axes, in_counts in self.accelerometers:
            if i in axes and (not in_counts or tilt < WHITE_TILT):
                return 0.0
        if slow > 15 * size:
            return 0.1
        return 1.0 if tilt > WHITE_TILT else 0.5

    def _vote_of_flat(self, i: int) -> float:
        """An electrode that is not on the head yet sits at a rail or at 0, and before any other sensor."""
        level = abs(self.columns[i].level)
        comes_first = all(i < other for other in self.moving)
        if 1e4 < level < 1e9:
            shares_rail = sum(abs(other.level) == level for other in self.columns.values()) > 1
            return 1.0 if comes_first or shares_rail else 0.0
        return 0.2 if comes_first and level == 0 else 0.0

    def _measure_exemplars(self) -> None:
        exemplars = [self.columns[i] for i in self._moving_among(self.exemplars) or self.exemplars]
        size, slow, _, tilt = np.median([column.spectrum for column in exemplars], axis=0).tolist()
        levels = np.abs([column.level for column in exemplars])
        self.size = size or 10 / self.factor
        self.offset = float(np.median(levels))
        self.integers = np.mean([column.integers for column in exemplars]) >= 0.5
        self._tilt = tilt
        self._slow_ratio = slow / self.size
        self._offset_spread = np.inf  # unknown, with few exemplars
        if len(exemplars) > 3:
            self._offset_spread = float(np.median(np.abs(levels - self.offset))) + self.size

    def _count_differences(self) -> dict[int, int]:
        counts = {i: sum(self._signs_against(i)) for i in self.moving}
        for i in self._find_uncorrelated():
            counts[i] += 1
        # A sensor's three axes give white noise while the head is still.
        white = [i for i in self.moving if self.columns[i].spectrum.tilt < min(WHITE_TILT, self._tilt / 4)]
        for run in runs(white):
            if len(run) % 3 == 0:
                counts |= {i: max(counts[i], 2) for i in run}
        return counts

    def _signs_against(self, i: int) -> list[bool]:
        """For each way in which a column can differ from the exemplars, whether column `i` does."""
        column = self.columns[i]
        size, slow, _, tilt = column.spectrum
        level = abs(column.level)
        relative_tilt = tilt / self._tilt if self._tilt and self._moving_among(self.exemplars) else 1.0
        # Muscle and a poor contact make an electrode both larger and whiter, which counts only once.
        loose = size > 4 * self.size and relative_tilt < 6

        if self.offset > 20 * self.size:
            shifted = not loose and abs(level - self.offset) > 25 * self._offset_spread
            other_offset = shifted or level < self.offset / 50
        else:
            other_offset = level > 20 * max(size, self.offset)
        other_size = not self.size / 4 < size < 4 * self.size
        other_tilt = not loose and not 1 / 6 < relative_tilt < 6
        very_smooth = relative_tilt > 300
        small_and_white = size < 1.5 * self.size and tilt < min(2, self._tilt / 6)
        mostly_slow = slow > size * max(20, 5 * self._slow_ratio)
        only_integers = column.integers and not self.integers
        return [
            other_offset,
            other_size,
            other_tilt,
            very_smooth,
            small_and_white,
            mostly_slow,
            only_integers,
        ]

    def _find_uncorrelated(self) -> list[int]:
        """Electrodes share a reference, so they correlate. These columns do not, though the exemplars do."""
        exemplars = self._moving_among(self.exemplars)
        if not exemplars:
            return []
        best = _best_correlations(self._sample, self.moving, exemplars[:64])
        usual = np.median([best[i] for i in exemplars])
        by_chance = 0.15 + 3 / np.sqrt(len(self._sample))
        return [i for i in self.moving if usual > by_chance and best[i] < min(0.25, usual / 2)]

    def _moving_among(self, columns: list[int]) -> list[int]:
        moving = set(self.moving)
        return [i for i in columns if i in moving]


def runs(columns: Iterable[int]) -> list[list[int]]:
    """Columns in groups of neighbours: 1, 2, 5 give [1, 2] and [5]."""
    groups = groupby(enumerate(sorted(columns)), lambda pair: pair[1] - pair[0])
    return [[column for _, column in group] for _, group in groups]


def _best_correlations(sample: np.ndarray, columns: list[int], peers: list[int]) -> dict[int, float]:
    """Each column's highest correlation with another column among `peers`, a subset of `columns`."""
    signs = np.sign(np.nan_to_num(np.diff(np.clip(sample[:, columns], -MAX_VALUE, MAX_VALUE), axis=0)))
    signs -= signs.mean(axis=0)
    signs /= np.linalg.norm(signs, axis=0) + 1e-12
    at = [columns.index(i) for i in peers]
    r = np.sin(np.pi / 2 * np.abs(signs.T @ signs[:, at]))  # from that of the signs, which ignores outliers
    r[at, np.arange(len(at))] = 0
    return dict(zip(columns, r.max(axis=1), strict=True))


def _nearest_gravity(axes: np.ndarray) -> tuple[float, float]:
    """The value of gravity that the length of (n, 3) is nearest to, and by what share it misses that."""
    lengths = np.linalg.norm(np.clip(axes, -MAX_VALUE, MAX_VALUE), axis=1)
    lengths = lengths[np.isfinite(lengths)]
    if not len(lengths):
        return 1.0, np.inf
    gravity = float(GRAVITY[np.abs(np.median(lengths) / GRAVITY - 1).argmin()])
    return gravity, float(np.median(np.abs(lengths / gravity - 1)))
