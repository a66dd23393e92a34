"""Serial lines and trigger boxes, on a pseudo-terminal."""

import threading
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pylsl import local_clock

from rtclean.errors import UserError
from rtclean.sources.drivers import serial as serial_lines
from rtclean.sources.drivers.serial import Port, parse_fields, split_line
from rtclean.sources.settings import SourceSettings
from tests.sources.drivers.emulators import Terminal, hear, hear_event


@pytest.fixture
def terminal(stack, tmp_path):
    return stack.enter_context(closing(Terminal(tmp_path / "port")))


@pytest.fixture
def on_open(terminal, monkeypatch):
    """The device sends this each time that its port is opened, as an Arduino does after its reset."""
    greeting, plain_read = {}, Port.read_bytes

    def read(port, timeout):
        got = plain_read(port, timeout)
        if greeting.get("for") is not port._port:
            greeting["for"] = port._port
            threading.Thread(target=terminal.write, args=(greeting["text"],)).start()
        return got

    monkeypatch.setattr(Port, "read_bytes", read)
    return lambda text: greeting.update(text=text)


def test_lines_with_a_header_garbage_and_a_replug(open_input, terminal, on_open):
    on_open(b"Booting...\r\nC3,C4,EMG,Trigger\r\n10,20,30,0\r\n11,25,38,0\r\n12,30,46,4\r\n")
    feed, info = open_input(f"serial:{terminal.port}", sfreq=250, stall=30)
    assert (info.ch_names, info.refs, info.sfreq) == (("C3", "C4", "EMG"), ("EMG",), 250)
    terminal.write(b"13,35,54,4\r\nbattery low\r\n14,4\xff0\r\n15,45,")
    terminal.write(b"70,0\r\n")
    heard = hear(feed, 6)
    expected = [[10, 20, 30], [11, 25, 38], [12, 30, 46], [13, 35, 54], [np.nan] * 3, [15, 45, 70]]
    assert np.array_equal(heard.data, expected, equal_nan=True)
    assert heard.markers == [(heard.timestamps[2], "4")]
    assert heard.said("Garbled") and (np.diff(heard.timestamps) > 0).all()

    terminal.close()
    hear_event(feed, "lost")
    on_open(b"1,2,3,0\n" * 3)
    terminal.plug()
    heard = hear(feed, 3)
    assert heard.kinds == ["reconnected", "gap"] and heard.data.tolist() == [[1, 2, 3]] * 3


def test_a_line_that_was_cut_by_opening_the_port_is_left_out(terminal):
    source = serial_lines.SerialDriver(terminal.port, SourceSettings(sfreq=250))
    with closing(source):
        source._port.open()
        terminal.write(b"34 5\n" + b"1234 5\n" * 3)
        assert source._listen() == ([[1234, 5]] * 3, [])


def test_the_plotters_labels_name_the_channels(open_input, terminal, on_open):
    on_open(b"Oz:1.5 EOG: -2\n" * 3)
    feed, info = open_input(f"serial:{terminal.port}", sfreq=250, unit="mV")
    assert info.ch_names == ("Oz", "EOG")
    assert hear(feed, 3).data.tolist() == [[1500, -2000]] * 3


def test_mistakes_say_what_to_do(open_input, terminal, on_open, monkeypatch):
    monkeypatch.setattr(serial_lines, "LISTEN_S", 0.5)
    on_open(b"\xf8\x80\xfe" * 20)
    with pytest.raises(UserError, match="--sfreq"):
        open_input(f"serial:{terminal.port}")
    with pytest.raises(UserError, match="--baud"):
        open_input(f"serial:{terminal.port}", sfreq=250, wait=0)
    with pytest.raises(UserError, match=r"Cannot open the serial port.*Available"):
        open_input(f"serial:{terminal.port}-not", sfreq=250, wait=0)


@given(
    st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=20),
    st.sampled_from([(",", "."), (", ", "."), (" ", "."), ("\t", "."), (";", "."), (";", ","), ("\t", ",")]),
    st.booleans(),
)
def test_any_delimiter_gives_the_same_values(values, style, trailing):
    delimiter, point = style
    line = delimiter.join(repr(value).replace(".", point) for value in values)
    if trailing:
        line += delimiter
    assert parse_fields(split_line(line.encode())) == values


def test_a_trigger_boxs_bytes_become_markers_also_after_a_replug(open_input, terminal):
    def codes(heard):
        return [text for _, text in heard.markers if text not in ("13", "17", "21")]

    feed, _ = open_input("sim", trigger_port=terminal.port)
    before = local_clock()
    terminal.write(bytes([7, 0, 7, 0, 255]))
    heard = hear(feed, until=lambda heard: len(codes(heard)) == 3)
    assert codes(heard) == ["7", "7", "255"]
    assert all(before <= stamp <= local_clock() for stamp, _ in heard.markers)
    terminal.close()
    hear(feed, until=lambda heard: heard.said("Lost the trigger box"))
    terminal.plug()
    hear(feed, until=lambda heard: heard.said("now come from"))
    terminal.write(b"1")
    assert codes(hear(feed, until=codes)) == ["49"]


def test_lines_that_come_in_parts_do_not_reconfigure_the_port(open_input, terminal, on_open, monkeypatch):
    on_open(b"1 2\n" * 3)
    feed, _ = open_input(f"serial:{terminal.port}", sfreq=250, unit="uV", stall=30)
    hear(feed, 3)
    monkeypatch.setattr(feed._driver._port._port, "_reconfigure_port", lambda: pytest.fail("reconfigured"))
    for timeout in (0.0, 0.011, 0.03):
        terminal.write(b"3 ")
        assert not len(feed.read(timeout).data)
        terminal.write(b"4\n")
        assert hear(feed, 1).data.tolist() == [[3, 4]]
