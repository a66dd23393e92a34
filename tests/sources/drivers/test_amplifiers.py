"""Each amplifier's layout, emulated over real LSL, with no settings."""

import threading

import numpy as np
import pylsl
import pytest

from rtclean.errors import UserError
from rtclean.sources import lsl
from rtclean.sources.drivers import markers as marker_sources
from rtclean.sources.drivers.lsl import matching
from tests.sources.drivers.emulators import (
    EPOC,
    PATIENCE_S,
    USBAMP,
    eeg,
    emotiv_outlet,
    emotiv_rows,
    gpype_outlet,
    hear,
    outlet,
    push_past,
    string_outlet,
    unique,
    wait_until,
)


@pytest.mark.parametrize(
    ("signal", "markers"),
    [
        ("g.USBamp-{}", "g.USBamp-{}-Markers"),
        ("g.USBamp-{}", "gUSBamp-{}Markers"),
        ("g.USBamp-UB-2016.05.{}", "gUSBamp-UB-2016.05.{}Markers"),
        ("g.USBamp-{}", "gHIamp-{}Markers"),
    ],
)
def test_usbamp_and_its_separate_marker_stream(open_input, signal, markers):
    name = signal.format(number := int(unique()[-6:], 16))
    amp = outlet(name, USBAMP, 512, source_id=f"UB-{number}")
    feed, info = open_input(f"lsl:{name}")
    assert (info.ch_names, info.refs, info.sfreq) == (tuple(USBAMP), (), 512)
    assert "g.USBamp" in info.notes[0]
    triggers = string_outlet(markers.format(number))  # a moment later
    wait_until(triggers.have_consumers)
    data, now = eeg(16, 16), pylsl.local_clock()
    amp.push_chunk(data, now)
    triggers.push_sample(["0"], now - 0.02)  # the end of a pulse
    triggers.push_sample(["3"], now - 0.01)
    heard = hear(feed, 16, lambda heard: heard.markers)
    assert np.array_equal(heard.data, data)
    assert heard.timestamps == pytest.approx(now + np.arange(-15, 1) / 512, abs=1e-9)
    assert heard.markers == [(now - 0.01, "3")]


def test_needaccess_with_two_amplifiers_a_counter_and_triggers(open_input):
    first = [(label, "EEG", "uV") for label in USBAMP[:15]] + [("Counter", "EEG", "uV")]
    second = [(f"Ch{i}", "EEG", "uV") for i in range(17, 32)] + [("EMG1", "EEG", "uV")]
    digital = ("Digital IOs", "DigitalIOs", "")
    amp = outlet(name := unique("UB-2016"), [*first, digital, *second, digital], 256)
    feed, info = open_input(f"lsl:{name}")
    assert len(info.ch_names) == 31
    assert info.refs == ("EMG1",)
    assert "g.NEEDaccess" in info.notes[0]
    data = eeg(100, 34)
    data[:, 15] = (999_950 + np.delete(np.arange(103), [70, 71, 72])) % 1_000_000
    data[:, [16, 33]] = 0
    data[20:30, 16], data[30:35, 16], data[80:, 33] = 5, 2, 1
    timestamps = push_past(amp, data)
    heard = hear(feed, 100)
    assert np.array_equal(heard.data, np.delete(data, [15, 16, 33], axis=1))
    assert heard.markers == [(timestamps[20], "5"), (timestamps[30], "2"), (timestamps[80], "1")]
    assert (heard.missed, heard.gap_rows) == ([3], [70])


@pytest.fixture
def open_running(open_input, monkeypatch):
    """Opens an amplifier that sends `data` as soon as it has a reader. Gives the stamps too."""
    monkeypatch.setattr("rtclean.sources.stream.SILENT_S", PATIENCE_S)

    def open_running(amp, name, data):
        sent = []
        sender = threading.Thread(
            target=lambda: amp.wait_for_consumers(PATIENCE_S) and sent.extend(push_past(amp, data))
        )
        sender.start()
        feed, info = open_input(f"lsl:{name}")
        sender.join()
        return feed, info, sent

    return open_running


@pytest.mark.parametrize("last", ["PO8", "EMG"])
def test_a_second_usbamps_counter_is_left_out_though_it_has_an_electrodes_label(open_running, last):
    second = [*"AF3 AF4 F7 F8 Fz FC1 FC2 FC5 FC6 CP1 CP2 CP5 CP6 Pz PO7".split(), last]  # noqa: SIM905
    counter = ("Counter", "Counter", "mod(samples,1000000)")
    amp = outlet(name := unique("UB-2016"), [*USBAMP[:15], counter, *second], unit="uV")
    data = eeg(200, 32)
    data[:, [15, 31]] = (999_950 + np.arange(200)[:, None]) % 1_000_000
    feed, info, _ = open_running(amp, name, data)
    assert (info.ch_names, info.refs) == ((*USBAMP[:15], *second[:15]), ())
    assert f"{last} (counts samples or time)" in " ".join(info.notes)
    assert np.array_equal(hear(feed, 200).data, np.delete(data, [15, 31], axis=1))


@pytest.mark.parametrize(
    ("more", "labels", "unit"),
    [
        ([], [], ""),
        (["Markers", "Misc"], [], ""),
        (["Markers", "Misc"], [*USBAMP, "DI", "Ch18"], "uV"),
    ],
)
def test_gpype_with_its_counter_in_the_place_of_an_electrode(open_running, more, labels, unit):
    amp = gpype_outlet(name := unique(), ["EEG"] * 16 + more, labels, unit)
    data = eeg(200, 16 + len(more)).astype(float)
    data[:, 15] = np.delete(np.arange(203), [170, 171, 172])
    if more:
        data[:, 16] = 0
        data[20:30, 16] = 5
    feed, info, timestamps = open_running(amp, name, data)
    assert list(info.ch_names) == (labels[:15] or [f"Ch{i}" for i in range(1, 16)])
    heard = hear(feed, 200)
    assert np.array_equal(heard.data, data[:, :15]) and heard.missed == [3]
    assert heard.markers == ([(timestamps[20], "5")] if more else [])


def test_emotiv_epoc(open_input):
    amp = emotiv_outlet(name := unique("EmotivDataStream-EEG"), EPOC)
    feed, info = open_input(f"lsl:{name}")
    assert info.ch_names == tuple(EPOC)
    assert "EmotivPRO" in info.notes[0]
    signal = eeg(300, 14) + 4200
    rows = emotiv_rows(signal, np.arange(300))
    rows[40, -1], rows[200, -2] = 22, 1
    timestamps = push_past(amp, rows, 128)
    heard = hear(feed, 300)
    assert np.array_equal(heard.data, signal)
    assert np.array_equal(heard.timestamps, timestamps)
    assert heard.markers == [(timestamps[40], "22"), (timestamps[200], "1")]
    assert heard.events == []


def test_the_highest_rate_is_decimated_with_true_stamps(open_input):
    amp = outlet(name := unique(), USBAMP, 38400)
    feed, info = open_input(f"lsl:{name}")
    assert info.sfreq == 1200
    time = np.arange(19200) / 38400
    wave = 20 * np.sin(2 * np.pi * 40 * time) + 100 * np.sin(2 * np.pi * 1190 * time)  # would fold to 10 Hz
    timestamps = push_past(amp, np.tile(wave[:, None], 16), 38400)
    heard = hear(feed, 592)
    assert np.array_equal(heard.timestamps, timestamps[::32][:592])
    assert (
        np.abs(heard.data[8:, 0] - 20 * np.sin(2 * np.pi * 40 * (heard.timestamps[8:] - timestamps[0]))).max()
        < 0.1
    )


def test_a_bare_stream_of_integers_takes_its_names_and_rate_from_the_settings(open_input):
    amp = pylsl.StreamOutlet(pylsl.StreamInfo(name := unique(), "EEG", 3, 0, "int16", name))
    with pytest.raises(UserError, match="--sfreq"):
        open_input(f"lsl:{name}")
    with pytest.raises(UserError, match="2 names for 3 columns"):
        open_input(f"lsl:{name}", sfreq=256, labels="C3,C4")
    feed, info = open_input(f"lsl:{name}", sfreq=256, labels="C3,C4,EOG")
    assert (info.ch_names, info.refs) == (("C3", "C4", "EOG"), ("EOG",))
    push_past(amp, data := eeg(20, 3).astype(np.int16))
    assert np.array_equal(hear(feed, 20).data, data)


def test_a_named_marker_stream_is_passed_on_and_a_text_stream_is_no_signal(open_input):
    amp, cues = outlet(name := unique()), string_outlet(other := unique("cues"))
    with pytest.raises(UserError, match="carries text"):
        open_input(f"lsl:{other}")
    feed, _ = open_input(f"lsl:{name}", markers=other)
    wait_until(cues.have_consumers)
    cues.push_sample(["<left> & é"], now := pylsl.local_clock())
    cues.push_sample(["0"], now)
    assert hear(feed, until=lambda heard: heard.markers[1:]).markers == [(now, "<left> & é"), (now, "0")]
    assert amp.have_consumers()


@pytest.mark.parametrize("rest", [0, 65280])
def test_a_sampled_trigger_line_gives_a_marker_only_where_it_changes(open_input, rest):
    amp, line = outlet(name := unique()), outlet(other := unique("line"), ["Trigger"])
    feed, _ = open_input(f"lsl:{name}", markers=other)
    wait_until(lambda: amp.have_consumers() and line.have_consumers())
    timestamps = push_past(line, rest + np.array([0] * 6 + [4, 4, 0, 4, 9], np.float32)[:, None])
    heard = hear(feed, until=lambda heard: "9" in dict(heard.markers).values())
    assert heard.markers == [(timestamps[6], "4"), (timestamps[9], "4"), (timestamps[10], "9")]


@pytest.mark.parametrize("scale", [1, 1e-6])
def test_eego_may_call_volts_microvolts_and_its_absent_marker_stream_is_named(open_input, monkeypatch, scale):
    monkeypatch.setattr(marker_sources, "EXPECT_S", 0)
    amp = outlet(name := f"eegoSports {(serial := unique())}")
    feed, _ = open_input(f"lsl:{name}")
    push_past(amp, scale * (data := eeg(128, 2)))
    heard = hear(
        feed, 128, lambda heard: heard.said(f"'eegoSports-{serial}_markersMarkers' has not appeared")
    )
    assert heard.data == pytest.approx(data, rel=1e-5)
    triggers = string_outlet(f"eegoSports-{serial}_markersMarkers")
    wait_until(triggers.have_consumers)
    for code in "3050":
        triggers.push_sample([code])
    assert [text for _, text in hear(feed, until=lambda heard: heard.markers[1:]).markers] == ["3", "5"]


@pytest.mark.parametrize(("form", "last"), [("double64", "CurrentTime"), ("string", "TimeSent")])
def test_an_emotiv_marker_is_its_value_at_the_time_that_it_happened(open_input, form, last):
    amp = outlet(name := unique())
    cues = outlet(other := unique("cues"), ["MarkerTime", "MarkerValue", last], 0, "", form=form)
    feed, _ = open_input(f"lsl:{name}", markers=other)
    wait_until(lambda: amp.have_consumers() and cues.have_consumers())
    values = [1798101894.5, 7, 1798101894.75]
    cues.push_sample([str(v) for v in values] if form == "string" else values, now := pylsl.local_clock())
    assert hear(feed, until=lambda heard: heard.markers).markers == [
        (pytest.approx(now - 0.25, abs=1e-6), "7")
    ]


def test_with_no_name_a_stream_of_exg_is_taken_unless_there_is_one_of_eeg():
    exg, motion, typed = lsl.as_streams(
        [
            pylsl.StreamInfo(name, kind, 8, 250, "float32", name)
            for name, kind in (("a", "ExG"), ("b", "ORN"), ("c", "eeg"))
        ]
    )
    assert matching("", [exg, motion]) == [exg] and matching("", [exg, motion, typed]) == [typed]
