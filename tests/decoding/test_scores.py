"""The figures of a calibration, against those that Kołodziej (2011) prints, and the checks behind them."""

import numpy as np
import pytest
from scipy import signal

from rtclean.decoding.fitting import calibrate
from rtclean.decoding.scores import Accuracy, FlashAccuracy, itr, standard_error
from rtclean.errors import UserError
from tests.decoding.signals import SFREQ, VISUAL, flicker_run, imagery_run, marked, recordings


def predictions(counts):
    """`counts` has the truth in its rows."""
    counts = np.array(counts)
    truth, decided = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(counts))
    labels, scores = tuple("abc"[: len(counts)]), np.eye(len(counts))[decided]
    return Accuracy(labels, "", "", len(truth), truth, scores, np.arange(len(truth)))


def test_itr():
    assert itr(3, 0.525, 0.5) == pytest.approx(13.4, abs=0.05) and itr(3, 0.667, 2) == pytest.approx(
        10, abs=0.05
    )
    assert itr(4, 1, 60) == 2 and itr(3, 1 / 3, 1) == itr(3, 0, 1) == 0


def test_confusion_precision_and_recall():
    counts = np.array([[44, 3, 8], [5, 56, 4], [2, 4, 68]]).T  # his rows are the predictions
    found = predictions(counts)
    by_class = found.by_class()
    assert (by_class["confusion"] == counts).all() and 100 - found.percent == pytest.approx(13.4, abs=0.05)
    assert by_class["precision"] == pytest.approx([0.80, 0.86, 0.92], abs=0.005)
    assert by_class["recall"] == pytest.approx([0.86, 0.89, 0.85], abs=0.005)


def test_always_naming_the_common_class_transfers_nothing():
    found = predictions([[90, 0], [10, 0]])
    assert found.percent == found.chance == 90 and found.itr(1) == 0
    assert found.by_class()["precision"] == [0.9, None]
    assert predictions([[90, 0], [9, 1]]).itr(1) < 0.5


def test_a_window_with_no_scores_is_a_miss_but_no_prediction():
    found = predictions([[2, 0], [0, 2]])
    found.scores[0] = 0
    assert found.percent == 75
    assert found.by_class() == {"confusion": [[1, 0], [0, 2]], "precision": [1, 1], "recall": [0.5, 1]}


def test_a_perfect_score_has_a_standard_error_and_blocks_widen_it():
    assert standard_error(np.arange(100) % 2) == pytest.approx(5)
    assert standard_error(np.arange(100) % 2, n_independent=4) == pytest.approx(25)
    assert standard_error(np.ones(18)) == pytest.approx(100 * np.sqrt(0.95 * 0.05 / 18))


def test_auc_is_the_share_of_pairs_that_a_target_wins_and_a_tie_counts_half():
    rng = np.random.default_rng(0)
    truth = (rng.random(200) < 0.2).astype(int)
    target = (rng.integers(0, 8, 200) + 3 * truth) / 10
    scores = np.column_stack((1 - target, target))
    found = FlashAccuracy(("other", "target"), "", "", 200, truth, scores, np.arange(200))
    margins = np.subtract.outer(target[truth == 1], target[truth == 0])
    assert found.auc == pytest.approx(np.mean((np.sign(margins) + 1) / 2))


@pytest.mark.parametrize(
    "choices", [{}, {"features": "bandpower", "selector": "forward", "keep": 2}], ids=str
)
def test_the_electrodes_that_carry_the_classes_are_found_and_suffice(choices):
    _, report = calibrate("imagery", recordings(imagery_run()), choices)
    assert set(report["electrodes"][1]["channels"]) == {"C3", "C4"} >= set(report["enough_channels"])
    assert report["electrodes"][1]["accuracy"] > 95 and not report["warnings"]


def test_the_best_of_many_electrodes_of_noise_scores_chance():
    """Ranked on all trials, the best few of 64 would score over 80%."""
    rng = np.random.default_rng(0)
    data = np.vstack([rng.normal(size=(3 * SFREQ, 64)) * rng.uniform(3, 12, 64) for _ in range(30)])
    run = marked(data, [(3 * SFREQ * i, "ab"[i % 2]) for i in range(30)], map(str, range(64)))
    _, report = calibrate("imagery", recordings(run), {"features": "variance"})
    assert [row["count"] for row in report["electrodes"]] == [1, 2, 4, 8, 16, 64]
    assert (
        np.mean([row["accuracy"] for row in report["electrodes"]]) < 60 and report["enough_channels"] is None
    )


def test_a_drift_under_two_blocks_is_warned_of():
    data = np.random.default_rng(0).normal(0, 10, (96 * SFREQ, 5))
    data[:, 0] *= np.linspace(1, 3, len(data))
    _, report = calibrate(
        "imagery", recordings(marked(data, [(4 * SFREQ * i, "ab"[i // 12]) for i in range(24)]))
    )
    assert report["accuracy"] > 70 and "Class and time go together" in report["warnings"][0]


def shuffled(data, markers):
    order = np.random.default_rng(0).permutation(len(markers))
    return np.vstack([np.split(data, len(markers))[i] for i in order]), markers


COPIES = {
    "scaled and rounded": lambda x, m: (np.round(-0.5 * x) + 300, m),
    "cut": lambda x, m: (x[1001:4000], [(at - 1001, text) for at, text in m[2:7]]),
    "filtered": lambda x, m: (signal.lfilter(*signal.butter(2, (1, 40), "bandpass", fs=SFREQ), x, axis=0), m),
    "re-referenced": lambda x, m: (x - x.mean(axis=1, keepdims=True), m),
    "with a spike and a hole": lambda x, m: (np.vstack((x[:9] + 1e5, x[9:99] * np.nan, x[99:])), m),
    "with its trials shuffled": shuffled,
}


@pytest.mark.parametrize("change", COPIES)
def test_a_copy_is_refused_by_its_content(change):
    run = imagery_run()
    with pytest.raises(UserError, match=r"given twice.* a.npz at \d+ s is c.npz at \d+ s"):
        calibrate(
            "imagery", recordings(run, imagery_run(seed=1), marked(*COPIES[change](run.data, run.markers)))
        )


def test_a_recording_that_loops_is_refused():
    run = imagery_run()
    data, markers = run.data, run.markers
    looped = marked(np.vstack((data, data)), [*markers, *((at + len(data), text) for at, text in markers)])
    with pytest.raises(UserError, match=r"a.npz at \d+ s is a.npz at"):
        calibrate("imagery", recordings(looped))


def test_a_strong_flicker_hum_and_a_flat_stretch_are_no_copy():
    run = flicker_run(12, size=100)
    data = run.data + 500 * np.sin(2 * np.pi * 50 / SFREQ * np.arange(len(run.data)))[:, None]
    run = marked(np.vstack((data, np.zeros((30 * SFREQ, 4)))), run.markers, VISUAL)
    assert calibrate("ssvep", recordings(run), electrodes=False)[1]["accuracy"] > 95
