"""Streams whose columns must be told by their values, over real LSL."""

import threading

import numpy as np
import pylsl
import pytest

from tests.channels.sources import OTHERS, Source
from tests.sources.drivers.emulators import PATIENCE_S, hear, push_past, unique

SFREQ = 250


def amplifier(width, channels=(), form="float32"):
    info = pylsl.StreamInfo(name := unique(), "EEG", width, SFREQ, form, name)
    parent = info.desc().append_child("channels")
    for tags in channels:
        node = parent.append_child("channel")
        for tag, text in tags.items():
            node.append_child_value(tag, text)
    return pylsl.StreamOutlet(info), f"lsl:{name}"


def unicorn():
    s = Source(SFREQ, 1.2)
    return np.hstack((s.eeg() + 2e5, OTHERS["a whole tail"](s))).astype(np.float32)


@pytest.mark.parametrize("labels", ["", "Fz,C3,Cz,C4,Pz,PO7,Oz,PO8"])
def test_nameless_columns_are_judged_before_the_start_and_no_sample_is_lost(open_input, monkeypatch, labels):
    monkeypatch.setattr("rtclean.sources.stream.SILENT_S", PATIENCE_S)
    (amp, source), data, sent = amplifier(17), unicorn(), []
    data[200:, 15] += 3
    sender = threading.Thread(
        target=lambda: amp.wait_for_consumers(PATIENCE_S) and sent.extend(push_past(amp, data, SFREQ))
    )
    sender.start()
    stream, info = open_input(source, labels=labels, stall=30)
    sender.join()
    assert ",".join(info.ch_names) == (labels or "Ch1,Ch2,Ch3,Ch4,Ch5,Ch6,Ch7,Ch8")
    heard = hear(stream, len(data))
    assert np.array_equal(heard.data, data[:, :8])
    assert heard.timestamps[:200] == pytest.approx(sent[:200], abs=1e-6)
    assert heard.missed == [3]  # by the counter, which has no name either


def test_a_stream_that_is_silent_at_first_starts_and_its_other_columns_are_blanked(open_input):
    amp, source = amplifier(17)
    stream, info = open_input(source, stall=30)
    assert len(info.ch_names) == 17
    push_past(amp, data := unicorn(), SFREQ)
    heard = hear(stream, len(data))
    assert heard.said("Ch9, Ch10, Ch11, Ch12, Ch13, Ch14, Ch15, Ch16, Ch17") and heard.said("--eeg")
    assert np.array_equal(heard.data[:, :8], data[:, :8])
    assert np.isnan(heard.data[-1, [8, 13, 15]]).all()


def test_counts_are_scaled_and_a_line_that_rests_at_minus_one_gives_its_codes(open_input):
    counts = {"type": "EEG", "unit": "INT_16", "scalingfactor": "0.1", "note": "\x01<"}
    line = {"label": "triggerStream", "type": "AUX", "unit": "code"}
    amp, source = amplifier(3, [{"name": "C3", **counts}, {"label": "C4", **counts}, line], "int16")
    stream, info = open_input(source, stall=30)
    assert info.ch_names == ("C3", "C4")
    s = Source(SFREQ, 0.4)
    data = np.hstack((10 * s.eeg(2), s.constant(-1))).astype(np.int16)
    data[[20, 25, 60, 65], 2] = 7, 0, 7, 0
    timestamps = push_past(amp, data, SFREQ)
    heard = hear(stream, len(data))
    assert heard.data == pytest.approx(data[:, :2] / 10)
    assert heard.markers == [(timestamps[20], "7"), (timestamps[60], "7")]
    assert heard.said("triggerStream rests at -1")


def test_volts_are_told_once_a_railed_start_is_over(open_input):
    amp, source = amplifier(2, [{"label": "C3"}, {"label": "C4"}], "double64")
    stream, _ = open_input(source, stall=30)
    push_past(amp, np.full((100, 2), 0.1875), SFREQ)
    hear(stream, 100)
    signal = Source(SFREQ, 0.4).eeg(2) + 2e4
    push_past(amp, signal * 1e-6, SFREQ)
    assert hear(stream, 100).data == pytest.approx(signal)
