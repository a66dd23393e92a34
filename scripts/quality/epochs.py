"""Compares `EpochCleaner` with cleaning the continuous recording, on 3 s imagery epochs.

    python -m scripts.quality.epochs [--people train] [--cases NAME...]

The artifacts and the decoder (CSP and LDA at 8-30 Hz) are the scorecard's. Each fold's EpochCleaner is fitted
on that fold's training epochs. Make choices on `--people train`, and keep the default for the result.
Exits with 1 if EpochCleaner is more than 3 points behind in any case.
"""

import argparse
import sys
from collections.abc import Iterator
from itertools import islice

import numpy as np

from rtclean import Cleaner, EpochCleaner
from scripts.peers import table, use_scorecard

use_scorecard()
import cases  # noqa: E402
import measures  # noqa: E402

SFREQ = 160
EPOCH = np.arange(round(0.5 * SFREQ), round(3.5 * SFREQ))  # samples after the cue
N_FOLDS = 15  # three shuffles of five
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
    filtered = measures.band(epochs.T, SFREQ, 8, 30).T
    return filtered @ filtered.transpose(0, 2, 1) / len(EPOCH)


def folds(rec: cases.Recording) -> Iterator[list[float]]:
    """For each fold: the accuracies of two decoders, and the error, on each of the three signals."""
    n_eeg = rec.eeg.shape[1]
    first = np.array(rec.labels) == rec.labels[0]
    cleaner = Cleaner(SFREQ, rec.ch_names, rec.refs, prefilter=False)
    continuous = cut(np.vstack([cleaner.process(rec.data), cleaner.flush()]), rec)
    dirty, truth = cut(rec.data, rec), cut(rec.truth, rec)
    calm = covariances(truth)
    for train, test in islice(measures.folds(len(first)), N_FOLDS):
        fitted = EpochCleaner(SFREQ, rec.ch_names, "uV", refs=rec.refs).fit(dirty[train])
        signals = [dirty[:, :n_eeg], continuous, fitted.transform(dirty)[:, :n_eeg]]
        covs = [covariances(x) for x in signals]
        pairs = [*((c, c) for c in covs), *((calm, c) for c in covs)]
        said = [measures.csp_lda(a[train & first], a[train & ~first], b[test]) for a, b in pairs]
        sizes = np.linalg.norm(truth[test], axis=(1, 2))
        errors = [np.mean(np.linalg.norm((x - truth)[test], axis=(1, 2)) / sizes) for x in signals]
        yield [100 * np.mean(answers == first[test]) for answers in said] + errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", choices=["train", "score"], default="score")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    args = parser.parse_args()
    if args.people == "train":
        use_training_people()
    rows, behind = [], 0.0
    for name in args.cases:
        same, calm, errors = np.mean([f for rec in cases.CASES[name]() for f in folds(rec)], 0).reshape(3, 3)
        rows.append([name, "Accuracy, decoder fitted on the same signal", *(f"{x:.1f}%" for x in same)])
        rows.append([name, "Accuracy, decoder fitted on calm signal", *(f"{x:.1f}%" for x in calm)])
        rows.append([name, "Error", *(f"{x:.2f}" for x in errors)])
        behind = max(behind, same[1] - same[2], calm[1] - calm[2])
    print(table(["Case", "Measure", "Uncleaned", "Continuous", "EpochCleaner"], rows))
    sys.exit(int(behind > MAX_BEHIND))


if __name__ == "__main__":
    main()
