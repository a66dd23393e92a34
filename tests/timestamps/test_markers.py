"""A marker stays on its sample, whatever the sender's clock does. The clock is simulated."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.timestamps.delivery import START, UNIX, backdated, deliver, true_times

SFREQ, SECONDS = 256, 16
TIMES = true_times(SECONDS, SFREQ)


def signed(low, high):
    return st.builds(lambda size, sign: sign * size, st.floats(low, high), st.sampled_from([-1, 1]))


def errors(clock, on_senders_clock, size=8, jitter=0.0, wild=(), every=101, arrivals=None, seed=0):
    """Each marker's distance from its sample, and what was heard. `clock` maps true time to the sender's."""
    pushed, arrived = backdated(TIMES, SFREQ, size, jitter, seed) if jitter else (TIMES, TIMES)
    timestamps = clock(pushed)
    for row, value in wild:
        timestamps[row] += value
    rows = np.arange(5, len(TIMES) - 2 * size, every)
    stamped = clock(TIMES[rows]) if on_senders_clock else TIMES[rows]
    late = np.random.default_rng(seed).exponential(5e-4, len(rows))
    markers = list(zip(TIMES[rows] + late, stamped, map(str, rows), strict=True))
    got = deliver(timestamps, arrived if arrivals is None else arrivals, SFREQ, size, markers=markers)
    assert [text for _, text in got.markers] == [text for _, _, text in markers]
    # The sender's own jitter is in the samples' stamps, and is none of our doing.
    return np.array([time for time, _ in got.markers]) - (got.timestamps - pushed + TIMES)[rows], got


def faulty(offset=0.0, steps=(), drift=0.0, onset=0.0):
    def clock(true):
        since = true - START
        return (
            true
            + offset
            + drift * np.maximum(since - onset, 0)
            + sum(size * (since >= at) for at, size in steps)
        )

    return clock


OFFSETS = st.one_of(st.just(0.0), st.just(UNIX), signed(1.2, 1e5), st.floats(0.06, 1.2))
STEPS = st.dictionaries(st.sampled_from([2.3, 5.1, 7.7, 10.2, 13.4]), signed(0.02, 4000), max_size=3)
WILD = st.lists(
    st.tuples(st.integers(0, len(TIMES) - 20), st.sampled_from([np.nan, np.inf, 1e300, 100, -100, 0.3])),
    max_size=3,
)


@given(
    offset=OFFSETS,
    steps=STEPS,
    drift=st.one_of(st.just(0.0), signed(1e-4, 0.01)),
    onset=st.sampled_from([0.0, 4.0]),
    wild=WILD,
    size=st.sampled_from([4, 8, 16, 32]),
    jitter=st.sampled_from([0.0, 3e-4]),
    on_senders_clock=st.booleans(),
)
def test_a_marker_stays_within_20_ms_of_its_sample(
    offset, steps, drift, onset, wild, size, jitter, on_senders_clock
):
    error, got = errors(faulty(offset, steps.items(), drift, onset), on_senders_clock, size, jitter, wild)
    assert np.abs(error).max() < 0.02
    assert got.missed == []


@given(
    size=st.sampled_from([4, 8, 32]),
    jitter=st.sampled_from([0.0, 3e-4]),
    stall=st.floats(0, 5),
    seed=st.integers(0, 99),
)
def test_on_a_sound_clock_it_stays_within_2_ms_also_when_the_samples_stall(size, jitter, stall, seed):
    arrivals = backdated(TIMES, SFREQ, size, jitter, seed)[1]
    arrivals = np.where(arrivals > START + 4, np.maximum(arrivals, START + 4 + stall), arrivals)
    error, got = errors(faulty(), True, size, jitter, arrivals=arrivals, seed=seed)
    assert np.abs(error).max() < 0.002 and got.events == []


@pytest.mark.parametrize("drift", [-0.1, 0.1])
def test_a_marker_follows_its_senders_clock_however_far_off_that_runs(drift):
    error, _ = errors(faulty(drift=drift), True, every=7)
    assert np.abs(error).max() < 0.02


@pytest.mark.parametrize("clock", [faulty(5.0), faulty(-5.0), faulty(steps=[(6, 0.5)]), faulty(drift=-0.01)])
def test_a_marker_on_the_true_clock_stays_where_it_is(clock):
    _, got = errors(clock, False)
    assert [time for time, _ in got.markers] == [TIMES[int(text)] for _, text in got.markers]


def test_markers_that_are_held_up_by_as_long_as_their_clock_is_ahead_stay_on_that_clock():
    arrivals = np.maximum.accumulate(TIMES + 0.5 * (abs(TIMES - START - 10) < 3))
    rows = np.arange(5, len(TIMES) - 8, 101)
    markers = [(arrivals[row], TIMES[row] + 0.5, "cue") for row in rows]
    got = deliver(TIMES + 0.5, arrivals, SFREQ, 8, markers=markers)
    assert [time for time, _ in got.markers] == pytest.approx(got.timestamps[rows], abs=1e-6)


@pytest.mark.parametrize("wild", [np.nan, np.inf, 1e300, 0.0, START + 100, START - 100])
def test_a_marker_with_a_wild_stamp_is_set_by_its_arrival_with_a_warning(wild):
    markers = [(TIMES[row], wild if row == 600 else TIMES[row], "cue") for row in (300, 600, 900)]
    got = deliver(TIMES[:1200], TIMES[:1200], SFREQ, 8, markers=markers)
    assert [time for time, _ in got.markers] == pytest.approx(TIMES[[300, 600, 900]], abs=0.002)
    assert got.said("markers' stamps")


def test_a_marker_from_the_past_keeps_its_stamp_and_is_warned_of():
    got = deliver(TIMES, TIMES, SFREQ, 8, markers=[(START + 8, START + 3, "cue")])
    assert got.markers == [(START + 3, "cue")] and got.said("5.0 s")
