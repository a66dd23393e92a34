"""rls, lms and regression: the methods that subtract the references."""

import numpy as np
import pytest
from padasip.filters import FilterNLMS, FilterRLS

from rtclean import Cleaner
from rtclean.errors import UserError
from rtclean.methods.activity import SILENT_UV2
from tests.helpers import EEG, REFS, clenching, rms, stream

every_method = pytest.mark.parametrize("method", ["rls", "lms", "regression"])
THESIS_RLS = {"taps": 8, "memory": 390.625, "gate": False, "posterior": False}


def clean(method, data, sfreq=256, **settings):
    cleaner = Cleaner(sfreq, EEG + REFS, REFS, method, prefilter=False, options={method: settings})
    return stream(cleaner, data, [4096])


@pytest.mark.parametrize(
    ("method", "settings", "peer"),
    [
        ("rls", THESIS_RLS, lambda: FilterRLS(24, mu=0.99999, eps=1, w="zeros")),
        ("lms", {"taps": 8, "step": 0.5, "gate": False}, lambda: FilterNLMS(24, 0.5, SILENT_UV2, w="zeros")),
    ],
)
def test_thesis_settings_equal_padasip(method, settings, peer):
    data = clenching(seconds=7)[0]
    refs = np.vstack([np.zeros((8, 3)), data[:, 8:]])
    taps = np.hstack([refs[8 - lag : len(refs) - lag] for lag in range(8)])
    out = clean(method, data, **settings)
    for channel in (0, 7):
        np.testing.assert_allclose(out[:, channel], peer().run(data[:, channel], taps)[1], atol=1e-5)


def test_thesis_regression_is_least_squares_on_each_second():
    data = clenching(seconds=6.5)[0]
    out = clean("regression", data, window=1, memory=0, gate=False)
    for start in range(0, len(data), 256):
        eeg, refs = np.hsplit(data[start : start + 256], [8])
        expected = eeg - refs @ np.linalg.lstsq(refs, eeg)[0]
        np.testing.assert_allclose(out[start : start + 256], expected, atol=1e-6)


@every_method
@pytest.mark.parametrize("sfreq", [125, 256, 2400])
def test_removes_clenches_and_leaves_rest_alone(method, sfreq):
    data, truth, during = clenching(sfreq=sfreq)
    error = clean(method, data, sfreq) - truth
    assert rms(error[during]) < 0.35 * rms((data[:, :8] - truth)[during])
    assert not error[: 5 * sfreq].any()
    assert rms(error[~during]) < 0.2 * rms(truth)


@every_method
def test_dc_offsets_without_the_prefilter_change_nothing(method):
    data, offsets = clenching()[0], np.linspace(-60_000, 60_000, 11)
    np.testing.assert_allclose(clean(method, data + offsets) - offsets[:8], clean(method, data), atol=1e-4)


@every_method
def test_cleans_to_the_end_of_a_ten_second_clench(method):
    data, truth, _ = clenching(seconds=20, first=10, every=20, length=10)
    last = slice(-512, None)
    assert rms((clean(method, data) - truth)[last]) < 0.3 * rms((data[:, :8] - truth)[last])


@every_method
def test_recovers_from_starting_inside_a_clench(method):
    data, truth, during = clenching(first=0)
    during[: 8 * 256] = False
    assert rms((clean(method, data) - truth)[during]) < 0.35 * rms((data[:, :8] - truth)[during])


@every_method
@pytest.mark.parametrize("before", [0, 0.1])
def test_a_reference_that_comes_alive_or_grows_noisier_becomes_the_new_rest(method, before):
    data, truth, _ = clenching(seconds=90, first=90)
    data[: 20 * 256, 8] *= before
    settled = (21 if before == 0 else 70) * 256
    assert rms((clean(method, data) - truth)[settled:]) < 0.01 * rms(truth)


@pytest.mark.parametrize("settings", [{}, {"gate": False}, THESIS_RLS | {"taps": 2, "memory": 4}])
@pytest.mark.parametrize("fault", ["flat", "railed", "bridged"])
def test_rls_is_as_good_after_two_hours_with_a_bad_reference(settings, fault):
    data, truth, _ = clenching(seconds=60, first=2)
    bad = data.copy()
    bad[:, 10] = {"flat": 0, "railed": 187_500, "bridged": data[:, 9]}[fault]
    cleaner = Cleaner(256, EEG + REFS, REFS, "rls", prefilter=False, options={"rls": settings})
    errors = [rms(cleaner.process(bad) - truth) for _ in range(120)]
    assert max(errors) < 0.4 * rms(data[:, :8] - truth)
    assert np.mean(errors[-10:]) < 1.1 * np.mean(errors[1:11])


@every_method
def test_says_that_it_needs_references(method):
    with pytest.raises(UserError, match=r"needs reference channels.*Fp1"):
        Cleaner(256, EEG, method=method)
