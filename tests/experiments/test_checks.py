"""What is found before the person sits down, and what is checked in each trial."""

import wave

import pytest
import tomli_w

from rtclean import UserError
from rtclean.cli import run_command
from rtclean.experiments.dry_run import dry_run
from rtclean.experiments.protocol import PACKAGED, load_protocol
from tests.decoding.running import said, until
from tests.experiments.lab import SHORT, Amplifier, click_start, session, shortened

CH_NAMES = ("C3", "Cz", "C4", "Oz")
# Each stands in for a browser, once its name is in the page's address.
BROWSERS = """
const fine = performance.now.bind(performance);
if (location.hash === "#coarse") performance.now = () => Math.floor(fine() / 16.667) * 16.667;
if (location.hash === "#mute") Object.defineProperty(AudioContext.prototype, "state", { value: "suspended" });
if (location.hash === "#remote") delete Navigator.prototype.wakeLock;
window.calls = [];
const watched = { resume: AudioContext, requestFullscreen: Element, start: OscillatorNode };
for (const [name, type] of Object.entries(watched)) {
  const real = type.prototype[name];
  type.prototype[name] = function (...values) {
    calls.push(this.frequency?.value ?? name);
    return real.apply(this, values);
  };
}
"""
# A screen of this rate, as a browser that rounds its clock to 1 ms reports it. Every 50th frame is dropped.
MEASURE = """async (rate) => {
  const { noteFrame, measureScreen } = await import("/experiment/checks.js");
  const frames = [...Array(3 * rate).keys()].filter((i) => i % 50).map((i) => Math.floor((1000 * i) / rate));
  frames.slice(1).forEach((time, i) => noteFrame(time - frames[i]));
  return measureScreen().refresh;
}"""
LONG_TEXT = "Close your eyes, and wait. " * 11


def test_the_page_names_what_fails_and_a_wrong_flicker_is_repeated(page, tmp_path, stack):
    with wave.open(str(tmp_path / "own.wav"), "wb") as file:
        file.setparams((1, 2, 8000, 0, "NONE", ""))
        file.writeframes(bytes(1600))
    relax = {"marker": "relax", "text": LONG_TEXT, "sound": "own.wav", "chime": True, "length": 5}
    focus = {"marker": "focus", "text": "Find these words", "words": ["APPLE"], "length": 5}
    prompt = {"task": "prompt", "instruction": "Wait for the chime.", "length": 1, "cues": [relax, focus]}
    flicker = {"task": "flicker", "instruction": "Look.", "length": 2.2, "trials": 9}
    blocks = [prompt | SHORT | {"intro": 2}, flicker | SHORT]
    path = tmp_path / "mine.toml"
    path.write_text(tomli_w.dumps({"title": "Mine", "freqs": [7, 9, 11, 13], "blocks": blocks}), "utf-8")
    page.add_init_script(BROWSERS)
    page.route("**/sound/0", lambda route: route.fulfill(body="no sound"), times=1)
    with session(page, tmp_path, path, f"lsl:{Amplifier(stack).name}", "--method", "none") as lab:

        def refuses(words):
            page.wait_for_selector(f"#obstacle:has-text('{words}')")
            assert page.is_disabled("#start")

        def open_as(browser):
            page.goto("about:blank")
            page.goto(f"{lab.url}#{browser}")

        refuses("cannot play own.wav")
        assert "own.wav" in lab.status()["reason"]
        for rate in (60, 144, 240, 360):
            assert page.evaluate(MEASURE, rate) == pytest.approx(rate, rel=0.005)
        with page.expect_event("load"):  # as if rtclean had been started again, with another protocol
            page.route("**/exchange", lambda route: route.fulfill(json={"run": "another"}), times=1)
        open_as("coarse")
        refuses("steps of 17 ms")
        open_as("mute")
        page.click("#play")
        refuses("plays no sound")
        open_as("remote")
        said(lab.process, "cannot keep the screen awake")
        refuses("Play the test sound")
        assert "needs sound" in page.inner_text("#sound") and "awake" in page.inner_text("#notes")
        page.click("#play")
        page.check("#heard")
        click_start(page)
        box = page.locator(".text.above").bounding_box()
        assert box["y"] >= 0 and box["x"] >= 0
        assert page.evaluate("calls") == ["resume", 1000, "resume", "requestFullscreen"]
        page.keyboard.press("Escape")
        assert page.evaluate("calls.at(-1)") == 660  # the chime, for closed eyes
        lab.paused("Esc")

        click_start(page)
        page.wait_for_selector(".puzzle")
        page.keyboard.press("Escape")
        lab.paused("Esc")
        click_start(page)
        assert page.inner_text("#stage:has(.count) .text") == "Find these words"

        page.evaluate("screenRate = 30")
        lab.paused("3 trials in a row flickered wrongly. The screen dropped 50%")
        refuses("30 frames a second, not 60, and so 7 Hz has a line at 9.0 Hz")
        page.evaluate("screenRate = 60")
        page.evaluate("() => { onclick = () => Object.assign(window, { screenRate: 58, screenDrops: 1 }); }")
        click_start(page)
        until(lambda: lab.status()["trial"] > 3)
        assert lab.status()["dropped_frames"] > 3 * 60 and lab.ask("end") == 200
        result = lab.finish()
    trials = result["trials"]
    assert [bool(trial["spoilt"]) for trial in trials[:8]] == [
        True,
        False,
        True,
        False,
        True,
        True,
        True,
        False,
    ]
    assert len({trial["cue"] for trial in trials[4:8]}) == 1 and trials[7]["dropped_frames"] in (12, 13, 14)
    assert "operator ended" in result["ended"] and not result["complete"]
    cue, start, stop = lab.recorded().trials("7", "9", "11", "13")[0]
    assert cue == trials[7]["cue"] and stop - start == pytest.approx(2.2, abs=0.04)  # 2.28 by counting frames


@pytest.mark.parametrize(
    ("name", "top", "words"),
    [
        ("cursor", {"band": [8, 300]}, r"decoder.band = \[8, 300\]: .*4 channels at 128 Hz.* 300 Hz"),
        ("cursor", {"classifier": "knn", "neighbours": 5000}, "decoder.neighbours = 5000"),
        ("ssvep", {"channels": ["PO7"]}, "decoder.channels .*PO7"),
        ("ssvep", {"freqs": [7, 50]}, "Cannot decode a flicker of 50 Hz"),
        ("clench", {"freqs": [70]}, "freqs: 70 Hz"),
    ],
)
def test_the_dry_run_names_the_key_that_does_not_fit_the_source(name, top, words):
    if "freqs" not in top:
        top = {"decoder": load_protocol(PACKAGED[name]).decoder | top}
    with pytest.raises(UserError, match=words):
        dry_run(load_protocol(PACKAGED[name], 6 if name == "cursor" else None, **top), 128, CH_NAMES)


def test_a_setting_that_needs_a_whole_session_is_not_refused_for_a_short_one():
    decoder = {"kind": "imagery", "classifier": "knn", "neighbours": 30}
    dry_run(load_protocol(PACKAGED["imagery"], 10, decoder=decoder), 128, CH_NAMES)


def test_a_start_that_fails_leaves_nothing_and_replaces_nothing(tmp_path, capsys):
    def fails(protocol, source, *flags):
        arguments = ["experiment", protocol, source, "-o", tmp_path / "out", "--method", "none", *flags]
        assert run_command(list(map(str, arguments))) == 2
        return capsys.readouterr().err

    (tmp_path / "short.csv").write_text("C3,C4\n" + "10,-20\n-15,30\n" * 64)
    assert "No trial had begun" in fails("artifacts", f"file:{tmp_path / 'short.csv'}", "--sfreq", 256)
    assert not (tmp_path / "out").exists()
    (tmp_path / "out").mkdir()
    (tmp_path / "out/recording.xdf").write_text("an earlier session")
    path = shortened("imagery", tmp_path, None, {"trials": 4}, decoder={"kind": "imagery", "band": [8, 300]})
    assert "decoder.band" in fails(path, "sim", "--overwrite")
    assert [file.read_text() for file in (tmp_path / "out").iterdir()] == ["an earlier session"]
