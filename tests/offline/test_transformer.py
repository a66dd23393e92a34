"""`EpochCleaner`: what it removes and keeps, that nothing leaks, and that it suits scikit-learn."""

import pickle

import mne
import numpy as np
import pytest
from joblib import parallel_config
from scipy import signal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from rtclean import EpochCleaner, UserError
from rtclean.methods import METHODS
from tests.helpers import EEG, REFS, clenching, rms

SFREQ = 128
# A clench of 1 s every 3.3 s, so that epochs begin, end and pass without one.
DATA, TRUTH, DURING = clenching(seconds=32, sfreq=SFREQ, first=0, every=3.3)


def cut(x, seconds=2):
    size = round(seconds * SFREQ)
    return x[: len(x) // size * size].reshape(-1, size, x.shape[1]).transpose(0, 2, 1)


DIRTY, CALM = cut(DATA[:, :8]), cut(TRUTH)


def left(cleaned, dirty=DIRTY, calm=CALM):
    """The share of the artifact."""
    return rms(cleaned - calm) / rms(dirty - calm)


def as_mne(data, names=EEG, types="eeg"):
    return mne.EpochsArray(1e-6 * data, mne.create_info(names, SFREQ, types), verbose="error")


@pytest.fixture(scope="module")
def fitted():
    return EpochCleaner(SFREQ, EEG, "uV").fit(DIRTY)


def test_artifacts_go_from_the_first_sample_on_and_calm_epochs_stay(fitted):
    before = DIRTY.copy()
    cleaned = fitted.transform(DIRTY)
    assert left(cleaned) < 0.15
    assert left(*(x[0, :, :12] for x in (cleaned, DIRTY, CALM))) < 0.2
    assert rms(fitted.transform(CALM) - CALM) < 0.02 * rms(CALM)
    np.testing.assert_array_equal(DIRTY, before)


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"none"}))
def test_no_epoch_depends_on_another(method):
    epochs = cut(DATA[:, :10], 1)
    cleaner = EpochCleaner(SFREQ, EEG + REFS[:2], "uV", refs=REFS[:2], method=method).fit(epochs[:8])
    alone = cleaner.transform(epochs[[10]])
    assert not np.array_equal(alone, epochs[[10]]) or method == "ica"
    wild = 30 * epochs[[0, 3, 7]]
    wild[0, 2] = 0
    np.testing.assert_array_equal(cleaner.transform([*wild, epochs[10]])[3:], alone)
    np.testing.assert_array_equal(alone[:, 8:], epochs[[10], 8:])


def test_rest_is_found_when_every_training_epoch_has_an_artifact():
    dirty = cut(clenching(seconds=32, sfreq=SFREQ, first=0, every=4, length=2.8)[0][:, :8], 4)
    cleaner = EpochCleaner(SFREQ, EEG, "uV").fit(dirty)
    assert left(cleaner.transform(DIRTY)) < 0.15
    assert rms(cleaner.transform(CALM) - CALM) < 0.05 * rms(CALM)


def band_passed(x):
    return signal.sosfiltfilt(signal.butter(4, (8, 30), "bandpass", fs=SFREQ, output="sos"), x, axis=0)


def unfiltered(x):
    time = np.arange(len(x))[:, None] / SFREQ
    return x + np.linspace(-1, 1, 8) * (20_000 + 10 * time + 100 * np.sin(2 * np.pi * 50.02 * time))


def averaged(x):
    return x - x.mean(axis=1, keepdims=True)


@pytest.mark.parametrize(
    ("seconds", "change"), [(0.3, np.copy), (2, band_passed), (2, unfiltered), (2, averaged)]
)
def test_epochs_as_people_have_them(seconds, change):
    dirty, calm = (cut(change(x), seconds) for x in (DATA[:, :8], TRUTH))
    cleaner = EpochCleaner(SFREQ, EEG, "uV").fit(dirty)
    assert left(cleaner.transform(dirty[:12]), dirty[:12], calm[:12]) < 0.2
    assert rms(cleaner.transform(calm[:12]) - calm[:12]) < 0.05 * rms(TRUTH)


def test_a_slow_artifact_that_fills_a_short_epoch_is_not_taken_for_its_dc_level():
    calm = cut(TRUTH, 0.5)
    dirty = calm[:4] + np.outer([300, 280, 90, 80, 90, 10, 10, 10], np.hanning(96)[16:-16])
    cleaned = EpochCleaner(SFREQ, EEG, "uV").fit(calm).transform(dirty)
    assert left(cleaned, dirty, calm[:4]) < 0.2


def test_units_and_mne_epochs_give_the_same_result(fitted, caplog):
    wanted = fitted.transform(DIRTY[:2])
    for train, test in [(1e-6 * DIRTY, as_mne(DIRTY[:2])), (as_mne(DIRTY), 1e-6 * DIRTY[:2])]:
        np.testing.assert_allclose(
            1e6 * EpochCleaner(SFREQ, EEG).fit(train).transform(test), wanted, atol=0.01
        )
    np.testing.assert_allclose(1e6 * fitted.transform(as_mne(DIRTY[:2, ::-1], EEG[::-1])), wanted, atol=0.01)
    assert not caplog.text
    np.testing.assert_array_equal(EpochCleaner(SFREQ, EEG).fit(DIRTY).transform(DIRTY[:2]), wanted)
    assert "are in µV" in caplog.text


def test_other_channels_bad_ones_and_missing_values_pass_unchanged():
    data = cut(DATA).copy()
    data[0, 0, 200:210] = np.nan
    epochs = as_mne(data, [*EEG, "Left", "Dial", "STI 014"], ["eeg"] * 8 + ["eog", "misc", "stim"])
    epochs.info["bads"] = ["O2"]
    cleaned = EpochCleaner(SFREQ, epochs.ch_names).fit(epochs).transform(epochs[:3])
    np.testing.assert_array_equal(cleaned[:, 7:], epochs.get_data()[:3, 7:])
    np.testing.assert_array_equal(np.isnan(cleaned), np.isnan(data[:3]))
    assert left(1e6 * cleaned[:, 1:7], DIRTY[:3, 1:7], CALM[:3, 1:7]) < 0.15


def test_it_clones_and_pickles(fitted):
    wanted = fitted.transform(DIRTY[:2])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fitted)).transform(DIRTY[:2]), wanted)
    with pytest.raises(NotFittedError):
        clone(fitted).transform(DIRTY)
    assert clone(fitted).set_params(method="car").get_params()["unit"] == "uV"


def test_cross_validation_of_mne_epochs_is_the_same_in_parallel():
    steps = (
        FunctionTransformer(np.std, kw_args={"axis": 2}),
        FunctionTransformer(np.log),
        LogisticRegression(),
    )
    pipeline = make_pipeline(EpochCleaner(SFREQ, EEG), *steps)
    arguments = {"y": [0, 1] * 4, "cv": 2, "method": "predict_proba"}
    here = cross_val_predict(pipeline, 1e-6 * DIRTY[:8], **arguments)
    with parallel_config("loky", idle_worker_timeout=1):
        there = cross_val_predict(pipeline, as_mne(DIRTY[:8]), n_jobs=2, **arguments)
    np.testing.assert_allclose(there, here, atol=1e-6)


@pytest.mark.parametrize(
    ("epochs", "arguments", "message"),
    [
        (DIRTY[0], {}, r"shape \(epochs, 8, samples\)"),
        (DIRTY.transpose(0, 2, 1), {}, r"shape \(epochs, 8, samples\)"),
        (DIRTY[:0], {}, "no epochs"),
        (DIRTY[:2, :, :64], {}, "too little to learn rest"),
        (0 * DIRTY, {}, "flat"),
        (DIRTY, {"unit": "furlong"}, "use V, mV"),
        (DIRTY, {"method": "rls"}, "needs reference"),
        (as_mne(DIRTY), {"sfreq": 256}, "have 128 Hz"),
        (mne.io.RawArray(DIRTY[0], mne.create_info(EEG, SFREQ), verbose="error"), {}, "clean_raw"),
    ],
)
def test_mistakes_are_named(epochs, arguments, message):
    with pytest.raises(UserError, match=message):
        EpochCleaner(SFREQ, EEG, "uV").set_params(**arguments).fit(epochs)
