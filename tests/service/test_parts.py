"""The ring buffer, the histogram, the view and the monitor, each alone."""

import json
import threading

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rtclean.chunk import Chunk, gap
from rtclean.cleaner import Cleaned
from rtclean.service.monitoring.histogram import Histogram
from rtclean.service.monitoring.monitor import Monitor
from rtclean.service.monitoring.stats import DisplayBuffer
from rtclean.sources.ring_buffer import RingBuffer
from tests.service.running import kinds
from tests.sources.drivers.emulators import wait_until

PUT = st.tuples(st.integers(1, 25), st.booleans())


@given(st.integers(1, 12), st.lists(PUT | st.integers(1, 9), max_size=40))
def test_the_ring_keeps_the_newest_in_order_and_marks_every_hole(capacity, actions):
    ring, waiting, gaps = RingBuffer(capacity, 2), [], set()
    written = expected = 0
    for action in actions:
        if isinstance(action, tuple):
            n, after_gap = action
            numbers = np.arange(written, written + n, dtype=float)
            gaps |= {written} if after_gap else set()
            written, waiting = written + n, [*waiting, *numbers]
            events = [gap(1, 1)] if after_gap else []
            assert ring.put(Chunk(np.c_[numbers, -numbers], numbers, (), events)) == len(waiting[:-capacity])
            waiting = waiting[-capacity:]
        elif chunk := ring.take(1, action, 0):
            first, n = waiting[0], len(chunk.timestamps)
            assert n <= action and chunk.timestamps.tolist() == (-chunk.data[:, 1]).tolist() == waiting[:n]
            assert bool(chunk.events) == (first in gaps or first != expected)
            assert not gaps & set(waiting[1:n])
            waiting, expected = waiting[n:], first + n
        else:
            assert not waiting
        assert len(ring) == len(waiting)


def test_a_piece_of_a_long_chunk_knows_the_sample_that_it_waited_for():
    ring = RingBuffer(10, 1)
    for timestamps in ([1.0, 2.0], [3.0, 4.0, 5.0, 6.0, 7.0]):
        ring.put(Chunk(np.zeros((len(timestamps), 1)), np.array(timestamps)))
    assert [ring.take(1, 2, 0) and ring.awaited for _ in range(4)] == [2, 7, 7, 7]


def test_the_reader_sleeps_until_it_has_enough_or_the_ring_closes():
    ring, taken = RingBuffer(10, 1), []
    reader = threading.Thread(target=lambda: taken.extend(ring.take(3, 9, 60) for _ in "ab"))
    reader.start()
    for waiting in (0, 1, 2, 0):
        wait_until(lambda waiting=waiting: len(ring) == waiting and ring._min_samples == 3)
        ring.put(Chunk(np.zeros((1, 1)), np.zeros(1)))
    ring.close()
    reader.join()
    assert [len(chunk.timestamps) for chunk in taken] == [3, 1] and ring.finished


@given(st.lists(st.floats(1e-6, 900), min_size=1, max_size=300))
def test_percentiles_are_at_most_one_percent_too_high(seconds):
    histogram = Histogram()
    histogram.add(seconds)
    true = 1000 * np.quantile(seconds, [0.5, 0.95, 0.99, 1], method="inverted_cdf")
    found = np.array(list(histogram.summary().values()))
    assert (found >= true - 0.001).all() and (found <= 1.01 * true + 0.001).all()
    assert histogram.buckets() == [(edge, sum(s <= edge for s in seconds)) for edge, _ in histogram.buckets()]


def test_the_view_keeps_the_last_ten_seconds_and_no_more():
    view = DisplayBuffer(Monitor(), 100, ["Cz"])
    for end in range(30, 9001, 30):
        x = np.arange(end - 30.0, end)[:, None]
        view.add(x[:, 0], Cleaned(x, x, x, x < 0))
    assert view.recent().timestamps.tolist() == list(range(8000, 9000))
    assert view.recent(8995).cleaned[:, 0].tolist() == list(range(8995, 9000))
    assert len(view.recent(10**6).timestamps) == 0 and len(view._batches) <= 35


def test_the_budget_is_warned_of_once_and_cleared_when_latency_recovers():
    clock = [0.0]
    monitor, over = Monitor(20, lambda: clock[0]), []
    for age in [0.01] * 3 + [0.03] * 3 + [0.01] * 12:
        clock[0] += 1
        monitor.add_ages(np.full(100, age), np.zeros(100), np.zeros(100))
        monitor.tick()
        over.append(monitor.snapshot()["over_budget"])
    assert over[:7] == [False] * 3 + [True] * 4 and not over[-1]
    assert kinds(monitor) == ["over_budget", "within_budget"]
    assert "budget of 20 ms: p99 is 30.0 ms" in monitor.entries()[0].message
    assert monitor.snapshot()["latency_ms"]["p99"] == 30


def test_a_recurring_trouble_does_not_flood_the_log():
    clock = [0.0]
    monitor = Monitor(clock=lambda: clock[0])
    for clock[0] in np.arange(0, 5, 0.125):
        monitor.log("gap", "Gap.", recurs=True)
    assert kinds(monitor) == ["gap"] * 3
    for _ in range(500):
        monitor.log("note", "Hello.")
    assert len(monitor.entries()) == 100


def test_a_report_of_nothing_is_strict_json():
    report = json.loads(json.dumps(Monitor().snapshot(), allow_nan=False))
    assert report["latency_ms"] == {"p50": None, "p95": None, "p99": None, "max": None}
