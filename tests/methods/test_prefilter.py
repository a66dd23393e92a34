"""The prefilter removes drift and hum, and leaves the rest."""

import numpy as np
import pytest
from scipy import signal

from rtclean import Cleaner
from rtclean.decoding.base import is_live_channel
from rtclean.methods.base import SignalInfo
from rtclean.methods.prefilter import Prefilter, PrefilterSettings
from tests.helpers import EEG, clenching, rms, stream

SFREQ = 250
TIME = np.arange(20 * SFREQ)[:, None] / SFREQ


def calm(seconds=20, sfreq=SFREQ):
    return clenching(seconds, sfreq)[1]


def sine(amplitude, freq, seconds=20, sfreq=SFREQ):
    return amplitude * np.sin(2 * np.pi * freq * np.arange(seconds * sfreq)[:, None] / sfreq + 1)


def bump(size, at, deviation):
    return size * np.exp(-0.5 * ((TIME - at) / deviation) ** 2)


def filtered(x, sfreq=SFREQ, mains=None, method="none", **settings):
    names = EEG[: x.shape[1]]
    return stream(
        Cleaner(sfreq, names, method=method, mains=mains, options={"prefilter": settings}), x, [512]
    )


def listened(x, sfreq=SFREQ):
    """A prefilter that has been given `x`."""
    prefilter = Prefilter(SignalInfo(sfreq, tuple(EEG[: x.shape[1]])), PrefilterSettings())
    prefilter.process(x)
    return prefilter


@pytest.mark.parametrize("at", [1, 10])
def test_an_evoked_wave_keeps_its_shape(at):
    wave = filtered(calm() + bump(10, at, 0.1)) - filtered(calm())
    assert wave.max(axis=0).min() > 8 and wave.min() > -2.5
    assert abs(TIME[wave[:, 0].argmax(), 0] - at) < 0.015


@pytest.mark.parametrize(
    "event",
    [
        bump(600, 10, 0.08),
        sum(bump(300, at, 0.08) for at in range(8, 16)),
        bump(-200, 10, 0.15) + bump(120, 10.5, 0.25),
        bump(20, 10, 0.25),
        -40 * np.clip(TIME - 10, 0, 1) * (TIME < 13),
    ],
    ids=["blink", "a blink a second", "K-complex", "P600", "CNV"],
)
def test_blinks_and_brain_waves_get_the_plain_butterworth(event):
    wanted = signal.sosfilt(signal.butter(2, [0.1, 100], "bandpass", fs=SFREQ, output="sos"), event, axis=0)
    got = filtered(calm() + event, notch_width=0) - filtered(calm(), notch_width=0)
    assert np.abs(got - wanted).max() < 1e-3


@pytest.mark.parametrize("at", [0, 0.1, 5])
@pytest.mark.parametrize(
    "shape",
    [
        lambda t: 400.0 * (t > 0),
        lambda t: -4000.0 * (t > 0),
        lambda t: 2000 * np.exp(-t / 0.3) * (t > 0),
        lambda t: 5000 * (1 - np.exp(-t / 5)),
        lambda t: 400 * t,
        lambda t: 500 * np.sin(2 * np.pi * 0.15 * t),
    ],
    ids=["step", "large step", "pop", "new contact", "ramp", "sweat"],
)
def test_pops_and_drift_settle_in_two_seconds_and_touch_no_other_channel(shape, at):
    data = calm()
    data[:, :1] += shape(np.maximum(TIME - at, 0))
    out, usual = filtered(data, mains=50), filtered(calm(), mains=50)
    assert np.abs(out - usual)[round((at + 2) * SFREQ) :, 0].max() < 50
    np.testing.assert_array_equal(out[:, 1:], usual[:, 1:])


@pytest.mark.parametrize(("size", "at"), [(1000, 16), (100_000, 10)])
def test_the_low_edge_returns_after_a_pop(size, at):
    data = calm() + size * np.clip(TIME - 2, 0, 1)
    wave = filtered(data + bump(10, at, 0.1)) - filtered(data)
    assert wave.max(axis=0).min() > 8


def test_drift_that_is_there_from_the_start_is_caught_early():
    """As on a Cyton that has just been switched on."""
    assert np.abs(filtered(calm() + 1500 * TIME) - filtered(calm())).max() < 200


def test_a_dead_channel_is_silent_at_once_so_that_decoders_notice():
    data = calm()
    data[5 * SFREQ : 7 * SFREQ, 0] = np.nan
    out = filtered(data)
    assert list(is_live_channel(out[round(5.25 * SFREQ) : 7 * SFREQ])) == [False] + [True] * 7
    assert rms(out[7 * SFREQ : 8 * SFREQ, 0]) > 0.5 * rms(data[:SFREQ, 0])


def test_an_odd_first_sample_leaves_no_swing():
    data = calm()
    data[0] += 150
    assert np.abs(filtered(data) - filtered(calm()))[SFREQ // 2 :].max() < 5


@pytest.mark.parametrize("settings", [{"low": 1}, {"low": 0.1, "settle": False}])
def test_without_settling_it_is_scipys_filter_from_rest_whatever_the_offset(settings):
    """Field report: filtering a live buffer afresh made both of its ends swing."""
    data = calm() + 1000 * (TIME > 5)
    band = signal.butter(2, [settings["low"], 100], "bandpass", fs=SFREQ, output="sos")
    notch = signal.tf2sos(*signal.iirnotch(50, 50 / 4, fs=SFREQ))
    wanted = signal.sosfilt(np.vstack([band, notch]), data - data[0], axis=0)
    np.testing.assert_allclose(
        filtered(data + 61_000, mains=50, notch_order=1, **settings), wanted, atol=1e-5
    )


@pytest.mark.parametrize("sfreq", [125, 250, 1000])
@pytest.mark.parametrize("freq", [49.8, 50.2, 59.8, 60.2])
def test_hum_off_its_line_leaves_under_a_hundredth_from_the_first_sample(freq, sfreq):
    hum = sine(560, freq, 6, sfreq)
    left = filtered(calm(6, sfreq) + hum, sfreq) - filtered(calm(6, sfreq), sfreq)
    assert max(rms(quarter_second) for quarter_second in np.array_split(left, 24)) < 0.01 * rms(hum)


@pytest.mark.parametrize("harmonic", [2, 3, 7])
def test_a_harmonic_off_its_line_leaves_under_a_hundredth(harmonic):
    hum = sine(100, 50.2 * harmonic, 4, 1000)
    assert rms(filtered(hum, 1000, high=450)[3000:]) < 0.01 * rms(hum)


def test_hum_costs_no_eeg_behind_the_default_method():
    hummed, usual = (filtered(x, method="wiener-net") for x in (calm(8) + sine(560, 59.88, 8), calm(8)))
    assert max(rms(second) for second in np.split(hummed - usual, 8)) < 0.25 * rms(usual)


def test_a_frequency_with_no_hum_is_not_notched_for_ever():
    assert listened(calm(1)).notches == [50, 60]
    assert listened(calm(11)).notches == []
    data = calm(40)
    data[: 6 * SFREQ] += sine(50, 50, 6)
    assert listened(data[: 20 * SFREQ]).notches == [50]
    after = listened(data)
    assert (after.notches, after.mains) == ([], None)


@pytest.mark.parametrize("response", [58, 59, 60, 61, 62])
def test_a_flicker_response_does_not_block_later_hum(response):
    data, hum = calm(24) + sine(3, response, 24), sine(100, 50, 24)
    hum[: 15 * SFREQ] = 0
    assert listened(data).mains == (60 if response == 60 else None)  # on the line, it cannot be told from hum
    prefilter = listened(data + hum)
    assert (prefilter.mains, prefilter.notches) == (50, [50])
    assert rms((filtered(data + hum) - filtered(data, mains=50))[21 * SFREQ :]) < 0.01 * rms(hum)


def test_a_flicker_response_on_the_other_line_is_kept_beside_real_hum():
    assert listened(calm() + sine(3, 60) + sine(20, 50)).notches == [50]


@pytest.mark.parametrize("channel", [1, 63])
def test_hum_on_one_of_many_channels_is_heard(channel):
    data = np.random.default_rng(0).normal(0, 10, (12 * SFREQ, 64))
    data[:, [channel]] += sine(10, 60, 12)
    prefilter = Prefilter(SignalInfo(SFREQ, tuple(map(str, range(64)))), PrefilterSettings())
    prefilter.process(data)
    assert prefilter.notches == [60]


def test_chunk_size_changes_nothing_through_the_start_a_pop_and_new_notches():
    data = calm() + 1000 * (TIME > 3) + sine(100, 60) * (TIME > 13)
    np.testing.assert_allclose(
        stream(Cleaner(SFREQ, EEG, method="none"), data, [1, 12, 0, 7]), filtered(data), atol=1e-9
    )


def test_a_missing_sample_leaves_no_step():
    time = np.arange(30 * 250) / 250
    whole = 100 * np.sin(2 * np.pi * 50 * time)[:, None] + 2000
    holed = whole.copy()
    holed[5 * 250 + 1 :: 5 * 250] = np.nan
    without, out = (Cleaner(250, ["Cz"], method="none").process(x) for x in (whole, holed))
    assert np.abs(out - without)[time % 5 > 1].max() < 1
