"""The whole service in this process, between a real outlet and real inlets."""

import math
import threading
import time
from contextlib import ExitStack, closing, contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pylsl
import pytest
import pyxdf

from rtclean import Cleaner
from rtclean.channels.names import Channel
from rtclean.io import load_signal
from rtclean.methods.base import Stage
from rtclean.service import followers, loop, outlets
from rtclean.service import service as service_module
from rtclean.service.loop import MAX_LAG_S
from rtclean.sources import lsl
from rtclean.sources.drivers import lsl as lsl_driver
from tests.helpers import clenching, rms, stream
from tests.service.running import Reader, be_patient, kinds, serving
from tests.sources.drivers.emulators import Sender, eeg, outlet, push_past, string_outlet, unique, wait_until

LABELS = ("C3", "Cz", "C4", ("Jaw", "EMG", "microvolts"))
NAMES = ["C3", "Cz", "C4", "Jaw"]


@pytest.fixture
def rig(monkeypatch):
    """`rig(**flags)` starts a service on a new amplifier; `rig.read(suffix)` connects to its streams."""
    monkeypatch.setattr(lsl_driver, "SEARCHES_S", (0.1, 0.2))  # loopback answers at once
    monkeypatch.setattr(service_module, "NAMESAKE_SEARCH_S", 0.1)
    be_patient(monkeypatch)
    monkeypatch.setattr(outlets, "LINGER_S", 0.0)

    def rig(labels=LABELS, sfreq=256, **flags):
        rig.name = unique()
        rig.amplifier = outlet(rig.name, labels, sfreq)
        rig.monitor, rig.stop = stack.enter_context(serving(f"lsl:{rig.name}", **{"stall": 60, **flags}))
        rig.counts = rig.monitor.counts

    rig.read = lambda suffix="": stack.enter_context(closing(Reader(f"{rig.name}-clean{suffix}")))
    with ExitStack() as stack:
        yield rig
    vars(rig).clear()


def test_every_sample_goes_out_as_offline_with_its_stamp_quality_and_markers(rig, monkeypatch):
    monkeypatch.setattr(outlets, "LINGER_S", 60.0)
    rig((*LABELS, ("Trigger", "Markers", "")), method="rls,savgol")
    readers = clean, quality, markers = rig.read(), rig.read("-quality"), rig.read("-markers")
    data, _, during = clenching(8, 256, 3, 1)
    data = data.astype(np.float32) + 4200
    trigger = np.zeros(len(data))
    trigger[1000:1010] = 7
    timestamps = push_past(rig.amplifier, np.c_[data, trigger])
    wait_until(lambda: rig.counts["samples_in"] == len(data))
    stopping = threading.Thread(target=rig.stop)  # the last samples are held back until now
    stopping.start()
    out, times = clean.take(2048)
    shares, share_times = quality.take(2048)
    texts, text_times = markers.take(1)
    for reader in readers:
        reader.close()
    stopping.join()

    cleaner = Cleaner(256, NAMES, ["Jaw"], "rls,savgol")
    offline = [cleaner.step(data), cleaner.finish()]
    assert len(offline[1].data) > 0
    np.testing.assert_array_equal(out, np.vstack([part.data for part in offline]).astype(np.float32))
    np.testing.assert_array_equal(shares, np.vstack([part.removed for part in offline]).astype(np.float32))
    assert times.tolist() == share_times.tolist() == timestamps.tolist()
    assert shares[during].mean() > 2 * shares[~during].mean()
    assert (texts.tolist(), text_times.tolist()) == ([["7"]], [timestamps[1000]])

    info, own = clean.info, clean.info.desc().child("rtclean")
    assert (info.type(), info.nominal_srate(), info.channel_format()) == ("EEG", 256, pylsl.cf_float32)
    assert info.source_id() == f"rtclean:clean:{rig.name}-clean:{rig.name}"
    assert info.get_channel_labels() == quality.info.get_channel_labels() == NAMES[:3]
    assert (info.get_channel_units(), info.get_channel_types()) == (["microvolts"] * 3, ["EEG"] * 3)
    assert own.child_value("method") == "rls,savgol"
    assert float(own.child_value("delay_ms")) == pytest.approx(1000 * cleaner.delay, abs=0.001)


@pytest.mark.parametrize(
    ("sfreq", "method", "gathers"),
    [(1000, "wiener-net", True), (256, "wiener-net", False), (1000, "rls", False)],
)
def test_samples_wait_to_be_read_only_at_a_high_rate_and_for_a_method_with_a_delay(
    rig, monkeypatch, sfreq, method, gathers
):
    pauses = []
    monkeypatch.setattr(lsl_driver, "time", SimpleNamespace(sleep=pauses.append))
    rig(sfreq=sfreq, method=method)
    with Sender(rig.amplifier, eeg(60_000, 4), sfreq, size=1):
        wait_until(lambda: rig.counts["samples_out"] > 100)
    assert bool(pauses) == gathers and all(pause < 0.0051 for pause in pauses)


def test_single_samples_that_are_read_in_bunches_keep_their_values_and_stamps(rig):
    rig(sfreq=1000, method="regression", latency_budget=1)
    clean, data = rig.read(), eeg(1500, 4)
    with Sender(rig.amplifier, data, 1000, size=1) as sender:
        out, times = clean.take(1400)
    expected = stream(Cleaner(1000, NAMES, ["Jaw"], "regression"), data)
    np.testing.assert_array_equal(out, expected[: len(out)].astype(np.float32))
    np.testing.assert_allclose(times, sender.times[: len(out)], rtol=0, atol=1e-6)
    assert rig.counts["gaps"] == 0
    wait_until(lambda: "over_budget" in kinds(rig.monitor))
    report = rig.monitor.snapshot()
    assert report["latency_ms"]["p99"] > 0.9 * report["delay_ms"] > 50
    assert report["mean_ms"]["held"] > 25 and set(report["compute_ms"]) == {"prefilter", "regression"}


@pytest.mark.parametrize("fault", [ZeroDivisionError("oops"), np.nan])
def test_when_cleaning_fails_the_prefiltered_signal_goes_out_flagged(rig, monkeypatch, fault):
    broken = threading.Event()

    def process(self, x):
        if broken.is_set() and isinstance(fault, Exception):
            raise fault
        return x * (fault if broken.is_set() else -1)

    monkeypatch.setattr(Stage, "process", process)
    rig()
    clean, markers, data = rig.read(), rig.read("-markers"), eeg(1024, 4)
    timestamps, states = lsl.local_clock() + np.arange(-1024, 0) / 256, []
    for start, end in ((0, 256), (256, 384), (384, 1024)):
        broken.clear()
        if start == 256:
            broken.set()
        rig.amplifier.push_chunk(data[start:end], timestamps[start:end].tolist())
        out, _ = clean.take(end)
        states.append(rig.monitor.snapshot()["state"])
    texts, times = markers.take(2)
    rig.stop()
    assert states == ["uncleaned", "bypassed", "uncleaned"]
    assert texts[:, 0].tolist() == ["rtclean:bypass", "rtclean:cleaning"] and times[0] == timestamps[256]
    flagged = (timestamps >= times[0]) & (timestamps < times[1])
    cleaned = stream(Cleaner(256, NAMES, ["Jaw"], "none"), data).astype(np.float32)
    np.testing.assert_array_equal(out, np.where(flagged[:, None], -cleaned, cleaned))
    assert (rig.counts["bypasses"], rig.counts["samples_bypassed"]) == (1, flagged.sum())


def test_a_method_that_is_too_slow_builds_no_backlog(rig, monkeypatch):
    monkeypatch.setattr(loop, "MAX_LAG_S", MAX_LAG_S)
    rig()
    monkeypatch.setattr(Stage, "process", lambda self, x: time.sleep(3 * len(x) / 256) or x)
    clean = rig.read()
    push_past(rig.amplifier, eeg(384, 4))
    assert len(clean.take(384)[0]) == 384
    rig.stop()
    assert rig.counts["samples_bypassed"] > 200 and rig.counts["samples_dropped"] == 0
    assert any("cannot keep up" in entry.message for entry in rig.monitor.entries())


def test_a_stuck_method_loses_the_oldest_samples_and_says_so(rig, monkeypatch):
    monkeypatch.setattr(loop, "MAX_RING_S", 2.0)
    rig()
    stuck, freed = threading.Event(), threading.Event()
    monkeypatch.setattr(Stage, "process", lambda self, x: (stuck.set(), freed.wait(60), x)[-1])
    clean, data, timestamps = rig.read(), eeg(2001, 4), lsl.local_clock() + np.arange(-2001, 0) / 256
    rig.amplifier.push_chunk(data[:1], timestamps[0])
    assert stuck.wait(60)
    rig.amplifier.push_chunk(data[1:], timestamps[1:].tolist())
    wait_until(lambda: rig.counts["samples_dropped"] == 2000 - 512)
    freed.set()
    assert clean.take(513)[1].tolist() == [timestamps[0], *timestamps[-512:]]
    rig.stop()
    report = rig.monitor.snapshot()
    assert (report["samples_in"], report["samples_out"], report["buffer_fill_max"]) == (2001, 513, 1)
    assert "overflow" in kinds(rig.monitor)


def test_a_hang_in_a_stages_constructor_is_bypassed_until_it_returns(rig, monkeypatch):
    rig()
    hanging, freed = threading.Event(), threading.Event()
    failures = [RuntimeError("so that the stage is built again")]
    build = Stage.__init__

    def hang_and_build(*arguments):
        hanging.set()
        freed.wait(60)
        build(*arguments)

    def process(self, x):
        if failures:
            raise failures.pop()
        return -x

    monkeypatch.setattr(Stage, "__init__", hang_and_build)
    monkeypatch.setattr(Stage, "process", process)
    clean, data, timestamps = rig.read(), eeg(3000, 4), lsl.local_clock() + np.arange(-3000, 0) / 256
    rig.amplifier.push_chunk(data[:2000], timestamps[:2000].tolist())
    assert hanging.wait(60)
    monkeypatch.setattr(loop, "HUNG_AFTER_CHECKS", 5)
    clean.take(2000)
    monkeypatch.setattr(loop, "HUNG_AFTER_CHECKS", math.inf)
    wait_until(lambda: rig.monitor.snapshot()["state"] == "stalled")
    freed.set()
    wait_until(lambda: not rig.monitor.stalled)
    rig.amplifier.push_chunk(data[2000:], timestamps[2000:].tolist())
    out, times = clean.take(3000)
    rig.stop()
    plain = Cleaner(256, NAMES, ["Jaw"], "none").step(data, bypass=True).data.astype(np.float32)
    np.testing.assert_array_equal(out, np.vstack((plain[:2000], -plain[2000:])))
    assert (times.tolist(), rig.counts["samples_bypassed"]) == (timestamps.tolist(), 2000)


def test_neither_nan_nor_a_gap_poisons_the_filters(rig):
    rig(method="rls", assignments=["prefilter.low=1"])  # at 0.1 Hz, the gap's last trace takes 20 s to go
    clean, quality = rig.read(), rig.read("-quality")
    true = clenching(9, 256, 3, 1, first=9)[0].astype(np.float32) + 4200
    data, kept = true.copy(), np.r_[:1280, 1344:2304]
    data[512:520, 0], data[515, 3] = np.nan, np.inf
    data[1344:, :3] += 900  # electrodes drift while packets are lost
    timestamps = lsl.local_clock() + np.arange(-2304, 0) / 256
    for rows in np.array_split(kept, 5):
        rig.amplifier.push_chunk(data[rows], timestamps[rows].tolist())
        clean.take(np.searchsorted(kept, rows[-1]) + 1)
    (out, times), (shares, _) = clean.take(len(kept)), quality.take(len(kept))
    rig.stop()

    expected = stream(Cleaner(256, NAMES, ["Jaw"], "rls", options={"prefilter": {"low": 1}}), true)[kept]
    assert times.tolist() == timestamps[kept].tolist()
    assert abs(out).max() < 2 * abs(expected).max()
    assert rms((out - expected)[:1280, 1:]) < 0.01 and rms((out - expected)[-256:]) < 0.01
    assert np.argwhere(shares == 1).tolist() == [[row, 0] for row in range(512, 520)]
    report = rig.monitor.snapshot()
    assert (report["gaps"], report["samples_missed"]) == (1, 64)
    assert report["faulty_samples"] == {"C3": 8, "Jaw": 1}


def test_the_outlet_stays_up_while_the_source_restarts(rig):
    rig(stall=1.25)
    clean = rig.read()
    first = push_past(rig.amplifier, eeg(64, 4))
    clean.take(64)
    rig.amplifier = None
    wait_until(lambda: rig.monitor.snapshot()["state"] == "lost")
    rig.amplifier = outlet(rig.name, LABELS)
    assert rig.amplifier.wait_for_consumers(60)
    time.sleep(0.3)  # so that the new samples' stamps come after the old
    second = push_past(rig.amplifier, eeg(64, 4))
    assert clean.take(128)[1].tolist() == [*first, *second]
    assert (rig.counts["reconnects"], rig.counts["gaps"]) == (1, 1)
    assert rig.counts["samples_missed"] == round((second[0] - first[-1]) * 256) - 1


@contextmanager
def surely_finding(*names):
    """Meanwhile a search lasts until it has found these streams, and the service's start waits for them."""
    find = lsl.find_streams
    over = threading.Event()

    def find_all(seconds):
        while True:
            found = find(seconds)
            if over.is_set() or set(names) <= {stream.name for stream in found}:
                return found

    with (
        patch.object(lsl, "find_streams", find_all),
        patch.multiple(followers, FIRST_SEARCH_S=60, CONNECT_S=60),
    ):
        yield
        over.set()


def test_one_file_holds_the_cues_of_every_program_the_quality_and_a_decoders_output(rig, tmp_path):
    def streams():
        return {s["name"]: s["samples"] for s in (rig.monitor.recording or {"streams": []})["streams"]}

    def send(stream, sample, at):
        assert stream.wait_for_consumers(60)
        stream.push_sample(sample, stamp := lsl.local_clock() + at)
        return stamp

    early, passed, late, decoder = (unique(stem) for stem in ("early", "passed", "late", "decoder"))
    cues, own, other = string_outlet(early), string_outlet(passed), outlet(unique())
    with surely_finding(early, passed):
        rig(record=tmp_path / "s.xdf", markers=passed)
    (start,) = (entry.message for entry in rig.monitor.entries() if "Recording to" in entry.message)
    assert f"{early} (markers)" in start and "-quality (quality)" in start and passed not in start
    with Sender(rig.amplifier, eeg(60_000, 4), 256):
        wait_until(lambda: rig.counts["samples_out"] > 64)
        sent = [send(cues, ["<left> ü"], -0.02)]
        send(own, ["passed on"], 0)
        codes = pylsl.StreamOutlet(pylsl.StreamInfo(late, "Markers", 1, 0, "int32", late))
        labels = lsl.marker_outlet(decoder, "decisions", meta={"threshold": 0.3})
        scores = lsl.signal_outlet(
            f"{decoder}-scores", "scores", 4, [Channel("13"), Channel("17")], type="Scores"
        )
        sent += [send(codes, [7], 0), send(labels, ["17"], -2), send(scores, [0.25, 0.5], -2)]
        wait_until(lambda: streams().get(early))
        del cues  # its program is restarted
        wait_until(lambda: any(f"{early} has closed" in entry.message for entry in rig.monitor.entries()))
        cues = string_outlet(early)
        sent.append(send(cues, ["right"], 0))
        wait_until(lambda: streams()[early] == 2 and len(streams()) == 8 and all(streams().values()))
        before = rig.counts["samples_out"]
        wait_until(lambda: rig.counts["samples_out"] > before + 64)
        rig.stop()
    assert not other.have_consumers() and rig.counts["markers"] == 1 and rig.counts["samples_unrecorded"] == 0

    heard = {stream["name"]: stream["count"] for stream in rig.monitor.snapshot()["heard"]}
    assert (heard[early], heard[late], heard[f"{rig.name}-clean-markers"]) == (2, 1, 1)
    assert b"can_drop_samples" not in (tmp_path / "s.xdf").read_bytes()
    loaded = pyxdf.load_xdf(tmp_path / "s.xdf")[0]
    held = {stream["info"]["name"][0]: stream for stream in loaded}
    assert list(held)[:2] == [f"{rig.name}-clean", rig.name] and len(loaded) == 8
    assert held[f"{rig.name}-clean-quality"]["time_series"].shape == (rig.counts["samples_out"], 3)
    texts = [held[name]["time_series"] for name in (early, late, decoder, f"{rig.name}-clean-markers")]
    assert texts == [[["<left> ü"], ["right"]], [["7"]], [["17"]], [["passed on"]]]
    assert held[f"{decoder}-scores"]["time_series"].tolist() == [[0.25, 0.5]]
    stamps = np.concatenate(
        [held[name]["time_stamps"] for name in (early, late, decoder, f"{decoder}-scores")]
    )
    np.testing.assert_allclose(stamps[[0, 2, 3, 4, 1]], sent, rtol=0, atol=0.002)
    assert {"<left> ü", "7", "right", "passed on"} <= {
        text for _, text in load_signal(tmp_path / "s.xdf").markers
    }


def test_a_flag_narrows_the_recording_and_what_is_left_out_is_named(rig, tmp_path):
    wanted, unwanted = unique("wanted"), unique("unwanted")
    streams = string_outlet(wanted), string_outlet(unwanted)
    with surely_finding(wanted, unwanted):
        rig(record=tmp_path / "s.xdf", record_only=f"{wanted},absent")
    wait_until(lambda: streams[0].have_consumers() and wanted in str(rig.monitor.recording))
    rig.stop()
    names = [stream["info"]["name"][0] for stream in pyxdf.load_xdf(tmp_path / "s.xdf")[0]]
    assert names == [f"{rig.name}-clean", rig.name, f"{rig.name}-clean-markers", wanted]
    log = " ".join(entry.message for entry in rig.monitor.entries())
    assert f"{unwanted} is left out" in log and "No stream 'absent'" in log


def test_an_open_page_follows_this_sources_decoder_and_names_cues_without_reading_them(rig, monkeypatch):
    monkeypatch.setattr(followers, "PAGE_PAUSE_S", 0.05)
    cues, name = string_outlet(unique("cues")), unique("decoder")
    rig()
    ours = lsl.marker_outlet(name, "decisions", origin=rig.read().info.source_id())
    another = lsl.marker_outlet(unique(), "decisions", origin="another amplifier")
    rig.monitor.watched_at = np.inf
    assert ours.wait_for_consumers(60)
    ours.push_sample(["13"])
    wait_until(lambda: any(stream["count"] for stream in rig.monitor.snapshot()["heard"]))
    (heard,) = rig.monitor.snapshot()["heard"]
    assert (heard["name"], heard["last"], heard["cleaned"]) == (name, "13", True)
    wait_until(lambda: cues.get_info().name() in rig.monitor.unread)  # one short search may miss it
    assert not cues.have_consumers() and not another.have_consumers()
    del ours
    wait_until(lambda: not rig.monitor.snapshot()["heard"][0]["open"])


def test_another_stream_of_the_outlets_name_is_warned_of(rig, monkeypatch):
    def find_two(seconds):
        return lsl.as_streams(pylsl.resolve_byprop("name", twin.get_info().name(), minimum=2, timeout=60))

    monkeypatch.setattr(service_module, "lsl", SimpleNamespace(find_streams=find_two))
    twin = outlet(unique())
    rig(name=twin.get_info().name())
    wait_until(lambda: any("2 LSL streams are named" in entry.message for entry in rig.monitor.entries()))


def test_a_method_that_will_fail_at_the_first_artifact_is_warned_of_at_the_start(rig, monkeypatch):
    monkeypatch.setattr(Stage, "process", lambda self, x: np.where(abs(x) > 200, np.nan, x))
    rig()
    assert "failed on a test signal" in rig.monitor.entries()[kinds(rig.monitor).index("warning")].message
