"""The parts of a live decoder: windows and the quality stream."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtclean.channels.names import Channel
from rtclean.decoding import quality
from rtclean.decoding.readers import Windows
from rtclean.errors import UserError
from rtclean.sources import lsl
from tests.decoding.running import unique, until


def pushed(windows, numbers):
    return [(x[:, 0].copy(), stamps[-1]) for x, stamps in windows.push(numbers[:, None], numbers / 10)]


@given(st.sampled_from([125, 160, 250, 256]), st.lists(st.integers(0, 1000), max_size=20))
def test_windows_end_every_125_ms_however_the_signal_is_chunked(sfreq, cuts):
    windows = Windows(sfreq, sfreq, 1)
    found = [w for part in np.split(np.arange(1000.0), sorted(cuts)) for w in pushed(windows, part)]
    ends = np.array([x[-1] for x, _ in found])
    assert np.abs(ends - (sfreq - 1 + np.arange(len(ends)) * sfreq / 8)).max() <= 0.5
    assert 999 - ends[-1] <= sfreq / 8
    for x, stamp in found:
        assert (x == np.arange(x[-1] - sfreq + 1, x[-1] + 1)).all() and stamp == x[-1] / 10


@pytest.mark.parametrize("missed", [3, 10**9])
def test_missing_samples_keep_their_place(missed):
    windows = Windows(80, 40, 1)
    pushed(windows, np.arange(40.0))
    windows.skip(missed)
    ((x, _),) = pushed(windows, 40.0 + missed + np.arange(10))
    expected = np.arange(10.0, 50) + missed
    np.testing.assert_array_equal(x, np.where((expected >= 40) & (expected < 40 + missed), np.nan, expected))


def test_quality_is_matched_by_channel_name_and_stamp():
    name = unique("cleaned")
    outlet = lsl.signal_outlet(f"{name}-quality", "quality", 100, [Channel("O2"), Channel("O1")])
    follower = quality.LiveQuality(name, ["O1", "O2"])
    stamps = lsl.local_clock() + np.arange(100) / 100
    outlet.push_chunk(np.column_stack((np.arange(100) >= 50, np.full(100, 0.25))), stamps.tolist())
    until(lambda: follower.at(stamps)[-1, 1] == 1 and follower.at(stamps + 0.2)[-1, 1] == 1)
    assert (follower.at(stamps) == np.column_stack((np.full(100, 0.25), np.arange(100) >= 50))).all()
    assert not follower.at(stamps + 5).any()  # the cleaner has fallen silent


def test_discounting_needs_the_quality_stream(monkeypatch):
    monkeypatch.setattr(quality, "WAIT_S", 0.1)
    with pytest.raises(UserError, match=r"-quality', and found none"):
        quality.LiveQuality(unique("absent"), ["O1"])
