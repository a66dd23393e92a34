"""A user's own classifier as a `Decoder`: a fitted scikit-learn pipeline, or a network in an ONNX file."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rtclean.channels.names import listing
from rtclean.decoding.base import (
    UNSURE,
    Verdict,
    check_source,
    columns_of,
    describe_dead,
    find_dead,
    interpolate_nans,
    softmax,
)
from rtclean.decoding.commands import log_odds_of
from rtclean.errors import UserError
from rtclean.methods.model_file import onnx_session
from rtclean.text import split_list

WINDOW_S = 2.0


@dataclass(frozen=True)
class OwnModel:
    """`estimator` has `classes_`, and `predict_proba` for (windows, channels, samples) in volts.

    The other fields say what it must be fed, as far as that is known. `window` is in seconds.
    """

    estimator: Any
    window: float | None = None
    channels: Sequence[str] = ()
    sfreq: float | None = None
    n_channels: int | None = None
    n_samples: int | None = None


class OwnDecoder:
    def __init__(self, sfreq: float, ch_names: Sequence[str], model: OwnModel) -> None:
        self._estimator = model.estimator
        if not all(hasattr(self._estimator, name) for name in ("predict_proba", "classes_")):
            raise UserError(
                "The model needs predict_proba and classes_. Fit it first, and give an SVC probability=True."
            )
        self.labels = tuple(map(str, self._estimator.classes_))
        if len({*self.labels, UNSURE}) <= len(self.labels):
            raise UserError(f"The classes must differ from each other and from {UNSURE!r}: {self.labels}.")
        check_source("The classifier", model.channels, model.sfreq or sfreq, ch_names, sfreq)
        self.columns = columns_of(model.channels, ch_names) if model.channels else [*range(len(ch_names))]
        self.channels = tuple(ch_names[column] for column in self.columns)
        if model.n_channels not in (None, len(self.channels)):
            raise UserError(
                f"The classifier takes {model.n_channels} channels, and would get {len(self.channels)}: "
                f"{listing(self.channels)}. Name its channels, in its order, with --channels."
            )
        self.size = self.history = _window_size(model, sfreq)

        # Deciding a window of noise finds a wrong shape now, and not in the middle of a session.
        given = f"one window of {len(self.channels)} channels and {self.size} samples"
        try:
            scores = self._predict(np.random.default_rng(0).normal(0, 10, (self.size, len(self.channels))))
        except Exception as error:  # it is the user's code, and may raise anything
            raise UserError(f"The classifier cannot take {given}: {error}") from error
        if scores.shape != (len(self.labels),):
            raise UserError(f"For {given}, the classifier gives {scores.size} scores for {self.labels}.")

    def decide(self, window: np.ndarray, removed: np.ndarray | None = None, learn: bool = True) -> Verdict:
        x, dead = self._prepare(window, removed)
        scores = np.zeros(len(self.labels)) if dead.any() else self._predict(x)
        if dead.any() or not np.isfinite(scores).all():
            return Verdict(np.zeros(len(self.labels)), None)
        return Verdict(scores, log_odds_of(scores))

    def trouble(self, window: np.ndarray, removed: np.ndarray | None = None) -> str:
        _, dead = self._prepare(window, removed)
        return describe_dead(self.channels, dead, "Every decision is none until that is fixed.")

    def _prepare(self, window: np.ndarray, removed: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        x = interpolate_nans(window[:, self.columns])
        return x, find_dead(x, None if removed is None else removed[:, self.columns])

    def _predict(self, x: np.ndarray) -> np.ndarray:
        return np.ravel(self._estimator.predict_proba(1e-6 * x.T[None])).astype(float)


def _window_size(model: OwnModel, sfreq: float) -> int:
    if model.window is None:
        return model.n_samples or round(WINDOW_S * sfreq)
    if not 0.1 <= model.window <= 30:
        raise UserError(f"The window must be from 0.1 to 30 s, not {model.window:g}.")
    size = round(model.window * sfreq)
    if model.n_samples is None:
        return size
    if abs(size - model.n_samples) > 1:  # MNE's epochs include both of their ends
        raise UserError(
            f"The classifier takes {model.n_samples} samples, but a window of {model.window:g} s at "
            f"{sfreq:g} Hz has {size}. Is the source's sampling rate the one that it was trained at?"
        )
    return model.n_samples


class OnnxClassifier:
    """Gives a network the interface of scikit-learn. Its output may be probabilities or logits."""

    def __init__(self, session: Any, output: str, labels: Sequence[str]) -> None:
        self._session, self._output = session, output
        self._input = session.get_inputs()[0]
        self.classes_ = labels

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        if len(self._input.shape) == 4:  # networks such as EEGNet take each window as an image
            x = np.expand_dims(x, 1 if self._input.shape[1] == 1 else 3)
        dtype = np.float64 if self._input.type == "tensor(double)" else np.float32
        (scores,) = self._session.run([self._output], {self._input.name: x.astype(dtype)})
        if scores.min() >= 0 and abs(scores.sum() - 1) < 1e-3:
            return scores
        return softmax(scores)


def load_onnx(path: Path, labels: Sequence[str], channels: Sequence[str], window: float | None) -> OwnModel:
    """What is not given comes from the file's metadata: `labels`, `ch_names` and `sfreq`."""
    if not path.is_file():
        raise UserError(f"There is no classifier {path}.")
    session = onnx_session(path)
    shapes = [list(given.shape) for given in session.get_inputs()]
    if len(shapes) == 1 and len(shapes[0]) == 4 and 1 in (shapes[0][1], shapes[0][3]):
        del shapes[0][1 if shapes[0][1] == 1 else 3]
    if len(shapes) != 1 or len(shapes[0]) != 3:
        raise UserError(f"{path} must take one input of (windows, channels, samples), but takes {shapes}.")
    n_channels, n_samples = (size if isinstance(size, int) else None for size in shapes[0][1:])
    outputs = [o for o in session.get_outputs() if o.type in ("tensor(float)", "tensor(double)")]
    if not outputs or len(outputs[0].shape) != 2:
        raise UserError(f"{path} must give an output of (windows, classes), with a score for each class.")

    stated = session.get_modelmeta().custom_metadata_map
    try:
        labels = labels or _names(stated.get("labels", ""))
        channels = channels or _names(stated.get("ch_names", ""))
        sfreq = float(stated["sfreq"]) if "sfreq" in stated else None
    except ValueError as error:
        raise UserError(f"The labels, ch_names or sfreq in {path} cannot be read: {error}.") from None
    if not labels:
        n_classes = outputs[0].shape[1]
        if not isinstance(n_classes, int):
            raise UserError(f"{path} does not say how many classes it has. Name them with --classes.")
        labels = [str(number) for number in range(n_classes)]
    estimator = OnnxClassifier(session, outputs[0].name, labels)
    return OwnModel(estimator, window, channels, sfreq, n_channels, n_samples)


def _names(text: str) -> Sequence[str]:
    """From a JSON list, or from names with commas between them."""
    return [str(name) for name in json.loads(text)] if text.startswith("[") else split_list(text)
