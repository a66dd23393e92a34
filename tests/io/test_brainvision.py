"""BrainVision as an output."""

import mne
import numpy as np
import pytest

from rtclean import UserError
from rtclean.channels.names import Channel
from rtclean.cli import run_command
from rtclean.io import load_signal, open_recording
from rtclean.io.writing import write_recording
from tests.io import samples
from tests.io.bids_sets import by_mne_bids, places
from tests.io.test_writing import MARKERS, START, made


@pytest.mark.parametrize("sfreq", [256.0, 250.5, 240.0])
def test_what_is_written_reads_back(tmp_path, sfreq):
    channels = (Channel("C3, Ä", "EEG", "µV", bad=True), Channel("E2", "EOG", "µV"), Channel("Steps", "misc"))
    markers = [*MARKERS, (20, "Stimulus/S  1"), (21, "Stimulus/left"), (22, "Comment/x"), (1000, "a/b=c")]
    data, recording = made(3000, sfreq, markers=markers, channels=channels)
    recording.durations = {(0, "start"): 2.0}
    path = tmp_path / "ä b.vhdr"
    assert write_recording(path, recording) == []
    assert sorted(file.suffix for file in tmp_path.iterdir()) == [".eeg", ".vhdr", ".vmrk"]
    back = open_recording(path)
    assert (back.sfreq, back.channels, back.start) == (sfreq, channels, START)
    assert sorted(back.markers) == sorted(markers) and back.durations[0, "start"] == pytest.approx(2)
    np.testing.assert_allclose(back.read(), data, atol=1e-5)


def test_text_cannot_add_a_line_or_a_section(tmp_path):
    channels = (Channel("a\nCh9=[Comment]", "EEG", "µV"), Channel("b", "EEG", "µV"), Channel("t", "time"))
    data, recording = made(markers=[(5, "x\r\nMk9=Stimulus,S  1,9,1,0")], channels=channels)
    data[:, 2] += 1.7e9
    assert "round the large values in: t" in write_recording(tmp_path / "a.vhdr", recording)[0]
    back = open_recording(tmp_path / "a.vhdr")
    assert len(back.channels) == 3 and back.markers == [(5, "x  Mk9=Stimulus,S  1,9,1,0")]


def test_a_cleaned_file_keeps_its_provenance_spans_and_positions(tmp_path):
    source = by_mne_bids(tmp_path / "raw", "01").fpath
    for name in ("a.vhdr", "a_raw.fif"):
        assert run_command(["clean", str(source), "-o", str(tmp_path / name), "--method", "savgol"]) == 0
    ours, fif = open_recording(tmp_path / "a.vhdr"), open_recording(tmp_path / "a_raw.fif")
    assert ours.description == fif.description and ours.markers == fif.markers
    assert ours.history.band == (0.1, 100) and ours.history.spans
    np.testing.assert_allclose(ours.history.spans, fif.history.spans, atol=1e-5)
    signal = load_signal(tmp_path / "a.vhdr")
    assert (signal.ch_names, signal.mains) == (("C3", "Cz", "C4", "EXG1"), 60) and signal.provenance.offline
    raw = mne.io.read_raw_brainvision(tmp_path / "a.vhdr", verbose="error")
    np.testing.assert_allclose(places(raw), places(fif.mne_raw), atol=1e-6)
    np.testing.assert_allclose(raw.get_data(), fif.mne_raw.get_data(), atol=1e-10)


def test_a_failure_leaves_the_old_files_as_they_were(tmp_path):
    data, recording = made()
    write_recording(tmp_path / "a.vhdr", recording)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}

    def chunks():
        yield data[:10]
        raise UserError("The file changed.")

    recording.chunks = chunks
    with pytest.raises(UserError, match="changed"):
        write_recording(tmp_path / "a.vhdr", recording, overwrite=True)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_no_part_replaces_another_file_or_an_input(tmp_path, capsys):
    samples.npz(tmp_path / "in.npz")
    (tmp_path / "a.eeg").write_text("mine")
    assert run_command(["clean", str(tmp_path / "in.npz"), "-o", str(tmp_path / "a.vhdr")]) == 2
    assert "a.eeg exists" in capsys.readouterr().err
    write_recording(tmp_path / "b.vhdr", made()[1])
    renamed = (tmp_path / "b.vhdr").rename(tmp_path / "c.vhdr")  # its samples are still in b.eeg
    assert run_command(["clean", str(renamed), "-o", str(tmp_path / "b.vhdr"), "--overwrite"]) == 2
    assert "an input is never replaced" in capsys.readouterr().err
