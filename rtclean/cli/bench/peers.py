"""The processes around the service: a producer, and the bare relay that the service is compared with."""

import itertools
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pylsl

from rtclean.channels.names import Channel
from rtclean.sources import lsl

LOGGED_CHUNKS = 2**21
_SPAWN = multiprocessing.get_context("spawn")  # liblsl's threads do not survive a fork


class Shape(NamedTuple):
    channels: int  # EEG, beside the references
    sfreq: float
    chunk: int
    refs: int = 5


class Peer:
    """A child process that ends with `close`, or by itself if its parent dies."""

    def __init__(self, work: Callable[..., None], *arguments: Any) -> None:
        self.process = _SPAWN.Process(target=_child, args=(work, *arguments), daemon=True)
        self.process.start()

    def close(self) -> None:
        self.process.kill()
        self.process.join()


class Producer(Peer):
    """Sends `data`, (n, channels), over and over at the real pace, with evenly spaced stamps."""

    def __init__(self, name: str, data: np.ndarray, channels: Sequence[Channel], shape: Shape) -> None:
        self.name, self.shape, chunk = name, shape, shape.chunk
        self._began, self._late = _SPAWN.RawValue("d"), _SPAWN.RawArray("f", LOGGED_CHUNKS)
        whole = data[: len(data) // chunk * chunk].astype(np.float32).reshape(-1, chunk, data.shape[1])
        super().__init__(_produce, name, whole, channels, shape.sfreq, self._began, self._late)

    @property
    def began(self) -> float:
        """The first sample's stamp."""
        return self._began.value

    def numbers(self, timestamps: np.ndarray) -> np.ndarray:
        """Which samples these are, counted from the first."""
        return np.rint((timestamps - self.began) * self.shape.sfreq).astype(int)

    def lateness(self, timestamps: np.ndarray) -> np.ndarray:
        """By how much the producer overslept before sending each sample, which is no fault of LSL's."""
        return np.frombuffer(self._late, np.float32)[
            self.numbers(timestamps) // self.shape.chunk % LOGGED_CHUNKS
        ]


class Relay(Peer):
    """The least that any program between an amplifier and a classifier can do: pull, then push."""

    def __init__(self, source: str, name: str) -> None:
        super().__init__(_relay, source, name)


def _child(work: Callable[..., None], *arguments: Any) -> None:
    def end_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's business
    threading.Thread(target=end_with_parent, daemon=True).start()
    work(*arguments)


def _produce(
    name: str, chunks: np.ndarray, channels: Sequence[Channel], sfreq: float, began: Any, late: Any
) -> None:
    outlet = lsl.signal_outlet(name, lsl.PLAY, sfreq, channels)
    began.value = start = lsl.local_clock()
    for number, chunk in enumerate(itertools.cycle(chunks)):
        due = start + ((number + 1) * len(chunk) - 1) / sfreq
        time.sleep(max(0.0, due - lsl.local_clock()))
        late[number % LOGGED_CHUNKS] = lsl.local_clock() - due
        outlet.push_chunk(chunk, due)


def _relay(source: str, name: str) -> None:
    (info,) = pylsl.resolve_byprop("name", source)
    inlet = pylsl.StreamInlet(info, max_buflen=lsl.BUFFER_S)
    inlet.open_stream()
    outlet = lsl.signal_outlet(name, "relay", info.nominal_srate(), [Channel("")] * info.channel_count())
    while True:
        data, timestamps = inlet.pull_chunk(1.0, min_samples=1, as_numpy=True)
        outlet.push_chunk(data, timestamps.tolist())
