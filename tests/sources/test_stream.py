"""A source that is late, pauses, or comes back changed."""

import socket
import threading

import numpy as np
import pylsl
import pytest

from rtclean.channels.names import Channel
from rtclean.errors import UserError
from rtclean.sources import lsl
from rtclean.sources.drivers.lsl import RemoteClock, matching
from rtclean.sources.settings import SourceSettings, parse_source, unused_settings
from rtclean.sources.stream import InputStream
from tests.sources.drivers.emulators import (
    PATIENCE_S,
    Sender,
    eeg,
    hear,
    hear_event,
    outlet,
    push_past,
    string_outlet,
    unique,
)


def test_a_late_source_is_announced_and_then_read(stack):
    name, said, amps = unique(), [], []
    feed = InputStream(f"lsl:{name}", SourceSettings(wait=float("inf")))
    stack.callback(feed.close)
    info = feed.open(lambda text: (said.append(text), amps.append(outlet(name))))
    assert said == [f"Waiting for lsl:{name}, until it appears."]
    assert info.name == name
    timestamps = push_past(amps[0], data := eeg(4, 2))
    heard = hear(feed, 4)
    assert np.array_equal(heard.data, data) and np.array_equal(heard.timestamps, timestamps)


def test_an_unknown_stream_lists_those_there_are_and_a_wait_can_be_cancelled():
    amp, cancel = outlet(name := unique()), threading.Event()
    cancel.set()
    with pytest.raises(UserError, match=f"Unknown LSL stream '{name}x'. Did you mean '{name}'.*Available"):
        InputStream(f"lsl:{name}x", SourceSettings(wait=float("inf"))).open(cancel=cancel)
    assert not amp.have_consumers()


@pytest.mark.parametrize("source", ["", "lls:x", "file:", "serial:", "recording.edf"])
def test_an_unknown_kind_of_source_lists_the_kinds(source):
    with pytest.raises(UserError, match="lsl:NAME, brainflow:BOARD, serial:PORT, cortex:, file:PATH, sim"):
        InputStream(source)


def test_a_setting_that_the_source_cannot_use_is_named_at_the_start(open_input):
    amp = outlet(unique())
    _, info = open_input(f"lsl:{amp.get_info().name()}", loop=True, stall=30)
    assert [note for note in info.notes if "no effect" in note] == [
        "--loop has no effect on lsl sources, only on: file."
    ]


@pytest.mark.parametrize(
    ("source", "flags"),
    [
        ("lsl:amp", "baud board cortex-port cortex-ca loop chunk"),
        ("brainflow:cyton", "baud cortex-port cortex-ca loop chunk"),
        ("serial:COM3", "board cortex-port cortex-ca loop chunk"),
        ("cortex:", "baud board loop chunk"),
        ("file:a.edf", "wait stall baud board cortex-port cortex-ca"),
        ("sim", "wait stall baud board cortex-port cortex-ca loop"),
    ],
)
def test_each_kind_of_source_names_the_settings_that_it_leaves_unused(source, flags):
    values = {"wait": 1, "stall": 2, "baud": 9600, "board": {"timeout": 5}, "cortex_port": 1}
    settings = SourceSettings(**values, cortex_ca="root.pem", loop=True, chunk=8, sfreq=250, refs="EOG")
    notes = unused_settings(parse_source(source), settings)
    assert [note.split()[0].removeprefix("--") for note in notes] == flags.split()
    assert unused_settings(parse_source(source), SourceSettings(baud=115200, loop=False)) == []


def test_a_trigger_boxs_baud_rate_is_unused_without_its_port():
    sim = parse_source("sim")
    assert "without --trigger-port" in unused_settings(sim, SourceSettings(trigger_baud=9600))[0]
    assert unused_settings(sim, SourceSettings(trigger_baud=9600, trigger_port="COM3")) == []


def test_a_pause_is_reported_and_its_gap_counted_without_a_reconnection(open_input, stack):
    amp = outlet(name := unique())
    feed, _ = open_input(f"lsl:{name}", stall=0.4)
    keep = np.repeat([True, False, True], [64, 256, 32])
    sender = stack.enter_context(Sender(amp, eeg(352, 2), 256, keep=keep))
    heard = hear(feed, 96)
    assert "reconnected" not in heard.kinds and {"lost", "resumed"} <= set(heard.kinds)
    assert np.array_equal(heard.timestamps, sender.times[keep])
    assert (heard.missed, heard.gap_rows) == ([256], [64])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"sfreq": 512}, "512 Hz instead of 256 Hz"),
        ({"labels": ["C3", "C4", "Cz"]}, "3 channels instead of 2"),
        ({"labels": ["C4", "C3"]}, "C4, C3 instead of C3, C4"),
        ({"unit": "volts"}, "units"),
    ],
)
def test_a_source_that_returns_changed_is_never_mixed_in(open_input, change, words):
    amp = outlet(name := unique())
    feed, _ = open_input(f"lsl:{name}", stall=30)
    del amp
    hear_event(feed, "lost")
    other = outlet(name, **change)
    with Sender(other, eeg(20_000, other.channel_count), 256):
        heard = hear_event(feed, "mismatch")
    assert heard.said(words)
    assert len(heard.data) == 0
    if "sfreq" in change:  # one of them is enough to show that the right one is still welcome
        del other
        with Sender(outlet(name), np.full((20_000, 2), 7.0), 256):
            heard = hear(feed, 8)
        assert "reconnected" in heard.kinds and (heard.data == 7).all()


def test_the_markers_of_a_source_that_is_not_used_are_not_used_either(open_input):
    amp, cues = outlet(name := unique()), string_outlet(f"{name}-Markers")
    feed, _ = open_input(f"lsl:{name}", stall=30)
    del amp
    hear_event(feed, "lost")
    del cues
    amp, cues = outlet(name, sfreq=512), string_outlet(f"{name}-Markers")
    hear_event(feed, "mismatch")
    assert not cues.wait_for_consumers(1.5)
    amp = outlet(name)
    hear(feed, until=lambda _: amp.have_consumers() and cues.have_consumers())
    cues.push_sample(["5"], now := pylsl.local_clock())
    assert hear(feed, until=lambda heard: heard.markers).markers == [(now, "5")]


def test_another_amplifier_of_the_same_name_does_not_stand_in_for_a_lost_one(open_input):
    amp = outlet(name := unique(), source_id=unique("first"))
    feed, _ = open_input(f"lsl:{name}", stall=30)
    neighbour = outlet(name, source_id=unique("second"))
    push_past(amp, eeg(4, 2))
    hear(feed, 4)
    del amp
    hear_event(feed, "lost")
    restarted = outlet(name, source_id=unique("new-with-each-start"))
    hear(feed, until=lambda _: restarted.have_consumers() or neighbour.have_consumers())
    assert not neighbour.have_consumers()


def test_another_services_cleaned_stream_can_be_read(open_input):
    cleaned = lsl.signal_outlet(name := unique("clean"), "clean", 256, [Channel("Oz", "EEG", "microvolts")])
    feed, _ = open_input(f"lsl:{name}")
    push_past(cleaned, data := eeg(4, 1))
    assert np.array_equal(hear(feed, 4).data, data)


def test_stamps_can_be_kept_as_they_are(open_input):
    amp = outlet(name := unique())
    feed, _ = open_input(f"lsl:{name}", keep_stamps=True)
    amp.push_chunk(eeg(4, 2), (timestamps := [1.7e9 + i / 256 for i in range(4)]))
    heard = hear(feed, 4)
    assert heard.timestamps.tolist() == timestamps and heard.kinds == ["warning"]


def test_with_no_name_the_raw_eeg_stream_is_meant():
    def stream(name, type, source_id):
        return lsl.Stream(name, type, 2, 256, source_id, "pc", name, True, None)

    streams = [stream("a", "EEG", "1"), stream("b", "EEG", "rtclean:clean:b"), stream("c", "Gaze", "2")]
    assert matching("", streams) == matching("a@pc", streams) == matching("1", streams) == streams[:1]


class RemoteInlet:
    """liblsl's measurement of another computer's clock, which is only there if it is waited for."""

    def __init__(self, measured):
        self.measured, self.waited = measured, False

    def time_correction(self, timeout):
        self.waited |= timeout > 0.64
        if not self.waited:
            raise pylsl.util.TimeoutError
        return self.measured


@pytest.mark.parametrize("host", ["another-computer", socket.gethostname()])
def test_another_computers_clock_is_measured_first_and_only_its_drift_is_followed(host):
    clock = RemoteClock(remote := RemoteInlet(1e5), host)
    assert clock.offset(pylsl.local_clock() - 1e5 - 0.3) == 1e5  # a late sample stays as late as it is
    for measured, offset in [(1e5 + 0.001, 1e5 + 0.001), (3.0, 1e5 + 0.001), (3.001, 1e5 + 0.002)]:
        remote.measured, clock._due = measured, 0.0
        assert clock.offset(71.0) == pytest.approx(offset, abs=1e-9)
    assert clock.offset(1.7e9) == 0


def test_this_computers_clock_is_not_waited_for():
    clock = RemoteClock(remote := RemoteInlet(1e-4), socket.gethostname())
    assert clock.offset(pylsl.local_clock()) == 0 and not remote.waited


@pytest.mark.parametrize(
    ("wrong", "right"), [("old", "old"), ("old", "new"), ("other", "old"), ("other", "new")]
)
def test_the_right_source_is_taken_back_while_a_wrong_one_of_its_name_stays(open_input, wrong, right):
    amp = outlet(name := unique(), source_id=f"{name}-old")
    feed, _ = open_input(f"lsl:{name}", stall=30)
    del amp
    hear_event(feed, "lost")
    other = outlet(name, sfreq=512, source_id=f"{name}-{wrong}")
    hear_event(feed, "mismatch")
    with Sender(outlet(name, source_id=f"{name}-{right}"), np.full((20_000, 2), 7.0), 256):
        assert (hear(feed, 8).data == 7).all() and not other.have_consumers()


@pytest.mark.parametrize(
    ("markers", "companion"), [("{}-markers", True), ("lsl:{}-markers", True), ("{}2", False)]
)
def test_the_sources_own_marker_stream_is_known_as_such_however_it_is_named(open_input, markers, companion):
    amp = outlet(unique())
    name = amp.get_info().name()
    cues = string_outlet(markers.format(name).removeprefix("lsl:"))
    feed, _ = open_input(f"lsl:{name}", markers=markers.format(name))
    assert cues.wait_for_consumers(PATIENCE_S)
    [(clock, _)] = feed._marker_clocks
    assert (clock._prior > 0) == companion  # its stamps are then expected on the sender's clock


@pytest.mark.parametrize("offset", [5.0, -5.0, 3000.0])
def test_markers_on_the_senders_wrong_clock_stay_on_their_samples(open_input, stack, offset):
    amp, cues = outlet(name := unique()), string_outlet(f"{name}-markers")
    feed, _ = open_input(f"lsl:{name}", stall=30)
    sender = stack.enter_context(Sender(amp, eeg(20_000, 2), 256, stamp=lambda times: times + offset))
    first = hear(feed, 8)
    row = np.searchsorted(sender.times, pylsl.local_clock())
    cues.push_sample(["cue"], sender.times[row] + offset)
    rest = hear(feed, row + 1 - len(first.data), lambda heard: heard.markers)
    assert rest.markers == [
        (pytest.approx(np.append(first.timestamps, rest.timestamps)[row], abs=1e-6), "cue")
    ]
    assert first.said("not on the LSL clock")


def test_a_source_is_not_lost_because_the_reader_was_suspended(stack):
    amp, asleep_s = outlet(name := unique()), 0.0
    feed = InputStream(f"lsl:{name}", SourceSettings(stall=60), clock=lambda: lsl.local_clock() + asleep_s)
    stack.callback(feed.close)
    feed.open()
    push_past(amp, eeg(4, 2))
    hear(feed, 4)
    asleep_s = 100.0
    assert not feed.read(0.01).events and not feed.read(0.01).events
