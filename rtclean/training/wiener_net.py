"""wiener-net in torch: the network, and its loss through the same removal as the live stage."""

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal
from torch import Tensor, nn

from rtclean.methods.dsp.jit import bound, fast_kernel
from rtclean.methods.wiener import spec
from rtclean.methods.wiener.analysis import Analysis, analyse, new_analysis
from rtclean.methods.wiener.bands import FilterBank, by_band, design_bank
from rtclean.methods.wiener.baseline import FAST_BAND, WARM_UP, new_baseline
from rtclean.methods.wiener.eyes import new_eye_source
from rtclean.methods.wiener.lanes import borrowed, lanes, zeros
from rtclean.methods.wiener.lasting import Review
from rtclean.methods.wiener.level import new_level
from rtclean.methods.wiener.removal import LIMIT, SIZE, SURE, fade_in
from rtclean.methods.wiener.spec import N_BANDS, N_CANDIDATES, N_FEATURES, RECENT
from rtclean.methods.wiener.subspace import Subspace, mix_candidates, new_subspace, track_subspace
from rtclean.sources.simulation.artifacts import Rng
from rtclean.training.corpus import Corpus
from rtclean.training.loss import (
    DECODER_GAINS,
    DECODER_HZ,
    PADDING,
    block_loss,
    error_views,
    fft_filtered,
    power_loss,
)
from rtclean.training.muon import Muon
from rtclean.training.scenes import make_scene

WIDTH, MEMORY = 48, 64  # units for each direction, and in the LSTM
NEIGHBOURS = torch.eye(N_BANDS + 2)[:, 1:-1].unfold(0, 3, 1).mT.flatten(0, 1)  # band below, itself, above
SCENE_S = 40
CROP, BURN_IN, BLOCK = 54, 6, 8  # hops
MAX_CROPS = 14  # in a batch
POOL, RENEW_EVERY = 100, 5  # scenes that are kept, and steps between new ones
LASTING_SHARE = 0.3  # of the scenes hold an artifact that does not let up
DRIFTING_SHARE = 0.45  # of the scenes reach down to 0.1 Hz
LIMITED_SHARE = 0.88  # of the steps are for a short delay
SHORT_DELAYS, LONG_DELAYS = [0, 0, 0.016] + 10 * [0.032], [0.063, 0.063, 0.12]  # s, to draw from
CARRIED_SHARE = 0.5  # of the crops begin with the memory that another one left, as in a long stream
MAX_ABSORBED = 1.5  # the baseline's fast power over the true one, beyond which a hop does not count
WHITENED_WEIGHT = 0.5
# Of the band powers, which are what a classifier sees: on the channels, and in every direction. The latter
# counts for more in a lasting artifact, since that fills a decoder's whole window.
POWER_WEIGHT, BRIEF_POWER_WEIGHT, LASTING_POWER_WEIGHT = 0.5, 0.1, 0.6
HARM_WEIGHT = 2.0  # of blocks with no artifact
# Of blocks with an artifact of the recording's own. With none, small waves like those would be removed too.
DOUBT_WEIGHT = 0.4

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

    def forward(self, features: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """The verdicts for whole sequences, (hops, batch, bands, entries, N_FEATURES).

        `memory` is the LSTM's, (2, batch, MEMORY). It is also returned as it ends.
        """
        own, near = self.look(features)
        near = near.reshape(*features.shape[:2], -1)
        past, last = self.lstm(self.gather(near), (memory[:1], memory[1:]))
        context = (near + self.scatter(past)).unflatten(-1, (N_BANDS, 1, WIDTH))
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
def _separate(space: Subspace, state: Analysis, one_hot: np.ndarray, out: np.ndarray) -> None:
    """Each candidate in the tracked directions."""
    for g in range(N_CANDIDATES):
        mix_candidates(borrowed(space), borrowed(state), lanes(one_hot)[g], lanes(out)[g])


def analysed(
    data: np.ndarray, n_eeg: int, bank: FilterBank, watched: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The hops that the live stage shows to the network, and what it has computed for each: (hops, ...).

    `watched` (samples,) marks where the stage is taken to be busy with an artifact, and so not to idle.
    """
    width = data.shape[1]
    _, hop, size = bank.bands.shape
    state = new_analysis(bank, width, n_eeg)
    base = new_baseline(width, bank.widths)
    space = new_subspace(bank, width, n_eeg)
    level = new_level(width)
    review = Review(base, state, space, level, bank.widths)
    eyes = new_eye_source(n_eeg, sideways=False)  # finds nothing, so the network learns to do without
    padded = np.vstack([np.repeat(data[:1], bank.past, axis=0), data])
    windows = sliding_window_view(padded, size, axis=0)[::hop].mT
    k = len(space.seed)
    one_hot = np.eye(N_CANDIDATES)[..., None] + zeros(1)
    candidates = zeros(N_CANDIDATES, k, k)
    take_in = bound(analyse, (state, base, level, eyes, eyes), padded)
    track = bound(track_subspace, (space, state, base))
    separate = bound(_separate, (space, state, one_hot, candidates))
    # Views of the kernels' state, which are copied at each look.
    live = {name: by_band(getattr(space, name)) for name in ("power", "scale", "filters", "patterns")}
    live |= {"features": space.features, "dc": level.dc, "dead": base.dead}
    live["rest"] = base.cov.diagonal()[:N_BANDS, :n_eeg]
    live["candidates"] = by_band(candidates.reshape(N_CANDIDATES, k * k, -1))
    out = {name: np.empty((len(windows), *value.shape), np.float32) for name, value in live.items()}
    shown: list[int] = []
    looked = False
    for i in range(len(windows)):
        age, alert, *_ = take_in(padded[i * hop : i * hop + bank.projections.shape[2]])
        busy = looked and watched[i * hop]
        looked = age > WARM_UP and (alert or busy or age % spec.IDLE_STRIDE == 0)
        if looked:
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


def removed(verdict: Tensor, batch: dict[str, Tensor], limited: bool) -> Tensor:
    """The artifact in every hop but the first (9-12): (hops - 1, batch, hop, channels)."""
    filters, power, bands = batch["filters"], batch["power"], batch["bands"]
    k, width = filters.shape[-2:]
    weight = (verdict[..., -1, :].exp() * batch["scale"]).unsqueeze(-2)
    sure = torch.sigmoid(verdict[..., :-1, SURE])
    alone = verdict[..., :-1, SIZE].exp() * (power[..., RECENT] + 1)
    total = sure**2 * (alone + (weight * power).sum(-1))
    mixed = (weight @ batch["candidates"]).unflatten(-1, (k, k))[..., 0, :, :]
    eye = torch.eye(k)
    off_diagonal = mixed * (1 - eye) * (sure[..., :k, None] * sure[..., None, :k])
    q = off_diagonal + torch.diag_embed((1 + spec.LOADING) * total[..., :k])
    knees = torch.tensor(spec.KNEES)[:, None, None, :, None, None]
    shares = torch.tensor(spec.SHARES)[:, None, None, :, None, None]
    kept = (shares * torch.linalg.inv_ex(eye + q / knees)[0]).sum(0)
    shared = torch.zeros(())
    if width > k:
        others = total[..., k, None, None]
        shared = (shares * others / (knees + others)).sum(0)
    if limited:
        whitened = bands @ filters.mT
        left = whitened @ kept
        limits = (verdict[..., :k, LIMIT, None].exp() / k).clamp(max=spec.MOST_LIMIT / np.sqrt(k))
        gain = 1 / (left.square() @ limits).clamp(min=1)
        parts = gain * ((1 - shared) * whitened - left)
        whole = (1 - gain * (1 - shared)) * bands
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


def _decoder_taps(sfreq: float) -> np.ndarray:
    freqs = [0, *DECODER_HZ, sfreq / 2]
    return signal.firwin2(2 * round(sfreq / 12) + 1, freqs, [0, *DECODER_GAINS, 0], fs=sfreq)


class Task:
    """Draws crops from a pool of analysed scenes, which is renewed as training goes."""

    method = "wiener-net"
    steps = 32_000

    def __init__(self, corpus: Corpus, rng: Rng) -> None:
        self.network = Network()
        self.exported = Step(self.network)
        self._corpus, self._rng = corpus, rng
        # Each shape has two pools: for a long delay, and for a short one.
        shares = np.outer([share for *_, share in SHAPES], [1 - LIMITED_SHARE, LIMITED_SHARE]).ravel()
        self._shares = shares / shares.sum()
        self._room = np.maximum(2, self._shares * POOL).astype(int)
        self._pools: list[list[dict[str, np.ndarray]]] = [[] for _ in self._shares]
        self._memory = torch.zeros(2, MAX_CROPS, MEMORY)  # as the last step left it

    def optimisers(self) -> list[torch.optim.Optimizer]:
        """Muon for the hidden matrices: it learns a small network in about half the steps."""
        matrices, others = [], []
        for parameter in self.network.parameters():
            if parameter.ndim == 2 and min(parameter.shape) > N_CANDIDATES:
                matrices.append(parameter)
            else:
                others.append(parameter)
        return [
            Muon(matrices, lr=4e-3),
            torch.optim.AdamW(others, lr=4e-3, betas=(0.9, 0.98), weight_decay=0.01),
        ]

    def _scene(self, sfreq: float, width: int, limited: bool) -> dict[str, np.ndarray]:
        rng = self._rng
        min_eeg = 2 if width > 5 else 1
        n_refs = min(int(rng.choice([0, 0, 0, 0, 0, 1, 2, 5, 5, 5])), width - min_eeg)
        n_eeg = width - n_refs
        scene = make_scene(rng, self._corpus, SCENE_S, sfreq, n_eeg, n_refs, LASTING_SHARE, DRIFTING_SHARE)
        bank = design_bank(sfreq, rng.choice(SHORT_DELAYS if limited else LONG_DELAYS))
        artifact = scene.data.copy()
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
        high_pass = signal.butter(2, 3, "highpass", fs=sfreq, output="sos")
        fast = signal.sosfiltfilt(high_pass, scene.truth, axis=0)
        example["truth"] = np.pad(fast, ((0, 0), (0, n_refs)))[samples].astype(np.float32)
        example["trusted"] = scene.trusted[samples].all(axis=1).astype(np.float32)

        # An artifact that the baseline has absorbed could only be told by its spectrum. Asked to remove it,
        # the network would also remove the resting signal of a noisy headset.
        frames = sliding_window_view(scene.truth, bank.projections.shape[2], axis=0)[::97]
        true_rest = np.square(np.tensordot(frames, bank.projections[FAST_BAND:], (2, 2))).sum((1, 2, 3))
        learnt_rest = example.pop("rest")[:, FAST_BAND:].sum((1, 2))
        example["fair"] = (learnt_rest <= MAX_ABSORBED * np.quantile(true_rest, 0.7)).astype(np.float32)

        rhythms = signal.fftconvolve(scene.truth, _decoder_taps(sfreq)[:, None], "same", axes=0)
        return example | {"views": error_views(rhythms, scene.trusted, width)}

    def batch(self) -> tuple[float, bool, Tensor, dict[str, Tensor]]:
        rng = self._rng
        index = rng.choice(len(self._pools), p=self._shares)
        sfreq, width, _ = SHAPES[index // 2]
        limited = index % 2 == 1
        pool = self._pools[index]
        if len(pool) < self._room[index] / 2 or rng.random() < 1 / RENEW_EVERY:
            pool.append(self._scene(sfreq, width, limited))
            del pool[: -self._room[index]]
        n_crops = int(np.clip(72 // width, 3, MAX_CROPS))
        scenes = [pool[i] for i in rng.integers(len(pool), size=n_crops)]
        crops = [(scene, rng.integers(len(scene["trusted"]) - CROP)) for scene in scenes]
        batch = {
            name: torch.from_numpy(np.stack([scene[name][at : at + CROP] for scene, at in crops], axis=1))
            for name in scenes[0].keys() - {"views"}
        }
        carried = torch.from_numpy(rng.random((n_crops, 1)) < CARRIED_SHARE)
        batch["memory"] = self._memory[:, :n_crops] * carried
        return sfreq, limited, torch.from_numpy(np.stack([scene["views"] for scene in scenes], axis=1)), batch

    def loss(self, drawn: tuple[float, bool, Tensor, dict[str, Tensor]]) -> Tensor:
        sfreq, limited, (plain, whitened), batch = drawn
        verdict, memory = self.network(batch["features"], batch["memory"])
        if torch.is_grad_enabled():
            self._memory[:, : memory.shape[1]] = memory.nan_to_num()
        # The last hop of the burn-in stays for `removed`, since its filter fades out over the next.
        late = {name: value[BURN_IN - 1 :] for name, value in batch.items()}
        artifact, truth = _as_signal(batch["artifact"][BURN_IN:]), _as_signal(batch["truth"][BURN_IN:])
        error = artifact - _as_signal(removed(verdict[BURN_IN - 1 :], late, limited))

        trusted, fair = (
            batch[name][BURN_IN:].T.unflatten(1, (-1, BLOCK)).amin(2) for name in ("trusted", "fair")
        )
        calm = (artifact @ plain).square().sum(2).unflatten(1, (trusted.shape[1], -1)).mean(2) < 0.01
        weights = (trusted * torch.where(calm, HARM_WEIGHT, 1.0)).clamp(min=DOUBT_WEIGHT)
        weights = weights * torch.where(calm, 1.0, fair)
        gain = np.abs(np.fft.rfft(_decoder_taps(sfreq), error.shape[1] + PADDING))
        rhythms = fft_filtered(error @ whitened, gain)
        loss = block_loss(error @ plain, weights) + WHITENED_WEIGHT * block_loss(rhythms, weights)

        crop_weights = weights.amin(1).clamp(max=1)
        lasting = late["features"][..., FAST_BAND, 0, spec.LOUD_SHARE].mean(0)
        whitened_weight = BRIEF_POWER_WEIGHT + (LASTING_POWER_WEIGHT - BRIEF_POWER_WEIGHT) * lasting
        for view, weight in ((plain, POWER_WEIGHT), (whitened, whitened_weight)):
            loss = loss + power_loss((truth + error) @ view, truth @ view, sfreq, weight * crop_weights)
        return loss


def _as_signal(hops: Tensor) -> Tensor:
    """(hops, batch, hop, channels) -> (batch, samples, channels)"""
    return hops.transpose(0, 1).flatten(1, 2)
