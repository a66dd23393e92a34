"""What the network sees: each band's loudest directions on the scalp, in units of the baseline.

They are tracked by one step of subspace iteration a hop, so cost is square in the channel count.
On a wide cap the last few follow the brain's strongest patterns, which are the most worth keeping.
"""

from typing import NamedTuple

import numpy as np

from rtclean.methods.dsp.jit import fast_kernel, kernel_helper
from rtclean.methods.wiener import spec
from rtclean.methods.wiener.analysis import Analysis
from rtclean.methods.wiener.bands import FilterBank, as_lanes
from rtclean.methods.wiener.baseline import FAST_BAND, WHITENED, Baseline
from rtclean.methods.wiener.lanes import (
    Lanes,
    borrowed,
    exceeds,
    lanes,
    larger,
    multiply,
    root,
    smaller,
    spread,
    total,
    zeros,
)
from rtclean.methods.wiener.spec import ABOVE, ALONE, BELOW, FAST, LONG, N_BANDS, N_PROJECTIONS, RECENT

LAST_LEVEL_FADING = 0.8  # at each look


class Subspace(NamedTuple):
    """C channels, K directions, E entries: where C > K, one more stands for all the other directions."""

    seed: np.ndarray  # (K, C) where tracking starts
    filters: np.ndarray  # (K, C, lanes) channels -> directions, each of power 1 at rest
    patterns: np.ndarray  # (K, C, lanes) each direction's pattern on the scalp
    alone: np.ndarray  # (C, lanes) the diagonal that is the last candidate
    power: np.ndarray  # (E, N_CANDIDATES, lanes) of each candidate in each direction
    scale: np.ndarray  # (N_CANDIDATES, lanes) brings every candidate to the present power
    measures: np.ndarray  # (E, N_FEATURES, lanes) the features, before their logarithms
    features: np.ndarray  # (bands, E, N_FEATURES) float32
    calm_looks: np.ndarray  # (bands,)
    sizes: np.ndarray  # (1, lanes) the baseline's power
    beside: np.ndarray  # (2, bands, lanes) each band's weight in ABOVE and BELOW (5)
    weights: np.ndarray  # the same in units of the baselines
    square: np.ndarray  # (C, C + 1, lanes) scratch
    before: np.ndarray  # (K, C, lanes) scratch
    small: np.ndarray  # (K, 2 * N_PROJECTIONS, lanes) scratch
    across: np.ndarray  # (2 * N_PROJECTIONS, C, lanes) scratch
    n_eeg: int
    n_loud: int  # the directions that follow the recent signal; any others follow the brain
    look_ahead: float  # as a feature


def new_subspace(bank: FilterBank, width: int, n_eeg: int) -> Subspace:
    k = min(width, spec.MOST_DIRECTIONS)
    entries = k + 1 if width > k else k
    steps = np.arange(N_BANDS) - np.arange(N_BANDS)[:, None]  # from each band up to each other
    above = spec.NEAR * spec.FAR ** (steps - 1.0) * (steps > 0)
    above[-1, -1] = spec.NEAR  # the top band stands in for the one above it
    return Subspace(
        seed=np.random.default_rng(spec.SEED).standard_normal((k, width)),
        filters=zeros(k, width),
        patterns=zeros(k, width),
        alone=zeros(width),
        power=zeros(entries, spec.N_CANDIDATES),
        scale=zeros(spec.N_CANDIDATES),
        measures=zeros(entries, spec.N_FEATURES),
        features=np.zeros((N_BANDS, entries, spec.N_FEATURES), np.float32),
        calm_looks=np.zeros(N_BANDS),
        sizes=zeros(1),
        beside=as_lanes(np.stack([above, above[::-1, ::-1]], axis=1)),
        weights=zeros(2, N_BANDS),
        square=zeros(width, width + 1),
        before=zeros(k, width),
        small=zeros(k, 2 * N_PROJECTIONS),
        across=zeros(2 * N_PROJECTIONS, width),
        n_eeg=n_eeg,
        n_loud=k - spec.N_BRAIN if width > k else k,
        look_ahead=min((bank.lag + 1) / bank.hop, 3.0) - 2,
    )


@kernel_helper
def _finish_candidates(space: Subspace, state: Analysis, base: Baseline) -> None:
    """Fill in ALONE, ABOVE and BELOW (5), and leave what is to be tracked (7) in `square`."""
    candidates, usual = lanes(state.candidates), lanes(base.cov)
    weights, target = lanes(space.weights), lanes(space.square)
    size = spread(1e-24)
    for c in range(len(usual)):
        size += usual[c, c]
        excess = 0.5 * (candidates[FAST, c, c] + candidates[RECENT, c, c]) - usual[c, c]
        lanes(space.alone)[c] = larger(excess, spec.LEAST_ALONE * usual[c, c])
    lanes(space.sizes)[0] = size
    for side in range(2):
        for b in range(N_BANDS):
            weights[side, b] = lanes(space.beside)[side, b] * size * (1 / space.sizes[0, b])
    for c in range(len(usual)):
        for d in range(c + 1):
            above = below = spread(0.0)
            for b in range(N_BANDS):
                both = state.candidates[FAST, c, d, b] + state.candidates[RECENT, c, d, b]
                above, below = above + both * weights[0, b], below + both * weights[1, b]
            candidates[ABOVE, c, d], candidates[BELOW, c, d] = above, below
            value = candidates[FAST, c, d] + candidates[RECENT, c, d]
            target[c, d] = target[d, c] = value + spec.TRACKED_LONG * candidates[LONG, c, d]
        target[c, c] += spec.TRACKED_FLOOR * lanes(base.floor)[c]


@kernel_helper
def _follow_brain(space: Subspace, base: Baseline, first: int) -> None:
    """The directions from `first` on step towards the leading eigenvectors of the baseline itself."""
    filters, patterns = lanes(space.filters)[first:], lanes(space.patterns)[first:]
    before, usual, floor = lanes(space.before)[first:], lanes(space.square), lanes(base.floor)
    for c in range(len(usual)):
        for d in range(c + 1):
            usual[c, d] = usual[d, c] = lanes(base.cov)[c, d]
    multiply(before, usual, filters)
    for c in range(len(usual)):
        usual[c, c] += floor[c]
        for i in range(len(filters)):
            if c < space.n_eeg:
                filters[i, c] += floor[c] * before[i, c]
            else:
                filters[i, c] = floor[c] * before[i, c]
    multiply(filters, usual, patterns)


@kernel_helper
def _track(space: Subspace, base: Baseline) -> None:
    """One step towards the leading eigenvectors of the recent covariance, whitened by the baseline (7)."""
    filters, patterns, before = lanes(space.filters), lanes(space.patterns), lanes(space.before)
    overlaps = lanes(space.small)
    k, width = filters.shape
    for i in range(k):
        fresh = 1.0 - exceeds(filters[i, 0] * filters[i, 0], 0.0)  # 1 in the bands where it starts afresh
        for c in range(width):
            before[i, c] = (1.0 - fresh) * filters[i, c] + fresh * space.seed[i, c]
    multiply(before[: space.n_loud], lanes(space.square), patterns)
    multiply(patterns[: space.n_loud], lanes(base.inverse), filters)
    if width > k:
        _follow_brain(space, base, space.n_loud)
    for j in range(k):  # Gram-Schmidt, with the baseline as the inner product
        multiply(filters[j:], patterns[j : j + 1], overlaps)
        factor = exceeds(overlaps[0, 0], 1e-100) / root(larger(overlaps[0, 0], 1e-100))
        stayed = spread(0.0)  # the overlap with the direction that it replaces
        own_filter, own_pattern = filters[j], patterns[j]
        for c in range(width):
            own_filter[c] *= factor
            own_pattern[c] *= factor
            stayed += before[j, c] * own_pattern[c]
        lanes(space.measures)[j, spec.TURN] = spec.TURN_GAIN * (1.0 - smaller(stayed * stayed, 1.0))
        for i in range(1, k - j):
            overlap = overlaps[i, 0] * factor
            other_filter, other_pattern = filters[j + i], patterns[j + i]
            for c in range(width):
                other_filter[c] -= overlap * own_filter[c]
                other_pattern[c] -= overlap * own_pattern[c]


@kernel_helper
def _powers(filters: Lanes, candidates: Lanes, power: Lanes) -> None:
    """Each filter's power in each of the five full candidates, from their lower triangles.

    It is unrolled over the candidates and over two filters, since ten sums at once keep the processor busy.
    """
    k, width = filters.shape
    for i in range(k):
        for g in range(ALONE):
            power[i, g] = spread(0.0)
    for c in range(width):
        g0, g1, g2 = candidates[FAST, c], candidates[RECENT, c], candidates[LONG, c]
        g3, g4 = candidates[ABOVE, c], candidates[BELOW, c]
        for i in range(0, k, 2):
            j = min(i + 1, k - 1)
            first, second = filters[i], filters[j]
            v, w = 0.5 * first[c], 0.5 * second[c]
            p0, p1, p2, p3, p4 = v * g0[c], v * g1[c], v * g2[c], v * g3[c], v * g4[c]
            q0, q1, q2, q3, q4 = w * g0[c], w * g1[c], w * g2[c], w * g3[c], w * g4[c]
            for d in range(c):
                v, w = first[d], second[d]
                x0, x1, x2, x3, x4 = g0[d], g1[d], g2[d], g3[d], g4[d]
                p0, p1, p2, p3, p4 = p0 + v * x0, p1 + v * x1, p2 + v * x2, p3 + v * x3, p4 + v * x4
                q0, q1, q2, q3, q4 = q0 + w * x0, q1 + w * x1, q2 + w * x2, q3 + w * x3, q4 + w * x4
            v, w = 2 * first[c], 2 * second[c]
            p, q = (p0, p1, p2, p3, p4), (q0, q1, q2, q3, q4)
            for g in range(ALONE):  # both are read before either is written, since i may be j
                power[i, g], power[j, g] = power[i, g] + v * p[g], power[j, g] + w * q[g]


@kernel_helper
def _measure(space: Subspace, state: Analysis, base: Baseline) -> None:
    """Each direction's power in every candidate (8), and in the newest two hops."""
    filters, power, scale = lanes(space.filters), lanes(space.power), lanes(space.scale)
    candidates, alone, inverse = lanes(state.candidates), lanes(space.alone), lanes(base.inverse)
    measures, projected = lanes(space.measures), lanes(space.small)
    k, width = filters.shape
    _powers(filters, candidates, power)
    for c in range(width):
        for row in range(2 * N_PROJECTIONS):
            lanes(space.across)[row, c] = lanes(state.projections)[c, row]
    multiply(filters, lanes(space.across), projected)
    for i in range(k):
        own = now = ahead = spread(0.0)
        for c in range(width):
            own += alone[c] * filters[i, c] * filters[i, c]
        for p in range(N_PROJECTIONS):
            now += projected[i, p] * projected[i, p]
            ahead += projected[i, N_PROJECTIONS + p] * projected[i, N_PROJECTIONS + p]
        power[i, ALONE] = own
        measures[i, spec.NOW], measures[i, spec.NEXT] = 2 * now, 2 * ahead
    for g in range(spec.N_CANDIDATES):
        tracked = spread(1e-9)
        for i in range(k):
            power[i, g] = measures[i, g] = larger(power[i, g], 0.0)
            tracked += power[i, g]
        scale[g] = tracked
        if width > k:  # the last entry gets the mean of what the tracked directions leave
            whole = spread(0.0)
            for c in range(width):
                if g == ALONE:
                    whole += inverse[c, c] * alone[c]
                else:
                    row = spread(0.0)
                    for d in range(c):
                        row += inverse[c, d] * candidates[g, c, d]
                    whole += 2 * row + inverse[c, c] * candidates[g, c, c]
            power[k, g] = measures[k, g] = larger(whole - tracked, 0.0) / (width - k)
            measures[k, spec.NOW] = measures[k, spec.NEXT] = power[k, FAST]
    present = 0.5 * (scale[FAST] + scale[RECENT])
    for g in range(spec.N_CANDIDATES):
        scale[g] = spread(1.0) if g <= RECENT else present / scale[g]
    # A filter that follows the last moments also cancels their brain signal. Lasting muscle needs that less.
    steadiness = np.exp(base.loud[FAST_BAND:].mean() ** 2)
    scale[FAST], scale[RECENT] = scale[FAST] / steadiness, scale[RECENT] / steadiness
    scale[LONG] *= steadiness


@kernel_helper
def _locate(space: Subspace, state: Analysis, base: Baseline) -> None:
    """Where each direction lies on the cap, and how its band stands."""
    patterns, power, measures = lanes(space.patterns), lanes(space.power), lanes(space.measures)
    candidates, usual, per_rest = lanes(state.candidates), lanes(base.cov), lanes(space.across)[0]
    k, width = patterns.shape
    at_rest = spread(1e-24)
    fast = recent = loudest = spread(0.0)
    for c in range(width):
        per_rest[c] = 1.0 / (usual[c, c] + lanes(base.floor)[c])
    for c in range(space.n_eeg):
        at_rest += usual[c, c]
        fast, recent = fast + candidates[FAST, c, c], recent + candidates[RECENT, c, c]
        loudest = larger(loudest, candidates[FAST, c, c] * per_rest[c])
    for i in range(k):
        on_eeg = on_refs = peak = spread(0.0)
        everywhere = spread(1e-30)
        for c in range(width):
            square = patterns[i, c] * patterns[i, c]
            own = square * per_rest[c]
            everywhere += own
            peak = larger(peak, own)
            if c < space.n_eeg:
                on_eeg += square
            else:
                on_refs += own
        measures[i, spec.ON_EEG] = spec.ON_EEG_GAIN * on_eeg / at_rest
        measures[i, spec.EEG_EXCESS] = on_eeg / at_rest * (power[i, FAST] + power[i, RECENT])
        measures[i, spec.ON_REFS], measures[i, spec.FOCUS] = on_refs / everywhere, peak / everywhere
    size = lanes(space.sizes)[0]
    band = measures[0]  # the first entry also holds what belongs to the whole band
    band[spec.N_CHANNELS] = spread(min(width, spec.MOST_CHANNELS) / spec.USUAL_CHANNELS)
    band[spec.LEVEL] = lanes(state.levels)[WHITENED]
    band[spec.SHARE] = N_BANDS * size / total(size)
    band[spec.EEG_FAST] = fast / at_rest
    band[spec.EEG_RECENT] = recent / at_rest
    band[spec.EEG_PEAK] = loudest
    for b in range(N_BANDS):
        experience = min(base.learnt[b], spec.MOST_EXPERIENCE)
        space.measures[0, spec.EXPERIENCE, b] = experience / spec.USUAL_EXPERIENCE


@kernel_helper
def _describe(space: Subspace, base: Baseline, b: int) -> None:
    """One band's features, as the network takes them."""
    features, measures = space.features[b], space.measures
    rate = 0.0  # at which the usual values move: only while the band is calm
    if base.wait[b] == 0:
        space.calm_looks[b] += 1
        rate = max(1 / (space.calm_looks[b] + 1), spec.USUAL_RATE)
    band = features[0]
    for slot in range(spec.N_CHANNELS, spec.LOUD_SHARE):
        band[slot] = _log(measures[0, slot, b])
    band[spec.LOUD_SHARE] = base.loud[b] ** 2
    band[spec.LOOK_AHEAD] = space.look_ahead
    for i in range(len(features)):
        own = features[i]
        is_direction = i < len(space.seed)  # and not the entry for all the others, which has no pattern
        n_powers = spec.ON_REFS if is_direction else spec.ON_EEG
        for slot in range(n_powers):
            own[slot] = _log(measures[i, slot, b])
        for slot in range(spec.ON_REFS, spec.USUAL):
            own[slot] = measures[i, slot, b]
        own[spec.USUAL] += rate * (own[FAST] - own[spec.USUAL])
        own[spec.USUAL_ABOVE] += rate * (own[ABOVE] - own[spec.USUAL_ABOVE])
        own[spec.USUAL_BELOW] += rate * (own[BELOW] - own[spec.USUAL_BELOW])
        if i < space.n_loud:
            own[spec.RANK] = 1 / (1 + i)
        else:
            own[spec.RANK] = spec.BRAIN_RANK if is_direction else spec.REMAINDER_RANK
        for slot in range(spec.N_CHANNELS, spec.N_FEATURES):
            own[slot] = band[slot]


@kernel_helper
def _log(power: float) -> float:
    return spec.LOG_SCALE * np.log(np.float32(min(power, spec.LOUDEST) + spec.LOG_FLOOR))


@fast_kernel
def track_subspace(space: Subspace, state: Analysis, base: Baseline) -> None:
    """Bring `space` up to the last frame."""
    space, state, base = borrowed(space), borrowed(state), borrowed(base)
    _finish_candidates(space, state, base)
    _track(space, base)
    levels, last_levels = lanes(state.levels), lanes(state.last_levels)
    for kind in range(len(levels)):
        # A level that has dipped by chance and comes back must not count as a rise.
        last_levels[kind] = larger(levels[kind], LAST_LEVEL_FADING * last_levels[kind])
    _measure(space, state, base)
    _locate(space, state, base)
    for b in range(N_BANDS):
        _describe(space, base, b)


@kernel_helper
def mix_candidates(space: Subspace, state: Analysis, weights: Lanes, out: Lanes) -> None:
    """out (K, K) = W (the candidates, summed with `weights`) Wᵀ"""
    candidates, mixed, filters = lanes(state.candidates), lanes(space.square), lanes(space.filters)
    for c in range(len(mixed)):
        for d in range(c + 1):
            value = spread(0.0)
            for g in range(ALONE):
                value += weights[g] * candidates[g, c, d]
            mixed[c, d] = mixed[d, c] = value
        mixed[c, c] += weights[ALONE] * lanes(space.alone)[c]
    multiply(filters, mixed, lanes(space.before))
    multiply(lanes(space.before), filters, out)
