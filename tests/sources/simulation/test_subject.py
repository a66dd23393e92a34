import numpy as np
import pytest
from scipy import signal

from rtclean.errors import UserError
from rtclean.sources.simulation.subject import FREQS, SimulatedSubject
from tests.helpers import rms


@pytest.fixture(scope="module")
def minutes():
    return SimulatedSubject().take(120 * 256)


def cca_accuracy(x, freq):
    time = np.arange(512)[:, None] / 256
    waves = [np.hstack([np.sin(a := 2 * np.pi * f * time * [1, 2]), np.cos(a)]) for f in FREQS]
    bases, right = [np.linalg.qr(wave)[0] for wave in waves], []
    for at in range(0, len(x) - 512, 128):
        if freq[at] == freq[at + 511]:
            basis = np.linalg.qr(signal.detrend(x[at : at + 512], axis=0))[0]
            right.append(
                FREQS[np.argmax([np.linalg.norm(basis.T @ other, 2) for other in bases])] == freq[at]
            )
    return np.mean(right)


def test_the_artifacts_hurt_a_decoder_that_does_well_without_them(minutes):
    clean, dirty = (cca_accuracy(x, minutes.freq) for x in (minutes.truth, minutes.data[:, :4]))
    assert clean > 0.88 and dirty < clean - 0.12


def test_the_eeg_falls_with_frequency_and_has_alpha(minutes):
    power = signal.welch(minutes.truth[:, 1], 256, nperseg=256)[1]
    assert 6 < rms(minutes.truth) < 15
    assert -1.5 < np.log(power[60] / power[4]) / np.log(60 / 4) < -0.7
    assert power[10] > 3 * power[7]


def test_artifacts_start_at_three_seconds_and_are_where_they_are_said_to_be(minutes):
    added = minutes.data[:, :4] - minutes.truth
    assert np.argmax(minutes.artifact) / 256 == pytest.approx(3, abs=0.01)
    assert np.abs(added[~minutes.artifact]).max() < 1e-3
    assert rms(added[minutes.artifact]) > 3 * rms(minutes.truth)


def test_the_target_changes_every_eight_seconds(minutes):
    assert np.flatnonzero(np.diff(minutes.freq)).tolist() == list(range(2047, 120 * 256 - 1, 2048))
    assert set(minutes.freq) == {13, 17, 21}


@pytest.mark.parametrize(("sfreq", "n_eeg", "n_refs"), [(256, 4, 5), (125, 1, 0), (2400, 256, 2)])
def test_any_size_is_repeatable_however_it_is_taken(sfreq, n_eeg, n_refs):
    person = SimulatedSubject(sfreq, n_eeg, n_refs, seed=3)
    pieces = np.vstack([person.take(n).data for n in (1, 0, 7, 300, 692)])
    assert np.array_equal(pieces, SimulatedSubject(sfreq, n_eeg, n_refs, seed=3).take(1000).data)
    assert len(set(person.ch_names)) == pieces.shape[1] == n_eeg + n_refs
    assert 3 < rms(pieces[:300]) < 20


@pytest.mark.parametrize("options", [{"n_eeg": 0}, {"n_refs": 6}, {"sfreq": 20}, {"seed": -1}])
def test_an_impossible_person_is_refused(options):
    with pytest.raises(UserError):
        SimulatedSubject(**options)
