"""A calibrated decoder goes on without a channel that it can spare, and only then."""

import numpy as np
import pytest

from rtclean.decoding.calibration import CalibratedDecoder, Calibration
from rtclean.decoding.fitting import calibrate
from rtclean.decoding.readers import WindowReader
from rtclean.decoding.settings import CommandSettings, SsvepSettings
from rtclean.decoding.ssvep import SsvepDecoder
from tests.decoding.signals import (
    FREQS,
    MOTOR,
    SFREQ,
    VISUAL,
    flicker,
    imagery,
    imagery_run,
    marked,
    recordings,
)

HANDS = ("left", "right")
MIXING = np.eye(5) + 0.25  # as on a scalp, every electrode hears the others


def decoder_for(run, tmp_path, **choices):
    fitted, _ = calibrate("imagery", recordings(run), choices, electrodes=False)
    (tmp_path / "c.json").write_text(fitted.to_json())
    return CalibratedDecoder(SFREQ, MOTOR, Calibration.load(tmp_path / "c.json"))


@pytest.mark.parametrize("features", ["csp", "fbcsp", "riemann", "bandpower", "fft"])
def test_decisions_stay_right_without_a_channel_that_carries_little(features, tmp_path):
    run = imagery_run()
    decoder = decoder_for(marked(run.data @ MIXING, run.markers), tmp_path, features=features)
    right = 0
    for seed in range(20):
        x = imagery(HANDS[seed % 2], seed=seed) @ MIXING
        x[:, 0] = (0.0, np.nan, 187_500.0)[seed % 3]
        right += decoder.scores(x)[seed % 2] > 0.6
    assert right >= 19 and decoder.trouble(x).startswith("F3 is flat or missing. Decisions go on")


def test_there_is_no_decision_without_the_channel_that_matters_or_without_many(tmp_path):
    decoder = decoder_for(imagery_run(("left", "feet")), tmp_path)
    x = imagery("left")
    x[:, [0, 4]] = 0
    assert not decoder.scores(x).any() and decoder.trouble(x).startswith("F3, Pz are flat or missing. Every")

    data = imagery_run().data
    data[:, 3] = np.random.default_rng(0).normal(0, 5, len(data))  # now only C3 tells the hands apart
    decoder, x = decoder_for(marked(data, imagery_run().markers), tmp_path), imagery("right")
    x[:, 1] = 0
    assert not decoder.scores(x).any() and decoder.trouble(x).startswith("C3 is flat or missing. Every")


def test_a_channel_is_named_within_a_second_of_dying_and_a_gap_names_none(tmp_path):
    reader = WindowReader(decoder_for(imagery_run(), tmp_path), SFREQ, 5, "imagery", CommandSettings(dwell=0))
    x, stamps = imagery("left", 12), np.arange(12 * SFREQ) / SFREQ
    x[3 * SFREQ : 6 * SFREQ, 0] = 0
    found = [*reader.push(x[: 9 * SFREQ], stamps[: 9 * SFREQ])]
    named = [decision.time for decision in found if decision.trouble]
    assert 3 < named[0] < 4 and 6 < named[-1] < 8 and {decision.label for decision in found} == {"left"}
    reader.skip(SFREQ)
    assert not any(decision.trouble for decision in reader.push(x[10 * SFREQ :], stamps[10 * SFREQ :]))


def test_ssvep_with_no_training_names_it_too():
    decoder, x = SsvepDecoder(SFREQ, VISUAL, SsvepSettings(freqs=FREQS)), flicker(13)
    assert decoder.trouble(x) == ""
    x[:, 1] = 0
    assert decoder.trouble(x) == "Oz is flat or missing. Decisions go on from the other channels."
