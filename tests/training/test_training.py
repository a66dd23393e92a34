"""Training, its checkpoints and its export. Skipped without the train extra."""

import json
from itertools import pairwise

import numpy as np
import onnxruntime
import pytest

from rtclean import Cleaner, UserError
from rtclean.cli import run_command
from rtclean.methods.model_file import find_model
from rtclean.methods.wiener.bands import design_bank
from rtclean.methods.wiener.stage import Pace
from tests.helpers import EEG, REFS, ROOT, clenching, rms, stream

torch = pytest.importorskip("torch", reason="training needs the train extra")
onnx = pytest.importorskip("onnx", reason="training needs the train extra")

from rtclean.training import cnn_lstm, cnn_lstm_thesis, wiener_net  # noqa: E402
from rtclean.training.corpus import Corpus, Host  # noqa: E402
from rtclean.training.loop import fit, new_task  # noqa: E402
from rtclean.training.storage import Checkpoint, export, load_weights, read_weights, weights_of  # noqa: E402

DATA, TRUTH, DURING = clenching(seconds=20)


def save(path, data):
    np.savez(path, data=data, sfreq=256.0, ch_names=EEG, onsets=[], labels=[])
    return str(path)


@pytest.mark.parametrize(("n_eeg", "delay"), [(1, 0.032), (3, 0), (8, 0.032), (20, 0.12)])
def test_a_network_that_takes_rest_for_an_artifact_is_doubted_and_cannot_erase_it(tmp_path, n_eeg, delay):
    network = wiener_net.Network()
    torch.nn.init.constant_(network.judge.bias, 20)
    export(wiener_net.Step(network), "wiener-net", tmp_path / "net.onnx", {})
    rest, names = clenching(20, n_eeg=n_eeg, n_refs=0, first=99)[0], [f"E{i}" for i in range(n_eeg)]
    options = {"wiener-net": {"delay": delay, "model": tmp_path / "net.onnx"}}
    cleaner = Cleaner(256, names, prefilter=False, options=options)
    out = cleaner.process(rest)
    assert "resting signal" in cleaner.doubt
    before, after = (
        np.square(x[: 19 * 256]).reshape(76, -1).sum(1) for x in (rest, out)
    )  # in quarter seconds
    assert 0.25 < (after / before).min() < 0.99


@pytest.mark.parametrize(("n_eeg", "delay"), [(5, 0), (5, 0.063), (20, 0.032)])
def test_the_loss_sees_what_the_live_stage_removes(tmp_path, monkeypatch, n_eeg, delay):
    torch.manual_seed(0)
    network = wiener_net.Network()
    torch.nn.init.constant_(network.judge.bias, 1)  # busy in every band, so the live stage never dozes
    export(wiener_net.Step(network), "wiener-net", tmp_path / "net.onnx", {})
    data = clenching(7, n_eeg=n_eeg, n_refs=0, first=1.8, every=99, length=99)[0]
    monkeypatch.setattr("rtclean.methods.wiener.stage.PACES", {99: Pace(1, 1, 1, 1.0)})
    monkeypatch.setattr("rtclean.methods.wiener.stage.MISFIT_RATE", 0)
    options = {"wiener-net": {"delay": delay, "model": tmp_path / "net.onnx"}}
    cleaner = Cleaner(256, [f"E{i}" for i in range(n_eeg)], prefilter=False, options=options)
    live = data - stream(cleaner, data)

    bank = design_bank(256.0, delay)
    shown, example = wiener_net.analysed(data, n_eeg, bank, np.ones(len(data), bool))
    batch = {name: torch.from_numpy(value)[:, None] for name, value in example.items()}
    with torch.no_grad():
        verdict, _ = network(batch["features"], torch.zeros(2, 1, wiener_net.MEMORY))
        trained = wiener_net.removed(verdict, batch, bank.limited)
    trained = trained.reshape(-1, n_eeg).numpy()
    # Compared in the clench, since only the live stage bounds what is removed from calm signal.
    assert rms((trained - live[shown[1] * bank.hop :][: len(trained)])[256:]) < 1e-3 * rms(trained)


def test_cnn_lstms_loss_sees_what_its_live_stage_removes():
    network = cnn_lstm.Network()
    load_weights(network, read_weights(find_model("cnn-lstm"), "cnn-lstm"))
    data = clenching(7, n_eeg=11)[0]
    names = [f"E{i}" for i in range(14)]
    live = data[:, :11] - stream(Cleaner(256, names, names[11:], "cnn-lstm", prefilter=False), data)
    features, estimates = map(torch.from_numpy, cnn_lstm.analysed(data, 256.0, 11, 24, 8))
    with torch.no_grad():
        trained = cnn_lstm.removed(network(features)[0], estimates.float(), 24).numpy().T
    assert rms((trained - live[: len(trained)])[24:]) < 1e-3 * rms(trained)


def test_the_folded_thesis_network_computes_what_the_plain_one_does():
    torch.manual_seed(0)
    network = cnn_lstm_thesis.Network()
    assert sum(p.numel() for p in network.parameters()) == 588_608 + 32
    windows = torch.randn(3, 6, 256)
    folded, eeg = cnn_lstm_thesis.Folded(network), windows[:, :1]
    torch.testing.assert_close(folded(eeg, windows[:, 1:])[0], network(windows), atol=1e-4, rtol=0)
    windows[1:, 1:] = windows[0, 1:]
    torch.testing.assert_close(folded(eeg, windows[:1, 1:])[0], network(windows), atol=1e-4, rtol=0)


class Line:
    """The smallest task: fit a slope of 3."""

    method = "line"

    def __init__(self):
        torch.manual_seed(0)
        self.network = torch.nn.Linear(1, 1)

    def optimisers(self):
        return [torch.optim.AdamW(self.network.parameters(), 0.05)]

    def batch(self):
        return 3

    def loss(self, slope):
        x = torch.linspace(-1, 1, 9)[:, None]
        return (self.network(x) - slope * x).square().mean()


def test_an_interrupted_run_resumes_to_the_same_weights(tmp_path):
    def interrupt(losses):
        if losses.step == 230:
            raise KeyboardInterrupt

    whole, resumed, seen = Line(), Line(), []
    fit(whole, 300, tmp_path / "a", lambda *_: None)
    with pytest.raises(KeyboardInterrupt):
        fit(Line(), 300, tmp_path / "b", interrupt)
    fit(resumed, 300, tmp_path / "b", lambda losses: seen.append(losses.step))
    assert seen[:2] == [200, 201]
    assert resumed.network.weight.item() == whole.network.weight.item() == pytest.approx(3, abs=0.05)
    with pytest.raises(UserError, match="checkpoint of line"):
        fit(cnn_lstm.Task(Corpus([Host(TRUTH, 256.0)]), None), 300, tmp_path / "b", interrupt)


@pytest.mark.parametrize("interrupted", [False, True])
def test_the_weights_that_suit_the_held_out_people_are_kept(tmp_path, interrupted):
    def report(losses):
        seen[losses.step] = losses.held_out
        if interrupted and losses.step == 450 and not resumed:
            resumed.append(True)
            raise KeyboardInterrupt

    # On its way to a slope of 3 it passes the held-out people's.
    seen, resumed, task, run = {}, [], Line(), (1000, tmp_path / "c", report, [1.5], 0.1)
    if interrupted:
        with pytest.raises(KeyboardInterrupt):
            fit(Line(), *run)
    step, loss = fit(task, *run)
    checked = {at: value for at, value in seen.items() if value is not None}
    assert list(checked) == [0, 200, 400, 600, 800, 1000]
    assert 0 < step == min(checked, key=checked.get) < 450
    assert loss == checked[step] == task.loss(1.5).item() < 0.5 * checked[1000]


@pytest.mark.parametrize("model", ["wiener-net", "cnn-lstm", "cnn-lstm-thesis"])
def test_training_starts_from_the_very_function_that_a_model_computes(tmp_path, model):
    method, paths = model.removesuffix("-thesis"), [find_model(model), tmp_path / "a", tmp_path / "b"]
    for source, copy in pairwise(paths):
        task = new_task(method, Corpus([]), 0, read_weights(source, method))
        export(task.exported, method, copy, {})
    inputs = dict(zip(task.exported.inputs, (x.numpy() for x in task.exported.example(4)), strict=True))
    first, last = (onnxruntime.InferenceSession(path).run(None, inputs)[0] for path in paths[::2])
    np.testing.assert_allclose(last, first, atol=1e-4)


def test_a_released_wiener_net_can_be_trained_further():
    path = ROOT / "tests/release/stored/wiener-net.onnx"
    step = new_task("wiener-net", Corpus([]), 0, read_weights(path, "wiener-net")).exported
    features, hidden, cell = step.example(4)
    inputs = {"features": features[..., :24].numpy(), "hidden": hidden.numpy(), "cell": cell.numpy()}
    wanted = onnxruntime.InferenceSession(path).run(None, inputs)[0]
    got = step(features, hidden, cell)[0].detach().numpy()
    np.testing.assert_allclose(got[..., : wanted.shape[-1]], wanted, atol=1e-4)


def test_fine_tuning_reports_the_held_out_person_and_stays_near_its_start(tmp_path, capsys):
    files = [save(tmp_path / name, TRUTH) for name in ("ann-rest.npz", "ann-task.npz", "bo-rest.npz")]
    model = tmp_path / "mine.onnx"
    assert run_command(["train", *files, "--start-from", "cnn-lstm", "--steps", "2", "-o", str(model)]) == 0
    out = capsys.readouterr().out
    assert "Training cnn-lstm on 0.7 minutes of EEG and 0 real artifacts, from ann." in out
    assert "Holding out 0.3 minutes of EEG and 0 real artifacts, from bo." in out
    about = json.loads({item.key: item.value for item in onnx.load(model).metadata_props}["rtclean.training"])
    assert f"step {about['kept_step']}, whose held-out loss of {about['held_out_loss']:.4f}" in out
    tuned, packaged = (
        stream(Cleaner(256, EEG + REFS, REFS, model=m), DATA[:2000]) for m in (model, "cnn-lstm")
    )
    assert rms(tuned - packaged) < 0.1

    again = ["train", *files, "--start-from", str(model), "-o", str(model), "--overwrite"]
    assert run_command(again) == 2
    assert "is the model to start from" in capsys.readouterr().err


@pytest.mark.parametrize("method", ["wiener-net", "cnn-lstm"])
def test_own_recordings_give_a_model_that_runs(tmp_path, capsys, method):
    model = tmp_path / "mine.onnx"
    files = [
        save(tmp_path / "rest.npz", TRUTH),
        "--artifacts",
        save(tmp_path / "jaw.npz", DATA[:, :8] * (1 + DURING[:, None])),
    ]
    command = ["train", *files, "--method", method, "--steps", "2", "-o", str(model)]
    assert run_command(command) == 0
    out = capsys.readouterr().out
    assert "5 real artifacts" in out
    assert f"run SOURCE --method {method} --model " in out
    cleaner = Cleaner(256, EEG + REFS, REFS, model=model)
    assert cleaner.method == method
    assert (
        rms(stream(cleaner, DATA[:2000]) - stream(Cleaner(256, EEG + REFS, REFS, method), DATA[:2000])) > 0.1
    )
    assert run_command(command) == 2
    assert "--overwrite" in capsys.readouterr().err

    newer = onnx.load(model)
    onnx.helper.set_model_props(newer, {"rtclean.method": method, "rtclean.format": "3"})
    onnx.save(newer, tmp_path / "newer.onnx")
    with pytest.raises(UserError, match="Upgrade rtclean"):
        Cleaner(256, EEG + REFS, REFS, model=tmp_path / "newer.onnx")


def test_the_labels_in_a_settings_file_are_used(tmp_path, capsys):
    (tmp_path / "lab.toml").write_text('labels = "a,b,c,d,e,f,g,h"\nrefs = "h"')
    flags = ["--config", str(tmp_path / "lab.toml"), "--method", "cnn-lstm", "--steps", "1"]
    assert run_command(["train", save(tmp_path / "a.npz", TRUTH), *flags, "-o", str(tmp_path / "m")]) == 0
    assert "--labels a,b,c,d,e,f,g,h --refs h" in capsys.readouterr().out


def test_mistakes_are_caught_before_training(tmp_path, capsys):
    rest = save(tmp_path / "rest.npz", TRUTH)
    out = ["-o", str(tmp_path / "m.onnx")]
    weights = weights_of(wiener_net.Network())
    Checkpoint("wiener-net", 400, weights, optimiser={}, best={}, best_step=0).write(
        tmp_path / "b.checkpoint"
    )
    for arguments, message in [
        ([rest, "-o", str(tmp_path / "b"), "--steps", "300"], "at step 400, beyond --steps 300"),
        ([save(tmp_path / "short.npz", TRUTH[:500]), *out], "needs 10 s"),
        ([rest, *out, "--leave-out", "mussel"], "Did you mean 'muscle'"),
        ([rest, *out, "--artifacts", rest], "Found no artifact"),
        ([rest, *out, "--hold-out", "rets"], "Did you mean 'rest'"),
        ([rest, *out, "--hold-out", "rest"], "nothing to train on"),
        ([rest, *out, "--start-from", "cnn-lstm", "--method", "wiener-net"], "for the method cnn-lstm"),
        ([rest, *out, "--start-from", rest], "cannot be read as an ONNX model"),
        ([rest, *out, "--start-from", str(ROOT / "tests/release/stored/ica.json")], "not a network"),
        ([rest, "-o", str(tmp_path / "nowhere" / "m.onnx")], "folder does not exist"),
    ]:
        assert run_command(["train", *arguments]) == 2
        assert message in capsys.readouterr().err
