"""wiener-net with its packaged model, on signals that its generator did not make."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtclean import Cleaner, UserError
from rtclean.channels.names import find_channel
from rtclean.io import load_signal
from rtclean.methods.wiener.bands import design_bank
from tests.helpers import ROOT, band_noise, clenching, rms, stream


def make(width, sfreq=256, n_refs=0, **settings):
    names = [f"E{i}" for i in range(width)]
    return Cleaner(sfreq, names, names[width - n_refs :], prefilter=False, options={"wiener-net": settings})


def clean(data, sfreq=256, n_refs=0, **settings):
    return stream(make(data.shape[1], sfreq, n_refs, **settings), data, [500])


def error(out, truth, where):
    return rms((out - truth)[where]) / rms(truth[where])


def far_from(during, sfreq=256):
    return np.convolve(during, np.ones(round(0.6 * sfreq)), "same") == 0


@given(st.floats(125, 500), st.sampled_from([0, 0.01, 0.032, 0.063, 0.25]))
def test_bands_add_up_to_the_input_within_the_delay(sfreq, delay):
    bank = design_bank(sfreq, delay)
    np.testing.assert_allclose(bank.bands.sum(0), np.eye(bank.hop, bank.bands.shape[2], bank.past), atol=1e-9)
    assert bank.lag / sfreq <= delay


@pytest.mark.parametrize(
    ("sfreq", "n_eeg", "n_refs", "limit"),
    [
        (256, 1, 0, 0.9),
        (125, 4, 0, 0.7),
        (256, 8, 3, 0.5),
        (2400, 8, 0, 0.5),
        (500, 32, 0, 0.4),
        (160, 128, 2, 0.4),
    ],
)
def test_one_model_cleans_any_cap_and_leaves_the_rest(sfreq, n_eeg, n_refs, limit):
    data, truth, during = clenching(18, sfreq, n_eeg, n_refs, first=8)
    out = clean(data, sfreq, n_refs)
    assert error(out, truth, during) < limit
    assert error(out, truth, far_from(during, sfreq)) < 0.03
    assert make(n_eeg, sfreq).delay <= 0.032


@pytest.mark.parametrize("unit", [1e-3, 100])
def test_the_size_of_the_signal_does_not_matter(unit):
    data, _, during = clenching(n_refs=0)
    data /= 10  # so that the larger one does not pass for a railed amplifier
    assert error(clean(unit * data) / unit, clean(data), during) < 0.02


def test_starting_inside_an_artifact():
    data, truth, during = clenching(30, n_refs=0, first=0, every=5, length=2.5)
    assert error(clean(data), truth, during & (np.arange(len(data)) > 9 * 256)) < 0.6


def test_muscle_is_cleaned_for_ten_minutes_and_rest_is_left_after_it():
    data, truth, _ = clenching(615, 128, n_eeg=4, n_refs=0, first=10, every=999, length=600)
    cleaner = make(4, 128)
    out = cleaner.process(data[: 610 * 128])
    assert not cleaner.doubt
    out = np.vstack([out, stream(cleaner, data[610 * 128 :])])
    assert error(out, truth, slice(600 * 128, 610 * 128)) < 0.75
    assert error(out, truth, slice(611 * 128, None)) < 0.05


def test_tension_that_builds_up_slowly_is_not_learnt():
    data, truth, _ = clenching(150, n_refs=0, first=20, every=999, length=130)
    data = truth + (data - truth) * np.geomspace(0.005, 0.5, len(data))[:, None]
    assert error(clean(data), truth, slice(140 * 256, None)) < 0.6


@pytest.mark.parametrize(
    ("low", "high"), [(9, 11), (4.5, 7), (16.8, 17.2)], ids=["alpha", "theta", "flicker"]
)
def test_a_new_rhythm_is_left_alone_and_muscle_is_still_cleaned(low, high):
    data, truth, during = clenching(50, n_refs=0, first=40)
    rng = np.random.default_rng(1)
    rhythm = band_noise(rng, len(data), 2, 256, low, high) @ rng.normal(0, 12, (2, 8))
    rhythm[: 20 * 256] = 0
    out = clean(data + rhythm)
    assert error(out, truth + rhythm, slice(27 * 256, 39 * 256)) < 0.03
    assert error(out, truth + rhythm, during) < 0.7


def test_eeg_that_follows_an_amplifiers_own_noise_is_adopted():
    data = clenching(30, n_refs=0, first=99)[0]
    data[: 10 * 256] = np.random.default_rng(0).normal(0, 0.5, (10 * 256, 8))
    assert error(clean(data), data, slice(26 * 256, None)) < 0.03


def doubts(data):
    """For each second."""
    cleaner = make(data.shape[1])
    return [(cleaner.process(second), cleaner.doubt)[1] for second in np.split(data, len(data) // 256)]


def test_a_start_in_muscle_is_in_doubt_until_the_person_relaxes():
    said = doubts(clenching(40, n_refs=0, first=0, every=99, length=25)[0])
    assert all("muscle" in text for text in said[2:25]) and not any(said[30:])
    assert not any(doubts(clenching(40, n_refs=0)[0]))


def test_large_slow_waves_that_go_on_are_in_doubt():
    data = clenching(50, n_refs=0, first=99)[0]
    data[10 * 256 : 40 * 256] += 80 * band_noise(np.random.default_rng(0), 30 * 256, 8, 256, 0.7, 2.5)
    said = doubts(data)
    assert not any(said[:20] + said[47:]) and all("sleep" in text for text in said[28:40])


def test_a_step_of_the_dc_level_is_adopted():
    data = clenching(40, n_refs=0, first=99)[0] + 3000
    data[10 * 256 :, 2] += 800
    assert rms((clean(data) - data)[25 * 256 :]) < 0.3


@pytest.mark.parametrize("factor", [0.2, 5])
def test_a_lasting_change_of_level_is_adopted(factor):
    data, truth, during = clenching(50, n_refs=0, first=38)
    data[12 * 256 :] *= factor
    out = clean(data) / factor
    assert error(out, truth, slice(30 * 256, 37 * 256)) < 0.03
    assert error(out, truth, during) < 0.6


@pytest.mark.parametrize("fault", ["flat", "bridged", "average", "rank 4"])
def test_channels_that_are_not_independent(fault):
    """Field report: ASR distorted data that ICA had left short of full rank."""
    mixing = np.eye(8)
    if fault == "flat":
        mixing[:, 2] = 0
    elif fault == "bridged":
        mixing[:, 2] = mixing[:, 3]
    elif fault == "average":
        mixing -= 1 / 8
    else:
        basis = np.linalg.qr(np.random.default_rng(0).standard_normal((8, 4)))[0]
        mixing = basis @ basis.T
    data, truth, during = clenching(n_refs=0)
    out = clean(data @ mixing)
    assert error(out, truth @ mixing, during) < 0.7
    assert error(out, truth @ mixing, far_from(during)) < 0.03
    np.testing.assert_allclose(out @ np.linalg.pinv(mixing) @ mixing, out, atol=0.5)


@pytest.mark.parametrize("sfreq", [16, 32])
def test_the_lowest_rates_give_finite_output(sfreq):
    assert np.isfinite(clean(np.random.default_rng(0).normal(0, 10, (600, 3)), sfreq)).all()


def test_all_flat_stays_flat():
    assert not clean(np.zeros((1500, 4))).any()


def test_strength_sets_how_much_is_removed():
    data, _, during = clenching(n_refs=0)
    left = [rms(clean(data, strength=strength)[during]) for strength in (0.05, 1, 5)]
    assert left[0] > left[1] > left[2]
    np.testing.assert_array_equal(clean(data, strength=0), data)


def test_delay_is_a_setting():
    data, truth, during = clenching(n_refs=0)
    assert make(8).delay <= 0.032 < 0.1 < make(8, delay=0.12).delay
    assert error(clean(data, delay=0.12), truth, during) < error(clean(data, delay=0), truth, during)


def test_with_no_delay_every_sample_returns_at_once_and_cleaned():
    data, truth, during = clenching(10, n_refs=0)
    cleaner, chunks = make(8, delay=0), np.array_split(data, 1100)
    out = [cleaner.process(chunk) for chunk in chunks]
    assert cleaner.delay == 0 and list(map(len, out)) == list(map(len, chunks)) and not len(cleaner.flush())
    np.testing.assert_allclose(np.vstack(out), clean(data, delay=0), atol=1e-3)
    assert error(np.vstack(out), truth, during) < 0.8
    assert error(np.vstack(out), truth, far_from(during)) < 0.03


def test_a_model_that_is_not_told_the_look_ahead_cleans_but_refuses_a_shorter_delay_than_it_knows():
    model, (data, truth, during) = ROOT / "tests/release/stored/wiener-net.onnx", clenching(n_refs=0)
    out = clean(data, model=model)
    assert error(out, truth, during) < 0.7 and error(out, truth, far_from(during)) < 0.03
    with pytest.raises(UserError, match="--start-from"):
        make(8, model=model, delay=0)


def test_it_reports_what_it_removes():
    data, _, during = clenching(n_refs=0)
    removed = make(8).step(data).removed
    assert removed[during[: len(removed)]].mean() > 0.7
    assert removed[far_from(during)[: len(removed)]].mean() < 0.02


def test_frequent_real_blinks_are_removed_and_leave_no_offset(shared_data):
    eeg = load_signal(shared_data / "files/physionet-S003R06.edf")
    result = Cleaner(eeg.sfreq, eeg.ch_names).step(eeg.data[: 60 * 160])
    later = slice(30 * 160, None), find_channel("Fp1", eeg.ch_names)
    assert rms(result.data[later]) < 0.4 * rms(result.filtered[later])
    assert abs(result.data[later].mean()) < 5
