"""What has gone wrong in other people's labs, over real LSL."""

import subprocess
import sys
import time
from contextlib import closing

import numpy as np
import pylsl
import pytest

from rtclean import Cleaner
from rtclean.channels.names import Channel
from rtclean.errors import UserError
from rtclean.sources import lsl
from rtclean.sources.drivers import lsl as lsl_driver
from rtclean.sources.stream import InputStream
from tests.sources.drivers.emulators import (
    INSIGHT,
    Sender,
    eeg,
    emotiv_outlet,
    emotiv_rows,
    hear,
    hear_event,
    outlet,
    push_past,
    unique,
    wait_until,
)

AMPLIFIER = """
import sys, time, pylsl
outlet = pylsl.StreamOutlet(pylsl.StreamInfo(sys.argv[1], "EEG", 2, 100, "float32", sys.argv[1]))
number = int(pylsl.local_clock() * 100)
while True:  # each value is its own sample's number on the clock
    number += 1
    time.sleep(max(0, number / 100 - pylsl.local_clock()))
    outlet.push_sample([number % 100_000] * 2, number / 100)
"""


def test_a_killed_source_is_reported_and_its_restart_reconnects_with_the_gap_counted(open_input, stack):
    def start():
        process = subprocess.Popen([sys.executable, "-c", AMPLIFIER, name])
        stack.callback(process.wait)
        stack.callback(process.kill)
        return process

    name = unique()
    first = start()
    feed, _ = open_input(f"lsl:{name}", stall=30)
    before = hear(feed, 10)
    first.kill()
    rest = hear_event(feed, "lost")
    assert rest.said("has closed")  # and so not by waiting for silence
    start()
    after = hear(feed, 10)
    assert after.kinds == ["reconnected", "gap"]
    last = np.concatenate([before.data, rest.data])[-1, 0]
    assert after.missed == [(after.data[0, 0] - last - 1) % 100_000]


def test_a_discoverable_but_silent_source_is_reported_and_gives_way_to_a_working_one(open_input):
    silent = outlet(name := unique())
    feed, _ = open_input(f"lsl:{name}")
    assert hear_event(feed, "lost").said("no samples for")
    working = outlet(name)
    hear(feed, until=lambda _: working.have_consumers())
    push_past(working, data := eeg(8, 2))
    heard = hear(feed, 8)
    assert heard.kinds == ["reconnected"]
    assert np.array_equal(heard.data, data)
    wait_until(lambda: not silent.have_consumers())


def test_an_inlet_that_gets_no_more_samples_is_replaced_by_a_new_one(open_input, monkeypatch):
    monkeypatch.setattr(lsl_driver, "RENEW_S", 0.4)
    amp = outlet(name := unique())
    feed, _ = open_input(f"lsl:{name}", stall=0.2)
    dead = feed._driver._inlet  # as liblsl 1.16 left it: connected, and empty for ever
    dead.pull_chunk = lambda timeout, most: (time.sleep(timeout), ())
    dead.samples_available = lambda: 0
    with Sender(amp, eeg(20_000, 2), 256):
        assert hear(feed, 8).kinds[:2] == ["lost", "resumed"]


def test_bursts_with_one_stamp_are_not_gaps_and_get_true_stamps(open_input, stack):
    amp = outlet(name := unique(), sfreq=250)
    feed, _ = open_input(f"lsl:{name}", stall=30)
    sender = stack.enter_context(Sender(amp, eeg(500, 2), 250, 25, lambda times: times[24::25].repeat(25)))
    heard = hear(feed, 500)
    assert heard.missed == []
    assert heard.said("bursts")
    assert np.abs(heard.timestamps - sender.times)[100:].max() < 0.005


def test_stamps_counted_at_a_rate_slightly_off_the_true_one_do_not_drift(open_input, stack):
    amp = outlet(name := unique())
    feed, _ = open_input(f"lsl:{name}", stall=30)
    counted = lambda times: times[0] + np.arange(len(times)) / 256  # noqa: E731
    sender = stack.enter_context(Sender(amp, eeg(20_000, 2), 248, stamp=counted))
    first = hear(feed, until=lambda heard: heard.said("drift"))
    timestamps = np.concatenate([first.timestamps, hear(feed, 500).timestamps])
    assert sender.times[len(timestamps) - 1] - counted(sender.times)[len(timestamps) - 1] > 0.1
    assert timestamps[-1] == pytest.approx(sender.times[len(timestamps) - 1], abs=0.04)


def test_unix_time_stamps_are_moved_onto_the_lsl_clock(open_input):
    amp = outlet(name := unique())
    feed, _ = open_input(f"lsl:{name}")
    true = pylsl.local_clock() + np.arange(-31, 1) / 256
    amp.push_chunk(eeg(32, 2), (true + time.time() - pylsl.local_clock()).tolist())
    heard = hear(feed, 32)
    assert heard.said("Unix time")
    assert heard.timestamps == pytest.approx(true, abs=0.02)


def test_clock_steps_in_both_directions_are_reported_and_taken_out(open_input, stack):
    amp = outlet(name := unique())
    feed, _ = open_input(f"lsl:{name}", stall=30)
    steps = np.repeat([0.0, -40.0, -40.0, -40.0, 25.0], 64)
    sender = stack.enter_context(Sender(amp, eeg(320, 2), 256, stamp=lambda times: times + steps))
    heard = hear(feed, 320)
    assert heard.said("back by 40.0") and heard.said("forward by 65.0")
    assert heard.missed == []
    assert heard.timestamps == pytest.approx(sender.times, abs=1e-6)


def test_a_measured_rate_that_disagrees_with_the_stated_one_is_warned_of(open_input, stack):
    amp = outlet(name := unique(), sfreq=256)
    feed, _ = open_input(f"lsl:{name}", stall=30)
    sender = stack.enter_context(Sender(amp, eeg(20_000, 2), 200))
    heard = hear(feed, until=lambda heard: heard.events)
    assert heard.kinds == ["warning"]
    assert heard.said("200 Hz, not the stated 256 Hz") and heard.said("--sfreq 200")
    assert np.array_equal(heard.timestamps, sender.times[: len(heard.timestamps)])


def test_timestamps_and_counters_typed_as_eeg_are_never_cleaned(open_input):
    amp = emotiv_outlet(name := unique(), INSIGHT)
    feed, info = open_input(f"lsl:{name}")
    assert Cleaner(info.sfreq, info.ch_names, info.refs, "none").out_names == INSIGHT
    push_past(amp, emotiv_rows(signal := eeg(64, 5), np.arange(64)), 128)
    assert np.array_equal(hear(feed, 64).data, signal)


@pytest.mark.parametrize(
    ("unit", "scale", "warning"),
    [("volts", 1e-6, ""), ("", 1e-6, "are V"), ("", 1e-3, "are mV"), ("", 1, "")],
)
def test_any_unit_on_a_dc_offset_becomes_microvolts(open_input, unit, scale, warning):
    amp = outlet(name := unique(), unit=unit, form="double64")
    feed, _ = open_input(f"lsl:{name}", stall=30)
    signal = eeg(600, 2).astype(float) + 4200
    push_past(amp, signal * scale)
    heard = hear(feed, 600)
    assert heard.data == pytest.approx(signal)
    assert heard.said(warning) if warning else heard.events == []


def test_a_wrong_unit_is_warned_of_and_a_wrong_rate_can_be_overridden(open_input):
    amp = outlet(name := unique(), sfreq=128, unit="microvolts")
    feed, info = open_input(f"lsl:{name}", sfreq=256, stall=30)
    assert info.sfreq == 256
    push_past(amp, (eeg(600, 2) + 4200) * 1e-6)
    assert hear(feed, 600).said("implausible")


def test_two_streams_of_one_name_are_refused_with_both_listed(stack):
    name = unique()
    amps = outlet(name, source_id=f"{name}-a"), outlet(name, source_id=f"{name}-b")
    with pytest.raises(UserError, match=f"2 LSL streams.*{name}-a.*{name}-b"):
        InputStream(f"lsl:{name}").open()
    assert stack.enter_context(closing(InputStream(f"lsl:{name}-b"))).open().source_id == f"{name}-b"
    assert [amp.have_consumers() for amp in amps] == [False, True]


def test_our_own_outlet_is_never_taken_as_input(open_input):
    amp = outlet(name := unique())
    feed, info = open_input(f"lsl:{name}")
    own = lsl.signal_outlet(name, "clean", 256, [Channel(n, "EEG", "microvolts") for n in info.ch_names])
    del amp
    hear_event(feed, "lost")
    searches = feed._driver._searches
    hear(feed, until=lambda _: feed._driver._searches > searches + 1 or own.have_consumers())
    assert not own.have_consumers()
    amp = outlet(name)
    hear(feed, until=lambda _: amp.have_consumers())
    assert not own.have_consumers()
