import h5py
import numpy as np
import pytest
from scipy.io import savemat

from rtclean import UserError
from rtclean.io import load_signal, open_mapped, open_recording
from tests.io.samples import DATA, NAMES

CELLS = np.array(NAMES, object)
TIMES = np.arange(len(DATA)) / 250


def save_hdf5(path, variables):
    """As `save -v7.3` does: transposed, with texts as UTF-16 and cells as references."""

    def put(group, name, value):
        if isinstance(value, dict):
            stored, kind = group.create_group(name), "struct"
            for field, inner in value.items():
                put(stored, field, inner)
        elif isinstance(value, np.ndarray) and value.dtype == object:
            cells = [put(refs, f"{group.name}{name}{i}".replace("/", ""), x).ref for i, x in enumerate(value)]
            stored, kind = group.create_dataset(name, data=[cells], dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str | list):
            rows = [value] if isinstance(value, str) else [text.ljust(8) for text in value]
            letters = np.array([[ord(letter) for letter in row] for row in rows], "u2")
            stored, kind = group.create_dataset(name, data=letters.T), "char"
        else:
            stored, kind = group.create_dataset(name, data=np.atleast_2d(value).T.astype(float)), "double"
        stored.attrs["MATLAB_class"] = np.bytes_(kind)
        return stored

    with h5py.File(path, "w", userblock_size=512) as file:
        refs = file.create_group("#refs#")
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def cell(*values):
    cells = np.empty(len(values), object)
    for i, value in enumerate(values):
        cells[i] = value
    return cells


@pytest.fixture(params=[savemat, save_hdf5])
def saved(request, tmp_path):
    def save(**variables):
        request.param(tmp_path / "a.mat", variables)
        return tmp_path / "a.mat"

    return save


SAME = {
    "plain": {"signal": DATA, "fs": 250, "channels": CELLS},
    "channels in rows": {"X": DATA.T, "SampleRate": 250.0, "labels": NAMES},
    "among others": {
        "x": DATA,
        "Fs": 250,
        "chan_names": CELLS,
        "events": np.ones((9, 3)),
        "age": 30,
        "id": "a",
    },
    "times beside it": {"y": DATA, "t": TIMES, "ch_names": CELLS},
    "in millivolts": {"eeg": DATA / 1000, "srate": 250, "unit": "mV", "names": CELLS},
    "a structure": {"EEG": {"data": DATA.T, "srate": 250, "chanlocs": {"labels": CELLS}}},
    "FieldTrip": {"data": {"trial": cell(DATA.T), "time": cell(TIMES), "label": CELLS, "fsample": 250}},
}


@pytest.mark.parametrize("layout", SAME)
def test_a_matrix_is_read_with_its_rate_and_names(saved, layout):
    eeg = load_signal(saved(**SAME[layout]))
    assert (eeg.sfreq, eeg.ch_names, eeg.refs) == (250, tuple(NAMES), ("HEOG",))
    np.testing.assert_allclose(eeg.data, DATA)


def test_columns_are_judged_as_in_a_table(saved):
    trigger = 3.0 * (np.arange(len(DATA)) // 10 == 40)
    path = saved(y=np.c_[TIMES, DATA, np.arange(len(DATA)) % 256].T, trigger=trigger, age=30)
    recording, layout = open_mapped(path, None, None, ["O1", "Oz", "O2"])
    assert (recording.sfreq, layout.ch_names, recording.markers) == (250, ("O1", "Oz", "O2"), [(400, "3")])
    assert "The signal is the variable y. Not read: age." in recording.notes


def test_one_of_several_runs_is_chosen_by_name_and_has_its_own_rate(saved):
    path = saved(runs=cell({"X": DATA, "fs": 250}, {"X": DATA[:300], "fs": 128}))
    with pytest.raises(UserError, match=r"runs.1.X \(1000 x 3\), runs.2.X \(300 x 3\).*a.mat#runs.1.X"):
        open_recording(path)
    with pytest.raises(UserError, match=r"No matrix is called 'X'"):
        open_recording(f"{path}#X")
    second = open_recording(f"{path}#runs.2.X")
    assert (second.sfreq, second.n_samples) == (128, 300)


def test_a_run_gets_only_its_own_triggers(saved):
    first, second = (1.0 * (np.arange(len(DATA)) // 10 == n) for n in (30, 40))
    path = saved(fs=250, data1=DATA, trigger1=first, data2=DATA, trigger2=second)
    assert open_recording(f"{path}#data2").markers == [(400, "1")]
    path = saved(fs=250, a={"x": DATA, "trigger": first}, b={"x": DATA, "trigger": second})
    assert open_recording(f"{path}#a.x").markers == [(300, "1")]


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"x": DATA}, "rate is unknown.*--sfreq"),
        ({"x": DATA, "fs": 250, "srate": 500}, "fs and srate state different rates"),
        ({"x": DATA.reshape(10, 100, 3), "fs": 250}, "two dimensions"),
        ({"fs": 250, "id": "a"}, "no matrix of samples. Found: fs, id"),
    ],
)
def test_what_cannot_be_told_is_named(saved, variables, message):
    with pytest.raises(UserError, match=message):
        open_recording(saved(**variables))
