import json
import os
import signal
from contextlib import closing

import numpy as np
import pytest

from rtclean import Cleaner
from rtclean.cli import run_command
from tests.helpers import clenching, rms, stream
from tests.service.running import PATIENT, Command, Reader, be_patient
from tests.sources.drivers.emulators import outlet, push_past, unique

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def test_the_default_cleans_a_stream_as_it_does_offline(tmp_path):
    name, names, report = unique(), ["C3", "Cz", "C4", "Pz"], tmp_path / "report.json"
    data, truth, during = clenching(8, 256, 4, 0)
    data = data.astype(np.float32)
    offline = stream(Cleaner(256, names), data)
    amplifier = outlet(name, names)
    flags = ["--stall", 60, "--wait", 60, "--report", report]
    with Command("run", f"lsl:{name}", *flags, python=PATIENT) as service:
        assert f"publishing {name}-clean (4 channels, wiener-net" in service.expect("Ready")
        with closing(Reader(f"{name}-clean")) as clean:
            stamps = push_past(amplifier, data)
            out, times = clean.take(len(data) - 17)
            if os.name == "posix":
                service.process.terminate()
                out, times = clean.take(len(data))
        np.testing.assert_allclose(out, offline[: len(out)], atol=1e-3)
        assert times.tolist() == stamps[: len(out)].tolist()
        assert rms((offline - truth)[during]) < 0.7 * rms((data - truth)[during])
        if os.name == "posix":
            assert service.finish() == 0
            assert "stopped: 2048 samples in, 2048 out, 0 dropped" in service.output
            assert "\x1b" not in service.output
            assert 0 < json.loads(report.read_text())["delay_ms"] <= 64


def test_a_played_file_reaches_a_consumer_through_the_service(tmp_path):
    name, names, data = unique(), ["C3", "C4", "Jaw"], clenching(20, 250, 2, 1, first=1.5)[0].astype("f4")
    np.savez(tmp_path / "in.npz", data=data, sfreq=250, ch_names=names)
    flags = ["--refs", "Jaw", "--method", "rls", "--wait", 60, "--stall", 60, "--name", f"{name}-out"]
    with (
        Command("play", tmp_path / "in.npz", "--name", name, "--loop", "--wait-for-reader"),
        Command("run", f"lsl:{name}", *flags, python=PATIENT) as run,
    ):
        run.expect("Ready")
        with closing(Reader(f"{name}-out")) as clean:
            out, _ = clean.take(250)
    offline = stream(Cleaner(250, names, ["Jaw"], "rls"), np.tile(data, (4, 1))).astype("f4")
    first = np.flatnonzero((offline == out[0]).all(axis=1))[0]
    np.testing.assert_array_equal(out, offline[first : first + len(out)])


def test_a_file_source_ends_the_run_and_the_report_counts_all_of_it(tmp_path, capsys, monkeypatch):
    be_patient(monkeypatch)
    np.savez(tmp_path / "in.npz", data=clenching(2, 250, 2, 0)[0][:300], sfreq=250, ch_names=["C3", "C4"])
    flags = ["--method", "savgol", "--name", unique(), "--report", str(tmp_path / "report.json")]
    assert run_command(["run", f"file:{tmp_path / 'in.npz'}", *flags, "--latency-budget", "5"]) == 0
    report = json.loads((tmp_path / "report.json").read_text())
    counts = [report[key] for key in ("samples_in", "samples_out", "samples_dropped", "gaps", "reconnects")]
    assert (report["version"], report["state"], counts) == (1, "stopped", [300, 300, 0, 0, 0])
    ages = report["latency_ms"]
    assert 0 < report["delay_ms"] <= ages["p50"] <= ages["p95"] <= ages["p99"] <= ages["max"]
    assert "WARNING Latency is over its budget of 5 ms" in capsys.readouterr().out


@posix
def test_ctrl_c_flushes_and_reports_even_if_nobody_reads_the_log(tmp_path):
    flags = ["--method", "savgol", "--name", unique(), "--report", tmp_path / "r.json"]
    with Command("run", "sim", *flags, python=PATIENT) as run:
        name = run.expect("Ready").split()[3]
        run.process.stdout.close()
        with closing(Reader(name)) as clean:
            clean.take(20)
        run.process.send_signal(signal.SIGINT)
        assert run.process.wait() == 0
    report = json.loads((tmp_path / "r.json").read_text())
    assert report["samples_in"] == report["samples_out"] >= 20


@posix
def test_a_signal_ends_the_wait_for_a_source():
    with Command("run", f"lsl:{unique()}", "--method", "none", "--wait", "inf") as run:
        run.expect("Waiting for")
        run.process.terminate()
        assert run.finish() == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("run", ["Name a source", "rtclean list"]),
        ("rnu", ["Did you mean 'run'?"]),
        ("run usb:1", ["Unknown source", "lsl:NAME"]),
        ("run sim --metod rls", ["--method"]),
        ("run sim --method rsl", ["Unknown method 'rsl'", "wiener-net, cnn-lstm"]),
        ("run sim --method none --refs Jwa", ["Unknown channel 'Jwa'", "O1, Oz"]),
        ("run sim:refs=0 --method rls", ["needs reference channels", "O1, Oz"]),
        ("run sim --model nope.onnx", ["nope.onnx", "wiener-net"]),
        ("run sim --set rls.tap=4", ["Did you mean 'taps'?"]),
        ("run sim --set taps=4", ["STAGE.SETTING=VALUE"]),
        ("run sim --board COM3", ["KEY=VALUE"]),
        ("run sim --duration 0", ["duration"]),
        ("run sim --config nope.toml", ["Cannot read nope.toml"]),
        ("run file:nope.edf --method none", ["nope.edf"]),
        ("run sim --report old.xdf", ["old.xdf exists", "--overwrite"]),
        ("run sim --record old.xdf", ["old.xdf exists"]),
        ("run sim --record new.csv", ["must end in .xdf"]),
        ("run sim --report nowhere/r.json", ["folder does not exist"]),
        ("run sim --record new.xdf --report new.xdf", ["both name"]),
        ("run file:old.xdf --record old.xdf --overwrite", ["is the source"]),
        ("run sim --refs O1 O2", ["'O2' belongs to no flag", "--refs A,B"]),
    ],
)
def test_a_mistake_exits_with_2_and_writes_nothing(tmp_path, monkeypatch, capsys, arguments, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.xdf").write_text("old")
    assert run_command(arguments.split()) == 2
    error = capsys.readouterr().err
    assert all(word in error for word in words), error
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_an_unknown_stream_exits_with_2_and_lists_the_others(capsys):
    other = outlet(unique())
    assert run_command(["run", f"lsl:{unique()}", "--method", "none", "--wait", "0"]) == 2
    assert other.get_info().name() in capsys.readouterr().err
