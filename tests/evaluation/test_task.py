"""What markers add to an evaluation: trials, flashes and kinds of artifact."""

import numpy as np
import pytest

from rtclean.errors import UserError
from rtclean.evaluation import page
from rtclean.evaluation.comparison import Output, compare_outputs
from rtclean.evaluation.scene import set_scene
from rtclean.evaluation.task import Task
from rtclean.settings import load_settings
from rtclean.signal import Signal
from tests.decoding.signals import flicker_run, imagery_run
from tests.helpers import EEG, REFS, band_noise, clenching

SFREQ = 128


def scene_of(data, markers):
    names = (*EEG, *REFS)[: data.shape[1]]
    marks = [(round(seconds * SFREQ), text) for seconds, text in markers]
    return set_scene(
        Signal(data, SFREQ, names, names[8:], marks, ()), load_settings(flags={"prefilter": False})
    )


def add_flicker(data, freq, start, stop):
    time = np.arange(start * SFREQ, stop * SFREQ)
    data[time, 5:8] += 5 * np.sin(2 * np.pi * freq / SFREQ * time)[:, None]


@pytest.mark.parametrize("freqs", [(), ("15",)])
def test_one_flicker_has_an_snr_over_its_whole_block(freqs):
    data, truth, _ = clenching(50, SFREQ, n_refs=0, first=30)
    for x in (data, truth):
        add_flicker(x, 15, 16, 49)  # only after the seconds that a trial with no `rest` would use
    scene = scene_of(data, [(0, "rest"), (5, "artifact:clench"), (10, "15"), (49, "rest")])
    found = compare_outputs(scene, [Output("perfect", truth)], freqs)
    raw, perfect = (result.scores for result in found.results.values())
    assert raw.snr_ssvep["15"]["between"] > 3
    assert perfect.snr_ssvep["15"]["during"] > 1.5 * raw.snr_ssvep["15"]["during"]
    assert (raw.accuracy_percent, found.task["classes"], found.advice.method) == (None, ["15 Hz"], "perfect")
    assert scene.channels[found.excerpt.long_channel] in ("O1", "Oz", "O2")
    assert "15 Hz" in page.sections.flicker(found)


def test_patterns_name_markers_that_all_differ_and_a_marker_type_hides_no_artifact():
    data, markers = clenching(26, SFREQ, n_refs=0, first=1e9)[0], []
    for n, freq in enumerate((13, 17, 13, 17)):
        add_flicker(data, freq, 5 * n, 5 * n + 5)
        markers.append((5 * n, f'Comment/{{"what": "on_{freq}", "n": {n}}}'))
    found = compare_outputs(scene_of(data, markers), [], classes={"*on_13*": "13", "*on_17*": "17"})
    assert (found.task["classes"], found.task["trials"]) == (["13 Hz", "17 Hz"], 4)
    assert found.raw.scores.accuracy_percent > 80
    with pytest.raises(UserError, match="No marker starts a trial"):
        Task(scene_of(data, [(1, "Comment/artifact:blink"), (9, "Comment/artifact:jaw")]), (), {})


def test_a_trial_runs_to_its_rest_marker():
    data, markers = clenching(82, SFREQ, n_refs=0, first=1e9)[0], []
    for start, freq in zip(range(0, 80, 20), (13, 17, 13, 17), strict=True):
        add_flicker(data, freq, start + 5, start + 19)
        markers += [(start, str(freq)), (start + 19, "rest")]
    found = compare_outputs(scene_of(data, markers), [])
    assert found.task["trials"] == 4
    assert found.results["none"].scores.accuracy_percent > 80


@pytest.mark.parametrize(
    ("run", "expected"),
    [
        (flicker_run(6), ("local", "no training", 6)),
        (imagery_run(), ("csp + lda", "whole trials held out", 12)),
    ],
)
def test_the_markers_choose_the_default_decoder(run, expected):
    scene = set_scene(run, load_settings(flags={"prefilter": False}))
    task = Task(scene, (), {})
    about = task.describe()
    assert (about["decoder"], about["validation"], about["trials"]) == expected
    assert task.decode(scene.before).accuracy_percent > 95


def test_one_number_among_other_cues_is_no_flicker():
    markers = [(4 * k, ("10", "left")[k % 2]) for k in range(8)]
    assert compare_outputs(scene_of(clenching(33, SFREQ, 3, 0)[0], markers), []).task["kind"] == "imagery"


@pytest.mark.parametrize(("rare", "common"), [("target", "other"), ("2", "1")])
def test_a_cleaner_that_takes_the_p300_away_is_passed_over(rare, common):
    rng = np.random.default_rng(0)
    data, background, _ = clenching(62, SFREQ, 4, 0, every=6)
    markers = [(1 + k / 4, rare if rng.random() < 0.2 else common) for k in range(236)]
    wave = np.zeros_like(data)
    for seconds, text in markers:
        wave[round(seconds * SFREQ) + 26 :][:26] += (text == rare) * np.outer(np.hanning(26), [1, 2, 14, 7])
    outputs = [Output("blind", background), Output("good", background + wave, 0.1), Output("zeros", 0 * data)]
    found = compare_outputs(scene_of(data + wave, markers), outputs)
    auc = {name: result.scores.auc for name, result in found.results.items()}
    assert auc["good"] > 0.85 > 0.65 > auc["blind"]
    assert (found.task["kind"], found.advice.method) == ("p300", "good")
    assert "worse than the best" in found.advice.passed_over["blind"]
    assert np.abs(found.results["good"].response[:, 2]).argmax() / SFREQ == pytest.approx(0.3, abs=0.05)
    assert "<img" in page.sections.p300(found)


def test_marked_kinds_have_their_sources_before_and_after():
    rng = np.random.default_rng(0)
    truth = 10 * band_noise(rng, 50 * SFREQ, 11, SFREQ, 1, 20)
    data = truth.copy()
    for start in range(10, 20, 2):  # every other second of each block
        data[start * SFREQ :][:SFREQ, [8, 6]] += band_noise(rng, SFREQ, 1, SFREQ, 20, 55) * [100, 30]
        data[(start + 15) * SFREQ :][:SFREQ, 0] += 300 * np.hanning(SFREQ)
    blocks = ("rest", "artifact:clench", "rest", "artifact:<blink>", "rest", "artifact:breathe")
    scene = scene_of(data, zip((0, 10, 20, 25, 35, 40), blocks, strict=True))
    found = compare_outputs(scene, [Output("perfect", truth[:, :8])])
    before, after = (result.scores.log_power_by_kind for result in found.results.values())
    assert list(before) == ["rest", "clench", "<blink>", "breathe"]
    assert [before["rest"]["Oz"], before["clench"]["Oz"], after["clench"]["Oz"]] == pytest.approx(
        [2, 3, 2], abs=0.15
    )
    assert before["clench"]["Jaw"] == pytest.approx(4, abs=0.1)
    assert "clench at Jaw (+20 dB); &lt;blink&gt; at Fp1" in " ".join(page.sections.sources(found).split())
    assert "<blink>" not in page.sections.sources(found)
    assert found.task is None


def test_cleaned_signal_of_another_length_is_refused():
    data = clenching(8, SFREQ, 3, 0)[0]
    with pytest.raises(UserError, match="shape"):
        compare_outputs(scene_of(data, []), [Output("late", data[5:])])
