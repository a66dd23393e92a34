"""A session in a process of its own, a page in Chromium, and what they leave behind."""

import json
import tomllib
from contextlib import contextmanager

import numpy as np
import pyxdf
import tomli_w
from scipy import signal

from rtclean.experiments.protocol import PACKAGED
from rtclean.sources import lsl
from tests.decoding.running import PATIENCE_S, rtclean, said, unique

SHORT = {"intro": 0.1, "prepare": 0.2, "rest": 0.2}
VIEWPORT = {"width": 320, "height": 180}  # small, since the frames are drawn in software
AT_FULL_RATE = """async () => {
  const { refresh } = await import("/experiment/player.js");
  while (refresh() < 55) await new Promise((resolve) => setTimeout(resolve, 50));
}"""


def click_start(page):
    """A busy computer can pass for a 30 Hz screen, and the page then rightly pauses when it gets 60."""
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


class Lab:
    def __init__(self, process, page, folder, name):
        self.process, self.page, self.folder, self.name = process, page, folder, name
        self.url = said(process, r"Open (\S+) on")[1]
        page.set_viewport_size(VIEWPORT)
        self.unix_offset = lsl.unix_offset()
        page.goto(self.url)

    def finish(self, status=0):
        self.output = self.process.communicate(timeout=2 * PATIENCE_S)[0]
        assert self.process.returncode == status, self.output
        self.report = (self.folder / "report.html").read_text("utf-8")
        return json.loads((self.folder / "result.json").read_text("utf-8"))

    def run(self):
        click_start(self.page)
        result = self.finish()
        assert result["complete"] and result["simulated"] and "Simulated" in self.report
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
def session(page, folder, protocol, source="sim", *flags):
    name = unique("lab")
    with rtclean("experiment", protocol, source, "-o", folder / "out", "--name", name, *flags) as process:
        yield Lab(process, page, folder / "out", name)
