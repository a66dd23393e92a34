"""Refits the thresholds of the eye tests in rtclean/methods/ica/eyes.py, by Youden's J as the thesis did.

    python -m scripts.training.fit_eye_rules ../shared/data/mi/train

No expert labelled these components. A rule on their time courses stands in, which looks at no scalp map's
shape: vertical is 5% or more of the average blink at Fp1 and Fp2, horizontal is a correlation of 0.6 or
more with F7 - F8 below 8 Hz. Each recording is used with all its channels, with 19 and with Emotiv's 14.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from sklearn.metrics import roc_curve

from rtclean import Cleaner
from rtclean.io import load_signal
from rtclean.methods.base import SignalInfo
from rtclean.methods.ica.eyes import THRESHOLDS, EyeTests, is_eye
from rtclean.methods.ica.fit import IcaSettings, decompose, finished
from rtclean.methods.ica.history import RecentSignal
from rtclean.offline.as_live import clean_signal
from scripts.quality.blinks import BLINK_S, around, find_blinks, slow

CAPS = [
    "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2",
    "AF3 F7 F3 FC5 T7 P7 O1 O2 P8 T8 FC6 F4 F8 AF4",
]


def labelled(path: Path) -> Iterator[tuple[EyeTests, bool, bool]]:
    """Each component's tests, and whether it is horizontal and vertical."""
    raw = load_signal(path)
    sfreq, names = raw.sfreq, list(raw.ch_names)
    x = clean_signal(raw, Cleaner(sfreq, names, method="none"))[0].data
    peaks = find_blinks(x, sfreq, names)
    if len(peaks) < 3:
        return
    blink = x[around(peaks, BLINK_S, sfreq, len(x))].mean(axis=0)
    sideways = slow(x[:, names.index("F7")] - x[:, names.index("F8")], sfreq)
    for cap in (names, *(cap.split() for cap in CAPS)):
        columns = [names.index(name) for name in cap]
        front = [cap.index(name) for name in (("Fp1", "Fp2") if "Fp1" in cap else ("AF3", "AF4"))]
        whole = blink[:, columns][:, front].mean(axis=1)
        history = RecentSignal(SignalInfo(sfreq, tuple(cap)), None)
        history.add(x.take(columns, axis=1))
        for c in finished(decompose(history, IcaSettings())):
            share = c.mixing[front].mean() * (blink[:, columns] @ c.unmixing) @ whole / (whole @ whole)
            r = np.corrcoef(slow(x[:, columns] @ c.unmixing, sfreq), sideways)[0, 1]
            yield c.eye_tests, abs(r) >= 0.6, share >= 0.05


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    rows = [row for path in sorted(parser.parse_args().folder.glob("*.npz")) for row in labelled(path)]
    tests, horizontal, vertical = (np.array(column) for column in zip(*rows, strict=True))
    print(f"{len(rows)} components: {horizontal.sum()} horizontal, {vertical.sum()} vertical")
    for name, truth in (("side_ratio", horizontal), ("front_ratio", vertical), ("coincidence", vertical)):
        false, true, thresholds = roc_curve(truth, tests[:, EyeTests._fields.index(name)])
        best = np.argmax(true - false)
        youden = true[best] - false[best]
        print(f"{name:12} best {thresholds[best]:.2f} (J {youden:.2f}), in use {getattr(THRESHOLDS, name)}")
    eye = horizontal | vertical
    for rule in ("basic", "3-of-3", "2-of-3"):
        said = np.array([is_eye(row[0], rule) for row in rows])
        print(f"{rule:12} sensitivity {said[eye].mean():.0%}, specificity {1 - said[~eye].mean():.0%}")


if __name__ == "__main__":
    main()
