"""The artifact finder and the measures, on signals whose answer is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import butter, sosfiltfilt
from sklearn.metrics import mean_absolute_percentage_error, r2_score, root_mean_squared_error

from rtclean.evaluation import measures
from rtclean.evaluation.spans import clear_of, find_artifacts, pieces_of
from tests.helpers import band_noise, clenching

SECONDS = [slice(at, at + 256) for at in range(0, 1024, 256)]


def found_in(x, sfreq=256):
    return find_artifacts(x, sfreq, np.ones(len(x), bool))


@pytest.mark.parametrize("sfreq", [125, 256, 1000])
def test_finds_clenches_and_nothing_else(sfreq):
    data, truth, during = clenching(sfreq=sfreq)
    found = found_in(data[:, :8], sfreq)
    assert found[during].all()
    assert not found[clear_of(during, sfreq)].any()
    assert not found_in(truth, sfreq).any()


def test_finds_a_blink_on_one_channel_but_not_a_burst_of_alpha():
    x = clenching()[1]
    x[1000:1080, 0] += 200 * np.hanning(80)
    x[2560:3840, 5:] += (60 * np.hanning(1280) * np.sin(2 * np.pi * 10 / 256 * np.arange(1280)))[:, None]
    found = found_in(x)
    assert found[1020:1060].all()
    assert not found[1300:].any()


def test_finds_a_clench_that_is_held_for_most_of_the_recording():
    data, _, during = clenching(40, first=3, every=20, length=17)
    found = found_in(data[:, :8])
    assert found[during].all()
    assert not found[clear_of(during, 256)].any()


def test_a_band_that_was_filtered_away_holds_no_artifact():
    x = sosfiltfilt(butter(8, 20, fs=256, output="sos"), clenching()[1], axis=0)
    x[2000:2400] += np.random.default_rng(0).normal(0, 0.2, (400, 8))
    assert not found_in(x).any()


def test_band_powers_sum_to_the_mean_square_and_place_a_tone():
    x = 4 * np.sin(2 * np.pi * 11 / 256 * np.arange(1024))[:, None]
    powers = measures.band_powers(x, SECONDS, 256)
    np.testing.assert_allclose(powers.sum(axis=1), 8)
    assert (powers[:, measures.ALPHA] > 7.5).all()


def test_a_spectrogram_places_a_burst_in_time_and_frequency():
    time = np.arange(2560) / 256
    level = measures.spectrogram(np.sin(2 * np.pi * 25 * time) * (np.abs(time - 6) < 0.5), 256)
    row, column = np.unravel_index(level.argmax(), level.shape)
    assert (measures.frequencies(256)[row], 0.5 + column / 8) == (25, 6)


@given(st.lists(st.integers(1, 90), min_size=1, max_size=12))
def test_pieces_cover_each_long_stretch_once_and_last_at_most_a_second(lengths):
    on = np.arange(len(lengths)) % 2 == 0
    covered = np.zeros(sum(lengths))
    for piece in pieces_of(np.repeat(on, lengths), 20, 0.5):
        assert 10 <= piece.stop - piece.start <= 20
        covered[piece] += 1
    np.testing.assert_array_equal(covered, np.repeat(on & (np.array(lengths) >= 10), lengths))


def test_power_is_the_geometric_mean_over_pieces():
    x = np.repeat([1.0, 1, 10, 10], 256)[:, None] * [1, -1]
    assert measures.power(x, SECONDS) == pytest.approx(10)
    assert measures.power(x, []) is None


def test_a_spectrum_peaks_at_the_tone_and_sums_to_its_power():
    x = 4 * np.sin(2 * np.pi * 13 / 256 * np.arange(1024))[:, None]
    density = measures.spectrum(x, SECONDS, 256)
    assert measures.frequencies(256)[density.argmax()] == 13
    assert density.sum() == pytest.approx(8)


def test_rmse_mape_and_r2_are_scikit_learns():
    rng = np.random.default_rng(0)
    truth = rng.choice([-1, 1], (1024, 3)) * rng.uniform(5, 15, (1024, 3))
    x = truth + rng.normal(0, 4, truth.shape)
    rmse, mape, r2 = measures.rmse_mape_r2(x, truth, SECONDS)
    assert rmse == pytest.approx(root_mean_squared_error(truth.ravel(), x.ravel()))
    assert mape == pytest.approx(100 * mean_absolute_percentage_error(truth, x))
    assert r2 == pytest.approx(r2_score(truth, x, multioutput="variance_weighted"))


def test_writing_zeros_scores_one_and_a_zero_crossing_does_not_blow_up_mape():
    truth = band_noise(np.random.default_rng(0), 1024, 2, 256, 1, 30)
    truth[5] = 0
    assert measures.relative_errors(0 * truth, truth, SECONDS) == pytest.approx(1)
    _, mape, _ = measures.rmse_mape_r2(truth + 0.01, truth, SECONDS)
    assert mape < 10
