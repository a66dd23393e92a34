"""How much of a blink `ica` leaves at Fp1, and how well it keeps the rest, on 64-channel recordings.

    python -m scripts.quality.blinks ../shared/data/mi/score [algorithm=infomax eyes=basic gate=false ...]

Each recording is streamed on its own, and judged from 30 s on against the prefiltered signal.
Blinks are the peaks above 100 µV in the mean of Fp1 and Fp2, below 8 Hz.
Exits with 1 if more than a quarter of a blink is left or r is below 0.9.
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

import numpy as np
from scipy import signal

from rtclean import Cleaner

START_S = 30
BLINK_UV = 100
BLINK_S, MARGIN_S = (-0.2, 0.4), (-0.5, 1.0)  # about the peak: what is measured, and what is not blink-free


def slow(x: np.ndarray, sfreq: float) -> np.ndarray:
    return signal.sosfiltfilt(signal.butter(2, 8, fs=sfreq, output="sos"), x, axis=0)


def find_blinks(x: np.ndarray, sfreq: float, names: list[str]) -> np.ndarray:
    trace = slow(x[:, [names.index("Fp1"), names.index("Fp2")]].mean(axis=1), sfreq)
    return signal.find_peaks(trace, height=BLINK_UV, distance=0.3 * sfreq)[0]


def around(peaks: np.ndarray, seconds: tuple[float, float], sfreq: float, n: int) -> np.ndarray:
    """(peaks, samples) of indices."""
    return np.clip(peaks[:, None] + np.arange(*(round(s * sfreq) for s in seconds)), 0, n - 1)


def score(path: Path, settings: dict[str, str]) -> list[float]:
    file = np.load(path)
    sfreq, names = float(file["sfreq"]), file["ch_names"].tolist()
    cleaned = Cleaner(sfreq, names, method="ica", options={"ica": settings}).step(file["data"])
    before, after = (x[round(START_S * sfreq) :] for x in (cleaned.filtered, cleaned.data))
    peaks = find_blinks(before, sfreq, names)
    fp1 = names.index("Fp1")
    free = np.ones(len(before), bool)
    free[around(peaks, MARGIN_S, sfreq, len(before))] = False
    r = np.array([np.corrcoef(a, b)[0, 1] for a, b in zip(before[free].T, after[free].T, strict=True)])
    left = each = np.nan
    if len(peaks) >= 3:
        was, now = (x[around(peaks, BLINK_S, sfreq, len(x)), fp1] for x in (before, after))
        left = np.ptp(now.mean(axis=0)) / np.ptp(was.mean(axis=0))
        each = np.median(now.std(axis=1) / was.std(axis=1))
    return [len(peaks), left, each, r.mean(), r[fp1]]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("settings", nargs="*", help="of ica, as NAME=VALUE")
    args = parser.parse_args()
    settings = dict(setting.split("=") for setting in args.settings)
    print("left: peak to peak of the average blink, after over before")
    print("each: RMS of single blinks, after over before, the EEG under them included; the median")
    print("r: before against after on blink-free signal; the mean over channels, and Fp1")
    print(f"{'':10}" + "".join(f"{title:>9}" for title in ("blinks", "left", "each", "r", "r at Fp1")))
    rows = {path.stem: score(path, settings) for path in sorted(args.folder.glob("*.npz"))}
    rows["mean"] = np.nanmean(list(rows.values()), axis=0).tolist()
    for name, (blinks, *shares) in rows.items():
        print(f"{name:10}{blinks:9.0f}" + "".join(f"{share:9.3f}" for share in shares))
    return 0 if rows["mean"][1] <= 0.25 and rows["mean"][3] >= 0.9 else 1


if __name__ == "__main__":
    sys.exit(main())
