"""The default decoders on real EEG, unfiltered, as a user would hand it over."""

import numpy as np

from rtclean.decoding.dataset import Run, collect
from rtclean.decoding.settings import pipeline_settings
from rtclean.decoding.validation import cross_validate, marked_accuracy
from rtclean.files import load_eeg

MOTOR = ["FC3", "FCz", "FC4", "C5", "C3", "C1", "Cz", "C2", "C4", "C6", "CP3", "CPz", "CP4", "Pz"]


def test_ssvep(shared_data):
    people = map(load_eeg, sorted(shared_data.glob("ssvep/score/*.npz")))
    assert np.mean([marked_accuracy(p.data, p.sfreq, p.ch_names, p.markers).percent for p in people]) >= 89


def test_imagery(shared_data):
    settings, results = pipeline_settings("imagery", window=3, end=3.5), []
    for person in ("S001", "S002"):
        for task in ((4, 8, 12), (6, 10, 14)):
            files = [load_eeg(shared_data / f"mi/score/{person}R{run:02}.npz") for run in task]
            data = collect(
                [Run(f.data, f.markers) for f in files], 160, files[0].ch_names, settings, None, MOTOR
            )
            results.append(cross_validate(data, 3, by_run=False).percent)
    assert np.mean(results) >= 85


def test_eyes_open_against_closed(shared_data):
    opened, closed = (load_eeg(shared_data / f"mi/score/S001R0{run}.npz") for run in (1, 2))
    runs = [Run(opened.data, [(0, "open")]), Run(closed.data, [(0, "closed")])]
    data = collect(runs, 160, opened.ch_names, pipeline_settings("state"), None, ["P3", "P4", "O1", "O2"])
    assert cross_validate(data).percent >= 85
