import json
from functools import cache

import numpy as np
import pytest

from rtclean import Cleaner
from rtclean.channels.positions import position, positions
from rtclean.errors import UserError
from rtclean.methods.base import SignalInfo
from rtclean.methods.ica import algorithms
from rtclean.methods.ica.algorithms import ALGORITHMS
from rtclean.methods.ica.calibration import fit
from rtclean.methods.ica.eyes import EyeRegions, coincidence, is_eye
from rtclean.methods.ica.fit import IcaSettings
from rtclean.methods.ica.stage import Ica
from rtclean.signal import Signal
from tests.helpers import EEG, REFS, band_noise, clenching, rms, stream

CAP = ["Fp1", "Fp2", "F7", "F8", "Fz", "T7", "C3", "C4", "T8", "Pz", "O1", "O2"]
SOON = {"first": 10, "every": 6}


def amari_index(product: np.ndarray) -> float:
    """Of unmixing @ mixing: 0 when the sources are recovered up to order and scale, 1 at worst."""
    p, n = np.abs(product), len(product)
    spill = sum((p.sum(axis) / p.max(axis) - 1).sum() for axis in (0, 1))
    return float(spill / (2 * n * (n - 1)))


def bump(names, centre, width=0.7):
    return np.exp(-np.sum((positions(names) - position(centre)) ** 2, axis=1) / width**2)


@cache
def blinking(seconds=24, sfreq=128):
    """(data, the true EEG, a mask of the blinks), with an EOG reference after the channels of CAP."""
    rng, n = np.random.default_rng(0), seconds * sfreq
    maps = np.array([bump(CAP, name) for name in ("Oz", "C3", "C4", "Fz", "P7", "P8")])
    truth = 12 * band_noise(rng, n, 6, sfreq, 2, 11) @ maps + band_noise(rng, n, len(CAP), sfreq, 1, 8)
    blinks, size = np.zeros(n), round(0.3 * sfreq)
    for start in range(sfreq, n - size, 3 * sfreq):
        blinks[start : start + size] = rng.uniform(200, 300) * np.hanning(size)
    data = np.hstack([truth, 3 * band_noise(rng, n, 1, sfreq, 1, 8)])
    return data + np.outer(blinks, [*bump(CAP, "Nz"), 1.5]), truth, blinks > 0


def clean(data, names, refs=(), sfreq=128, sizes=(500,), model=None, **settings):
    cleaner = Cleaner(
        sfreq, names, refs, "ica", prefilter=False, model=model, options={"ica": SOON | settings}
    )
    return stream(cleaner, data, sizes)


def left_of_blinks(out, since=19 * 128):
    data, truth, during = (x[since:] for x in blinking())
    return rms((out[since:] - truth)[during, 0]) / rms((data[:, :-1] - truth)[during, 0])


def test_amari_index():
    assert amari_index(np.diag([2.0, -3, 0.1])[[2, 0, 1]]) == 0
    assert amari_index(np.ones((3, 3))) == 1


@pytest.mark.parametrize(
    ("algorithm", "kind"),
    [(name, kind) for name in ALGORITHMS for kind in ("peaked", "bursts")]
    + [("fastica", "flat"), ("herault-jutten", "flat")],
)
def test_separates_known_mixtures(algorithm, kind):
    rng, shape = np.random.default_rng(1), (6, 6000)
    sources = {
        "peaked": rng.laplace(size=shape),
        "bursts": rng.normal(size=shape) * (1 + 10 * (rng.random(shape) < 0.05)),
        "flat": rng.uniform(-1, 1, shape),
    }[kind]
    mixing = rng.normal(size=(6, 6)) * np.geomspace(1, 100, 6)
    whitening = np.linalg.inv(np.linalg.cholesky(np.cov(mixing @ sources)))
    *_, w = ALGORITHMS[algorithm](whitening @ mixing @ sources)
    assert amari_index(whitening @ mixing) > 0.1
    assert amari_index(w @ whitening @ mixing) < 0.03


@pytest.mark.parametrize(
    "names",
    [
        CAP,
        ["AF3", "F7", "F3", "FC5", "T7", "P7", "O1", "O2", "P8", "T8", "FC6", "F4", "F8", "AF4"],
        ["TP9", "AF7", "AF8", "TP10"],
    ],
)
@pytest.mark.parametrize("rule", ["basic", "3-of-3", "2-of-3"])
def test_eye_rules_on_small_caps(names, rule):
    regions = EyeRegions(names)
    blink, glance = bump(names, "Nz"), bump(names, "AF9") - bump(names, "AF10")
    for sign in (1, -1):
        assert is_eye(regions.test(sign * blink, 0.9), rule)
        assert is_eye(regions.test(sign * glance, 0), rule)
    assert not is_eye(regions.test(bump(names, "P7"), 0), rule)
    assert is_eye(regions.test(blink, 0), rule) == (rule != "3-of-3")


@pytest.mark.parametrize("names", [["O1", "Oz", "O2"], ["Fp1", "Fp2"], ["ch1", "ch2"]])
def test_no_eye_rule_fires_without_channels_both_near_the_eyes_and_far(names):
    assert not is_eye(EyeRegions(names).test(np.arange(len(names)), 1), "basic")


def test_coincidence():
    assert coincidence(np.array([1.0, 2.015, 3.05, 9]), np.array([1.0, 2, 3])) == 0.5
    assert coincidence(np.array([]), np.array([1.0])) == coincidence(np.array([1.0]), np.array([])) == 0


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_removes_blinks_after_the_first_fit_and_keeps_the_rest(algorithm):
    data, truth, during = blinking()
    out = clean(data[:, :-1], CAP, algorithm=algorithm)
    np.testing.assert_array_equal(out[:1280], data[:1280, :-1])
    assert left_of_blinks(out) < 0.25
    assert rms((out - truth)[~during]) < 0.25 * rms(truth)


def test_an_eog_reference_finds_blinks_where_names_cannot():
    data, names = blinking()[0], [f"ch{i}" for i in range(len(CAP))]
    assert left_of_blinks(clean(data[:, :-1], names)) > 0.9
    assert left_of_blinks(clean(data, [*names, "EOG"], ["EOG"])) < 0.25


@pytest.mark.parametrize(
    ("refs", "muscle", "removed"), [([], True, True), (REFS, False, True), ([], False, False)]
)
def test_finds_muscle_by_spectrum_or_by_reference(refs, muscle, removed):
    data, truth, during = clenching(first=1)
    during[: 17 * 256] = False
    out = clean(data[:, : 8 + len(refs)], EEG + refs, refs, 256, muscle=muscle, eyes="none")
    left = rms((out - truth)[during]) / rms((data[:, :8] - truth)[during])
    assert left < 0.3 if removed else left == 1


@pytest.mark.parametrize("sfreq", [128, 1000])
def test_refits_do_not_depend_on_chunk_size(sfreq):
    data = blinking(14, sfreq)[0][:, :-1]
    whole, cut = (clean(data, CAP, (), sfreq, sizes, first=4, every=2) for sizes in ([10**6], [1, 0, 7, 53]))
    assert rms(whole - data) > 5
    np.testing.assert_allclose(cut, whole, atol=1e-8)


def test_a_refit_takes_at_most_one_step_for_each_small_chunk(monkeypatch):
    steps = []

    def counted(z):
        for w in algorithms.fastica(z):
            steps[-1] += 1
            yield w

    stage = Ica(SignalInfo(128, tuple(CAP), ("EOG",)), IcaSettings(**SOON))
    monkeypatch.setitem(ALGORITHMS, "fastica", counted)
    for chunk in blinking()[0].reshape(-1, 4, len(CAP) + 1):
        steps.append(0)
        stage.process(chunk)
    assert max(steps) == 1
    assert sum(steps) > 5


def test_a_fit_that_diverges_changes_nothing(monkeypatch):
    monkeypatch.setitem(ALGORITHMS, "fastica", lambda z: iter([np.full((len(z), len(z)), np.nan)]))
    data = blinking()[0][:, :-1]
    np.testing.assert_array_equal(clean(data, CAP), data)


def test_copes_with_flat_bridged_and_average_referenced_channels():
    data, _, during = blinking()
    data = data[:, :-1].copy()
    data[:, 7] = data[:, 6]
    data -= data.mean(axis=1, keepdims=True)
    data[:, 9] = 0
    during = during & (np.arange(len(data)) >= 19 * 128)
    assert rms(clean(data, CAP)[during, 0]) < 0.25 * rms(data[during, 0])


@pytest.mark.parametrize("data", [np.zeros((2000, 3)), blinking()[0][:, :1]])
def test_passes_through_what_cannot_be_unmixed(data):
    np.testing.assert_array_equal(clean(data, CAP[: data.shape[1]]), data)
    with pytest.raises(UserError, match="neither flat nor copies"):
        fit(Signal(data, 128, tuple(CAP[: data.shape[1]])), IcaSettings())


def test_real_blinks(shared_data):
    file = np.load(shared_data / "mi/train/S003R04.npz")
    names = file["ch_names"].tolist()
    out = Cleaner(160, names, method="ica").step(file["data"][: 50 * 160])
    before, after = (x[25 * 160 :] for x in (out.filtered, out.data))
    fp1, oz = names.index("Fp1"), names.index("Oz")
    peaks = before[:, fp1] > 200
    assert peaks.sum() > 20
    assert after[peaks, fp1].mean() < 0.25 * before[peaks, fp1].mean()
    assert np.corrcoef(before[:, oz], after[:, oz])[0, 1] > 0.9


@pytest.fixture(scope="module")
def fitted():
    """With the reference first, where the stage never has it."""
    signal = Signal(np.roll(blinking()[0], 1, axis=1), 128, ("EOG", *CAP), refs=("EOG",))
    return fit(signal, IcaSettings())


@pytest.fixture
def calibration(tmp_path, fitted):
    assert any("eye, largest at Fp" in line for line in fitted.summary())
    path = tmp_path / "ica.json"
    path.write_text(fitted.to_json())
    return path


def test_a_calibration_cleans_from_the_start_in_any_channel_order(calibration):
    data, names = blinking()[0], [*CAP, "EOG"]
    out = clean(data, names, ["EOG"], model=calibration)
    assert left_of_blinks(out, since=0) < 0.25
    turned = clean(data[:, ::-1], [name.upper() for name in names[::-1]], ["EOG"], model=calibration)
    np.testing.assert_allclose(turned[:, ::-1], out, atol=1e-8)


@pytest.mark.parametrize(
    ("sfreq", "names", "refs", "message"),
    [
        (128, ["Cz", *CAP[1:], "EOG"], ["EOG"], "Missing from this signal: Fp1. Not in the calibration: Cz"),
        (128, CAP, [], "other references. Missing from this signal: EOG"),
        (256, [*CAP, "EOG"], ["EOG"], "at 128 Hz, and this signal is at 256 Hz"),
    ],
)
def test_a_calibration_for_another_montage_is_refused(calibration, sfreq, names, refs, message):
    with pytest.raises(UserError, match=message):
        Cleaner(sfreq, names, refs, "ica", model=calibration)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "version 3.*Upgrade"),
        ({"format": "other"}, "not an ICA calibration"),
        ({"eeg": CAP[1:]}, "damaged.*one weight for each channel"),
        ({"sfreq": float("nan")}, "damaged: sfreq"),
    ],
)
def test_a_bad_calibration_is_refused(calibration, change, message):
    calibration.write_text(json.dumps(json.loads(calibration.read_text()) | change))
    with pytest.raises(UserError, match=message):
        Cleaner(128, [*CAP, "EOG"], ["EOG"], "ica", model=calibration)


def test_a_missing_calibration_is_refused(tmp_path):
    with pytest.raises(UserError, match="Cannot read the calibration"):
        Cleaner(128, CAP, method="ica", model=tmp_path / "absent.json")
