"""A whole recording is cleaned from its first sample, with no shift in time."""

import tracemalloc

import numpy as np
import pytest

from rtclean.offline.cleaner import OfflineCleaner
from tests.helpers import EEG, band_noise, clenching, rms

SFREQ = 250
LONG = clenching(80, SFREQ, n_refs=0)[1]
LONG += 8 * band_noise(
    np.random.default_rng(1), len(LONG), 1, SFREQ, 0.5, 6
)  # real channels share slow waves
MIDDLE = slice(25 * SFREQ, 55 * SFREQ)
CALM = LONG[MIDDLE]
TIMES = np.arange(len(CALM)) / SFREQ


def cleaned(data, gaps=(), **arguments):
    cleaner = OfflineCleaner(SFREQ, EEG, **arguments)
    return np.vstack(list(cleaner.clean([data], gaps)))


def pulse(at, deviation):
    return np.exp(-0.5 * ((TIMES - at) / deviation) ** 2)[:, None]


@pytest.mark.parametrize("at", [1.0, 15.0, 29.0])
def test_a_small_slow_wave_keeps_its_size_and_its_latency(at):
    wave = cleaned(CALM + 10 * pulse(at, 0.1)) - cleaned(CALM)
    assert wave.max(axis=0).min() > 9
    assert np.abs(TIMES[wave.argmax(axis=0)] - at).max() < 0.005


def test_offsets_drift_and_hum_leave_nothing_at_either_end():
    hum = 400 * np.sin(2 * np.pi * 59.9 * TIMES[:, None] + np.arange(8))
    out = cleaned(CALM + 4000 + 50 * TIMES[:, None] + hum, method="none")
    error = out - cleaned(LONG, method="none", mains=60)[MIDDLE]
    assert max(rms(error[:SFREQ]), rms(error[-SFREQ:])) < 6


def test_a_clench_in_the_first_seconds_is_removed_like_any_other():
    data, truth, during = clenching(30, SFREQ, n_refs=0, first=0, every=10, length=3)
    left = cleaned(data) - cleaned(truth, method="none")
    assert rms(left[: 3 * SFREQ]) < 0.3 * rms((data - truth)[during])
    assert rms(left[4 * SFREQ : 9 * SFREQ]) < 0.1 * rms(truth)


def test_a_pop_does_not_spread_into_the_seconds_before_it():
    data = CALM.copy()
    data[15 * SFREQ :, 0] += 2000 * np.exp(-TIMES[: 15 * SFREQ] / 0.5)
    before = (TIMES > 10) & (TIMES < 14.7)
    assert rms((cleaned(data) - cleaned(CALM))[before, 0]) < 10


def test_without_the_prefilter_calm_signal_keeps_its_levels():
    data = CALM + 1000 * np.arange(8)
    assert rms(cleaned(data, prefilter=False) - data) < 0.1 * rms(CALM)


@pytest.mark.parametrize("seed", range(12))
def test_any_recording_comes_out_whole_and_finite_however_it_is_cut(seed):
    rng = np.random.default_rng(seed)
    n = [1, 2, 30, 300][seed] if seed < 4 else rng.integers(300, 5000)
    data = CALM[:n] + rng.normal(0, 1000, 8)
    for value in rng.choice([np.nan, np.inf, 0.0, 187500.0], 3):
        start = rng.integers(n)
        data[start : start + rng.integers(n), rng.integers(8)] = value
    gaps = rng.choice(n, min(n, 3), replace=False)
    arguments = {"refs": ["O2"], "method": ["wiener-net", "rls,savgol"][seed % 2], "prefilter": seed % 3 > 0}
    outputs = []
    for blocks in ([data], np.split(data, np.sort(rng.integers(n, size=5)))):
        steps = []
        outputs.append(
            np.vstack(list(OfflineCleaner(SFREQ, EEG, **arguments).clean(blocks, gaps, steps.append)))
        )
        assert sum(len(step.data) for step in steps) == n
    assert outputs[0].shape == (n, 7) and np.isfinite(outputs[0]).all()
    np.testing.assert_array_equal(*outputs)


def test_memory_does_not_grow_with_length():
    peaks = []
    for repeats in (1, 2, 10):  # the first also loads what is loaded once
        cleaner = OfflineCleaner(SFREQ, EEG, method="none")
        tracemalloc.start()
        assert sum(map(len, cleaner.clean([CALM] * repeats))) == repeats * len(CALM)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + CALM.nbytes
