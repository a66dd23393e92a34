"""A recording in a BIDS tree is read with its tables."""

import numpy as np
import pytest

import rtclean
from rtclean import UserError
from rtclean.io import load_signal, open_recording
from rtclean.io.bids import is_bids_root, recordings_in
from rtclean.io.bids_reading import with_tables
from rtclean.io.recording import Timing
from tests.io.bids_sets import (
    DATA,
    NAMES,
    SFREQ,
    TYPES,
    by_hand,
    by_mne_bids,
    places,
    read_back,
    table,
    write_json,
)

CHANNELS = ["name|type|units", *(f"{name}|{kind}|uV" for name, kind in zip(NAMES, TYPES, strict=True))]


def test_each_recording_is_listed_once(tmp_path):
    wanted = ["sub-01/eeg/sub-01_task-a_eeg.vhdr", "sub-02/ses-x/eeg/sub-02_ses-x_task-a_run-1_eeg.set"]
    others = [
        "sub-01/eeg/sub-01_task-a_eeg.eeg",
        "sub-01/eeg/sub-01_task-a_eeg.edf",
        "sub-01/eeg/._sub-01_eeg.edf",
    ]
    for name in [*wanted, *others, f"derivatives/x/{wanted[0]}", f"sourcedata/{wanted[0]}"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    assert is_bids_root(tmp_path) and not is_bids_root(tmp_path / "sub-01")
    assert recordings_in(tmp_path) == [tmp_path / name for name in wanted]


@pytest.mark.parametrize("format", ["BrainVision", "EDF"])
def test_a_run_reads_as_mne_bids_reads_it(tmp_path, format):
    path = by_mne_bids(tmp_path, "01", "x", 2, format).fpath
    theirs, ours = read_back(path), rtclean.read_raw(path)
    assert ours.get_channel_types() == theirs.get_channel_types() == ["eeg"] * 4 + ["eog", "ecg"]
    assert (ours.info["bads"], ours.info["line_freq"]) == (["O1"], 60)
    assert list(ours.annotations.description) == ["left", "right"]
    assert (list(ours.annotations.onset), list(ours.annotations.duration)) == ([1, 4], [2, 0])
    np.testing.assert_allclose(places(ours), places(theirs))
    np.testing.assert_allclose(ours.get_data(), theirs.get_data())
    signal = load_signal(path)
    assert (signal.ch_names, signal.refs, signal.mains) == (("C3", "Cz", "C4", "EXG1"), ("EXG1",), 60)


def test_sidecars_are_inherited_and_the_nearest_counts(tmp_path):
    root = tmp_path / "study [1]"
    path, sidecar = by_hand(root, "sub-01_ses-x_task-a_run-01")
    table(root / "task-a_channels.tsv", *CHANNELS)
    table(root / "task-a_events.tsv", "onset|duration|trial_type", "1|0|of the task")
    table(root / "task-b_events.tsv", "onset|duration|trial_type", "1|0|of another task")
    table(path.with_name("sub-01_ses-x_task-a_run-02_events.tsv"), "onset|trial_type", "1|of another run")
    write_json(root / "task-a_eeg.json", PowerLineFrequency=50, SamplingFrequency=250)
    write_json(sidecar("eeg.json"), SamplingFrequency=500)
    signal = load_signal(path)
    assert (signal.markers, signal.refs, signal.mains) == ([(250, "of the task")], ("EXG1",), 50)
    assert signal.sfreq == 250 and any("says 500 Hz" in note for note in signal.notes)
    table(sidecar("events.tsv"), "onset|duration|trial_type", "2|0|its own")
    assert load_signal(path).markers == [(500, "its own")]


@pytest.mark.parametrize(
    ("rows", "markers"),
    [
        (["onset|duration|value", "1|n/a|13", "2|0|17"], [(250, "13"), (500, "17")]),
        (["onset|duration|trial_type|value", "1|0|y|1", "2|0|n|2"], [(250, "y"), (500, "n")]),
        (["onset|duration|trial_type|value", "1|0|go|1", "2|0|go|2"], [(250, "go/1"), (500, "go/2")]),
        (["onset|duration|trial_type|value", "1|0|go|1", "2|0|n/a|9"], [(250, "go"), (500, "9")]),
        (
            ["onset|duration|trial_type", "n/a|0|x", "-1|0|x", "2|0|b", "1|0|a", "99|0|x"],
            [(250, "a"), (500, "b")],
        ),
        (
            ['"onset"|"duration"|"trial_type"|', '1,5||"Fuß"|', "", '2|0|{"n": 1}'],
            [(375, "Fuß"), (500, '{"n": 1}')],
        ),
        (["onset|duration|trial_type", "1|0|go", "2|0|n/a"], [(250, "go")]),
        (["onset|duration|trial_type"], [(125, "own")]),
    ],
)
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_events(tmp_path, rows, markers, encoding, newline):
    path, sidecar = by_hand(tmp_path)
    table(sidecar("events.tsv"), *rows, encoding=encoding, newline=newline)
    assert open_recording(path).markers == markers


def test_a_trigger_channel_does_not_repeat_the_tables_events(tmp_path):
    data = DATA.copy()
    data[:, 5] = 0
    data[250:260, 5] = 13
    path, sidecar = by_hand(tmp_path, data=data)
    table(sidecar("channels.tsv"), *CHANNELS[:-1], "EXG2|TRIG|n/a")
    assert load_signal(path).markers == [(125, "own"), (250, "13")]
    table(sidecar("events.tsv"), "onset|duration|trial_type", "1|0|left")
    assert load_signal(path).markers == [(250, "left")]


def test_events_after_a_pause_are_on_their_samples(tmp_path):
    path, sidecar = by_hand(tmp_path)
    recording = open_recording(path)
    recording.timing = Timing({500: 5000}, [])  # as an EDF+D with a pause from 2 to 22 s
    table(sidecar("events.tsv"), "onset|trial_type", "1|before", "10|during", "23|after", "24|boundary")
    recording = with_tables(recording, path)
    assert recording.markers == [(250, "before"), (500, "during"), (750, "after"), (1000, "boundary")]
    assert [row["onset"] for row in recording.event_table] == ["1.0", "2.0", "3.0", "4.0"]
    assert recording.gaps == (500, 1000)


def test_channels_are_matched_by_name_and_not_by_place(tmp_path):
    path, sidecar = by_hand(tmp_path, names=["EEG C3-Ref", *NAMES[1:]])
    rows = [
        "EXG2|misc|n/a",
        "c3|EEG|BAD",
        "EXG1|heog|good",
        "Cz|n/a",
        "C4|EEG|",
        "O1|EEG|good",
        "FCz|EEG|good",
    ]
    table(sidecar("channels.tsv"), "name|type|status", *rows)
    signal = load_signal(path)
    assert (signal.ch_names, signal.refs) == (("Cz", "C4", "O1", "EXG1"), ("EXG1",))
    assert any("lists FCz, which the recording lacks" in note for note in signal.notes)


@pytest.mark.parametrize(
    ("ending", "rows", "message"),
    [
        ("channels.tsv", [*CHANNELS[:-2], "VEOG|VEOG|uV", CHANNELS[-1]], "lists VEOG, .* not list its EXG1"),
        ("events.tsv", ["onset,duration", "1,0"], "no column named onset"),
        ("events.tsv", ["onset|duration", "1|0", "soon|0"], "Row 2 of .* 'soon'"),
        ("events.tsv", ["onset|duration", "1|0|left"], "3 cells, for 2 columns"),
        ("eeg.json", ['{"PowerLineFrequency": 50,}'], "eeg.json is not valid JSON"),
        ("events.tsv", ["/annex/objects/MD5E-s1--0.tsv"], "datalad get"),
    ],
)
def test_a_table_that_cannot_be_trusted_is_refused(tmp_path, ending, rows, message):
    path, sidecar = by_hand(tmp_path)
    table(sidecar(ending), *rows)
    with pytest.raises(UserError, match=message):
        open_recording(path)


def test_annexed_files_are_read_through_their_links_or_named_as_missing(tmp_path):
    path = by_mne_bids(tmp_path, "01").fpath
    (tmp_path / ".git").mkdir()
    for number, file in enumerate(sorted(path.parent.iterdir())):
        file.symlink_to(file.rename(tmp_path / ".git" / f"{number}{file.suffix}"))
    assert load_signal(path).markers == [(250, "left"), (1000, "right")]
    for suffix in (".vmrk", ".eeg", ".vhdr"):
        path.with_suffix(suffix).resolve().unlink()
        with pytest.raises(UserError, match=f"{suffix} is only a link"):
            open_recording(path)
    assert recordings_in(tmp_path) == [path]


def test_positions_are_converted_or_warned_of(tmp_path):
    path, _ = by_hand(tmp_path)
    rows = ["C3|0|60|70", "CZ|0|0|90", "C4|0|-60|70", "O1|n/a|n/a|n/a", "M1|0|70|0"]
    table(path.with_name("sub-01_electrodes.tsv"), "name|x|y|z", *rows)
    assert "no coordsystem.json" in open_recording(path).notes[0]
    write_json(path.with_name("sub-01_coordsystem.json"), EEGCoordinateSystem="CTF", EEGCoordinateUnits="mm")
    before = sorted(tmp_path.rglob("*"))
    expected = [[-0.06, 0, 0.07], [0, 0, 0.09], [0.06, 0, 0.07], [np.nan] * 3]  # CTF's y points to the left
    np.testing.assert_allclose(places(rtclean.read_raw(path)), expected, atol=1e-6)
    assert sorted(tmp_path.rglob("*")) == before


def test_hum_overrules_a_wrong_mains_frequency(tmp_path):
    hum = 50 * np.sin(2 * np.pi * 50 * np.arange(len(DATA)) / SFREQ)
    path, sidecar = by_hand(tmp_path, data=DATA + hum[:, None])
    write_json(sidecar("eeg.json"), PowerLineFrequency=60)
    signal = load_signal(path)
    assert signal.mains == 50 and any("stated as 60 Hz" in note for note in signal.notes)
