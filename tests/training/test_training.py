"""Training, its checkpoints and its export. Skipped without the train extra."""

import numpy as np
import pytest

from rtclean import Cleaner, UserError
from rtclean.cli import run_command
from rtclean.stages.wiener.bands import design_bank
from tests.helpers import EEG, REFS, clenching, rms, stream

torch = pytest.importorskip("torch", reason="training needs the train extra")
onnx = pytest.importorskip("onnx", reason="training needs the train extra")

from rtclean.training import cnn_lstm, wiener_net  # noqa: E402
from rtclean.training.corpus import Corpus, Host  # noqa: E402
from rtclean.training.export import export  # noqa: E402
from rtclean.training.loop import fit  # noqa: E402

DATA, TRUTH, DURING = clenching(seconds=20)


def save(path, data):
    np.savez(path, data=data, sfreq=256.0, ch_names=EEG, onsets=[], labels=[])
    return str(path)


@pytest.mark.parametrize("n_eeg", [5, 20])
def test_the_loss_sees_what_the_live_stage_removes(tmp_path, n_eeg):
    torch.manual_seed(0)
    network = wiener_net.Network()
    torch.nn.init.constant_(network.judge.bias, 0)  # always busy, so the live stage never dozes
    export(wiener_net.Step(network), "wiener-net", tmp_path / "net.onnx", {})
    data = clenching(7, n_eeg=n_eeg, n_refs=0, first=4)[0]
    cleaner = Cleaner(256, [f"E{i}" for i in range(n_eeg)], prefilter=False, model=tmp_path / "net.onnx")
    live = data - stream(cleaner, data)

    bank = design_bank(256.0, 0.063)
    shown, example = wiener_net.analysed(data, n_eeg, bank, np.ones(len(data), bool))
    batch = {name: torch.from_numpy(value)[:, None] for name, value in example.items()}
    with torch.no_grad():
        trained = wiener_net.removed(network(batch["features"]), batch).reshape(-1, n_eeg).numpy()
    assert rms(trained - live[shown[1] * bank.hop :][: len(trained)]) < 1e-3 * rms(trained)


def test_cnn_lstm_is_the_thesis_network():
    network = cnn_lstm.Network()
    assert sum(p.numel() for p in network.parameters()) == 588_608 + 32
    windows = torch.randn(3, 6, 256)
    folded, eeg = cnn_lstm.Folded(network), windows[:, :1]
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
    assert "5 real artifacts" in capsys.readouterr().out
    cleaner = Cleaner(256, EEG + REFS, REFS, model=model)
    assert cleaner.method == method
    assert (
        rms(stream(cleaner, DATA[:2000]) - stream(Cleaner(256, EEG + REFS, REFS, method), DATA[:2000])) > 0.1
    )
    assert run_command(command) == 2
    assert "--overwrite" in capsys.readouterr().err

    newer = onnx.load(model)
    onnx.helper.set_model_props(newer, {"rtclean.method": method, "rtclean.format": "2"})
    onnx.save(newer, tmp_path / "newer.onnx")
    with pytest.raises(UserError, match="Upgrade rtclean"):
        Cleaner(256, EEG + REFS, REFS, model=tmp_path / "newer.onnx")


def test_mistakes_are_caught_before_training(tmp_path, capsys):
    rest, out = save(tmp_path / "rest.npz", TRUTH), ["-o", str(tmp_path / "m.onnx")]
    for arguments, message in [
        ([save(tmp_path / "short.npz", TRUTH[:500]), *out], "needs 10 s"),
        ([rest, *out, "--leave-out", "mussel"], "Did you mean 'muscle'"),
        ([rest, *out, "--artifacts", rest], "Found no artifact"),
        ([rest, "-o", str(tmp_path / "nowhere" / "m.onnx")], "folder does not exist"),
    ]:
        assert run_command(["train", *arguments]) == 2
        assert message in capsys.readouterr().err
