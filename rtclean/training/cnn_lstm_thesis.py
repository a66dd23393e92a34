"""Jurczak's (2025) CNN-LSTM in torch, and its training windows: the architecture of cnn-lstm-thesis."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from rtclean.methods.cnn_lstm.thesis import N_REFS, REST_QUANTILE, WINDOW, network_input
from rtclean.sources.simulation.artifacts import Rng
from rtclean.training.corpus import Corpus
from rtclean.training.loss import block_loss
from rtclean.training.scenes import make_scene

CHANNELS, TAPS, FILTERS, FEATURES, UNITS = 1 + N_REFS, 32, 32, 256, 8  # the layers' sizes
BATCH, POOL, PER_SCENE = 16, 20_000, 100  # windows
BLOCK_WEIGHTS = torch.tensor([0.6] * 6 + [1.2, 3.2])  # live use keeps mostly the newest eighth


class Network(nn.Module):
    """(batch, 6, 256) -> (batch, 256), layer for layer as in the thesis."""

    def __init__(self) -> None:
        super().__init__()
        self.temporal = nn.Conv2d(1, FILTERS, (CHANNELS, TAPS))
        self.spatial = nn.Conv2d(FILTERS, FEATURES, (CHANNELS, 1))
        self.lstm = nn.LSTM(FEATURES, UNITS)
        self.dense = nn.Linear(WINDOW * UNITS, WINDOW)
        with torch.no_grad():
            # Begin with each output reading its own moment, and an LSTM that follows its input.
            self.dense.weight.copy_(torch.kron(torch.eye(WINDOW), torch.full((1, UNITS), 1.5)))
            self.dense.bias.zero_()
            self.lstm.get_parameter("weight_ih_l0").mul_(0.15)
            self.lstm.get_parameter("bias_hh_l0")[UNITS : 2 * UNITS] = -2

    def forward(self, windows: Tensor) -> Tensor:
        x = functional.pad(windows[:, None], (TAPS // 2 - 1, TAPS // 2, CHANNELS // 2 - 1, CHANNELS // 2))
        x = torch.relu(self.spatial(torch.relu(self.temporal(x))))
        return self.finish(x[:, :, 0].permute(2, 0, 1))

    def finish(self, x: Tensor) -> Tensor:
        return self.dense(self.lstm(x)[0].transpose(0, 1).flatten(1))


class Folded(nn.Module):
    """The same function in fewer operations: what depends on the references alone is computed once.

    `eeg` is (n, 1, 256). `refs` is (1, 5, 256) when the channels share them, as they do live, or (n, 5, 256).
    """

    inputs, outputs = ("eeg", "refs"), ("clean",)
    free_axes = (("eeg", 0), ("clean", 0))

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def forward(self, eeg: Tensor, refs: Tensor) -> tuple[Tensor]:
        net = self.network
        # One filter over all six inputs for each row of the first layer's output, row after row.
        padded = functional.pad(net.temporal.weight[:, 0], (0, 0, CHANNELS // 2, CHANNELS // 2))
        kernel = torch.cat(
            [padded[:, CHANNELS - 1 - row : 2 * CHANNELS - 1 - row] for row in range(CHANNELS)]
        )
        bias = torch.cat([net.get_parameter("temporal.bias")] * CHANNELS)
        spatial = net.spatial.weight[..., 0].transpose(1, 2).flatten(1)
        near = CHANNELS // 2 * FILTERS  # the EEG is the top input, so it reaches only the upper rows

        # The reshapes change nothing, but the exporter needs to be told the kernels' sizes.
        shared = _filtered(refs, kernel[:, 1:].reshape(CHANNELS * FILTERS, N_REFS, TAPS)) + bias
        own = _filtered(eeg, kernel[:near, :1].reshape(near, 1, TAPS))
        lower = functional.linear(torch.relu(shared[..., near:]), spatial[:, near:], net.spatial.bias)
        upper = functional.linear(torch.relu(own + shared[..., :near]), spatial[:, :near])
        return (net.finish(torch.relu(upper + lower)),)

    @staticmethod
    def example(batch: int) -> tuple[Tensor, Tensor]:
        return torch.randn(batch, 1, WINDOW), torch.randn(1, N_REFS, WINDOW)


def _filtered(x: Tensor, kernel: Tensor) -> Tensor:
    """(batch, inputs, 256) through (filters, inputs, TAPS) -> (256, batch, filters)."""
    return functional.conv1d(functional.pad(x, (TAPS // 2 - 1, TAPS // 2)), kernel).permute(2, 0, 1)


class Task:
    """Draws windows from a pool that is renewed as training goes."""

    method = "cnn-lstm"
    steps = 22_000

    def __init__(self, corpus: Corpus, rng: Rng) -> None:
        self.network = Network()
        self.exported = Folded(self.network)
        # One window is too little to learn a person's habits from, so this network leans towards clenches.
        clenches = [kind for kind in 3 * ["muscle"] + 30 * ["sinusoids"] if kind in corpus.kinds]
        self._corpus = replace(corpus, kinds=[*corpus.kinds, *clenches], bystanders=False)
        self._rng = rng
        self._pool: list[tuple[np.ndarray, ...]] = []

    def optimisers(self) -> list[torch.optim.Optimizer]:
        """The dense layer learns slowly: its half a million weights would otherwise add noise."""
        dense = set(self.network.dense.parameters())
        groups = [
            {"params": [p for p in self.network.parameters() if p not in dense], "lr": 1.5e-3},
            {"params": list(self.network.dense.parameters()), "lr": 2e-5},
        ]
        return [torch.optim.AdamW(groups, betas=(0.9, 0.99), weight_decay=0.02, fused=True)]

    def _add_scene(self) -> None:
        rng = self._rng
        n_eeg, n_refs = 4, int(rng.choice([1, 2, 3, 4, 5, 5, 5, 5]))
        scene = make_scene(rng, self._corpus, seconds=30, sfreq=WINDOW, n_eeg=n_eeg, n_refs=n_refs)
        sizes = scene.data.reshape(-1, WINDOW, scene.data.shape[1]).std(axis=1)
        rest = np.quantile(sizes, REST_QUANTILE, axis=0) + 1e-6
        for at in rng.integers(len(scene.data) - WINDOW, size=PER_SCENE):
            span = slice(at, at + WINDOW)
            channel = rng.integers(n_eeg)
            scale = rest * rng.lognormal(0, 0.1, len(rest)) * rng.choice([-1, 1])
            eeg, refs = network_input((scene.data[span] / scale).T, n_eeg)
            truth = (scene.truth[span, channel] / scale[channel]).astype(np.float32)
            trusted = scene.trusted[span].reshape(len(BLOCK_WEIGHTS), -1).min(axis=1)
            self._pool.append((eeg[channel].copy(), refs[0], truth, trusted))
        del self._pool[:-POOL]

    def batch(self) -> list[Tensor]:
        if len(self._pool) < 10 * PER_SCENE or self._rng.random() < 1.5 * BATCH / PER_SCENE:
            self._add_scene()
        picked = [self._pool[i] for i in self._rng.integers(len(self._pool), size=BATCH)]
        return [torch.from_numpy(np.stack(part)) for part in zip(*picked, strict=True)]

    def loss(self, batch: list[Tensor]) -> Tensor:
        *inputs, truth, trusted = batch
        return block_loss((self.exported(*inputs)[0] - truth)[..., None], trusted * BLOCK_WEIGHTS)
