"""The default chain on what people's own recordings hold: eyes, large brain waves, a bad start, walking."""

import numpy as np
import pytest
from scipy import signal

from rtclean import Cleaner
from rtclean.channels.positions import positions
from tests.helpers import band_noise, clenching, rms, stream

SFREQ = 256
CAP = "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2".split()  # noqa: SIM905
NUMBERS = [str(i + 1) for i in range(len(CAP))]
# As measured on a person, and not from the product's model of the head.
BLINK = np.array(
    [
        1,
        1.04,
        0.75,
        0.73,
        0.58,
        0.59,
        0.77,
        0.29,
        0.32,
        0.32,
        0.32,
        0.27,
        0.18,
        0.21,
        0.21,
        0.19,
        0.14,
        0.13,
        0.11,
    ]
)
GLANCE = np.array([0.4, -0.4, 1, 0.4, 0, -0.4, -1, 0.5, 0.2, 0, -0.2, -0.5, 0.15, 0.1, 0, -0.1, -0.15, 0, 0])


def times(seconds):
    return np.arange(seconds * SFREQ) / SFREQ


def dome(name, width=0.8):
    return np.exp(-np.square(positions(CAP) - positions([name])).sum(1) / (2 * width**2))


def rest(seconds, seed=0):
    """EEG of about 12 µV that is smooth over the cap."""
    rng, n = np.random.default_rng(seed), seconds * SFREQ
    sources = band_noise(rng, n, len(CAP), SFREQ, 1, 8) + 0.6 * band_noise(rng, n, len(CAP), SFREQ, 9, 11)
    return 5 * sources @ [dome(name, 0.5) for name in CAP] + 3 * band_noise(rng, n, len(CAP), SFREQ, 1, 30)


def bumps(seconds, peaks, width=0.07):
    return sum(np.exp(-0.5 * ((times(seconds) - peak) / width) ** 2) for peak in peaks)


def cleaned(data, names=CAP, method=None, delay=0.032):
    return stream(Cleaner(SFREQ, names, method=method, options={"wiener-net": {"delay": delay}}), data, [500])


def share_left(eeg, added, during, **arguments):
    """How much of `added`, as the prefilter passes it, is in the output `during` a mask."""
    without = cleaned(eeg, method="none")
    added_in = cleaned(eeg + added, method="none") - without
    added_out = cleaned(eeg + added, **arguments) - without
    return np.sum((added_out * added_in)[during]) / np.sum(added_in[during] ** 2)


def doubts(data):
    """For each second."""
    cleaner = Cleaner(SFREQ, CAP)
    return [(cleaner.process(second), cleaner.doubt)[1] for second in np.split(data, len(data) // SFREQ)]


def restless_eyes(seconds):
    """Eyes that never keep still become part of rest, so that a blink hardly stands out."""
    wandering = 25 * band_noise(np.random.default_rng(1), seconds * SFREQ, 1, SFREQ, 0.5, 3)
    return rest(seconds) + wandering * BLINK


@pytest.mark.parametrize(("delay", "most"), [(0.032, 0.15), (0, 0.25), (0.12, 0.15)])
@pytest.mark.parametrize("reference", ["ear", "average", "Cz"])
def test_blinks_are_removed_though_the_eyes_are_restless(reference, delay, most):
    eeg, wave = restless_eyes(30), bumps(30, range(8, 30, 3))
    montage = {"ear": 0, "average": 1 / len(CAP), "Cz": np.eye(len(CAP))[:, [CAP.index("Cz")]]}[reference]
    montage = np.eye(len(CAP)) - montage
    blinks = 250 * np.outer(wave, BLINK)
    assert abs(share_left(eeg @ montage, blinks @ montage, wave > 0.1, delay=delay)) < most


def test_with_no_names_a_blink_is_known_once_it_has_come_a_few_times():
    eeg, wave = restless_eyes(45), bumps(45, range(5, 45, 3))
    late = (wave > 0.1) & (times(45) > 25)
    assert abs(share_left(eeg, 250 * np.outer(wave, BLINK), late, names=NUMBERS)) < 0.15


def test_blinks_are_removed_after_an_electrode_beside_the_eyes_has_died():
    eeg, wave = restless_eyes(30), bumps(30, range(8, 30, 3))
    alive = np.ones(eeg.shape)
    alive[10 * SFREQ :, 0] = 0
    assert abs(share_left(eeg * alive, 250 * np.outer(wave, BLINK) * alive, wave > 0.1)) < 0.15


def test_glances_to_either_side_are_removed():
    wave = bumps(30, [10, 18], 0.15) - bumps(30, [14, 22], 0.15)
    assert abs(share_left(rest(30), 80 * np.outer(wave, GLANCE), abs(wave) > 0.1)) < 0.2


@pytest.mark.parametrize("names", [CAP, NUMBERS], ids=["named", "numbered"])
def test_frequent_blinks_leave_no_offset(names):
    """Behind the high-pass, the signal between them lies 35 µV too low."""
    eeg, blinks = rest(50), 300 * np.outer(bumps(50, np.arange(5, 50, 1.5)), BLINK)
    assert abs((cleaned(eeg + blinks, names) - cleaned(eeg, method="none"))[25 * SFREQ :, 0].mean()) < 5


@pytest.mark.parametrize("delay", [0, 0.032])
@pytest.mark.parametrize("centre", ["Fz", "Cz", "C3", "Pz", "O2"])
def test_large_brain_waves_stay(centre, delay):
    t = times(30)
    k_complex = 150 * (0.5 * bumps(30, [10.45], 0.17) - bumps(30, [10], 0.12))
    spikes = -200 * bumps(30, np.arange(18, 24, 1 / 3), 0.012)
    spike_waves = spikes + 80 * np.cos(6 * np.pi * t) * (t > 18) * (t < 24)
    assert share_left(rest(30), np.outer(k_complex, dome(centre)), t > 0, delay=delay) > 0.7
    assert share_left(rest(30), np.outer(spike_waves, dome(centre)), t > 0, delay=delay) > 0.85


@pytest.mark.parametrize("pattern", [np.ones(len(CAP)), np.eye(len(CAP))[9]], ids=["reference", "Cz alone"])
def test_a_slow_wave_from_one_electrode_is_no_brain_wave(pattern):
    wave = bumps(20, [10, 15], 0.12)
    assert abs(share_left(rest(20), 400 * np.outer(wave, pattern), wave > 0.1)) < 0.25


def test_waves_like_a_seizures_raise_a_doubt():
    t = times(25)
    waves = 200 * np.cos(6 * np.pi * t) * (t > 10) * (t < 17)
    said = doubts(rest(25) + np.outer(waves, dome("Fz")))
    assert any("seizure" in text for text in said[10:14]) and not any(said[:10] + said[22:])


def test_an_evoked_potential_keeps_its_shape():
    eeg, wave = rest(36), 10 * bumps(36, np.arange(7.5, 36, 3), 0.1)
    response = (cleaned(eeg + np.outer(wave, dome("Pz"))) - cleaned(eeg))[6 * SFREQ :, CAP.index("Pz")]
    average = response.reshape(10, -1).mean(0)
    assert average.max() > 8 and average.min() > -2.5


@pytest.mark.parametrize("delay", [0, 0.032])
@pytest.mark.parametrize("length", [1, 99], ids=["bursts", "held"])
def test_rhythms_keep_their_power_in_an_artifact(length, delay):
    data, truth, during = clenching(40, n_refs=0, first=10, length=length)
    names = NUMBERS[:8]
    out = stream(
        Cleaner(SFREQ, names, prefilter=False, options={"wiener-net": {"delay": delay}}), data, [500]
    )
    for band in ((8, 13), (13, 30)):
        sos = signal.butter(4, band, "bandpass", fs=SFREQ, output="sos")
        got, true = (rms(signal.sosfiltfilt(sos, x, axis=0)[during]) for x in (out, truth))
        assert abs(20 * np.log10(got / true)) < 1.5


@pytest.mark.parametrize("names", [CAP, NUMBERS], ids=["named", "numbered"])
def test_a_blink_in_the_first_second_spoils_no_later_one(names):
    wave = bumps(8, [0.8, 3, 6])
    later = (wave > 0.1) & (times(8) > 2)
    assert abs(share_left(rest(8), 200 * np.outer(wave, BLINK), later, names=names)) < 0.25


def muscle(seconds, size):
    rng = np.random.default_rng(2)
    x = band_noise(rng, seconds * SFREQ, 3, SFREQ, 20, 100) @ rng.standard_normal((3, len(CAP)))
    return size * x / rms(x)


def test_a_clench_in_the_first_second_spoils_no_later_one():
    t = times(6)
    first, later = (t > 0.3) & (t < 1.3), (t > 3) & (t < 4)
    assert abs(share_left(rest(6), muscle(6, 60) * (first | later)[:, None], later)) < 0.1


def test_weak_muscle_from_the_start_raises_a_doubt():
    assert all("muscle" in text for text in doubts(2 * rest(15) + muscle(15, 20))[2:])
    assert not any(doubts(2 * rest(15)))


def gait(seconds, steps_per_s):
    rng, t = np.random.default_rng(3), times(seconds)
    steps = np.cumsum(steps_per_s * (1 + 0.03 * np.sin(t))) / SFREQ
    waves = np.array([np.sin(2 * np.pi * h * steps + h) / h for h in range(1, 6)])
    return 60 * waves.T @ rng.standard_normal((5, len(CAP)))


@pytest.mark.parametrize("steps_per_s", [1.4, 1.9, 2.8])
def test_a_gait_from_the_start_raises_a_doubt_until_it_stops(steps_per_s):
    said = doubts(rest(35) + gait(35, steps_per_s) * (times(35) < 20)[:, None])
    assert all("walking" in text for text in said[5:20]) and not any(said[30:])


@pytest.mark.parametrize("steps_per_s", [1.4, 1.9, 2.8])
def test_a_gait_that_starts_later_is_cleaned_for_as_long_as_it_lasts(steps_per_s):
    t = times(60)
    assert share_left(rest(60), gait(60, steps_per_s) * (t > 10)[:, None], t > 45) < 0.15
