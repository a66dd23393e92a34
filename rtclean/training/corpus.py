"""The recordings that training draws on: EEG with few artifacts, and artifacts cut from other recordings."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import ndimage

from rtclean.channels.roles import ChannelSettings
from rtclean.cleaner import Cleaner
from rtclean.core.errors import UserError, unknown
from rtclean.files import load_eeg
from rtclean.simulation.artifacts import KINDS, Epoch, stretched, typical_rms

TRAINING_SFREQ = 256.0  # faster recordings are brought down to this
SHORTEST_S = 10


@dataclass(frozen=True)
class Host:
    """Band-limited EEG (samples, channels) in µV."""

    data: np.ndarray
    sfreq: float

    @cached_property
    def correlation(self) -> np.ndarray:
        return np.atleast_2d(np.corrcoef(self.data[::8].T))


@dataclass(frozen=True)
class Corpus:
    hosts: Sequence[Host]
    epochs: Sequence[Epoch] = ()
    kinds: Sequence[str] = tuple(KINDS)  # of generated artifacts; a repeat makes one more common
    bystanders: bool = True  # whether some artifacts have other EEG under them


def _band_limited(x: np.ndarray, sfreq: float) -> tuple[np.ndarray, float]:
    """Through the prefilter that the network will sit behind."""
    x = Cleaner(sfreq, [str(i) for i in range(x.shape[1])], method="none").process(x)
    down = max(1, round(32 * TRAINING_SFREQ / sfreq)) / 32
    return (stretched(x, down), sfreq * down) if down < 1 else (x, sfreq)


def _read(path: Path, layout: ChannelSettings, sfreq: float | None, with_refs: bool) -> Host:
    eeg = load_eeg(path, layout, sfreq)
    if len(eeg.data) < SHORTEST_S * eeg.sfreq:
        raise UserError(
            f"{path} lasts {len(eeg.data) / eeg.sfreq:.1f} s; training needs {SHORTEST_S} s a file."
        )
    columns = [i for i, name in enumerate(eeg.ch_names) if with_refs or name not in eeg.refs]
    x, rate = _band_limited(eeg.data[:, columns], eeg.sfreq)
    live = np.median(np.abs(x), axis=0) > 1e-6
    if not live.any():
        raise UserError(f"Every EEG channel of {path} is flat.")
    return Host(x[:, live].astype(np.float32), rate)


def _cut_bursts(host: Host, kind: str) -> Iterator[Epoch]:
    """The stretches of a continuous recording that are over three times its usual size."""
    power = ndimage.uniform_filter1d(np.mean(host.data**2, axis=1), round(0.2 * host.sfreq))
    loud = ndimage.maximum_filter1d(
        power > 9 * typical_rms(host.data, host.sfreq) ** 2, round(0.5 * host.sfreq)
    )
    for (span,) in ndimage.find_objects(ndimage.label(loud)[0]):
        yield Epoch(host.data[span][: round(10 * host.sfreq)], host.sfreq, kind)


def _read_artifacts(path: Path, layout: ChannelSettings, sfreq: float | None) -> list[Epoch]:
    if path.suffix == ".npz" and path.is_file():
        with np.load(path) as file:
            if "kinds" in file and file["data"].ndim == 3:
                rate, pairs = float(file["sfreq"]), zip(file["data"], file["kinds"], strict=True)
                return [Epoch(*_band_limited(x, rate), str(kind)) for x, kind in pairs if kind != "neutral"]
    epochs = list(_cut_bursts(_read(path, layout, sfreq, with_refs=True), path.stem))
    if not epochs:
        raise UserError(f"Found no artifact in {path}: nothing in it is three times its usual size.")
    return epochs


def load_corpus(
    eeg: Sequence[Path],
    artifacts: Sequence[Path] = (),
    leave_out: Collection[str] = (),
    layout: ChannelSettings | None = None,
    sfreq: float | None = None,
) -> Corpus:
    """`leave_out` names kinds of artifact, recorded or generated, that training must not see."""
    layout = layout or ChannelSettings()
    epochs = [epoch for path in artifacts for epoch in _read_artifacts(path, layout, sfreq)]
    known = [*KINDS, *sorted({epoch.kind for epoch in epochs})]
    for kind in leave_out:
        if kind not in known:
            raise unknown("artifact kind", kind, known)
    if set(known) <= set(leave_out):
        raise UserError("Every kind of artifact is left out, so there is nothing to train on.")
    return Corpus(
        [_read(path, layout, sfreq, with_refs=False) for path in eeg],
        [epoch for epoch in epochs if epoch.kind not in leave_out],
        [kind for kind in KINDS if kind not in leave_out],
    )
