"""The spatial filters, whitening and the smoothers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

from rtclean import Cleaner
from rtclean.errors import UserError
from rtclean.methods import stage_class
from rtclean.methods.base import SignalInfo
from tests.helpers import EEG, REFS, clenching, rms, stream

THESIS_CAP = ["O1", "Oz", "O2", "Cz"]


def run(method, data, names, sfreq=128, sizes=(64,), **settings):
    cleaner = Cleaner(sfreq, names, method=method, prefilter=False, options={method: settings})
    assert cleaner.out_names == list(names)
    return stream(cleaner, data, sizes)


def matrix(method, names, **settings):
    """Row i holds the weights that make output channel i."""
    return run(method, np.eye(len(names)), names, **settings).T


def test_common_average():
    np.testing.assert_allclose(matrix("car", THESIS_CAP), np.eye(4) - 0.25)
    np.testing.assert_allclose(matrix("car", THESIS_CAP, average="median"), np.eye(4))


def test_defaults_give_the_derivations_of_the_thesis():
    np.testing.assert_allclose(matrix("laplacian", THESIS_CAP)[1], [-0.5, 1, -0.5, 0])
    np.testing.assert_allclose(matrix("bipolar", THESIS_CAP)[1], [0, 1, -1, 0])


def test_laplacian_takes_the_four_channels_around():
    names = [row + place for row in ("FC", "C", "CP") for place in "531z"]
    weights = matrix("laplacian", names)
    assert {names[i] for i in np.flatnonzero(weights[names.index("C3")] < 0)} == {"FC3", "C5", "C1", "CP3"}
    np.testing.assert_allclose(weights.sum(axis=1), 0, atol=1e-12)


def test_named_derivations_leave_the_other_channels_alone():
    names = ["a", "b", "c"]
    np.testing.assert_allclose(matrix("bipolar", names, pairs={"A": "c"}), [[1, 0, -1], [0, 1, 0], [0, 0, 1]])
    np.testing.assert_allclose(
        matrix("laplacian", names, neighbours={"b": ["a", "c"]}), [[1, 0, 0], [-0.5, 1, -0.5], [0, 0, 1]]
    )


@pytest.mark.parametrize(
    ("method", "names", "settings", "message"),
    [
        ("car", ["Oz"], {}, "two EEG channels"),
        ("bipolar", ["Oz"], {}, "two EEG channels"),
        ("laplacian", ["Oz"], {}, "two EEG channels"),
        ("laplacian", ["Oz", "ch2"], {}, "cannot place ch2"),
        ("bipolar", THESIS_CAP, {"pairs": {"Oz": "Pz"}}, "Unknown channel 'Pz'"),
        ("bipolar", THESIS_CAP, {"pairs": {"Oz": "oz"}}, "from itself"),
    ],
)
def test_impossible_derivations_are_refused(method, names, settings, message):
    with pytest.raises(UserError, match=message):
        matrix(method, names, **settings)


def test_whitening_decorrelates_and_keeps_the_power():
    truth = clenching(seconds=40)[1]
    out = run("whiten", truth, EEG, 256)[-5000:]
    np.testing.assert_allclose(np.cov(out.T) / rms(truth) ** 2, np.eye(8), atol=0.2)
    assert all(np.corrcoef(out[:, c], truth[-5000:, c])[0, 1] > 0.5 for c in range(8))


def test_whitening_does_not_blow_up_a_flat_or_bridged_channel():
    data = clenching(seconds=10)[1]
    data[:, 0], data[:, 1], data[:512] = 0, data[:, 2], 0
    out = run("whiten", data, EEG, 256)
    assert rms(out[:, 0]) < 1e-6
    assert rms(out) < 1.2 * rms(data)


@pytest.mark.parametrize(
    ("method", "settings", "offline"),
    [
        ("moving-average", {}, lambda x: ndimage.uniform_filter1d(x, 5, axis=0, mode="nearest")),
        ("median", {"window": 9 / 128}, lambda x: ndimage.median_filter(x, (9, 1), mode="nearest")),
        ("savgol", {}, lambda x: signal.savgol_filter(x, 9, 2, axis=0, mode="nearest")),
        (
            "savgol",
            {"window": 27 / 128, "order": 4},
            lambda x: signal.savgol_filter(x, 27, 4, axis=0, mode="nearest"),
        ),
    ],
)
@given(n=st.integers(1, 80), size=st.integers(1, 30))
def test_smoothers_equal_their_offline_forms(method, settings, offline, n, size):
    data = np.random.default_rng(n).normal(0, 10, (n, 4))
    np.testing.assert_allclose(
        run(method, data, THESIS_CAP, sizes=[size], **settings), offline(data), atol=1e-8
    )


@pytest.mark.parametrize(
    "method", ["car", "laplacian", "bipolar", "whiten", "savgol", "median", "moving-average"]
)
def test_references_come_out_as_they_went_in(method):
    data, cls = clenching(seconds=3)[0], stage_class(method)
    stage = cls(SignalInfo(256, tuple(EEG), tuple(REFS)), cls.Settings())
    np.testing.assert_array_equal(stream(stage, data)[:, 8:], data[:, 8:])
