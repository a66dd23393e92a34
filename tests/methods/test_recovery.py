"""The methods that learn from the stream must not learn a fault, however long it lasts or however it ends."""

from copy import deepcopy
from functools import cache

import numpy as np
import pytest
from scipy import signal

from rtclean import Cleaner
from rtclean.methods.dsp.drift import DcRemover
from rtclean.methods.model_file import open_model
from tests.helpers import EEG, REFS, clenching, rms

SFREQ, RAIL = 256, 187_500
DATA, TRUTH, DURING = clenching(seconds=75, first=2)
NAMES = EEG + REFS
OPTIONS = {"ica": {"first": 8, "every": 20, "window": 20}}  # so that a long fault outlasts the window
HEAD = 20 * SFREQ  # samples before most of the faults

with_and_without_prefilter = pytest.mark.parametrize("prefilter", [True, False])


def samples(start, stop):
    return slice(round(start * SFREQ), round(stop * SFREQ))


def broken(kind, channel, span):
    data = DATA.copy()
    x = data[:, NAMES.index(channel)]
    if kind == "drifts to the rail":  # within a second, and so in steps that are too small to be a jump
        x[span] = np.minimum(x[span] + np.arange(len(x[span])) * RAIL / SFREQ, RAIL)
    else:
        x[span] = {"missing": np.nan, "flat": x[span.start], "railed": RAIL, "railed low": 4000}[kind]
    return data


def make(method, prefilter, refs=REFS):
    return Cleaner(SFREQ, EEG + refs, refs, method, prefilter, mains=50, options=OPTIONS)


@cache
def after_head(method, prefilter):
    """A cleaner that has had the undisturbed start of DATA, what it returned, and its network."""
    cleaner = make(method, prefilter)
    return cleaner, cleaner.process(DATA[:HEAD]), open_model("cnn-lstm", "cnn-lstm")


def clean(method, data, prefilter):
    """The two slowest methods go on from a copy, where `data` begins as DATA does."""
    if method in ("cnn-lstm", "ica") and np.array_equal(data[:HEAD], DATA[:HEAD]):
        original, head, session = after_head(method, prefilter)
        cleaner = deepcopy(original, {id(session): session})  # a session has no state, and cannot be copied
        return np.vstack([head, cleaner.process(data[HEAD:]), cleaner.flush()])
    cleaner = make(method, prefilter, REFS[: data.shape[1] - len(EEG)])
    return np.vstack([cleaner.process(data), cleaner.flush()])


@cache
def filtered_truth(prefilter, skip=0, blackout=0):
    """From `skip` seconds on, with `blackout` seconds lost at 18.5 s."""
    truth = TRUTH.copy()
    truth[samples(18.5, 18.5 + blackout)] = np.nan
    return clean("none", truth[skip * SFREQ :], prefilter)


def error(method, data, prefilter):
    return clean(method, data, prefilter) - filtered_truth(prefilter)[: len(data)]


@cache
def usual_error(method, prefilter):
    return error(method, DATA, prefilter)


@pytest.mark.parametrize("method", ["wiener-net", "cnn-lstm", "rls", "lms", "regression", "ica"])
@pytest.mark.parametrize("channel", ["Fp1", "Jaw"])
@pytest.mark.parametrize(
    ("kind", "stop", "prefilter"),
    [
        ("missing", 62, True),
        ("flat", 22, False),
        ("railed", 22, True),
        ("railed low", 62, False),
        ("drifts to the rail", 22, True),
        ("drifts to the rail", 22, False),
    ],
)
def test_back_to_the_usual_error_within_five_seconds(method, prefilter, channel, kind, stop):
    later = samples(stop + 5, stop + 13)
    data = broken(kind, channel, samples(20.3, stop))[: later.stop]
    assert rms(error(method, data, prefilter)[later]) < 1.25 * rms(usual_error(method, prefilter)[later])


@pytest.mark.parametrize("method", ["wiener-net", "cnn-lstm", "rls", "lms", "regression", "ica"])
@pytest.mark.parametrize("channel", ["Fp1", "Jaw"])
def test_a_fault_does_not_spread_and_the_other_channels_are_still_cleaned(method, channel):
    data = broken("drifts to the rail", channel, samples(20.3, 45))[: 45 * SFREQ]
    others = error(method, data, True)[:, 1:]
    uncleaned = usual_error("none", True)[:, 1:]
    onset, lasting = samples(20, 26), samples(32, 45)
    assert rms(others[onset]) < 1.2 * rms(uncleaned[onset])
    assert rms(others[lasting]) < 0.4 * rms(uncleaned[lasting])


@with_and_without_prefilter
@pytest.mark.parametrize("method", ["rls", "lms", "regression", "whiten"])
def test_recovers_from_starting_in_a_fault(method, prefilter):
    later = samples(25, 33)
    data = broken("drifts to the rail", "Fp1", samples(0, 20))[: later.stop]
    most = 1.45 if method == "whiten" else 1.1  # its covariance takes `memory` seconds to admit the channel
    assert rms(error(method, data, prefilter)[later]) < most * rms(usual_error(method, prefilter)[later])


@pytest.mark.parametrize("method", ["wiener-net", "cnn-lstm", "rls", "lms", "regression", "ica"])
@pytest.mark.parametrize("seed", range(4))
def test_a_dead_late_or_returning_channel_costs_the_others_little(method, seed):
    """Against the worse of having the channel and never having it: what a reference saw is lost with it."""
    rng = np.random.default_rng(seed)
    prefilter = seed < 2
    skip = 12 if method == "cnn-lstm" else 0  # seconds; the slowest method has a short memory
    channel = rng.integers(len(EEG), len(NAMES)) if seed % 2 else rng.integers(len(EEG))
    lag = 1 if method in ("ica", "lms") else 0  # these miss part of the artifact in which a channel dies
    others = [c for c in range(len(EEG)) if c != channel]

    local = 4 * DURING[:, None] * rng.standard_normal(DATA.shape)  # muscle that only one electrode sees

    def left(start, stop, blackout=0):
        data = (DATA + local)[: 30 * SFREQ]
        data[samples(start, stop), channel] = rng.choice([np.nan, 0])
        # The truth loses this second too: the prefilter misses it for some time, whatever the method.
        data[samples(18.5, 18.5 + blackout)] = np.nan
        out = clean(method, data[skip * SFREQ :], prefilter)
        out -= filtered_truth(prefilter, skip, blackout)[: len(out)]
        return rms(out[samples(20 + lag - skip, 30), others])

    usual = max(left(0, 0), left(0, 99))
    moment = rng.uniform(19, 20.5)
    for fault in [(moment, 99), (0, moment), (rng.uniform(12, 19), moment), (0, 99, 1)]:
        assert left(*fault) < 1.1 * usual, fault


def test_ica_takes_in_a_channel_that_was_dead_from_the_start():
    later = samples(30, 38)
    left = error("ica", broken("missing", "Fp1", samples(0, 20))[: later.stop], True)[later, 0]
    assert rms(left) < 0.4 * rms(usual_error("none", True)[later, 0])


def test_ica_meets_a_fault_alike_in_any_chunk_size():
    data = broken("missing", "Fp1", samples(14.3, 22))[: 26 * SFREQ]
    cleaner = make("ica", True)
    cut = np.vstack([cleaner.process(chunk) for chunk in np.array_split(data, 181)])
    np.testing.assert_allclose(cut, clean("ica", data, True), atol=1e-6)


def test_centring_keeps_a_blink_and_catches_up_with_a_step():
    x = TRUTH[: 12 * SFREQ, :1] + 60_000
    x[samples(3, 3.5), 0] += 300 * np.hanning(SFREQ // 2)
    x[6 * SFREQ :] -= 50_000
    centred = DcRemover(SFREQ, 1)(x)
    assert np.ptp(centred[samples(3, 3.5)]) > 0.93 * np.ptp(x[samples(3, 3.5)])
    assert rms(centred[8 * SFREQ :]) < 2 * rms(TRUTH[:, 0])


def drifting(seconds):
    """(samples, channels): 30 µV of wander below 0.4 Hz, different on each channel."""
    sos = signal.butter(3, 0.4, fs=SFREQ, output="sos")
    drift = signal.sosfilt(sos, np.random.default_rng(1).normal(size=(seconds * SFREQ, len(NAMES))), axis=0)
    return 30 * drift / drift.std(axis=0)


def above_2_hz(x):
    return signal.sosfiltfilt(signal.butter(4, 2, "highpass", fs=SFREQ, output="sos"), x, axis=0)


@pytest.mark.parametrize("method", ["rls", "lms", "regression", "ica"])
def test_large_drift_does_not_double_the_error(method):
    """Drift that is fitted and subtracted with the artifact makes it four to seven times as large."""
    drift, later = drifting(30), samples(12, 30)
    out = clean(method, DATA[: len(drift)] + drift, True)
    truth = clean("none", TRUTH[: len(drift)] + drift[:, : len(EEG)], True)
    assert rms(above_2_hz(out - truth)[later]) < 2 * rms(above_2_hz(usual_error(method, True))[later])


def test_whitening_evens_out_the_rhythms_and_not_the_drift():
    out = clean("whiten", TRUTH[: 30 * SFREQ] + drifting(30)[:, : len(EEG)], True)
    powers = np.linalg.eigvalsh(np.cov(above_2_hz(out)[samples(15, 30)].T))
    assert powers[-1] < 6 * powers[0]  # 21 times, if it learns from the drift
