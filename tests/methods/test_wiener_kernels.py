"""wiener-net's kernels and its torch loss against the plain equations."""

import numpy as np
import pytest

from rtclean import Cleaner, UserError
from rtclean.methods.model_file import packaged_models
from rtclean.methods.wiener import spec
from rtclean.methods.wiener.analysis import analyse, new_analysis
from rtclean.methods.wiener.bands import by_band, design_bank
from rtclean.methods.wiener.baseline import WARM_UP, new_baseline
from rtclean.methods.wiener.brain_waves import new_domes
from rtclean.methods.wiener.eyes import new_eye_source
from rtclean.methods.wiener.level import new_level
from rtclean.methods.wiener.removal import new_removal, renew_filter, subtract_artifact
from rtclean.methods.wiener.subspace import new_subspace, track_subspace
from rtclean.migrations import NETWORK_SPEC_KEY
from tests.helpers import EEG, ROOT, clenching, rms
from tests.methods.wiener_reference import Reference, kept_share, regularised

shapes = pytest.mark.parametrize(
    ("sfreq", "n_eeg", "n_refs", "delay"),
    [(256, 1, 0, 0.032), (160, 5, 2, 0.063), (160, 5, 2, 0), (500, 18, 2, 0.063), (256, 18, 2, 0.032)],
)


def symmetric(triangles):
    lower = np.tril(by_band(triangles)[..., :-1])
    return lower + np.tril(lower, -1).mT


def side_by_side(sfreq, n_eeg, n_refs, delay, strength, mean_verdict):
    """For each hop after the warm-up, with random verdicts: the reference, and both sides' results."""
    data = clenching(4, sfreq, n_eeg, n_refs, first=2.7)[0] + 40
    rng, width, bank = np.random.default_rng(0), n_eeg + n_refs, design_bank(sfreq, delay)
    state, base, level = new_analysis(bank, width, n_eeg), new_baseline(width, bank.widths), new_level(width)
    eyes, domes, unbounded = [new_eye_source(n_eeg, False)] * 2, new_domes(n_eeg), np.array([1e6])
    space, plain = new_subspace(bank, width, n_eeg), Reference(bank, width, n_eeg)
    removal, old = new_removal(bank, space, strength), np.zeros((spec.N_BANDS, width, width))
    for hop, at in enumerate(range(0, len(data) - bank.bands.shape[2], bank.hop)):
        window, before, due = (
            data[at:][: bank.bands.shape[2]],
            symmetric(base.cov),
            np.flatnonzero(base.stale),
        )
        wanted = [regularised(before[b], base.dof[b] * base.learnt[b]) for b in due]
        analyse(state, base, level, *eyes, window[: bank.projections.shape[2]])
        if hop < WARM_UP:
            plain.start(before)
            continue
        cov, inverse = symmetric(base.cov), symmetric(base.inverse)
        for b, matrix in zip(due, wanted, strict=True):
            np.testing.assert_allclose(inverse[b] @ matrix, np.eye(width), atol=1e-6)
        plain.analyse(window - level.dc, inverse)
        track_subspace(space, state, base)
        features = plain.features(cov, inverse, by_band(base.floor), base.learnt, base.wait == 0, base.loud)
        removal.verdict[:] = verdict = (
            rng.normal(mean_verdict, 1, removal.verdict.shape).astype("f4").astype(float)
        )
        out, new = np.zeros((bank.hop, width)), plain.operator(verdict, strength)
        renew_filter(removal, space, state, domes)
        subtract_artifact(removal, *eyes, level.dc, base.dead, unbounded, window, 0, not bank.limited, out)
        artifact = (
            plain.limited_artifact(new, verdict, strength) if bank.limited else plain.artifact(old, new)
        )
        yield plain, verdict, (space.features, features), (-out, artifact)
        old = new


@shapes
def test_the_kernels_follow_the_equations(sfreq, n_eeg, n_refs, delay):
    for _, _, features, (got, wanted) in side_by_side(sfreq, n_eeg, n_refs, delay, 1.5, -1):
        np.testing.assert_allclose(*features, atol=1e-3)
        assert rms((got - wanted)[:, :n_eeg]) < 1e-4 * rms(wanted)


@shapes
def test_the_loss_follows_the_equations(sfreq, n_eeg, n_refs, delay):
    torch = pytest.importorskip("torch", reason="training needs the train extra")
    from rtclean.training.wiener_net import removed

    hops, wanted = [], []
    # No verdict is negligible: the loss cannot skip those, or it would have no slope there.
    for plain, verdict, _, (_, artifact) in side_by_side(sfreq, n_eeg, n_refs, delay, 1.0, 2):
        hop = {name: getattr(plain, name) for name in ("power", "scale", "filters", "patterns", "bands")}
        hops.append(
            hop | {"verdict": verdict.copy(), "candidates": plain.tracked.reshape(*plain.scale.shape, -1)}
        )
        wanted.append(artifact)
    batch = {name: torch.tensor(np.array([hop[name] for hop in hops], "f4"))[:, None] for name in hops[0]}
    assert rms(removed(batch["verdict"], batch, plain.bank.limited)[:, 0].numpy() - wanted[1:]) < 1e-3 * rms(
        wanted
    )


def test_a_rhythm_keeps_its_resting_power_and_the_slowest_band_gets_the_least_error():
    for q in np.geomspace(0.01, 3000, 30):
        gains = kept_share(np.full((spec.N_BANDS, 1, 1), q)).ravel()
        assert gains[0] == pytest.approx(1 / (1 + q))
        assert gains[1:] ** 2 * (1 + q) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("theirs", "message"), [('{"FAST_RATE": 0.5}', "FAST_RATE = 0.5"), ("[", "damaged")])
def test_a_model_made_with_other_constants_is_refused(tmp_path, theirs, message):
    onnx = pytest.importorskip("onnx", reason="training needs the train extra")
    model = onnx.load(packaged_models()["wiener-net"])
    metadata = {entry.key: entry.value for entry in model.metadata_props}
    onnx.helper.set_model_props(model, metadata | {NETWORK_SPEC_KEY: theirs})
    onnx.save(model, tmp_path / "other.onnx")
    with pytest.raises(UserError, match=message):
        Cleaner(256, EEG, model=tmp_path / "other.onnx")


def test_the_page_names_every_feature_at_its_place():
    rows = [line.split("|") for line in (ROOT / "docs/wiener-net.md").read_text("utf-8").splitlines()]
    table = [(int(row[1]), row[2].strip(" `")) for row in rows if len(row) > 3 and row[1].strip().isdigit()]
    assert [(getattr(spec, name), name) for _, name in table] == table
    assert [place for place, _ in table] == list(range(spec.N_FEATURES))
