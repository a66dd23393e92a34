"""`rtclean.decode`: a decoder in the user's own program."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from rtclean.channels.roles import ChannelSettings
from rtclean.decoding import live
from rtclean.decoding.base import Decision
from rtclean.decoding.calibration import Calibration
from rtclean.decoding.own import OwnModel, load_onnx
from rtclean.decoding.readers import Fitted, make_reader
from rtclean.decoding.replay import Replay
from rtclean.decoding.settings import CommandSettings
from rtclean.errors import UserError, validated
from rtclean.settings import settings_of
from rtclean.sources.settings import is_plain_path

log = logging.getLogger("rtclean")


def decode(
    source: Any,
    model: Any,
    window: float | None = None,
    *,
    channels: Sequence[str] = (),
    threshold: float | None = None,
    dwell: float | None = None,
    max_artifact: float = 0.5,
    method: str | None = None,
) -> Iterator[Decision]:
    """Yield a decision every 125 ms of signal, until the source ends or the loop is left.

    Args:
        source: A live source such as "lsl:amp-clean", the path of a recording, or an mne.io.Raw.
        model: The path of a calibration or of an ONNX file. Or a fitted classifier with `classes_`, and
            `predict_proba` for (windows, channels, samples) in volts.
        window: The seconds behind each decision; by default 2. A calibration has its own.
        channels: Those that the classifier takes, in its order. By default, all EEG channels.
        threshold, dwell, max_artifact: As the flags of `rtclean decode`.
        method: Cleans a recording or a Raw first, as it would be cleaned live.

    Yields:
        Decisions with `time`, `label`, `scores`, `artifact` and `command`.
    """
    rule = validated(CommandSettings, {"threshold": threshold, "dwell": dwell, "max_artifact": max_artifact})
    fitted = _fitted(model, window, channels)
    settings = settings_of(method=method)
    wanted = None
    if isinstance(fitted, Calibration):
        settings = settings.fitted_to(fitted.channels, fitted.sfreq)
        wanted = fitted.provenance
    with ExitStack() as stack:
        if isinstance(source, str) and not is_plain_path(source):
            if method:
                raise UserError("method is for a recording. Clean a live source with `rtclean run`.")
            feed = stack.enter_context(closing(settings.feed(source)))
            info = feed.open()
            provenance, name = info.provenance, info.name
            reader = live.reader_for(info, fitted, rule, log.warning)
            decisions = live.decisions(feed, info, reader, log.warning)
        else:
            if isinstance(source, str | os.PathLike):
                replay = Replay.of_file(os.fspath(source), settings, wanted)
            elif hasattr(source, "get_data"):
                replay = Replay.of_raw(source, settings, wanted)
            else:
                raise UserError(f"The source must be a text, a path or a Raw, not {type(source).__name__}.")
            provenance, name = replay.provenance, "The recording"
            reader = make_reader(replay.sfreq, replay.ch_names, fitted, rule, replay.quality.at)
            decisions = replay.decisions(reader)
        if isinstance(fitted, Calibration):
            for warning in live.cleaning_warnings(name, provenance, fitted):
                log.warning(warning)
        for decision in live.with_warnings(decisions, log.warning):
            if decision.label is not None or decision.scores is not None:
                yield decision


def _fitted(model: Any, window: float | None, channels: Sequence[str]) -> Fitted:
    channels = validated(ChannelSettings, {"eeg": channels}).eeg
    if not isinstance(model, str | os.PathLike):
        return OwnModel(model, window, channels)
    if Path(model).suffix.lower() == ".onnx":
        return load_onnx(Path(model), (), channels, window)
    calibration = Calibration.load(Path(model))
    if channels or window not in (None, calibration.settings.window):
        raise UserError(f"{model} fixes its channels, and a window of {calibration.settings.window:g} s.")
    return calibration
