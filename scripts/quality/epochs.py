"""Compares `EpochCleaner` with cleaning the continuous recording, on 3 s imagery epochs.

    python -m scripts.quality.epochs [--people train] [--cases NAME...]

The artifacts and the decoder (CSP and LDA at 8-30 Hz) are the scorecard's. Each epoch is cleaned by an
EpochCleaner that was fitted on other epochs. Choose on `--people train`, and keep the default for the result.
Exits with 1 if EpochCleaner is more than 3 points behind in any case.
"""

import argparse
import sys

import numpy as np
from sklearn.model_selection import KFold

from rtclean import Cleaner, EpochCleaner
from scripts.peers import table, use_scorecard

use_scorecard()
import cases  # noqa: E402
import measures  # noqa: E402

SFREQ = 160
EPOCH = np.arange(round(0.5 * SFREQ), round(3.5 * SFREQ))  # samples after the cue
MEASURES = ["Accuracy, fitted on the same signal", "Accuracy, fitted on calm signal", "Error"]
MAX_BEHIND = 3.0
CASES = ["mi-face", "mi-clench-refs", "mi-held-face", "mi-clean"]
NAMES = ["FC3", "FCz", "FC4", "C5", "C3", "C1", "Cz", "C2", "C4", "C6", "CP3", "CPz", "CP4", "Pz"]


def use_training_people() -> None:
    """Builds the scorecard's cases from the training people and artifacts, each person with two seeds."""
    hosts = []
    for person in ("S003", "S004", "S005"):
        parts, onsets, labels = [], [], []
        for run in (1, 4, 8):
            file = np.load(cases.DATA / f"mi/train/{person}R{run:02}.npz")
            columns = [file["ch_names"].tolist().index(name) for name in NAMES]
            x = cases.band_limit(file["data"][:, columns], SFREQ, 60)
            onsets += list(file["onsets"] + sum(map(len, parts)))
            labels += list(file["labels"])
            parts.append(x[: cases.LEAD_IN_S * SFREQ] if run == 1 else x)
        hosts.append(cases.host(np.vstack(parts), SFREQ, NAMES, "mi", onsets, labels))
    file = np.load(cases.DATA / "artifacts/face-train.npz")
    muscular = np.isin(file["kinds"], ["smile", "bitelowerlip", "eyebrows", "scrunch"])
    faces = [cases.band_limit(x, 256, 60) for x in file["data"][muscular]]
    cases.mi_hosts, cases.face_epochs = lambda: 2 * hosts, lambda: faces


def cut(x: np.ndarray, rec: cases.Recording) -> np.ndarray:
    """(samples, channels) -> (epochs, channels, samples)."""
    return x[np.add.outer(rec.onsets, EPOCH)].transpose(0, 2, 1)


def covariances(epochs: np.ndarray) -> np.ndarray:
    """(epochs, 1, channels, channels) at 8-30 Hz."""
    filtered = measures.band(epochs.T, SFREQ, 8, 30).T
    return (filtered @ filtered.transpose(0, 2, 1) / len(EPOCH))[:, None]


def score(rec: cases.Recording) -> list[list[float]]:
    """MEASURES, with no cleaning, with continuous cleaning and with EpochCleaner."""
    cleaner = Cleaner(SFREQ, rec.ch_names, rec.refs, prefilter=False)
    continuous = cut(np.vstack([cleaner.process(rec.data), cleaner.flush()]), rec)
    dirty, truth = cut(rec.data, rec), cut(rec.truth, rec)
    one_by_one = np.empty_like(dirty)
    for train, test in KFold(5).split(dirty):
        fitted = EpochCleaner(SFREQ, rec.ch_names, "uV", refs=rec.refs).fit(dirty[train])
        one_by_one[test] = fitted.transform(dirty[test])
    rows = []
    for epochs in (dirty, continuous, one_by_one):
        eeg = epochs[:, : truth.shape[1]]
        hits = [measures.mi_hits(covariances(fit_on), covariances(eeg), rec) for fit_on in (eeg, truth)]
        errors = np.linalg.norm(eeg - truth, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2))
        rows.append([*hits, 100 * errors.mean()])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", choices=["train", "score"], default="score")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    args = parser.parse_args()
    if args.people == "train":
        use_training_people()
    rows, behind = [], 0.0
    for name in args.cases:
        figures = np.mean([score(rec) for rec in cases.CASES[name]()], axis=0).T
        for measure, values in zip(MEASURES, figures, strict=True):
            rows.append([name, measure, *(f"{value:.1f}%" for value in values)])
        behind = max(behind, *(figures[:2, 1] - figures[:2, 2]))
    print(table(["Case", "Measure", "Uncleaned", "Continuous", "EpochCleaner"], rows))
    sys.exit(int(behind > MAX_BEHIND))


if __name__ == "__main__":
    main()
