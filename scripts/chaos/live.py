"""`rtclean run` in a process of its own, between an amplifier and consumers on real LSL."""

import json
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, closing
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import numpy as np
import psutil
import pylsl

from rtclean.cli.bench.processes import Publisher, relay, subscribe, unique_name
from rtclean.sources import lsl
from scripts.chaos.amplifier import SFREQ, Amplifier
from scripts.chaos.referee import Referee

STATUS_EVERY_S = 0.25
# The command as it is, but for a disk that stalls while a file exists, and little room to wait for it.
SERVICE = """
import pathlib, sys, time
from rtclean.cli import main
from rtclean.service import recorder

flag, write = pathlib.Path(sys.argv.pop()), recorder.Recorder._write
def stalling(*arguments):
    while flag.exists():
        time.sleep(0.05)
    write(*arguments)
recorder.Recorder._write, recorder.MAX_WAITING = stalling, 150_000
main()
"""


class Link:
    """The amplifier's two outlets. A wrong stream of its name stays for a while beside the right one."""

    def __init__(self, name: str, channels) -> None:
        self._name, self._channels = name, channels
        self._n_opened = 0
        self._signal = self._markers = self._wrong = None

    def open(self, right: bool) -> None:
        self._n_opened += 1
        source_id = f"{self._name}-{self._n_opened // 4}"  # some starts keep the id, and some change it
        sfreq = SFREQ if right else 2 * SFREQ
        info = pylsl.StreamInfo(self._name, "EEG", len(self._channels), sfreq, "float32", source_id)
        info.set_channel_labels([channel.name for channel in self._channels])
        info.set_channel_units("microvolts")
        if right:
            cues = pylsl.StreamInfo(
                f"{self._name}-markers", "Markers", 1, 0, "string", f"{source_id}-markers"
            )
            self._markers = pylsl.StreamOutlet(cues)
            self._signal = pylsl.StreamOutlet(info, max_buffered=30)
        else:
            self._wrong = pylsl.StreamOutlet(info, max_buffered=30)

    def close(self) -> None:
        self._signal = self._markers = self._wrong = None

    def push(self, data: np.ndarray, stamps: np.ndarray) -> None:
        for outlet in (self._signal, self._wrong):
            if outlet:
                outlet.push_chunk(data, stamps.tolist())

    def mark(self, stamp: float, text: str) -> None:
        self._markers.push_sample([text], stamp)


def run_live(seed: int, seconds: float, method: str) -> Referee:
    lsl.confine_to_this_computer()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        log, report, recording, stall = (folder / file for file in ("log", "r.json", "chaos.xdf", "stall"))
        name = unique_name()
        link = Link(name, Amplifier(seed, None, 0.0, 0.0).channels)
        link.open(right=True)
        command = [sys.executable, "-c", SERVICE, "run", f"lsl:{name}", f"--method={method}", "--wait=inf"]
        command += ["--dashboard=0", f"--report={report}", f"--record={recording}", str(stall)]
        with log.open("w") as output:
            service = subprocess.Popen(command, stdout=output, stderr=output)
        stack.callback(service.kill)
        clean = subscribe(f"{name}-clean", lambda: service.poll() is None)
        markers = subscribe(f"{name}-clean-markers", lambda: service.poll() is None)
        while not (url := re.search(r"Dashboard: (\S+?)/?\s", log.read_text())):
            assert service.poll() is None, log.read_text()
            time.sleep(0.1)
        child = stack.enter_context(closing(Publisher(relay, f"{name}-clean")))
        subscribe(child.name, child.process.is_alive)
        consumer = psutil.Process(child.process.pid)  # a second consumer, to be frozen now and then
        stack.callback(consumer.resume)

        zero = lsl.local_clock() + 1.0
        amplifier = Amplifier(seed, link, zero, zero - lsl.unix_offset())
        referee = Referee(seed, amplifier, zero, method)
        done = threading.Event()
        sender = threading.Thread(target=_send, args=(amplifier, zero, done), daemon=True)
        sender.start()
        web = build_opener(ProxyHandler({}))
        n_readings = 0
        while (now := lsl.local_clock() - zero) < seconds or now < amplifier.episode.over + 3:
            data, stamps = clean.pull_chunk(0.02, 100_000, min_samples=1)
            if len(stamps):
                referee.samples(lsl.local_clock() - zero, np.array(stamps), np.array(data))
            for (text,), stamp in zip(*markers.pull_chunk(0.0), strict=True):
                decoded = text.decode() if isinstance(text, bytes) else text
                referee.marker(lsl.local_clock() - zero, stamp, decoded)
            if now >= n_readings * STATUS_EVERY_S:
                n_readings += 1
                with web.open(f"{url[1]}/page/status", timeout=10) as reply:
                    referee.status(now, json.load(reply))
                referee.memory.append(psutil.Process(service.pid).memory_info().rss / 1e6)
                if amplifier.episode.has("slow consumer", now):
                    consumer.suspend()
                else:
                    consumer.resume()
                if amplifier.episode.has("stalled disk", now):
                    stall.touch()
                else:
                    stall.unlink(missing_ok=True)
        stall.unlink(missing_ok=True)
        service.send_signal(signal.SIGINT)
        assert service.wait(60) == 0, log.read_text()
        done.set()
        sender.join()
        referee.finish(json.loads(report.read_text()), recording)
        if referee.failures:
            print(log.read_text(), file=sys.stderr)
    return referee


def _send(amplifier: Amplifier, zero: float, done: threading.Event) -> None:
    while not done.wait(max(0.0, zero + amplifier.due - lsl.local_clock())):
        amplifier.advance(lsl.local_clock() - zero)
