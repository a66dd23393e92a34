"""Tries a protocol's decoder on noise with the source's rate and channels, before anyone sits down."""

import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from itertools import accumulate

import numpy as np

from rtclean.decoding.calibration import Calibration
from rtclean.decoding.readers import make_reader
from rtclean.decoding.settings import SsvepSettings
from rtclean.errors import UserError
from rtclean.experiments import scoring
from rtclean.experiments.live import rule_for
from rtclean.experiments.protocol import Protocol, min_trial_length
from rtclean.experiments.schedule import Trial, plan
from rtclean.service.monitoring.monitor import Monitor
from rtclean.signal import Signal
from rtclean.sources.stream import InputStream

SHORT_TRIALS = 3  # of each class, or symbols, in each block of the short run
SPARE_S = 2.0  # of signal, beyond what the decoder needs


def dry_run(protocol: Protocol, sfreq: float, ch_names: Sequence[str]) -> None:
    """Raises UserError, with the protocol's key that is to blame, if the session could not be decoded."""
    source = f"{len(ch_names)} channels at {sfreq:g} Hz"
    if 2 * max(protocol.freqs, default=0) >= sfreq:
        raise UserError(f"freqs: {max(protocol.freqs):g} Hz must be below half the rate, with {source}.")
    if not protocol.kind or not (failure := _failure(protocol, sfreq, ch_names)):
        return
    blamed = "decoder"
    for key, value in protocol.choices.items():  # the one that it works without
        others = {name: other for name, other in protocol.decoder.items() if name != key}
        fields = protocol.model_dump(exclude={"blocks", "decoder"})
        if not _failure(Protocol(**fields, blocks=protocol.blocks, decoder=others), sfreq, ch_names):
            blamed = f"decoder.{key} = {value!r}"
            break
    raise UserError(f"{blamed}: it does not work with {source}. {failure.replace('--', '')}")


def _failure(protocol: Protocol, sfreq: float, ch_names: Sequence[str]) -> str:
    """A short session is quick to try. The whole one is tried only if that fails, maybe for its shortness."""
    failure = ""
    for short in (True, False):
        try:
            _decode(protocol, sfreq, tuple(ch_names), short)
        except ValueError as error:
            failure = str(error)
        else:
            return ""
    return failure


def _decode(protocol: Protocol, sfreq: float, ch_names: tuple[str, ...], short: bool) -> None:
    """Calibrate if the decoder needs it, and make a first decision."""
    settings = protocol.settings
    fitted: Calibration | SsvepSettings
    if isinstance(settings, SsvepSettings):
        fitted = settings
    else:
        trials = _performed(protocol, short)
        fitted, report = scoring.fit(protocol, trials, _noise(trials[-1].onsets[-1], sfreq, ch_names))
        if settings.classifier == "knn" and 2 * settings.neighbours > report["windows"]:
            raise UserError(f"The neighbours must be at most half of the {report['windows']} windows.")
    live = _noise(settings.window, sfreq, ch_names)
    reader = make_reader(sfreq, ch_names, fitted, rule_for(protocol.kind))
    list(reader.push(live.data.astype(float), np.arange(len(live.data)) / sfreq))


def _performed(protocol: Protocol, short: bool) -> list[Trial]:
    """The planned trials, with the onsets that a faultless page would give them."""
    longest = min_trial_length(protocol) + SPARE_S if short else np.inf
    counts: Counter[object] = Counter()
    trials, now = [], SPARE_S
    for trial in (trial for block in plan(protocol) for trial in block):
        kind = trial.block if protocol.kind == "p300" else (trial.block, trial.cue)
        counts[kind] += 1
        if not short or counts[kind] <= SHORT_TRIALS:
            onsets = list(accumulate((min(step.seconds, longest) for step in trial.steps), initial=now))
            trials.append(replace(trial, onsets=onsets))
            now = onsets[-1]
    return trials


def _noise(seconds: float, sfreq: float, ch_names: tuple[str, ...]) -> Signal:
    n_samples = round((seconds + SPARE_S) * sfreq)
    data = np.random.default_rng(0).standard_normal((n_samples, len(ch_names)), np.float32)
    data *= 10  # µV
    return Signal(data, sfreq, ch_names, timestamps=np.arange(n_samples) / sfreq)


@contextmanager
def discarding(stream: InputStream, monitor: Monitor) -> Iterator[None]:
    """Reads the open source meanwhile, so that the service does not begin with a backlog or an overflow."""
    done = threading.Event()

    def read() -> None:
        while not done.is_set():
            for event in stream.read(0.1).events:
                if event.kind == "ended":
                    raise UserError(event.message)
                if event.kind != "gap":  # it is before the recording
                    monitor.add_event(event)

    with ThreadPoolExecutor(1) as pool:
        reading = pool.submit(read)
        try:
            yield
        finally:
            done.set()
    reading.result()
