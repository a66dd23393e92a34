"""The P300 decoder: against pyRiemann, held out, and live from its markers."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtclean.decoding.base import shrunk
from rtclean.decoding.calibration import Calibration
from rtclean.decoding.dataset import collect
from rtclean.decoding.fitting import calibrate
from rtclean.decoding.pipeline import XdawnTangentSpace, mean_whitener
from rtclean.decoding.readers import make_reader
from rtclean.decoding.scores import itr
from rtclean.decoding.settings import GRID, CommandSettings, pipeline_settings
from rtclean.decoding.speller import Grid, find_flashes, flash_classes
from rtclean.decoding.validation import cross_validate, make_folds
from rtclean.errors import UserError
from tests.decoding.signals import MOTOR, SFREQ, marked, oddball_run, recordings, speller_run

P300 = pipeline_settings("p300")


@pytest.fixture(scope="module")
def speller(tmp_path_factory):
    fitted, report = calibrate("p300", recordings(speller_run("AHOV29", size=6)), electrodes=False)
    (path := tmp_path_factory.mktemp("p300") / "c.json").write_text(fitted.to_json())
    return Calibration.load(path), report


def live(calibration, run, size=16, late=0, lost=range(0), threshold=None, **options):
    """The decisions on a run in chunks of `size`, with markers `late` samples behind, less `lost` ones."""
    reader = make_reader(SFREQ, MOTOR, calibration, CommandSettings(threshold=threshold), **options)
    found = []
    data, stamps = run.data, 500 + np.arange(len(run.data)) / SFREQ
    for at in range(min(0, late), len(data) + max(0, late), size):
        markers = [(stamps[i], text) for i, text in run.markers if at <= i + late < at + size]
        part = slice(max(0, at), max(0, at + size * (at not in lost)))
        reader.skip(size * (at in lost))
        found += reader.push(data[part], stamps[part], markers)
    return [*found, *reader.finish()]


def spelt(decisions):
    return [decision.label for decision in decisions if decision.label]


def test_the_features_are_pyriemanns():
    from pyriemann.estimation import XdawnCovariances
    from pyriemann.tangentspace import TangentSpace

    data = collect([oddball_run()], P300)
    covariances = XdawnCovariances(4, estimator="oas").fit_transform(
        data.measures[:, 0].swapaxes(1, 2), data.classes
    )
    ours = XdawnTangentSpace(loudest=1e9).fit_transform(data.measures, data.classes)
    assert np.abs(ours) == pytest.approx(np.abs(TangentSpace().fit_transform(covariances)), abs=0.01)


@given(st.integers(1, 8), st.floats(0, 3), st.integers(0, 99))
def test_the_riemannian_mean_is_pyriemanns_however_widely_the_matrices_are_spread(n, spread, seed):
    from pyriemann.geometry.distance import distance_riemann
    from pyriemann.geometry.mean import mean_riemann

    rng = np.random.default_rng(seed)
    x = rng.normal(size=(30, 20, n)) * np.exp(spread * rng.normal(size=(30, 1, n)))
    covariances = shrunk(x.swapaxes(1, 2) @ x, 1e-3)
    whitener = mean_whitener(covariances)
    assert distance_riemann(np.linalg.inv(whitener @ whitener), mean_riemann(covariances, tol=1e-4)) < 0.05


def test_of_each_flash_only_its_short_response_stays_in_memory():
    run = oddball_run()
    collect([run], P300)  # so that what is cached is not counted
    tracemalloc.start()
    data = collect([run], P300)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    window_bytes = 8 * P300.size(SFREQ) * len(MOTOR)
    assert peak < len(data.classes) * window_bytes / 2


def test_noise_scores_chance_and_no_test_flash_shares_a_sample_with_a_training_one():
    data = collect([oddball_run(300, size=0)], P300)
    assert not cross_validate(data).beats_guessing
    for fit, test in make_folds(data).splits:
        assert np.abs(np.subtract.outer(data.starts[fit], data.starts[test])).min() >= P300.size(SFREQ)


@pytest.mark.parametrize("change", ["one channel", "average reference", "blinks and an offset"])
def test_the_response_is_found_with(change):
    run = oddball_run(size=16 if change == "average reference" else 8)  # that takes half away
    if change == "one channel":
        data = run.data[:, 4:]
    elif change == "average reference":
        data = run.data - run.data.mean(axis=1, keepdims=True)
    else:
        data = run.data + 5e4
        data[np.arange(len(data)) % 700 < 30, :2] += 400
    assert cross_validate(collect([marked(data, run.markers, MOTOR[: data.shape[1]])], P300)).auc > 0.75


def test_whole_symbols_are_held_out_and_more_rounds_spell_better(speller):
    report = speller[1]
    first, *_, last = report["speller"]
    assert report["validation"] == "whole symbols held out" and report["chance"] == pytest.approx(250 / 3)
    assert first["accuracy"] < last["accuracy"] == 100 and (last["rounds"], last["symbols"]) == (4, 6)
    assert last["seconds"] == pytest.approx(2 + 48 * 21 / SFREQ)
    assert report["itr_bits_per_min"] == pytest.approx(itr(36, 1, last["seconds"]))


@settings(max_examples=10)
@given(size=st.integers(20, 3000), late=st.integers(-300, 1000))
def test_live_scores_are_the_offline_ones_however_signal_and_markers_arrive(speller, size, late):
    run = oddball_run(50, seed=1)
    expected = speller[0].pipeline.predict_proba(collect([run], P300).measures[:8])
    found = live(speller[0], marked(run.data[:1500], run.markers[:8]), size, late)
    assert np.array([decision.scores for decision in found]) == pytest.approx(expected)
    assert [decision.time for decision in found] == [500 + at / SFREQ for at, _ in run.markers[:8]]


@pytest.mark.parametrize(("cued", "rounds"), [(True, None), (False, None), (False, 4), (True, 99)])
def test_a_symbol_ends_at_its_marker_a_pause_or_its_last_round(speller, cued, rounds):
    run = speller_run("F55", size=10, seed=1, cued=cued)
    misled = [(at, "rtclean:symbol A" if "symbol" in text else text) for at, text in run.markers]
    assert spelt(live(speller[0], marked(run.data, misled), rounds=rounds)) == ["F", "5", "5"]


def test_late_markers_do_not_cut_a_symbol_short(speller):
    assert spelt(live(speller[0], speller_run("F5", size=10, seed=1), late=3 * SFREQ)) == ["F", "5"]


def test_flashes_in_a_gap_are_left_out_and_a_dead_channel_is_named(speller):
    run = speller_run("K", 6, size=10, seed=2)
    run.data[:, 0] = 0
    found = live(speller[0], run, lost=range(640, 800))
    blind = [(d.time - 500) * SFREQ for d in found if d.scores is not None and not d.scores.any()]
    assert spelt(found) == ["K"] and 540 < min(blind) < 640 and 750 < max(blind) < 900
    assert found[0].trouble.startswith("F3 is flat or missing. Decisions go on")


def test_a_symbol_that_fell_into_a_gap_does_not_borrow_the_last_ones_artifact_figure(speller):
    run = speller_run("KA", size=10, seed=2)
    lost = range(len(run.data) // 2 + SFREQ // 2, len(run.data) - SFREQ // 2)
    first, second = (d for d in live(speller[0], run, lost=lost) if d.label)
    assert first.artifact < 0.1 and second.artifact > 0.9


def test_no_response_half_a_round_or_another_grid_spell_nothing(speller):
    assert spelt(live(speller[0], speller_run("ABCDEF", 2, size=0, seed=3), threshold=0.9)).count("none") >= 5
    run = speller_run("A", size=10, seed=1)
    assert spelt(live(speller[0], marked(run.data, run.markers[:7]), threshold=0)) == ["none"]
    found = live(speller[0], run, grid=["ABC", "DEF"])
    assert spelt(found) == ["none"] and sum("--grid" in decision.notice for decision in found) == 1


def test_a_source_with_no_flashes_is_reported(speller):
    (found,) = live(speller[0], marked(oddball_run().data, [(9, "left")]))
    assert "No flash is marked" in found.notice


@pytest.mark.parametrize(
    ("texts", "chosen", "expected"),
    [
        (["Target", "NonTarget", "start"], None, {"Target": "target", "NonTarget": "other"}),
        (["1", "2", "2", "2", "rest"], None, {"1": "target", "2": "other"}),
        (
            ["1", "2", "3"],
            {"1": "other", "2": "other", "3": "target"},
            {"1": "other", "2": "other", "3": "target"},
        ),
        (["1", "2"], None, None),
        (["1", "2", "2", "2"], {"1": "other", "2": "odd"}, None),
    ],
)
def test_which_markers_are_targets(texts, chosen, expected):
    if expected:
        assert flash_classes(list(enumerate(texts)), chosen) == expected
    else:
        with pytest.raises(UserError, match="needs the markers"):
            flash_classes(list(enumerate(texts)), chosen)


def test_a_flash_counts_only_while_a_symbol_is_being_copied():
    row, column = "rtclean:flash row 2", "rtclean:flash column 2"
    markers = [(0, row), (5, row), (5, "rtclean:symbol k"), (6, column), (7, "rest"), (8, row)]
    assert [flash[:2] for flash in find_flashes(markers, {}, Grid(GRID))] == [(5, "target"), (6, "other")]
    for text in ("rtclean:flash row 0", "rtclean:flash column 7", "rtclean:symbol AB"):
        with pytest.raises(UserError, match="--grid"):
            find_flashes([(0, text)], {}, Grid(GRID))


def test_a_symbol_needs_scores_for_half_a_round():
    grid, target, other = Grid(["AB", "CD"]), np.array([0.1, 0.9]), np.array([0.9, 0.1])
    assert grid.choose([(0, other), (1, target), (2, target), (3, other)]) == "C"
    assert grid.choose([(0, other), (1, target), (2, target), (3, other)], threshold=0.99) == "none"
    assert grid.choose([(0, 0 * other), (1, target), (2, 0 * target), (3, 0 * other)]) == "none"
