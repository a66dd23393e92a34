"""cnn-lstm with its packaged models."""

import numpy as np
import pytest

from rtclean import Cleaner, UserError
from rtclean.dsp.resample import resampler
from tests.helpers import clenching, rms, stream


def make(sfreq=256, n_refs=3, n_eeg=3, **settings):
    refs, eeg = [f"R{i}" for i in range(n_refs)], [f"E{i}" for i in range(n_eeg)]
    return Cleaner(sfreq, eeg + refs, refs, "cnn-lstm", prefilter=False, options={"cnn-lstm": settings})


@pytest.mark.parametrize("model", ["cnn-lstm", "cnn-lstm-thesis"])
@pytest.mark.parametrize(("sfreq", "n_refs"), [(256, 5), (256, 1), (128, 3), (1000, 7)])
def test_cleans_at_any_rate_with_any_number_of_references(sfreq, n_refs, model):
    data, truth, during = clenching(14, sfreq, 3, n_refs)
    cleaner = make(sfreq, n_refs, model=model)
    out = stream(cleaner, data)
    assert cleaner.delay <= 0.13
    assert rms((out - truth)[during]) < rms(truth[during]) < 0.5 * rms((data[:, :3] - truth)[during])
    assert rms((out - truth)[: 4 * sfreq]) < 0.15 * rms(truth)


@pytest.mark.parametrize("n_eeg", [1, 11, 19])
def test_every_channel_of_any_cap_gets_its_own_artifact_removed(n_eeg):
    data, truth, during = clenching(10, n_eeg=n_eeg)
    error = (stream(make(n_eeg=n_eeg), data) - truth)[during]
    assert (error.std(axis=0) < 0.8 * truth.std(axis=0)).all()


@pytest.mark.parametrize(("hop", "lookahead"), [(0.01, 0.01), (0.6, 0.3)])
def test_cleans_at_the_shortest_and_longest_delays(hop, lookahead):
    data, truth, during = clenching(10, n_eeg=3)
    assert rms((stream(make(hop=hop, lookahead=lookahead), data) - truth)[during]) < rms(truth)


def test_a_clench_of_minutes_is_cleaned_to_its_end():
    data, truth, _ = clenching(130, 128, n_eeg=3, first=10, every=200, length=120)
    error = stream(make(128), data, [1024]) - truth
    assert rms(error[-10 * 128 :]) < min(0.7 * rms(truth), 1.2 * rms(error[15 * 128 : 25 * 128]))


def test_a_dc_offset_stays_and_changes_nothing():
    data = clenching(10, n_eeg=3)[0]
    offsets = np.array([60_000, -3000, 40, 0, 9000, -500])
    np.testing.assert_allclose(stream(make(), data + offsets) - offsets[:3], stream(make(), data), atol=0.05)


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
