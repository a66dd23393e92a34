import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtclean.channels.names import Channel
from rtclean.channels.roles import map_channels
from rtclean.chunk import Chunk
from rtclean.methods.dsp.resample import Decimator, default_factor
from rtclean.sources.conditioning import Conditioner
from rtclean.sources.drivers.base import DeviceInfo
from rtclean.timestamps.origin import Arrival


def decimated(x, factor, size):
    decimator, stamps = Decimator(factor), np.arange(len(x), dtype=float)
    parts = [decimator.process(x[at : at + size], stamps[at : at + size]) for at in range(0, len(x), size)]
    return [np.concatenate(part) for part in zip(*parts, decimator.flush(), strict=True)]


@given(factor=st.integers(2, 32), n=st.integers(1, 900), size=st.integers(1, 200))
def test_chunk_size_changes_nothing_and_every_sample_is_accounted_for(factor, n, size):
    x = np.random.default_rng(n).normal(4200, 10, (n, 2))
    data, stamps = decimated(x, factor, size)
    assert stamps.tolist() == list(range(0, n, factor))
    assert data == pytest.approx(decimated(x, factor, n)[0])
    assert np.abs(data - 4200).max() < 50  # no ringing on the offset at either end


@pytest.mark.parametrize("factor", [2, 4, 32])
def test_the_band_is_kept_in_place_and_what_would_fold_into_it_is_removed(factor):
    kept, folded = np.array([0.01, 0.1, 0.25]), np.array([0.53, 0.6, 0.75, 0.99])  # of the new rate
    x = np.sin(2 * np.pi * np.arange(200 * factor)[:, None] / factor * np.concatenate([kept, folded]) + 1)
    data, _ = decimated(x, factor, 64)
    assert np.abs(data[8:-8, :3] - x[::factor][8:-8, :3]).max() < 0.001
    assert np.abs(data[8:-8, 3:]).max() < 10 ** (-65 / 20)


def test_only_rates_above_2400_are_decimated_unasked():
    rates = [256, 2400, 2500, 4096, 4800, 5000, 38400]
    assert [rate / default_factor(rate) for rate in rates] == [256, 2400, 625, 1024, 1200, 1000, 1200]


def test_nothing_is_filtered_across_a_gap():
    found = DeviceInfo("amp", "amp", 4800, (Channel("Oz", "EEG", "uV"),))
    intake = Conditioner(found, 4800, 4, correct=True)
    intake.use(map_channels(found.channels))
    for start, level in [(0, 10.0), (48, 10.0), (96, 10.0), (544, 90.0)]:
        stamps = 100 + (start + np.arange(48)) / 4800
        intake.take(Chunk(np.full((48, 1), level), stamps), Arrival(stamps[-1]))
    intake.flush()
    assert np.concatenate([b.data for b in intake.chunks])[:, 0] == pytest.approx([10] * 36 + [90] * 12)
    [after] = [block for block in intake.chunks if block.events]
    assert after.events[0].missed == 100 and after.data[0, 0] == pytest.approx(90)
