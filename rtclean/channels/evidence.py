"""Decides which columns are EEG, from what is claimed of each, its values and its neighbours.

Where the values leave doubt, as those of a dead electrode and a full battery do, a column's type and name
decide, and after them its place.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from rtclean.channels.behaviour import counting_columns
from rtclean.channels.declared import Claim, Role
from rtclean.channels.profile import MIN_EEG_UV, Profile, runs

USUAL_COUNTS = (4, 8, 14, 16, 19, 20, 24, 32, 64, 128, 256)  # of an amplifier's electrodes
COMMONEST_COUNTS = (8, 16, 32, 64)
MIN_SAMPLES = 16
MIN_RAIL_UV = 999  # a Muse's

# The reasons that a user is given.
COUNTS = "counts samples or time"
MOTION = "motion sensor"
LARGE = "too large"
STEPS = "changes only in steps"
FLAT = "constant"
QUIET = "too small or slow"
UNLIKE = "unlike the EEG"


@dataclass(frozen=True)
class Verdict:
    role: Role
    why: str = ""  # why it is not EEG; or, for EEG, what speaks against it
    weak: bool = False
    counts_samples: bool = False


def judge(claims: Sequence[Claim], sample: np.ndarray | None, sfreq: float) -> list[Verdict]:
    """`sample` is (n, columns), in µV where the unit is known. Without it the claims stand."""
    verdicts = [Verdict(claim.role, f"by {claim.why}" if claim.role == "other" else "") for claim in claims]
    if sample is None or len(sample) < MIN_SAMPLES or all(claim.firm for claim in claims):
        return verdicts
    profile = Profile(claims, sample, sfreq)
    if not profile.exemplars:  # nothing here is like EEG, as with a test pattern
        return verdicts
    found = _Sorter(claims, sample, profile).verdicts()
    return [found.get(i, verdict) for i, verdict in enumerate(verdicts)]


def without_counters(verdicts: list[Verdict], sample: np.ndarray | None, sfreq: float) -> list[Verdict]:
    """No electrode counts samples, whatever its name: a second g.USBamp's counter keeps its label."""
    if sample is None or len(sample) < MIN_SAMPLES:
        return verdicts
    signal = {i for i, verdict in enumerate(verdicts) if verdict.role in ("eeg", "ref")}
    counters = signal.intersection(counting_columns(sample, sfreq))
    if 8 * len(counters) > len(signal):  # an amplifier has one among many, so this is a test pattern
        return verdicts
    counter = Verdict("other", COUNTS, counts_samples=True)
    return [counter if i in counters else verdict for i, verdict in enumerate(verdicts)]


class _Sorter:
    """Sorts each undecided column into `eeg` or `left_out`, in the steps that `verdicts` lists.

    Attributes:
        left_out: The reason for each.
        doubts: What speaks against a column. One that is here and not in `eeg` is pending.
        weak: The columns whose verdict rests on weak evidence.
    """

    def __init__(self, claims: Sequence[Claim], sample: np.ndarray, profile: Profile) -> None:
        self.claims = claims
        self.sample = sample
        self.profile = profile
        self.columns = profile.columns
        self.eeg = set(profile.named)
        self.left_out: dict[int, str] = {}
        self.doubts: dict[int, str] = {}
        self.weak: set[int] = set()

    def verdicts(self) -> dict[int, Verdict]:
        for i in self.profile.undecided:
            self._sort_by_values(i)
        self._leave_out_motion_sensors()
        self._sort_by_type_and_name()
        if not self.eeg:
            for i in self.profile.exemplars:
                self._keep_in_doubt(i, self.left_out.get(i) or self.doubts.get(i, UNLIKE))
        # An amplifier's electrodes lie side by side, and come in usual numbers.
        self._fill_gaps()
        self._extend_ends()
        self._leave_out_pending()
        self._check_strays()

        found = {i: Verdict("eeg", self.doubts.get(i, ""), weak=i in self.weak) for i in self.eeg}
        for i, why in self.left_out.items():
            found[i] = Verdict(
                "other", why, weak=i in self.weak, counts_samples=self.columns[i].counts_samples
            )
        return found

    def _sort_by_values(self, i: int) -> None:
        suspect = self.claims[i].role == "other"
        why = self._objection(i, suspect)
        unsupported = suspect and not (self._lies_between_eeg(i) or self._is_named_like_eeg(i))
        if why in (COUNTS, LARGE) or (why and unsupported):
            self._leave_out(i, why)
        elif why:
            self.doubts[i] = why
        elif suspect:
            self._keep_in_doubt(i, f"its {self.claims[i].why}")
        else:
            self.eeg.add(i)

    def _objection(self, i: int, suspect: bool) -> str:
        """Why the values do not look like this source's EEG; empty if they do."""
        profile = self.profile
        column = self.columns[i]
        size, _, hum, _ = column.spectrum
        at_int32_rail = abs(column.level / 2**31 - 1) <= 1e-6
        is_unix_time = column.level > max(1e9, 100 * profile.offset) and not at_int32_rail
        if column.kind == "ramp" or is_unix_time:
            return COUNTS
        if profile.factor > 1 and max(size, abs(column.level) - 3 * profile.offset) * profile.factor > 2e6:
            return LARGE
        if i not in profile.moving:
            return FLAT if column.kind == "flat" else STEPS
        if max(size, hum) < min(MIN_EEG_UV / profile.factor, profile.size / 5):
            return QUIET
        if hum >= 2 * size or (suspect and i in profile.exemplars):  # only an electrode picks up such hum
            return ""
        max_differences = 0 if suspect else 1
        return UNLIKE if profile.differences[i] > max_differences else ""

    def _leave_out_motion_sensors(self) -> None:
        """An accelerometer, and a gyroscope and a compass on either side of it."""
        for axes, in_counts in self.profile.accelerometers:
            # Three electrodes' offsets can have the length of gravity in counts, so those must differ more.
            if not self._all_differ(axes, min_differences=2 if in_counts else 1):
                continue
            if self._completes_eeg(axes) or any(self.left_out.get(i) == MOTION for i in axes):
                continue
            for i in axes:
                self._leave_out(i, MOTION)
            for shifts in ((3, 6), (-3, -6)):
                for shift in shifts:
                    beside = range(axes.start + shift, axes.stop + shift)
                    if not self._is_sensor(beside):
                        break
                    for i in beside:
                        self._leave_out(i, MOTION)

    def _is_sensor(self, axes: range) -> bool:
        """Whether three columns beside an accelerometer are another motion sensor."""
        if not all(i in self.profile.undecided and self.columns[i].n_changes for i in axes):
            return False
        if self._completes_eeg(axes) or any(self.left_out.get(i) == COUNTS for i in axes):
            return False
        run = _run_with(axes, self.eeg)
        stands_apart = len(run) in (3, 6) and set(run).isdisjoint(self.profile.exemplars)
        return stands_apart or self._all_differ(axes, min_differences=1)

    def _all_differ(self, axes: range, min_differences: int) -> bool:
        return all(i not in self.eeg or self.profile.differences[i] >= min_differences for i in axes)

    def _completes_eeg(self, axes: range) -> bool:
        """Whether the EEG beside these columns needs them to come to a common number."""
        if any(self.doubts.get(i) == QUIET for i in axes):
            return False
        return len(_run_with(axes, self.profile.exemplars)) in (14, *COMMONEST_COUNTS)

    def _sort_by_type_and_name(self) -> None:
        """The type EEG holds, unless the source gives it to everything. So does a name like the EEG's."""
        claims = self.claims
        typed = [i for i in self.profile.undecided if claims[i].why == "type" and claims[i].role == "eeg"]
        refuted = [i for i in typed if i in self.left_out or self.doubts.get(i) == STEPS]
        types_hold = (
            len(refuted) < 2
            and all(self._fits_naming(i) for i in refuted)
            and not any(claim.mistyped for claim in claims)
        )
        families_left_out = {claims[i].family for i in self.left_out}
        families_with_steps = {claims[i].family for i in self._doubted_for(STEPS)}
        for i in self.profile.undecided:
            family = claims[i].family
            if types_hold and i in refuted:
                self._keep_in_doubt(i, self.left_out.get(i, STEPS))
            elif i in self.doubts and i not in self.eeg:
                name_holds = family not in families_left_out and self._name_outweighs_doubt(i)
                if name_holds or (types_hold and i in typed):
                    self.eeg.add(i)
                elif (
                    self.doubts[i] == FLAT
                    and family in families_with_steps
                    and not self._is_named_like_eeg(i)
                ):
                    self._leave_out(i, FLAT)  # such as one contact quality among several that change

    def _name_outweighs_doubt(self, i: int) -> bool:
        claim = self.claims[i]
        if claim.numbered or not self._is_named_like_eeg(i):
            return False
        stepping = [j for j in self._doubted_for(STEPS) if self.claims[j].family == claim.family]
        return self.doubts[i] != STEPS or stepping == [i]

    def _fill_gaps(self) -> None:
        """Keep pending columns that have EEG on both sides."""
        for run in runs(self._pending()):
            if run[0] - 1 not in self.eeg or run[-1] + 1 not in self.eeg:
                continue
            completes = len(self.eeg) not in USUAL_COUNTS and len(self.eeg) + len(run) in USUAL_COUNTS
            for i in run:
                why = self.doubts[i]
                if completes or (
                    why != STEPS and (why == UNLIKE or self._fits_naming(i) or self._is_dead(i))
                ):
                    self._keep_in_doubt(i, why)

    def _extend_ends(self) -> None:
        """Keep pending columns beside the EEG, the likeliest first, since each changes what is missing."""
        while joining := [i for i in self._pending() if self._touches_eeg(i) and self._joins(i)]:
            best = max(
                joining, key=lambda i: (self._is_railed(i), self._is_dead(i), -abs(self.columns[i].level))
            )
            self._keep_in_doubt(best, self.doubts[best])

    def _joins(self, i: int) -> bool:
        """Whether a pending column at an end of the EEG is one more electrode."""
        why = self.doubts[i]
        if self._is_railed(i):
            return True
        if why == STEPS:
            return False
        n_missing = next((usual - len(self.eeg) for usual in USUAL_COUNTS if usual >= len(self.eeg)), 0)
        if why == UNLIKE:
            return self._unlike_column_joins(i, n_missing)
        return self._quiet_column_joins(i, n_missing)

    def _unlike_column_joins(self, i: int, n_missing: int) -> bool:
        n_differences = self.profile.differences[i]
        if not self._fits_naming(i):
            return n_differences < 3 and (n_missing == 1 or len(self.eeg) == 1)
        n_unlike = len(self._reaching_eeg(self._doubted_for(UNLIKE)))
        if n_missing == 1 or len(self.eeg) + n_unlike in COMMONEST_COUNTS:
            return True
        if n_missing:
            return n_differences < 4
        return n_differences < 3 and n_unlike < 3  # sensors come in threes

    def _quiet_column_joins(self, i: int, n_missing: int) -> bool:
        if not self._fits_naming(i):
            level = abs(self.columns[i].level)
            centred = level <= 20 * self.columns[i].spectrum.size
            return n_missing == 1 and (centred or level * self.profile.factor >= MIN_RAIL_UV)
        if n_missing == 1 or (n_missing and self._is_dead(i)):
            return True
        if n_missing:
            # A battery or a flag reads a whole number, which an electrode among fractions hardly does.
            candidates = self._reaching_eeg(self.doubts)
            stuck = [j for j in candidates if self.profile.integers or not self.columns[j].integers]
            return i in stuck and (n_missing <= len(stuck) or not self.left_out)
        # The number is a usual one already. A single dead column more is likelier to be a trigger line.
        n_dead = len(self._reaching_eeg(j for j in self.doubts if self._is_dead(j)))
        unused_inputs = not self.left_out and (len(self.eeg) < 8 or n_dead > 1)
        return self._is_dead(i) and (unused_inputs or len(self.eeg) + n_dead in COMMONEST_COUNTS)

    def _leave_out_pending(self) -> None:
        for i in self._pending():
            why = self.doubts[i]
            self._leave_out(i, why, weak=why == UNLIKE or (why != STEPS and self._touches_eeg(i)))

    def _check_strays(self) -> None:
        """Look again at columns that passed by their values alone, but lie or are named apart."""
        main = max(runs(self.eeg), key=len)
        for i in self.profile.undecided:
            if i not in self.eeg or i in self.doubts or self.claims[i].why:
                continue
            stray = i not in main and len(main) in USUAL_COUNTS and len(self.eeg) - len(main) < 4
            differs = self.profile.differences[i] > 0
            if stray and differs:
                self._leave_out(i, UNLIKE, weak=True)
            elif stray or (differs and not self._fits_naming(i)):
                self._keep_in_doubt(i, "stands apart")

    def _is_railed(self, i: int) -> bool:
        """Whether a doubted column sits at a rail, or at an offset such as the other electrodes have."""
        profile = self.profile
        column = self.columns[i]
        level = abs(column.level)
        if self.doubts[i] == STEPS:  # hum can throw an electrode from one rail to the other
            values = self.sample[:, i] * profile.factor
            low, high = np.nanmin(values), np.nanmax(values)
            at_either_end = np.mean((values == low) | (values == high))
            return bool(min(-low, high) >= MIN_RAIL_UV and at_either_end > 0.7)
        if profile.offset > 20 * profile.size and profile.offset / 3 < level < 3 * profile.offset:
            return column.kind == "flat" or self._fits_naming(i)

        if profile.factor == 1:
            min_uv = MIN_RAIL_UV if self._fits_naming(i) else 1e4
            max_uv = 1e10
        else:  # in mV or V, a battery's percentage or a flag must not pass for a rail
            min_uv, max_uv = 1.01e5, 8e5
        if column.kind != "flat" or not min_uv <= level * profile.factor <= max_uv:
            return False
        # An amplifier has two rails. Impedances and band powers that stand still have a level each.
        levels = [self.columns[j].level for j in _run_with([i], self._doubted_for(FLAT))]
        rails = {other for other in levels if abs(other) * profile.factor >= min_uv}
        return len(rails) < 3 or levels.count(column.level) > 1

    def _is_dead(self, i: int) -> bool:
        return (self.columns[i].kind == "flat" and self.columns[i].level == 0) or self._is_railed(i)

    def _is_named_like_eeg(self, i: int) -> bool:
        return any(self.claims[j].family == self.claims[i].family for j in self.profile.exemplars if j != i)

    def _fits_naming(self, i: int) -> bool:
        """False if the electrodes are named by one rule, and this column is not."""
        families = [self.claims[j].family for j in self.profile.exemplars]
        n_alike = max(map(families.count, set(families)))
        has_rule = (n_alike > 1 or families == ["@"]) and 2 * n_alike >= len(families)
        return self._is_named_like_eeg(i) or not has_rule

    def _lies_between_eeg(self, i: int) -> bool:
        """By what is claimed of its two neighbours."""
        return 0 < i < len(self.claims) - 1 and self.claims[i - 1].role == self.claims[i + 1].role == "eeg"

    def _touches_eeg(self, i: int) -> bool:
        return i - 1 in self.eeg or i + 1 in self.eeg

    def _reaching_eeg(self, columns: Iterable[int]) -> list[int]:
        """Those of `columns` that are not EEG, and have nothing but each other between them and the EEG."""
        groups = runs(set(columns) - self.eeg)
        return [i for run in groups if any(map(self._touches_eeg, run)) for i in run]

    def _pending(self) -> list[int]:
        return sorted(self.doubts.keys() - self.eeg)

    def _doubted_for(self, why: str) -> list[int]:
        return [i for i, doubt in self.doubts.items() if doubt == why]

    def _keep_in_doubt(self, i: int, why: str) -> None:
        self.left_out.pop(i, None)
        self.eeg.add(i)
        self.weak.add(i)
        self.doubts[i] = why

    def _leave_out(self, i: int, why: str, weak: bool = False) -> None:
        self.eeg.discard(i)
        self.doubts.pop(i, None)
        self.left_out[i] = why
        if weak:
            self.weak.add(i)
        else:
            self.weak.discard(i)


def _run_with(columns: Sequence[int], others: Iterable[int]) -> list[int]:
    """Neighbouring `columns`, with those of `others` that adjoin them."""
    return next(run for run in runs({*columns, *others}) if columns[0] in run)
