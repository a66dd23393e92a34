"""The bench's other processes: a producer, `rtclean run`, and the bare relay that it is compared with."""

import itertools
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pylsl
from pylsl.util import LostError

from rtclean.channels.names import Channel
from rtclean.errors import UserError
from rtclean.sources import lsl
from rtclean.sources.simulation.subject import QUIET_S, SimulatedSubject

APPEAR_S = 120.0  # a slow computer may need this long to start the service
SIGNAL_S = 12.0  # the producer repeats this much
MAX_SIGNAL_VALUES = 8_000_000  # samples times channels
LOGGED_CHUNKS = 2**21
_SPAWN = multiprocessing.get_context("spawn")  # liblsl's threads do not survive a fork


class Shape(NamedTuple):
    channels: int  # EEG, beside the references
    sfreq: float
    chunk: int
    refs: int = 5


def unique_name() -> str:
    return f"bench-{uuid.uuid4().hex[:8]}"


def subscribe(name: str, alive: Callable[[], bool]) -> pylsl.StreamInlet | None:
    """An open inlet for a stream of the bench's own; None if its process ends first."""
    deadline = time.monotonic() + APPEAR_S
    while alive() and time.monotonic() < deadline:
        if found := pylsl.resolve_byprop("name", name, timeout=1.0):
            inlet = pylsl.StreamInlet(found[0], max_buflen=lsl.BUFFER_S, recover=False)
            with suppress(LostError):
                inlet.open_stream(APPEAR_S)
                return inlet
    return None


class Publisher:
    """A child process in which `work` publishes the stream `name`. It ends on `close` or with its parent."""

    def __init__(self, work: Callable[..., None], *arguments: Any) -> None:
        self.name = unique_name()
        self.process = _SPAWN.Process(target=_run_child, args=(work, self.name, *arguments), daemon=True)
        self.process.start()

    def close(self) -> None:
        self.process.kill()
        self.process.join()


class Producer(Publisher):
    """Sends the simulated person, clenches and blinks included, at the real pace and with even stamps."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        person = SimulatedSubject(shape.sfreq, shape.channels, shape.refs)
        person.take(round((QUIET_S - 1) * shape.sfreq))  # skips to just before the first artifact
        n_samples = min(round(SIGNAL_S * shape.sfreq), MAX_SIGNAL_VALUES // len(person.channels))
        n_chunks = max(1, n_samples // shape.chunk)
        data = person.take(n_chunks * shape.chunk).data
        chunks = data.astype(np.float32).reshape(n_chunks, shape.chunk, -1)
        # The child writes these two in shared memory.
        self._first_stamp = _SPAWN.RawValue("d")
        self._lateness = _SPAWN.RawArray("f", LOGGED_CHUNKS)
        super().__init__(_produce, chunks, person.channels, shape.sfreq, self._first_stamp, self._lateness)

    def numbers(self, timestamps: np.ndarray) -> np.ndarray:
        """Which samples these are, counted from the first."""
        return np.rint((timestamps - self._first_stamp.value) * self.shape.sfreq).astype(int)

    def lateness(self, timestamps: np.ndarray) -> np.ndarray:
        """By how much the producer overslept before sending each sample, which is no fault of LSL's."""
        chunks = self.numbers(timestamps) // self.shape.chunk
        return np.frombuffer(self._lateness, np.float32)[chunks % LOGGED_CHUNKS]


def relay(name: str, source: str) -> None:
    """The least that any program between an amplifier and a classifier can do: pull, then push."""
    (info,) = pylsl.resolve_byprop("name", source)
    inlet = pylsl.StreamInlet(info, max_buflen=lsl.BUFFER_S)
    inlet.open_stream()
    outlet = lsl.signal_outlet(name, "relay", info.nominal_srate(), [Channel("")] * info.channel_count())
    while True:
        data, timestamps = inlet.pull_chunk(1.0, min_samples=1, as_numpy=True)
        outlet.push_chunk(data, timestamps.tolist())


def _produce(
    name: str, chunks: np.ndarray, channels: Sequence[Channel], sfreq: float, first_stamp: Any, lateness: Any
) -> None:
    outlet = lsl.signal_outlet(name, lsl.PLAY, sfreq, channels)
    first_stamp.value = start = lsl.local_clock()
    for number, chunk in enumerate(itertools.cycle(chunks)):
        due = start + ((number + 1) * len(chunk) - 1) / sfreq
        time.sleep(max(0.0, due - lsl.local_clock()))
        lateness[number % LOGGED_CHUNKS] = lsl.local_clock() - due
        outlet.push_chunk(chunk, due)


def _run_child(work: Callable[..., None], *arguments: Any) -> None:
    def end_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent handles Ctrl-C
    threading.Thread(target=end_with_parent, daemon=True).start()
    work(*arguments)


class ServiceProcess:
    """`rtclean run` on the LSL stream `source`, for `seconds`.

    It stops by itself, since Windows has no gentle signal, and so a killed bench leaves nothing running.
    """

    def __init__(self, source: str, seconds: float, flags: Sequence[str]) -> None:
        self._name = unique_name()
        self._folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self._report, self._errors = Path(self._folder.name, "report.json"), Path(self._folder.name, "errors")
        command = [sys.executable, "-m", "rtclean", "run", f"lsl:{source}", *flags, f"--name={self._name}"]
        command += [f"--wait={APPEAR_S}", f"--duration={seconds}", f"--report={self._report}"]
        with self._errors.open("wb") as errors:
            self.process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=errors)

    def subscribe(self) -> pylsl.StreamInlet:
        if inlet := subscribe(self._name, lambda: self.process.poll() is None):
            return inlet
        raise self._failure()

    def report(self) -> dict[str, Any]:
        """Waits for the end."""
        if self.process.wait():
            raise self._failure()
        return json.loads(self._report.read_text(encoding="utf-8"))

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        self._folder.cleanup()

    def _failure(self) -> UserError:
        last = self._errors.read_text(errors="replace").strip().rpartition("\n")[2].removeprefix("rtclean: ")
        return UserError(f"The service did not run: {last or 'its stream was not found'}")
