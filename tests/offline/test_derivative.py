"""`rtclean clean BIDS_ROOT`."""

import json
import shutil

import numpy as np
import pytest

from rtclean.cli import run_command
from rtclean.io import load_signal, open_recording
from rtclean.io.bids import read_tsv, recordings_in
from rtclean.io.bids_writing import write_run
from rtclean.methods.model_file import packaged_models
from rtclean.offline.derivative import Derivative
from rtclean.settings import load_settings
from tests.io.bids_sets import by_hand, by_mne_bids, places, read_back, table, write_json
from tests.io.test_writing import made

FIRST = "sub-01/ses-x/eeg/sub-01_ses-x_task-a_run-1_eeg"
SECOND = "sub-02/eeg/sub-02_task-a_eeg"


def clean(root, out, *flags):
    return run_command(["clean", str(root), "-o", str(out), "--method", "savgol", "--jobs", "1", *flags])


def stamps(folder):
    return {
        file: (file.stat().st_ino, file.stat().st_mtime_ns) for file in folder.rglob("*") if file.is_file()
    }


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    by_mne_bids(folder / "raw", "01", "x", 1)
    by_mne_bids(folder / "raw", "02", format="EDF")
    before = stamps(folder / "raw")
    assert clean(folder / "raw", folder / "out") == 0
    assert stamps(folder / "raw") == before
    return folder


@pytest.fixture
def study(original, tmp_path):
    """A data set and its derivative, in a new place."""
    return [shutil.copytree(original / name, tmp_path / name) for name in ("raw", "out")]


def test_mne_bids_reads_the_derivative_as_it_reads_the_source(study, tmp_path):
    root, out = study
    assert recordings_in(out) == [out / f"{FIRST}.vhdr", out / f"{SECOND}.vhdr"]
    for source, target in zip(recordings_in(root), recordings_in(out), strict=True):
        before, after = read_back(source), read_back(target)
        assert after.get_channel_types() == before.get_channel_types()
        assert after.annotations == before.annotations and after.annotations.extras[0]["rt"] == 0.4
        for key in ("ch_names", "bads", "line_freq", "sfreq", "meas_date", "subject_info"):
            assert after.info[key] == before.info[key]
        np.testing.assert_allclose(places(after), places(before))
        np.testing.assert_allclose(after.get_data()[3:], before.get_data()[3:], atol=1e-10)
        assert not np.allclose(after.get_data()[:3], before.get_data()[:3], atol=1e-6)
    assert clean(source, tmp_path / "alone.csv") == 0
    alone = load_signal(tmp_path / "alone.csv").pick(["C3", "Cz", "C4"])
    np.testing.assert_allclose(after.get_data()[:3].T * 1e6, alone.data, atol=1e-4)


def test_the_derivative_says_how_it_was_made_and_not_where(original):
    out = original / "out"
    about = json.loads((out / "dataset_description.json").read_text())
    assert about["DatasetType"] == "derivative" and about["GeneratedBy"][0]["Name"] == "rtclean"
    assert "--method savgol" in about["GeneratedBy"][0]["Description"]
    assert json.loads((out / f"{SECOND}.json").read_text())["SoftwareFilters"]["rtclean"]["NotchesHz"] == [60]
    cutoffs = [row["high_cutoff"] for row in read_tsv(out / "sub-02/eeg/sub-02_task-a_channels.tsv")]
    assert cutoffs == ["100"] * 3 + ["125.0"] * 3
    assert not any(original.name.encode() in file.read_bytes() for file in stamps(out))


def test_a_model_is_named_by_its_content_and_defaults_count_as_given(study, tmp_path):
    def recipe(*assignments, **flags):
        return Derivative(*map(str, study), None, load_settings(None, flags, assignments), False).recipe

    model = shutil.copy(packaged_models()["wiener-net"], tmp_path / "mine.onnx")
    for text in (recipe(model=model), recipe(f"wiener-net.model={model}")):
        assert "mine.onnx@" in text and tmp_path.name not in text
    assert (
        recipe()
        == recipe("prefilter.low=0.1", "rls.taps=2", method="wiener-net")
        != recipe("prefilter.low=1")
    )


def test_a_second_run_does_only_what_is_missing(study, capsys):
    root, out = study
    before = stamps(out)
    assert clean(root, out) == 0
    assert stamps(out) == before and "2 already cleaned, 0 to clean" in capsys.readouterr().out
    samples = out / f"{SECOND}.eeg"
    whole = samples.read_bytes()
    for damage in (
        lambda: samples.write_bytes(whole[:2400]),
        lambda: samples.with_suffix(".json").write_text("{"),
        samples.with_suffix(".vhdr").unlink,
    ):
        damage()
        left_behind = samples.with_name(f".{samples.stem}.vhdr.1234.part")
        left_behind.mkdir()
        assert clean(root, out) == 0
        assert samples.read_bytes() == whole and not left_behind.exists()
        assert "1 already cleaned, 1 to clean" in capsys.readouterr().out
    assert stamps(out)[out / f"{FIRST}.eeg"] == before[out / f"{FIRST}.eeg"]


def test_outputs_made_otherwise_are_not_mixed_in(study, capsys):
    root, out = study
    before = stamps(out)
    for flags in (["--as-live"], ["--set", "prefilter.low=1"], ["--format", "edf"], ["--ignore", "C3"]):
        assert clean(root, out, *flags) == 2
        assert "other settings" in capsys.readouterr().err
    table(root / "sub-02/eeg/sub-02_task-a_events.tsv", "onset|duration|trial_type|sample", "2|0|new|500")
    assert clean(root, out) == 2
    assert "have changed" in capsys.readouterr().err and stamps(out) == before

    assert clean(root, out, "--format", "edf", "--decimate", "2", "--overwrite") == 0
    assert not list(out.rglob("*.vhdr")) and not list(out.rglob("*.eeg"))
    assert read_back(out / f"{SECOND}.edf").info["sfreq"] == 125
    assert read_tsv(out / "sub-02/eeg/sub-02_task-a_events.tsv")[0]["sample"] == "250"
    assert read_tsv(out / "sub-02/sub-02_scans.tsv")[0]["filename"] == "eeg/sub-02_task-a_eeg.edf"
    shutil.rmtree(root / "sub-02")
    assert clean(root, out, "--overwrite") == 2
    assert "Delete it" in capsys.readouterr().err


def test_a_recording_that_is_not_fetched_costs_no_other(study, capsys):
    root, out = study
    (root / f"{SECOND}.edf").unlink()
    (root / f"{SECOND}.edf").symlink_to("../../.git/annex/objects/gone")
    assert clean(root, out) == 0  # it was cleaned before its content was dropped
    assert clean(root, out, "--as-live", "--overwrite") == 2
    assert "earlier settings' result: sub-02_task-a_eeg." in capsys.readouterr().out
    shutil.rmtree(out)
    assert clean(root, out) == 2
    assert "datalad get" in capsys.readouterr().err
    assert recordings_in(out) == [out / f"{FIRST}.vhdr"] and not (out / "sub-02/sub-02_scans.tsv").exists()


def test_no_data_set_is_written_over(study, tmp_path, capsys):
    root, out = study
    other = shutil.copytree(root, tmp_path / "other")
    shutil.rmtree(out / "sub-02")
    (out / "sub-02").symlink_to(root / "sub-02")
    before = stamps(root), stamps(other)
    for target in (root, root / "sub-01", root / "new/..", other, out, tmp_path / "a.fif"):
        assert clean(root, target, "--overwrite") == 2
        assert "Give a folder of its own" in capsys.readouterr().err
    assert (stamps(root), stamps(other)) == before


def test_inherited_tables_reach_a_derivative_inside_the_data_set(tmp_path):
    by_hand(tmp_path)
    table(
        tmp_path / "task-a_channels.tsv", "name|type|units|description", "EXG1|VEOG|uV|above", "EXG2|PPG|uV"
    )
    table(tmp_path / "task-a_events.tsv", "onset|duration|value|hand|stim_file", "1|n/a|13|left|a.png")
    (tmp_path / "stimuli").mkdir()
    (tmp_path / "stimuli/a.png").write_text("a picture")
    write_json(tmp_path / "task-a_events.json", hand={"Description": "Which"})
    write_json(tmp_path / "task-a_eeg.json", EEGReference="Cz")
    assert clean(tmp_path, tmp_path / "derivatives/rtclean") == 0
    stem = f"{tmp_path}/derivatives/rtclean/sub-01/eeg/sub-01_task-a"
    assert read_tsv(tmp_path / f"{stem}_events.tsv") == [
        {"onset": "1.0", "duration": "n/a", "value": "13", "hand": "left", "stim_file": "a.png"}
    ]
    assert (tmp_path / "derivatives/rtclean/stimuli/a.png").read_text() == "a picture"
    rows = read_tsv(tmp_path / f"{stem}_channels.tsv")
    assert [row["type"] for row in rows] == ["EEG"] * 4 + ["VEOG", "PPG"] and rows[4][
        "description"
    ] == "above"
    assert "Which" in (tmp_path / f"{stem}_events.json").read_text()
    assert json.loads((tmp_path / f"{stem}_eeg.json").read_text())["EEGReference"] == "Cz"


def test_one_raw_run_can_be_written_on_its_own(tmp_path):
    _, recording = made()
    path = tmp_path / "sub-01/eeg/sub-01_task-a_eeg.vhdr"
    write_run(path, recording, {"EEGReference": "Cz"})
    raw = read_back(path)
    assert raw.get_channel_types() == ["eeg", "eog", "misc"]
    assert sorted(raw.annotations.description) == sorted(text for _, text in recording.markers)
    assert open_recording(path).markers == recording.markers
