"""How far an experiment's markers are from their frames, also when the page's messages are delayed.

python -m scripts.speed.markers        Linux only; needs playwright and Chromium

The truth does not come from the page. On Linux, Chromium's trace and LSL both read the system's monotonic
clock, and the trace gives a `performance.mark` its time on that clock.
"""

import json
import re
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pyxdf
from playwright.sync_api import sync_playwright

from scripts.browser import launch_chromium

PROTOCOL = """
title = "Markers"
[[blocks]]
task = "prompt"
instruction = ""
intro = 1
trials = 20
length = 0.5
rest = 0.2
cues = [{ marker = "cue", sign = "left" }]
"""
# The least and the most ms by which each request, and each answer, is held up.
# A session does not start if every exchange takes 50 ms or more.
DELAYS = {
    "None": (0, 0, 0, 0),
    "0 to 200 ms each way, at random": (0, 200, 0, 200),
    "Every request by 35 ms": (35, 35, 0, 0),
    "Every answer by 35 ms": (0, 0, 35, 35),
}
WATCH = """([a, b, c, d]) => {
  const send = fetch, frame = requestAnimationFrame;
  const wait = (low, high) => high && new Promise((go) => setTimeout(go, low + Math.random() * (high - low)));
  window.fetch = async (...request) => {
    await wait(a, b);
    const answer = await send(...request);
    await wait(c, d);
    return answer;
  };
  window.requestAnimationFrame = (draw) => frame((now) => {
    const before = document.querySelector(".left");
    draw(now);
    if (!before && document.querySelector(".left")) performance.mark("cue", { startTime: now });
  });
}"""


def errors(browser, delays, folder):
    """Each cue's stamp less its frame's time, in ms."""
    (folder / "protocol.toml").write_text(PROTOCOL)
    command = [sys.executable, "-m", "rtclean", "experiment", "protocol.toml", "sim", "-o", "out"]
    page = browser.new_page(viewport={"width": 640, "height": 360})
    page.add_init_script(f"({WATCH})({list(delays)})")
    with ExitStack() as stack:
        session = stack.enter_context(
            subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True)
        )
        stack.callback(session.kill)  # or a failure would wait for it for ever
        page.goto(next(found[1] for line in session.stdout if (found := re.search(r"Open (\S+) on", line))))
        browser.start_tracing(page=page, categories=["-*", "blink.user_timing"])
        page.click("#start", timeout=120_000)
        session.communicate()
    events = json.loads(browser.stop_tracing())["traceEvents"]
    page.close()
    frames = np.sort([event["ts"] / 1e6 for event in events if event["name"] == "cue"])
    streams = pyxdf.load_xdf(folder / "out/recording.xdf")[0]
    (own,) = (stream for stream in streams if stream["info"]["name"] == ["sim-clean-markers"])
    return 1000 * (own["time_stamps"][np.ravel(own["time_series"]) == "cue"] - frames)


def main():
    print("| Delay | Markers | Median error, ms | Largest, ms |\n|---|---|---|---|")
    with sync_playwright() as playwright:
        browser = launch_chromium(playwright)
        for title, delays in DELAYS.items():
            with tempfile.TemporaryDirectory() as folder:
                found = np.abs(errors(browser, delays, Path(folder)))
            print(f"| {title} | {len(found)} | {np.median(found):.2f} | {found.max():.2f} |", flush=True)


if __name__ == "__main__":
    main()
