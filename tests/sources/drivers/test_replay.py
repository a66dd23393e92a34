"""The paced sources, and the commands `play` and `list`."""

import subprocess
import sys

import numpy as np
import pytest
from pylsl import local_clock

from rtclean.cli import run_command
from rtclean.errors import UserError
from rtclean.io import load_signal
from rtclean.sources.drivers import replay
from rtclean.sources.simulation.subject import SimulatedSubject
from tests.sources.drivers.emulators import eeg, hear, hear_event, outlet, unique


@pytest.fixture
def recording(tmp_path):
    data, path = eeg(100, 3).astype(float), tmp_path / "session.npz"
    np.savez(path, data=data, sfreq=500.0, ch_names=["Oz", "Fp1", "EOG"], onsets=[0, 60], labels=[13, 17])
    return path, data


def test_sim_is_the_person_with_each_target_as_a_marker(open_input):
    feed, info = open_input("sim")
    assert info.ch_names == ("O1", "Oz", "O2", "Cz", *info.refs) and len(info.refs) == 5
    heard = hear(feed, 20)
    expected = SimulatedSubject().take(len(heard.data))
    assert np.array_equal(heard.data, expected.data)
    assert heard.markers == [(heard.timestamps[0], f"{expected.freq[0]:g}")]


def test_sim_takes_a_size(open_input):
    feed, info = open_input("sim:channels=64,refs=0,rate=1000", chunk=10)
    assert (len(info.ch_names), info.refs, info.sfreq) == (64, (), 1000)
    assert len(hear(feed, 1).data) % 10 == 0
    for options, words in [("chanels=3", "Did you mean 'channels'"), ("rate=fast", "needs a number")]:
        with pytest.raises(UserError, match=words):
            open_input(f"sim:{options}")


def test_a_file_comes_at_its_real_pace_and_ends(open_input, recording):
    feed, info = open_input(f"file:{recording[0]}")
    began = local_clock()
    heard = hear_event(feed, "ended")
    assert (info.name, info.refs, heard.kinds) == ("session", ("EOG",), ["ended"])
    assert np.array_equal(heard.data, recording[1])
    assert heard.timestamps - heard.timestamps[0] == pytest.approx(np.arange(100) / 500)
    assert began <= heard.timestamps[0] and heard.timestamps[-1] <= local_clock() + 0.02
    assert heard.markers == [(heard.timestamps[0], "13"), (heard.timestamps[60], "17")]


@pytest.fixture
def with_losses(tmp_path):
    """200 rows at 1000 Hz, whose counter shows that 3 samples are missing before row 50 and 40 before 121."""
    numbers = np.delete(np.arange(243), np.r_[50:53, 124:164])
    data, path = np.column_stack([eeg(200, 2), numbers]), tmp_path / "lossy.npz"
    np.savez(path, data=data, sfreq=1000.0, ch_names=["C3", "C4", "Counter"], onsets=[121], labels=[7])
    return path, numbers


@pytest.mark.parametrize("chunk", [1, 16, 500])
def test_a_file_passes_on_the_gaps_that_offline_cleaning_sees(open_input, with_losses, chunk):
    path, numbers = with_losses
    heard = hear_event(open_input(f"file:{path}", chunk=chunk)[0], "ended")
    signal = load_signal(path)
    assert np.array_equal(heard.data, signal.data)
    assert heard.gap_rows == list(signal.gaps) == [50, 121]
    assert heard.missed == [3, 40]
    assert heard.timestamps - heard.timestamps[0] == pytest.approx(numbers / 1000, abs=1e-6)
    assert heard.markers == [(heard.timestamps[121], "7")]


def test_gaps_come_again_in_a_loop_and_a_long_one_is_not_waited_out(open_input, with_losses, monkeypatch):
    monkeypatch.setattr(replay, "MAX_PAUSE_S", 0.01)
    heard = hear(open_input(f"file:{with_losses[0]}", loop=True)[0], 400)
    assert (heard.gap_rows[:4], heard.missed[:4]) == ([50, 121, 250, 321], [3, 40, 3, 40])
    assert np.diff(heard.timestamps)[[49, 120, 199]] == pytest.approx([0.004, 0.011, 0.001], abs=1e-6)


def test_a_files_trigger_column_can_be_named_by_its_new_label(open_input, tmp_path):
    data = np.column_stack([eeg(100, 2), np.repeat([0, 5, 0], [40, 10, 50])])
    np.savez(path := tmp_path / "session.npz", data=data, sfreq=1000.0, ch_names=["a", "b", "c"])
    feed, info = open_input(f"file:{path}", labels="C3,C4,Button", triggers="Button")
    heard = hear_event(feed, "ended")
    assert info.ch_names == ("C3", "C4")
    assert heard.markers == [(heard.timestamps[40], "5")]


def test_play_loops_with_markers_for_exactly_its_duration(open_input, stack, recording):
    flags = ["--name", name := unique(), "--loop", "--duration", "0.5", "--wait-for-reader", "--refs", "Fp1"]
    player = subprocess.Popen([sys.executable, "-m", "rtclean", "play", recording[0], *flags])
    stack.callback(player.kill)
    feed, info = open_input(f"lsl:{name}", stall=30)
    heard = hear_event(feed, "lost")
    assert player.wait(60) == 0
    assert (info.ch_names, info.refs) == (("Oz", "Fp1", "EOG"), ("Fp1", "EOG"))
    assert np.array_equal(heard.data, np.tile(recording[1], (3, 1))[:250])
    assert heard.missed == []
    rows = [(0, "13"), (60, "17"), (100, "13"), (160, "17"), (200, "13")]
    assert heard.markers == [(pytest.approx(heard.timestamps[row], abs=1e-6), text) for row, text in rows]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["play", "absent.edf"], "no such file"),
        (["play", "sim", "--duration", "0"], "--duration"),
        (["play", "sim", "--chunk", "0"], "chunk"),
        (["play", "sim", "--name", " "], "cannot name a stream"),
        (["list", "--wait", "0"], "--wait"),
    ],
)
def test_mistakes_exit_with_2(arguments, words, capsys):
    assert run_command(arguments) == 2
    assert words in capsys.readouterr().err


def test_list_shows_streams_ports_and_boards(capsys):
    amp = outlet(name := unique("[bold]amp"), sfreq=512)
    assert run_command(["list"]) == 0
    out = capsys.readouterr().out
    assert f"lsl:{name} (EEG, {amp.channel_count} channels, 512 Hz" in out
    assert "Serial ports" in out and "cyton(0)" in out and "streaming" not in out


@pytest.mark.parametrize("chunk", [2561, 10**9])
def test_a_chunk_too_long_to_be_live_is_refused_with_the_limit(open_input, chunk):
    with pytest.raises(UserError, match="limit is 10 s, or 2560 samples"):
        open_input("sim", chunk=chunk)
