"""BrainFlow's real drivers."""

from contextlib import closing

import numpy as np
import pytest
from pylsl import local_clock

from rtclean.errors import UserError
from rtclean.sources.drivers import brainflow as boards
from rtclean.sources.drivers.brainflow import board_names, find_board
from rtclean.sources.settings import SourceSettings
from rtclean.sources.stream import InputStream
from tests.sources.drivers.emulators import Cyton, Terminal, hear, hear_event, wait_until
from tests.timestamps.delivery import START, deliver


def test_the_cyton_driver_on_a_pseudo_terminal_with_losses_and_a_replug(
    open_input, stack, tmp_path, monkeypatch
):
    monkeypatch.setattr(boards, "GIVE_UP_S", 0.0)
    terminal = stack.enter_context(closing(Terminal(tmp_path / "cyton")))
    lost = [100, 254, 255, 256]
    with closing(Cyton(terminal, lose=lost)):
        feed, info = open_input("brainflow:cyton", board={"serial_port": terminal.port})
        heard = hear(feed, 400)
        now = local_clock()
    assert (info.sfreq, len(info.ch_names), info.refs) == (250, 8, ())
    numbers = np.delete(np.arange(len(heard.data) + 4), lost)
    assert heard.data == pytest.approx((1000 * np.arange(1, 9) - numbers[:, None]) * Cyton.UV_PER_COUNT)
    assert (heard.missed, heard.gap_rows) == ([1, 3], [100, 253])
    assert np.median(np.diff(heard.timestamps)) == pytest.approx(0.004, rel=0.1)  # sent ten at a time
    assert now - 5 < heard.timestamps[-1] <= now

    terminal.close()
    hear_event(feed, "lost")
    terminal.plug()
    with closing(Cyton(terminal)):
        assert hear_event(feed, "reconnected").missed[-1] > 250
        feed.close()


def test_the_synthetic_board_by_id(open_input):
    feed, info = open_input("brainflow:-1")
    assert (info.name, len(info.ch_names), info.refs) == ("synthetic", 16, ())
    heard = hear(feed, 50)
    assert heard.missed == [] and heard.data.std() > 1


def test_labels_name_a_boards_electrodes_and_leave_its_counter_and_marker_alone(open_input):
    labels = [*(f"E{i}" for i in range(15)), "EMG"]
    _, info = open_input("brainflow:synthetic", labels=labels)
    assert (list(info.ch_names), info.refs) == (labels, ("EMG",))


def test_playback_takes_its_connection_settings_and_ends_with_its_file(open_input, tmp_path, monkeypatch):
    from brainflow.data_filter import DataFilter

    rows = np.zeros((24, 100))
    rows[0], rows[1:9], rows[22] = np.arange(100), 10.0 * np.arange(100), 1.7e9 + np.arange(100) / 250
    DataFilter.write_file(rows, path := str(tmp_path / "cyton.tsv"), "w")
    feed, _ = open_input("brainflow:playback-file", board={"file": path, "master-board": "cyton"})
    assert np.array_equal(hear(feed, 100).data, rows[1:9].T)
    monkeypatch.setattr(boards, "GIVE_UP_S", 0.0)
    assert len(hear_event(feed, "ended").data) == 0


@pytest.mark.parametrize("name", ["cyton-daisy", "CYTON_DAISY_BOARD", "CytonDaisy", "2"])
def test_a_board_is_found_in_any_spelling(name):
    assert find_board(name) == ("cyton-daisy", 2)


def test_every_board_can_be_named_and_described():
    for name, number in board_names().items():
        assert find_board(name) == find_board(str(number)) == (name, number)
        if name != "playback-file":
            facts = boards.describe_board(number)
            assert {"sampling_rate", "timestamp_channel"} <= facts.keys()
            assert facts["timestamp_channel"] not in boards._channels(facts)


@pytest.mark.parametrize(
    ("board", "settings", "words"),
    [
        ("streaming", {}, "multicast"),
        ("-2", {}, "multicast"),
        ("playback-file", {"file": "x", "master_board": "STREAMING_BOARD"}, "multicast"),
        ("playback-file", {}, "master_board"),
        ("cytn", {}, "Did you mean 'cyton'"),
        ("emotiv-epoc", {}, "maker's LSL program"),
        ("cyton", {"serialport": "x"}, "Did you mean 'serial_port'"),
        ("cyton", {"timeout": "soon"}, "whole number"),
    ],
)
def test_mistakes_are_refused_before_anything_is_opened(board, settings, words):
    with pytest.raises(UserError, match=words):
        InputStream(f"brainflow:{board}", SourceSettings(board=settings))


def test_a_missing_or_wrong_port_says_what_to_do(open_input, tmp_path):
    with pytest.raises(UserError, match="--board serial_port="):
        open_input("brainflow:cyton")
    with pytest.raises(UserError, match=r"UNABLE_TO_OPEN_PORT.*Serial ports"):
        open_input("brainflow:cyton", board={"serial_port": str(tmp_path / "none")}, wait=0)


def test_a_boards_stamps_follow_the_wall_clock_as_it_is_at_each_read(stack, monkeypatch):
    driver = stack.enter_context(closing(boards.BrainFlowDriver("synthetic", SourceSettings())))
    driver.open()
    offset = boards.unix_offset()
    monkeypatch.setattr(boards, "unix_offset", lambda: offset + 1000)  # the wall clock has been set back
    assert driver.read(60).timestamps[-1] - local_clock() == pytest.approx(1000, abs=60)


def test_ant_boards_give_volts_and_their_own_triggers(open_input, tmp_path):
    from brainflow.data_filter import DataFilter

    rows = np.zeros((34, 400))
    rows[0], rows[32] = np.arange(400), 1.7e9 + np.arange(400) / 4096
    rows[1:29] = 1e-6 * np.random.default_rng(0).integers(-30, 30, (28, 400))
    rows[31, 200:220] = 5
    DataFilter.write_file(rows, path := str(tmp_path / "ant.tsv"), "w")
    feed, _ = open_input(
        "brainflow:playback-file", board={"file": path, "master-board": "ant-neuro-ee-511"}, decimate=1
    )
    heard = hear(feed, 400)
    assert heard.data == pytest.approx(1e6 * rows[1:29].T) and [text for _, text in heard.markers] == ["5"]


@pytest.mark.parametrize(
    ("board", "kind"),
    [("unicorn", "arrival"), ("muse-2", "arrival"), ("explore-4-chan", "arrival"), ("crown", "own")],
)
def test_stamps_are_arrival_times_unless_the_board_has_a_clock(stack, tmp_path, board, kind):
    driver = playing(tmp_path, board, np.arange(9) / 250, np.arange(9))
    assert stack.enter_context(closing(driver)).open().stamp_kind == kind


def playing(folder, board, timestamps, packets, **settings):
    from brainflow.data_filter import DataFilter

    facts = boards.describe_board(find_board(board)[1])
    rows = np.zeros((facts["num_rows"], len(packets)))
    rows[facts["timestamp_channel"]], rows[facts["package_num_channel"]] = 1.7e9 + timestamps, packets
    DataFilter.write_file(rows, path := str(folder / "board.tsv"), "w")
    settings |= {"file": path, "master-board": board}
    return boards.BrainFlowDriver("playback-file", SourceSettings(board=settings))


def test_an_explores_packet_has_one_stamp(stack, tmp_path):
    driver = playing(
        tmp_path, "explore-8-chan", np.arange(6) / 250, [7, 7, 7, 9, 9, 9], config="old_timestamps"
    )
    stack.enter_context(closing(driver)).open()
    wait_until(lambda: driver._board.get_board_data_count() == 6)
    assert np.diff(driver.read(0).timestamps) == pytest.approx([0, 0, 0.012, 0, 0], abs=1e-5)


@pytest.mark.parametrize("size", [16, 33])
def test_an_explores_stretched_stamps_are_made_true_and_hide_no_loss(size):
    packets = np.delete(np.arange(2500 // size), [30, 31, 32])
    times = (START + (size * packets[:, None] + np.arange(size)) / 250).ravel()
    arrivals = times[size - 1 :: size] + np.random.default_rng(0).exponential(0.01, len(packets))
    stretched = np.interp(np.arange(len(times)), np.arange(-1, len(times), size), [START, *arrivals])
    stamps = boards._packet_arrivals(stretched, packets.repeat(size))
    got = deliver(stamps, arrivals.repeat(size), 250, size, kind="arrival")  # even with no counter
    assert got.missed == [pytest.approx(3 * size, abs=5)]
    assert np.abs(got.timestamps - times)[-500:].max() < 0.01


def test_the_rate_is_the_one_that_the_boards_settings_leave(open_input, stack, tmp_path):
    terminal = stack.enter_context(closing(Terminal(tmp_path / "cyton")))
    with closing(Cyton(terminal)):
        feed, info = open_input("brainflow:cyton", board={"serial_port": terminal.port, "config": "~5"})
        feed.close()
    assert info.sfreq == 500
