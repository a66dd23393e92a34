"""What can go wrong with a person in the chair."""

import json
import signal
import sys

import pytest

from rtclean.decoding.trials import cues
from rtclean.io import load_signal
from tests.decoding.running import PATIENCE_S, inlet_for, said
from tests.experiments.lab import VIEWPORT, Amplifier, click_start, post, session, shortened

HIDE = """() => {
  Object.defineProperty(document, "hidden", { value: true, configurable: true });
  document.dispatchEvent(new Event("visibilitychange"));
}"""
# Gives the first target's brightest pixel, once it has flickered for so many frames.
FLICKER = """(frames) => new Promise((resolve) => {
  let brightest = 0, seen = 0;
  const look = () => {
    const colour = document.querySelector(".target")?.style.background;
    brightest = Math.max(brightest, Number(colour?.match(/\\d+/)?.[0] ?? 0));
    if (brightest > 200 && ++seen > frames) resolve(brightest);
    else requestAnimationFrame(look);
  };
  look();
})"""
HALF_CONTRAST = round(255 * 0.75 ** (1 / 2.2))
NOTE = "7 <b>sneezed</b>"


@pytest.mark.skipif(sys.platform == "win32", reason="Ctrl-C cannot be sent to one process there")
def test_each_interruption_pauses_and_its_trial_is_repeated_and_not_scored(page, browser, tmp_path, stack):
    amplifier = Amplifier(stack)
    top = {"decoder": {"kind": "ssvep", "window": 1.0}, "texts": {"paused": "Pauza", "resume": "Dalej"}}
    path = shortened("ssvep", tmp_path, {"trials": 9, "length": 6}, **top)
    with session(page, tmp_path, path, f"lsl:{amplifier.name}", "--photodiode", "--method", "none") as lab:
        origin = lab.url.removesuffix("/experiment")
        click = json.dumps({"page": "x", "sent": 1, "wall": 1, "refresh": 60, "click": 1})
        assert post(lab.url, click) == post(lab.url, click, Origin="http://127.0.0.1:1") == 403
        assert post(lab.url, click, Origin="http://other.test", Host="other.test") == 403
        assert post(lab.url, "{}", Origin=origin) == 400
        assert lab.status()["state"] == "waiting" and lab.ask("repeat") == lab.ask("resume") == 409

        markers = inlet_for(f"{lab.name}-markers")

        def wait_for_trial(page):
            """Until it is on the screen, at the chosen contrast, and the session has marked its frequency."""
            assert abs(page.evaluate(FLICKER, 20) - HALF_CONTRAST) <= 1
            while not markers.pull_sample(PATIENCE_S)[0][0].isdecimal():
                pass

        def start(page):
            click_start(page)
            wait_for_trial(page)

        page.check("#dim")
        start(page)
        page.keyboard.press("Escape")
        assert page.locator(".target").count() == 0
        lab.paused("Esc")
        start(page)
        page.evaluate(HIDE)
        lab.paused("The page was hidden")
        start(page)
        page.reload()
        lab.paused("The page was closed")
        page.wait_for_selector("#dim:checked")
        assert (page.inner_text("#title"), page.inner_text("#start")) == ("Pauza", "Dalej")

        start(page)
        amplifier.on.clear()
        lab.paused("Lost the source")
        assert page.is_disabled("#start") and lab.status()["reason"].startswith("Lost the source")
        amplifier.flat = [0]
        amplifier.on.set()
        page.wait_for_selector("#notes .bad:has-text(': flat')")
        assert "is back" in page.inner_text("#message") and "Lost" not in page.inner_text("#lobby")
        amplifier.flat = []

        other = browser.new_page(viewport=VIEWPORT)
        other.goto(lab.url)
        start(other)
        page.wait_for_selector("text=another window")
        assert page.inner_text("#title") == "Flickering squares"
        other.close()
        lab.paused("The page")

        start(page)
        assert lab.ask("pause") == 200
        lab.paused("The operator")
        page.wait_for_selector("text=wait for the operator")
        assert page.is_disabled("#start") and lab.ask("resume") == 200
        page.wait_for_selector("#start:enabled")
        assert lab.status()["state"] == "paused" and page.is_hidden("#stage")
        start(page)
        assert lab.ask("repeat") == 200
        while not markers.pull_sample(PATIENCE_S)[0][0].isdecimal():
            pass
        assert lab.ask("note", f" {NOTE}\n\x1b") == 200 and lab.ask("note", " ") == 409
        assert said(lab.process, r"decided|Paused\. .*")[0] == "decided"
        page.wait_for_selector(".cued")
        wait_for_trial(page)
        status = lab.status()
        assert [status[key] for key in ("state", "trial", "trials", "scored")] == ["running", 2, 9, 1]
        assert 7 * 6.4 <= status["seconds_left"] <= 8 * 6.4
        lab.process.send_signal(signal.SIGINT)
        result = lab.finish()
        page.wait_for_selector("text=The session has ended")
    trials = result["trials"]
    assert [bool(trial["spoilt"]) for trial in trials] == [True] * 7 + [False, True]
    assert len({trial["cue"] for trial in trials[:8]}) == 1 and result["timing"]["contrast"] == 0.5
    assert not result["complete"] and not result["simulated"] and result["cleaned"]["trials"] == 1
    assert any("photodiode" in warning for warning in result["warnings"]) and "Traceback" not in lab.output
    recorded = lab.recorded()
    assert recorded.texts.count("rtclean:spoilt") == 8 and "footer" in recorded.streams[lab.name]
    assert f"rtclean:note {NOTE}" in recorded.texts and [note["text"] for note in result["notes"]] == [NOTE]
    kept = [text for _, text in cues(load_signal(lab.folder / "recording.xdf").markers) if text != "rest"]
    assert kept == [trials[7]["cue"]]
