"""cnn-lstm with its packaged model."""

import numpy as np
import pytest

from rtclean import Cleaner, UserError
from rtclean.dsp.resample import resampler
from tests.helpers import EEG, clenching, rms, stream


def make(sfreq=256, n_refs=3, **settings):
    refs = [f"R{i}" for i in range(n_refs)]
    return Cleaner(sfreq, EEG[:3] + refs, refs, "cnn-lstm", prefilter=False, options={"cnn-lstm": settings})


@pytest.mark.parametrize(("sfreq", "n_refs"), [(256, 5), (256, 1), (128, 3), (1000, 7)])
def test_cleans_at_any_rate_with_any_number_of_references(sfreq, n_refs):
    data, truth, during = clenching(14, sfreq, 3, n_refs)
    cleaner = make(sfreq, n_refs)
    out = stream(cleaner, data)
    assert cleaner.delay <= 0.13
    assert rms((out - truth)[during]) < rms(truth[during]) < 0.5 * rms((data[:, :3] - truth)[during])
    assert rms((out - truth)[: 4 * sfreq]) < 0.15 * rms(truth)


def test_hops_leave_no_seams():
    data, truth, during = clenching(30, n_eeg=3)
    steps = np.abs(np.diff(stream(make(), data) - truth, axis=0, prepend=0)).mean(axis=1)
    by_place = [steps[during & (np.arange(len(steps)) % 24 == place)].mean() for place in range(24)]
    assert max(by_place) < 1.4 * np.median(by_place)


def test_hop_and_lookahead_set_the_delay():
    assert make(hop=0.5, lookahead=0.25).delay == pytest.approx(0.75, abs=0.005)
    with pytest.raises(UserError, match="shorter than its 1 s window"):
        make(hop=0.8, lookahead=0.3)


@pytest.mark.parametrize("sfreq", [128, 160, 1000])
def test_resampling_keeps_a_rhythm_and_its_timing(sfreq):
    def wave(n):
        return np.cos(2 * np.pi * 13.3 * np.arange(1 - n, 1) / n)

    np.testing.assert_allclose((wave(sfreq) @ resampler(sfreq, 256))[8:], wave(256)[8:], atol=0.08)
