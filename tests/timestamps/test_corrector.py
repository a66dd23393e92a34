"""Stamps and losses, on a simulated clock, so that minutes of trouble take milliseconds."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtclean.timestamps.corrector import TimestampCorrector
from rtclean.timestamps.counter import SampleCounter
from rtclean.timestamps.origin import Arrival
from tests.timestamps.delivery import START, UNIX, as_sent, backdated, deliver, true_times


@pytest.mark.parametrize(("sfreq", "size"), [(128, 1), (256, 8), (512, 16), (2400, 100), (128, 128)])
def test_good_stamps_go_through_unchanged(sfreq, size):
    times = true_times(30, sfreq)
    got = deliver(times, times, sfreq, size, jitter=0.01)
    assert np.array_equal(got.timestamps, times)
    assert got.events == []


@given(seed=st.integers(0, 999), size=st.sampled_from([1, 4, 16, 32]), jitter=st.sampled_from([1e-4, 5e-3]))
def test_stamps_taken_at_each_push_are_unchanged_and_hold_no_gap(seed, size, jitter):
    times = true_times(20, 256)
    timestamps, arrivals = backdated(times, 256, size, jitter / 16 * size, seed)
    got = deliver(timestamps, arrivals, 256, size)
    assert as_sent(got, timestamps)
    assert got.missed == []


@pytest.mark.parametrize("stall", [0.05, 0.3, 0.9])
def test_a_sender_that_stalls_and_catches_up_has_lost_nothing(stall):
    times = true_times(20, 512)
    held = np.where((times > START + 8) & (times < START + 8 + stall), START + 8 + stall, times)
    timestamps, arrivals = backdated(held, 512, 16, 1e-3)
    got = deliver(timestamps, arrivals, 512, 16)
    assert got.events == []
    assert np.abs(got.timestamps - times).max() < 0.02


@given(st.dictionaries(st.integers(1, 30), st.integers(1, 90), min_size=1, max_size=5), st.integers(1, 40))
def test_every_hole_in_computed_stamps_is_counted_where_it_is(holes, size):
    keep = np.ones(4000, bool)
    for at, length in holes.items():
        keep[100 * at : 100 * at + length] = False
    times = true_times(16, 250)[keep]
    got = deliver(times, times, 250, size)
    assert np.array_equal(got.timestamps, times)
    assert got.missed == [holes[at] for at in sorted(holes)]
    assert got.gap_rows == (np.flatnonzero(np.diff(times) > 0.006) + 1).tolist()


@pytest.mark.parametrize("lost", [16, 48, 512, 2048])
@pytest.mark.parametrize("at", [256, 4096])
def test_lost_chunks_are_found_in_unsteady_stamps(lost, at):
    times = np.delete(true_times(20, 512), slice(at, at + lost))
    timestamps, arrivals = backdated(times, 512, 16, 1e-3)
    got = deliver(timestamps, arrivals, 512, 16)
    assert got.missed == [pytest.approx(lost, abs=2)]
    assert as_sent(got, timestamps)


@pytest.mark.parametrize("size", [4, 30, 120])
@pytest.mark.parametrize("split", [False, True])
def test_bursts_get_true_stamps_and_are_no_gaps(size, split):
    times = true_times(24, 250)
    arrivals = backdated(times, 250, size, 1e-3)[1]
    got = deliver(arrivals + 1e-5 * (np.arange(len(times)) % size), arrivals + 0.002, 250, size, split=split)
    assert got.missed == []
    assert got.said("bursts")
    assert np.abs(got.timestamps - times)[500:].max() < 0.006
    assert (np.diff(got.timestamps) > 0).all()


@pytest.mark.parametrize("kind", ["own", "arrival"])
@pytest.mark.parametrize("late", [0.06, 0.11])
def test_a_first_read_that_comes_late_is_no_step_of_the_clock(late, kind):
    timeline, times = TimestampCorrector(250, kind), true_times(6, 250)
    for at in range(0, len(times), 30):
        arrived = times[at + 29]
        timestamps, events = timeline.place(np.full(30, arrived), Arrival(arrived + late * (at == 0)), {})
        assert all("bursts" in event.message for _, event in events)
    assert timestamps == pytest.approx(times[-30:], abs=0.002)


@pytest.mark.parametrize("seed", [2, 5, 14, 15, 16, 23])
def test_an_overloaded_computer_is_not_taken_to_lose_samples(seed):
    rng, timeline = np.random.default_rng(seed), TimestampCorrector(250, "arrival")
    sender, reader = START + np.cumsum(rng.exponential(0.08, (2, 4000)), axis=1)  # when each gets to run
    arrivals = reader[np.searchsorted(reader, sender[np.searchsorted(sender, true_times(12, 250))])]
    for now in np.unique(arrivals):
        assert timeline.place(arrivals[arrivals == now], Arrival(now + 1e-4), {})[1] == []


@pytest.mark.parametrize("counter", [False, True])
def test_a_loss_among_bursts_is_counted_and_stamps_stay_true(counter):
    numbers = np.delete(np.arange(6000), slice(3000, 3060))
    times = START + numbers / 250
    arrivals = backdated(times, 250, 30, 1e-3)[1]
    got = deliver(arrivals, arrivals, 250, 30, counts=numbers % 256 if counter else None)
    assert got.missed == [pytest.approx(60, abs=0 if counter else 1)]
    assert np.abs(got.timestamps - times)[500 if counter else 3600 :].max() < 0.008


@pytest.mark.parametrize("lost", [256, 300, 1000])
def test_a_loss_longer_than_the_counters_turn_is_counted_in_full(lost):
    numbers = np.delete(np.arange(6000), slice(2000, 2000 + lost))
    timestamps, arrivals = backdated(START + numbers / 250, 250, 4, 1e-3)
    got = deliver(timestamps, arrivals, 250, 4, counts=numbers % 256)
    assert sum(got.missed) == lost


@pytest.mark.parametrize("step", [-3600, -5, -0.2, -0.03, 0.03, 0.2, 5, 3600])
@pytest.mark.parametrize("steady", [True, False])
def test_a_clock_step_is_taken_out(step, steady):
    times = true_times(12, 256)
    timestamps, arrivals = (times, times) if steady else backdated(times, 256, 8, 1e-3)
    got = deliver(timestamps + step * (np.arange(len(times)) >= 1600), arrivals, 256, 8)
    assert np.abs(got.timestamps - timestamps).max() < (1e-9 if steady else 0.005)
    assert got.missed == []
    assert [event.message for event in got.events if "stepped" not in event.message] == []
    assert got.said("forward" if step > 0 else "back")


@pytest.mark.parametrize("step", [-100, 100])
def test_a_step_during_a_silence_leaves_the_gap(step):
    times = np.delete(true_times(14, 256), slice(1024, 1792))
    got = deliver(times + step * (np.arange(len(times)) >= 1024), times, 256, 8)
    assert np.abs(got.timestamps - times).max() < 0.005
    assert got.missed == [pytest.approx(768, abs=1)]


@pytest.mark.parametrize("wild", [np.nan, np.inf, 1e12, 1e300, -START, 100.0, -100.0, 0.2, -0.2])
@pytest.mark.parametrize(
    ("row", "size"), [(0, 8), (3, 8), (7, 8), (201, 8), (207, 8), (0, 1), (1, 1), (200, 1)]
)
@pytest.mark.parametrize("run", [1, 8])
def test_wild_stamps_are_replaced_and_move_nothing_else(wild, row, size, run):
    times = true_times(2, 256)
    timestamps = times.copy()
    timestamps[row + (run - 1) * 8 :][:run] += wild
    got = deliver(timestamps, times, 256, size)
    assert np.abs(got.timestamps - times).max() < 0.001
    assert got.missed == []


@pytest.mark.parametrize("offset", [-START, 500.0, -86400.0, 5.0, -5.0, 1.2, -1.2, 0.06])
def test_stamps_on_another_clock_are_set_by_arrival(offset):
    times = true_times(8, 256)
    got = deliver(times + offset, times, 256, 8)
    assert np.abs(got.timestamps - times).max() < 0.003
    assert got.said("not on the LSL clock")


@pytest.mark.parametrize("offset", [-5.0, 0.5, 500.0])
def test_a_first_read_that_comes_late_does_not_set_the_clock_wrong(offset):
    times = true_times(4, 256)
    got = deliver(times + offset, np.maximum(times, START + 0.6), 256, 8)
    settled = 512 if offset == 0.5 else 0  # the oldest samples of that backlog look punctual
    assert np.abs(got.timestamps - times)[settled:].max() < 0.003


@pytest.mark.parametrize("true_rate", [128, 200, 253, 255.9, 256.1, 259, 512])
def test_stamps_counted_at_the_nominal_rate_are_held_to_the_true_one(true_rate):
    times = true_times(40, true_rate) if abs(true_rate - 256) > 1 else true_times(70, true_rate)
    got = deliver(START + np.arange(len(times)) / 256, times, 256, 8, jitter=0.002)
    error = np.abs(got.timestamps - times)
    assert error[round(10 * true_rate) :].max() < 0.02 + 8 * abs(1 / true_rate - 1 / 256)
    assert error[-1000:].max() < 0.006 + 8 * abs(1 / true_rate - 1 / 256)  # the first chunk's own drift stays
    assert got.said("drift")
    assert got.missed == []


@pytest.mark.parametrize("true_rate", [200, 250, 300])
@pytest.mark.parametrize("size", [1, 12, 64])
def test_true_stamps_at_another_rate_are_kept_and_the_rate_is_told(true_rate, size):
    timestamps, arrivals = backdated(true_times(15, true_rate), 256, size, 3e-4)
    got = deliver(timestamps, arrivals, 256, size)
    assert as_sent(got, timestamps)
    [event] = got.events
    assert float(event.message.split()[4]) == pytest.approx(true_rate, abs=0.5)


@pytest.mark.parametrize(("delay", "lasts"), [(0.05, 1.5), (1.0, 1.5), (0.5, 6)])
def test_a_slow_spell_on_the_network_changes_no_stamp(delay, lasts):
    times = true_times(30, 256)
    arrivals = np.maximum.accumulate(times + delay * ((times > START + 10) & (times < START + 10 + lasts)))
    got = deliver(times, arrivals, 256, 8)
    assert np.array_equal(got.timestamps, times)
    assert got.events == []


@pytest.mark.parametrize("scale", [1, 1e3, 1e6, 1e9])
@pytest.mark.parametrize("size", [1, 12])
def test_unix_time_in_any_unit_is_moved_onto_our_clock_with_one_warning(scale, size):
    times = true_times(3, 256)
    cue = (times[300] + 0.001, (times[300] + UNIX) * scale, "cue")
    got = deliver((times + UNIX) * scale, times, 256, size, markers=[cue])
    assert got.kinds == ["warning"] and got.said("Unix time")
    assert np.abs(got.timestamps - times).max() < 1e-5
    assert got.markers == [(pytest.approx(times[300], abs=1e-5), "cue")]


def test_a_recordings_stamps_show_its_gaps_and_steps_with_no_arrival():
    times = np.delete(true_times(6, 250), slice(500, 540))
    timestamps, corrector, events = (
        times - 7.0 * (np.arange(len(times)) >= 1000),
        TimestampCorrector(250, "recorded"),
        [],
    )
    for at in range(0, len(times), 125):
        placed, found = corrector.place(timestamps[at : at + 125], Arrival(at / 250), {})
        assert placed == pytest.approx(times[at : at + 125], abs=1e-9)
        events += [(at + row, event.kind, event.missed) for row, event in found]
    assert events == [(500, "gap", 40), (1000, "warning", 0)]


def test_counted_stamps_that_are_rounded_to_milliseconds_are_still_held():
    times = true_times(30, 253)
    got = deliver(np.round(START + np.arange(len(times)) / 256, 3), times, 256, 8)
    assert np.abs(got.timestamps - times)[-1000:].max() < 0.006


def test_another_services_stream_that_is_always_late_is_reported_once():
    times = true_times(5, 256)
    got = deliver(times, times + 3, 256, 8, kind="relayed")
    assert np.array_equal(got.timestamps, times)
    (event,) = got.events
    assert "3.0 s after their stamps" in event.message


def test_a_first_burst_that_is_read_in_pieces_is_not_taken_for_a_wrong_clock():
    times = true_times(8, 256)
    got = deliver(times, np.maximum(times, START + 3), 256, 8)
    assert np.array_equal(got.timestamps, times)
    assert got.events == []


def test_a_hole_in_old_samples_that_come_in_bursts_is_a_gap():
    times = np.delete(true_times(9, 256), slice(1280, 1344))
    got = deliver(times, START + 9 + np.minimum(np.arange(len(times)) // 448, 1) * 3.0, 256, 448)
    assert np.array_equal(got.timestamps, times) and got.missed == [64]


def test_a_program_that_pushes_each_chunk_as_it_begins_keeps_its_stamps():
    times = true_times(8, 256)
    got = deliver(times, times - 15 / 256, 256, 16)
    assert np.array_equal(got.timestamps, times) and got.events == []


@pytest.mark.parametrize(
    ("low", "top", "step"), [(0, 255, 1), (0, 127, 1), (0, 128, 1), (0, 254, 2), (1, 250, 1), (0, 999_999, 1)]
)
def test_a_counter_shows_losses_but_not_its_own_wrap(low, top, step):
    cycle = np.arange(low, top + 1, step)
    counts = cycle[(np.arange(1200) - 40) % len(cycle)].astype(float)
    counter = SampleCounter()
    assert counter.missed(counts[:500].tolist()) == {}
    assert counter.missed(np.delete(counts, [520, 600, 601, 602])[500:].tolist()) == {20: 1, 99: 3}


@pytest.mark.parametrize(("at", "lost"), [(508, 8), (512, 1), (510, 2), (254, 3), (250, 20), (256, 1)])
def test_a_loss_across_the_wrap_is_counted_even_at_the_first(at, lost):
    counts = np.delete(np.arange(900.0) % 256, slice(at, at + lost))
    assert SampleCounter().missed(counts.tolist()) == {at: lost}


@pytest.mark.parametrize(
    "counts",
    [
        np.zeros(99),
        np.arange(99) * 2 // 3,
        np.arange(2000) // 128,
        np.full(99, np.nan),
        np.random.default_rng(0).random(99),
    ],
)
def test_a_column_that_does_not_count_is_not_believed(counts):
    counter = SampleCounter()
    assert counter.missed(counts.tolist()) == {}
    assert counter.cycle is None


PACKET_NUMBERS = {
    "muse": np.repeat(np.arange(65536), 12),
    "ganglion": np.repeat(np.arange(100), 2),
    "ganglion, 19 bits": np.repeat(np.arange(100, 200), 2),
    "old ganglion": np.r_[0, np.repeat(np.arange(1, 101), 2)],
    "old ganglion, 19 bits": np.r_[0, np.repeat(np.arange(101, 201), 2)],
}


@pytest.mark.parametrize("device", PACKET_NUMBERS)
@pytest.mark.parametrize("before", [7, 60, 131])
def test_a_counter_of_packets_counts_their_samples(device, before):
    turn = PACKET_NUMBERS[device]
    counts = turn[(np.arange(1800) - before) % len(turn)].astype(float)
    starts = np.flatnonzero(np.diff(counts)) + 1
    wraps = np.flatnonzero(np.diff(counts[starts]) < 0)
    middle = wraps[4] if len(wraps) > 4 else 100
    spans = [(starts[a], starts[b]) for a, b in ((middle - 40, middle - 36), (middle - 2, middle + 4))]
    counter, found = SampleCounter(), {}
    for row, count in enumerate(np.delete(counts, np.r_[slice(*spans[0]), slice(*spans[1])]).tolist()):
        found |= dict.fromkeys([row] * len(lost := counter.missed([count])), lost.get(0))
    (a, b), (c, d) = spans
    assert found == {a: b - a, c - (b - a): d - c}
    assert counter.cycle == (len(turn) if device != "muse" or before > 120 else np.inf)


def test_a_muses_losses_are_counted_though_its_stamps_are_stretched_over_them():
    packets = np.delete(np.arange(400), np.r_[100:104, 250:256])
    times = (START + (12 * packets[:, None] + np.arange(12)) / 256).ravel()
    arrivals = times[11::12] + np.random.default_rng(0).exponential(0.004, len(packets))
    stamps = np.interp(np.arange(len(times)), np.arange(-1, len(times), 12), np.r_[START - 1 / 256, arrivals])
    got = deliver(stamps, arrivals.repeat(12), 256, 12, counts=packets.repeat(12), kind="arrival")
    assert (got.missed, got.gap_rows) == ([48, 72], [1200, 2952])
    assert np.abs(got.timestamps - times)[256:].max() < 0.005
