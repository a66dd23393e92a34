"""Features, selectors and classifiers: each against an independent answer, then all in the pipeline."""

from itertools import product
from typing import get_args

import numpy as np
import pytest
import pywt
from scipy import signal, stats
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from rtclean.decoding import features
from rtclean.decoding.calibration import CalibratedDecoder, Calibration
from rtclean.decoding.classifiers import LDA
from rtclean.decoding.dataset import collect
from rtclean.decoding.pipeline import CSP, DecoderPipeline, LDAProjection, make_steps
from rtclean.decoding.settings import Classifier, Features, Selector, pipeline_settings
from rtclean.decoding.theses import networks
from rtclean.decoding.theses.features import ar_coefficients, wavelet_details
from rtclean.decoding.theses.selection import QdaError
from rtclean.decoding.validation import cross_validate
from tests.decoding.signals import FREQS, MOTOR, SFREQ, flicker_run, imagery, imagery_run

LIMBS = ("feet", "left", "right")
CHOICES = [
    *({"features": name} for name in get_args(Features) if name not in ("snr", "xdawn", "response")),
    *({"classifier": name} for name in get_args(Classifier) if name != "tuned"),
    *({"features": "fft", "selector": name} for name in ("t", "fisher", "forward", "genetic")),
    *({"classifier": "svm", "kernel": name} for name in ("linear", "poly2", "poly3")),
    {"features": "fft", "project": True, "classifier": "knn", "window": 1},
]


def measured(x, name, sfreq=256, **choices):
    return features.measure(x, sfreq, pipeline_settings("imagery", features=name, **choices))[0]


def sine(freq, sfreq=256, seconds=1):
    return np.sin(2 * np.pi * freq * np.arange(seconds * sfreq) / sfreq)[:, None]


@pytest.mark.parametrize("choices", CHOICES, ids=lambda choices: "-".join(map(str, choices.values())))
def test_every_choice_tells_three_classes_apart_and_survives_its_file(choices, tmp_path):
    fitted = Calibration.fit(collect([imagery_run(LIMBS)], pipeline_settings("imagery", **choices)))
    (tmp_path / "c.json").write_text(fitted.to_json())
    before, after = (
        CalibratedDecoder(SFREQ, MOTOR, c) for c in (fitted, Calibration.load(tmp_path / "c.json"))
    )
    right = 0
    for seed in range(30):
        window = imagery(LIMBS[seed % 3], before.size / SFREQ, seed)
        scores = after.scores(window)
        assert scores == pytest.approx(before.scores(window)) and scores.sum() == pytest.approx(1)
        right += after.labels[scores.argmax()] == LIMBS[seed % 3]
    assert right >= 27


@pytest.mark.parametrize(
    "choices",
    [
        {},
        {"features": "riemann", "classifier": "logistic"},
        {"features": "fft", "selector": "t", "keep": 5, "project": True, "classifier": "knn"},
        {"features": "bandpower", "selector": "forward", "keep": 3, "classifier": "svm"},
        {"features": "bandpower", "selector": "genetic", "generations": 2, "classifier": "qda"},
        {"features": "variance", "classifier": "rnn"},
    ],
    ids=lambda choices: "-".join(map(str, choices.values())),
)
def test_the_steps_can_be_cloned_and_work_in_scikit_learns_pipeline_with_any_labels(choices):
    data = collect([imagery_run(each=3)], pipeline_settings("imagery", **choices))
    x, names = data.measures, np.array(data.labels)[data.classes]
    ours = clone(DecoderPipeline(data.settings)).fit(x, names)
    theirs = clone(make_pipeline(*make_steps(data.settings))).fit(x, names)
    assert theirs.predict_proba(x) == pytest.approx(ours.predict_proba(x))
    assert (theirs.predict(x) == ours.predict(x)).all() and ours.score(x, names) > 0.9


def test_a_spatial_step_feeds_scikit_learns_own_classifier():
    data = collect([imagery_run()], pipeline_settings("imagery"))
    model = make_pipeline(CSP(), LinearDiscriminantAnalysis())
    scores = cross_val_score(model, data.measures, data.classes, groups=data.trials, cv=GroupKFold(3))
    assert scores.min() > 0.9


def test_snr_features_and_the_svm_decode_flicker():
    data = collect([flicker_run()], pipeline_settings("ssvep", freqs=FREQS, features="snr"))
    assert data.channels == ("O1", "Oz", "O2") and data.labels == ("13", "17", "21")
    assert cross_validate(data).percent > 95


@pytest.mark.parametrize("name", ["csp", "riemann"])
def test_covariances_cope_with_an_average_reference(name):
    run = imagery_run()
    run.data[:] -= run.data.mean(axis=1, keepdims=True)
    assert cross_validate(collect([run], pipeline_settings("imagery", features=name))).percent > 95


def test_fft_gives_the_23_bins_from_8_to_30_hz():
    magnitudes = measured(10 * sine(12) + 900, "fft")[:, 0]
    assert len(magnitudes) == 23 and magnitudes.argmax() == 4
    assert magnitudes.max() == pytest.approx(5, rel=0.06)


@pytest.mark.parametrize("sfreq", [128, 2400])
def test_variance_and_band_power_see_their_band_alone_at_any_rate(sfreq):
    x = 10 * sine(16, sfreq, 2) + 30 * sine(50, sfreq, 2) + 20 * sine(2, sfreq, 2)
    assert measured(x, "variance", sfreq).item() == pytest.approx(10 / np.sqrt(2), rel=0.05)
    assert measured(x, "bandpower", sfreq)[:, 0].argmax() == 1  # of 8-13, 13-20 and 20-30 Hz


def test_moments_agree_with_scipy():
    x = np.random.default_rng(0).gamma(2, size=(500, 3))
    expected = [np.log(x.var(axis=0)), stats.skew(x), np.log(stats.kurtosis(x, fisher=False))]
    assert features.moments(x) == pytest.approx(np.array(expected))


def test_the_wavelet_is_orthonormal_with_four_vanishing_moments():
    cubic = (np.arange(64.0)[:, None] / 10) ** 3
    assert wavelet_details(cubic, 1, periodic=True)[0][:-3] == pytest.approx(
        0, abs=1e-9
    )  # the last wrap around
    alternating = (-1.0) ** np.arange(64)[:, None]
    energies = [np.sum(d**2) for d in wavelet_details(alternating, 3, periodic=True)]
    assert energies == pytest.approx([64, 0, 0], abs=1e-9)


@pytest.mark.filterwarnings("ignore:Level value")
def test_dwt_is_seven_levels_of_the_whole_band():
    x = np.random.default_rng(0).normal(size=(256, 2)) + 10 * sine(48) + 5000
    details = pywt.wavedec(x, "db4", "symmetric", 7, axis=0)[:0:-1]
    assert [len(d) for d in details] == [131, 69, 38, 22, 14, 10, 8]
    found = measured(x, "dwt")
    assert found == pytest.approx(np.vstack([features.moments(d) for d in details]), abs=1e-6)
    assert found[::3, 0].argmax() == 1  # 32 to 64 Hz, which is above the band


def test_ar_recovers_a_known_process():
    x = signal.lfilter([1], [1, -0.9, 0.5], np.random.default_rng(0).normal(size=(20_000, 1)), axis=0)
    assert ar_coefficients(x, 3)[:, 0] == pytest.approx([0.9, -0.5, 0], abs=0.03)


@pytest.fixture
def blobs():
    rng, y = np.random.default_rng(0), np.arange(200) % 2
    return rng.normal(size=(200, 4)) + np.outer(y, [1, 0, 0.5, 0]), y, rng.normal(size=(50, 4))


def scores_of(name, x, y, new, **choices):
    settings = pipeline_settings("imagery", classifier=name, **choices)
    return make_steps(settings)[-1].fit(x, y).predict_proba(new)


def test_svm_and_knn_agree_with_scikit_learn(blobs):
    x, y, new = blobs
    margins = SVC(C=1, gamma="scale").fit(x, y).decision_function(new)
    assert np.diff(np.log(scores_of("svm", *blobs)))[:, 0] / 2 == pytest.approx(margins, abs=0.01)
    assert scores_of("knn", *blobs) == pytest.approx(KNeighborsClassifier(10).fit(x, y).predict_proba(new))


@pytest.mark.parametrize(("kernel", "degree"), [("linear", 1), ("poly2", 2), ("poly3", 3)])
def test_the_other_kernels_agree_with_their_formula(blobs, kernel, degree):
    x, y, new = blobs
    x = x / x.std()
    margins = SVC(C=1, kernel=lambda u, v: (u @ v.T / 4 + 1) ** degree).fit(x, y).decision_function(new)
    odds = np.diff(np.log(scores_of("svm", x, y, new, kernel=kernel)))[:, 0]
    assert odds / 2 == pytest.approx(margins, abs=0.02)


@pytest.mark.parametrize("counts", [(90, 10), (50, 30, 20)])
def test_lda_takes_the_classes_as_equally_likely_unless_told(counts):
    y = np.repeat(np.arange(len(counts)), counts)
    x = np.tile([[-1.0], [1.0]], (50, 1))  # every class has the same mean
    assert LDA().fit(x, y).predict_proba(x[:1])[0] == pytest.approx(1 / len(counts))
    assert LDA(use_priors=True).fit(x, y).predict_proba(x[:1])[0] == pytest.approx(np.array(counts) / 100)


@pytest.mark.filterwarnings("error")
def test_lda_fits_a_class_of_one_window():
    x = np.array([[0.0, 1], [0.2, 1.3], [3, 0]])
    assert LDA().fit(x, [0, 0, 1]).predict(x).tolist() == [0, 0, 1]
    assert LDA().fit(x[1:], [0, 1]).predict_proba(x).sum(axis=1) == pytest.approx(1)


def test_qda_tells_apart_classes_that_differ_only_in_spread():
    rng, y = np.random.default_rng(0), np.arange(400) % 2
    x, new = rng.normal(size=(2, 400, 4)) * (1 + 4 * y[:, None])
    assert np.mean(scores_of("qda", x, y, new).argmax(axis=1) == y) > 0.9
    assert np.mean(scores_of("lda", x, y, new).argmax(axis=1) == y) < 0.65


def test_the_projection_points_from_one_class_to_the_other(blobs):
    (axis,) = LDAProjection().fit(*blobs[:2]).axes_.T
    assert abs(axis @ [1, 0, 0.5, 0]) / np.linalg.norm(axis) / np.hypot(1, 0.5) > 0.9


def selected(selector, x, y, trials, keep):
    *_, step, _ = make_steps(pipeline_settings("imagery", selector=selector, keep=keep))
    return step.fit(x, y, trials).kept_


def test_forward_search_skips_the_copy_that_the_rankings_take():
    rng, y = np.random.default_rng(0), np.arange(600) % 2
    x = rng.normal(size=(600, 6)) + np.outer(y, [0, 0, 1.5, 0, 1, 0])
    x[:, 0] = x[:, 2] + 0.01 * x[:, 0]
    x, trials = (x - x.mean(axis=0)) / x.std(axis=0), np.arange(600)
    assert set(selected("t", x, y, trials, 2)) == set(selected("fisher", x, y, trials, 2)) == {0, 2}
    first, second = selected("forward", x, y, trials, 2)
    assert first in (0, 2) and second == 4


@pytest.mark.parametrize("selector", get_args(Selector)[1:])
def test_every_selector_finds_planted_features(selector):
    rng, y, planted = np.random.default_rng(0), np.repeat(np.arange(60) % 3, 4), [17, 150, 299]
    x = rng.normal(size=(240, 300))
    x[:, planted] += 1.5 * np.eye(3)[y]
    kept = selected(selector, (x - x.mean(axis=0)) / x.std(axis=0), y, np.arange(240) // 4, 6)
    assert len(set(kept)) == 6 and set(kept) >= set(planted)


def test_the_genetic_fitness_is_that_of_a_qda_fitted_on_each_fold():
    rng, y = np.random.default_rng(0), np.arange(90) % 3
    x, fold, genes = (
        rng.normal(size=(90, 8)) + y[:, None] / 2,
        np.arange(90) // 30,
        np.array([[0, 3], [7, 2]]),
    )
    expected = np.zeros(2)
    for (i, columns), f in product(enumerate(genes), range(3)):
        parts = [x[(fold != f) & (y == k)][:, columns] for k in range(3)]
        models = [
            stats.multivariate_normal(p.mean(0), 0.9 * np.cov(p.T, bias=True) + 0.1 * np.eye(2))
            for p in parts
        ]
        density = np.array([model.pdf(x[fold == f][:, columns]) for model in models])
        expected[i] += np.sum(1 - density[y[fold == f], np.arange(30)] / density.sum(axis=0)) / 90
    assert QdaError(x, y, [(fold != f, fold == f) for f in range(3)])(genes) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["cnn", "deep-cnn", "rnn", "lstm", "gru"])
def test_a_sequence_network_reads_the_order_of_its_steps(name):
    rng, y = np.random.default_rng(0), np.arange(200) % 2
    x = rng.normal(size=(200, 4, 2)) + np.multiply.outer(2 * y - 1, np.linspace(-2, 2, 4))[..., None]
    assert networks.NetworkClassifier(name).fit(x[:100], y[:100]).score(x[100:], y[100:]) > 0.9


@pytest.mark.parametrize("name", networks.NETWORKS)
def test_a_networks_gradient_is_the_numerical_one(name):
    rng = np.random.default_rng(0)
    shape = (5,) if name == "dense" else (3, 5)
    weights = networks.initial_params(name, rng, shape, 3)
    x, d = rng.normal(size=(4, *shape)), rng.normal(size=(4, 3))
    grads = networks.forward(name, weights, x)[1](d)
    assert grads.keys() == weights.keys()
    for key, grad in grads.items():
        step = 1e-7 * rng.normal(size=grad.shape)
        up, down = (networks.forward(name, weights | {key: weights[key] + s}, x)[0] for s in (step, -step))
        assert np.sum((up - down) * d) / 2 == pytest.approx(np.sum(grad * step), rel=1e-4)
