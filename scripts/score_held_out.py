"""Runs wiener-net models on generated scenes from the people who are held out of training.

python scripts/score_held_out.py [MODEL...] [--delay S]

Unlike the loss that `rtclean train` prints, this is the live stage on whole scenes.
"""

import argparse
from pathlib import Path

import numpy as np
from peers import table
from retrain import EEG, REAL

from rtclean import Cleaner
from rtclean.training.corpus import Corpus, load_corpus
from rtclean.training.scenes import TrainingMixture, make_scene

SFREQ, SECONDS, N_SCENES, WIDTHS = 256, 60, 80, (4, 8, 8, 14)


def scenes(people: Corpus) -> list[TrainingMixture]:
    """Every other five hold an artifact that does not let up."""
    rng = np.random.default_rng(0)
    return [
        make_scene(rng, people, SECONDS, SFREQ, WIDTHS[i % len(WIDTHS)], 0, lasting=i // 5 % 2)
        for i in range(N_SCENES)
    ]


def block_rms(x: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(x).reshape(SECONDS * 4, -1).mean(1))


def score(mixtures: list[TrainingMixture], model: str, delay: float | None) -> list[str]:
    """The loss, and the median scene's error and the mean harm, in units of the EEG's RMS."""
    losses, errors, harms = [], [], []
    for data, truth, trusted in ((m.data, m.truth, m.trusted) for m in mixtures):
        names, options = [f"E{i}" for i in range(data.shape[1])], {"wiener-net": {"delay": delay}}
        cleaner = Cleaner(SFREQ, names, prefilter=False, model=model, options=options)
        error = block_rms(np.vstack([cleaner.process(10 * data), cleaner.flush()]) / 10 - truth)
        added, known = block_rms(data - truth), block_rms(~trusted * 1.0) == 0
        losses.append(np.mean(4 * np.log1p(error / 4) * np.where(known, np.where(added < 0.1, 2, 1), 0.4)))
        errors += [error[known & (added > 1)].mean()] if (known & (added > 1)).any() else []
        harms += list(error[known & (added < 0.01)])
    return [f"{value:.4f}" for value in (np.mean(losses), np.median(errors), np.mean(harms))]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=["wiener-net"])
    parser.add_argument("--delay", type=float)
    args = parser.parse_args()
    mixtures = scenes(load_corpus([*map(Path, EEG)], [*map(Path, REAL[1:])])[0].split()[1])
    rows = [[model, *score(mixtures, model, args.delay)] for model in args.models]
    print(table(["Model", "Loss", "Error", "Harm"], rows))
