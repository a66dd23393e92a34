"""Trials, folds and chance: an accuracy must not flatter."""

from typing import get_args

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtclean.decoding.dataset import collect
from rtclean.decoding.settings import Classifier, pipeline_settings
from rtclean.decoding.trials import LabelledSpan, default_classes, find_trials, named_frequencies, trial_folds
from rtclean.decoding.validation import cross_validate, fit_folds, follows_time, make_folds, score_folds
from rtclean.errors import UserError
from tests.decoding.signals import MOTOR, SFREQ, imagery, imagery_run, marked

IMAGERY = pipeline_settings("imagery")


CHOICES = [
    *({"features": name} for name in ("csp", "riemann")),
    *({"features": "variance", "classifier": name} for name in get_args(Classifier) if name != "tuned"),
    *({"features": "variance", "classifier": "svm", "kernel": name} for name in ("linear", "poly2", "poly3")),
    *({"features": "fft", "selector": name} for name in ("t", "fisher", "forward")),
    {"features": "fft", "selector": "genetic", "population": 20, "generations": 8},
    {"features": "bandpower", "classifier": "knn", "neighbours": 1},
    {"features": "fft", "project": True, "classifier": "knn"},
]
EIGHT = [f"E{i}" for i in range(8)]


def noise_run(order, gains=True, seed=1):
    """With `gains` each trial has its own, so any leak between folds would score nearly 100%."""
    rng = np.random.default_rng(seed)
    data = np.vstack(
        [rng.normal(size=(3 * SFREQ, 8)) * (rng.uniform(3, 12, 8) if gains else 7) for _ in order]
    )
    return marked(data, [(3 * SFREQ * i, label) for i, label in enumerate(order)], EIGHT)


@pytest.mark.parametrize("choices", CHOICES, ids=lambda choices: "-".join(map(str, choices.values())))
def test_noise_scores_chance_and_a_fold_is_fitted_blind_to_its_test_windows(choices):
    data = collect([noise_run("ab" * 20)], pipeline_settings("imagery", **choices))
    folds = make_folds(data)
    pipelines = fit_folds(data, folds)
    accuracy = score_folds(data, folds, pipelines)
    assert accuracy.chance == 50 and accuracy.score_by_luck == 62.5 and accuracy.percent < 75

    test = folds.splits[0][1]
    data.measures[test], data.classes[test] = np.nan, 1 - data.classes[test]
    (blind,) = fit_folds(data, folds._replace(splits=folds.splits[:1]))
    np.testing.assert_equal(blind.transform_arrays(), pipelines[0].transform_arrays())
    np.testing.assert_equal(blind.classifier_.to_arrays(), pipelines[0].classifier_.to_arrays())


@pytest.mark.parametrize(
    ("orders", "scheme", "independent", "follows"),
    [
        (["ab" * 12], "trials", 24, False),
        (["abbababaabbbaababaabbaab"], "trials", 24, False),
        (["a" * 12 + "b" * 12], "trials", 24, True),
        (["a" * 6 + "b" * 12 + "a" * 6], "trials", 24, True),
        (["aaaaabaaabaababbbabbbbbb"], "trials", 24, True),
        (["ababab" + "abab" + "cccccc"], "trials", 16, True),
        (["aaaaaabbbbbb" * 2], "blocks", 4, True),
        (["aaabbb" * 4], "blocks", 8, False),
        (["aaabbb", "aaabbb"], "runs", 4, True),
        (["aaabbb", "bbbaaa"], "runs", 4, False),
        (["aaaaaa", "bbbbbb"], "trials", 12, True),
        (["abab", "abab", "abab"], "runs", 12, False),
    ],
)
def test_the_order_of_the_trials_decides_the_folds_and_the_warning(orders, scheme, independent, follows):
    runs = [noise_run(order, seed=seed) for seed, order in enumerate(orders)]
    data = collect(runs, pipeline_settings("imagery", features="variance"))
    folds = make_folds(data)
    assert (folds.scheme.split()[1], folds.n_independent, follows_time(data)) == (
        scheme,
        independent,
        follows,
    )


def test_what_each_block_has_of_its_own_does_not_pass_for_its_class():
    run = noise_run("aaaabbbb" * 5, gains=False)
    run.data[:] *= np.repeat(np.random.default_rng(0).uniform(1, 3, (10, 8)), 12 * SFREQ, axis=0)
    settings = pipeline_settings("imagery", features="variance", classifier="knn", neighbours=1)
    assert not cross_validate(collect([run], settings)).beats_guessing


def test_rest_ends_a_trial_and_is_a_class_only_when_asked_or_needed():
    markers = [(0, "a"), (30, "rest"), (50, "b"), (150, "rest"), (160, "a"), (220, "b"), (220, "B")]
    chosen = {"a": "a", "b": "b", "B": "b"}
    assert find_trials(markers, 300, 10, 1, 4, chosen) == [
        (10, 30, "a"),
        (60, 90, "b"),
        (170, 200, "a"),
        (230, 260, "b"),
    ]
    assert [t.stop for t in find_trials(markers, 300, 10, 1, 4, chosen, to_rest=True)] == [30, 150, 200, 260]
    assert set(default_classes(markers[:5])) == {"a", "b"}
    assert set(default_classes(markers[:2])) == {"a", "rest"}
    assert "rest" in {t.label for t in find_trials(markers, 300, 10, 0, 4, chosen | {"rest": "rest"})}


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(1, 4)), min_size=1), st.integers(0, 99))
def test_a_fold_never_splits_a_trial_and_spreads_each_class(trials, seed):
    classes, sizes = np.array(trials).T
    folds = trial_folds(np.repeat(classes, sizes), np.repeat(np.arange(len(sizes)), sizes), 5, seed)
    firsts = folds[np.cumsum(sizes) - sizes]
    assert (folds == np.repeat(firsts, sizes)).all()
    assert all(np.ptp(np.bincount(firsts[classes == k], minlength=5)) <= 1 for k in set(classes))


def test_whole_runs_are_held_out_when_there_are_several():
    first, second = imagery_run(), imagery_run(seed=1)
    swapped = marked(
        second.data, [(at, {"left": "right", "right": "left"}[text]) for at, text in second.markers]
    )
    alike, opposed = (cross_validate(collect([first, run], IMAGERY)) for run in (second, swapped))
    assert alike.percent > 95 and opposed.percent < 5
    assert (alike.chance, alike.n_trials, alike.scheme) == (50, 24, "whole runs held out")


def test_one_long_trial_a_class_is_cut_up_with_a_caveat_and_an_honest_chance():
    run = marked(np.vstack([imagery("left", 30), imagery("right", 12, 1)]), [(0, "a"), (30 * SFREQ, "b")])
    accuracy = cross_validate(collect([run], pipeline_settings("state", classifier="lda")))
    assert "flatters" in accuracy.scheme and accuracy.chance > 80


def test_trials_end_at_their_time_the_next_cue_or_the_recordings_end():
    markers = [(100, "a"), (0, " b "), (120, "key"), (130, "rtclean:bypass"), (100, "a"), (180, "b")]
    chosen = {"a": "left", "b": "right"}
    assert find_trials(markers, 200, 10, 1, 4, chosen) == [
        (10, 40, "right"),
        (110, 140, "left"),
        (190, 200, "right"),
    ]
    assert find_trials(markers, 200, 10, 1, None, {"a": "a", "key": "key"}) == [
        LabelledSpan(110, 120, "a"),
        LabelledSpan(130, 180, "key"),
    ]


def test_frequencies_are_read_from_markers():
    texts = ["13", "13.0", "8.57 Hz", "0", "2", "rest", "769"]
    assert named_frequencies(texts) == [8.57, 13]


@pytest.mark.parametrize("value", [7.0, np.nan, "fading"])
def test_a_dead_channel_is_left_out_and_named(value):
    run = imagery_run()
    run.data[:, 0] = 50 * np.exp(-np.arange(len(run.data)) / 40) if value == "fading" else value
    found = collect([run], IMAGERY)
    assert found.channels == tuple(MOTOR[1:]) and found.notes == ("Left out because flat: F3.",)


def test_no_window_is_fitted_on_in_which_the_live_decoder_would_find_a_channel_dead():
    run = imagery_run()
    run.data[SFREQ : 2 * SFREQ + 10, 1] = 0  # for half of the first windows
    found = collect([run], IMAGERY)
    assert found.channels == tuple(MOTOR) and found.starts.min() > 1.5 * SFREQ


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
        collect([marked(imagery_run().data, markers)], IMAGERY, labels)
