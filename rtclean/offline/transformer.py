"""`rtclean.EpochCleaner`: cleaning as a step of a scikit-learn pipeline."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from rtclean.channels.names import Channel, find_channel
from rtclean.channels.roles import map_channels
from rtclean.channels.units import guess_factor, size_warning, unit_factor, unit_name
from rtclean.cleaner import Options
from rtclean.errors import UserError, check_size
from rtclean.offline.epochs import OneByOne, lesson_of
from rtclean.settings import Settings, settings_of

log = logging.getLogger("rtclean")


class EpochCleaner(TransformerMixin, BaseEstimator):
    """Removes artifacts from epochs: an array of (epochs, channels, samples), or MNE's Epochs.

    `fit` learns what rest looks like. `transform` cleans each epoch on its own, and returns an array of the
    same shape and unit. It applies no band-pass or notch, and leaves the channels that are not EEG unchanged.

    Args:
        sfreq: The sampling rate in Hz.
        ch_names: One name for each channel of an array. From Epochs, these channels are taken.
        unit: That of an array: V, mV, uV or nV. Epochs are always in volts.
        refs: The EMG or EOG references, beside those that are named or typed so.
        method, model, options: As for `Cleaner`.
    """

    def __init__(
        self,
        sfreq: float,
        ch_names: Sequence[str],
        unit: str = "V",
        *,
        refs: Sequence[str] | None = None,
        method: str | None = None,
        model: str | Path | None = None,
        options: Options | None = None,
    ) -> None:
        self.sfreq = sfreq
        self.ch_names = ch_names
        self.unit = unit
        self.refs = refs
        self.method = method
        self.model = model
        self.options = options

    def fit(self, X: Any, y: Any = None) -> EpochCleaner:
        """Learns rest from the calm moments of these epochs. `y` is not used."""
        given = {"unit": self.unit, "refs": self.refs, "method": self.method, "model": self.model}
        settings = settings_of(self.options, **given)
        return self.fit_with(X, settings.changed(unit=None) if _mne_parts(X) else settings)

    def fit_with(self, X: Any, settings: Settings) -> EpochCleaner:
        """`fit`, with a command's settings in place of the arguments from `unit` on. It is not public."""
        check_size(self.sfreq, len(self.ch_names))
        data, info = self._unpacked(X)
        if not len(data):
            raise UserError("There are no epochs to learn from.")
        if info is None:
            channels = [Channel(str(name)) for name in self.ch_names]
        else:
            kinds = zip(info.ch_names, info.get_channel_types(), strict=True)
            channels = [Channel(name, kind, "V", name in info["bads"]) for name, kind in kinds]
        self.layout_ = layout = map_channels(channels, settings.input)

        # An array in another unit than the stated one is common: MOABB's, for one, are in µV.
        factor = stated = layout.factors[layout.signal[0]]
        some = data[:: max(1, len(data) // 8), layout.columns("eeg")]
        sample = np.vstack([epoch.T - epoch[:, 0] for epoch in some])
        if size_warning(stated * sample, self.sfreq):
            factor = guess_factor(sample, self.sfreq)
        if factor != stated:
            log.warning(f"By their size the epochs are in {unit_name(factor)}, and they are cleaned as such.")
        self.factors_ = {"array": unit_factor(self.unit) or 1e6, "Epochs": 1e6}  # to µV
        self.factors_["array" if info is None else "Epochs"] = factor
        epochs = (factor * data[:, layout.signal]).transpose(0, 2, 1)
        lesson = lesson_of(epochs, self.sfreq)
        self.cleaner_ = OneByOne(settings, self.sfreq, layout.ch_names, layout.refs, lesson)
        if doubt := self.cleaner_.cleaner.doubt:
            log.warning(doubt)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The cleaned epochs, (epochs, channels, samples). They may differ in length from those of `fit`."""
        check_is_fitted(self, "cleaner_")
        data, info = self._unpacked(X)
        factor = self.factors_["array" if info is None else "Epochs"]
        for epoch in data:
            cleaned = self.cleaner_.clean(factor * epoch[self.layout_.signal].T)
            epoch[self.layout_.columns("eeg")] = cleaned.T / factor
        return data

    def _unpacked(self, X: Any) -> tuple[np.ndarray, Any]:
        """A copy of the samples as (epochs, channels, samples), and MNE's Info if they came with one."""
        if parts := _mne_parts(X):
            return self._from_mne(parts)
        try:
            data = np.array(X, dtype=float, order="C")
        except (TypeError, ValueError) as error:
            raise UserError(f"Epochs must be an array of numbers, all of one length: {error}") from None
        if data.ndim != 3 or data.shape[1] != len(self.ch_names) or not data.shape[2]:
            raise UserError(
                f"Epochs must have shape (epochs, {len(self.ch_names)}, samples), not {data.shape}."
            )
        return data, None

    def _from_mne(self, parts: Sequence[Any]) -> tuple[np.ndarray, Any]:
        import mne

        arrays = []
        for part in parts:
            if not isinstance(part, mne.BaseEpochs):
                raise UserError(
                    f"This takes epochs, not {type(part).__name__}. For a Raw, use rtclean.clean_raw."
                )
            if not np.isclose(part.info["sfreq"], self.sfreq):
                raise UserError(f"The epochs have {part.info['sfreq']:g} Hz, but sfreq is {self.sfreq:g}.")
            picks = [find_channel(str(name), part.ch_names) for name in self.ch_names]
            # A copy, since reading Epochs that are not loaded drops their bad ones.
            arrays.append((part if part.preload else part.copy()).get_data(picks, verbose="error"))
        return np.concatenate(arrays, dtype=float), mne.pick_info(part.info, picks)


def _mne_parts(X: Any) -> list[Any]:
    """MNE's objects in `X`. Cross-validation splits Epochs into a list of single ones."""
    return [part for part in (X if isinstance(X, list | tuple) else [X]) if hasattr(part, "get_data")]
