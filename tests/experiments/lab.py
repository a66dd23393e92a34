"""A session in a process of its own, a page in Chromium, and what they leave behind."""

import json
import re
import threading
import tomllib
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from urllib.parse import urlsplit
from urllib.request import urlopen

import numpy as np
import pytest
import pyxdf
import tomli_w
from scipy import signal

from rtclean.experiments.protocol import PACKAGED
from rtclean.sources import lsl
from rtclean.sources.simulation.subject import SimulatedSubject
from tests.decoding.running import PATIENCE_S, rtclean, said, unique

SHORT = {"intro": 0.1, "prepare": 0.2, "rest": 0.2}
VIEWPORT = {"width": 320, "height": 180}  # small, since the frames are drawn in software
# A busy computer drops real frames, and trials would rightly be repeated. This screen gives the page every
# frame at `screenRate`, late if need be, but for the last `screenDrops` of every ten.
STEADY_SCREEN = """() => {
  if (window.screenRate) return;
  Object.assign(window, { screenRate: 60, screenDrops: 0 });
  const waiting = [];
  let next = performance.now(), count = 0;
  window.requestAnimationFrame = (callback) => waiting.push(callback);
  setInterval(() => {
    for (; next <= performance.now(); next += 1000 / screenRate) {
      if (count++ % 10 < 10 - screenDrops) for (const callback of waiting.splice(0)) callback(next);
    }
  }, 50);
}"""
AT_FULL_RATE = """async () => {
  const { refresh } = await import("/experiment/player.js");
  while (Math.abs(refresh() - 60) > 0.5) await new Promise((resolve) => setTimeout(resolve, 50));
}"""
# The browser's own frames can stop for a second on a busy computer. The person then clicks to go on.
GO_ON = """() => {
  const start = document.getElementById("start");
  setInterval(() => start.checkVisibility() && start.click(), 1000);
}"""


def click_start(page, steady=True):
    if steady:
        page.evaluate(STEADY_SCREEN)
    page.evaluate(AT_FULL_RATE)
    page.click("#start")


def shortened(name, folder, *blocks, **top):
    """A copy of a packaged protocol, with each block's keys changed. None leaves a block out."""
    values = tomllib.loads(PACKAGED[name].read_text("utf-8")) | {"seed": 1} | top
    pairs = zip(values["blocks"], blocks, strict=True)
    values["blocks"] = [block | SHORT | changes for block, changes in pairs if changes is not None]
    path = folder / f"{name}.toml"
    path.write_text(tomli_w.dumps(values), "utf-8")
    return path


def post(url, body, path="/experiment/exchange", **headers):
    with closing(HTTPConnection(urlsplit(url).netloc, timeout=PATIENCE_S)) as connection:
        connection.request("POST", path, body, headers)
        return connection.getresponse().status


class Amplifier:
    """Sends a person who knows nothing of the cues, except while `on` is cleared. `flat` lists columns."""

    def __init__(self, stack):
        self.name, self.on, self._done = unique("amp"), threading.Event(), threading.Event()
        self.flat = []
        self._person = SimulatedSubject(256, 4, 0)
        self._outlet = lsl.signal_outlet(self.name, "play", 256, self._person.channels)
        self.on.set()
        threading.Thread(target=self._send, daemon=True).start()
        stack.callback(self._done.set)

    def _send(self):
        began, sent = lsl.local_clock(), 0
        while not self._done.wait(0.02):
            if n := int((lsl.local_clock() - began) * 256) - sent:
                data, sent = self._person.take(n).data, sent + n
                data[:, self.flat] = 0
                if self.on.is_set():
                    self._outlet.push_chunk(data, began + sent / 256)


class Lab:
    def __init__(self, process, page, folder, name, steady):
        self.process, self.page, self.folder, self.name = process, page, folder, name
        self.before = ""  # what it has printed
        while not (found := re.search(r"Open (\S+) on", self.before)):
            line = process.stdout.readline()
            assert line, self.before
            self.before += line
        self.url = found[1]
        self.steady = steady
        page.set_viewport_size(VIEWPORT)
        if steady:
            page.add_init_script(f"({STEADY_SCREEN})()")
        self.unix_offset = lsl.unix_offset()
        page.goto(self.url)

    def finish(self, status=0):
        self.output = self.process.communicate(timeout=2 * PATIENCE_S)[0]
        assert self.process.returncode == status, self.output
        self.report = (self.folder / "report.html").read_text("utf-8")
        return json.loads((self.folder / "result.json").read_text("utf-8"), parse_constant=pytest.fail)

    def ask(self, action, text=""):
        """As the operator's console does. Gives the HTTP status."""
        headers = {"Origin": self.url.removesuffix("/experiment"), "Content-Type": "application/json"}
        return post(self.url, json.dumps({"action": action, "text": text}), "/page/control", **headers)

    def status(self):
        with urlopen(self.url.replace("/experiment", "/page/status"), timeout=PATIENCE_S) as answer:
            return json.load(answer)["experiment"]

    def paused(self, reason):
        assert said(self.process, r"Paused\. (.*)")[1].startswith(reason)
        self.page.wait_for_selector("#stage", state="hidden")

    def run(self):
        click_start(self.page, self.steady)
        if not self.steady:
            self.page.evaluate(GO_ON)
        result = self.finish()
        assert result["complete"] and result["simulated"] and "Simulated" in self.report
        assert "ERR|" not in self.output  # liblsl's, if an outlet closes under its reader
        return result

    def recorded(self, signal=None):
        """With pyxdf alone: a signal by channel, its stamps, the markers, and every stream."""
        streams = {s["info"]["name"][0]: s for s in pyxdf.load_xdf(self.folder / "recording.xdf")[0]}
        clean, marks = streams[signal or self.name], streams[f"{self.name}-markers"]
        names = [c["label"][0] for c in clean["info"]["desc"][0]["channels"][0]["channel"]]
        markers = [(at, text) for at, (text,) in zip(marks["time_stamps"], marks["time_series"], strict=True)]
        return Recorded(
            dict(zip(names, clean["time_series"].T, strict=True)), clean["time_stamps"], markers, streams
        )


class Recorded:
    def __init__(self, channels, stamps, markers, streams):
        self.channels, self.stamps, self.markers, self.streams = channels, stamps, markers, streams
        self.texts = [text for _, text in markers]

    def trials(self, *cues):
        """(cue, start, stop) for each that was not spoilt."""
        found = []
        for i, (start, text) in enumerate(self.markers):
            if text in cues:
                stop, end = next(m for m in self.markers[i:] if m[1] in ("rest", "rtclean:spoilt"))
                if end == "rest":
                    found.append((text, start, stop))
        return found

    def piece(self, channel, start, stop):
        return self.channels[channel][slice(*np.searchsorted(self.stamps, (start, stop)))]

    def power(self, channel, start, stop, low, high):
        freqs, power = signal.periodogram(self.piece(channel, start, stop), 256, "hann")
        return power[(low <= freqs) & (freqs <= high)].mean()

    def flicker(self, freqs, start, stop):
        """The frequency with the most evidence, by canonical correlation."""
        x = np.column_stack([self.piece(name, start + 0.2, stop) for name in ("O1", "Oz", "O2", "Cz")])
        basis, time = np.linalg.qr(np.diff(x, axis=0))[0], np.arange(len(x) - 1)[:, None] / 256
        waves = [np.hstack([np.sin(a := 2 * np.pi * f * time * [1, 2]), np.cos(a)]) for f in freqs]
        return freqs[np.argmax([np.linalg.norm(basis.T @ np.linalg.qr(w)[0], 2) for w in waves])]


@contextmanager
def session(page, folder, protocol, source="sim", *flags, steady=True):
    name = unique("lab")
    with rtclean("experiment", protocol, source, "-o", folder / "out", "--name", name, *flags) as process:
        yield Lab(process, page, folder / "out", name, steady)
