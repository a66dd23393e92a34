"""Accuracy and time per decision of the decoders, as Markdown tables.

    python -m scripts.quality.decoders [ssvep discount methods textbook dead p300 time] [--split train]

Defaults are chosen with --split train. The recordings and the scorecard, whose decoders run beside ours
on the same trials, are expected in ../shared.
"""

import argparse
import sys
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy import signal

from rtclean import Cleaner
from rtclean.decoding.calibration import CalibratedDecoder, Calibration
from rtclean.decoding.dataset import collect
from rtclean.decoding.fitting import fit_imputer
from rtclean.decoding.settings import SsvepSettings, pipeline_settings
from rtclean.decoding.ssvep import SsvepDecoder
from rtclean.decoding.theses.networks import NETWORKS
from rtclean.decoding.trials import default_classes, find_trials
from rtclean.decoding.validation import cross_validate, fit_folds, make_folds, ssvep_accuracy
from rtclean.io import load_signal
from rtclean.offline.as_live import clean_signal
from rtclean.signal import Signal

SHARED = Path(__file__).resolve().parents[3] / "shared"
FREQS = (13, 17, 21)
MOTOR = ["FC3", "FCz", "FC4", "C5", "C3", "C1", "Cz", "C2", "C4", "C6", "CP3", "CPz", "CP4", "Pz"]
STATE = ["F3", "F4", "C3", "C4", "P3", "P4"]
CHOICES = [
    {"classifier": "lda"},
    *({"features": name} for name in ("fbcsp", "riemann")),
    {"features": "riemann", "classifier": "logistic"},
    *({"classifier": name} for name in ("qda", "mlp")),
    *({"classifier": "svm", "kernel": name} for name in ("linear", "poly2", "poly3", "rbf")),
    *({"classifier": name} for name in NETWORKS),
    *({"features": name} for name in ("bandpower", "variance", "fft", "wavelet", "dwt", "ar")),
    *({"features": "fft", "selector": name} for name in ("t", "forward", "genetic")),
    {"features": "fft", "project": True, "classifier": "knn"},
    {"features": "fft", "classifier": "knn", "neighbours": 1},
]


def scorecard():
    sys.path.insert(0, str(SHARED / "scorecard"))
    import cases
    import measures

    return cases, measures


def table(title, *columns):
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")


def row(*cells):
    print("| " + " | ".join(c if isinstance(c, str) else f"{c:.1f}" for c in cells) + " |", flush=True)


def means(results):
    return np.mean([r.percent for r in results]), np.mean([r.chance for r in results])


def flags(choices):
    return "`" + " ".join(f"--{k}" if v is True else f"--{k} {v}" for k, v in choices.items()) + "`"


def columns(file, names):
    return file["data"][:, [file["ch_names"].tolist().index(name) for name in names]].astype(float)


def markers(rec):
    return [(int(onset), f"{label:g}") for onset, label in zip(rec.onsets, rec.labels, strict=True)]


def ssvep_recordings(split):
    """As the scorecard prepares them: a trial's usable 4 s begin at its onset."""
    cases, _ = scorecard()
    for path in sorted(SHARED.glob(f"data/ssvep/{split}/*.npz")):
        f = np.load(path)
        x, onsets, lit = cases.band_limit(f["data"], 256, 50), f["onsets"] + 256, f["labels"] > 0
        yield cases.host(x, 256, f["ch_names"].tolist(), "ssvep", onsets[lit], f["labels"][lit])


def imagery_recordings(split):
    cases, _ = scorecard()
    if split == "score":
        return cases.mi_hosts()
    found = []
    for first in sorted(SHARED.glob("data/mi/train/*R04.npz")):
        files = [np.load(str(first).replace("R04", run)) for run in ("R01", "R04", "R08")]
        parts = [cases.band_limit(columns(f, MOTOR), 160, 60) for f in files]
        onsets = np.concatenate([f["onsets"] + sum(map(len, parts[:i])) for i, f in enumerate(files)])
        labels = np.concatenate([f["labels"] for f in files])
        found.append(cases.host(np.vstack(parts), 160, MOTOR, "mi", onsets.astype(int), labels))
    return found


def cca(rec, data, removed=None, **choices):
    decoder = SsvepDecoder(rec.sfreq, rec.ch_names[: data.shape[1]], SsvepSettings(freqs=FREQS, **choices))
    trials = find_trials(markers(rec), len(data), 256, 0, 4, default_classes(markers(rec)))
    return ssvep_accuracy(decoder, data, trials, 128, removed)


def fitted(rec, settings, repeats):
    run = Signal(rec.data, rec.sfreq, tuple(rec.ch_names), markers=markers(rec))
    return cross_validate(collect([run], settings), repeats)


def ssvep(split):
    recordings = list(ssvep_recordings(split))
    table("SSVEP, 2 s windows", "Decoder", "Accuracy, %", "Chance, %")
    for algorithm in ("local", "fbcca", "cca"):
        row(f"`{algorithm}`", *means([cca(rec, rec.data, algorithm=algorithm) for rec in recordings]))
    settings = pipeline_settings("ssvep", freqs=FREQS, features="snr", start=0, end=4)
    row("SNR_SSVEP + SVM", *means([fitted(rec, settings, 3) for rec in recordings]))
    row("the scorecard's CCA", np.mean([scorecard()[1].ssvep_accuracy(r.data, r) for r in recordings]), "")


def discount(split):
    cases, _ = scorecard()
    clean = list(ssvep_recordings(split))
    f = np.load(SHARED / f"data/artifacts/face-{split}.npz")
    faces = cases.recorded([cases.band_limit(x, 256, 60) for x in f["data"]], 256, cases.FACE_INNER)
    table(
        "`local` with artifacts added",
        "Artifacts",
        "Method",
        "Uncleaned",
        "Cleaned",
        "Cleaned and discounted",
    )
    for name, method, recordings in (
        ("simulated clenches", "rls", cases.clenched(clean, ["O1", "Oz", "O2"])),
        ("simulated clenches", "wiener-net", cases.clenched(clean, ["O1", "Oz", "O2"])),
        ("recorded face movements", "wiener-net", cases.each(clean, faces)),
    ):
        results = []
        for rec in recordings:
            cleaner = Cleaner(256, rec.ch_names, rec.refs, method, prefilter=False)
            data, _, removed, _ = map(np.vstack, zip(cleaner.step(rec.data), cleaner.finish(), strict=True))
            results.append([r.percent for r in (cca(rec, rec.eeg), cca(rec, data), cca(rec, data, removed))])
        row(name, f"`{method}`", *np.mean(results, axis=0))


def imagery_tasks(split):
    """Each person's runs of each task, unfiltered, as `rtclean calibrate` is given them."""
    found = defaultdict(list)
    for path in sorted(SHARED.glob(f"data/mi/{split}/*.npz")):
        if (number := int(path.stem[-2:])) >= 4:  # the two tasks take turns
            found[path.stem[:4], number % 4].append(load_signal(path).pick(MOTOR))
    return list(found.values())


def state_task(split):
    """A run for each person. There is one minute of each state, so only another person is wholly unseen."""
    people = []
    for first in sorted(SHARED.glob(f"data/mi/{split}/*R01.npz")):
        opened, closed = (columns(np.load(str(first).replace("R01", run)), STATE) for run in ("R01", "R02"))
        cues = [(0, "open"), (len(opened), "closed")]
        people.append(Signal(np.vstack((opened, closed)), 160, tuple(STATE), markers=cues))
    return people


def methods(split):
    """The folds depend on the trials alone, so each column has the same in every row."""
    tasks, people = imagery_tasks(split), state_task(split)
    table("Accuracy on 2 s windows, %", "Choices", "Imagery", "State, same person", "State, other person")
    for choices in CHOICES:
        settings = pipeline_settings("imagery", **choices)
        results = [[cross_validate(collect(task, settings)) for task in tasks]]
        settings = pipeline_settings("state", **choices)
        results.append([cross_validate(collect([run], settings)) for run in people])
        results.append([cross_validate(collect(people, settings))])
        row(flags(choices), *(means(found)[0] for found in results))
    row("chance", *(means(found)[1] for found in results))


def textbook(split):
    recordings, settings = imagery_recordings(split), pipeline_settings("imagery", window=3, end=3.5)
    table("Imagery, one 3 s window a trial", "Decoder", "Accuracy, %")
    row("the default", means([fitted(rec, settings, 10) for rec in recordings])[0])
    row(
        "the scorecard's CSP + LDA",
        np.mean([scorecard()[1].mi_accuracy(rec.data, rec) for rec in recordings]),
    )


def dead(split):
    """Each channel in turn is flat in the held-out run."""
    table(
        "Imagery with one dead channel, runs held out", "Choices", "Intact, %", "Mean, %", "Worst channel, %"
    )
    for choices in ({"features": "csp"}, {"features": "riemann"}, {"features": "bandpower"}):
        found = []
        for task in imagery_tasks(split):
            data = collect(task, pipeline_settings("imagery", **choices))
            folds = make_folds(data)
            imputer = fit_imputer(data, folds, fit_folds(data, folds))
            found.append((imputer.intact, np.mean(imputer.without), min(imputer.without)))
        row(flags(choices), *np.mean(found, axis=0))


def pyriemann_auc(runs, data, folds):
    """pyRiemann's usual pipeline on the flashes and folds of `data`, after a zero-phase 1-24 Hz."""
    from pyriemann.estimation import XdawnCovariances
    from pyriemann.tangentspace import TangentSpace
    from sklearn.linear_model import LogisticRegression
    from sklearn.metrics import roc_auc_score
    from sklearn.pipeline import make_pipeline

    band = signal.butter(4, (1, 24), "bandpass", fs=data.sfreq, output="sos")
    filtered, size = [signal.sosfiltfilt(band, run.data, axis=0) for run in runs], round(0.8 * data.sfreq)
    epochs = np.array(
        [filtered[r][f.at : f.at + size].T for r, f in zip(data.runs, data.flashes, strict=True)]
    )
    odds = np.zeros(len(epochs))
    for fit, test in folds.splits:
        model = make_pipeline(XdawnCovariances(4, estimator="oas"), TangentSpace(), LogisticRegression())
        odds[test] = model.fit(epochs[fit], data.classes[fit]).decision_function(epochs[test])
    return roc_auc_score(data.classes, odds)


def p300(split):
    """One row for each person and day. Cleaned is by the default method."""
    sessions = defaultdict(list)
    for path in sorted(SHARED.glob(f"data/p300/{split}/*.npz")):
        sessions[path.stem.rstrip("abcdef")].append(load_signal(path))
    table("P300, AUC", "Session", "Flashes", "Raw", "Raw, pyRiemann", "Cleaned", "Cleaned, pyRiemann")
    for name, files in sessions.items():
        cleaned = [clean_signal(file, Cleaner(file.sfreq, file.ch_names))[0] for file in files]
        cells = []
        for runs in (files, cleaned):
            data = collect(runs, pipeline_settings("p300"))
            cells += [cross_validate(data).auc, pyriemann_auc(runs, data, make_folds(data))]
        row(name, str(len(data.classes)), *(f"{auc:.3f}" for auc in cells))


def timing(_):
    sizes = ((8, 256), (16, 2400), (64, 256), (64, 1000))
    table(
        "ms per decision, median (99th percentile)", "Decoder", *(f"{n} channels, {r} Hz" for n, r in sizes)
    )
    fitted_ones = [("ssvep", {"freqs": FREQS}), *(("imagery", choices) for choices in CHOICES)]
    fitted_ones += [("state", {"classifier": "lda"}), ("p300", {"classifier": "lda"})]
    for kind, choices in [*((name, {}) for name in ("local", "local, discounting", "fbcca")), *fitted_ones]:
        cells = []
        for width, sfreq in sizes:
            data = np.random.default_rng(0).normal(0, 10, (60 * sfreq, width))
            names = [f"E{i}" for i in range(width)]
            removed = np.full((2 * sfreq, width), 0.5) if "discounting" in kind else None
            if choices:
                cues = [(5 * sfreq * i, str(FREQS[i % 3])) for i in range(12)]
                if kind == "p300":
                    cues = [(sfreq * i, "other" if i % 4 else "target") for i in range(55)]
                dataset = collect(
                    [Signal(data, sfreq, tuple(names), markers=cues)], pipeline_settings(kind, **choices)
                )
                decoder = CalibratedDecoder(sfreq, names, Calibration.fit(dataset))
            else:  # a cap has about 8 occipital channels
                settings = SsvepSettings(freqs=FREQS, algorithm=kind.split(",")[0], channels=names[:8])
                decoder = SsvepDecoder(sfreq, names, settings)
            times = []
            for start in range(0, 50 * sfreq, sfreq // 4):
                began = time.perf_counter()
                decoder.scores(data[start : start + decoder.size], removed)
                times.append(1000 * (time.perf_counter() - began))
            cells.append(f"{np.median(times):.2f} ({np.percentile(times, 99):.2f})")
        row(f"{kind} {flags(choices) if kind in ('imagery', 'state') else ''}".strip(), *cells)


PARTS = {
    "ssvep": ssvep,
    "discount": discount,
    "methods": methods,
    "textbook": textbook,
    "dead": dead,
    "p300": p300,
    "time": timing,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--split", choices=("score", "train"), default="score")
    arguments = parser.parse_args()
    for part in arguments.parts or PARTS:
        PARTS[part](arguments.split)
