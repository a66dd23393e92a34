"""What is held out together, and when the order of the trials makes any held-out score doubtful."""

from typing import NamedTuple

import numpy as np

from rtclean.decoding.base import Split
from rtclean.decoding.dataset import Dataset
from rtclean.decoding.selection import trial_folds
from rtclean.errors import UserError

FOLDS = 5
TIME_SHARE = 0.15  # of the variance of the trials' places in time, beyond which class explains too much


class Folds(NamedTuple):
    splits: list[Split]
    scheme: str
    independent: int  # see `Accuracy`
    repeats: int = 1


def make_folds(data: Dataset, repeats: int = 1) -> Folds:
    """Holds out the largest parts that leave every class to fit on: runs, blocks, symbols or trials."""
    y, flashes = data.classes, bool(data.flashes)
    groups = data.trials if flashes else _blocks(data)
    if _runs_suffice(data):
        rounds, scheme = [data.runs], "whole runs held out"
    elif flashes:
        cues = np.unique([data.runs, [flash.cue for flash in data.flashes]], axis=1, return_inverse=True)[1]
        symbols = data.flashes[0].symbol and cues.max() > 0
        parts = cues.ravel() if symbols else np.arange(len(y))
        rounds = [parts * FOLDS // (parts.max() + 1)]
        scheme = "whole symbols held out" if symbols else "stretches of time held out"
    else:
        rounds = [trial_folds(y, groups, FOLDS, seed) for seed in range(repeats)]
        scheme = "whole trials held out" if groups is data.trials else "whole blocks of trials held out"
        scheme = "stretches of one trial held out, which flatters" if data.pieced else scheme
    splits = [(_clear_of(data, fold == f), fold == f) for fold in rounds for f in np.unique(fold)]
    for fit, _ in splits:
        for k in set(y) - set(y[fit]):
            raise UserError(
                f"The trials of {data.labels[k]!r} lie too close together for some to be tested on others. "
                "Record more of them."
            )
    return Folds(splits, scheme, len(np.unique(groups)), len(rounds))


def follows_time(data: Dataset) -> bool:
    """Whether a slow drift, such as drying gel or tiredness, could pass for the classes."""
    from scipy.stats import chi2

    y, runs = _by_trial(data)
    place = np.arange(len(y))
    # Where whole runs are held out their order is unknown, but a drift may repeat in each.
    within = (place - np.searchsorted(runs, runs) + 0.5) / np.bincount(runs)[runs]
    blocked = not data.flashes and _blocked(y)
    if blocked and np.bincount(y[_changes(y, runs)]).min() == 1:
        return True
    for time in [within] if _runs_suffice(data) else [within, place]:
        means = np.bincount(y, time) / np.bincount(y)
        share = means[y].var() / (time.var() + 1e-12)
        # Kruskal and Wallis's test, for an order that may have been drawn at random.
        if share > TIME_SHARE and (blocked or (len(y) - 1) * share > chi2.ppf(0.99, y.max())):
            return True
    return False


def _runs_suffice(data: Dataset) -> bool:
    return all(set(data.classes[data.runs != run]) == set(data.classes) for run in np.unique(data.runs))


def _by_trial(data: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The class and the run of each trial, in order."""
    firsts = np.unique(data.trials, return_index=True)[1]
    return data.classes[firsts], data.runs[firsts]


def _changes(y: np.ndarray, runs: np.ndarray | int = 0) -> np.ndarray:
    """True for the first trial of each block of one class."""
    return np.diff(y + (y.max() + 1) * runs, prepend=-1) != 0


def _blocked(y: np.ndarray) -> bool:
    """Whether trials of a class come together: always, or far more often than shuffling would have it."""
    starts, counts = np.flatnonzero(_changes(y)), np.bincount(y)
    shuffled = len(y) - 1 - (counts * (counts - 1)).sum() / len(y)
    return bool(np.diff(starts, append=len(y)).min() > 1 or len(starts) - 1 <= shuffled / 2)


def _blocks(data: Dataset) -> np.ndarray:
    """Each window's block, if the trials come in blocks and each class has several. Otherwise its trial."""
    y, runs = _by_trial(data)
    changes = _changes(y, runs)
    if not _blocked(y) or np.bincount(y[changes]).min() < 2 or changes.all():
        return data.trials
    return changes.cumsum()[np.unique(data.trials, return_inverse=True)[1]]


def _clear_of(data: Dataset, test: np.ndarray) -> np.ndarray:
    """The windows that share no sample with one in `test`. Those of two flashes overlap."""
    size = data.settings.size(data.sfreq)
    at = data.starts + data.runs * (np.ptp(data.starts) + size)
    tested = np.sort(at[test])
    return np.searchsorted(tested, at - size, "right") == np.searchsorted(tested, at + size, "left")
