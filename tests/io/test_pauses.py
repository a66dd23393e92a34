"""Recordings that were paused or joined."""

import mne
import numpy as np
import pytest

from rtclean import UserError
from rtclean.io import load_signal, open_mapped
from rtclean.io.reading import open_raw
from tests.io.samples import DATA, NAMES, SFREQ

STARTS = [0.25, 1.25, 22.25, 23.25, 24.75, 100.25]  # of records that last a second
GAPS = {500: 5000, 1000: 125, 1250: 18625}


def paused(path, starts, notes):
    """One channel and a counter at 250 Hz. `notes` has the annotations that each record holds."""
    is_bdf = path.suffix == ".bdf"
    kind, n_bytes = ("BDF", 3) if is_bdf else ("EDF", 2)
    fields = [("\xffBIOSEMI" if is_bdf else 0, 8), ("X X X X", 80), ("Startdate X X X X", 80)]
    fields += [("01.01.2000.00.00", 16), (1024, 8), (f"{kind}+D", 44), (len(starts), 8), (1, 8), (3, 4)]
    fields += [(label, 16) for label in ("C3", "Counter", f"{kind} Annotations")]
    for value, width in [("", 80), ("uV", 8), *[(-32768, 8), (32767, 8)] * 2, ("", 80), (250, 8), ("", 32)]:
        fields += [(value, width)] * 3
    content = "".join(str(value).ljust(width) for value, width in fields).encode("latin-1")
    for record, start in enumerate(starts):
        values = np.r_[DATA[:250, 0], (250 * record + np.arange(250)) % 256].astype("<i4")
        content += values.view("u1").reshape(-1, 4)[:, :n_bytes].tobytes()
        content += f"+{start}\x14\x14\0{notes.get(record, '')}".encode().ljust(250 * n_bytes, b"\0")
    path.write_bytes(content)
    return path


@pytest.mark.parametrize("name", ["a.edf", "a.bdf"])
def test_every_marker_is_on_its_sample_after_several_pauses(tmp_path, name):
    notes = {
        0: "+0.65\x14first\x14\0+100.65\x14written early\x14\0",
        1: "+1.75\x1521\x14across\x14\0+10\x14in the pause\x14\0",
        2: "+22.25\x14左\x14twin\x14\0",
        4: "+25.15\x150.5\x14later\x14\0",
    }
    recording, _ = open_mapped(paused(tmp_path / name, STARTS, notes), None, None)
    assert sorted(recording.markers) == [
        (100, "first"),
        (375, "across"),
        (500, "in the pause"),
        (500, "twin"),
        (500, "左"),
        (1100, "later"),
        (1350, "written early"),
    ]
    assert recording.durations == pytest.approx({(375, "across"): 1, (1100, "later"): 0.5})
    assert recording.timing.gaps == GAPS
    (note,) = recording.notes
    assert "3 gaps with 23750 lost samples" in note


def test_a_file_that_only_might_have_pauses_gets_no_note(tmp_path):
    recording, _ = open_mapped(paused(tmp_path / "a.edf", [0, 1, 2], {2: "+2.4\x14go\x14\0"}), None, None)
    assert (recording.markers, recording.gaps, recording.notes) == ([(600, "go")], (), [])


def test_markers_are_not_placed_by_times_that_go_back(tmp_path):
    assert load_signal(paused(tmp_path / "a.edf", [0, 1, 0], {})).gaps == ()
    with pytest.raises(UserError, match="do not rise"):
        load_signal(paused(tmp_path / "a.edf", [0, 1, 0], {2: "+0.4\x14go\x14\0"}))


def test_the_join_of_two_raws_is_a_gap():
    raw = mne.io.RawArray(1e-6 * DATA.T, mne.create_info(NAMES, SFREQ, "eeg"), first_samp=77, verbose="error")
    recording, _ = open_raw(mne.concatenate_raws([raw, raw.copy()], verbose="error"))
    assert recording.gaps == (1000,) and "1 gap, at 4.00 s" in recording.notes[0]
