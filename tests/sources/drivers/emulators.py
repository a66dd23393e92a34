"""Amplifiers as their programs present them: over real LSL, and on a pseudo-terminal."""

import os
import select
import threading
import time
import uuid

import numpy as np
import pylsl
import pytest

from tests.timestamps.delivery import Heard

USBAMP = "Fp1 Fp2 F3 F4 C3 Cz C4 T3 T4 T5 T6 P3 P4 O1 Oz O2".split()  # noqa: SIM905
EPOC = "AF3 F7 F3 FC5 T7 P7 O1 O2 P8 T8 FC6 F4 F8 AF4".split()  # noqa: SIM905
INSIGHT = ["AF3", "T7", "Pz", "T8", "AF4"]
PATIENCE_S = 120


def unique(name="amp"):
    return f"{name}-{uuid.uuid4().hex[:8]}"


def eeg(n, width, seed=0):
    return np.random.default_rng(seed).normal(0, 15, (n, width)).astype(np.float32)


def outlet(name, labels=("C3", "C4"), sfreq=256, unit="microvolts", source_id=None, form="float32"):
    """Each label is a name, or (name, type, unit)."""
    info = pylsl.StreamInfo(name, "EEG", len(labels), sfreq, form, name if source_id is None else source_id)
    parent = info.desc().append_child("channels")
    for label in labels:
        node = parent.append_child("channel")
        values = (label, "EEG", unit) if isinstance(label, str) else label
        for tag, value in zip(("label", "type", "unit"), values, strict=True):
            node.append_child_value(tag, value)
    return pylsl.StreamOutlet(info, max_buffered=30)


def string_outlet(name):
    return pylsl.StreamOutlet(pylsl.StreamInfo(name, "Markers", 1, 0, "string", name))


def emotiv_outlet(name, sensors, sfreq=128):
    before = [(label, "EEG", "") for label in ("Timestamp", "Counter", "Interpolate")]
    after = [(label, "EEG", "") for label in ("HardwareMarker", "Markers")]
    return outlet(name, [*before, *sensors, *after], sfreq)


def emotiv_rows(signal, numbers, sfreq=128):
    rows = np.zeros((len(signal), signal.shape[1] + 5), np.float32)
    rows[:, 0], rows[:, 1], rows[:, 3:-2] = time.time() + numbers / sfreq, numbers % sfreq, signal
    return rows


def gpype_outlet(name, types, labels=(), unit=""):
    """As g.Pype's LSLSender, which describes no channel if none has a label and all are EEG."""
    info = pylsl.StreamInfo(name, "EEG", len(types), 256, "double64", name)
    if labels or set(types) != {"EEG"}:
        parent = info.desc().append_child("channels")
        for i, kind in enumerate(types):
            node = parent.append_child("channel")
            if labels:
                node.append_child_value("label", labels[i])
            node.append_child_value("type", kind)
            node.append_child_value("unit", unit if kind == "EEG" else "")
    info.desc().append_child("device").append_child_value("serial", "UB-2016.03.00")
    return pylsl.StreamOutlet(info, max_buffered=30)


def push_past(stream, data, sfreq=256):
    """Send `data` at once, as if its last sample had just been taken. Returns the stamps."""
    timestamps = pylsl.local_clock() + np.arange(1 - len(data), 1) / sfreq
    stream.push_chunk(data, timestamps.tolist())
    return timestamps


class Sender:
    """Pushes `data` in chunks at the rate `sfreq`, from a thread. `times` are the samples' true times.

    `stamp(times)` gives the stamps to send, and `keep` says which samples survive the journey.
    """

    def __init__(self, stream, data, sfreq, size=8, stamp=lambda times: times, keep=None):
        self.times = pylsl.local_clock() + 0.05 + np.arange(len(data)) / sfreq
        keep = np.ones(len(data), bool) if keep is None else keep
        self._stop = threading.Event()

        def send(timestamps):
            for at in range(0, len(data), size):
                rows = np.arange(at, min(at + size, len(data)))
                if self._stop.wait(max(0, self.times[rows[-1]] - pylsl.local_clock())):
                    return
                if len(rows := rows[keep[rows]]):
                    stream.push_chunk(data[rows], timestamps[rows].tolist())

        self._thread = threading.Thread(target=send, args=(stamp(self.times),))
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()


def hear(feed, samples=0, until=lambda heard: True):
    """Read until `samples` have come and `until` holds."""
    blocks, deadline = [], time.monotonic() + PATIENCE_S
    events, markers, gap_rows, count = [], [], [], 0
    heard = Heard(None, events, gap_rows, None, markers)
    while not blocks or count < samples or not until(heard):
        assert time.monotonic() < deadline, f"only {count} samples, {markers} and {events}"
        blocks.append(block := feed.read(0.1))
        gap_rows += [count for event in block.events if event.kind == "gap"]
        events += block.events
        markers += block.markers
        count += len(block.timestamps)
    heard.data = np.concatenate([block.data for block in blocks])
    heard.timestamps = np.concatenate([block.timestamps for block in blocks])
    return heard


def hear_event(feed, kind):
    return hear(feed, until=lambda heard: kind in heard.kinds)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


class Terminal:
    """A raw pseudo-terminal behind a link, which like a USB port keeps its name when plugged in again."""

    def __init__(self, link):
        self.port = str(link)
        self._link, self._ends = link, ()
        self.plug()

    def plug(self):
        tty = pytest.importorskip("tty", reason="needs a pseudo-terminal", exc_type=ImportError)
        self._ends = os.openpty()
        tty.setraw(self._ends[1])
        os.set_blocking(self._ends[0], False)
        self._link.symlink_to(os.ttyname(self._ends[1]))

    def write(self, data):
        while data:
            assert select.select([], self._ends[:1], [], PATIENCE_S)[1]
            data = data[os.write(self._ends[0], data) :]

    def read(self, timeout):
        return os.read(self._ends[0], 256) if select.select(self._ends[:1], [], [], timeout)[0] else b""

    def close(self):
        self._link.unlink(missing_ok=True)
        for end in self._ends:
            os.close(end)
        self._ends = ()


class Cyton:
    """Speaks OpenBCI's serial protocol. Channel c of sample i holds `1000 * (c + 1) - i` counts."""

    UV_PER_COUNT = 4.5e6 / (2**23 - 1) / 24

    def __init__(self, terminal, burst=10, lose=()):
        self._terminal, self._burst, self._lose = terminal, burst, lose
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def close(self):
        self._stop.set()
        self._thread.join()

    def _run(self):
        began, sent = None, 0
        while not self._stop.is_set():
            for command in self._terminal.read(0.005).decode():
                if command == "v":
                    self._terminal.write(b"OpenBCI V3 8-16 channel\n$$$")
                elif command in "bs":
                    began, sent = time.monotonic() if command == "b" else None, 0
            while began and sent + self._burst <= (time.monotonic() - began) * 250:
                numbers = [i for i in range(sent, sent + self._burst) if i not in self._lose]
                self._terminal.write(b"".join(map(self._packet, numbers)))
                sent += self._burst

    @staticmethod
    def _packet(i):
        values = b"".join((1000 * (c + 1) - i).to_bytes(3, "big", signed=True) for c in range(8))
        return bytes([0xA0, i % 256]) + values + bytes(6) + b"\xc0"
