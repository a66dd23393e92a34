"""An imagery decoder that follows a session's drift."""

import json
from dataclasses import replace

import numpy as np
import pytest

from rtclean.decoding.calibration import Calibration
from rtclean.decoding.dataset import collect
from rtclean.decoding.readers import make_reader
from rtclean.decoding.settings import CommandSettings, pipeline_settings
from rtclean.errors import UserError
from tests.decoding.signals import MOTOR, SFREQ, imagery, imagery_run

GAINS = np.array([1.2, 3.0, 1.0, 0.5, 0.8])


def fit(features="csp", **choices):
    return Calibration.fit(
        collect([imagery_run()], pipeline_settings("imagery", features=features, **choices))
    )


def scores_of(calibration, data, removed=None):
    lookup = None if removed is None else lambda stamps: removed[np.rint(stamps * SFREQ).astype(int)]
    reader = make_reader(SFREQ, MOTOR, calibration, CommandSettings(), lookup)
    decisions = list(reader.push(data, np.arange(len(data)) / SFREQ))
    return np.array([d.time for d in decisions]), np.array([d.scores for d in decisions])


def accuracy(calibration, data, after, removed=None):
    """Of a run whose trials take turns for 4 s each."""
    times, scores = scores_of(calibration, data, removed)
    inside = (times > after) & (times % 4 > 2)
    return np.mean(scores.argmax(axis=1)[inside] == (times[inside] // 4 % 2))


@pytest.mark.parametrize("features", ["csp", "fbcsp", "riemann"])
def test_other_gains_are_undone_with_no_labels(features, tmp_path):
    (tmp_path / "c.json").write_text(fit(features).to_json())
    calibration = Calibration.load(tmp_path / "c.json")
    data = imagery_run(each=8, seed=3).data * GAINS
    assert accuracy(calibration, data, after=32) > 0.95
    assert accuracy(replace(calibration, class_means=None), data, after=32) < 0.8


@pytest.mark.parametrize("drifted", [False, True])
def test_a_class_that_is_held_for_minutes_is_not_erased(drifted):
    held = np.vstack([imagery("right", 10, seed) for seed in range(18)])
    data = np.vstack((imagery_run(each=5, seed=3).data, held)) * GAINS if drifted else held
    times, scores = scores_of(fit(), data)
    assert scores[times > times[-1] - 30, 1].min() > 0.9


@pytest.mark.parametrize("flagged", [False, True])
def test_an_artifact_is_not_followed(flagged):
    data = imagery_run(each=8, seed=3).data
    during = slice(16 * SFREQ, 40 * SFREQ)
    # A faint one is known only from the cleaner.
    data[during, 1] += np.random.default_rng(0).normal(0, 15 if flagged else 200, 24 * SFREQ)
    removed = np.zeros(data.shape)
    removed[during] = 0.8 * flagged
    calibration = fit()
    times, scores = scores_of(calibration, data, removed)
    _, undisturbed = scores_of(calibration, imagery_run(each=8, seed=3).data)
    after = (times > 43) & (times % 4 > 2)
    assert np.abs(scores - undisturbed)[after].max() < 0.01


def test_an_average_reference_is_followed_too():
    def referenced(data):
        return data - data.mean(axis=1, keepdims=True)

    run = imagery_run()
    calibration = Calibration.fit(
        collect([replace(run, data=referenced(run.data))], pipeline_settings("imagery"))
    )
    assert accuracy(calibration, referenced(imagery_run(each=8, seed=3).data * GAINS), after=32) > 0.9


def test_it_can_be_turned_off_and_is_refused_where_it_does_nothing():
    assert fit(recentre=False).class_means is None and fit("bandpower").class_means is None
    with pytest.raises(UserError, match="is for imagery"):
        pipeline_settings("state", features="csp", recentre=True)


def test_damaged_class_means_are_found_on_loading(tmp_path):
    (tmp_path / "c.json").write_text(json.dumps(json.loads(fit().to_json()) | {"class_means": [[1.0]]}))
    with pytest.raises(UserError, match="class means"):
        Calibration.load(tmp_path / "c.json")
