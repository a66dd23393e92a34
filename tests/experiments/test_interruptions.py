"""What can go wrong with a person in the chair."""

import json
import signal
import sys
import threading
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from rtclean.decoding.trials import cues
from rtclean.io import load_signal
from rtclean.sources import lsl
from rtclean.sources.simulation.subject import SimulatedSubject
from tests.decoding.running import PATIENCE_S, inlet_for, said, unique
from tests.experiments.lab import VIEWPORT, click_start, session, shortened

HIDE = """() => {
  Object.defineProperty(document, "hidden", { value: true, configurable: true });
  document.dispatchEvent(new Event("visibilitychange"));
}"""
FLICKERING = """() => {
  const colour = document.querySelector(".target")?.style.background;
  return colour && Number(colour.match(/\\d+/)[0]) > 240;
}"""


class Amplifier:
    """Sends a person who knows nothing of the cues, except while `on` is cleared."""

    def __init__(self, stack):
        self.name, self.on, self._done = unique("amp"), threading.Event(), threading.Event()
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
                if self.on.is_set():
                    self._outlet.push_chunk(data, began + sent / 256)


def post(url, body, **headers):
    connection = HTTPConnection(urlsplit(url).netloc, timeout=60)
    try:
        connection.request("POST", "/experiment/exchange", body, headers)
        return connection.getresponse().status
    finally:
        connection.close()


@pytest.mark.skipif(sys.platform == "win32", reason="Ctrl-C cannot be sent to one process there")
def test_each_interruption_pauses_and_its_trial_is_repeated_and_not_scored(page, browser, tmp_path, stack):
    amplifier = Amplifier(stack)
    decoder = {"kind": "ssvep", "window": 1.0}
    path = shortened("ssvep", tmp_path, {"trials": 9, "length": 6}, decoder=decoder)
    with session(page, tmp_path, path, f"lsl:{amplifier.name}", "--photodiode") as lab:
        origin = lab.url.removesuffix("/experiment")
        click = json.dumps({"page": "x", "sent": 1, "wall": 1, "refresh": 60, "click": 1})
        assert post(lab.url, click) == post(lab.url, click, Origin="http://127.0.0.1:1") == 403
        assert post(lab.url, click, Origin="http://other.test", Host="other.test") == 403
        assert post(lab.url, "{}", Origin=origin) == 400

        markers = inlet_for(f"{lab.name}-markers")

        def wait_for_trial(page):
            """Until it is on the screen, and the session has marked its frequency."""
            page.wait_for_function(FLICKERING)
            while not markers.pull_sample(PATIENCE_S)[0][0].isdecimal():
                pass

        def start(page):
            click_start(page)
            wait_for_trial(page)

        def paused(reason):
            assert said(lab.process, r"Paused\. (.*)")[1].startswith(reason)
            page.wait_for_selector("#stage", state="hidden")

        start(page)
        page.keyboard.press("Escape")
        assert page.locator(".target").count() == 0
        paused("Esc")
        start(page)
        page.evaluate(HIDE)
        paused("The page was hidden")
        start(page)
        page.reload()
        paused("The page was closed")
        start(page)
        amplifier.on.clear()
        paused("Lost the source")
        assert page.is_disabled("#start")
        amplifier.on.set()
        other = browser.new_page(viewport=VIEWPORT)
        other.goto(lab.url)
        start(other)
        page.wait_for_selector("text=another window")
        other.close()
        paused("The page")
        start(page)
        assert said(lab.process, r"decided|Paused\. .*")[0] == "decided"
        page.wait_for_selector(".cued")
        wait_for_trial(page)
        lab.process.send_signal(signal.SIGINT)
        result = lab.finish()
        page.wait_for_selector("text=The session has ended")
    trials = result["trials"]
    assert [bool(trial["spoilt"]) for trial in trials] == [True] * 5 + [False, True]
    assert len({trial["cue"] for trial in trials[:6]}) == 1
    assert not result["complete"] and not result["simulated"] and result["cleaned"]["trials"] == 1
    assert any("photodiode" in warning for warning in result["warnings"]) and "Traceback" not in lab.output
    recorded = lab.recorded()
    assert recorded.texts.count("rtclean:spoilt") == 6 and "footer" in recorded.streams[lab.name]
    kept = [text for _, text in cues(load_signal(lab.folder / "recording.xdf").markers) if text != "rest"]
    assert kept == [trials[5]["cue"]]
