"""wiener-net in torch: the network, and its loss through the same removal as the live stage."""

import numpy as np
import torch
from scipy import ndimage, signal
from torch import Tensor, nn

from rtclean.methods.dsp.jit import borrowed, bound, fast_kernel
from rtclean.methods.wiener import spec
from rtclean.methods.wiener.analysis import Analysis, analyse, new_analysis
from rtclean.methods.wiener.bands import FilterBank, by_band, design_bank
from rtclean.methods.wiener.baseline import FAST_BAND, WARM_UP, new_baseline
from rtclean.methods.wiener.eyes import new_eye_source
from rtclean.methods.wiener.lanes import lanes, zeros
from rtclean.methods.wiener.lasting import Review
from rtclean.methods.wiener.level import new_level
from rtclean.methods.wiener.removal import fade_in
from rtclean.methods.wiener.spec import N_BANDS, N_CANDIDATES, N_FEATURES, RECENT
from rtclean.methods.wiener.subspace import Subspace, mix_candidates, new_subspace, track_subspace
from rtclean.sources.simulation.artifacts import Rng
from rtclean.training.corpus import Corpus
from rtclean.training.loss import block_loss, power_loss
from rtclean.training.muon import Muon
from rtclean.training.scenes import make_scene

WIDTH, MEMORY = 48, 64
NEIGHBOURS = torch.eye(N_BANDS + 2)[:, 1:-1].unfold(0, 3, 1).mT.flatten(0, 1)  # band below, itself, above
SCENE_S = 40
CROP, BURN_IN, BLOCK = 54, 6, 8  # hops
MOST_CROPS = 14  # in a batch
LASTING_SHARE = 0.3  # of the scenes hold an artifact that does not let up
DRIFTING_SHARE = 0.45  # of the scenes reach down to 0.1 Hz
LIMITED_SHARE = 0.88  # of the steps are for a short delay
CARRIED_SHARE = 0.5  # of the crops begin with the memory that another one left, as in a long stream
MOST_ABSORBED = 1.5  # the baseline's fast power over the true one, beyond which a hop does not count
WHITENED_WEIGHT = 0.5
# Of the band powers, which are what a classifier sees: on the channels, and in every direction. The latter
# counts for more in a lasting artifact, since that fills a decoder's whole window.
POWER_WEIGHT, WHITENED_POWER_WEIGHTS = 0.5, (0.1, 0.6)
HARM_WEIGHT = 2.0  # of blocks with no artifact
DOUBT_WEIGHT = 0.4  # of those with the recording's own, or every small wave like them would be removed too

# Rate, channels and share of the steps. Wide caps cost more, so they come less often.
SHAPES = [
    (256, 1, 2), (160, 2, 2), (256, 3, 7), (128, 4, 4), (160, 6, 4), (256, 8, 20), (160, 8, 6),
    (256, 13, 7), (160, 14, 12), (128, 16, 2), (128, 17, 5), (256, 19, 4), (160, 26, 4), (160, 64, 5),
]  # fmt: skip


class Network(nn.Module):
    """Weights are shared by all directions, so one network fits any cap.

    A convolution across bands and an LSTM over all of them say what is going on; two layers for each
    direction then say how much of it is artifact.
    """

    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Linear(N_FEATURES, WIDTH)
        self.band = nn.Parameter(torch.zeros(N_BANDS, 1, WIDTH))
        self.conv = nn.Linear(3 * 2 * WIDTH, WIDTH)  # three bands wide; faster to run than a Conv1d
        self.gather = nn.Linear(N_BANDS * WIDTH, MEMORY)
        self.lstm = nn.LSTM(MEMORY, MEMORY)
        self.scatter = nn.Linear(MEMORY, N_BANDS * WIDTH)
        self.refine = nn.Linear(WIDTH, WIDTH)
        self.judge = nn.Linear(WIDTH, N_CANDIDATES)
        self.weigh = nn.Linear(WIDTH, N_CANDIDATES)
        nn.init.constant_(self.lstm.get_parameter("bias_hh_l0")[MEMORY : 2 * MEMORY], 1)  # remember at first
        nn.init.constant_(self.weigh.bias, -1.5)
        nn.init.constant_(self.judge.bias, -2)

    def look(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """(..., bands, entries, N_FEATURES) -> a code for each entry, and one for each band."""
        own = torch.relu(features @ self.embed.weight.T + (self.band + self.embed.bias))
        pooled = torch.cat([own.mean(-2), own.amax(-2)], -1)
        beside = (NEIGHBOURS @ pooled).reshape(-1, 3 * 2 * WIDTH)
        return own, torch.relu(self.conv(beside))

    def decide(self, own: Tensor, context: Tensor, lead: tuple[int, ...]) -> Tensor:
        """-> (*lead, entries + 1, N_CANDIDATES), all logits or logarithms.

        An entry's first three outputs are how sure an artifact is, how much of it lies in that direction
        alone, and its weight in the limit on each sample. The added last row weighs the candidates.
        """
        # As plain matrices, for which onnxruntime does a layer in one operation.
        final = torch.relu(self.refine(torch.relu(own + context).reshape(-1, WIDTH)))
        each = (*lead, -1, N_CANDIDATES)
        weights = self.weigh(final.reshape(*lead, -1, WIDTH).mean(-2).reshape(-1, WIDTH))
        return torch.cat([self.judge(final).reshape(each), weights.reshape(each)], -2).clamp(-12, 8)

    def forward(self, features: Tensor) -> Tensor:
        """Whole sequences, (hops, batch, bands, entries, N_FEATURES), from an empty memory."""
        return self.resume(features, torch.zeros(2, features.shape[1], MEMORY))[0]

    def resume(self, features: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """The same from the LSTM's `memory` (2, batch, MEMORY), which is returned as it ends."""
        own, near = self.look(features)
        near = near.reshape(*features.shape[:2], -1)
        heard, last = self.lstm(self.gather(near), (memory[:1], memory[1:]))
        context = (near + self.scatter(heard)).unflatten(-1, (N_BANDS, 1, WIDTH))
        return self.decide(own, context, own.shape[:-2]), torch.cat(last).detach()


class Step(nn.Module):
    """One hop of one stream: the form that is exported.

    The LSTM is spelt out, since onnxruntime's own operator takes longer to set up than to run one step.
    """

    inputs, outputs = ("features", "hidden", "cell"), ("verdict", "next_hidden", "next_cell")
    free_axes = (("features", 1), ("verdict", 1))
    spec = spec.CONSTANTS

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def forward(self, features: Tensor, hidden: Tensor, cell: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        net = self.network
        from_input, from_hidden, bias, more_bias = net.lstm.parameters()
        own, near = net.look(features)
        near = near.reshape(1, -1)
        gates = torch.addmm(bias + more_bias, net.gather(near), from_input.T)
        admit, keep, new, show = torch.addmm(gates, hidden, from_hidden.T).split(MEMORY, 1)
        cell = keep.sigmoid() * cell + admit.sigmoid() * new.tanh()
        hidden = show.sigmoid() * cell.tanh()
        context = (near + net.scatter(hidden)).reshape(N_BANDS, 1, WIDTH)
        return net.decide(own, context, (N_BANDS,)), hidden, cell

    def example(self, entries: int) -> tuple[Tensor, ...]:
        return torch.randn(N_BANDS, entries, N_FEATURES), torch.randn(1, MEMORY), torch.randn(1, MEMORY)


@fast_kernel
def _each(space: Subspace, state: Analysis, one_hot: np.ndarray, out: np.ndarray) -> None:
    """Each candidate in the tracked directions."""
    for g in range(N_CANDIDATES):
        mix_candidates(borrowed(space), borrowed(state), lanes(one_hot)[g], lanes(out)[g])


def analysed(
    data: np.ndarray, n_eeg: int, bank: FilterBank, watched: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The hops that the live stage shows to the network, and what it has computed for each: (hops, ...).

    `watched` (samples,) marks where the stage is taken to be busy with an artifact, and so not to idle.
    """
    width, hop, size = data.shape[1], bank.hop, bank.bands.shape[2]
    state, base = new_analysis(bank, width, n_eeg), new_baseline(width, bank.widths)
    space, level = new_subspace(bank, width, n_eeg), new_level(width)
    review = Review(base, state, space, level, bank.widths)
    eyes = new_eye_source(n_eeg, sideways=False)  # finds nothing, so the network learns to do without
    padded = np.vstack([np.repeat(data[:1], bank.past, axis=0), data])
    windows = np.lib.stride_tricks.sliding_window_view(padded, size, axis=0)[::hop].mT
    k, one_hot = len(space.seed), np.eye(N_CANDIDATES)[..., None] + zeros(1)
    candidates = zeros(N_CANDIDATES, k, k)
    take_in = bound(analyse, (state, base, level, eyes, eyes), padded)
    track, separate = (
        bound(track_subspace, (space, state, base)),
        bound(_each, (space, state, one_hot, candidates)),
    )
    live = {name: by_band(getattr(space, name)) for name in ("power", "scale", "filters", "patterns")}
    live |= {"features": space.features, "dc": level.dc, "dead": base.dead}
    live["rest"] = base.cov.diagonal()[:N_BANDS, :n_eeg]
    live["candidates"] = by_band(candidates.reshape(N_CANDIDATES, k * k, -1))
    out = {name: np.empty((len(windows), *value.shape), np.float32) for name, value in live.items()}
    shown: list[int] = []
    for i in range(len(windows)):
        age, alert, *_ = take_in(padded[i * hop : i * hop + bank.projections.shape[2]])
        busy = shown[-1:] == [i - 1] and watched[i * hop]
        if age > WARM_UP and (alert or busy or age % spec.IDLE_STRIDE == 0):
            track()
            separate()
            for name, value in live.items():
                out[name][len(shown)] = value
            shown.append(i)
        review(age)
    out = {name: value[: len(shown)] for name, value in out.items()}
    centred = (windows[shown] - out.pop("dc")[:, None]) * (1 - out.pop("dead")[:, None])
    bands = (bank.bands.reshape(-1, size) @ centred).astype(np.float32)
    return np.array(shown), out | {"bands": bands.reshape(-1, N_BANDS, hop, width)}


def removed(verdict: Tensor, batch: dict[str, Tensor], limited: bool = False) -> Tensor:
    """The artifact in every hop but the first: (hops - 1, batch, hop, channels)."""
    filters, power, bands = batch["filters"], batch["power"], batch["bands"]
    k, width = filters.shape[-2:]
    weight = (verdict[..., -1, :].exp() * batch["scale"]).unsqueeze(-2)
    sure = torch.sigmoid(verdict[..., :-1, 0])
    alone = verdict[..., :-1, 1].exp() * (power[..., RECENT] + 1)
    total = sure**2 * (alone + (weight * power).sum(-1))
    a = (weight @ batch["candidates"]).unflatten(-1, (k, k))[..., 0, :, :]
    eye = torch.eye(k)
    a = a * (1 - eye) * (sure[..., :k, None] * sure[..., None, :k])
    q = a + torch.diag_embed((1 + spec.LOADING) * total[..., :k])
    knees, shares = (
        torch.tensor(values)[:, None, None, :, None, None] for values in (spec.KNEES, spec.SHARES)
    )
    kept = (shares * torch.linalg.inv_ex(eye + q / knees)[0]).sum(0)
    shared = torch.zeros(())
    if width > k:
        others = total[..., k, None, None]
        shared = (shares * others / (knees + others)).sum(0)
    if limited:
        whitened = bands @ filters.mT
        left = whitened @ kept
        limits = (verdict[..., :k, 2:3].exp() / k).clamp(max=spec.MOST_LIMIT / np.sqrt(k))
        gain = 1 / (left.square() @ limits).clamp(min=1)
        parts, whole = gain * ((1 - shared) * whitened - left), (1 - gain * (1 - shared)) * bands
        return (parts.transpose(2, 3).flatten(3) @ batch["patterns"].flatten(2, 3) + whole.sum(2))[1:]
    # A hop's filter fades in over that hop, and out over the next.
    fade = torch.from_numpy(fade_in(bands.shape[-2])).float()[:, None]
    both = torch.cat([fade * bands, (1 - fade) * bands.roll(-1, 0)], -2)
    parts = (both @ filters.mT) @ (eye * (1 - shared) - kept)
    artifact = parts.transpose(2, 3).flatten(3) @ batch["patterns"].flatten(2, 3)
    if width > k:
        artifact = artifact + (shared * both).sum(2)
    now, following = artifact.chunk(2, dim=2)
    return now[1:] + following[:-1]


def _rhythm_band(sfreq: float) -> np.ndarray:
    """FIR taps for 8-40 Hz with the 1/f slope taken out: what decoders look at."""
    freqs = [0, 5, 9, 25, 40, 50, sfreq / 2]
    return signal.firwin2(2 * round(sfreq / 12) + 1, freqs, [0, 0, 0.7, 1.2, 1, 0, 0], fs=sfreq)


class Task:
    """Draws crops from a pool of analysed scenes, which is renewed as training goes."""

    method = "wiener-net"
    steps = 32_000

    def __init__(self, corpus: Corpus, rng: Rng, pool: int = 100, renew_every: int = 5) -> None:
        self.network = Network()
        self.exported = Step(self.network)
        self._corpus, self._rng, self._renew_every = corpus, rng, renew_every
        shares = np.outer([share for *_, share in SHAPES], [1 - LIMITED_SHARE, LIMITED_SHARE]).ravel()
        self._shares = shares / shares.sum()
        self._room = np.maximum(2, self._shares * pool).astype(int)
        self._pools: list[list[dict[str, np.ndarray]]] = [[] for _ in self._shares]
        self._memory = torch.zeros(2, MOST_CROPS, MEMORY)  # as the last step left it

    def optimisers(self) -> list[torch.optim.Optimizer]:
        """Muon for the hidden matrices: it learns a small network in about half the steps."""
        hidden = {p: p.ndim == 2 and min(p.shape) > N_CANDIDATES for p in self.network.parameters()}
        matrices, others = ([p for p in hidden if hidden[p] == kind] for kind in (True, False))
        return [
            Muon(matrices, 4e-3),
            torch.optim.AdamW(others, 4e-3, (0.9, 0.98), weight_decay=0.01),
        ]

    def _scene(self, sfreq: float, width: int, limited: bool) -> dict[str, np.ndarray]:
        rng = self._rng
        n_refs = min(int(rng.choice([0, 0, 0, 0, 0, 1, 2, 5, 5, 5])), width - 1 - (width > 5))
        n_eeg = width - n_refs
        scene = make_scene(rng, self._corpus, SCENE_S, sfreq, n_eeg, n_refs, LASTING_SHARE, DRIFTING_SHARE)
        delay = rng.choice([0, 0, 0.016] + [0.032] * 10 if limited else [0.063, 0.063, 0.12])
        bank, artifact = design_bank(sfreq, delay), scene.data.copy()
        artifact[:, :n_eeg] -= scene.truth
        watched = ndimage.maximum_filter1d(np.square(artifact[:, :n_eeg]).mean(axis=1), 6 * bank.hop) > 0.1
        # False alarms too, or being watched would itself pass for a sign of an artifact.
        alarms = rng.random(len(watched)) < 0.2 / sfreq
        watched |= ndimage.maximum_filter1d(alarms, round(rng.choice([0.7, 0.7, 0.7, 3]) * sfreq))
        shown, example = analysed(scene.data, n_eeg, bank, watched)
        # The hops idled through are left out: nothing is removed from them, whatever the network says.
        samples = bank.hop * shown[:, None] + np.arange(bank.hop)
        example["artifact"] = artifact[samples].astype(np.float32)
        # With no slow waves, since a crop joins hops that were apart.
        fast = signal.sosfiltfilt(
            signal.butter(2, 3, "highpass", fs=sfreq, output="sos"), scene.truth, axis=0
        )
        example["truth"] = np.pad(fast, ((0, 0), (0, n_refs)))[samples].astype(np.float32)
        example["trusted"] = scene.trusted[samples].all(axis=1).astype(np.float32)

        # An artifact that the baseline has absorbed could only be told by its spectrum. Asked to remove it,
        # the network would also remove the resting signal of a noisy headset.
        frames = np.lib.stride_tricks.sliding_window_view(scene.truth, bank.projections.shape[2], axis=0)[
            ::97
        ]
        true_rest = np.square(np.tensordot(frames, bank.projections[FAST_BAND:], (2, 2))).sum((1, 2, 3))
        absorbed = example.pop("rest")[:, FAST_BAND:].sum((1, 2)) > MOST_ABSORBED * np.quantile(
            true_rest, 0.7
        )
        example["fair"] = (~absorbed).astype(np.float32)

        rhythms = signal.fftconvolve(scene.truth, _rhythm_band(sfreq)[:, None], "same", axes=0)
        rhythms = rhythms[scene.trusted | (scene.trusted.mean() < 0.2)]
        values, vectors = np.linalg.eigh(rhythms.T @ rhythms / len(rhythms))
        views = np.zeros((2, width, width), np.float32)  # of the error: as it is, and whitened
        views[0, :n_eeg, :n_eeg] = np.eye(n_eeg) / np.sqrt(n_eeg)
        views[1, :n_eeg, :n_eeg] = vectors / np.sqrt(n_eeg * (values + 0.003 * values.mean()))
        return example | {"views": views}

    def batch(self) -> tuple[float, bool, Tensor, dict[str, Tensor]]:
        rng = self._rng
        shape = rng.choice(len(self._pools), p=self._shares)
        (sfreq, width, _), limited = SHAPES[shape // 2], bool(shape % 2)
        pool = self._pools[shape]
        if len(pool) < self._room[shape] / 2 or rng.random() < 1 / self._renew_every:
            pool.append(self._scene(sfreq, width, limited))
            del pool[: -self._room[shape]]
        scenes = [pool[i] for i in rng.integers(len(pool), size=int(np.clip(72 // width, 3, MOST_CROPS)))]
        starts = [rng.integers(len(scene["trusted"]) - CROP) for scene in scenes]
        crops = list(zip(scenes, starts, strict=True))
        batch = {
            name: torch.from_numpy(np.stack([scene[name][at : at + CROP] for scene, at in crops], axis=1))
            for name in scenes[0].keys() - {"views"}
        }
        carried = torch.from_numpy(rng.random((len(scenes), 1)) < CARRIED_SHARE)
        batch["memory"] = self._memory[:, : len(scenes)] * carried
        return sfreq, limited, torch.from_numpy(np.stack([scene["views"] for scene in scenes], axis=1)), batch

    def loss(self, drawn: tuple[float, bool, Tensor, dict[str, Tensor]]) -> Tensor:
        sfreq, limited, views, batch = drawn
        verdict, memory = self.network.resume(batch["features"], batch["memory"])
        if torch.is_grad_enabled():
            self._memory[:, : memory.shape[1]] = memory.nan_to_num()
        verdict, batch = verdict[BURN_IN - 1 :], {name: value[BURN_IN - 1 :] for name, value in batch.items()}
        error = (batch["artifact"][1:] - removed(verdict, batch, limited)).transpose(0, 1).flatten(1, 2)
        n = error.shape[1]
        response = torch.from_numpy(np.abs(np.fft.rfft(_rhythm_band(sfreq), n + 64))).float()[:, None]
        rhythms = torch.fft.irfft(torch.fft.rfft(error @ views[1], n + 64, 1) * response, n + 64, 1)[:, :n]
        trusted = batch["trusted"][1:].T.unflatten(1, (-1, BLOCK)).amin(2)
        artifact = batch["artifact"][1:].transpose(0, 1).flatten(1, 2) @ views[0]
        calm = artifact.square().sum(2).unflatten(1, (-1, n // trusted.shape[1])).mean(2) < 0.01
        weights = (trusted * torch.where(calm, HARM_WEIGHT, 1.0)).clamp(min=DOUBT_WEIGHT)
        weights = weights * torch.where(calm, 1.0, batch["fair"][1:].T.unflatten(1, (-1, BLOCK)).amin(2))
        loss = block_loss(error @ views[0], weights) + WHITENED_WEIGHT * block_loss(rhythms, weights)
        truth = batch["truth"][1:].transpose(0, 1).flatten(1, 2)
        fair = weights.amin(1).clamp(max=1)
        lasting = batch["features"][..., FAST_BAND, 0, spec.LOUD_SHARE].mean(0)
        brief_weight, lasting_weight = WHITENED_POWER_WEIGHTS
        for view, weight in zip(
            views, (POWER_WEIGHT, brief_weight + (lasting_weight - brief_weight) * lasting), strict=True
        ):
            loss = loss + power_loss((truth + error) @ view, truth @ view, sfreq, weight * fair)
        return loss
