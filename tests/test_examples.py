"""The examples, run as a user runs them, against a played recording and the service."""

import re
import subprocess
import sys

import pytest

from tests.decoding.running import PATIENCE_S, rtclean, said, unique
from tests.decoding.signals import MOTOR, SFREQ, VISUAL, flicker_run, imagery, imagery_run, marked, save
from tests.helpers import ROOT


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    """The name of a stream whose target changes every second. It is cleaned into NAME-clean."""
    name = unique("example")
    path = save(tmp_path_factory.mktemp("examples") / "run.npz", flicker_run(9, 1, size=20), VISUAL)
    with (
        rtclean("play", path, "--name", name, "--loop"),
        rtclean(
            "run", f"lsl:{name}", "--method", "none", "--wait", PATIENCE_S, "--markers", f"{name}-markers"
        ) as service,
    ):
        said(service, "Ready")
        yield name


def example(script, *arguments):
    command = [sys.executable, "-X", "utf8", str(ROOT / "examples" / script), *arguments]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=PATIENCE_S)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_plain_consumer_gets_labels_microvolts_and_stamps(raw):
    output = example("pylsl_consumer.py", f"{raw}-clean", "--seconds", "1")
    assert "O1, Oz, O2, Cz: cleaned by none" in output
    samples, size, age = map(
        float, re.search(r"(\d+) samples, (\S+) µV RMS, the newest (\S+)", output).groups()
    )
    assert samples == SFREQ and 8 < size < 20 and -50 < age < 30_000


def test_mne_lsl_epochs_line_up_with_their_markers(raw):
    pytest.importorskip("mne_lsl")
    output = example("mne_lsl_epochs.py", f"{raw}-clean", "--epochs", "3", "--length", "1")
    found = re.findall(r"marker (\d+): (\d+) epochs, strongest at (\d+) Hz", output)
    assert sum(int(count) for _, count, _ in found) == 3
    assert all(marker == peak for marker, _, peak in found)


def test_a_cleaner_in_the_users_loop_returns_every_sample(raw):
    output = example("own_loop.py", raw, "--refs", "Cz", "--method", "rls,savgol", "--seconds", "1")
    assert re.search(r"O1, Oz, O2: cleaned by rls,savgol, [1-9]\d* ms delay", output)
    taken, returned, stamps = map(int, re.search(r"(\d+) samples in, (\d+) out with (\d+)", output).groups())
    assert taken == returned == stamps >= SFREQ


def test_own_classifier_trains_on_a_recording_and_gives_commands_live(tmp_path):
    imagery_run().to_raw().save(tmp_path / "hands_raw.fif")
    source = "file:" + save(tmp_path / "use.npz", marked(imagery("right", 5, 9)), MOTOR)
    command = [sys.executable, ROOT / "examples/own_classifier.py", tmp_path / "hands_raw.fif", source]
    output = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT).stdout
    assert [line for line in output.splitlines() if line.startswith("Command")] == ["Command: right"]
