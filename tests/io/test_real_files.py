"""Files that real programs wrote."""

import edfio
import numpy as np
import pytest

from rtclean import UserError
from rtclean.channels.roles import ChannelSettings
from rtclean.io import load_signal, open_recording

OPENBCI = ("EXG Channel 0", "EXG Channel 7")
# file: rate, shape, first and last channel, markers, first marker
EXPECTED = {
    "emotivpro-eyebrows.csv": (256, (9210, 14), ("EEG.AF3", "EEG.AF4"), 0, None),
    "muse-lsl.csv": (256, (30732, 4), ("TP9", "TP10"), 197, (70, "2")),
    "openbci-v4-first-20s.txt": (250, (5000, 8), OPENBCI, 0, None),
    "openbci-v6-jaw-blink.txt": (250, (22490, 8), OPENBCI, 0, None),
    "physionet-S003R06.edf": (160, (20000, 64), ("Fc5.", "Iz.."), 30, (0, "T0")),
    "uncalibrated_raw.fif": (256, (64544, 8), ("Oz", "PO4"), 0, None),
    "bv_export_bv_txt_bin_multi.vhdr": (512, (4722, 34), ("Fp1", "VEOG"), 12, (141, "Stimulus/s10")),
    "clock_resets.xdf": (100, (27815, 8), ("Ch1", "Ch8"), 175, (270, "XXX")),
}
FIRST_VALUES = {"emotivpro": 4238.717773, "muse": 34.668, "openbci": 61379.36}


@pytest.mark.parametrize("name", EXPECTED)
def test_rate_channels_and_markers(shared_data, name):
    eeg = load_signal(shared_data / "files" / name)
    ends, first = (eeg.ch_names[0], eeg.ch_names[-1]), next(iter(eeg.markers), None)
    assert (eeg.sfreq, eeg.data.shape, ends, len(eeg.markers), first) == EXPECTED[name]
    assert any("implausible" in note for note in eeg.notes) == name.startswith("uncalibrated")
    if value := FIRST_VALUES.get(name.partition("-")[0]):
        assert eeg.data[0, 0] == value


def test_brainvision_values_are_those_of_the_data_file(shared_data):
    path = shared_data / "files" / "bv_export_bv_txt_bin_multi.vhdr"
    eeg = load_signal(path)
    np.testing.assert_allclose(eeg.data, np.fromfile(path.with_suffix(".dat"), "<f4").reshape(-1, 34))
    assert eeg.refs == ("HEOG", "VEOG")


def test_edf_values_are_those_that_edfio_reads(shared_data):
    path = shared_data / "files" / "physionet-S003R06.edf"
    eeg = load_signal(path, ChannelSettings(refs=["fp1"]))
    np.testing.assert_allclose(eeg.data[:, 8], edfio.read_edf(path).get_signal("C3..").data, atol=1e-9)
    assert eeg.refs == ("Fp1.",)


def test_a_wrong_unit_can_be_put_right(shared_data):
    eeg = load_signal(shared_data / "files" / "uncalibrated_raw.fif", ChannelSettings(unit="mV"))
    assert eeg.data[:, 0].std() == pytest.approx(10.35, abs=0.01)
    assert not any("implausible" in note for note in eeg.notes)


@pytest.mark.parametrize(
    ("name", "rate", "shape"), [("minimal.xdf", 10, (9, 3)), ("empty_streams.xdf", 1, (10, 1))]
)
def test_streams_too_slow_for_eeg_are_found_and_refused(shared_data, name, rate, shape):
    with pytest.raises(UserError, match=f"rate of {rate} Hz"):
        open_recording(shared_data / "files" / name)
    assert open_recording(shared_data / "files" / name, 100).read().shape == shape
