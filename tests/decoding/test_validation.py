"""Trials, folds and chance: an accuracy must not flatter."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtclean.core.errors import UserError
from rtclean.decoding.dataset import Run, collect
from rtclean.decoding.selection import trial_folds
from rtclean.decoding.settings import pipeline_settings
from rtclean.decoding.trials import Trial, find_trials, marked_frequencies
from rtclean.decoding.validation import cross_validate, marked_accuracy
from tests.decoding.signals import MOTOR, SFREQ, VISUAL, flicker_run, imagery, imagery_run

IMAGERY = pipeline_settings("imagery")


@pytest.mark.parametrize(
    "choices",
    [
        {"features": "csp"},
        {"features": "bandpower", "classifier": "knn", "neighbours": 1},
        {"features": "fft", "project": True, "classifier": "knn"},
        {"features": "fft", "selector": "t", "classifier": "svm"},
    ],
    ids=str,
)
def test_labels_that_mean_nothing_score_about_chance(choices):
    """Each trial has gains of its own, so any leak between folds would score nearly 100%."""
    rng = np.random.default_rng(1)
    data = np.vstack([rng.normal(size=(4 * SFREQ, 12)) * rng.uniform(3, 12, 12) for _ in range(40)])
    run = Run(data, [(4 * SFREQ * i, "ab"[i % 2]) for i in range(40)])
    settings = pipeline_settings("imagery", **choices)
    accuracy = cross_validate(collect([run], SFREQ, [f"E{i}" for i in range(12)], settings))
    assert accuracy.chance == 50 and accuracy.chance_threshold == 62.5 and accuracy.percent < 67


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(1, 4)), min_size=1), st.integers(0, 99))
def test_a_fold_never_splits_a_trial_and_spreads_each_class(trials, seed):
    classes, sizes = np.array(trials).T
    folds = trial_folds(np.repeat(classes, sizes), np.repeat(np.arange(len(sizes)), sizes), 5, seed)
    firsts = folds[np.cumsum(sizes) - sizes]
    assert (folds == np.repeat(firsts, sizes)).all()
    assert all(np.ptp(np.bincount(firsts[classes == k], minlength=5)) <= 1 for k in set(classes))


def test_whole_runs_are_held_out_when_there_are_several():
    first, (data, markers) = imagery_run(), imagery_run(seed=1)
    swapped = Run(data, [(at, {"left": "right", "right": "left"}[text]) for at, text in markers])
    alike, opposed = (
        cross_validate(collect([first, run], SFREQ, MOTOR, IMAGERY)) for run in (Run(data, markers), swapped)
    )
    assert alike.percent > 95 and opposed.percent < 5
    assert "chance 50.0%; 24 trials; whole runs held out" in str(alike)


def test_one_long_trial_a_class_is_cut_up_with_a_caveat_and_an_honest_chance():
    run = Run(np.vstack([imagery("left", 30), imagery("right", 12, 1)]), [(0, "a"), (30 * SFREQ, "b")])
    accuracy = cross_validate(collect([run], SFREQ, MOTOR, pipeline_settings("state", classifier="lda")))
    assert "flatters" in accuracy.scheme and accuracy.chance > 80


def test_trials_end_at_their_time_the_next_cue_or_the_recordings_end():
    markers = [(100, "a"), (0, " b "), (120, "key"), (130, "rtclean:bypass"), (100, "a"), (180, "b")]
    chosen = {"a": "left", "b": "right"}
    assert find_trials(markers, 200, 10, 1, 4, chosen) == [
        (10, 40, "right"),
        (110, 140, "left"),
        (190, 200, "right"),
    ]
    assert find_trials(markers, 200, 10, 1, None, ["a", "key"]) == [
        Trial(110, 120, "a"),
        Trial(130, 180, "key"),
    ]


def test_frequencies_are_read_from_markers():
    texts = ["13", "13.0", "8.57 Hz", "0", "2", "rest", "769"]
    assert marked_frequencies([(0, text) for text in texts]) == [8.57, 13]


def test_the_markers_choose_the_default_decoder():
    data, markers = flicker_run(6)
    found = marked_accuracy(data, SFREQ, VISUAL, markers)
    assert (found.trials, found.windows, found.decoder, found.scheme) == (6, 30, "local", "no training")
    data, markers = imagery_run()
    accuracy = marked_accuracy(data, SFREQ, MOTOR, markers)
    assert accuracy.decoder == "csp + lda" and accuracy.percent > 95


@pytest.mark.parametrize("value", [7.0, np.nan, "fading"])
def test_a_dead_channel_is_left_out_and_named(value):
    data, markers = imagery_run()
    data[:, 0] = 50 * np.exp(-np.arange(len(data)) / 40) if value == "fading" else value
    found = collect([Run(data, markers)], SFREQ, MOTOR, IMAGERY)
    assert found.channels == tuple(MOTOR[1:]) and found.notes == ("Left out because flat: F3.",)


@pytest.mark.parametrize(
    ("markers", "labels", "message"),
    [
        ([], None, "there are 0. Markers found: none"),
        ([(0, "a"), (999, "a")], None, r"there are 1. Markers found: 'a' \(2\)"),
        ([(0, "a"), (999, "b")], {"a": "a", "c": "c"}, "No marker reads 'c'"),
        ([(0, "a"), (999, "b")], None, "Too little signal is marked 'a'"),
        ([(0, "a"), (999, "none")], None, "when unsure"),
        ([(0, "a"), (999, "b"), (6100, "c")], {x: x for x in "abc"}, "No trial of 'c' lasts 2.5 s"),
    ],
)
def test_markers_that_cannot_serve_are_refused(markers, labels, message):
    with pytest.raises(UserError, match=message):
        collect([Run(imagery_run().data, markers)], SFREQ, MOTOR, IMAGERY, labels)
