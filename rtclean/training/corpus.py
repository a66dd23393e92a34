"""The recordings that training draws on: EEG with few artifacts, and artifacts cut from other recordings."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from zipfile import is_zipfile

import numpy as np
from scipy import ndimage, signal

from rtclean.cleaner import Cleaner
from rtclean.errors import UserError, unknown
from rtclean.io import load_signal
from rtclean.offline.as_live import clean_signal
from rtclean.signal import Signal
from rtclean.sources.simulation.artifacts import KINDS, MUSCLE_HZ, Epoch, Rng, filtered, stretched

TRAINING_SFREQ = 256.0  # faster recordings are brought down to this
MIN_FILE_S = 10
MAX_BURST_S = 10
HOLD_OUT_EVERY = 5  # of each amplifier's people

Label = tuple[float, float, str]  # start and stop in seconds, and the kind of artifact
Reader = Callable[[Path], Signal]


def person_of(path: Path) -> str:
    """BIDS's `sub-01`; or else the name's first word, with any number after it (`S003R01`, `muse-2-1a`).

    A later number is a run's, as in `ann_rest2`.
    """
    for pattern in (r"sub-[^\W_]+", r"[^\W\d_]*([-_ ][^\W\d_]?)?\d+", r"[^\W_]+"):
        if found := re.match(pattern, path.stem):
            return found[0]
    return path.stem


@dataclass(frozen=True)
class Host:
    """A recording that artifacts are added to: band-limited EEG (samples, channels) in µV."""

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
        """The part to train on, and whole people to validate on, if there are any.

        `hold_out` names those people. With None, they are chosen.
        """
        held = self._choose_held_out() if hold_out is None else set(hold_out)
        with_eeg = {host.person for host in self.hosts}
        if strangers := held - set(self.people):
            raise unknown("person", min(strangers), self.people)
        if with_eeg <= held:
            raise UserError("Everyone with EEG is held out, so there is nothing to train on.")
        if not held:
            return self, None
        if not held & with_eeg:
            raise UserError(
                f"Hold out someone with EEG too, not only artifacts: {', '.join(sorted(with_eeg))}."
            )
        training, validation = self._only(set(self.people) - held), self._only(held)
        if not self.kinds and not (training.epochs and validation.epochs):
            raise UserError(
                "With no generated kinds, both the trained and the held-out people need artifacts."
            )
        return training, validation

    def _choose_held_out(self) -> set[str]:
        """Every fifth person of each amplifier, so that both parts have someone with EEG."""
        with_eeg = {host.person for host in self.hosts}
        if len(with_eeg) < 2:
            return set()
        groups = defaultdict(set)
        for recordings in (self.hosts, self.epochs):
            for recording in recordings:
                groups[type(recording), _amplifier(recording)].add(recording.person)
        held = set()
        for group in groups.values():
            held.update(sorted(group)[HOLD_OUT_EVERY - 2 :: HOLD_OUT_EVERY])
        if not held & with_eeg:
            held.add(max(with_eeg))
        return held - {min(with_eeg)}

    def _only(self, people: set[str]) -> Corpus:
        hosts = [host for host in self.hosts if host.person in people]
        epochs = [epoch for epoch in self.epochs if epoch.person in people]
        return replace(self, hosts=hosts, epochs=epochs)


def _band_limited(x: np.ndarray, sfreq: float) -> tuple[np.ndarray, float, int | None]:
    """Prefiltered and at most at the training rate; with that rate, and the mains frequency if there is hum.

    The edge is 1 Hz, since drift would hide which stretches are artifacts. Scenes add drift of their own.
    """
    names = tuple(str(i) for i in range(x.shape[1]))
    cleaner = Cleaner(sfreq, names, method="none", options={"prefilter": {"low": 1.0}})
    x = clean_signal(Signal(x, sfreq, names), cleaner)[0].data
    factor = max(1, round(32 * TRAINING_SFREQ / sfreq)) / 32
    if factor >= 1:
        return x, sfreq, cleaner.mains
    return stretched(x, factor), sfreq * factor, cleaner.mains


def _read_host(path: Path, read: Reader, for_artifacts: bool) -> Host:
    recorded = read(path)
    if recorded.duration < MIN_FILE_S:
        raise UserError(f"{path} lasts {recorded.duration:.1f} s; training needs {MIN_FILE_S} s a file.")
    if not for_artifacts:
        recorded = recorded.pick(recorded.eeg_names)
    x, sfreq, mains = _band_limited(recorded.data, recorded.sfreq)
    live = np.median(np.abs(x), axis=0) > 1e-6
    if not live.any():
        raise UserError(f"Every EEG channel of {path} is flat.")
    if for_artifacts and mains and 2 * mains < 0.49 * sfreq:
        # A network could learn to know an artifact by the harmonic of the hum that comes with it.
        x = signal.lfilter(*signal.iirnotch(2 * mains, 30, sfreq), x, axis=0)
    return Host(x[:, live].astype(np.float32), sfreq, person_of(path))


def _cut_bursts(host: Host, labels: Sequence[Label], unlabelled: str) -> Iterator[Epoch]:
    """The stretches that are over three times the usual size, as a whole or in the band of muscle.

    Labels only name them: they are seldom exact, and a labelled clench may hardly reach the electrodes.
    """
    sfreq = host.sfreq
    loud = np.zeros(len(host.data), bool)
    for x in (host.data, filtered(host.data, sfreq, "highpass", MUSCLE_HZ, 4)):
        power = ndimage.uniform_filter1d(np.mean(x**2, axis=1), round(0.2 * sfreq))
        loud |= power > 9 * np.quantile(power, 0.4)
    bursts, _ = ndimage.label(ndimage.maximum_filter1d(loud, round(0.5 * sfreq)))
    for (span,) in ndimage.find_objects(bursts):
        overlaps = Counter[str]()  # samples, by kind
        for start, stop, kind in labels:
            overlap = min(span.stop, round(stop * sfreq)) - max(span.start, round(start * sfreq))
            overlaps[kind] += max(0, overlap)
        if not overlaps["clipped"]:
            kind = overlaps.most_common(1)[0][0] if overlaps.total() else unlabelled
            yield Epoch(host.data[span][: round(MAX_BURST_S * sfreq)], sfreq, kind, host.person)


def _read_artifacts(path: Path, read: Reader) -> list[Epoch]:
    """An .npz file may hold epochs that are cut already, or labelled spans."""
    labels: list[Label] = []
    if path.suffix == ".npz" and is_zipfile(path):
        with np.load(path) as file:
            try:
                if "kinds" in file and file["data"].ndim == 3:
                    epochs = []
                    for data, kind in zip(file["data"], file["kinds"], strict=True):
                        if kind != "neutral":
                            x, sfreq, _ = _band_limited(data, float(file["sfreq"]))
                            epochs.append(Epoch(x, sfreq, str(kind), person_of(path)))
                    return epochs
                if "kinds" in file and "spans" in file:
                    pairs = zip(file["spans"] / float(file["sfreq"]), file["kinds"], strict=True)
                    labels = [(start, stop, str(kind)) for (start, stop), kind in pairs]
            except (KeyError, TypeError, ValueError) as error:
                raise UserError(
                    f"{path} needs 'data', 'sfreq' and one of 'kinds' for each epoch or span: {error}"
                ) from None
    return list(_cut_bursts(_read_host(path, read, for_artifacts=True), labels, path.stem))


def load_corpus(
    eeg: Sequence[Path],
    artifacts: Sequence[Path] = (),
    leave_out: Collection[str] = (),
    read: Reader = load_signal,
) -> tuple[Corpus, list[Path]]:
    """Also returns the files of `artifacts` in which there is none.

    `leave_out` names what training must not see: kinds of artifact, or the stems of their files.
    """
    found = {path: _read_artifacts(path, read) for path in artifacts}
    empty = [path for path in found if not found[path]]
    if empty and len(empty) == len(found):
        raise UserError(f"Found no artifact in {empty[0]}: nothing in it is three times its usual size.")
    recorded = {name for path in found for epoch in found[path] for name in (epoch.kind, path.stem)}
    for kind in leave_out:
        if kind not in KINDS and kind not in recorded:
            raise unknown("artifact kind", kind, [*KINDS, *sorted(recorded)])
    epochs = [
        e for path in found if path.stem not in leave_out for e in found[path] if e.kind not in leave_out
    ]
    kinds = [kind for kind in KINDS if kind not in leave_out]
    if not epochs and not kinds:
        raise UserError("Every kind of artifact is left out, so there is nothing to train on.")
    hosts = [_read_host(path, read, for_artifacts=False) for path in eeg]
    return Corpus(hosts, epochs, kinds), empty
