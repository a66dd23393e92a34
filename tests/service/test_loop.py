"""The loop in one thread, on a clock of its own, so that a busy computer changes nothing."""

import json
from itertools import cycle
from types import SimpleNamespace

import numpy as np
import pytest

from rtclean import Cleaner
from rtclean.chunk import Chunk
from rtclean.methods.base import Stage
from rtclean.methods.guard import BadSampleHold
from rtclean.service.loop import Loop
from rtclean.service.monitoring.monitor import Monitor
from rtclean.service.monitoring.stats import DisplayBuffer
from tests.helpers import clenching, rms
from tests.sources.drivers.emulators import eeg

SFREQ, DATA = 100, eeg(4000, 2).astype(float)


class Simulation:
    """Stands in for the source, the clock, the outlets and the recorder."""

    def __init__(self, data=DATA, sfreq=SFREQ, refs=(), method="none", prefilter=False):
        names = [*(f"E{i}" for i in range(data.shape[1] - len(refs))), *refs]
        self.data, self.timestamps, self.now, self.at = data, np.arange(len(data)) / sfreq, 0.0, 0
        self.chunks, self.shares, self.markers, self.states = [], [], [], []
        cleaner = Cleaner(sfreq, names, refs, method, prefilter)
        self.monitor = Monitor(clock=lambda: self.now)
        self.view = DisplayBuffer(self.monitor, sfreq, cleaner.out_names)
        info = SimpleNamespace(sfreq=sfreq, ch_names=names, refs=refs)
        self.recorder = SimpleNamespace(push=lambda *_: None, mark=lambda *_: None, quality=0)
        self.loop = Loop(self, info, cleaner, self, self.view, self.recorder, lambda: self.now)
        self.stats = self.loop.stats
        self.monitor.phase = "running"

    def read(self, timeout):
        rows, self.at = slice(self.at, self.at + self.size), self.at + self.size
        return Chunk(self.data[rows], self.timestamps[rows])

    def push(self, chunk, quality):
        self.chunks.append(chunk)
        self.shares.append(quality)

    def mark(self, stamp, text):
        self.markers.append((stamp, text))

    def run(self, sizes=(10,), between=0.0, backlog=True):
        """Returns the report, and leaves the state that each published sample was given in `states`."""
        take = self.loop.ring.take
        for self.size in cycle(sizes):
            if self.at >= len(self.data):
                break
            if backlog:
                self.loop.acquire(0)
            else:  # the samples come while the loop waits for them
                self.loop.ring.take = lambda *how: (self.loop.acquire(0) and take(*how)) or None
            while self.loop.clean(0):
                self.now += between
                self.loop.ring.take = take
            self.monitor.contain("Monitoring", self.stats.update)
            now = self.monitor.snapshot()
            self.states += [now["state"]] * (now["samples_out"] - len(self.states))
            assert now["samples_held"] == len(self.loop._held)
        self.loop.finish()
        self.monitor.stop()
        self.out, self.times = (np.concatenate([chunk[i] for chunk in self.chunks]) for i in (0, 1))
        report = json.loads(json.dumps(self.monitor.snapshot(), allow_nan=False))
        assert report["samples_out"] == len(self.out) == len(self.data) - report["samples_dropped"]
        return report

    def logged(self, kind):
        return [entry.message for entry in self.monitor.entries() if entry.kind == kind]


@pytest.fixture
def drive(monkeypatch):
    """Runs DATA through a stage that calls `act(second)` for its seconds of work, or to raise."""

    def drive(act, **how):
        def process(self, x):
            sim.now += act(sim.loop._signal_s - len(x) / SFREQ + 1e-9)
            return -x

        sim = Simulation()
        monkeypatch.setattr(Stage, "process", process)
        report = sim.run(**how)
        np.testing.assert_array_equal(abs(sim.out), abs(DATA))
        uncleaned = (sim.out == DATA).all(axis=1)
        assert report["samples_bypassed"] == uncleaned.sum()
        return sim, uncleaned

    return drive


def test_a_lasting_failure_is_said_once_and_retried_ever_more_rarely(drive):
    tries = []

    def act(second):
        if 2 <= second < 12:
            tries.append(second)
            raise MemoryError("no room")
        return 0

    sim, uncleaned = drive(act)
    ((began, _), (ended, _)), (reason,) = sim.markers, sim.logged("bypass")
    assert began == 2 and "NOT CLEANING: none failed (MemoryError: no room)" in reason
    assert np.diff([*tries, ended]) == pytest.approx([1, 2, 4, 8], abs=0.21)
    assert np.flatnonzero(uncleaned).tolist() == list(range(200, round(ended * SFREQ)))


def test_a_slow_method_is_bypassed_before_it_is_a_second_behind(drive):
    sim, uncleaned = drive(lambda second: 0.2 if 2 <= second < 3.5 else 0.01)
    ((began, _), (ended, _)) = sim.markers
    assert 2.5 <= began < 3 and "cannot keep up" in sim.logged("bypass")[0]
    assert ended < 4 and not uncleaned[400:].any()


def test_an_outage_is_not_work_even_if_the_next_samples_are_there_at_once(drive):
    sim, uncleaned = drive(lambda second: 0.02, between=5.0)
    assert not sim.markers and not uncleaned.any()


def test_one_pause_of_the_whole_computer_is_no_reason_to_stop_cleaning(drive):
    sim, uncleaned = drive(lambda second: 5 if second < 0.01 else 0.02, sizes=(10, 1, 10))
    assert not sim.markers and not uncleaned.any()


@pytest.mark.parametrize("backlog", [True, False])
def test_time_between_steps_counts_only_while_samples_are_waiting(drive, backlog):
    _, uncleaned = drive(lambda second: 0.06, between=0.06, backlog=backlog, sizes=(1000 if backlog else 10,))
    assert uncleaned.any() == backlog


def test_a_bypass_lasts_until_the_new_stage_has_warmed_up(monkeypatch):
    data, truth, during = clenching(16, 256, 8, 0, first=4, every=3.5)
    # The second warm-up falls in a clench, and the doubt about that is another matter.
    monkeypatch.setattr("rtclean.methods.wiener.lasting.TENSE", "")
    sim = Simulation(data, 256, method="wiener-net", prefilter=True)
    stage = sim.loop._cleaner._stages[0]
    process = stage.process
    stage.process = lambda x: 1 / 0 if sim.at > 6 * 256 else process(x)
    report = sim.run(sizes=(8,))
    (began, first), (ended, second) = sim.markers
    assert (first, second) == ("rtclean:bypass", "rtclean:cleaning") and ended - began > 2
    flagged, states = (sim.times >= began) & (sim.times < ended), np.array(sim.states)
    assert (report["bypasses"], report["samples_bypassed"]) == (1, flagged.sum())
    assert (states == "bypassed").tolist() == flagged[: len(states)].tolist()
    assert 256 < report["samples_warming"] == (states == "warming").sum() == np.argmax(states == "cleaning")
    plain = Cleaner(256, sim.view.ch_names, method="none").process(data)
    for chosen, cleaned in ((flagged, False), (sim.times >= ended, True)):
        rows = during & chosen
        assert (rms((sim.out - truth)[rows]) < 0.6 * rms((plain - truth)[rows])) == cleaned


def test_faulty_references_are_named_and_a_method_with_none_left_says_so():
    data = clenching(12, 256, 3, 2)[0]
    data[512:2048, 3], data[1024:2048, 4], data[2560:2570, 3:] = 0, np.nan, np.nan
    sim = Simulation(data, 256, ("Jaw", "Neck"), "rls", prefilter=True)
    report = sim.run(sizes=(8,))
    assert set(report["faulty_samples"]) == {"Jaw", "Neck"} and "Jaw" in sim.logged("faulty")[0]
    degraded = np.flatnonzero(np.array(sim.states) == "degraded")
    assert 1024 < degraded[0] < 1100 and degraded[-1] == 2047 and len(degraded) == report["samples_degraded"]
    again = sim.states.index("cleaning", 2048)
    assert sim.markers == [(degraded[0] / 256, "rtclean:degraded"), (again / 256, "rtclean:cleaning")]
    assert "no working reference" in sim.logged("degraded")[0]


def test_the_service_names_a_humming_electrode_once_and_says_when_it_is_mended():
    data = clenching(24, 256, 6, 0)[0]
    data[:2560, 2] += 800 * np.sin(2 * np.pi * 60 / 256 * np.arange(2560))
    sim = Simulation(data, 256, prefilter=True)
    report = sim.run(sizes=(64,))
    ((found,), (mended,)) = sim.logged("electrode"), sim.logged("mended")
    assert "E2: hum. Poor contact" in found and "E2: ok" in mended
    assert [electrode["verdict"] for electrode in report["channels"].values()] == ["ok"] * 6


def test_a_stages_doubt_reaches_the_status_and_the_quality_stream(monkeypatch):
    sim = Simulation()
    monkeypatch.setattr(
        Stage, "doubt", property(lambda _: "It cannot tell." if 1000 < sim.at <= 2000 else "")
    )
    assert sim.run()["samples_degraded"] == 1000 and sim.logged("degraded") == ["It cannot tell."]
    assert np.flatnonzero(np.vstack(sim.shares).min(axis=1) == 0.5).tolist() == list(range(1000, 2000))


def test_a_stage_that_swallows_its_samples_is_bypassed(monkeypatch):
    sim = Simulation()
    monkeypatch.setattr(Stage, "process", lambda self, x: x[:0])
    assert sim.run()["samples_bypassed"] == len(DATA) and "keeps its samples" in sim.logged("bypass")[0]
    np.testing.assert_array_equal(sim.out, DATA)


@pytest.mark.parametrize("part", ["prefilter", "outlet"])
def test_samples_lost_on_the_way_are_counted_and_the_rest_keep_their_stamps(monkeypatch, part):
    sim = Simulation()
    owner, name = (BadSampleHold, "process") if part == "prefilter" else (Simulation, "push")
    work = getattr(owner, name)

    def fail_once(self, x, *more):
        if sim.at == 500 and len(x):
            raise ZeroDivisionError
        return work(self, x, *more)

    monkeypatch.setattr(owner, name, fail_once)
    assert sim.run()["samples_dropped"] == 10 and "ZeroDivisionError" in sim.logged("overflow")[0]
    np.testing.assert_array_equal(sim.out, DATA[np.rint(sim.times * SFREQ).astype(int)])


@pytest.mark.parametrize("part", ["stats.add", "stats.update", "view.add", "recorder.push"])
def test_a_fault_in_the_books_is_counted_and_stops_nothing(part):
    sim, (*path, name) = Simulation(), part.split(".")
    owner = sim
    for step in path:
        owner = getattr(owner, step)
    setattr(owner, name, lambda *_: 1 / 0)
    assert sim.run()["monitoring_errors"] >= 400 and "ZeroDivisionError" in sim.logged("fault")[0]
    np.testing.assert_array_equal(sim.out, DATA)


def test_a_sample_is_held_for_half_a_chunk_and_the_methods_delay():
    sim = Simulation(sfreq=200, method="savgol")
    report = sim.run(sizes=(5,))
    assert report["mean_ms"]["held"] == pytest.approx(10 + 1000 * sim.loop._cleaner.delay, abs=0.1)


def test_wild_stamps_go_out_with_a_warning_and_spoil_no_figure():
    sim = Simulation()
    sim.timestamps[[5, 99, 500, 777, 1209]] = np.nan, np.inf, 1e300, -np.inf, -1e18
    report = sim.run(between=0.1)
    assert (report["wild_stamps"], report["monitoring_errors"]) == (5, 0) and sim.logged("warning")
    assert abs(report["latency_ms"]["max"]) < 200 and abs(report["mean_ms"]["held"]) < 200
    np.testing.assert_array_equal(sim.times, sim.timestamps)
    assert np.isfinite(sim.view.recent().timestamps).all()
