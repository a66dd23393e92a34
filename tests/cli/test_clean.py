import os
import subprocess
import sys

import numpy as np
import pytest

from rtclean import Cleaner
from rtclean.cli import run_command
from rtclean.io import load_signal, open_recording
from tests.helpers import ROOT, clenching, stream
from tests.io import samples

NAMES = ["C3", "Cz", "Counter", "C4", "Jaw", "Marker"]
SIGNAL = [0, 1, 3, 4]


@pytest.fixture
def recording(tmp_path):
    data = np.zeros((5000, 6))
    data[:, SIGNAL] = clenching(20, 250, 3, 1)[0]
    data[:, 2], data[3000:3005, 5] = np.arange(5000) % 256, 7
    samples.npz(tmp_path / "in.npz", data, ch_names=NAMES)
    return tmp_path / "in.npz", data


def clean(*arguments):
    return run_command(["clean", *map(str, arguments)])


@pytest.mark.parametrize(("suffix", "error"), [("csv", 1e-6), ("edf", 0.02), ("fif", 1e-4)])
def test_the_output_is_the_cleaners_with_everything_else_kept(recording, suffix, error):
    path, data = recording
    out = path.with_name(f"out.{suffix}")
    assert clean(path, "-o", out, "--method", "rls,savgol", "--refs", "Jaw", "--as-live") == 0
    cleaner = Cleaner(250, ["C3", "Cz", "C4", "Jaw"], ["Jaw"], "rls,savgol")
    assert cleaner.delay > 0
    expected = np.c_[stream(cleaner, data[:, SIGNAL]), data[:, 4]]
    np.testing.assert_allclose(load_signal(out).data, expected, atol=error)
    back = open_recording(out)
    assert [channel.name for channel in back.channels] == NAMES
    assert back.markers == [*samples.MARKERS, (3000, "7")]
    np.testing.assert_allclose(back.read()[:, [2, 5]], data[:, [2, 5]], rtol=1e-12)


def test_a_csv_has_time_and_then_the_channels(tmp_path):
    samples.npz(tmp_path / "in.npz", onsets=None, labels=None)
    assert clean(tmp_path / "in.npz", "-o", tmp_path / "out.csv", "--method", "none", "--no-prefilter") == 0
    assert (tmp_path / "out.csv").read_text().startswith("time,C3,Cz,HEOG\n")
    table = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(table, np.c_[np.arange(1000) / 250, samples.DATA])


def test_labels_name_a_files_columns_and_so_their_roles(tmp_path, capsys):
    data = np.column_stack((samples.DATA, np.arange(len(samples.DATA)) == 50))
    samples.npz(tmp_path / "a.npz", data, ch_names=None)
    command = [tmp_path / "a.npz", "-o", tmp_path / "out.edf", "--method", "none", "--labels"]
    assert clean(*command, "O1,O2") == 2
    assert "2 names for 4 columns" in capsys.readouterr().err
    assert clean(*command, "O1,O2,VEOG,Trigger") == 0
    eeg = load_signal(tmp_path / "out.edf")
    assert (eeg.ch_names, eeg.refs) == (("O1", "O2", "VEOG"), ("VEOG",))
    assert eeg.markers == [(50, "1"), *samples.MARKERS]


def test_a_fast_file_can_be_decimated(tmp_path, monkeypatch):
    monkeypatch.setattr("rtclean.io.decimate.chunk_rows", lambda width: 333)
    n = np.arange(5003)
    slow, fast = (20 * np.sin(2 * np.pi * hz * n / 5000) for hz in (10, 990))
    data = np.c_[slow + fast, n % 256, 3 * (n == 1001) + 4 * (abs(n - 2011) < 10)]
    samples.npz(tmp_path / "in.npz", data, sfreq=5000, ch_names=["Cz", "Counter", "Trigger"])
    flags = ["--decimate", 5, "--method", "none", "--no-prefilter"]
    assert clean(tmp_path / "in.npz", "-o", tmp_path / "out.csv", *flags) == 0
    back = open_recording(tmp_path / "out.csv")
    assert (back.sfreq, back.markers) == (1000, [(20, "1"), (120, "2"), (201, "3"), (401, "4")])
    np.testing.assert_allclose(back.read()[8:-8, 0], slow[::5][8:-8], atol=0.05)
    np.testing.assert_array_equal(back.read()[:, 1:], data[::5, 1:])


def test_as_live_a_high_rate_is_lowered_as_in_the_service(tmp_path):
    samples.npz(tmp_path / "in.npz", sfreq=4800)
    assert clean(tmp_path / "in.npz", "-o", tmp_path / "out.fif", "--method", "none", "--as-live") == 0
    assert open_recording(tmp_path / "out.fif").sfreq == 1200


def test_broken_samples_come_out_finite_and_are_pointed_out(tmp_path, capsys):
    data = samples.DATA.copy()
    data[250:375, 1] = np.nan
    samples.npz(tmp_path / "in.npz", data)
    assert clean(tmp_path / "in.npz", "-o", tmp_path / "out.csv", "--method", "none") == 0
    assert np.isfinite(load_signal(tmp_path / "out.csv").data).all()
    assert "in the output: Cz (0.5 s)." in capsys.readouterr().out


def test_nothing_is_overwritten_unasked_and_an_input_never(tmp_path, capsys):
    source, out = tmp_path / "in.edf", tmp_path / "out.csv"
    samples.edf(source)
    before = source.read_bytes()
    out.write_text("old")
    assert clean(source, "-o", out, "--method", "none") == 2
    assert (out.read_text(), "--overwrite" in capsys.readouterr().err) == ("old", True)
    assert clean(source, "-o", out, "--method", "none", "--overwrite") == 0
    assert out.read_text().startswith("time,")
    assert clean(source, "-o", source, "--method", "none", "--overwrite") == 2
    assert source.read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-o", "out.xlsx"], ".csv, .edf, .fif"),
        (["-o", "out.csv", "--format", "edf"], "does not match"),
        (["other.edf", "-o", "out.csv"], "must be a folder"),
        (["-o", "out.csv", "--refs", "[bold]Jw"], "Unknown channel '[bold]Jw'"),
        (["-o", "out.csv", "--method", "rls"], "needs reference channels"),
        (["-o", "out.csv", "--jobs", "0"], "jobs"),
        (["-o", "in.npz/out.csv", "--method", "none"], "Cannot write"),
    ],
)
def test_mistakes_exit_with_2_and_write_nothing(recording, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(recording[0].parent)
    assert clean("in.npz", *arguments) == 2
    assert message in capsys.readouterr().err
    assert list(recording[0].parent.iterdir()) == [recording[0]]


@pytest.fixture
def study(tmp_path):
    """Two files of one name, and a broken one."""
    for scale, subject in enumerate(("s1", "s2"), 1):
        (tmp_path / subject).mkdir()
        samples.npz(tmp_path / subject / "rest.npz", samples.DATA * scale)
    (tmp_path / "s1" / "[red]bad.npz").write_text("not an archive")
    flags = ["-o", tmp_path / "out", "--format", "csv", "--method", "none", "--no-prefilter"]
    return [tmp_path / "s?" / "*.npz", *flags]


def check_study(folder, status, out, err):
    assert status == 2
    assert sorted(path.name for path in folder.iterdir()) == ["s1-rest-clean.csv", "s2-rest-clean.csv"]
    for scale in (1, 2):
        np.testing.assert_allclose(
            load_signal(folder / f"s{scale}-rest-clean.csv").data, samples.DATA * scale
        )
    assert "[3/3]" in out and "[red]bad.npz failed" in out
    assert "1 of 3 files were not cleaned" in err and "Traceback" not in err


def test_many_files_in_parallel_with_a_progress_bar(tmp_path, study):
    command = [sys.executable, "-m", "rtclean", "clean", *study, "--jobs", "2"]
    terminal = os.environ | {"FORCE_COLOR": "1", "TERM": "xterm", "PYTHONUTF8": "1"}
    done = subprocess.run(command, cwd=ROOT, env=terminal, capture_output=True, encoding="utf-8")
    check_study(tmp_path / "out", done.returncode, done.stdout, done.stderr)
    assert "100%" in done.stdout


def test_many_files_on_a_dask_cluster(tmp_path, study, capsys):
    distributed = pytest.importorskip("distributed")
    # Port 0 rather than None for the scheduler's HTTP routes, which would otherwise take 8787.
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster:
        status = clean(*study, "--dask", cluster.scheduler_address)
        assert cluster.scheduler.n_tasks == 3
    check_study(tmp_path / "out", status, *capsys.readouterr())
