"""cnn-lstm with its packaged models."""

import numpy as np
import pytest
from scipy import signal

from rtclean import Cleaner, UserError
from rtclean.methods.cnn_lstm.thesis import resampler
from tests.helpers import band_noise, clenching, rms, stream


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


def calm(seconds):
    """(samples, 6) at 128 Hz: three EEG channels and three references, with no artifact. Also the times."""
    data = clenching(seconds, 128, n_eeg=3, first=seconds)[0]
    return data, np.arange(len(data))[:, None] / 128


def bump(time, at, deviation):
    return np.exp(-0.5 * ((time - at) / deviation) ** 2)


def gait(time):
    patterns = np.random.default_rng(0).choice([-1, 1], (4, 6)) * [40, 40, 40, 80, 80, 80]
    return sum(np.sin(2 * np.pi * 1.9 * h * time) * patterns[h - 1] / h for h in range(1, 5))


def share_left(added, data, since, cleaner=None):
    """How much of `added` is still in the first channel from `since` seconds on."""
    left = stream(cleaner or make(128), data + added, [512])[since * 128 :, 0] - data[since * 128 :, 0]
    return left @ added[since * 128 :, 0] / np.sum(added[since * 128 :, 0] ** 2)


def test_rhythms_keep_their_power_in_a_clench():
    data, truth, during = clenching(20, 128, n_eeg=3)
    sos = signal.butter(4, [8, 30], "bandpass", fs=128, output="sos")
    got, true = (signal.sosfiltfilt(sos, x, axis=0)[during] for x in (stream(make(128), data), truth))
    assert abs(20 * np.log10(rms(got) / rms(true))) < 1


def test_a_blink_that_only_a_reference_sees_erases_no_eeg():
    data, time = calm(20)
    blinks = sum(bump(time, at, 0.08) for at in range(4, 20, 2)) * [0, 0, 0, 250, 80, 0]
    out = stream(make(128), data + blinks)
    kept = [rms(a) / rms(b) for a, b in zip(np.split(out, 80), np.split(data[:, :3], 80), strict=True)]
    assert min(kept) > 0.6


def test_a_large_slow_wave_stays_unless_a_reference_or_a_channel_by_the_eyes_shows_it():
    data, time = calm(8)
    wave = 150 * (bump(time, 6.4, 0.15) - bump(time, 6, 0.1))
    assert share_left(wave * [1, 0.9, 0.7, 0.1, 0.1, 0], data, 5) > 0.8
    assert share_left(wave * [1, 0.9, 0.7, 2, 0.1, 0], data, 5) < 0.3
    frontal = Cleaner(128, ["Fp1", "Fz", "Cz", "R0", "R1", "R2"], ["R0", "R1", "R2"], "cnn-lstm", False)
    assert share_left(wave * [1, 0.5, 0.3, 0.1, 0.1, 0], data, 5, frontal) < 0.3


def test_a_blink_in_the_first_second_does_not_spare_the_next():
    data, time = calm(5)
    blinks = (bump(time, 0.8, 0.08) + bump(time, 3, 0.08)) * [150, 100, 50, 300, 80, 0]
    assert share_left(blinks, data, 2) < 0.25


@pytest.mark.parametrize("kind", ["muscle", "movement"])
def test_an_artifact_that_is_there_from_the_start_raises_a_doubt_until_a_calm_moment(kind):
    data, time = calm(8)
    muscle = band_noise(np.random.default_rng(0), len(data), 6, 128, 15, 90) * [20, 20, 20, 50, 50, 50]
    data += (time < 4) * (muscle if kind == "muscle" else gait(time))
    cleaner = make(128)
    cleaner.process(data[: 4 * 128])
    assert kind in cleaner.doubt
    cleaner.process(data[4 * 128 :])
    assert not cleaner.doubt


def test_a_gait_that_starts_later_does_not_become_rest():
    data, time = calm(50)
    assert share_left(gait(time) * (time > 5), data, 45) < 0.25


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
