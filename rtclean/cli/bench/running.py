"""`rtclean run` itself, as a process to be measured."""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile
import uuid
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
import pylsl

from rtclean.cli.bench.latency import APPEAR_S, subscribe
from rtclean.errors import UserError


def unique_name() -> str:
    return f"bench-{uuid.uuid4().hex[:8]}"


def usage(pid: int | None) -> tuple[float, float]:
    """CPU seconds so far and resident MB, with any children: on Windows a venv's python is a launcher."""
    cpu = memory = 0.0
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        for member in (process, *process.children(recursive=True)):
            cpu += sum(member.cpu_times()[:2])
            memory += member.memory_info().rss / 1e6
    return cpu, memory


class Running:
    """Cleans the LSL stream `source` for `seconds`.

    It stops by itself, since Windows has no gentle signal, and so a killed bench leaves nothing running.
    """

    def __init__(self, source: str, seconds: float, flags: Sequence[str]) -> None:
        self.name = unique_name()
        self._folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self._report, self._errors = Path(self._folder.name, "report.json"), Path(self._folder.name, "errors")
        command = [sys.executable, "-m", "rtclean", "run", f"lsl:{source}", *flags, f"--name={self.name}"]
        command += [f"--wait={APPEAR_S}", f"--duration={seconds}", f"--report={self._report}"]
        with self._errors.open("wb") as errors:
            self._process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=errors)
        self.pid = self._process.pid

    def alive(self) -> bool:
        return self._process.poll() is None

    def subscribe(self) -> pylsl.StreamInlet:
        if inlet := subscribe(self.name, self.alive):
            return inlet
        raise self._failure()

    def report(self) -> dict[str, Any]:
        """Waits for the end."""
        if self._process.wait():
            raise self._failure()
        return json.loads(self._report.read_text(encoding="utf-8"))

    def __enter__(self) -> Running:
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.wait()
        self._folder.cleanup()

    def _failure(self) -> UserError:
        last = self._errors.read_text(errors="replace").strip().rpartition("\n")[2].removeprefix("rtclean: ")
        return UserError(f"The service did not run: {last or 'its stream was not found'}")
