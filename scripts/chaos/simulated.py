"""The service's real input, loop, monitor and recorder, turned by hand on a simulated clock."""

import queue
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np
import psutil

from rtclean import Cleaner
from rtclean.chunk import Chunk
from rtclean.service import recorder as recorder_module
from rtclean.service.loop import Loop
from rtclean.service.monitoring.monitor import Monitor
from rtclean.service.monitoring.stats import DisplayBuffer
from rtclean.sources import lsl, reconnect
from rtclean.sources.drivers.base import DeviceInfo, Lost
from rtclean.sources.stream import InputStream
from scripts.chaos.amplifier import SFREQ, Amplifier
from scripts.chaos.referee import Referee

ZERO = 5000.0  # the clock at the start
TRANSPORT_S = 3e-4  # the mean delay on the way from the amplifier
STATUS_EVERY_S = 0.25
RECORDER_BYTES = 150_000  # so little that a stalled disk costs samples


class World:
    """The clock, the amplifier's link, and the service's outlets."""

    def __init__(self, seed: int, method: str) -> None:
        self.now = 0.0
        self._rng = np.random.default_rng(seed)
        self.amplifier = Amplifier(seed, Link(self), ZERO, ZERO - lsl.unix_offset())
        self.referee = Referee(seed, self.amplifier, ZERO, method)
        self.driver = Driver(self)
        self.stream = InputStream("sim", driver=self.driver, clock=self.clock)
        self.driver.offers.put(SFREQ)
        self.info = self.stream.open()
        self.cues = self.stream.marker_clock(companion=True)

    def clock(self) -> float:
        return ZERO + self.now

    def advance(self) -> None:
        self.now = max(self.now, self.amplifier.due + self._rng.exponential(TRANSPORT_S))
        self.amplifier.advance(self.now)

    def push(self, chunk: Chunk, quality: np.ndarray) -> None:
        self.referee.samples(self.now, chunk.timestamps, chunk.data)

    def mark(self, stamp: float, text: str) -> None:
        self.referee.marker(self.now, stamp, text)


class Link:
    """From the amplifier to the driver. The wrong stream has another rate."""

    def __init__(self, world: World) -> None:
        self._world = world

    def open(self, right: bool) -> None:
        self._world.driver.offers.put(SFREQ if right else 2 * SFREQ)
        self._world.driver.present = right

    def close(self) -> None:
        self._world.driver.closed = True
        self._world.driver.present = False

    def push(self, data: np.ndarray, stamps: np.ndarray) -> None:
        self._world.driver.arrived.append((data, stamps))

    def mark(self, stamp: float, text: str) -> None:
        self._world.cues.add(stamp, text, self._world.clock())


class Driver:
    """A read lets the world's time pass. The stream reopens it on a thread, as it does a real one."""

    def __init__(self, world: World) -> None:
        self._world = world
        self.offers = queue.Queue()  # the rates of the streams that have appeared
        self.arrived = []  # (data, stamps) since the last read
        self.closed = False  # the next read finds the connection broken
        self.present = True  # the right stream is there
        self.reading = True  # it is connected to that stream

    def open(self) -> DeviceInfo:
        return DeviceInfo("amp", "amp", self.offers.get(), self._world.amplifier.channels)

    def read(self, timeout: float, silent: float) -> Chunk | None:
        if self.closed:
            self.closed = self.reading = False
            raise Lost("it has closed")
        self.reading = True
        self._world.advance()
        arrived, self.arrived = self.arrived, []
        return Chunk(*map(np.concatenate, zip(*arrived, strict=True))) if arrived else None

    def close(self) -> None:
        pass


def run_simulated(seed: int, seconds: float, method: str) -> Referee:
    """A slow consumer is a cleaning loop that gets no turn, which is the worst that one could do."""
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.object(reconnect, "RETRY_S", 0.0),
        patch.multiple(recorder_module, MAX_WAITING=RECORDER_BYTES, WRITE_EVERY_S=1e6),
        ExitStack() as stack,
    ):
        world = World(seed, method)
        stack.callback(world.stream.close)
        info, driver, referee = world.info, world.driver, world.referee
        cleaner = Cleaner(SFREQ, info.ch_names, method=method, mains=50)
        recorder = recorder_module.Recorder(Path(folder, "chaos.xdf"))
        while not recorder.path.stat().st_size:  # its own thread writes the header, and nothing more
            time.sleep(0.01)
        recorder.declare("amp", "raw", SFREQ, info.channels)
        recorder.declare("amp-clean", "clean", SFREQ, info.channels)
        recorder.declare("amp-clean-markers", "markers")
        monitor = Monitor(clock=world.clock)
        monitor.about |= {"name": "amp-clean", "method": method}
        monitor.phase = "running"
        view = DisplayBuffer(monitor, SFREQ, info.ch_names)
        loop = Loop(world.stream, info, cleaner, world, view, recorder, world.clock)
        n_readings = 0
        while world.now < seconds or world.now < world.amplifier.episode.over + 3:
            loop.acquire(0.0)
            if not driver.reading and driver.present:
                time.sleep(1e-4)  # for the thread that reconnects
            elif not driver.reading:
                world.advance()
            episode = world.amplifier.episode
            while not episode.has("slow consumer", world.now) and loop.clean(0.0):
                pass
            if world.now >= n_readings * STATUS_EVERY_S:
                n_readings += 1
                loop.stats.update()
                referee.status(world.now, monitor.snapshot())
                if not episode.has("stalled disk", world.now):
                    recorder._write_waiting()
                if n_readings % 40 == 1:
                    referee.memory.append(psutil.Process().memory_info().rss / 1e6)
        while loop.clean(0.0):
            pass
        loop.finish()
        recorder.close()
        monitor.counts["samples_unrecorded"] = recorder.dropped
        referee.finish(monitor.snapshot(), recorder.path)
    return referee
