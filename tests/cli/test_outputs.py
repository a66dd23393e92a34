"""No command replaces a file that it reads, or spoils one that it fails to replace."""

import os
import shutil
from pathlib import Path

import matplotlib.font_manager  # noqa: F401 (it writes its cache now, and not into a test's home folder)
import mne
import numpy as np
import pytest

from rtclean.cli import run_command
from rtclean.cli.outputs import check_outputs
from rtclean.errors import UserError
from rtclean.methods.model_file import packaged_models
from tests.helpers import EEG, clenching
from tests.io import samples
from tests.release.results import STORED

HEADER = "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nDataFile={}\nMarkerFile={}\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    shutil.copy(STORED / "recording.xdf", "s.xdf")
    for name in (
        "m.onnx",
        "t.csv",
        "page.json",
        "b.eeg",
        "b.vmrk",
        "samples.csv",
        "cues.json",
        "e.set",
        "e.fdt",
    ):
        Path(name).write_text("mine")
    Path("lab.toml").write_text('source = "file:s.xdf#in"\n[ica]\nmodel = "page.json"\n')
    Path("b.vhdr").write_text(HEADER.format("samples.csv", "cues.json"))
    Path("sub").mkdir()
    os.link("s.xdf", "hard.json")
    os.link("t.csv", "new.onnx.checkpoint")
    return tmp_path


def refused(line, folder, capsys):
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    assert run_command([*line.split(), "--overwrite"]) == 2
    assert {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()} == before
    return capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "role"),
    [
        ("run file:s.xdf#in --record s.xdf", "the source"),
        ("run FILE:s.xdf --report sub/../s.xdf", "the source"),
        ("run file:~/s.xdf --report hard.json", "the source"),
        ("run --config lab.toml --record s.xdf", "the source"),
        ("run file:b.vhdr --report b.vmrk", "the source"),
        ("run file:b.eeg --report b.vhdr", "the source"),
        ("run file:b.vhdr --report cues.json", "the source"),
        ("run file:e.set --report e.fdt", "the source"),
        (
            "run brainflow:playback-file --board file=t.csv --board master_board=cyton --report t.csv",
            "the source",
        ),
        ("run sim --model m.onnx --report m.onnx", "the model"),
        ("run sim --set wiener-net.model=m.onnx --report m.onnx", "the model"),
        ("run sim --config lab.toml --report page.json", "the model"),
        ("run sim --config lab.toml --report lab.toml", "the settings file"),
        ("calibrate state s.xdf#in -o s.xdf", "one of the recordings"),
        ("calibrate ica s.xdf --model m.onnx -o m.onnx", "the model"),
        ("evaluate s.xdf -o hard.html", "one of the recordings"),
        ("evaluate s.xdf --config lab.toml -o page.html", "the model"),
        ("train s.xdf#in -o s.xdf", "one of the recordings"),
        ("train s.xdf --artifacts t.csv -o t.csv", "one of the recordings"),
        ("train t.csv -o new.onnx", "one of the recordings"),
        ("train s.xdf --config lab.toml -o lab.toml", "the settings file"),
        ("clean b.vhdr -o samples.csv", "one of the recordings"),
        ("clean t.csv -o missing/../t.csv", "one of the recordings"),
        ("clean s.xdf --model t.csv -o t.csv", "the model"),
        ("bench --set ica.model=page.json --report page.json", "the model"),
    ],
)
def test_an_input_is_refused_as_an_output(folder, capsys, line, role):
    assert f"is {role}, and an input is never replaced" in refused(line, folder, capsys)


def test_the_packaged_model_is_an_input_too(folder, capsys, monkeypatch):
    assert "wiener-net" in packaged_models()
    monkeypatch.setattr("rtclean.cli.outputs.packaged_models", lambda: {"wiener-net": folder / "m.onnx"})
    assert "is the model" in refused("run sim --report m.onnx --duration 0.1", folder, capsys)


def test_a_later_part_of_a_long_fif_is_an_input(folder, capsys):
    raw = mne.io.RawArray(np.zeros((4, 150_000)), mne.create_info(4, 1000, "eeg"), verbose="error")
    raw.save("long_raw.fif", split_size="2MB", verbose="error")
    assert "one of the recordings" in refused("clean long_raw.fif -o long_raw-1.fif", folder, capsys)


@pytest.mark.skipif(os.name != "posix", reason="links need a privilege on Windows")
def test_links_lead_nowhere_new(folder, capsys):
    Path("link.xdf").symlink_to("s.xdf")
    Path("here").symlink_to(folder)
    Path("ahead.json").symlink_to("new.xdf")
    assert "is the source" in refused("run file:link.xdf#in --record here/s.xdf", folder, capsys)
    assert "is the source" in refused("run file:s.xdf --record link.xdf", folder, capsys)
    assert "both name one file" in refused(
        "run sim --record here/new.xdf --report ahead.json", folder, capsys
    )
    assert "both name one file" in refused("bench --report b.svg --plot here/b.svg", folder, capsys)


def test_files_are_told_apart_on_a_drive_that_gives_them_all_inode_0(folder, monkeypatch):
    stat = Path.stat
    monkeypatch.setattr(Path, "stat", lambda path, **_: os.stat_result((stat(path)[0], 0, *stat(path)[2:])))
    check_outputs([Path("t.csv")], True, [("the model", "m.onnx")])
    with pytest.raises(UserError, match="is the model"):
        check_outputs([Path("sub/../m.onnx")], True, [("the model", "m.onnx")])


@pytest.mark.parametrize(
    "line",
    [
        "calibrate ica in.npz -o old.json",
        "clean in.npz --method none -o old.csv",
        "clean in.npz --method none -o old.edf",
        "clean in.npz --method none -o old_raw.fif",
        "clean in.npz --method none -o old.vhdr",
    ],
)
def test_a_full_disk_leaves_the_file_that_was_to_be_replaced(tmp_path, monkeypatch, capsys, line):
    resource = pytest.importorskip("resource")
    monkeypatch.chdir(tmp_path)
    samples.npz(tmp_path / "in.npz", clenching(40, 250, n_refs=0)[0], ch_names=EEG)
    assert run_command(line.split()) == 0
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before[tmp_path / line.split()[-1]]) // 2, limits[1]))
    try:
        status = run_command([*line.split(), "--overwrite"])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 2 and "too large" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
