"""More cases for methods.py, built like the scorecard's from what the networks were not trained on."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.signal import find_peaks

from rtclean import Cleaner
from rtclean.channels.names import find_channel
from rtclean.io import load_signal
from rtclean.sources.simulation.artifacts import KINDS, Head, log_uniform
from rtclean.training.corpus import load_corpus
from scripts.peers import SHARED, use_scorecard

use_scorecard()
import cases  # noqa: E402

HELD_OUT = ["glasgow-08", "glasgow-23"]  # as scripts/training/retrain.py prints
BLINK_CHANNELS = ["Fp1", "Fp2", "F3", "F4", "C3", "C4", "O1", "O2"]


def blinks() -> list[np.ndarray]:
    """The large blinks of two people in no training set, with the EEG under them: (samples, 8) at 160 Hz."""
    found = []
    for path in sorted(SHARED.glob("data/mi/score/*.npz")):
        eeg = load_signal(path)
        x = eeg.data[:, [find_channel(name, eeg.ch_names) for name in BLINK_CHANNELS]]
        x = Cleaner(eeg.sfreq, BLINK_CHANNELS, method="none").process(x)
        peaks = find_peaks(x[:, 0], height=300, distance=100)[0]
        # The hosts are scaled down by about 3 too.
        found += [x[peak - 40 : peak + 100] / 3 for peak in peaks if 40 <= peak <= len(x) - 100]
    return found


def generated(kind: str) -> Iterator[cases.Recording]:
    for seed, host in enumerate(cases.ssvep_hosts()):
        habit = KINDS[kind][0](np.random.default_rng(seed), Head.of(host.truth, host.sfreq, 0))

        def burst(rng, sfreq, habit=habit):
            wave = cases.band_limit(np.pad(habit(), ((1, round(0.3 * sfreq)), (0, 0))), sfreq, 50)
            return wave * cases.BRAIN_RMS * log_uniform(rng, 2, 20)

        yield from cases.each([host], burst)


@cache
def hosts(name: str) -> list[cases.Recording]:
    """People in no training set, by amplifier. Their tasks are dropped: only the error is compared."""
    found = {
        "g.MOBIlab+": cases.ssvep_hosts,
        "BCI2000": lambda: cases.mi_hosts()[::2],
        "Neurocom": cases.resting,
        "NeXus-32": lambda: cases.p300_hosts()[:1],
        "Muse": lambda: cases.p300_hosts()[1:],
    }[name]()
    return [
        cases.host(rec.truth[: round(150 * rec.sfreq)], rec.sfreq, rec.ch_names, None, (), ())
        for rec in found
    ]


def clenched(name: str) -> Iterator[cases.Recording]:
    """The scorecard's clench, with other seeds than its own, on each person's last four channels."""
    people = hosts(name)
    return cases.clenched(people, people[0].ch_names[-4:], first_seed=100)


def real_reference() -> Iterator[cases.Recording]:
    """Real muscle at Fp1, added to one channel, with the chin electrode that was recorded beside it."""
    paths = [path for person in HELD_OUT for path in sorted(SHARED.glob(f"data/artifacts/train/{person}-*"))]
    epochs = [epoch for epoch in load_corpus([], paths)[0].epochs if epoch.muscular]
    burst = cases.recorded(
        [np.pad(epoch.data, ((0, 0), (0, 4))) for epoch in epochs], epochs[0].sfreq, range(6)
    )
    for rec in cases.each([cases.pick(host, ["Oz"]) for host in hosts("g.MOBIlab+")], burst, with_refs=True):
        yield replace(rec, data=rec.data[:, :2], ch_names=rec.ch_names[:2], refs=rec.refs[:1])


# For wiener-net, by the kind of artifact.
KINDS_OF_ARTIFACT = {
    "Real jaw clenches, Cyton": cases.CASES["ssvep-jaw"],
    "Real blinks, BCI2000": lambda: cases.each(cases.ssvep_hosts(), cases.recorded(blinks(), 160, range(8))),
    "Real grimaces, Emotiv": cases.CASES["ssvep-face"],
    "Generated motion": lambda: generated("motion"),
    "Generated pops": lambda: generated("pop"),
}
# For the methods that need references.
PEOPLE = {
    f"Simulated clenches, {name}": lambda name=name: clenched(name)
    for name in ("g.MOBIlab+", "BCI2000", "Neurocom", "NeXus-32", "Muse")
} | {"Real muscle with a real chin reference": real_reference}
