"""cnn-lstm in torch: the network, and its loss through the same removal as the live stage."""

from dataclasses import replace

import numpy as np
import torch
from scipy import signal
from torch import Tensor, nn

from rtclean.methods.cnn_lstm.analysis import N_BANDS, N_ESTIMATES, N_FEATURES, BandEstimates
from rtclean.sources.simulation.artifacts import Rng
from rtclean.training.corpus import Corpus
from rtclean.training.loss import DECODER_GAINS, DECODER_HZ, PADDING, block_loss, error_views, fft_filtered
from rtclean.training.scenes import make_scene

WIDTH, MEMORY = 32, 48  # units for each band, and in the LSTM
SCENE_S, SCENE_UV = 30, 10.0  # a scene's length, and its EEG's RMS
BATCH, CHANNELS = 8, 4  # crops in a batch, and channels in a crop
CROP, BURN_IN, BLOCK = 28, 4, 4  # hops
POOL, RENEW_EVERY = 240, 12  # scenes that are kept, and steps between new ones
WHITENED_WEIGHT = 1.5
HARM_WEIGHT = 2.0  # of blocks with no artifact
# Rate, hop and lookahead in samples, and share of the steps.
SHAPES = [(256, 24, 8, 0.66), (160, 15, 5, 0.14), (128, 12, 4, 0.06), (256, 10, 4, 0.07), (256, 32, 32, 0.07)]


class Network(nn.Module):
    """One EEG channel at a time: (channels, hops, bands, N_FEATURES) -> the share of each estimate to remove.

    A convolution along the bands and an LSTM over all of them say what is going on; two layers for each
    band then choose among its estimates, or none.
    """

    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Linear(N_FEATURES, WIDTH)
        self.band = nn.Parameter(torch.zeros(N_BANDS, WIDTH))
        self.conv = nn.Linear(2 * WIDTH, WIDTH)  # two bands wide with a stride of two; faster than a Conv1d
        self.gather = nn.Linear(N_BANDS // 2 * WIDTH, MEMORY)
        self.lstm = nn.LSTM(MEMORY, MEMORY, batch_first=True)
        self.scatter = nn.Linear(2 * MEMORY, N_BANDS * WIDTH)
        self.refine = nn.Linear(WIDTH, WIDTH)
        self.choose = nn.Linear(WIDTH, N_ESTIMATES + 1)

    def forward(self, features: Tensor, state: tuple[Tensor, Tensor] | None = None) -> tuple[Tensor, ...]:
        own = torch.relu(self.embed(features) + self.band)
        pairs = torch.relu(self.conv(own.reshape(*own.shape[:2], N_BANDS // 2, 2 * WIDTH)))
        present = torch.relu(self.gather(pairs.flatten(2)))
        past, (hidden, cell) = self.lstm(present, state)
        context = self.scatter(torch.cat([present, past], -1)).reshape(own.shape)
        logits = 2 * self.choose(torch.relu(self.refine(torch.relu(own + context))))
        return logits.softmax(-1)[..., :-1], hidden, cell


class Step(nn.Module):
    """One hop of every channel: the form that is exported."""

    inputs, outputs = ("features", "hidden", "cell"), ("shares", "next_hidden", "next_cell")
    free_axes = tuple((name, 0) for name in inputs + outputs)

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def forward(self, features: Tensor, hidden: Tensor, cell: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        shares, hidden, cell = self.network(features[:, None], (hidden[None], cell[None]))
        return shares[:, 0], hidden[0], cell[0]

    @staticmethod
    def example(channels: int) -> tuple[Tensor, ...]:
        return torch.randn(channels, N_BANDS, N_FEATURES), *torch.randn(2, channels, MEMORY)


def analysed(data: np.ndarray, sfreq: float, n_eeg: int, hop: int, ahead: int) -> list[np.ndarray]:
    """The features and estimates that the live stage computes: (n_eeg, hops, ...)."""
    analysis = BandEstimates(sfreq, n_eeg, data.shape[1], hop, ahead)
    padded = np.vstack([np.repeat(data[:1], analysis.past, axis=0), data])
    size = analysis.past + hop + ahead
    hops = [analysis(padded[at : at + size]) for at in range(0, len(padded) - size + 1, hop)]
    return [np.stack(part, axis=1) for part in zip(*hops, strict=True)]


def removed(shares: Tensor, estimates: Tensor, hop: int) -> Tensor:
    """(channels, hops × hop): each hop's artifact, faded in from that of the hop before."""
    artifact = (shares.flatten(2)[:, :, None] @ estimates.flatten(2, 3))[:, :, 0]
    overlap = artifact.shape[-1] - hop
    fade = torch.arange(1, overlap + 1) / (overlap + 1)
    joint = fade * artifact[..., :overlap] + (1 - fade) * artifact[..., hop:].roll(1, 1)
    return torch.cat([joint, artifact[..., overlap:hop]], -1).flatten(1)


def _decoder_gain(sfreq: float, n: int) -> np.ndarray:
    """At each frequency of an n-point FFT."""
    return np.interp(np.fft.rfftfreq(n, 1 / sfreq), DECODER_HZ, DECODER_GAINS).astype(np.float32)


class Task:
    """Draws crops from a pool of analysed scenes, which is renewed as training goes."""

    method = "cnn-lstm"
    steps = 12_000

    def __init__(self, corpus: Corpus, rng: Rng) -> None:
        self.network = Network()
        self.exported = Step(self.network)
        # Clenches are what references are for, so they are twice as common here.
        clenches = [kind for kind in ("muscle", "sinusoids") if kind in corpus.kinds]
        self._corpus = replace(corpus, kinds=[*corpus.kinds, *clenches])
        self._rng = rng
        self._pools: list[list[dict[str, np.ndarray]]] = [[] for _ in SHAPES]

    def optimisers(self) -> list[torch.optim.Optimizer]:
        parameters = self.network.parameters()
        return [torch.optim.AdamW(parameters, lr=5e-3, betas=(0.9, 0.98), weight_decay=0.02, fused=True)]

    def _scene(self, sfreq: float, hop: int, ahead: int) -> dict[str, np.ndarray]:
        """CHANNELS of a scene, as (CHANNELS, hops, ...). One with fewer repeats them, at no weight."""
        rng = self._rng
        n_eeg = int(rng.choice([1, 2, 3, 3, 4, 4, 5, 6, 8, 8]))
        n_refs = int(rng.choice([1, 2, 3, 4, 5, 5, 5, 6]))
        corpus = replace(self._corpus, bystanders=rng.random() < 0.3)
        scene = make_scene(rng, corpus, SCENE_S, sfreq, n_eeg, n_refs)
        data = SCENE_UV * scene.data
        if rng.random() < 0.06:  # references that have come off
            data[:, n_eeg + rng.integers(n_refs) :] = 0
        features, estimates = analysed(data, sfreq, n_eeg, hop, ahead)
        order = rng.permutation(n_eeg)
        channels = np.resize(order, CHANNELS)
        n = features.shape[1] * hop
        artifact = (scene.data[:n, channels] - scene.truth[:n, channels]).T.reshape(CHANNELS, -1, hop)

        truth = scene.truth[:, order[:CHANNELS]] * signal.windows.tukey(len(scene.truth), 0.02)[:, None]
        rhythms = np.fft.irfft(np.fft.rfft(truth, axis=0) * _decoder_gain(sfreq, len(truth))[:, None], axis=0)
        return {
            "features": features[channels].astype(np.float16),
            "estimates": (estimates[channels] / SCENE_UV).clip(-6e4, 6e4).astype(np.float16),
            "artifact": artifact.astype(np.float32),
            "trusted": scene.trusted[:n].reshape(1, -1, hop).astype(np.float32),
            "views": error_views(rhythms, scene.trusted, CHANNELS, floor=1e-6),
        }

    def batch(self) -> tuple[float, dict[str, Tensor]]:
        rng = self._rng
        shape = rng.choice(len(SHAPES), p=[share for *_, share in SHAPES])
        sfreq, hop, ahead, share = SHAPES[shape]
        pool = self._pools[shape]
        if len(pool) < share * POOL or rng.random() < 1 / RENEW_EVERY:
            pool.append(self._scene(sfreq, hop, ahead))
            del pool[: -int(share * POOL + 1)]
        scenes = [pool[i] for i in rng.integers(len(pool), size=BATCH)]
        crops = [(scene, rng.integers(scene["trusted"].shape[1] - CROP)) for scene in scenes]
        batch = {
            name: np.concatenate([scene[name][:, at : at + CROP] for scene, at in crops])
            for name in scenes[0].keys() - {"views"}
        }
        batch["views"] = np.stack([scene["views"] for scene in scenes], axis=1)
        return sfreq, {name: torch.from_numpy(value).float() for name, value in batch.items()}

    def loss(self, drawn: tuple[float, dict[str, Tensor]]) -> Tensor:
        sfreq, batch = drawn
        hop = batch["artifact"].shape[2]
        n_blocks = (CROP - BURN_IN) // BLOCK
        plain, whitened = batch["views"]

        def as_signal(x: Tensor) -> Tensor:
            """(crops × channels, samples) -> (crops, samples after the burn-in, channels)"""
            return x[:, BURN_IN * hop :].unflatten(0, (BATCH, CHANNELS)).mT

        artifact = as_signal(batch["artifact"].flatten(1))
        error = artifact - as_signal(removed(self.network(batch["features"])[0], batch["estimates"], hop))
        rhythms = fft_filtered(error @ whitened, _decoder_gain(sfreq, error.shape[1] + PADDING))
        calm = (artifact @ plain).square().sum(2).reshape(BATCH, n_blocks, -1).mean(2) < 0.01
        trusted = batch["trusted"][:, BURN_IN:].reshape(BATCH, n_blocks, -1).amin(2)
        weights = (trusted * torch.where(calm, HARM_WEIGHT, 1.0)).clamp(min=0.3)
        return block_loss(error @ plain, weights) + WHITENED_WEIGHT * block_loss(rhythms, weights)
