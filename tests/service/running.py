"""The service in this process or as a command, and a consumer of what it publishes."""

import math
import os
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress

import numpy as np
import pylsl
from pylsl.util import LostError

from rtclean.service import loop
from rtclean.service.monitoring import monitor as monitor_module
from rtclean.service.monitoring.monitor import Monitor
from rtclean.service.service import Service
from rtclean.settings import load_settings
from tests.helpers import ROOT
from tests.sources.drivers.emulators import PATIENCE_S, wait_until

# The service bypasses a method that falls behind, and gives up on a slow stop. A busy computer can cause
# either, so a test about something else lifts those limits: with `python=PATIENT`, or with `be_patient`.
WITHOUT_TIME_LIMITS = """
from rtclean.cli import main
from rtclean.service import loop, process
loop.MAX_LAG_S = loop.HUNG_AFTER_CHECKS = float("inf")
process.GRACE_S = process.KILL_AFTER_S = 120
main()
"""
PATIENT = (sys.executable, "-c", WITHOUT_TIME_LIMITS)


def be_patient(monkeypatch):
    monkeypatch.setattr(loop, "MAX_LAG_S", math.inf)
    monkeypatch.setattr(loop, "HUNG_AFTER_CHECKS", math.inf)
    monkeypatch.setattr(monitor_module, "FLOWING_S", math.inf)


class Reader:
    """An ordinary inlet, whose samples gather on a thread."""

    def __init__(self, name):
        (found,) = pylsl.resolve_byprop("name", name, timeout=PATIENCE_S)
        self._inlet = pylsl.StreamInlet(found, max_buflen=60, recover=False)
        self._inlet.open_stream(PATIENCE_S)
        self.info = self._inlet.info(PATIENCE_S)
        self._samples, self._closing = [], threading.Event()
        self._thread = threading.Thread(target=self._read, daemon=True)
        self._thread.start()

    def _read(self):
        with suppress(LostError):
            while not self._closing.is_set():
                self._samples += zip(*self._inlet.pull_chunk(0.05, 4096), strict=True)
        del self._inlet

    def take(self, n):
        """(data, stamps) of all that has come, once there are `n` samples."""
        wait_until(lambda: len(self._samples) >= n)
        data, timestamps = zip(*self._samples, strict=True)
        return np.array(data), np.array(timestamps)

    def close(self):
        self._closing.set()
        self._thread.join()


@contextmanager
def serving(source, assignments=(), **flags):
    """Gives (monitor, stop) of a started service, which is stopped at the end if it still runs."""
    settings = load_settings(None, {"method": "none", "wait": PATIENCE_S, **flags}, assignments)
    monitor = Monitor(settings.service.latency_budget)
    service = Service(settings.feed(source), settings, monitor)
    stops = [service.stop]
    try:
        service.prepare()
        service.start()
        yield monitor, lambda: stops.pop()()
    finally:
        for stop in stops:
            stop()


def kinds(monitor):
    return [entry.kind for entry in monitor.entries()]


class Command:
    """`rtclean ARGUMENTS` in a process of its own, with its output piped."""

    def __init__(self, *arguments, python=(sys.executable, "-m", "rtclean")):
        self.process = subprocess.Popen(
            [*python, *map(str, arguments)],
            cwd=ROOT,
            env=os.environ | {"PYTHONUTF8": "1"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
        )
        self.output = ""

    def expect(self, text):
        """The next line that holds `text`."""
        for line in self.process.stdout:
            self.output += line
            if text in line:
                return line
        raise AssertionError(f"It ended without saying {text!r}:\n{self.output}")

    def finish(self):
        self.output += self.process.stdout.read()
        assert "Traceback" not in self.output, self.output
        return self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.stdout.close()
        self.process.wait()
