"""wiener-net in torch: the network, and its loss through the same removal as the live stage."""

from __future__ import annotations

import numpy as np
import torch
from scipy import signal
from torch import Tensor, nn

from rtclean.stages.wiener.analysis import N_FEATURES, N_GUESSES, RECENT, analyse, new_analysis
from rtclean.stages.wiener.bands import N_BANDS, design_bank
from rtclean.stages.wiener.removal import LOADING, fade_in
from rtclean.stages.wiener.rest import new_rest
from rtclean.synthesis import Rng
from rtclean.training.corpus import Corpus
from rtclean.training.loss import block_loss
from rtclean.training.scenes import make_scene

WIDTH, MEMORY, CONTEXT = 32, 24, 64
SCENE_S = 50
CROP, BURN_IN, BLOCK = 88, 8, 8  # hops
WHITENED_WEIGHT = 1.0

# Rate, channels and share of the steps. Wide caps cost more, so they come less often.
SHAPES = [
    (256, 1, 2), (160, 2, 2), (256, 3, 3), (128, 4, 3), (160, 6, 4), (256, 8, 24), (160, 8, 7),
    (256, 13, 14), (160, 14, 11), (128, 16, 3), (160, 24, 2), (160, 64, 1.5),
]  # fmt: skip


class Network(nn.Module):
    """Weights are shared by all directions, so one network fits any cap.

    A convolution across bands and an LSTM over all of them say what is going on; an LSTM for each
    direction then says how much of it is artifact.
    """

    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Linear(N_FEATURES, WIDTH)
        self.band = nn.Parameter(torch.zeros(N_BANDS, 1, WIDTH))
        self.conv = nn.Conv1d(2 * WIDTH, WIDTH, 3, padding=1)
        self.gather = nn.Linear(N_BANDS * WIDTH, CONTEXT)
        self.overall = nn.LSTM(CONTEXT, CONTEXT)
        self.scatter = nn.Linear(CONTEXT, N_BANDS * WIDTH)
        self.each = nn.LSTM(WIDTH, MEMORY)
        self.recall = nn.Linear(MEMORY, WIDTH)
        self.judge = nn.Linear(WIDTH, N_GUESSES)
        self.weigh = nn.Linear(WIDTH, N_GUESSES)
        for lstm in (self.overall, self.each):  # begin by remembering
            nn.init.constant_(lstm.get_parameter("bias_hh_l0")[lstm.hidden_size : 2 * lstm.hidden_size], 1)
        nn.init.constant_(self.weigh.bias, -1.5)
        nn.init.constant_(self.judge.bias, -2)

    def forward(self, features: Tensor, state: tuple[Tensor, ...] = ()) -> tuple[Tensor, tuple[Tensor, ...]]:
        """(hops, batch, bands, entries, N_FEATURES) -> (hops, batch, bands, entries + 1, N_GUESSES).

        An entry's first two outputs are how sure an artifact is and how much of it lies in that
        direction alone. The added last row weighs the guesses. All are logits or logarithms.
        """
        hops, batch = features.shape[:2]
        own = torch.relu(self.embed(features) + self.band)
        pooled = torch.cat([own.mean(3), own.amax(3)], -1).reshape(-1, N_BANDS, 2 * WIDTH)
        near = torch.relu(self.conv(pooled.transpose(1, 2))).transpose(1, 2).reshape(hops, batch, -1)
        whole, overall = self.overall(self.gather(near), state[:2] or None)
        context = (near + self.scatter(whole)).reshape(hops, batch, N_BANDS, 1, WIDTH)
        mixed = own + context
        remembered, each = self.each(mixed.reshape(hops, -1, WIDTH), state[2:] or None)
        final = torch.relu(mixed + self.recall(remembered).reshape(hops, batch, N_BANDS, -1, WIDTH))
        verdict = torch.cat([self.judge(final), self.weigh(final.mean(3, keepdim=True))], 3)
        return verdict.clamp(-12, 8), (*overall, *each)


class Step(nn.Module):
    """One hop of one stream: the form that is exported."""

    inputs = ("features", "overall_h", "overall_c", "each_h", "each_c")
    outputs = ("verdict", *(f"next_{name}" for name in inputs[1:]))
    free_axes = (
        ("features", 1), ("verdict", 1), ("each_h", 1), ("each_c", 1), ("next_each_h", 1), ("next_each_c", 1),
    )  # fmt: skip

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def forward(self, features: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        verdict, state = self.network(features[None, None], state)
        return (verdict.reshape(N_BANDS, -1, N_GUESSES), *state)

    @staticmethod
    def example(entries: int) -> tuple[Tensor, ...]:
        shapes = (
            [(N_BANDS, entries, N_FEATURES)] + [(1, 1, CONTEXT)] * 2 + [(1, N_BANDS * entries, MEMORY)] * 2
        )
        return tuple(torch.randn(shape) for shape in shapes)


def analysed(data: np.ndarray, sfreq: float, n_eeg: int, delay: float) -> dict[str, np.ndarray]:
    """What the live stage computes before the network, for every hop after the warm-up: (hops, ...)."""
    bank, width = design_bank(sfreq, delay), data.shape[1]
    state, rest = new_analysis(bank, width, n_eeg), new_rest(width, bank.widths)
    hop, size = bank.hop, bank.rows.shape[1]
    padded = np.vstack([np.repeat(data[:1], bank.past, axis=0), data])
    starts = range(0, len(padded) - size + 1, hop)
    live = {name: getattr(state, name) for name in ("features", "power", "scale", "unmix", "mix")}
    live["bands"] = state.split[:, :hop]
    k = state.unmix.shape[1]
    live["guesses"] = np.zeros((N_BANDS, k * N_GUESSES, k))
    seen, unmix = state.seen.reshape(N_BANDS, -1, width), state.unmix.transpose(0, 2, 1)
    out = {name: np.empty((len(starts), *value.shape), np.float32) for name, value in live.items()}
    first = 0
    for i, at in enumerate(starts):
        if not analyse(state, rest, padded[at : at + size]):
            first = i + 1
        np.matmul(seen, unmix, out=live["guesses"])
        for name, value in live.items():
            out[name][i] = value
    guesses = out["guesses"].reshape(len(starts), N_BANDS, k, N_GUESSES, k).swapaxes(2, 3)
    out["guesses"] = guesses.reshape(len(starts), N_BANDS, N_GUESSES, k * k)
    out["input"] = data[: len(starts) * hop].reshape(len(starts), hop, width).astype(np.float32)
    return {name: value[first:] for name, value in out.items()}


def removed(verdict: Tensor, batch: dict[str, Tensor]) -> Tensor:
    """The artifact in every hop but the first: (hops - 1, batch, hop, channels)."""
    unmix, power, bands = batch["unmix"], batch["power"], batch["bands"]
    k, width = unmix.shape[-2:]
    weight = (verdict[..., -1, :].exp() * batch["scale"]).unsqueeze(-2)
    sure = torch.sigmoid(verdict[..., :-1, 0])
    alone = verdict[..., :-1, 1].exp() * (power[..., RECENT] + 1)
    total = sure**2 * (alone + (weight * power).sum(-1))
    a = (weight @ batch["guesses"]).unflatten(-1, (k, k))[..., 0, :, :]
    eye = torch.eye(k)
    a = a * (1 - eye) * (sure[..., :k, None] * sure[..., None, :k])
    kept = torch.linalg.inv_ex(a + torch.diag_embed(1 + (1 + LOADING) * total[..., :k]))[0]
    # A hop's filter fades in over that hop, and out over the next.
    fade = torch.from_numpy(fade_in(bands.shape[-2])).float()[:, None]
    both = torch.cat([fade * bands, (1 - fade) * bands.roll(-1, 0)], -2)
    elsewhere = total[..., k, None, None] / (1 + total[..., k, None, None]) if width > k else torch.zeros(())
    parts = (both @ unmix.mT) @ (eye * (1 - elsewhere) - kept)
    artifact = parts.transpose(2, 3).flatten(3) @ batch["mix"].flatten(2, 3)
    if width > k:
        artifact = artifact + (elsewhere * both).sum(2)
    now, following = artifact.chunk(2, dim=2)
    return now[1:] + following[:-1]


def _rhythm_band(sfreq: float) -> np.ndarray:
    """FIR taps for 8-40 Hz with the 1/f slope taken out: what decoders look at."""
    freqs = [0, 5, 9, 25, 40, 50, sfreq / 2]
    return signal.firwin2(2 * round(sfreq / 12) + 1, freqs, [0, 0, 0.7, 1.2, 1, 0, 0], fs=sfreq)


class Task:
    """Draws crops from a pool of analysed scenes, which is renewed as training goes."""

    method = "wiener-net"
    steps = 12_000

    def __init__(self, corpus: Corpus, rng: Rng, pool: int = 160, renew_every: int = 5) -> None:
        self.network = Network()
        self.exported = Step(self.network)
        self._corpus, self._rng, self._renew_every = corpus, rng, renew_every
        shares = np.array([share for *_, share in SHAPES], float)
        self._shares = shares / shares.sum()
        self._room = np.maximum(3, self._shares * pool).astype(int)
        self._pools: list[list[dict[str, np.ndarray]]] = [[] for _ in SHAPES]

    def optimisers(self) -> list[torch.optim.Optimizer]:
        """Muon for the hidden matrices: it learns a small network in about half the steps."""
        hidden = {p: p.ndim == 2 and min(p.shape) > N_GUESSES for p in self.network.parameters()}
        matrices, others = ([p for p in hidden if hidden[p] == kind] for kind in (True, False))
        return [
            torch.optim.Muon(matrices, 4e-3, weight_decay=0.02, adjust_lr_fn="match_rms_adamw"),
            torch.optim.AdamW(others, 4e-3, (0.9, 0.98), weight_decay=0.01),
        ]

    def _scene(self, sfreq: float, width: int) -> dict[str, np.ndarray]:
        rng = self._rng
        n_refs = min(int(rng.choice([0, 0, 0, 0, 0, 1, 2, 5, 5, 5])), width - 1 - (width > 5))
        n_eeg = width - n_refs
        scene = make_scene(rng, self._corpus, SCENE_S, sfreq, n_eeg, n_refs)
        delay = rng.choice([0.063, 0.032, 0.047, 0.12], p=[0.85, 0.05, 0.05, 0.05])
        example = analysed(scene.data, sfreq, n_eeg, delay)
        hops, hop = example["input"].shape[:2]
        bank = design_bank(sfreq, delay)
        end = (len(scene.data) - bank.ahead) // hop * hop
        span = slice(end - hops * hop, end)
        example["input"][..., :n_eeg] -= scene.truth[span].reshape(hops, hop, n_eeg)
        example["artifact"] = example.pop("input")
        example["trusted"] = scene.trusted[span].reshape(hops, hop).all(axis=1).astype(np.float32)

        rhythms = signal.fftconvolve(scene.truth, _rhythm_band(sfreq)[:, None], "same", axes=0)
        rhythms = rhythms[scene.trusted | (scene.trusted.mean() < 0.2)]
        values, vectors = np.linalg.eigh(rhythms.T @ rhythms / len(rhythms))
        views = np.zeros((2, width, width), np.float32)  # of the error: as it is, and whitened
        views[0, :n_eeg, :n_eeg] = np.eye(n_eeg) / np.sqrt(n_eeg)
        views[1, :n_eeg, :n_eeg] = vectors / np.sqrt(n_eeg * (values + 0.003 * values.mean()))
        return example | {"views": views}

    def loss(self) -> Tensor:
        rng = self._rng
        shape = rng.choice(len(SHAPES), p=self._shares)
        sfreq, width, _ = SHAPES[shape]
        pool = self._pools[shape]
        if len(pool) < self._room[shape] or rng.random() < 1 / self._renew_every:
            pool.append(self._scene(sfreq, width))
            del pool[: -self._room[shape]]
        scenes = [pool[i] for i in rng.integers(len(pool), size=int(np.clip(42 // width, 3, 10)))]
        starts = [rng.integers(len(scene["trusted"]) - CROP) for scene in scenes]
        crops = list(zip(scenes, starts, strict=True))
        batch = {
            name: torch.from_numpy(np.stack([scene[name][at : at + CROP] for scene, at in crops], axis=1))
            for name in scenes[0].keys() - {"views"}
        }
        verdict = self.network(batch.pop("features"))[0][BURN_IN - 1 :]
        batch = {name: value[BURN_IN - 1 :] for name, value in batch.items()}
        error = (batch["artifact"][1:] - removed(verdict, batch)).transpose(0, 1).flatten(1, 2)
        views = torch.from_numpy(np.stack([scene["views"] for scene in scenes], axis=1))
        n = error.shape[1]
        response = torch.from_numpy(np.abs(np.fft.rfft(_rhythm_band(sfreq), n + 64))).float()[:, None]
        rhythms = torch.fft.irfft(torch.fft.rfft(error @ views[1], n + 64, 1) * response, n + 64, 1)[:, :n]
        trusted = batch["trusted"][1:].T.unflatten(1, (-1, BLOCK)).amin(2)
        return block_loss(error @ views[0], trusted) + WHITENED_WEIGHT * block_loss(rhythms, trusted)
