"""The default decoders on real EEG, unfiltered, as a user would hand it over."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from rtclean.decoding.dataset import collect
from rtclean.decoding.recordings import find_copy
from rtclean.decoding.settings import SsvepSettings, pipeline_settings
from rtclean.decoding.ssvep import SsvepDecoder
from rtclean.decoding.trials import find_trials, frequency_labels
from rtclean.decoding.validation import cross_validate, make_folds, ssvep_accuracy
from rtclean.io import load_signal

MOTOR = ["FC3", "FCz", "FC4", "C5", "C3", "C1", "Cz", "C2", "C4", "C6", "CP3", "CPz", "CP4", "Pz"]


def test_ssvep(shared_data):
    settings, results = SsvepSettings(freqs=(13, 17, 21)), []
    for person in map(load_signal, sorted(shared_data.glob("ssvep/score/*.npz"))):
        labels = frequency_labels(person.markers, settings.freqs)
        trials = find_trials(person.markers, len(person.data), 256, 1, 5, labels)
        results.append(
            ssvep_accuracy(SsvepDecoder(256, person.ch_names, settings), person.data, trials, 128).percent
        )
    assert np.mean(results) >= 89


def test_imagery(shared_data):
    settings, results = pipeline_settings("imagery", window=3, end=3.5), []
    for person in ("S001", "S002"):
        for task in ((4, 8, 12), (6, 10, 14)):
            files = [load_signal(shared_data / f"mi/score/{person}R{run:02}.npz") for run in task]
            data = collect(files, settings, channels=MOTOR)
            results.append(cross_validate(data).percent)
    assert np.mean(results) >= 82


def test_eyes_open_against_closed(shared_data):
    opened, closed = (load_signal(shared_data / f"mi/score/S001R0{run}.npz") for run in (1, 2))
    runs = [replace(opened, markers=[(0, "open")]), replace(closed, markers=[(0, "closed")])]
    data = collect(runs, pipeline_settings("state"), None, ["P3", "P4", "O1", "O2"])
    assert cross_validate(data).percent >= 85


@pytest.mark.parametrize("pattern", ["bi2012-01", "muse-1-2?"])
def test_p300_is_as_good_as_pyriemanns_own_pipeline_on_the_same_folds(shared_data, pattern):
    from scripts.quality.decoders import pyriemann_auc

    files = [load_signal(path) for path in sorted(shared_data.glob(f"p300/score/{pattern}.npz"))]
    data = collect(files, pipeline_settings("p300"))
    assert cross_validate(data).auc >= max(0.65, pyriemann_auc(files, data, make_folds(data)) - 0.01)


def test_runs_of_one_flicker_session_are_no_copies_and_a_filtered_part_is(shared_data):
    runs = [load_signal(path).data[:, -3:] for path in sorted(shared_data.glob("ssvep-muse/**/*.npz"))]
    starts = [np.arange(0, len(run) - 999, 64) for run in runs]
    assert len(runs) == 4 and find_copy(runs, 256, starts) is None
    part = signal.sosfilt(
        signal.butter(2, (1, 45), "bandpass", fs=256, output="sos"), runs[1][2561:9000], axis=0
    )
    (first, at), (second, later) = find_copy([*runs, part], 256, [*starts, np.arange(0, 5000, 64)])
    assert (first, second) == (1, 4) and at - later == pytest.approx(10, abs=0.1)
