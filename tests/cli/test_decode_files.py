"""`rtclean decode` on recordings, with the user's own classifier, and from Python."""

import csv
import json
import socket
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from pythonosc.osc_message import OscMessage
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import rtclean
from rtclean.channels.names import Channel
from rtclean.cli import run_command
from rtclean.decoding.fitting import calibrate
from rtclean.io.xdf_writer import XdfStream
from rtclean.provenance import Provenance
from tests.decoding.running import unique
from tests.decoding.signals import (
    MOTOR,
    SFREQ,
    VISUAL,
    flicker,
    imagery_run,
    marked,
    oddball_run,
    recordings,
    save,
    session,
    speller_run,
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("rtclean.cli.decode.LINGER_S", 0)
    save("hands.npz", imagery_run(each=3, seed=5), MOTOR)


def decoded(line):
    assert run_command(["decode", *line.split(), "-o", "d.csv", "--report", "s.json", "--overwrite"]) == 0
    with Path("d.csv").open(newline="") as file:
        return list(csv.DictReader(file)), json.loads(Path("s.json").read_text())


def test_a_recording_is_scored_by_its_markers():
    # The third trial is marked wrongly, and the second rest holds a flicker.
    parts = [(0, "rest"), (13, "13"), (0, "0"), (17, "17 Hz"), (21, "13"), (17, "rest")]
    data = np.vstack([flicker(f, 6, size=7 if f else 0, seed=i) for i, (f, _) in enumerate(parts)])
    save("s.npz", marked(data, [(6 * SFREQ * i, text) for i, (_, text) in enumerate(parts)]), VISUAL)
    rows, scores = decoded("ssvep s.npz --freqs 13,17,21")
    assert list(rows[0]) == ["time", "label", "command", "artifact", "13", "17", "21"]
    assert [float(row["time"]) for row in rows] == pytest.approx(
        np.arange(255, len(data), 16) / SFREQ, abs=1e-4
    )
    commands = [row for row in rows if row["command"]]
    assert [row["command"] for row in commands] == ["13", "17", "21", "17"]
    assert (scores["trials"], scores["false_commands"]) == (3, 1)
    assert scores["accuracy"] == pytest.approx(200 / 3) and 60 < scores["window_accuracy"] < 75
    assert scores["false_commands_per_min"] == pytest.approx(60 / 17, rel=0.02)
    delays = float(commands[0]["time"]) - 6, float(commands[1]["time"]) - 18
    assert scores["seconds_to_command"] == pytest.approx(np.mean(delays), abs=1e-3)
    assert scores["itr_bits_per_min"] == pytest.approx(60 / 9 * (1 / 3), abs=0.01)


def test_a_raw_file_is_cleaned_as_the_calibration_was_and_several_are_pooled(capsys):
    run = imagery_run()
    save("a.npz", replace(run, markers=[(at, text[0].upper()) for at, text in run.markers]), MOTOR)
    line = "calibrate imagery a.npz -o c.json --classes L=left,R=right --method car --no-electrodes"
    assert run_command(line.split()) == 0
    rows, scores = decoded("imagery a.npz hands.npz --calibration c.json")
    assert [file["cleaning"]["method"] for file in scores["files"]] == ["car", "car"]
    assert scores["trials"] == 18 and scores["accuracy"] > 90 and "Warning" not in capsys.readouterr().out
    assert (rows[0]["file"], rows[-1]["file"]) == ("a.npz", "hands.npz")
    assert max(float(row["artifact"]) for row in rows) <= 1


def test_markers_that_name_no_class_give_no_score_and_a_warning(capsys):
    _, scores = decoded("ssvep hands.npz --freqs 13,17")
    assert scores["accuracy"] is scores["false_commands_per_min"] is None
    assert "is not scored" in capsys.readouterr().out


def test_the_speller_is_scored_by_its_symbols():
    Path("c.json").write_text(
        calibrate("p300", recordings(speller_run("AHOV29")), electrodes=False)[0].to_json()
    )
    save("s.npz", speller_run("HI", size=12, seed=1), MOTOR)
    rows, scores = decoded("p300 s.npz --calibration c.json")
    assert [row["command"] for row in rows if row["command"]] == ["H", "I"]
    assert scores["accuracy"] == 100 and scores["auc"] > 0.9


def log_power(x):
    return np.log(x.var(axis=2))


@pytest.fixture(scope="module")
def pipeline():
    run = imagery_run()
    x = np.array([1e-6 * run.data[at : at + SFREQ].T for at, _ in run.markers])
    steps = FunctionTransformer(log_power), LinearDiscriminantAnalysis("lsqr", "auto")
    return make_pipeline(*steps).fit(x, [text for _, text in run.markers])


def test_a_file_a_raw_and_a_live_replay_with_a_gap_give_the_same_decisions(pipeline):
    run = imagery_run(each=1, seed=5).crop(2 * SFREQ, 6 * SFREQ)
    counter = np.delete(np.arange(len(run.data) + 5), np.s_[300:305])
    np.savez("g.npz", data=np.c_[run.data, counter], sfreq=SFREQ, ch_names=[*MOTOR, "Counter"])
    from_file, live = (
        list(rtclean.decode(source, pipeline, 1, dwell=0.25)) for source in ("g.npz", "file:g.npz")
    )
    assert [d.command for d in from_file if d.command] == ["left", "right"] and any(d.artifact for d in live)
    for ours, theirs in zip(from_file, live, strict=True):
        assert (ours.label, ours.command, ours.artifact) == (theirs.label, theirs.command, theirs.artifact)
        assert ours.scores == pytest.approx(theirs.scores)
        assert ours.time - from_file[0].time == pytest.approx(theirs.time - live[0].time, abs=1e-4)
    for ours, theirs in islice(zip(from_file, rtclean.decode(run.to_raw(), pipeline, 1), strict=False), 9):
        assert ours.scores == pytest.approx(theirs.scores)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"channels": ["C3"]}, "cannot take one window of 1 channels"), ({"channels": "C3,Oz"}, "lacks: Oz")],
)
def test_a_model_that_does_not_fit_is_refused_at_the_start(pipeline, options, message):
    with pytest.raises(rtclean.UserError, match=message):
        next(rtclean.decode("hands.npz", pipeline, **options))


def network(**metadata):
    """Logits that compare the power at C3 with that at C4."""
    onnx = pytest.importorskip("onnx", reason="the train extra is not installed")
    model = onnx.parser.parse_model("""
        <ir_version: 8, opset_import: ["" : 13]>
        g (float[N, 2, 128] x) => (float[N, 2] y) <float ten = {10}> {
            size = ReduceL2 <axes = [2], keepdims = 0> (x)
            level = Log(size)
            y = Mul(level, ten)
        }""")
    onnx.helper.set_model_props(model, metadata)
    onnx.save(model, "n.onnx")


def test_a_network_is_scored_and_its_commands_reach_a_game():
    network(labels="left,right", ch_names='["C3", "C4"]', sfreq="128")
    assert decoded("imagery hands.npz --classifier n.onnx")[1]["accuracy"] == 100
    with socket.socket(type=socket.SOCK_DGRAM) as game:
        game.bind(("127.0.0.1", 0))
        game.settimeout(60)
        save("short.npz", imagery_run(each=1).crop(4 * SFREQ, 6 * SFREQ), MOTOR)
        line = f"decode imagery file:short.npz --classifier n.onnx --dwell 0.25 --name {unique('out')}"
        assert run_command([*line.split(), "--osc", f"127.0.0.1:{game.getsockname()[1]}"]) == 0
        message = OscMessage(game.recv(999))
    assert (message.address, message.params) == ("/rtclean/command", ["right", 2])


@pytest.mark.parametrize(
    ("flags", "metadata", "message"),
    [
        ("", {}, "takes 2 channels, and would get 5"),
        ("--channels C3,C4 --window 2", {}, "takes 128 samples"),
        ("--channels C3,C4", {"sfreq": "250"}, "made at 250 Hz"),
        ("", {"ch_names": "C3,Oz"}, "lacks: Oz"),
        ("--channels C3,C4 --classes a,b,c", {}, "gives 2 scores"),
        ("--channels C3,C4 --osc 127.0.0.1:9", {}, "--osc is for a live source"),
    ],
)
def test_a_network_that_does_not_fit_is_refused(capsys, flags, metadata, message):
    network(**metadata)
    assert run_command(["decode", "imagery", "hands.npz", "--classifier", "n.onnx", *flags.split()]) == 2
    assert message in capsys.readouterr().err


def test_a_label_stays_text_in_the_table_and_no_input_is_replaced():
    network(labels="=1+1,b", ch_names="C3,C4")
    rows, _ = decoded("imagery hands.npz --classifier n.onnx")
    assert {row["command"] for row in rows} == {"", "'=1+1", "b"} and "'=1+1" in rows[0]
    line = "decode imagery hands.npz --classifier n.onnx --report n.onnx --overwrite"
    assert run_command(line.split()) == 2


def numbered(run, first=0):
    return replace(
        run, markers=[(at, f'["on_{text}", {first + n}]') for n, (at, text) in enumerate(run.markers)]
    )


def test_a_pattern_names_markers_that_carry_a_number_and_finds_them_in_another_run(capsys):
    save("a.npz", numbered(imagery_run()), MOTOR)
    save("b.npz", numbered(imagery_run(each=3, seed=5), 100), MOTOR)
    command = ["calibrate", "imagery", "a.npz", "-o", "c.json", "--no-electrodes", "--classes"]
    assert run_command([*command, "on_left,on_right"]) == 2 and "by a pattern" in capsys.readouterr().err
    assert run_command([*command, "*left*=left,*on_*=right"]) == 2 and "fits both" in capsys.readouterr().err
    assert run_command([*command, '["on_left*=left,*right*=right']) == 0
    _, scores = decoded("imagery b.npz --calibration c.json")
    assert scores["labels"] == ["left", "right"] and scores["trials"] == 6 and scores["accuracy"] == 100


def test_flashes_are_found_by_their_patterns():
    classes = {"*other*": "other", "*target*": "target"}
    fitted, _ = calibrate("p300", recordings(numbered(oddball_run())), {}, classes, electrodes=False)
    Path("c.json").write_text(fitted.to_json())
    save("s.npz", numbered(oddball_run(50, seed=1), 500), MOTOR)
    rows, scores = decoded("p300 s.npz --calibration c.json")
    assert len(rows) == 50 and scores["auc"] > 0.9


def test_no_command_rests_on_what_a_cleaned_file_marks_as_doubtful():
    raw = marked(np.vstack([flicker(f, 8, size=7) for f in (13, 17)]), [], VISUAL).to_raw()
    raw.annotations.append(0, 8, "rtclean:doubt This looks like muscle.")
    raw.save("doubted_raw.fif")
    rows, _ = decoded("ssvep doubted_raw.fif --freqs 13,17,21")
    assert [row["command"] for row in rows if row["command"]] == ["17"]


def test_the_quality_stream_of_a_recording_is_used():
    run = marked(np.vstack([flicker(f, 8, size=7) for f in (13, 17)]), [(0, "13")], VISUAL)
    session("s.xdf", run, VISUAL, Provenance("car", "true").description())
    stamps = np.arange(len(run.data)) / SFREQ
    stream = XdfStream(4, "amp-clean-quality", "quality", SFREQ, [Channel(name) for name in VISUAL])
    with Path("s.xdf").open("ab") as file:
        file.write(stream.header() + stream.samples(stamps, np.outer(stamps < 8, [0.9] * 4)))
    rows, _ = decoded("ssvep s.xdf#amp-clean --freqs 13,17,21")
    assert [row["command"] for row in rows if row["command"]] == ["17"] and rows[0]["artifact"] == "1.000"
