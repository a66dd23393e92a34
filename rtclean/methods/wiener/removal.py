"""From the network's verdict to the signal that is taken away.

In a band's tracked directions the brain has covariance I. With the artifact's covariance Q, the Wiener
estimate (I + Q)^-1 x has the least error, but too little power: a classifier takes that for imagery.
(I + Q)^-1/2 x has the covariance of rest. Q is a weighted sum of the candidates, scaled in each direction
by how sure the network is that an artifact is there. `training.wiener_net` does the same in torch.
"""

from typing import NamedTuple

import numpy as np

from rtclean.methods.dsp.jit import TINY, fast_kernel, kernel_helper
from rtclean.methods.wiener import spec
from rtclean.methods.wiener.analysis import Analysis
from rtclean.methods.wiener.bands import FilterBank, as_lanes
from rtclean.methods.wiener.baseline import ALPHA
from rtclean.methods.wiener.brain_waves import N_SPARED, Domes, rate_brain_waves
from rtclean.methods.wiener.eyes import LAST_HOP, THIS_HOP, EyeSource
from rtclean.methods.wiener.lanes import (
    Lanes,
    borrowed,
    exceeds,
    invert,
    lanes,
    larger,
    multiply,
    spread,
    total,
    zeros,
)
from rtclean.methods.wiener.spec import N_BANDS, N_CANDIDATES, RECENT
from rtclean.methods.wiener.subspace import Subspace, mix_candidates

SURE, SIZE, LIMIT = range(3)  # a direction's verdict
NEGLIGIBLE = 0.1  # a smaller artifact is left, so clean signal comes out bit for bit
# Whatever the network says, it removes at most this share of the signal's amplitude, times the square of the
# excess over rest (13). The amplitudes are taken over so many hops.
CALM_SHARE, BOUND_HOPS = 0.35, 2
SIGNAL, ARTIFACT = range(2)


class Removal(NamedTuple):
    """C channels, K directions, E entries, H samples in a hop. Of two filters, one is new and one fades."""

    rows: np.ndarray  # (H, window length, lanes) the bank's bands
    row_sums: np.ndarray  # (H, lanes) their gain for a DC level
    verdict: np.ndarray  # (bands, E + 1, N_CANDIDATES) float32, written by the network
    judged: np.ndarray  # (3, E, lanes) by SURE, SIZE and LIMIT
    weights: np.ndarray  # (N_CANDIDATES, lanes)
    filters: np.ndarray  # (2, K, C, lanes)
    patterns: np.ndarray  # (2, C, K, lanes)
    kept: np.ndarray  # (2, K, K, lanes) what a filter keeps of the tracked directions
    shared: np.ndarray  # (2, lanes) what it removes of all other directions
    active: np.ndarray  # (2,) whether it removes anything
    newest: np.ndarray  # (1,) which of the two filters is the new one
    fade: np.ndarray  # (H,)
    knees: np.ndarray  # (3, lanes) spec.KNEES
    shares: np.ndarray  # (3, lanes) spec.SHARES
    powers: np.ndarray  # (2,) over the last few hops, by SIGNAL and ARTIFACT
    spared: np.ndarray  # (N_SPARED, lanes) how surely the loudest directions are brain waves
    eye_bands: np.ndarray  # (lanes,) 1 where the eyes' signal is removed
    artifact: np.ndarray  # (H, n_eeg, lanes) what is about to be subtracted
    signals: np.ndarray  # (2, H, C, lanes) scratch: the SIGNAL in bands, and one filter's ARTIFACT
    squares: np.ndarray  # (2, K, K, lanes) scratch
    courses: np.ndarray  # (3, H, K, lanes) scratch
    strength: float
    limited: bool
    blind: bool


def fade_in(hop: int) -> np.ndarray:
    """(hop,) weight of a hop's own filter against the one before it, so that there is no seam."""
    return np.minimum(1, (2 * np.arange(hop) + 1) / hop)


def new_removal(bank: FilterBank, space: Subspace, strength: float) -> Removal:
    k, width = space.seed.shape
    entries = len(space.power)
    return Removal(
        rows=as_lanes(bank.bands),
        row_sums=as_lanes(bank.bands.sum(2)),
        verdict=np.zeros((N_BANDS, entries + 1, N_CANDIDATES), np.float32),
        judged=zeros(3, entries),
        weights=zeros(N_CANDIDATES),
        filters=zeros(2, k, width),
        patterns=zeros(2, width, k),
        kept=zeros(2, k, k),
        shared=zeros(2),
        active=np.zeros(2, bool),
        newest=np.zeros(1, np.int64),
        fade=fade_in(bank.hop),
        knees=np.maximum(as_lanes(np.transpose(spec.KNEES)), 1, out=zeros(len(spec.KNEES))),
        shares=as_lanes(np.transpose(spec.SHARES)),
        powers=np.zeros(2),
        squares=zeros(2, k, k),
        artifact=zeros(bank.hop, space.n_eeg),
        spared=zeros(N_SPARED),
        eye_bands=as_lanes(np.arange(N_BANDS) <= ALPHA),
        signals=zeros(2, bank.hop, width),
        courses=zeros(3, bank.hop, k),
        strength=float(strength),
        limited=bank.limited,
        blind=bank.blind,
    )


@kernel_helper
def _read_verdict(removal: Removal, space: Subspace) -> Lanes:
    """Set `weights` and `judged`, whose SIZE is Q's diagonal (9). Returns each band's largest SIZE."""
    verdict, strength = removal.verdict, removal.strength
    judged, weights, power = lanes(removal.judged), lanes(removal.weights), lanes(space.power)
    k = len(space.seed)
    for b in range(N_BANDS):
        for g in range(N_CANDIDATES):
            removal.weights[g, b] = np.exp(verdict[b, len(power), g]) * space.scale[g, b]
        for i in range(len(power)):
            odds_against = np.exp(-verdict[b, i, SURE])
            removal.judged[SURE, i, b] = np.sqrt(strength) * strength / (strength + odds_against)
            removal.judged[SIZE, i, b] = np.exp(verdict[b, i, SIZE])
            if removal.limited:
                limit = strength * np.exp(verdict[b, i, LIMIT]) / k
                removal.judged[LIMIT, i, b] = min(limit, spec.MOST_LIMIT / np.sqrt(k))
    largest = spread(0.0)
    for i in range(len(power)):
        size = judged[SIZE, i] * (power[i, RECENT] + 1.0)
        for g in range(N_CANDIDATES):
            size += weights[g] * power[i, g]
        judged[SIZE, i] = size * judged[SURE, i] * judged[SURE, i]
        largest = larger(largest, judged[SIZE, i])
    return largest


@kernel_helper
def _keep(removal: Removal, q: Lanes, kept: Lanes) -> None:
    """kept = the sum of share * (I + q / knee)^-1 (10)."""
    term, row = lanes(removal.squares)[1], lanes(removal.courses)[0, 0]  # scratch; `q` is the other square
    k = len(q)
    for i in range(k):
        for j in range(k):
            kept[i, j] = spread(0.0)
    for n in range(len(removal.knees)):
        scale = 1.0 / lanes(removal.knees)[n]
        share = lanes(removal.shares)[n]
        for i in range(k):
            for j in range(k):
                term[i, j] = scale * q[i, j]
            term[i, i] += 1.0
        invert(term, row)
        for i in range(k):
            for j in range(k):
                kept[i, j] += share * term[i, j]


@fast_kernel
def renew_filter(removal: Removal, space: Subspace, state: Analysis, domes: Domes) -> tuple[bool, bool]:
    """Make a new filter from the verdict (9, 10).

    Returns whether it removes anything, and whether it halves some direction in most of the bands.
    """
    removal, space, state = borrowed(removal), borrowed(space), borrowed(state)
    largest = _read_verdict(removal, space)
    active = 1.0 - exceeds(NEGLIGIBLE, largest)  # 1 in the bands that have an artifact
    heavy = total(exceeds(largest, 1.0)) > N_BANDS / 2
    new = removal.newest[0] = 1 - removal.newest[0]
    removal.active[new] = total(active) > 0
    if not removal.active[new] and not removal.blind:
        return False, False
    k, width = space.seed.shape
    judged, spared, q = lanes(removal.judged), lanes(removal.spared), lanes(removal.squares)[0]
    rate_brain_waves(borrowed(domes), lanes(space.patterns), spared)
    for i in range(min(N_SPARED, k)):
        judged[SURE, i] *= 1.0 - spared[i]
        judged[SIZE, i] *= (1.0 - spared[i]) * (1.0 - spared[i])
        judged[LIMIT, i] *= 1.0 - spared[i]
    mix_candidates(space, state, lanes(removal.weights), q)
    for i in range(k):
        for j in range(k):
            q[i, j] *= active * judged[SURE, i] * judged[SURE, j]
        q[i, i] = active * (1 + spec.LOADING) * judged[SIZE, i]
        for c in range(width):
            lanes(removal.filters)[new, i, c] = lanes(space.filters)[i, c]
            lanes(removal.patterns)[new, c, i] = lanes(space.patterns)[i, c]
    _keep(removal, q, lanes(removal.kept)[new])
    if width > k:
        shared = spread(0.0)
        for n in range(len(removal.knees)):
            shared += lanes(removal.shares)[n] * judged[SIZE, k] / (lanes(removal.knees)[n] + judged[SIZE, k])
        lanes(removal.shared)[new] = active * shared
    return removal.active[new], heavy


@kernel_helper
def _estimate(removal: Removal, which: int, bands: Lanes) -> Lanes:
    """The artifact in `bands` (samples, C) by one of the two filters (10, 12)."""
    n = len(bands)
    courses = lanes(removal.courses)
    whitened, left, gains = courses[0, :n], courses[1], courses[2]
    artifact = lanes(removal.signals)[ARTIFACT]
    limits = lanes(removal.judged)[LIMIT]
    kept = lanes(removal.kept)[which]
    others_kept = 1.0 - lanes(removal.shared)[which]
    multiply(bands, lanes(removal.filters)[which], whitened)
    multiply(whitened, kept, left)
    for t in range(n):
        excess = spread(0.0)
        if removal.limited:
            for i in range(len(kept)):
                excess += limits[i] * left[t, i] * left[t, i]
        gain = gains[t, 0] = 1.0 / larger(excess, 1.0)
        for i in range(len(kept)):
            whitened[t, i] = gain * (others_kept * whitened[t, i] - left[t, i])
    multiply(whitened, lanes(removal.patterns)[which], artifact)
    for t in range(n):
        for c in range(bands.shape[1]):
            artifact[t, c] += (1.0 - gains[t, 0] * others_kept) * bands[t, c]
    return artifact


@kernel_helper
def _add_estimate(removal: Removal, which: int, bands: Lanes, first: int, fading: bool) -> None:
    """Add one filter's estimate to `removal.artifact`. While `fading`, each gets its share (11)."""
    if not removal.active[which] and not removal.blind:
        return
    artifact, estimate = lanes(removal.artifact), _estimate(removal, which, bands)
    for t in range(len(bands)):
        share = removal.fade[first + t] if fading else 1.0
        if which != removal.newest[0]:
            share = 1.0 - share
        for c in range(artifact.shape[1]):
            artifact[t, c] += share * estimate[t, c]


@kernel_helper
def _bound(removal: Removal, bands: Lanes, excess: float) -> None:
    """Scale `removal.artifact` down where it is more than the signal's `excess` over rest allows (13)."""
    artifact, powers = lanes(removal.artifact), removal.powers
    rate = 1 / (BOUND_HOPS * len(removal.fade))
    max_share = CALM_SHARE * excess**2
    for t in range(len(bands)):
        signal_power = artifact_power = TINY
        for c in range(artifact.shape[1]):
            signal_power += total(bands[t, c]) ** 2
            artifact_power += total(artifact[t, c]) ** 2
        powers[SIGNAL] += rate * (signal_power - powers[SIGNAL])
        powers[ARTIFACT] += rate * (artifact_power - powers[ARTIFACT])
        share = max_share * np.sqrt(powers[SIGNAL] / powers[ARTIFACT])
        if share < 1:
            for c in range(artifact.shape[1]):
                artifact[t, c] *= share


@kernel_helper
def _add_eyes(removal: Removal, source: EyeSource, bands: Lanes, first: int) -> None:
    """Add to `removal.artifact` what it would leave of a blink or a glance (14)."""
    old, new = source.gate[LAST_HOP], source.gate[THIS_HOP]
    if old == 0 and new == 0:
        return
    artifact = lanes(removal.artifact)
    shares = lanes(removal.eye_bands) * min(1.0, removal.strength)
    for t in range(len(bands)):
        left = spread(0.0)
        for c in range(len(source.filter)):
            left += source.filter[c] * (bands[t, c] - artifact[t, c])
        left *= shares * (old + removal.fade[first + t] * (new - old))
        for c in range(len(source.pattern)):
            artifact[t, c] += source.pattern[c] * left


@fast_kernel
def subtract_artifact(
    removal: Removal,
    blinks: EyeSource,
    glances: EyeSource,
    dc: np.ndarray,
    dead: np.ndarray,
    excess: np.ndarray,
    window: np.ndarray,
    first: int,
    fading: bool,
    out: np.ndarray,
) -> None:
    """Clean `out`, the hop's samples from `first` on (1, 11). `window` need only reach as far as they do."""
    removal, blinks, glances = borrowed(removal), borrowed(blinks), borrowed(glances)
    n, n_eeg = len(out), len(blinks.pattern)
    bands, artifact = lanes(removal.signals)[SIGNAL, :n], lanes(removal.artifact)
    multiply(lanes(removal.rows)[first : first + n], window.T, bands)
    for t in range(n):
        for c in range(len(dc)):
            bands[t, c] = spread(0.0) if dead[c] else bands[t, c] - dc[c] * lanes(removal.row_sums)[first + t]
        for c in range(n_eeg):
            artifact[t, c] = spread(0.0)
    new = removal.newest[0]
    _add_estimate(removal, new, bands, first, fading)
    if fading:  # the old filter has faded out by the middle of the hop
        n_fading = max(0, len(removal.fade) // 2 - first)
        _add_estimate(removal, 1 - new, bands[:n_fading], first, fading)
    _bound(removal, bands, excess[0])
    for source in (blinks, glances):
        _add_eyes(removal, source, bands, first)
    for t in range(n):
        for c in range(n_eeg):
            if not dead[c]:
                out[t, c] -= total(artifact[t, c])
