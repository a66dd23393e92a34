"""Training scenes: a stretch of real EEG, varied, with references and artifacts added."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, ndimage

from rtclean.sources.simulation.artifacts import (
    Head,
    Rng,
    artifacts,
    eye,
    filtered,
    log_uniform,
    noise,
    stretched,
    typical_rms,
)
from rtclean.training.corpus import Corpus, Host

TRUE, MIXED, WITHOUT_DRIFT = range(3)  # the versions of a scene; the last one sets the unit


@dataclass(frozen=True)
class TrainingMixture:
    data: np.ndarray  # (samples, n_eeg + n_refs), in units of the EEG's RMS
    truth: np.ndarray  # (samples, n_eeg)
    trusted: np.ndarray  # (samples,) False where the recording has a large artifact of its own


def _excerpt(rng: Rng, corpus: Corpus, n: int, width: int, sfreq: float, change: float = 0) -> np.ndarray:
    """(n, width) of one recording, a little faster or slower; short ones are mirrored to length.

    `change` is the chance that it goes on in another recording of the same person.
    """
    host = corpus.host(rng, width)
    available = host.data.shape[1]
    # Neighbouring electrodes as often as scattered ones.
    closeness = host.correlation[rng.integers(available)]
    jitter = rng.normal(0, log_uniform(rng, 0.02, 1), available)
    columns = np.argsort(-(closeness + jitter))[:width]
    factor = round(32 * sfreq / host.sfreq * log_uniform(rng, 0.85, 1.18)) / 32
    needed = int(n / factor) + 2

    def stretch_of(host: Host) -> np.ndarray:
        x = host.data[rng.integers(max(1, len(host.data) - needed)) :][:needed, columns]
        return np.pad(x, ((0, needed - len(x)), (0, 0)), "reflect")

    x = stretch_of(host)
    if rng.random() < change:
        same = host.person, host.sfreq, available
        alike = [h for h in corpus.hosts if (h.person, h.sfreq, h.data.shape[1]) == same]
        at = round(rng.uniform(0.2, 0.8) * needed)
        x[at:] = stretch_of(alike[rng.integers(len(alike))])[at:]
    x = stretched(x, factor)[:n]
    if available < width:  # more electrodes than were recorded: mixtures, each with noise of its own
        x = x @ rng.dirichlet([0.3] * available, width).T
        x += 0.2 * typical_rms(x, sfreq) * noise(rng, n, width, sfreq, 1, 30)
    return x / typical_rms(x, sfreq)


def _own_artifacts(x: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """Where a recording's slow or fast power stands far out, and where that is plainly the eyes."""

    def ratio(kind: str, edge: float) -> np.ndarray:
        power = ndimage.uniform_filter1d(filtered(x, sfreq, kind, edge, 4) ** 2, round(0.4 * sfreq), axis=0)
        return power / (np.quantile(power[::16], 0.3, axis=0) + 1e-12)

    slow, fast = ratio("lowpass", 4), ratio("highpass", 28)  # alpha does not count
    found = (slow.mean(1) > 10) | (slow.max(1) > 30) | (fast.mean(1) > 6) | (fast.max(1) > 18)
    size = round(0.7 * sfreq)
    return ndimage.maximum_filter1d(found, size), ndimage.maximum_filter1d(slow.max(1) > 45, size)


def _own_blinks(x: np.ndarray, sfreq: float, during: np.ndarray, calm: np.ndarray) -> np.ndarray:
    """The slow components that are far larger `during` than when `calm`, as an artifact to be removed.

    Left in the truth, even at a low weight, they would teach a network that real blinks are to be kept.
    """
    if not during.any() or calm.sum() < 2 * sfreq:
        return np.zeros_like(x)
    slow = ndimage.gaussian_filter1d(x, 0.008 * sfreq, axis=0)
    loud, usual = (slow[mask].T @ slow[mask] / mask.sum() for mask in (during, calm))
    usual += 0.01 * np.trace(usual) / len(usual) * np.eye(len(usual))
    ratios, filters = (part[..., -3:] for part in linalg.eigh(loud, usual))
    gate = ndimage.uniform_filter1d(during.astype(float), round(0.15 * sfreq))[:, None]
    gate[gate <= 1e-6] = 0  # the running mean leaves rounding errors
    shares = np.where(ratios > 5, 1 - 1 / np.maximum(ratios, 1), 0)
    return gate * (slow @ filters * shares) @ (usual @ filters).T


def _rhythm(rng: Rng, x: np.ndarray, sfreq: float) -> np.ndarray:
    """Brain signal that comes and goes and must be kept: alpha, theta, an SSVEP or evoked potentials."""
    n, width = x.shape
    t = np.arange(n) / sfreq
    kind = rng.choice(["alpha", "theta", "ssvep", "evoked"], p=[0.37, 0.1, 0.35, 0.18])
    # The rhythm is on in every second interval.
    intervals = np.digitize(t, np.cumsum(rng.exponential(rng.uniform(2, 15), 100) + 0.5))
    on = ndimage.uniform_filter1d(np.mod(intervals, 2.0), round(log_uniform(rng, 0.03, 0.8) * sfreq))
    if kind == "evoked":
        beats = rng.random(n) < 0.8 / sfreq
        wave = ndimage.gaussian_filter1d(np.where(beats, 1.0, 0.0), rng.uniform(0.02, 0.08) * sfreq)
        waves = filtered(wave / (wave.max() + 1e-12), sfreq, "highpass", 1)[:, None]
        size = rng.uniform(0.4, 1.5)
    else:
        if kind != "ssvep":
            low, high, max_size = (7.5, 13, 4) if kind == "alpha" else (4.5, 7.5, 2)
            freq = np.full(n, rng.uniform(low, high))
            size = log_uniform(rng, 0.6, max_size)
            carrier = noise(rng, n, 6, sfreq, 0.05, 1, 2) @ np.kron(np.diag([0.7, 0.4, 0.2]), [[1], [1j]])
        else:
            freq = log_uniform(rng, 6, min(50, 0.3 * sfreq)) * rng.uniform(0.8, 1.2, 101)[intervals]
            size = log_uniform(rng, 0.1, 1) * min(1, 14 / np.mean(freq)) ** rng.random()
            carrier = np.exp(2j * np.pi * rng.random((1, 2))) * [1, 0.3]
        turn = np.exp(2j * np.pi * freq * t)[:, None]
        waves = on[:, None] * (carrier * turn + rng.uniform(0, 0.3) * abs(carrier) * turn**2).real * 1.4
    spread = Head.of(x, sfreq, 0).spread + rng.uniform(0, 0.3) * np.eye(width)
    patterns = rng.standard_normal((waves.shape[1], width)) @ spread
    return size * waves @ (patterns / np.sqrt(np.mean(patterns**2, axis=1, keepdims=True)))


def _brain(rng: Rng, corpus: Corpus, n: int, width: int, sfreq: float) -> tuple[np.ndarray, ...]:
    """The true EEG, the recording's own blinks, and where that truth can be trusted."""
    x = _excerpt(rng, corpus, n, width, sfreq, change=0.3)
    if width > 2 and rng.random() < 0.25:  # another reference electrode
        x = x - rng.uniform(0.5, 1) * x @ rng.dirichlet([0.5] * width)[:, None]
    untrusted, blinking = _own_artifacts(x, sfreq)
    if rng.random() < 0.5:  # a steeper or flatter spectrum
        slow = filtered(x, sfreq, "lowpass", log_uniform(rng, 3, 30), 1)
        x = slow + log_uniform(rng, 0.25, 2) * (x - slow)
    if rng.random() < 0.12:  # a level spectrum, as behind a steep high-pass
        x = x - rng.uniform(0.8, 1) * np.vstack([x[:1], x[:-1]])
    x = x * rng.lognormal(0, rng.uniform(0, 0.3), width)
    blinks = _own_blinks(x, sfreq, blinking, ~untrusted)
    scale = typical_rms(x - blinks, sfreq)
    x, blinks = (x - blinks) / scale, blinks / scale
    x += log_uniform(rng, 0.01, 0.15) * rng.standard_normal(x.shape)
    if rng.random() < 0.25:  # a dry electrode's noise or a muscle's tone: what never changes is rest
        sizes = log_uniform(rng, 0.2, 1.5) * rng.lognormal(0, rng.uniform(0, 0.5), width)
        x += sizes * noise(rng, n, width, sfreq, log_uniform(rng, 1, 25), log_uniform(rng, 40, 150))
    for _ in range(rng.choice([0, 0, 1, 1, 2])):
        x += _rhythm(rng, x, sfreq)
    if rng.random() < 0.1:  # a lasting change of level
        x[rng.integers(n) :] *= log_uniform(rng, 0.4, 2.5)
    return x, blinks, ~untrusted | blinks.any(axis=1)


def _drift(rng: Rng, eeg: np.ndarray, sfreq: float) -> np.ndarray:
    """What lies between 0.1 and 1 Hz, and must be kept: slow brain waves, and each electrode's wandering."""
    n, width = eeg.shape
    low, high = log_uniform(rng, 0.1, 0.3), log_uniform(rng, 0.2, 0.8)
    shared = noise(rng, n, width, sfreq, low, high, 2) @ Head.of(eeg, sfreq, 0).spread
    own = noise(rng, n, width, sfreq, 0.1, high, 2) * rng.lognormal(0, rng.uniform(0, 0.8), width)
    return log_uniform(rng, 0.4, 2) * shared + log_uniform(rng, 0.1, 1.5) * own


def _gait(rng: Rng, eeg: np.ndarray, n_refs: int, sfreq: float) -> np.ndarray:
    """Walking or running: nearly steady steps, whose harmonics are as narrow as a brain rhythm."""
    n = len(eeg)
    head = Head.of(eeg, sfreq, n_refs)
    pace = rng.uniform(1.2, 3) * (1 + log_uniform(rng, 0.003, 0.05) * noise(rng, n, 1, sfreq, 0.05, 0.5, 2))
    harmonics = np.arange(1, rng.integers(3, 10))
    sizes = harmonics ** -rng.uniform(0.5, 1.5) * rng.lognormal(0, 0.3, len(harmonics))
    waves = sizes * np.sin(2 * np.pi * (np.cumsum(pace, 0) / sfreq * harmonics + rng.random(len(harmonics))))
    waves *= 1 + rng.uniform(0, 0.3) * noise(rng, n, len(harmonics), sfreq, 0.1, 1.5, 2)
    steps = waves @ rng.standard_normal((len(harmonics), head.width))
    if rng.random() < 0.5:
        steps[:, : eeg.shape[1]] = steps[:, : eeg.shape[1]] @ head.spread
    return log_uniform(rng, 2, 10) * steps / typical_rms(steps, sfreq)


def _references(rng: Rng, eeg: np.ndarray, n_refs: int, sfreq: float) -> np.ndarray:
    """What face electrodes see with no artifact in the EEG: some brain, noise, and events of their own."""
    n, n_eeg = eeg.shape
    refs = eeg @ rng.dirichlet([rng.choice([0.3, 30])] * n_eeg, n_refs).T * rng.uniform(0, 0.7, n_refs)
    refs += log_uniform(rng, 0.2, 1.5) * noise(rng, n, n_refs, sfreq, 1, rng.uniform(3, 12))
    refs += log_uniform(rng, 0.1, 0.8) * noise(rng, n, n_refs, sfreq, rng.uniform(8, 25), 100)
    if rng.random() < 0.75:
        blink = eye(rng, Head(sfreq, np.eye(n_refs), 0))
        track = np.zeros((n, n_refs))
        size = log_uniform(rng, 2, 25)
        for at in rng.integers(0, n, int(n / sfreq / rng.uniform(3, 10))):
            wave = blink()[: n - at]
            track[at : at + len(wave)] += size * wave
        refs += filtered(track, sfreq, "highpass", 1)
    if rng.random() < 0.25:
        refs += artifacts(rng, refs, sfreq, kinds=["muscle", "motion", "pop"], pause=(3, 15))[0]
    return refs


def _lose_rank(rng: Rng, eeg: np.ndarray) -> None:
    """Now and then make the channels, on the last axis, depend on each other. In place."""
    n_eeg = eeg.shape[-1]
    chance = rng.random() / (2 if n_eeg > 12 else 1)  # a wide cap is more often short of full rank
    if n_eeg > 2 and chance < 0.06:  # an average reference
        eeg -= eeg.mean(axis=-1, keepdims=True)
    elif n_eeg > 2 and chance < 0.09:  # a bridge
        eeg[..., 0] = eeg[..., 1]
    elif n_eeg > 1 and chance < 0.12:  # a flat channel
        eeg[..., 0] = 0
    elif n_eeg > 4 and chance < 0.18:  # components were taken out
        gone = np.linalg.qr(rng.standard_normal((n_eeg, rng.integers(1, 4))))[0]
        eeg -= rng.choice([1, 0.97, 0.85]) * eeg @ gone @ gone.T


def make_scene(
    rng: Rng,
    corpus: Corpus,
    seconds: float,
    sfreq: float,
    n_eeg: int,
    n_refs: int,
    lasting: float = 0,
    drifting: float = 0,
) -> TrainingMixture:
    """`lasting` is the chance of an artifact that does not let up, `drifting` that of a 0.1 Hz high-pass."""
    n = round(seconds * sfreq)
    low_edge = 1.0 if rng.random() < 0.7 else log_uniform(rng, 0.3, 2)
    if rng.random() < drifting:
        low_edge = 0.1
    truth, blinks, trusted = _brain(rng, corpus, n, n_eeg, sfreq)
    clean = np.hstack([truth, _references(rng, truth, n_refs, sfreq)]) if n_refs else truth
    bystander = partial(_excerpt, rng, corpus, round(12 * sfreq), n_eeg + n_refs, sfreq)
    add = partial(artifacts, rng, bystander=bystander if corpus.bystanders else None)
    longest_pause = log_uniform(rng, 1.5, 7) * (1 if rng.random() < 0.88 else 5)
    track, _ = add(
        truth,
        sfreq,
        n_refs,
        kinds=corpus.kinds,
        recorded=corpus.epochs,
        n_habits=int(rng.choice([1, 1, 2, 3, 4])),
        start=0 if rng.random() < 0.1 else rng.uniform(1.5, 0.2 * seconds + 2),
        pause=(0.15 * longest_pause, longest_pause),
        low_edge=low_edge,
    )
    if lasting and rng.random() < 0.15:  # a person whose artifacts are all faint
        track *= rng.uniform(0.3, 0.6)
    if "muscle" in corpus.kinds and rng.random() < lasting:  # talking, chewing or staying tense
        span = slice(round(rng.uniform(0.15, 0.5) * n), round(rng.uniform(0.75, 1.1) * n))
        track[span] = add(
            truth[span],
            sfreq,
            n_refs,
            kinds=["muscle"],
            recorded=[e for e in corpus.epochs if e.muscular or e.data.shape[1] > 4],
            n_habits=int(rng.choice([1, 1, 2])),
            start=0,
            pause=(-0.5, rng.uniform(-0.3, 0.2)),
            size=(1.4, 12),
        )[0]
    elif "motion" in corpus.kinds and rng.random() < lasting / 3:
        start = round(rng.uniform(0.15, 0.5) * n)
        track[start:] += _gait(rng, truth[start:], n_refs, sfreq)
    track[:, :n_eeg] += blinks
    drift = _drift(rng, clean, sfreq) if low_edge == 0.1 else 0
    versions = np.stack([clean + drift, clean + track + drift, clean], axis=1)
    if rng.random() < 0.2:  # a consumer amplifier's narrow band
        versions = filtered(versions, sfreq, "lowpass", rng.uniform(35, 60), int(rng.integers(2, 7)))
    elif rng.random() < 0.1:  # EEG that was filtered at its source, so that the top bands are empty
        narrow = filtered(versions[:, TRUE], sfreq, "lowpass", rng.uniform(18, 45), int(rng.integers(2, 7)))
        versions[:, MIXED] = versions[:, MIXED] - versions[:, TRUE] + narrow
        versions[:, TRUE] = narrow
    _lose_rank(rng, versions[..., :n_eeg])
    versions /= typical_rms(versions[:, WITHOUT_DRIFT, :n_eeg], sfreq)
    return TrainingMixture(np.ascontiguousarray(versions[:, MIXED]), versions[:, TRUE, :n_eeg], trusted)
