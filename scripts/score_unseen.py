"""Scores wiener-net on kinds of artifact that it was not trained on.

    python scripts/score_unseen.py [--write] NARROW.onnx

NARROW.onnx comes from `scripts/retrain.py narrow`: it has seen no motion, no pops, and no real artifact
but the training people's own blinks.
"""

from __future__ import annotations

import argparse

import numpy as np
from peers import SHARED, publish, table, use_scorecard

from rtclean import Cleaner
from rtclean.channels.names import find_channel
from rtclean.files import load_eeg
from rtclean.simulation.artifacts import KINDS, Head, log_uniform

BLINK_CHANNELS = ["Fp1", "Fp2", "F3", "F4", "C3", "C4", "O1", "O2"]


def blinks() -> list[np.ndarray]:
    """The large blinks of two people in no training set, with the EEG under them: (samples, 8) at 160 Hz."""
    from scipy.signal import find_peaks

    found = []
    for path in sorted(SHARED.glob("data/mi/score/*.npz")):
        eeg = load_eeg(path)
        x = eeg.data[:, [find_channel(name, eeg.ch_names) for name in BLINK_CHANNELS]]
        x = Cleaner(eeg.sfreq, BLINK_CHANNELS, method="none").process(x)
        peaks = find_peaks(x[:, 0], height=300, distance=100)[0]
        # The hosts are scaled down by about 3 too.
        found += [x[peak - 40 : peak + 100] / 3 for peak in peaks if 40 <= peak <= len(x) - 100]
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("narrow")
    parser.add_argument("--write", action="store_true", help="update docs/benchmarks.md")
    args = parser.parse_args()
    use_scorecard()
    from cases import BRAIN_RMS, CASES, band_limit, each, recorded, ssvep_hosts
    from score import rtclean_factory, score_case

    def generated(kind: str):
        for seed, host in enumerate(ssvep_hosts()):
            habit = KINDS[kind][0](np.random.default_rng(seed), Head.of(host.truth, host.sfreq, 0))

            def burst(rng, sfreq, habit=habit):
                wave = band_limit(np.pad(habit(), ((1, round(0.3 * sfreq)), (0, 0))), sfreq, 50)
                return wave * BRAIN_RMS * log_uniform(rng, 2, 20)

            yield from each([host], burst)

    cases = {
        "Real jaw clenches, Cyton": (CASES["ssvep-jaw"](), True),
        "Real blinks, BCI2000": (each(ssvep_hosts(), recorded(blinks(), 160, range(8))), True),
        "Real grimaces, Emotiv": (CASES["ssvep-face"](), False),
        "Generated motion": (generated("motion"), False),
        "Generated pops": (generated("pop"), False),
    }
    rows = []
    for name, (recordings, unseen_by_packaged) in cases.items():
        recordings = list(recordings)
        factories = [rtclean_factory("none"), rtclean_factory(None, args.narrow)]
        factories += [rtclean_factory(None)] * unseen_by_packaged
        scores = [score_case(factory, recordings) for factory in factories]
        rows.append([name, *(f"{s['error']:.2f} / {s['acc']:.1f}" for s in scores), "trained on"][:4])
    publish("unseen", table(["Artifact", "Uncleaned", "Narrow model", "Packaged model"], rows), args.write)


if __name__ == "__main__":
    main()
