import json
from functools import partial

import edfio
import mne
import numpy as np
import pytest

from rtclean import UserError
from rtclean.channels.roles import ChannelSettings
from rtclean.cli import run_command
from rtclean.io import load_signal, open_recording, read_signal
from rtclean.io.reading import open_raw
from rtclean.signal import Signal
from tests.io import samples
from tests.io.samples import DATA, MARKERS, NAMES, SFREQ

FORMATS = {
    "a.edf": samples.edf,
    "A.EDF": samples.edf,
    "a.bdf": samples.bdf,
    "a.gdf": samples.gdf,
    "a.fif": samples.fif,
    "a.fif.gz": samples.fif,
    "a.vhdr": samples.vhdr,
    "a.set": samples.eeglab,
    "separate.set": partial(samples.eeglab, separate=True),
    "a.npz": samples.npz,
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_eeg(tmp_path, name):
    FORMATS[name](tmp_path / name)
    eeg = load_signal(tmp_path / name)
    assert (eeg.sfreq, eeg.ch_names, eeg.refs) == (SFREQ, tuple(NAMES), ("HEOG",))
    np.testing.assert_allclose(eeg.data, DATA, atol=0.002)
    assert eeg.markers == MARKERS
    assert not any("No unit" in note for note in eeg.notes)


@pytest.mark.parametrize("name", [*FORMATS, "a.xdf", "a.csv", "a.mat"])
@pytest.mark.parametrize("content", [b"", b"hello\n" * 100, bytes(range(256)) * 8])
def test_what_is_no_recording_is_refused_by_name(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(UserError, match=name):
        open_recording(tmp_path / name)


def test_missing_files_and_unknown_formats(tmp_path):
    (tmp_path / "a.xlsx").write_text("x")
    for name, message in (("b.edf", "no such file"), ("", "folder"), ("a.xlsx", r"Available: \.edf")):
        with pytest.raises(UserError, match=message):
            open_recording(tmp_path / name)


def test_any_part_opens_a_brainvision_recording_and_a_lost_part_is_named(tmp_path):
    samples.vhdr(tmp_path / "a.vhdr")
    assert open_recording(tmp_path / "a.eeg").n_samples == len(DATA)
    (tmp_path / "a.eeg").unlink()
    with pytest.raises(UserError, match=r"a\.eeg"):
        open_recording(tmp_path / "a.vhdr")


def test_a_file_of_epochs_is_not_called_damaged(tmp_path):
    epochs = mne.EpochsArray(DATA.T[None], mne.create_info(NAMES, SFREQ, "eeg"), verbose="error")
    epochs.save(tmp_path / "a-epo.fif", verbose="error")
    with pytest.raises(UserError, match="holds epochs"):
        open_recording(tmp_path / "a-epo.fif")


def test_a_bdf_named_edf_is_not_read_as_noise(tmp_path):
    samples.bdf(tmp_path / "a.edf")
    with pytest.raises(UserError, match=r"Rename it to a\.bdf"):
        open_recording(tmp_path / "a.edf")


def test_an_edf_that_was_cut_short_is_read_as_far_as_it_goes(tmp_path):
    path = tmp_path / "a.edf"
    samples.edf(path)
    path.write_bytes(path.read_bytes()[:-100])
    recording = open_recording(path)
    np.testing.assert_allclose(recording.read(), DATA[: 3 * SFREQ], atol=0.002)
    assert "as far as it goes" in recording.notes[0]


def test_edf_units_and_types_are_the_files_own(tmp_path):
    x = DATA[:, 0]
    extra = [
        edfio.EdfSignal(x / 1000, SFREQ, label="EMG chin", physical_dimension="mV"),
        edfio.EdfSignal(x, SFREQ, label="Pz"),
        edfio.EdfSignal(x, SFREQ, label="Temp body", physical_dimension="degC"),
    ]
    samples.edf(tmp_path / "a.edf", extra=extra)
    described = [(c.kind, c.unit) for c in open_recording(tmp_path / "a.edf").channels[3:]]
    assert described == [("EMG", "mV"), ("", ""), ("Temp", "degC")]
    eeg = load_signal(tmp_path / "a.edf")
    assert eeg.ch_names[3:] == ("EMG chin", "Pz")
    np.testing.assert_allclose(eeg.data[:, 3:], np.c_[x, x], atol=0.01)


def test_eeg_slower_than_another_signal_has_no_seams(tmp_path, monkeypatch):
    monkeypatch.setattr("rtclean.io.through_mne.chunk_rows", lambda width: 400)
    slow, fast = (np.arange(20 * rate) / rate for rate in (100, 200))
    signals = [
        edfio.EdfSignal(50 * np.sin(2 * np.pi * 3.3 * slow), 100, label="Cz", physical_dimension="uV"),
        edfio.EdfSignal(fast, 200, label="ECG"),
    ]
    edfio.Edf(signals).write(tmp_path / "a.edf")
    error = open_recording(tmp_path / "a.edf").read()[:, 0] - 50 * np.sin(2 * np.pi * 3.3 * fast)
    assert np.abs(error[400:-400]).max() < 0.1


@pytest.mark.parametrize("size", [1, 7, 1000, 5000])
def test_blocks_are_the_samples_in_order(tmp_path, size):
    samples.npz(tmp_path / "a.npz", DATA.astype("i2"))
    blocks = list(open_recording(tmp_path / "a.npz").blocks(size))
    assert all(len(block) == size for block in blocks[:-1])
    assert {block.dtype for block in blocks} == {np.dtype(float)}
    np.testing.assert_array_equal(np.vstack(blocks), DATA.astype("i2"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ch_names": np.array(NAMES, object)}, "pickled"),
        ({"data": DATA.T}, "Transpose"),
        ({"data": DATA[None]}, "shape"),
        ({"data": DATA[:0]}, "no samples"),
        ({"sfreq": None}, "--sfreq"),
        ({"sfreq": 1e9}, "outside"),
        ({"sfreq": np.nan}, "outside"),
        ({"labels": [1]}, "2 'onsets' but 1"),
        ({"onsets": [0.4, 2.4]}, "not seconds"),
        ({"data": np.zeros((4, 2000)), "ch_names": None}, "2000 channels"),
    ],
)
def test_bad_archives(tmp_path, changes, message):
    samples.npz(tmp_path / "a.npz", **changes)
    with pytest.raises(UserError, match=message):
        open_recording(tmp_path / "a.npz")


def test_the_given_rate_replaces_the_files_and_says_so(tmp_path):
    samples.npz(tmp_path / "a.npz")
    recording = open_recording(tmp_path / "a.npz", 500)
    assert (recording.sfreq, recording.markers) == (500, MARKERS)
    assert "says 250 Hz" in recording.notes[0]


def test_a_named_trigger_column_gives_markers(tmp_path):
    data = DATA.copy()
    data[:, 2] = 0
    data[10:20, 2], data[20:25, 2] = 5, 6
    samples.npz(tmp_path / "a.npz", data, ch_names=["C3", "Cz", "Button"])
    eeg = load_signal(tmp_path / "a.npz", ChannelSettings(triggers=["Button"]))
    assert (eeg.ch_names, eeg.markers) == (("C3", "Cz"), [(10, "5"), (20, "6"), *MARKERS])


def test_a_signal_comes_back_from_its_raw():
    signal = Signal(DATA, SFREQ, ("C3", "Cz", "Jaw"), refs=("Jaw",), markers=[(0, "a &#24038;"), (999, "左")])
    back = read_signal(*open_raw(signal.to_raw()))
    assert (back.sfreq, back.ch_names, back.refs) == (SFREQ, signal.ch_names, signal.refs)
    assert back.markers == signal.markers
    np.testing.assert_allclose(back.data, DATA, atol=1e-9)


@pytest.mark.parametrize("meas_date", [None, 1.7e9])
def test_a_raw_gives_what_its_fif_file_gives_and_is_not_changed(tmp_path, meas_date):
    codes = np.zeros(len(DATA))
    codes[300:305] = 7
    info = mne.create_info([*NAMES, "STI", "Pulse"], SFREQ, ["eeg", "eeg", "eog", "stim", "misc"])
    raw = mne.io.RawArray(np.c_[1e-6 * DATA, codes, DATA[:, 0]].T, info, first_samp=777, verbose="error")
    raw.set_meas_date(meas_date).set_annotations(mne.Annotations([0.4, 2.4], 0.5, ["1", "2"]))
    raw.info["bads"] = ["Cz"]
    raw.save(tmp_path / "a_raw.fif", fmt="double", verbose="error")
    before = raw.copy()
    signal = read_signal(*open_raw(raw))
    assert (signal.ch_names, signal.refs) == (("C3", "HEOG"), ("HEOG",))
    assert signal.markers == [(100, "1"), (300, "7"), (600, "2")]
    np.testing.assert_allclose(signal.data, DATA[:, [0, 2]], atol=1e-9)
    assert signal.notes == load_signal(tmp_path / "a_raw.fif").notes
    assert open_raw(raw, ChannelSettings(refs=["Cz"]))[1].refs == ("Cz", "HEOG")
    np.testing.assert_array_equal(raw.get_data(), before.get_data())
    assert raw.annotations == before.annotations


@pytest.mark.parametrize("suffix", ["edf", "fif"])
def test_a_cleaned_file_of_format_1_opens_and_a_newer_one_is_refused(tmp_path, capsys, suffix):
    def cleaned(version):
        path = tmp_path / f"{version}.{suffix}"
        about = {"format": version, "kind": "clean", "version": "0.2.0", "method": "rls", "prefilter": "true"}
        statement = "rtclean:settings " + json.dumps(about | {"settings": {}})
        if suffix == "edf":
            samples.edf(path, [(0, statement), *MARKERS])
        else:
            samples.fif(path, description=statement)
        return path

    signal = load_signal(cleaned(1))
    assert (signal.provenance.method, signal.markers) == ("rls", MARKERS)
    assert run_command(["clean", str(cleaned(99)), "-o", str(tmp_path / "out.csv")]) == 2
    message = " ".join("".join(capsys.readouterr()).split())
    assert f"99.{suffix}" in message and "format version 99" in message and "Upgrade rtclean" in message
    assert "damaged" not in message


def test_an_edf_header_that_is_padded_with_zeros_is_read(tmp_path):
    samples.edf(tmp_path / "a.edf")
    content = (tmp_path / "a.edf").read_bytes()
    (tmp_path / "a.edf").write_bytes(content[:252] + b"4\0\0\0" + content[256:])
    np.testing.assert_allclose(load_signal(tmp_path / "a.edf").data, DATA, atol=0.002)
