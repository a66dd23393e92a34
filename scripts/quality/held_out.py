"""Runs wiener-net models on generated scenes from the people who are held out of training.

python -m scripts.quality.held_out [MODEL...] [--delay S]

Unlike the loss that `rtclean train` prints, this is the live stage on whole scenes.
"""

import argparse

import numpy as np
from scipy import signal

from rtclean import Cleaner
from rtclean.training.corpus import Corpus, load_corpus
from rtclean.training.scenes import TrainingMixture, make_scene
from scripts.peers import table
from scripts.training.retrain import ARTIFACTS, EEG

SFREQ = 256
N_SCENES, SECONDS = 120, 60
WIDTHS = (3, 8, 14, 19)  # channels
DRIFTING = 0.5  # of the scenes reach down to 0.1 Hz


def scenes(people: Corpus) -> list[TrainingMixture]:
    """Every second run of five scenes holds muscle that does not let up."""
    rng = np.random.default_rng(0)
    return [
        make_scene(
            rng,
            people,
            SECONDS,
            SFREQ,
            WIDTHS[i % len(WIDTHS)],
            n_refs=0,
            lasting=i // 5 % 2,
            drifting=DRIFTING,
        )
        for i in range(N_SCENES)
    ]


def block_rms(x: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(x).reshape(SECONDS * 4, -1).mean(1))


def rhythm_error_db(output: np.ndarray, truth: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Power at 8-30 Hz against the true one, for each channel of each second that lies in `blocks`."""
    sos = signal.butter(4, (8, 30), "bandpass", fs=SFREQ, output="sos")
    got, true = (
        np.square(signal.sosfiltfilt(sos, x, axis=0)).reshape(SECONDS, SFREQ, -1).mean(1) + 1e-3
        for x in (output, truth)
    )
    return 10 * np.log10(got / true)[blocks.reshape(SECONDS, -1).mean(1) > 0.5].ravel()


def score(mixtures: list[TrainingMixture], model: str, delay: float) -> list[str]:
    """The median scene's error and the mean harm in units of the EEG's RMS, and the rhythms' power in dB."""
    errors, harms, rhythms = [], [], []
    for data, truth, trusted in ((m.data, m.truth, m.trusted) for m in mixtures):
        names = [f"E{i}" for i in range(data.shape[1])]
        options = {"wiener-net": {"delay": delay}}
        cleaner = Cleaner(SFREQ, names, prefilter=False, model=model, options=options)
        output = np.vstack([cleaner.process(10 * data), cleaner.flush()]) / 10
        error, added = block_rms(output - truth), block_rms(data - truth)
        known = trusted.reshape(len(error), -1).all(axis=1)
        during = known & (added > 1)
        if during.any():
            errors.append(error[during].mean())
        harms.extend(error[known & (added < 0.01)])
        rhythms.extend(rhythm_error_db(output, truth, during))
    figures = np.median(errors), np.mean(harms), np.median(rhythms), np.median(np.abs(rhythms))
    return [f"{value:.3f}" for value in figures]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=["wiener-net"])
    parser.add_argument("--delay", type=float, default=0.032)
    args = parser.parse_args()
    corpus, _ = load_corpus(EEG, ARTIFACTS)
    _, held_out = corpus.split()
    mixtures = scenes(held_out)
    rows = [[model, *score(mixtures, model, args.delay)] for model in args.models]
    print(table(["Model", "Error", "Harm", "Rhythm bias, dB", "Rhythm error, dB"], rows))
