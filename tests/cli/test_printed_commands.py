"""Every command that a terminal or a page prints runs as it is printed, and does what it promises."""

import html
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from rtclean.cli import COMMANDS, build_app, run_command
from rtclean.cli.report import conclude
from rtclean.experiments.protocol import PACKAGED, load_protocol
from rtclean.io import load_signal
from rtclean.settings import load_settings
from tests.evaluation.layout import skip_drawing
from tests.experiments.made_up import perform, write_folder
from tests.helpers import EEG, REFS, ROOT, clenching
from tests.service.running import PATIENT, Command, be_patient
from tests.sources.drivers.emulators import unique

SFREQ = 256
CHANNELS = ["--refs", ",".join(REFS), "--ignore", "O2"]
SOURCE = "file:my data.npz"


@pytest.fixture(autouse=True)
def recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    be_patient(monkeypatch)
    skip_drawing(monkeypatch)
    onsets, labels = 4 * SFREQ * np.arange(10), ["left", "right"] * 5
    data = clenching(40)[0]
    np.savez("my data.npz", data=data, sfreq=SFREQ, ch_names=EEG + REFS, onsets=onsets, labels=labels)


@pytest.fixture
def rtclean(capsys):
    """Runs a command that must succeed, and returns what it printed."""

    def rtclean(*words):
        status, (out, err) = run_command([str(word) for word in words]), capsys.readouterr()
        assert status == 0, err
        return out

    return rtclean


def commands_in(text):
    """The words of each command after `rtclean`, with SOURCE filled in."""
    lines = re.findall(r"rtclean ((?:run|decode|calibrate) .*?)(?:, where |</code>|$)", text, re.MULTILINE)
    return [[SOURCE if word == "SOURCE" else word for word in shlex.split(line)] for line in lines]


def published_by(rtclean, run):
    """The cleaned signal, as the printed command `run` records it."""
    name = unique("printed")
    rtclean(*run, "--name", name, "--duration", 0.5, "--record", f"{name}.xdf", "--record-only", "none")
    signal = load_signal(f"{name}.xdf#{name}")
    assert signal.ch_names == tuple(EEG[:-1]) and signal.provenance.refs == ",".join(REFS)
    return signal


def test_calibrate_prints_a_service_and_a_decoder_that_fit_each_other(rtclean, tmp_path):
    cleaning = ["--method", "rls", "--set", "rls.taps=3", "--set", "prefilter.low=2", *CHANNELS]
    out = rtclean("calibrate", "imagery", "my data.npz", "-o", "my hands.json", "--no-electrodes", *cleaning)
    name = unique("cleaned")
    run, decode = commands_in(re.sub(r"(--name |lsl:)cleaned", rf"\g<1>{name}", out))
    run[1] = f"file:{tmp_path / 'my data.npz'}"  # the service runs in another folder
    with Command(*run, "--loop", python=PATIENT) as service:
        service.expect("Ready")
        decoded = rtclean(*decode, "--duration", 0.1, "--wait", 60)
    assert "cleaned by rls" in decoded and "Warning" not in decoded

    # A service that cleans otherwise gets a warning, with the command that would be right.
    other = ["run", SOURCE, "--method", "rls", *CHANNELS, "--name", unique("other"), "--duration", 0.5]
    rtclean(*other, "--record", "other.xdf", "--record-only", "none")
    decode[2] = f"file:other.xdf#{other[-3]}"
    (remedy,) = commands_in(rtclean(*decode, "--duration", 0.1))
    values = published_by(rtclean, [*remedy, "--ignore", "O2"]).provenance.values
    assert (values["rls.taps"], values["prefilter.low"]) == (3, 2)


def test_calibrate_prints_a_decoder_for_the_raw_signal(rtclean):
    out = rtclean("calibrate", "imagery", "my data.npz", "-o", "raw.json", "--no-electrodes", *CHANNELS)
    (decode,) = commands_in(out)
    assert "Warning" not in rtclean(*decode, "--duration", 0.1, "--name", unique("decoder"))


def test_calibrate_ica_prints_a_review_and_a_service_and_its_page_has_the_same_review(rtclean):
    out = rtclean(
        "calibrate", "ica", "my data.npz", "-o", "my ica.json", "--set", "ica.gate=false", *CHANNELS
    )
    review, run = commands_in(out)
    assert commands_in(html.unescape(Path("my ica.html").read_text("utf-8"))) == [review]
    assert published_by(rtclean, run).provenance.model.startswith("my ica.json@")
    again, run = commands_in(rtclean(*review))
    provenance = published_by(rtclean, run).provenance
    assert provenance.model.startswith("reviewed.json@") and provenance.values["ica.gate"] is False
    assert Path("reviewed.html").read_text("utf-8").count("by the operator") == 1
    rtclean(*again)  # which must not write to its own input
    assert Path("reviewed-2.html").exists()


def test_the_review_of_a_bare_table_can_read_that_table_again(rtclean):
    np.savetxt("bare.csv", clenching(12, 128, 3, 0)[0] / 1000, delimiter=",")
    flags = ["--sfreq", 128, "--unit", "mV", "--labels", "Fp1,Cz,Jaw", "--refs", "Jaw"]
    review, _ = commands_in(rtclean("calibrate", "ica", "bare.csv", "-o", "ica.json", *flags))
    assert review[review.index("--unit") + 1] == "mV"
    rtclean(*review)


def test_a_setting_that_is_a_table_is_printed_as_set_reads_it():
    settings = load_settings(None, {"method": "bipolar"}, ['bipolar.pairs={Oz = "O2", "EXG 1" = "µ\'s"}'])
    ((*_, assignment),) = commands_in(settings.run_command())
    assert load_settings(None, {}, [assignment]).stages == settings.stages


def test_the_page_of_evaluate_prints_the_service_that_won(rtclean):
    rtclean("evaluate", "my data.npz", "--compare", "rls", "--set", "rls.taps=3", *CHANNELS)
    (run,) = commands_in(html.unescape(Path("report.html").read_text("utf-8")))
    provenance = published_by(rtclean, run).provenance
    assert (provenance.method, provenance.values["rls.taps"]) == ("rls", 3)


def test_train_prints_the_service_for_its_model(rtclean):
    for module in ("torch", "onnx"):
        pytest.importorskip(module, reason="the train extra is not installed")
    out = rtclean("train", "my data.npz", "--method", "cnn-lstm", "--steps", 1, "-o", "my.onnx", *CHANNELS)
    (run,) = commands_in(out)
    assert published_by(rtclean, run).provenance.model.startswith("my.onnx@")


def test_an_experiment_prints_the_command_that_scores_it_again(rtclean, capsys):
    protocol = load_protocol(PACKAGED["ssvep"], 4, seed=0)
    folder = Path("my session")
    write_folder(folder, protocol, *perform(protocol, 1))
    conclude(folder)
    (again,) = re.findall(r"rtclean (report .*)`", capsys.readouterr().out)
    (folder / "report.html").unlink()
    rtclean(*shlex.split(again))
    assert (folder / "report.html").exists()


def test_a_flag_for_a_stage_that_is_not_in_use_is_named_and_a_table_of_the_file_is_not(rtclean):
    Path("lab.toml").write_text("[lms]\ntaps = 2\n")
    flags = ["--method", "car", "--set", "rls.taps=3", "--config", "lab.toml"]
    for words in (["clean", "my data.npz", "-o", "out.csv"], ["run", SOURCE, "--duration", 0.1]):
        out = rtclean(*words, *flags)
        assert "--set rls.taps has no effect" in out and "lms" not in out


def sources():
    return {path: path.read_text("utf-8") for path in (ROOT / "rtclean").rglob("*.py")}


def test_the_tests_above_cover_every_module_that_makes_a_command():
    makers = {
        path.stem for path, text in sources().items() if re.search(r"command_line\(|\.run_command\(", text)
    }
    commands = {"calibrate", "calibrate_ica", "train", "report"}
    assert makers == commands | {"hints", "settings", "comparison", "live"}


def test_the_commands_that_messages_name_exist_with_their_flags():
    app = build_app()
    named = {found for text in sources().values() for found in re.findall(r"`rtclean ([a-z][^`|]*)`", text)}
    assert "clean --as-live" in named
    for command, *words in map(str.split, named):
        assert command in COMMANDS
        arguments = app[command].assemble_argument_collection(default_parameter=app.default_parameter)
        flags = {name for argument in arguments for name in argument.names}
        assert {word for word in words if word.startswith("--")} <= flags
