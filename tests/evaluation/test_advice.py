"""The rule on made-up evidence, and then the whole advice on real recordings whose truth is known."""

import numpy as np
import pytest

from rtclean.evaluation.advice import MAX_HARM, Evidence, advise
from rtclean.evaluation.comparison import Output, compare, compare_outputs
from rtclean.evaluation.page import cautions
from rtclean.evaluation.scene import load_stretch, set_scene
from rtclean.settings import load_settings
from tests.evaluation.truth import ARTIFACTS, CAP, clean_eeg, contaminated, verdicts

LARGER = "a larger error in artifacts"


def evidence(error, harm=0.0, right=None, delay=0, pieces=20):
    """`right` of 100 trials are decoded, and always the first ones."""
    spread = np.linspace(0.9, 1.1, pieces)
    hits = None if right is None else 1.0 * (np.arange(100) < right)
    return Evidence(error, error * spread, harm * spread, hits, delay)


def advice(quiet_seconds=20, share=0.3, **methods):
    return advise({"none": evidence(3), **methods}, share, quiet_seconds)


@pytest.mark.parametrize(
    ("a", "b", "why"),
    [
        (evidence(0.6), evidence(1.5), LARGER),
        (evidence(1.5), evidence(0.5, harm=0.4), "clean signal changed by 40%"),
        (evidence(0.6), evidence(3), "it left the artifacts untouched"),
        (evidence(0.62), evidence(0.6, delay=60), "about as good"),
    ],
)
def test_chooses_a_over_b(a, b, why):
    found = advice(b=b, a=a)
    assert found.method == "a"
    assert found.passed_over == {"none": LARGER, "b": why}


@pytest.mark.parametrize(
    ("uncleaned", "tidy", "rough", "best"),
    [(70, 72, 90, "rough"), (70, 88, 90, "tidy"), (90, 70, 72, "none"), (90, 88, 72, "tidy")],
)
def test_accuracy_decides_only_when_it_is_beyond_noise(uncleaned, tidy, rough, best):
    rows = {
        "none": evidence(3, 0, uncleaned),
        "tidy": evidence(0.5, 0, tidy),
        "rough": evidence(2, 0.5, rough),
    }
    assert advice(**rows).method == best


def test_a_steady_gap_within_the_scores_own_error_vetoes_nothing():
    placements = np.random.default_rng(0).uniform(0.45, 1, 32)  # of a short P300 run's targets
    rows = {
        "none": evidence(3)._replace(hits=placements),
        "a": evidence(0.5)._replace(hits=placements - 0.03),
    }
    assert advice(**rows).method == "a"
    assert advice(**rows | {"a": rows["a"]._replace(hits=placements - 0.15)}).method == "none"


def test_a_method_that_hardly_helps_is_not_advised():
    assert advice(a=evidence(2.9)).method == "none"


def test_a_small_steady_change_outweighs_the_removal_of_very_rare_artifacts():
    assert advice(a=evidence(0.5, harm=0.12)).method == "a"
    assert advice(a=evidence(0.5, harm=0.12), share=0.001).method == "none"


def test_a_few_clean_seconds_veto_nothing():
    unsure = advice(3, a=evidence(0.5, harm=0.4))
    assert (unsure.method, unsure.passed_over) == (None, {})
    assert "too little" in unsure.reason
    assert advice(3, a=evidence(0.5, harm=0.4), b=evidence(1.2)).method == "b"


def test_one_bad_piece_is_no_harm():
    assert advice(a=evidence(0.5)._replace(harms=np.array([0.02, 0.03, 0.9, 0.01]))).method == "a"


def test_a_gain_on_one_artifact_of_four_is_not_enough():
    lucky = Evidence(2.0, np.array([0.3, 3, 3, 3.2]), np.zeros(20))
    assert advice(none=evidence(3, pieces=4), a=lucky).method is None


def test_without_artifacts_only_a_decoder_can_speak_for_a_method():
    none = evidence(3, right=60, pieces=2)
    assert "no artifact" in advice(none=none, a=evidence(1, right=61, pieces=2)).reason
    assert advice(none=none, a=evidence(1, right=80, pieces=2)).method == "a"


@pytest.mark.parametrize(
    ("file", "channels", "artifacts"),
    [
        *(("mi/train/S005R02.npz", CAP[::2], name) for name in ARTIFACTS),
        ("rest/train/s04-arithmetic.npz", ["Fp1", "Fp2", "T3", "T4"], "blinks, most of them faint"),
    ],
)
def test_the_advice_is_right_where_the_truth_is_known(shared_data, file, channels, artifacts):
    scene, truth = contaminated(clean_eeg(file, channels), artifacts)
    found = verdicts(scene, truth)
    if scene.baseline.quiet_seconds < 5:  # harm that comes and goes may miss so few seconds
        del found["blanks a third"]
    assert {name: verdict for name, verdict in found.items() if verdict != "right"} == {}


@pytest.mark.parametrize("artifacts", ["rapid blinks", "blinks, most of them faint"])
def test_removing_missed_blinks_and_tails_is_no_harm(shared_data, artifacts):
    scene, truth = contaminated(clean_eeg("rest/train/s00-rest.npz", ["Fp1", "Fp2", "Cz", "O1"]), artifacts)
    gaps = ~scene.artifacts
    assert np.linalg.norm((scene.before - truth)[gaps]) > 2 * MAX_HARM * np.linalg.norm(truth[gaps])
    results = compare_outputs(scene, [Output("perfect", truth), Output("halved", truth / 2)]).results
    assert results["perfect"].scores.harm < MAX_HARM < 2 * MAX_HARM < results["halved"].scores.harm


@pytest.mark.parametrize(("artifacts", "warned"), [("blinks over steady tension", True), ("blinks", False)])
def test_tension_that_hides_harm_is_warned_of(shared_data, artifacts, warned):
    eeg = clean_eeg("rest/score/s19-arithmetic.npz", ["Fp1", "Fp2", "T3", "T4"])
    scene, truth = contaminated(eeg, artifacts, 5)
    found = compare_outputs(scene, [Output("perfect", truth)])
    assert found.advice.method == "perfect"
    assert any("hides harm" in caution for caution in cautions(found)) == warned


@pytest.mark.parametrize(
    ("file", "flags", "thin"),
    [("emotivpro-eyebrows.csv", {}, True), ("physionet-S003R06.edf", {"eeg": ",".join(CAP[::2])}, False)],
)
def test_the_default_is_advised_on_recordings_full_of_artifacts(shared_data, file, flags, thin):
    settings = load_settings(flags=flags)
    scene = set_scene(load_stretch(str(shared_data / "files" / file), settings, duration=60), settings)
    found = compare(scene, ["wiener-net", "moving-average"])
    assert found.advice.method == "wiener-net"
    assert any("none was ruled out" in caution for caution in cautions(found)) == thin
