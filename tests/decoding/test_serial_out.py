"""A serial device gets only the newest decision, and always gets its halt. A pseudo-terminal plays it."""

import os
import select
import signal
import time
from contextlib import closing, suppress

import numpy as np
import pytest

from rtclean.channels.names import Channel
from rtclean.cli import run_command
from rtclean.decoding import live, serial_out
from rtclean.decoding.serial_out import SerialOut
from rtclean.sources import lsl
from tests.decoding.running import PATIENCE_S, inlet_for, rtclean, said, unique, until
from tests.decoding.signals import SFREQ, VISUAL, flicker

pytestmark = pytest.mark.skipif(not hasattr(os, "openpty"), reason="there are no pseudo-terminals here")


class Device:
    def __init__(self, path):
        self.path, self.messages = path, []
        self.plug_in()

    def plug_in(self):
        self._end, self._line = os.openpty()
        self.path.symlink_to(os.ttyname(self._line))

    def unplug(self):
        self.path.unlink()
        os.close(self._end), os.close(self._line)

    def port(self, max_age=PATIENCE_S):
        return closing(SerialOut(str(self.path), 115200, max_age, self.messages.append))

    def flow(self, on):
        import termios

        termios.tcflow(self._line, termios.TCOON if on else termios.TCOOFF)

    def read(self, wait=PATIENCE_S):
        return os.read(self._end, 9999) if select.select([self._end], [], [], wait)[0] else b""

    def read_to(self, last):
        got = b""
        while not got.endswith(last):
            more = self.read()
            assert more, got
            got += more
        return got

    def hear(self, port, words):
        until(lambda: port.report() or any(words in message for message in self.messages))


@pytest.fixture
def device(tmp_path):
    yield (device := Device(tmp_path / "port"))
    with suppress(OSError):
        device.unplug()


def test_an_unplugged_port_is_reported_once_and_gets_the_newest_command_when_it_is_back(device):
    with device.port() as port:
        port.send(10, 0)  # a line feed must not be translated
        assert device.read() == b"\n"
        device.unplug()
        port.send(1, 0)
        device.hear(port, "Decisions go on over LSL")
        port.send(2, 0), port.send(3, 0)
        time.sleep(2 * serial_out.RETRY_S)
        device.plug_in()
        assert device.read() == b"\3"
    assert device.read() == b"\0" and len(device.messages) == 2 and "works again" in device.messages[1]


def test_a_halt_is_tried_until_a_stuck_port_takes_it(device):
    with device.port() as port:
        device.flow(False)
        port.send(1, 0)
        device.hear(port, "failed")
        port.halt()
        time.sleep(2 * (serial_out.RETRY_S + serial_out.STUCK_S))
        device.flow(True)
        assert device.read() == b"\0"


def test_a_halt_that_is_never_taken_is_warned_of(device, monkeypatch):
    monkeypatch.setattr(serial_out, "LAST_HALT_S", 0.3)
    with device.port() as port:
        device.flow(False)
    device.hear(port, "did not take its halt")


def test_a_command_goes_stale_with_nobody_to_say_so_and_an_old_one_is_not_sent(device):
    with device.port(max_age=0.4) as port:
        port.send(1, 0)
        assert device.read_to(b"\0") == b"\1\0"
        for age in (0.5, 5, float("nan")):
            port.send(2, age)
    assert device.read(0) == b"" and len(device.messages) == 1 and "--serial-max-age" in device.messages[0]


def test_a_crash_halts_the_device(device, monkeypatch):
    publish = live.DecisionOutlets.publish

    def failing(*arguments):
        if device.read(0):
            raise ZeroDivisionError
        return publish(*arguments)

    monkeypatch.setattr(live.DecisionOutlets, "publish", failing)
    flags = ["--freqs", "13,17,21", "--window", "0.5", "--threshold", "0", "--serial-max-age", "60"]
    with pytest.raises(ZeroDivisionError):
        run_command(["decode", "ssvep", "sim", *flags, "--name", unique("out"), "--serial", str(device.path)])
    assert device.read(0).endswith(b"\0")


def test_a_backlog_goes_to_lsl_only_and_a_signal_halts_the_device(device):
    name = unique("amp")
    outlet = lsl.signal_outlet(name, "play", SFREQ, [Channel(n, "EEG", "microvolts") for n in VISUAL])
    flags = ("--freqs", "13,17", "--wait", PATIENCE_S, "--stall", 99, "--serial-max-age", 2, "--keep-stamps")
    with rtclean("decode", "ssvep", f"lsl:{name}", *flags, "--serial", device.path) as decoder:
        labels = inlet_for(f"{name}-ssvep")
        said(decoder, "Ready")
        data = np.vstack((flicker(13, 6, size=9), flicker(17, 4, size=9)))
        outlet.push_chunk(data, (lsl.local_clock() + (np.arange(len(data)) - len(data)) / SFREQ).tolist())
        published = [labels.pull_sample(PATIENCE_S)[0][0] for _ in range(8 * 8 + 1)]
        sent = device.read_to(b"\2")
        decoder.send_signal(signal.SIGQUIT)
        assert decoder.wait(PATIENCE_S) == 0
    sent += device.read(0)
    assert published.count("13") > 30 and 1 not in sent and sent.count(2) < 4 and sent.endswith(b"\0")
