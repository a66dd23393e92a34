"""What every method promises, through `Cleaner`."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtclean import Cleaner
from rtclean.methods import METHODS, stage_class
from rtclean.methods.base import SignalInfo
from tests.helpers import EEG, REFS, clenching, rms, stream

CHAINS = [*METHODS, "rls,cnn-lstm", "wiener-net,savgol,regression"]
DATA, TRUTH, DURING = clenching(seconds=9, first=3)

every_chain = pytest.mark.parametrize("method", CHAINS)


def make(method, sfreq=256, **more):
    return Cleaner(sfreq, EEG + REFS, refs=REFS, method=method, **more)


@every_chain
def test_chunk_size_changes_nothing(method):
    whole = stream(make(method), DATA, [len(DATA)])

    @settings(max_examples=3)
    @given(st.lists(st.integers(0, 90), min_size=1, max_size=6).filter(lambda sizes: sum(sizes) > 6))
    def check(sizes):
        np.testing.assert_allclose(stream(make(method), DATA, [*sizes, 0, 1]), whole, atol=1e-3)

    check()


@every_chain
@pytest.mark.parametrize("n", [0, 1, 37, 300])
def test_counts_match_after_flush(method, n):
    assert stream(make(method), DATA[:n]).shape == (n, len(EEG))


@every_chain
@pytest.mark.parametrize("sfreq", [125, 256, 1000])
def test_stated_delay_is_true(method, sfreq):
    cleaner, got, held = make(method, sfreq), 0, 0
    for fed in range(1, round(1.5 * sfreq)):
        got += len(cleaner.process(DATA[fed - 1 : fed]))
        held = max(held, fed - got)
    stated = round(cleaner.delay * sfreq)
    assert held <= stated
    if "," not in method:  # the worst moments of a chain's stages need not coincide
        assert held >= stated - 0.01 * sfreq


@every_chain
def test_output_is_not_shifted_and_input_is_left_alone(method):
    data = DATA.copy()
    out = stream(make(method, prefilter=False), data)
    np.testing.assert_array_equal(data, DATA)
    rest = slice(300, 700)
    # Spatial filters mix the channels, so ask which lag a mixture of them fits best.
    misfit = [np.linalg.lstsq(np.roll(TRUTH, lag, axis=0)[rest], out[rest])[1].sum() for lag in (-1, 0, 1)]
    assert np.argmin(misfit) == 1


@every_chain
@pytest.mark.parametrize("prefilter", [True, False])
def test_recovers_within_five_seconds_of_broken_samples(method, prefilter):
    data, truth, _ = clenching(seconds=24)
    broken = data.copy()
    broken[2560:2816, 0] = np.nan
    broken[2600:2610] = np.inf
    broken[2560:3072, [3, 8]] = 187_500
    broken[2560:3072, 5] = broken[2559, 5]
    usual, out = (stream(make(method, prefilter=prefilter), x, [256]) for x in (data, broken))
    assert np.isfinite(out).all()
    truth = stream(Cleaner(256, EEG, method="none", prefilter=prefilter), truth)
    later = slice(3072 + 5 * 256, None)
    assert rms((out - truth)[later]) < 1.15 * rms((usual - truth)[later]) + 0.1


@pytest.mark.parametrize("method", ["wiener-net", "cnn-lstm", "rls", "lms", "regression", "ica", "whiten"])
def test_a_stage_is_ready_once_it_cleans_and_not_before(method):
    cls, data = stage_class(method), clenching(seconds=22, first=2.5)[0]
    stage, done = cls(SignalInfo(256, tuple(EEG), tuple(REFS)), cls.Settings()), 0
    assert not stage.ready
    for chunk in np.split(data, len(data) // 32):
        out = stage.process(chunk)
        assert stage.ready or np.allclose(out, data[done : done + len(out)])
        done += len(out)
    assert stage.ready
