"""The page in headless Chromium."""

import math
import re
import time
import urllib.error
import urllib.request

import numpy as np
import pytest

from rtclean.service.monitoring import monitor
from rtclean.service.monitoring.electrodes import ElectrodeCheck
from rtclean.service.web import Dashboard
from tests.decoding.running import rtclean, said, unique, until
from tests.helpers import clenching

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect

# How many pixels of a plot have the colour of a CSS variable.
COUNT = """([plot, name]) => {
  const canvas = document.querySelector(`#${plot} canvas`);
  const hex = getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
  const wanted = [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  let count = 0;
  for (let i = 0; i < data.length; i += 4) {
    count += data[i + 3] > 100 && wanted.every((value, k) => Math.abs(data[i + k] - value) < 6);
  }
  return count;
}"""
PICTURE = "document.querySelector('#traces canvas').toDataURL()"


@pytest.fixture(autouse=True)
def always_flowing(monkeypatch):
    monkeypatch.setattr(monitor, "FLOWING_S", math.inf)


def pixels(page, plot, colour):
    return page.evaluate(COUNT, [plot, colour])


def test_traces_spectra_shading_and_figures(page, watched):
    watched.start(budget=20, scores=lambda: {"raw": 0.61, "cleaned": 0.94, "decisions": 50, "chance": 1 / 3})
    watched.feed(2000)
    page.goto(watched.url)
    expect(page.locator('#channels [data-state="checking"]')).to_have_count(4)
    until(lambda: all(pixels(page, p, c) > 100 for p in ("traces", "spectrum") for c in ("raw", "cleaned")))
    assert pixels(page, "traces", "shade") == pixels(page, "traces", "fault") == 0
    expect(page.locator("#banner")).to_be_hidden()
    expect(page.locator("#accuracy output")).to_have_text(["61%", "94%"])

    watched.feed(256, removed=np.array([0.8, 0, 0, 1]), faulty=np.array([0, 0, 0, 1]), age=0.030)
    watched.monitor.counts |= {"samples_dropped": 1234, "reconnects": 2}
    expect(page.locator("#electrodes.bad")).to_contain_text("1 of 4 faulty")
    expect(page.locator('#channels [data-state="faulty"]')).to_have_text("Cz")
    until(lambda: pixels(page, "traces", "shade") > 3000 and pixels(page, "traces", "fault") > 3000)
    expect(page.locator("#latency output")).to_have_text(["12.0 ms", "30.0 ms", "30.0 ms"])
    expect(page.locator("#latency .over")).to_have_count(2)
    expect(page.locator("#latency .limit")).to_be_visible()
    expect(page.locator("dd.over")).to_have_text(["1,234", "2"])

    watched.view.add_marker(8.0, "left")
    expect(page.locator("#markers")).to_contain_text("left")
    page.click("#freeze")
    shaded, picture = pixels(page, "traces", "shade"), page.evaluate(PICTURE)
    watched.feed(2560)
    for _ in range(50):
        watched.view.add_marker(12.0, "right")
    expect(page.locator("#markers")).to_contain_text("51")
    expect(page.locator("#electrodes")).to_contain_text("Checking")
    page.select_option("#scale", "0")  # draws it again
    assert page.evaluate(PICTURE) == picture
    assert pixels(page, "traces", "shade") == pytest.approx(shaded, rel=0.2)
    page.click("#freeze")
    until(lambda: pixels(page, "traces", "shade") == 0)

    # The spectrum's scale: a sine of 10 µV holds 50 µV², all of it at 10 Hz.
    power = page.evaluate(
        """async () => Array.from((await import("./spectrum.js")).welch(
          Float32Array.from({ length: 2560 }, (_, i) => 10 * Math.sin((Math.PI * i) / 12.8)), 512, 256))"""
    )
    assert np.argmax(power) / 2 == 10 and sum(power) / 2 == pytest.approx(50, rel=1e-3)


def test_the_banner_follows_the_service_from_before_its_start_to_after_its_end(page, watched):
    banner = page.locator("#banner")
    page.goto(watched.url)
    expect(banner).to_have_text("Waiting for the source.", use_inner_text=True)
    watched.start()
    watched.feed(64)
    expect(banner).to_be_hidden()
    expect(page.locator("#accuracy")).to_be_hidden()
    watched.monitor.lost = "Lost the source amp: it closed."
    expect(banner).to_contain_text("Lost the source amp: it closed.")
    expect(page).to_have_title("Source lost · rtclean")
    watched.monitor.lost = ""
    watched.feed(8, state=("bypassed", "Cleaning cannot keep up."))
    expect(banner).to_contain_text("Cleaning cannot keep up.")
    expect(page.locator("#state")).to_have_text("Cleaning bypassed")
    watched.dashboard.close()
    expect(banner).to_contain_text("rtclean does not answer")
    watched.dashboard = Dashboard("127.0.0.1", watched.port)
    expect(banner).to_have_text("Waiting for the source.", use_inner_text=True)
    assert page.locator("#route").inner_text() == page.locator("#events").inner_text() == ""
    watched.dashboard.announce_end("", "Found no stream.")
    expect(page.locator("#banner.bad")).to_contain_text("rtclean has stopped. Found no stream.")


def test_names_and_messages_stay_text(page, watched):
    names = ["<img src=x>", "<b>O1</b>", "__proto__", "µ&amp;"]
    watched.start(names, name="<i>clean</i>")
    watched.feed(256)
    watched.view.add_marker(0.5, "<u>\ud800")
    watched.monitor.lost = "<u>lost</u>"
    watched.monitor.log("warning", "<u>odd</u>")
    page.goto(watched.url)
    expect(page.locator("#channels button")).to_have_text(names)
    expect(page.locator("#route")).to_have_text("amp → <i>clean</i>")
    expect(page.locator("#banner")).to_contain_text("<u>lost</u>")
    expect(page.locator("#events")).to_contain_text("<u>odd</u>")
    assert page.locator("img, u, #channels b, header i").count() == 0


def test_64_channels_fit_on_the_screen_and_any_can_be_drawn(page, watched):
    watched.start([f"E{i}" for i in range(64)], sfreq=1000)
    watched.feed(3000, removed=np.arange(64) == 61)
    page.goto(watched.url)
    expect(page.locator('#channels [aria-pressed="true"]')).to_have_count(8)
    drawn = page.locator('#channels [aria-pressed="true"]').all_inner_texts()
    assert sorted(int(name[-1]) % 2 for name in drawn) == [0] * 4 + [1] * 4
    until(lambda: pixels(page, "traces", "cleaned") > 100)
    last = page.locator("#channels button").nth(61)
    for part in (last, page.locator("#traces"), page.locator("#spectrum"), page.locator("#log")):
        expect(part).to_be_in_viewport(ratio=0.99)
    assert pixels(page, "traces", "shade") == 0
    last.click()
    until(lambda: pixels(page, "traces", "shade") > 3000)
    page.reload()
    expect(last).to_have_attribute("aria-pressed", "true")


def test_names_keep_what_tells_them_apart(page, watched):
    long = "RightHemisphereElectrode"
    cases = {
        ("EEG.AF3", "EEG.F7", "Jaw"): ["AF3", "F7", "Jaw"],
        ("EEG Fp1-REF", "EEG Fp2-REF"): ["Fp1", "Fp2"],
        ("EXG Channel 1", "EXG Channel 11"): ["Ch 1", "Ch 11"],
        ("Fc5.", "C3..", "7"): ["Fc5", "C3", "7"],
        ("EEG C3", "EEG C4", "C3"): ["EEG C3", "C4", "C3"],
        (f"{long}1", f"{long}2"): ["Right…ectrode1", "Right…ectrode2"],
        (f"{long}A{long}", f"{long}B{long}"): [f"{long}A{long}", f"{long}B{long}"],
    }
    page.goto(watched.url)
    shorten = "async (cases) => cases.map((await import('./names.js')).shortNames)"
    assert page.evaluate(shorten, [list(names) for names in cases]) == list(cases.values())


def test_the_gravest_faults_come_first_and_a_phone_shows_everything(page, watched):
    names = [f"EEG.{row}{i}" for row in ("AF", "F", "FC", "C", "CP", "P", "PO") for i in (*range(1, 7), "z")]
    data = clenching(7, 256, len(names), 0, first=9)[0]
    data[:, :9] += np.arange(8, 17) * 100 * np.sin(2 * np.pi * 60 / 256 * np.arange(len(data)))[:, None]
    data[:, 20], data[:, -2], data[:, -1] = data[:, 21], 0, 187_500
    check = ElectrodeCheck(256, names)
    check.add(data)
    watched.start(names)
    watched.feed(256)
    watched.monitor.set_electrodes(check.verdicts)
    watched.monitor.counts["samples_missed"] = 123_456_789
    for _ in range(50):
        watched.monitor.log("gap", "A gap.")
    page.goto(watched.url)
    expect(page.locator("#electrodes")).to_contain_text("11 of 49 faultyPOz railed, PO6 flat, AF1 hum")
    expect(page.locator("#key li")).to_contain_text(["railed: POz", "flat: PO6", "bridged: FCz, C1", "ok"])
    expect(page.locator("#key")).to_be_in_viewport(ratio=0.99)
    expect(page.locator("#events li")).to_contain_text(["A gap. (50 times)", "railed"])

    page.set_viewport_size({"width": 390, "height": 700})
    page.locator("#log").scroll_into_view_if_needed()
    expect(page.locator("#state")).to_be_in_viewport(ratio=0.99)
    sizes = page.locator("#channels button").evaluate_all(
        "all => all.map((b) => [b.offsetWidth, b.offsetHeight])"
    )
    assert np.min(sizes) >= 36
    cut_off = "all => all.filter((part) => part.scrollWidth > part.clientWidth).length"
    until(lambda: page.locator("html, h2, #standing p, #channels button").evaluate_all(cut_off) == 0)


def test_verdicts_stand_on_a_head_with_their_advice_and_both_sides_are_drawn(page, watched):
    names = [f"{row}{side}" for row in ("Fp", "AF", "F", "FC", "C", "CP", "P", "O") for side in (1, 2)]
    names[8:10], names[16:] = ("C3", "C4"), ["Aux"]
    data = clenching(7, 256, 17, 0, first=9)[0]
    data[:, 8] += 800 * np.sin(2 * np.pi * 60 / 256 * np.arange(len(data)))
    check = ElectrodeCheck(256, names)
    check.add(data)
    watched.start(names)
    watched.feed(256)
    watched.monitor.set_electrodes(check.verdicts)
    page.goto(watched.url)
    expect(page.locator("#electrodes.bad p")).to_have_text("C3 hum")
    expect(page.locator('#head [data-state="hum"]')).to_have_text("C3")
    expect(page.locator("#faults")).to_contain_text("C3: hum. Poor contact")
    expect(page.locator("#others button")).to_have_text(["Aux"])
    expect(page.locator("#latency .limit").first).to_be_hidden()
    fp1, o2 = (page.locator("#head").get_by_text(name).bounding_box() for name in ("Fp1", "O2"))
    assert fp1["x"] < o2["x"] and fp1["y"] < o2["y"]
    drawn = page.locator('#channels [aria-pressed="true"]').all_inner_texts()
    assert sorted(int(name[-1]) % 2 for name in drawn) == [0] * 4 + [1] * 4


def test_the_recording_the_markers_and_the_decoder_always_have_a_status(page, watched):
    def shows(card, words):
        expect(page.locator(card)).to_contain_text(words)

    watched.start()
    watched.feed(256)
    watched.monitor.unread = ["cues"]
    watched.view.add_marker(0.1, "rtclean:cleaning")
    page.goto(watched.url)
    shows("#recording.idle", "Off")
    shows("#markers.idle", "None yetNot recorded: cues")
    shows("#decoder.idle", "No decoder")
    watched.monitor.recording = {"path": "a/s.xdf", "streams": [{"kind": "clean", "samples": 65 * 256}]}
    shows("#recording.good", "1:05 saved")
    shows("#markers.warn", "None yet")
    watched.view.add_marker(0.5, "<u>left", "cues")
    watched.monitor.count_message("decisions", "amp-ssvep", "13")
    watched.monitor.update_stream("decisions", "amp-ssvep", interval=600)
    shows("#markers.good", "“<u>left”")
    shows("#decoder.good", "“13”")
    watched.monitor.update_stream("decisions", "amp-ssvep", time=time.time() - 6, interval=0.25)
    shows("#decoder.warn", "Silent for")
    watched.monitor.update_stream("decisions", "amp-ssvep", cleaned=False, interval=600)
    shows("#decoder.warn", "does not read this cleaned signal")
    watched.monitor.update_stream("decisions", "amp-ssvep", open=False)
    watched.monitor.recording_error = "Recording stopped: the disk is full."
    shows("#decoder.bad", "Stopped")
    shows("#recording.bad", "the disk is full")
    watched.dashboard.close()
    expect(page.locator("#standing .idle strong")).to_have_text(["Not known"] * 4)


def status_of(url):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=60) as reply:
            return reply.status
    except urllib.error.HTTPError as error:
        return error.code


def test_the_real_service_and_the_loss_of_its_source(page):
    name = unique("amp")
    flags = ("--method", "none", "--wait", 120, "--dashboard", 0, "--latency-budget", 0.001)
    with rtclean("run", f"lsl:{name}", *flags) as service:
        with rtclean("play", "sim", "--name", name):
            url = said(service, r"http://\S+/")[0]
            page.goto(url)
            expect(page.locator("#channels button")).to_have_text(["O1", "Oz", "O2", "Cz"])
            expect(page.locator("#banner")).to_contain_text("over its budget of 0.001 ms")
            until(lambda: pixels(page, "traces", "cleaned") > 100 and status_of(f"{url}healthz") == 200)
        expect(page.locator("#banner")).to_contain_text(re.compile(f"Lost the source {name}"))
        until(lambda: status_of(f"{url}healthz") == 503)
