import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from rtclean.decoding.base import UNSURE, label_of
from rtclean.decoding.settings import SsvepSettings
from rtclean.decoding.ssvep import SsvepDecoder, snr_ssvep, visual_channels
from rtclean.errors import UserError, validated
from tests.decoding.signals import FREQS, SFREQ, VISUAL, flicker
from tests.helpers import band_noise

every_algorithm = pytest.mark.parametrize("algorithm", ["local", "fbcca", "cca"])


def decoder_for(sfreq=SFREQ, ch_names=VISUAL, **choices):
    return SsvepDecoder(sfreq, ch_names, validated(SsvepSettings, {"freqs": FREQS, **choices}))


def label(decoder, window, removed=None):
    return label_of(decoder.scores(window, removed), decoder.labels)


@every_algorithm
@pytest.mark.parametrize("sfreq", [125, 256, 1200])
def test_the_label_is_the_frequency_whatever_the_rate_offset_and_hum(algorithm, sfreq):
    decoder = decoder_for(sfreq, algorithm=algorithm, freqs="6,8.57,14,25")
    time = np.arange(2 * sfreq)[:, None] / sfreq
    nuisance = 40_000 + 300 * time + 60 * np.sin(2 * np.pi * 50 * time)
    for freq in (6, 8.57, 14, 25):
        assert label(decoder, flicker(freq, sfreq=sfreq, size=7) + nuisance) == f"{freq:g}"


@pytest.mark.parametrize("freqs", [(10, 20), (12.5, 25), (6, 12)])
@pytest.mark.parametrize("size", [4, 15])
def test_a_target_is_not_taken_for_the_one_at_half_its_frequency(freqs, size):
    decoder = decoder_for(256, freqs=freqs)
    for freq in freqs:
        said = [label(decoder, flicker(freq, sfreq=256, size=size, seed=seed)) for seed in range(10)]
        assert said.count(f"{freq:g}") >= 9


@every_algorithm
def test_rest_is_mostly_none(algorithm):
    decoder = decoder_for(algorithm=algorithm)
    assert [label(decoder, flicker(13, size=0, seed=seed)) for seed in range(60)].count(UNSURE) >= 54


def test_a_threshold_of_zero_always_decides_unless_there_is_no_signal():
    decoder = decoder_for()
    assert label_of(decoder.scores(flicker(13, size=0)), decoder.labels, 0) != UNSURE
    assert label_of(decoder.scores(np.full((256, 4), 3.0)), decoder.labels, 0) == UNSURE


@every_algorithm
@pytest.mark.parametrize("fault", ["flat", "fading", "nan", "bridged", "lost packets"])
def test_one_fault_does_not_cost_the_decision(algorithm, fault):
    x = flicker(17, size=7)
    if fault == "lost packets":
        x[100:110] = x[180:190] = np.nan
    else:
        x[:, 0] = {"flat": 5, "fading": 1e-7 * x[:, 3], "nan": np.nan, "bridged": x[:, 1]}[fault]
    assert label(decoder_for(algorithm=algorithm), x) == "17"


@every_algorithm
@given(arrays(float, (64, 4), elements=st.floats()), st.none() | arrays(float, (64, 4), elements=st.floats()))
def test_scores_are_shares_for_any_numbers(algorithm, window, removed):
    scores = decoder_for(algorithm=algorithm, window=0.5).scores(window, removed)
    assert scores.shape == (3,) and (scores >= 0).all() and scores.sum() <= 1 + 1e-9


@every_algorithm
def test_discounting_flagged_moments_wins_back_decisions(algorithm):
    decoder, removed = decoder_for(algorithm=algorithm), np.zeros((256, 4))
    removed[:90] = 0.999
    plain = discounted = 0
    for seed in range(12):
        x = flicker(21, size=6, seed=seed)
        x[:90] += 120 * band_noise(np.random.default_rng(100 + seed), 90, 4, SFREQ, 10, 50)
        plain += label(decoder, x) == "21"
        discounted += label(decoder, x, removed) == "21"
    assert plain <= 4 and discounted >= 10


def test_a_flagged_moment_that_was_cleaned_well_keeps_its_weight():
    decoder, removed = decoder_for(), np.zeros((256, 4))
    removed[:170] = 0.99
    windows = [flicker(21, size=3.5, seed=seed) for seed in range(20)]
    plain, discounted = (sum(label(decoder, x, r) == "21" for x in windows) for r in (None, removed))
    assert discounted >= plain - 3 and plain >= 12


def test_a_window_that_was_all_removed_says_nothing():
    assert not decoder_for().scores(flicker(13), np.ones((256, 4))).any()


def test_occipital_channels_are_chosen_however_they_are_spelt():
    assert visual_channels(["Fp1", "EEG.O1", "Poz.", "PO7", "Iz", "P3"]) == ["EEG.O1", "Poz.", "PO7", "Iz"]
    assert visual_channels(["1", "2"]) == ["1", "2"]
    assert decoder_for(channels="oz, cz").channels == ("Oz", "Cz")


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"freqs": "13,13.0"}, "different frequencies"),
        ({"freqs": "13,x"}, "valid number"),
        ({"freqs": "13,nan"}, "finite"),
        ({"freqs": "13,50"}, "mains"),
        ({"freqs": "13,70"}, "below 57.6 Hz"),
        ({"window": 0.1}, "window"),
        ({"channels": "O3"}, "Available: O1, Oz, O2, Cz"),
        ({"ch_names": [f"E{i}" for i in range(64)]}, "too many"),
    ],
)
def test_impossible_choices_are_refused(choices, message):
    with pytest.raises(UserError, match=message):
        decoder_for(**choices)


def test_snr_is_the_amplitude_over_its_mean_from_1_to_100_hz():
    time = np.arange(3 * 256)[:, None] / 256
    x = 500 + 3 * np.sin(2 * np.pi * 7 * time) + np.sin(2 * np.pi * 30 * time)
    assert snr_ssvep(x, 256, [7, 30, 9])[:, 0] == pytest.approx([75, 25, 0], abs=1e-6)
    with pytest.raises(UserError, match="at least 1 s"):
        snr_ssvep(x[:200], 256, 7)
