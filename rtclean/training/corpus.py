"""The recordings that training draws on: EEG with few artifacts, and artifacts cut from other recordings."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from zipfile import is_zipfile

import numpy as np
from scipy import ndimage, signal

from rtclean.channels.roles import ChannelSettings
from rtclean.cleaner import Cleaner
from rtclean.errors import UserError, unknown
from rtclean.io import load_signal
from rtclean.sources.simulation.artifacts import KINDS, MUSCLE_HZ, Epoch, Rng, filtered, stretched
from rtclean.training.people import choose_held_out, person_of

TRAINING_SFREQ = 256.0  # faster recordings are brought down to this
SHORTEST_S, LONGEST_BURST_S = 10, 10

Label = tuple[float, float, str]  # start and stop in seconds, and the kind of artifact


@dataclass(frozen=True)
class Host:
    """Band-limited EEG (samples, channels) in µV."""

    data: np.ndarray
    sfreq: float
    person: str = ""

    @cached_property
    def correlation(self) -> np.ndarray:
        return np.atleast_2d(np.corrcoef(self.data[::8].T))


def _amplifier(recording: Host | Epoch) -> tuple[float, int]:
    """Stands for the amplifier: the rate, and the number of channels to a power of two, as some go flat."""
    return recording.sfreq, round(np.log2(recording.data.shape[1]))


@dataclass(frozen=True)
class Corpus:
    hosts: Sequence[Host]
    epochs: Sequence[Epoch] = ()
    kinds: Sequence[str] = tuple(KINDS)  # of generated artifacts; a repeat makes one more common
    bystanders: bool = True  # whether some artifacts have other EEG under them

    @property
    def people(self) -> list[str]:
        return sorted({host.person for host in self.hosts} | {epoch.person for epoch in self.epochs})

    @property
    def minutes(self) -> float:
        return sum(len(host.data) / host.sfreq for host in self.hosts) / 60

    def host(self, rng: Rng, width: int) -> Host:
        """A recording with `width` channels or more, if there is one.

        Each amplifier is as likely as any other, and so is each of its people. Otherwise one large set that
        was cleaned and low-passed at its source would stand for all EEG.
        """
        wide = [host for host in self.hosts if host.data.shape[1] >= width] or self.hosts
        files = Counter((_amplifier(host), host.person) for host in wide)
        people = Counter(amplifier for amplifier, _ in files)
        odds = np.array([1 / people[_amplifier(h)] / files[_amplifier(h), h.person] for h in wide])
        return wide[rng.choice(len(wide), p=odds / odds.sum())]

    def split(self, hold_out: Collection[str] | None = None) -> tuple[Corpus, Corpus | None]:
        """The part to train on, and whole people to validate on, if there are any."""
        groups = defaultdict(set)
        for recordings in (self.hosts, self.epochs):
            for recording in recordings:
                groups[type(recording), _amplifier(recording)].add(recording.person)
        held = set(choose_held_out(groups.values(), {host.person for host in self.hosts}, hold_out))

        def part(is_held: bool) -> Corpus:
            return replace(
                self,
                hosts=[host for host in self.hosts if (host.person in held) == is_held],
                epochs=[epoch for epoch in self.epochs if (epoch.person in held) == is_held],
            )

        parts = part(False), part(True) if held else None
        if not all(part.kinds or part.epochs for part in parts if part):
            raise UserError(
                "With no generated kinds, both the trained and the held-out people need artifacts."
            )
        return parts


def _band_limited(x: np.ndarray, sfreq: float) -> tuple[np.ndarray, float, int | None]:
    """Through the prefilter, with the new rate and the mains if heard.

    The edge is 1 Hz, since drift would hide which stretches are artifacts. Scenes add drift of their own.
    """
    names = [str(i) for i in range(x.shape[1])]
    cleaner = Cleaner(sfreq, names, method="none", options={"prefilter": {"low": 1.0}})
    x = cleaner.process(x)
    down = max(1, round(32 * TRAINING_SFREQ / sfreq)) / 32
    return (stretched(x, down), sfreq * down, cleaner.mains) if down < 1 else (x, sfreq, cleaner.mains)


def _read(path: Path, layout: ChannelSettings, sfreq: float | None, for_artifacts: bool) -> Host:
    eeg = load_signal(path, layout, sfreq)
    if len(eeg.data) < SHORTEST_S * eeg.sfreq:
        raise UserError(
            f"{path} lasts {len(eeg.data) / eeg.sfreq:.1f} s; training needs {SHORTEST_S} s a file."
        )
    columns = [i for i, name in enumerate(eeg.ch_names) if for_artifacts or name not in eeg.refs]
    x, rate, mains = _band_limited(eeg.data[:, columns], eeg.sfreq)
    live = np.median(np.abs(x), axis=0) > 1e-6
    if not live.any():
        raise UserError(f"Every EEG channel of {path} is flat.")
    if for_artifacts and mains and 2 * mains < 0.49 * rate:  # hum that came and went would give them away
        x = signal.lfilter(*signal.iirnotch(2 * mains, 30, rate), x, axis=0)
    return Host(x[:, live].astype(np.float32), rate, person_of(path))


def _cut_bursts(host: Host, labels: Sequence[Label], unlabelled: str) -> Iterator[Epoch]:
    """The stretches that are over three times the usual size, as a whole or in the band of muscle.

    Labels only name them: they are seldom exact, and a labelled clench may hardly reach the electrodes.
    """
    rate, loud = host.sfreq, np.zeros(len(host.data), bool)
    for x in (host.data, filtered(host.data, rate, "highpass", MUSCLE_HZ, 4)):
        power = ndimage.uniform_filter1d(np.mean(x**2, axis=1), round(0.2 * rate))
        loud |= power > 9 * np.quantile(power, 0.4)
    for (span,) in ndimage.find_objects(ndimage.label(ndimage.maximum_filter1d(loud, round(0.5 * rate)))[0]):
        shared = Counter[str]()
        for start, stop, kind in labels:
            shared[kind] += max(0, min(span.stop, round(stop * rate)) - max(span.start, round(start * rate)))
        if not shared["clipped"]:
            kind = max(+shared, key=shared.__getitem__, default=unlabelled)
            yield Epoch(host.data[span][: round(LONGEST_BURST_S * rate)], rate, kind, host.person)


def _read_artifacts(path: Path, layout: ChannelSettings, sfreq: float | None) -> list[Epoch]:
    labels: list[Label] = []
    if path.suffix == ".npz" and is_zipfile(path):
        with np.load(path) as file:
            try:
                if "kinds" in file and file["data"].ndim == 3:
                    rate, pairs = float(file["sfreq"]), zip(file["data"], file["kinds"], strict=True)
                    return [
                        Epoch(*_band_limited(x, rate)[:2], str(kind), person_of(path))
                        for x, kind in pairs
                        if kind != "neutral"
                    ]
                if "kinds" in file and "spans" in file:
                    pairs = zip(file["spans"] / float(file["sfreq"]), file["kinds"], strict=True)
                    labels = [(start, stop, str(kind)) for (start, stop), kind in pairs]
            except (KeyError, TypeError, ValueError) as error:
                raise UserError(
                    f"{path} needs 'data', 'sfreq' and one of 'kinds' for each epoch or span: {error}"
                ) from None
    return list(_cut_bursts(_read(path, layout, sfreq, for_artifacts=True), labels, path.stem))


def load_corpus(
    eeg: Sequence[Path],
    artifacts: Sequence[Path] = (),
    leave_out: Collection[str] = (),
    layout: ChannelSettings | None = None,
    sfreq: float | None = None,
) -> tuple[Corpus, list[Path]]:
    """Also returns the files of `artifacts` in which there is none.

    `leave_out` names what training must not see: kinds of artifact, or the stems of their files.
    """
    layout = layout or ChannelSettings()
    found = {path: _read_artifacts(path, layout, sfreq) for path in artifacts}
    empty = [path for path in found if not found[path]]
    if empty and len(empty) == len(found):
        raise UserError(f"Found no artifact in {empty[0]}: nothing in it is three times its usual size.")
    recorded = {name for path in found for epoch in found[path] for name in (epoch.kind, path.stem)}
    for kind in leave_out:
        if kind not in KINDS and kind not in recorded:
            raise unknown("artifact kind", kind, [*KINDS, *sorted(recorded)])
    epochs = [e for path in found for e in found[path] if not {e.kind, path.stem} & set(leave_out)]
    kinds = [kind for kind in KINDS if kind not in leave_out]
    if not epochs and not kinds:
        raise UserError("Every kind of artifact is left out, so there is nothing to train on.")
    return Corpus([_read(path, layout, sfreq, for_artifacts=False) for path in eeg], epochs, kinds), empty
