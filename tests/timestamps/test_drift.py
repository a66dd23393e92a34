"""Drift is corrected, and a backlog is not."""

import numpy as np
import pytest

from tests.timestamps.delivery import START, as_sent, backdated, deliver, true_times


@pytest.mark.parametrize("kind", ["own", "relayed"])
def test_a_growing_backlog_is_no_drift_in_stamps_that_cannot_drift(kind):
    times = true_times(30, 256)
    timestamps = times if kind == "relayed" else backdated(times, 256, 8, 1e-3)[0]
    got = deliver(timestamps, times + 0.02 + 0.15 * np.maximum(times - START - 5, 0), 256, 8, kind=kind)
    assert as_sent(got, timestamps)
    assert got.events == []


@pytest.mark.parametrize("drift", [-0.1, -0.01, -0.003, 0.003, 0.01, 0.1])
@pytest.mark.parametrize("steady", [True, False])
def test_a_clock_that_runs_fast_or_slow_is_not_blamed_on_the_rate(drift, steady):
    times = true_times(20, 256)
    timestamps, arrivals = (times, times) if steady else backdated(times, 256, 8, 1e-3)
    got = deliver(timestamps + drift * (timestamps - START), arrivals, 256, 8)
    assert [event.message for event in got.events if "drift" not in event.message] == []
    assert got.said("drift") and np.abs(got.timestamps - timestamps)[-1000:].max() < 0.01


def test_counted_stamps_that_hide_a_loss_are_moved_once_the_delay_has_lasted():
    times = np.delete(true_times(20, 256), slice(1024, 1152))
    got = deliver(START + np.arange(len(times)) / 256, times, 256, 8)
    assert got.said("0.500 s later") and np.abs(got.timestamps - times)[-1000:].max() < 0.002


@pytest.mark.parametrize("start", [9, 11, 13])
def test_a_short_delay_is_not_added_to_a_small_one_that_has_lasted(start):
    times = true_times(25, 256)
    elapsed = times - START
    lasting = np.where(elapsed > 6, 0.02, 0)
    short = np.where((elapsed > start) & (elapsed < start + 4), 0.5, 0)
    got = deliver(times, np.maximum.accumulate(times + lasting + short), 256, 8)
    assert np.abs(got.timestamps - times).max() < 0.025


@pytest.mark.parametrize("seed", range(4))
def test_an_old_rate_is_not_taken_up_again_after_the_drift_has_changed(seed):
    times = true_times(90, 256)
    timestamps = times - 1e-4 * (times - START) - 0.01 * np.maximum(times - START - 60 - seed / 3, 0)
    got = deliver(timestamps, times, 256, 16, jitter=4e-4)
    assert np.abs(got.timestamps - times).max() < 0.02


def starved(times, start, seconds, pace):
    """Arrivals from a sender that for a while sends at this share of its rate, and then catches up."""
    slow = START + start + (times - START - start) / pace
    return np.maximum(times, np.minimum(slow, START + start + seconds + (times - START - start) / 50))


@pytest.mark.parametrize(("seconds", "pace"), [(2, 0.3), (3, 0.5), (4, 0.9)])
def test_a_sender_that_falls_behind_for_a_few_seconds_does_not_drift(seconds, pace):
    times = true_times(20, 256)
    assert np.array_equal(deliver(times, starved(times, 6, seconds, pace), 256, 4).timestamps, times)


@pytest.mark.parametrize(("start", "seconds"), [(0, 3), (1, 2), (6, 9)])
def test_a_backlog_that_passed_for_drift_leaves_no_lasting_error(start, seconds):
    times = true_times(40, 256)
    error = deliver(times, starved(times, start, seconds, 0.4), 256, 4).timestamps - times
    assert error.max() < 0.6 * seconds + 0.5 and np.abs(error[-1000:]).max() < 0.02


def test_a_backlog_that_clears_changes_no_stamp():
    times = true_times(30, 256)
    got = deliver(times, np.maximum(times, START + 5 + (times - START) / 3), 256, 8)
    assert np.array_equal(got.timestamps, times)


def falling_behind(times, by, start, seconds, back_at=np.inf):
    """Arrivals from a sender that loses ground evenly, and from `back_at` on makes it up at the same pace."""
    elapsed = times - START
    return times + by * (
        ((elapsed - start) / seconds).clip(0, 1) - ((elapsed - back_at) / seconds).clip(0, 1)
    )


@pytest.mark.parametrize(
    ("by", "start", "seconds", "back_at"),
    [(0.3, 0, 12, np.inf), (0.3, 0, 12, 20), (0.8, 0, 5, np.inf), (0.1, 0, 4, 9), (0.5, 8, 15, np.inf)],
)
@pytest.mark.parametrize("steady", [True, False])
def test_a_sender_that_falls_behind_keeps_its_stamps_and_its_rate(by, start, seconds, back_at, steady):
    times = true_times(45, 250)
    timestamps = times if steady else backdated(times, 250, 10, 5e-4)[0]
    got = deliver(timestamps, falling_behind(times, by, start, seconds, back_at), 250, 10, jitter=0.002)
    assert as_sent(got, timestamps) and got.events == []


@pytest.mark.parametrize(("by", "seconds"), [(0.15, 15), (0.8, 30), (2.0, 10)])
def test_stamps_are_given_back_once_a_ramp_that_passed_for_a_wrong_rate_has_ended(by, seconds):
    times = true_times(seconds + 25, 250)
    got = deliver(times, falling_behind(times, by, 0, seconds), 250, 10, jitter=0.002)
    assert np.array_equal(got.timestamps[-2500:], times[-2500:]) and got.said("only fallen behind")


def test_a_rate_that_is_as_far_off_as_a_backlog_is_corrected_once_it_has_lasted():
    times = true_times(90, 250)
    got = deliver(START + np.arange(len(times)) / 256, times, 256, 8, jitter=0.002)
    assert np.abs(got.timestamps - times)[24 * 250 :].max() < 0.01
    assert got.said("rate is 2") and not got.said("fallen behind")
