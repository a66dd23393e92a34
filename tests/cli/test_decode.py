"""`rtclean decode` in its own process, between real LSL streams and a pseudo-terminal."""

import os
import signal
import subprocess
import sys
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np
import pytest

from rtclean.channels.names import Channel
from rtclean.cli import run_command
from rtclean.decoding.calibration import Calibration
from rtclean.decoding.dataset import collect
from rtclean.decoding.fitting import calibrate
from rtclean.decoding.settings import pipeline_settings
from rtclean.provenance import Provenance
from rtclean.sources import lsl
from tests.decoding.running import PATIENCE_S, inlet_for, rtclean, said, unique, until
from tests.decoding.signals import (
    MOTOR,
    SFREQ,
    VISUAL,
    flicker,
    imagery,
    imagery_run,
    marked,
    recordings,
    save,
    session,
    speller_run,
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("decode")
    data = collect([imagery_run()], pipeline_settings("imagery", window=1))
    (folder / "c.json").write_text(Calibration.fit(data).to_json())
    return folder


def amplifier(name, ch_names):
    return lsl.signal_outlet(name, "play", SFREQ, [Channel(n, "EEG", "microvolts") for n in ch_names])


def pull(inlet, count):
    values, stamps = zip(*(inlet.pull_sample(PATIENCE_S) for _ in range(count)), strict=True)
    return np.array(values), np.array(stamps)


def test_every_125_ms_a_label_and_scores_carry_the_stamp_of_the_windows_last_sample():
    name = unique("amp")
    outlet = amplifier(name, VISUAL)
    flags = (
        "--freqs",
        "13,17,21",
        "--name",
        f"{name}-out",
        "--wait",
        PATIENCE_S,
        "--keep-stamps",
        "--stall",
        99,
    )
    with rtclean("decode", "ssvep", f"lsl:{name}", *flags) as decoder:
        markers, scores = inlet_for(f"{name}-out"), inlet_for(f"{name}-out-scores")
        commands, artifact = inlet_for(f"{name}-out-commands"), inlet_for(f"{name}-out-artifact")
        data = np.vstack((flicker(17, 4, size=7), flicker(13, 4, size=0), flicker(21, 4, size=7)))
        stamps = lsl.local_clock() + (np.arange(len(data)) - len(data)) / SFREQ
        outlet.push_chunk(data, stamps.tolist())
        ends = stamps[2 * SFREQ - 1 :: SFREQ // 8]
        (labels, label_stamps), (values, score_stamps) = (
            pull(inlet, len(ends)) for inlet in (markers, scores)
        )
        assert markers.info().type() == "Markers" and scores.info().get_channel_labels() == ["13", "17", "21"]
        assert label_stamps == pytest.approx(ends, abs=1e-6) and (score_stamps == label_stamps).all()
        assert [label for label, _ in groupby(labels[:, 0])] == ["none", "17", "none", "21"]
        assert values[0].argmax() == 1 and values[-1].argmax() == 2
        selected, selected_at = pull(commands, 2)
        changes = np.flatnonzero((labels[1:, 0] != labels[:-1, 0]) & (labels[1:, 0] != "none")) + 1
        assert selected[:, 0].tolist() == ["17", "21"] and (selected_at == label_stamps[changes]).all()
        shares, share_stamps = pull(artifact, len(ends))
        assert not shares.any() and (share_stamps == label_stamps).all()
        if os.name == "posix":
            decoder.send_signal(signal.SIGINT)
            said(decoder, r"Decisions: 13 × 0, 17 × \d+, 21 × \d+, none × \d+")
            assert decoder.wait(PATIENCE_S) == 0


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="there are no pseudo-terminals here")
def test_a_calibration_drives_a_serial_port_and_leaves_it_at_zero(folder, capsys):
    data = np.vstack((imagery("right", 1.25), imagery("left", 1.25, 1)))
    source = "file:" + save(folder / "use.npz", marked(data, []), MOTOR)
    device, line = os.openpty()
    flags = ["--calibration", str(folder / "c.json"), "--serial", os.ttyname(line), "--name", unique("out")]
    assert run_command(["decode", "imagery", source, *flags, "--serial-max-age", "30", "--dwell", "0"]) == 0
    sent = os.read(device, 999)
    os.close(device), os.close(line)
    assert len(sent) <= 13 + 1 and sent.startswith(b"\2") and sent.endswith(b"\1\0")  # fewer if it is late
    assert "Bytes: 0 = none, 1 = left, 2 = right" in capsys.readouterr().out


def test_the_speller_spells_from_live_streams(tmp_path):
    fitted, _ = calibrate("p300", recordings(speller_run("AHOV29")), electrodes=False)
    (tmp_path / "c.json").write_text(fitted.to_json())
    name, run = unique("amp"), speller_run("HH", 3, size=12, seed=1, cued=False)
    data, markers = run.data, run.markers
    cues, outlet = lsl.marker_outlet(f"{name}-markers", "play"), amplifier(name, MOTOR)
    flags = ("--calibration", tmp_path / "c.json", "--wait", PATIENCE_S, "--keep-stamps", "--stall", 99)
    with rtclean("decode", "p300", f"lsl:{name}", *flags, "--rounds", 3) as decoder:
        symbols, scores = inlet_for(f"{name}-p300"), inlet_for(f"{name}-p300-scores")
        stamps = lsl.local_clock() + (np.arange(len(data)) - len(data)) / SFREQ
        for at, text in markers:
            cues.push_sample([text], stamps[at])
        outlet.push_chunk(data, stamps.tolist())
        assert pull(symbols, 2)[0].tolist() == [["H"], ["H"]]
        assert pull(scores, len(markers))[1] == pytest.approx(stamps[[at for at, _ in markers]], abs=1e-3)
        assert scores.info().get_channel_labels() == ["other", "target"] and not scores.info().nominal_srate()
        said(decoder, "-> H"), said(decoder, "-> H")


@pytest.mark.parametrize(
    ("stream", "provenance", "warnings"),
    [
        ("#amp-clean", Provenance("car", "true"), []),
        (
            "#amp-clean",
            Provenance("rls,car"),
            ["is cleaned by car, but the calibration's signal was cleaned by rls,car"],
        ),
        ("#amp-clean", Provenance("car", "false"), ["prefilter (true, not false)"]),
        (
            "",
            Provenance("car"),
            ["a cleaned one is there: decode file:s.xdf#amp-clean", "s is raw, but the calib"],
        ),
    ],
)
def test_it_warns_of_a_signal_that_it_was_not_calibrated_on(
    folder, monkeypatch, capsys, stream, provenance, warnings
):
    monkeypatch.chdir(folder)
    monkeypatch.setattr("rtclean.cli.decode.LINGER_S", 0)
    session("s.xdf", imagery_run(each=1), MOTOR, {"method": "car", "prefilter": "true"})
    Path("chain.json").write_text(replace(Calibration.load("c.json"), provenance=provenance).to_json())
    line = (
        f"decode imagery file:s.xdf{stream} --calibration chain.json --duration 0.01 --name {unique('out')}"
    )
    assert run_command(line.split()) == 0
    output = capsys.readouterr().out
    assert ("Hz, cleaned by car." if stream else "Hz, raw.") in output
    assert output.count("Warning") == len(warnings) and all(text in output for text in warnings)


def test_behind_the_service_it_knows_the_chain_the_raw_stream_and_a_channel_that_cleaning_fills(
    tmp_path, capsys
):
    name, run = unique("amp"), imagery_run()
    car = replace(run, data=run.data - run.data.mean(axis=1, keepdims=True))
    fitted, _ = calibrate("imagery", recordings(car), {"window": 1}, electrodes=False)
    (tmp_path / "c.json").write_text(
        replace(fitted, provenance=Provenance("car", settings='{"prefilter.low": 2}')).to_json()
    )
    run.data[:, 0] = 0
    source = "file:" + save(tmp_path / f"{name}.npz", run, MOTOR)
    flags = ("--calibration", tmp_path / "c.json", "--wait", PATIENCE_S)
    with (
        rtclean("run", source, "--loop", "--method", "car", "--eeg", ",".join(MOTOR)),
        rtclean("decode", "imagery", f"lsl:{name}-clean", *flags) as decoder,
    ):
        said(decoder, "Hz, cleaned by car")
        said(decoder, r"Warning: .* prefilter.low \(0.1, not 2\)")
        said(decoder, "Warning: F3 is flat or missing. Decisions go on")
        said(decoder, "-> (left|right)")
        assert run_command(["decode", "imagery", source, *map(str, flags), "--duration", "0.01"]) == 0
        assert f"a cleaned one is there: decode lsl:{name}-clean" in capsys.readouterr().out


def test_it_discounts_behind_the_service_and_carries_on_after_a_restart():
    name = unique("clean")
    service = ("run", "sim", "--method", "rls", "--name", name)
    flags = ("--freqs", "13,17,21", "--window", 1, "--discount", "--threshold", 0, "--wait", PATIENCE_S)
    with rtclean("decode", "ssvep", f"lsl:{name}", *flags) as decoder:
        with rtclean(*service):
            markers = inlet_for(f"{name}-ssvep")
            until(lambda: markers.pull_sample(PATIENCE_S)[0][0] in ("13", "17", "21"))
        said(decoder, "Lost the source")
        lost = lsl.local_clock()
        with rtclean(*service, "--set", "rls.taps=7"):
            said(decoder, r"cleaned otherwise than its first signal: rls.taps \(7, not")
            said(decoder, "Reconnected")
            after = []
            while not after or after[-1] == "none":
                (label,), stamp = markers.pull_sample(PATIENCE_S)
                if stamp > lost:
                    after.append(label)
    assert len(after) >= 6  # it is unsure until most of its window is new signal


def test_ssvep_with_no_calibration_does_not_wait_for_scikit_learn():
    arguments = ["decode", "ssvep", "sim", "--freqs", "13,17", "--duration", "0.01", "--name", unique("out")]
    code = f"import sys, rtclean.cli; assert rtclean.cli.run_command({arguments}) == 0; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.split()
    assert b"rtclean.decoding.ssvep" in loaded and b"sklearn" not in loaded


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("ssvep sim", "--freqs 7,9,11,13"),
        ("imagery sim", "needs --calibration"),
        ("p300 sim", "needs --calibration"),
        ("ssvep sim --freqs 13,17 --rounds 3", "--rounds is for p300"),
        ("ssvep sim --freqs 13,17 --markers cues", "--markers is for p300"),
        ("ssvep sim --freqs 13,17 --serial-baud 9600", "--serial-baud needs --serial"),
        ("ssvep sim --freqs 13,17 --serial-max-age 0.5", "--serial-max-age needs --serial"),
        ("imagery sim --calibration c.json --discount", "--discount is for ssvep with no calibration"),
        ("p300 sim --calibration c.json --rounds 0", "1 or more"),
        ("ssvep --freqs 13,17", "Name a source"),
        ("ssvep sim --freqs 13,17 --threshold 2", "less than or equal to 1"),
        ("ssvep sim --freqs 13,17 --osc 9000", "HOST:PORT"),
        ("ssvep sim --freqs 13,17 --method rls", "`rtclean run` cleans live"),
        ("ssvep sim --freqs 13,17 -o d.csv", "is for recordings"),
        ("ssvep sim a.edf --freqs 13,17", "one live source"),
        ("ssvep sim --freqs 13,17 --duration 0", "above 0"),
        ("ssvep sim --freqs 13,17 --serial no-such-port", "Cannot open the serial port"),
        ("state sim --calibration c.json", "for imagery, not state"),
        ("imagery sim --calibration c.json --window 3", "fixes its own settings"),
        ("imagery sim --calibration c.json", "lacks: F3, C3, C4, Pz. The source has O1, Oz, O2, Cz"),
    ],
)
def test_mistakes_exit_with_2(folder, monkeypatch, capsys, line, message):
    monkeypatch.chdir(folder)
    assert run_command(["decode", *line.split()]) == 2
    assert message in capsys.readouterr().err
