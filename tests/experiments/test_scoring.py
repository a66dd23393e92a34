"""Whole protocols with the simulated person, on a simulated clock."""

import numpy as np
import pytest

from rtclean.decoding.settings import SsvepSettings
from rtclean.experiments import scoring
from rtclean.experiments.protocol import PACKAGED, load_protocol
from rtclean.experiments.recording import aligned, on_disk, stamps_of
from rtclean.experiments.results import display_lag
from rtclean.signal import Signal
from tests.experiments.lab import shortened
from tests.experiments.made_up import perform, timed


@pytest.mark.parametrize("effect", [1, 0])
@pytest.mark.parametrize("name", ["ssvep", "imagery", "cursor", "speller"])
def test_scores_are_high_and_fall_to_chance_if_the_person_ignores_the_cues(name, effect):
    protocol = load_protocol(PACKAGED[name], 6 if name == "speller" else None, seed=0)
    trials, signal = perform(protocol, effect)
    fitted, held_out = protocol.settings, None
    if not isinstance(fitted, SsvepSettings):
        fitted, held_out = scoring.fit(protocol, trials, signal)
    scores = scoring.live_scores(protocol, trials, scoring.replay(protocol, fitted, trials, signal))
    scores = scores or scoring.held_out_scores(protocol, trials, signal, held_out)
    assert scoring.beats_guessing(scores | {"calibration": held_out}) == bool(effect)
    if effect:
        assert scores["accuracy"] > 80 and scores["itr_bits_per_min"] > 2
    else:
        assert scores["accuracy"] < scores["chance"] + 22 and scores.get("p_value", 1) > 0.05
        assert scores["accuracy"] > scores["chance"] or scores["itr_bits_per_min"] == 0


def test_a_replay_follows_drift_as_the_live_decoder_does():
    protocol = load_protocol(PACKAGED["cursor"], seed=0)
    trials, signal = perform(protocol, 1)
    fitted, _ = scoring.fit(protocol, trials, signal)
    first_live = next(trial for trial in trials if protocol.is_live(protocol.blocks[trial.block - 1]))
    signal.data[stamps_of(signal) > first_live.onsets[0], signal.ch_names.index("C3")] *= 0.5
    scores = scoring.live_scores(protocol, trials, scoring.replay(protocol, fitted, trials, signal))
    # The drift takes some trials to learn. Without that, every choice is the same hand.
    hits = [choice == trial.cue for choice, trial in zip(scores["choices"][-10:], trials[-10:], strict=True)]
    assert sum(hits) >= 8


def test_a_flicker_block_does_not_change_a_spellers_chance(tmp_path):
    path = shortened("speller", tmp_path, {"rounds": 1}, {"rounds": 1, "trials": 2}, freqs=[7, 9])
    with path.open("a") as file:
        file.write('[[blocks]]\ntask = "flicker"\ninstruction = ""\nlength = 1\n')
    protocol = load_protocol(path, check=False)
    trials = timed(protocol)
    for trial in trials:
        trial.choice = trial.cue
    scores = scoring.live_scores(protocol, trials, [], as_shown=True)
    assert (scores["chance"], scores["p_value"]) == pytest.approx((100 / 36, 1 / 36**2))


@pytest.mark.parametrize(("n_symbols", "accuracy", "beats"), [(4, 25, False), (4, 50, True), (1, 0, False)])
def test_held_out_symbols_are_judged_against_guessing(n_symbols, accuracy, beats):
    scores = {"accuracy": accuracy, "chance": 100 / 36, "by_rounds": [{"symbols": n_symbols}]}
    assert scoring.beats_guessing(scores) is beats


def test_the_screens_lag_is_that_of_the_triggers_after_the_patch():
    shown = np.arange(20) / 6
    lag = display_lag(shown, np.r_[shown[2:] + 0.03 + 0.002 * (np.arange(18) % 2), 9.0])
    assert lag == {"flashes": 18, "median_ms": pytest.approx(31), "iqr_ms": pytest.approx(2)}
    assert display_lag(shown, shown[:5] + 0.03) is display_lag(shown, np.empty(0)) is None


def test_raw_and_cleaned_keep_the_samples_that_both_have():
    def signal(rows):
        return Signal(on_disk([np.array(rows)[:, None]], 1), 256, ("Oz",), timestamps=np.array(rows) / 256)

    assert [s.data[:].ravel().tolist() for s in aligned(signal([1, 2, 3, 5]), signal([1, 3, 4, 5]))] == [
        [1, 3, 5]
    ] * 2
