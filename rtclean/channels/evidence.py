"""Weighs what is claimed of each column against its values and its neighbours.

Values are judged beside those of the EEG in the same source, since amplifiers differ too much for fixed
limits. Where they leave doubt, as a dead electrode and a full battery do, a column's place decides.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from rtclean.channels.behaviour import behaviour, best_correlations, nearest_gravity
from rtclean.channels.declared import Claim, Role

USUAL_COUNTS = (4, 8, 14, 16, 19, 20, 24, 32, 64, 128, 256)  # of an amplifier's electrodes
FEWEST_ROWS = 16
QUIETEST_UV = 1.2  # no electrode on a head gives less
LOWEST_RAIL_UV = 999  # a Muse's

COUNTS, STEPS, MOTION = "counts samples or time", "changes only in steps", "motion sensor"
FLAT, QUIET, LARGE, UNLIKE = "constant", "too small or slow", "too large", "unlike the EEG"


@dataclass(frozen=True)
class Verdict:
    role: Role
    why: str = ""  # it is not EEG; or, for EEG, what speaks against it
    weak: bool = False
    counts_samples: bool = False


def judge(claims: Sequence[Claim], sample: np.ndarray | None, sfreq: float) -> list[Verdict]:
    """`sample` is (n, columns), in µV where the unit is known. Without it the claims stand."""
    verdicts = [Verdict(c.role, f"by {c.why}" if c.role == "other" else "") for c in claims]
    if sample is None or len(sample) < FEWEST_ROWS or all(claim.firm for claim in claims):
        return verdicts
    found = _Columns(claims, sample, sfreq).verdicts()
    return [found.get(i, verdict) for i, verdict in enumerate(verdicts)]


class _Columns:
    """Each column without a firm claim ends up in `eeg` or in `out`, some by way of `doubts`."""

    def __init__(self, claims: Sequence[Claim], sample: np.ndarray, sfreq: float) -> None:
        self.claims, self.sample = claims, sample
        self.open = [i for i, claim in enumerate(claims) if not claim.firm]
        self.eeg = {i for i, claim in enumerate(claims) if claim.firm and claim.role == "eeg"}
        self.seen = {i: behaviour(sample[:, i], sfreq) for i in sorted({*self.eeg, *self.open})}
        self.out: dict[int, str] = {}
        self.doubts: dict[int, str] = {}
        self.weak: set[int] = set()
        self.moving, self.gravity = self._moving(), self._gravity()
        self.unit, self.model = self._model()

    def verdicts(self) -> dict[int, Verdict]:
        if not self.model:  # nothing here is like EEG, as with a test pattern
            return {}
        self.differences = self._differences()
        for i in self.open:
            self._by_values(i)
        self._find_motion()
        self._by_claims()
        self._by_place()
        found = {i: Verdict("eeg", self.doubts.get(i, ""), i in self.weak) for i in self.eeg}
        for i, why in self.out.items():
            found[i] = Verdict("other", why, i in self.weak, self.seen[i].counts_samples)
        return found if self.eeg else {}

    def _moving(self) -> list[int]:
        """The columns that are signals. Where the EEG itself repeats its values, so may they."""
        peers = [self.seen[i] for i in self.eeg] or list(self.seen.values())
        paces = [seen.changes for seen in peers if seen.kind == "steps"]
        enough = np.inf
        if paces and not any(seen.kind == "signal" for seen in peers):
            enough = max(8, max(paces) / 3)
        return [
            i
            for i, s in self.seen.items()
            if s.kind == "signal" or (s.kind == "steps" and s.changes >= enough)
        ]

    def _model(self) -> tuple[float, list[int]]:
        """The likeliest factor to µV, and the columns that show best what this source's EEG is like."""
        named = [i for i in self.eeg if i in self.moving] or list(self.eeg)
        unsuspected = [i for i in self.seen if self.claims[i].role == "eeg"]
        voters = named or (unsuspected if any(i in self.moving for i in unsuspected) else list(self.seen))
        votes = {unit: {i: self._vote(i, unit) for i in voters} for unit in (1.0, 1e6, 1e3)}
        # Motion sensors at rest have the size of EEG in mV, and band powers outnumber any EEG.
        unit = max(votes, key=lambda unit: min(8, sum(votes[unit].values())) * (0.45 if unit == 1e3 else 1))
        fitting = [i for i in voters if votes[unit][i]] or [i for i in voters if i in self.moving]
        if named or not fitting:
            return unit, named
        still = [i for i in voters if i not in self.moving and self.seen[i].kind != "ramp"]
        run = max(
            _runs({*fitting, *still}),
            key=lambda run: sum(votes[unit][i] + 1e-3 * (i in fitting) for i in run),
        )
        return unit, [i for i in run if i in fitting]

    def _vote(self, i: int, unit: float) -> float:
        """How much column `i` looks like an electrode, if `unit` turns it into µV."""
        seen = self.seen[i]
        if seen.kind == "flat" and unit == 1:  # not yet on the head
            early = i < min(self.moving, default=len(self.claims))
            shared = sum(abs(other.level) == abs(seen.level) for other in self.seen.values()) > 1
            return float(early or shared) if 1e4 < abs(seen.level) < 1e9 else 0.2 * (early and not seen.level)
        size, slow, _, tilt = seen.spectrum
        if i not in self.moving or not QUIETEST_UV <= size * unit < 1000 * QUIETEST_UV:
            return 0.0
        if any(i in axes and (not in_counts or tilt < 2.5) for axes, in_counts in self.gravity):
            return 0.0
        return 0.1 if slow > 15 * size else 1.0 if tilt > 2.5 else 0.5

    def _differences(self) -> dict[int, int]:
        """For each moving column, in how many ways it differs from the model."""
        model = [i for i in self.model if i in self.moving]
        like = [self.seen[i] for i in model or self.model]
        self.size = float(np.median([s.spectrum.size for s in like])) or 10 / self.unit
        self.offset = float(np.median([abs(s.level) for s in like]))
        scatter = float(np.median([abs(abs(s.level) - self.offset) for s in like])) + self.size
        tilt = float(np.median([s.spectrum.tilt for s in like]))
        slow = float(np.median([s.spectrum.slow for s in like])) / self.size
        self.whole = np.mean([s.whole for s in like]) >= 0.5
        shared = best_correlations(self.sample, self.moving, model[:64])
        usual = np.median([shared[i] for i in model]) if model else 0.0
        counts, chance = {}, 0.15 + 3 / np.sqrt(len(self.sample))
        for i in self.moving:
            seen = self.seen[i]
            size, level = seen.spectrum.size, abs(seen.level)
            other_size = not self.size / 4 < size < 4 * self.size
            steeper = seen.spectrum.tilt / tilt if model and tilt else 1.0
            other_tilt = (steeper > 300) + (not 1 / 6 < steeper < 6)
            # Muscle and a poor contact make an electrode both larger and whiter.
            loose = size > 4 * self.size and steeper < 6
            counts[i] = 1 if loose else other_size + other_tilt
            counts[i] += not loose and size < 1.5 * self.size and seen.spectrum.tilt < min(2, tilt / 6)
            counts[i] += seen.spectrum.slow > size * max(20, 5 * slow)
            if self.offset > 20 * self.size:
                shifted = len(like) > 3 and not loose and abs(level - self.offset) > 25 * scatter
                counts[i] += level < self.offset / 50 or shifted
            else:
                counts[i] += level > 20 * max(size, self.offset)
            counts[i] += seen.whole and not self.whole
            counts[i] += bool(usual > chance and shared[i] < min(0.25, usual / 2))
        # A sensor's three axes give white noise while the head is still.
        white = (i for i in self.moving if self.seen[i].spectrum.tilt < min(2.5, tilt / 4))
        for i in (i for run in _runs(white) if len(run) % 3 == 0 for i in run):
            counts[i] = max(counts[i], 2)
        return counts

    def _by_values(self, i: int) -> None:
        seen, suspect = self.seen[i], self.claims[i].role == "other"
        size, _, hum, _ = seen.spectrum
        unix_time = seen.level > max(1e9, 100 * self.offset) and abs(seen.level / 2**31 - 1) > 1e-6
        if seen.kind == "ramp" or unix_time:
            self.out[i] = COUNTS
        elif self.unit > 1 and max(size, abs(seen.level) - 3 * self.offset) * self.unit > 2e6:
            self.out[i] = LARGE
        elif i not in self.moving:
            self.doubts[i] = FLAT if seen.kind == "flat" else STEPS
        elif max(size, hum) < min(QUIETEST_UV / self.unit, self.size / 5):
            self.doubts[i] = QUIET
        elif self.differences[i] + suspect >= 2 and hum < 2 * size and not (suspect and i in self.model):
            self.doubts[i] = UNLIKE
        else:
            self.eeg.add(i)
            if suspect:
                self._doubt_eeg(i, f"its {self.claims[i].why}")
        enclosed = [claim.role for claim in self.claims[max(0, i - 1) : i + 2 : 2]] == ["eeg", "eeg"]
        if suspect and i not in self.eeg and i in self.doubts and not (enclosed or self._has_kin(i)):
            self._leave_out(i, self.doubts[i])

    def _gravity(self) -> list[tuple[range, bool]]:
        """Three columns whose length is that of gravity, the likeliest first, and whether it is in counts."""
        found = []
        for axes in (range(first, first + 3) for first in self.open):
            kinds = [self.seen[i].kind if i in self.open else "ramp" for i in axes]
            if "ramp" in kinds or kinds.count("flat") == 3:
                continue
            g, error = nearest_gravity(self.sample[:1000, axes])
            if error < 0.1 and not (g > 10 and "flat" in kinds):  # one electrode's offset can be 4096
                found.append((kinds.count("flat"), error, axes[0], g > 10))
        return [(range(first, first + 3), in_counts) for _, _, first, in_counts in sorted(found)]

    def _find_motion(self) -> None:
        """An accelerometer, and the gyroscope and compass beside it."""
        for axes, in_counts in self.gravity:
            # Three electrodes' offsets can have the length of gravity in counts, so those must differ more.
            unlike = all(i not in self.eeg or self.differences[i] > in_counts for i in axes)
            if not unlike or self._fills(axes) or any(self.out.get(i) == MOTION for i in axes):
                continue
            for i in axes:
                self._leave_out(i, MOTION)
            for side in (3, -3):
                for start in (axes[0] + side, axes[0] + 2 * side):
                    if not self._is_sensor(beside := range(start, start + 3)):
                        break
                    for i in beside:
                        self._leave_out(i, MOTION)

    def _is_sensor(self, axes: range) -> bool:
        if self._fills(axes) or not all(i in self.open and self.seen[i].changes for i in axes):
            return False
        unlike = sum(i not in self.eeg or self.differences[i] > 0 for i in axes)
        run = next((run for run in _runs({*self.eeg, *axes}) if axes[0] in run), [])
        apart = len(run) in (3, 6) and not set(run) & set(self.model)
        return (apart or unlike == 3) and not any(self.out.get(i) == COUNTS for i in axes)

    def _fills(self, axes: range) -> bool:
        """Whether the EEG beside these columns needs them to come to a usual number."""
        run = next(run for run in _runs({*self.model, *axes}) if axes[0] in run)
        return len(run) in (8, 14, 16, 32, 64) and not any(self.doubts.get(i) == QUIET for i in axes)

    def _by_claims(self) -> None:
        """The type EEG holds, unless the source gives it to everything. So does a name like the EEG's."""
        typed = [i for i in self.open if self.claims[i].why == "type" and self.claims[i].role == "eeg"]
        refuted = [i for i in typed if i in self.out or self.doubts.get(i) == STEPS]
        trusted = len(refuted) < 2 and all(self._in_scheme(i) for i in refuted)
        trusted &= not any(claim.mistyped for claim in self.claims)
        spoilt = {self.claims[i].family for i in self.out}
        stepping = {self.claims[i].family for i, why in self.doubts.items() if why == STEPS}
        for i in self.open:
            claim = self.claims[i]
            if trusted and i in refuted:
                self._doubt_eeg(i, self.out.pop(i, STEPS))
            elif i in self.doubts and i not in self.eeg:
                kin = self._has_kin(i) and not claim.numbered and claim.family not in spoilt
                if (trusted and i in typed) or (kin and (self.doubts[i] != STEPS or self._is_alone(i))):
                    self.eeg.add(i)
                elif claim.family in stepping and not self._has_kin(i) and self.doubts[i] == FLAT:
                    self._leave_out(i, FLAT)

    def _by_place(self) -> None:
        """An amplifier's electrodes lie side by side, and come in usual numbers."""
        for i in () if self.eeg else self.model:
            self._doubt_eeg(i, self.out.pop(i, "") or self.doubts.get(i, UNLIKE))
        for run in _runs(i for i in self.doubts if i not in self.eeg):
            if {run[0] - 1, run[-1] + 1} <= self.eeg:
                fills = len(self.eeg) not in USUAL_COUNTS and len(self.eeg) + len(run) in USUAL_COUNTS
                for i in run:
                    likely = self._in_scheme(i) or self.doubts[i] == UNLIKE or self._is_dead(i)
                    if fills or (likely and self.doubts[i] != STEPS):
                        self._doubt_eeg(i, self.doubts[i])
        while beside := [i for i in self._near(self.doubts) if {i - 1, i + 1} & self.eeg and self._joins(i)]:
            best = max(beside, key=lambda i: (self._is_railed(i), self._is_dead(i), -abs(self.seen[i].level)))
            self._doubt_eeg(best, self.doubts[best])
        for i in [i for i in self.doubts if i not in self.eeg]:
            near = bool({i - 1, i + 1} & self.eeg)
            self._leave_out(i, self.doubts[i], self.doubts[i] == UNLIKE or (near and self.doubts[i] != STEPS))
        main = max(_runs(self.eeg), key=len, default=[])
        for i in [i for i in self.open if i in self.eeg and i not in self.doubts]:
            stray = i not in main and len(main) in USUAL_COUNTS and len(self.eeg) - len(main) < 4
            if self.claims[i].why or not (stray or not self._in_scheme(i)):
                continue
            if stray and self.differences.get(i):
                self._leave_out(i, UNLIKE, weak=True)
            elif stray or self.differences.get(i):
                self._doubt_eeg(i, "stands apart")

    def _joins(self, i: int) -> bool:
        """Whether a doubtful column at the end of the EEG is one more electrode."""
        count, why = len(self.eeg), self.doubts[i]
        if self._is_railed(i):
            return True
        if why == STEPS:
            return False
        missing = next((usual - count for usual in USUAL_COUNTS if usual >= count), 0)
        if not self._in_scheme(i):
            level, size = abs(self.seen[i].level), self.seen[i].spectrum.size
            if why == UNLIKE:
                return (missing == 1 or count == 1) and self.differences[i] < 3
            return missing == 1 and (level <= 20 * size or level * self.unit >= LOWEST_RAIL_UV)
        if why == UNLIKE:  # sensors come in threes
            more = len(self._near(j for j in self.doubts if self.doubts[j] == UNLIKE))
            few = self.differences[i] < 3 + bool(missing) and (missing or more < 3)
            return bool(few or missing == 1) or count + more in (8, 16, 32, 64)
        if missing:
            # A battery or a flag reads a whole number, which an electrode among fractions hardly does.
            stuck = [j for j in self._near(self.doubts) if self.whole or not self.seen[j].whole]
            return (
                missing == 1 or self._is_dead(i) or (i in stuck and (missing <= len(stuck) or not self.out))
            )
        unused = len(self._near(j for j in self.doubts if self._is_dead(j)))
        spare = not self.out and (count < 8 or unused > 1)  # one more is likelier to be a trigger line
        return self._is_dead(i) and (count + unused in (8, 16, 32, 64) or spare)

    def _near(self, columns: Iterable[int]) -> list[int]:
        """Those that reach the EEG with nothing else in between."""
        runs = _runs(i for i in columns if i not in self.eeg)
        return [i for run in runs if {run[0] - 1, run[-1] + 1} & self.eeg for i in run]

    def _is_railed(self, i: int) -> bool:
        """Whether it sits at a rail, or at an offset such as the other electrodes have."""
        seen, level = self.seen[i], abs(self.seen[i].level)
        if self.doubts[i] == STEPS:
            values = self.sample[:, i] * self.unit
            low, high = np.nanmin(values), np.nanmax(values)
            return bool(
                min(-low, high) >= LOWEST_RAIL_UV and np.mean((values == low) | (values == high)) > 0.7
            )
        if self.offset > 20 * self.size and self.offset / 3 < level < 3 * self.offset:
            return seen.kind == "flat" or self._in_scheme(i)
        # In mV or V, a battery's percentage or a flag must not pass for a rail.
        least = LOWEST_RAIL_UV if self._in_scheme(i) else 1e4
        lowest, highest = (least, 1e10) if self.unit == 1 else (1.01e5, 8e5)
        # An amplifier has two rails. Impedances and band powers that stand still have a level each.
        run = next(run for run in _runs({i, *(j for j in self.doubts if self.doubts[j] == FLAT)}) if i in run)
        levels = {self.seen[j].level for j in run if abs(self.seen[j].level) * self.unit >= lowest}
        alike = len(levels) < 3 or sum(self.seen[j].level == seen.level for j in run) > 1
        return seen.kind == "flat" and alike and lowest <= level * self.unit <= highest

    def _is_dead(self, i: int) -> bool:
        return (self.seen[i].kind == "flat" and not self.seen[i].level) or self._is_railed(i)

    def _has_kin(self, i: int) -> bool:
        return any(self.claims[j].family == self.claims[i].family for j in self.model if j != i)

    def _is_alone(self, i: int) -> bool:
        """Whether no other column of its family steps as it does."""
        family = self.claims[i].family
        return sum(why == STEPS and self.claims[j].family == family for j, why in self.doubts.items()) == 1

    def _in_scheme(self, i: int) -> bool:
        """False if the electrodes are named by one rule, and this column is not."""
        families = [self.claims[j].family for j in self.model]
        commonest = max(map(families.count, set(families)))
        ruled = (commonest > 1 or families == ["@"]) and 2 * commonest >= len(families)
        return self._has_kin(i) or not ruled

    def _doubt_eeg(self, i: int, why: str) -> None:
        self.eeg.add(i)
        self.weak.add(i)
        self.doubts[i] = why

    def _leave_out(self, i: int, why: str, weak: bool = False) -> None:
        self.eeg.discard(i)
        self.doubts.pop(i, None)
        self.out[i] = why
        self.weak = self.weak | {i} if weak else self.weak - {i}


def _runs(columns: Iterable[int]) -> list[list[int]]:
    """Columns in groups of neighbours."""
    groups = groupby(enumerate(sorted(columns)), lambda pair: pair[1] - pair[0])
    return [[column for _, column in group] for _, group in groups]
