"""Each protocol, shortened, from end to end in Chromium. The cues are recovered from the recording alone.

The simulated person's noise is seeded, but which part of it meets a cue depends on the clock. So each
response must be large enough to be found at any moment.
"""

import re
import tomllib
import wave

import numpy as np

from rtclean.decoding.calibration import Calibration
from rtclean.experiments.protocol import load_protocol
from tests.experiments.lab import session, shortened

STRONG = "sim:channels=6,effect=3"  # so that a few trials are enough
HANDS = [{"marker": side, "sign": side} for side in ("left", "right")]
# Notes each frame's time and the pixel value of the first target.
WATCH = """() => {
  window.seen = [];
  const request = window.requestAnimationFrame;
  window.requestAnimationFrame = (callback) => request((now) => {
    callback(now);
    const colour = document.querySelector(".target")?.style.background;
    seen.push([performance.timeOrigin + now, colour ? Number(colour.match(/\\d+/)[0]) : null]);
  });
}"""
# Counts the frames on which each text of the feedback is shown.
READ = """() => {
  window.read = {};
  const look = () => {
    requestAnimationFrame(look);
    for (const { textContent } of document.querySelectorAll(".text, .hint, .tally, .typed")) {
      read[textContent] = (read[textContent] ?? 0) + 1;
    }
  };
  look();
}"""


def test_ssvep_is_decoded_live_and_flickers_in_phase_from_its_marker(page, tmp_path):
    block = {"trials": 9, "length": 2.5, "instruction": "<img src=x> & <b>text</b>"}
    # These are the browser's own frames, of which a busy computer drops any number.
    top = {"decoder": {"kind": "ssvep"}, "title": "<script>1</script>", "max_dropped": 1}
    path = shortened("ssvep", tmp_path, block, **top)
    with session(page, tmp_path, path, STRONG, "--trials", 4, "--freqs", "7,11,13,21", steady=False) as lab:
        assert re.search("can cause a seizure.* highest at 15 to 25 Hz, and this uses 21 Hz", lab.before)
        page.evaluate(WATCH)
        page.wait_for_selector("#start:enabled")
        assert "seizures" in page.inner_text("body") and page.inner_text("#title") == "<script>1</script>"
        page.wait_for_selector("#notes:has-text('13 Hz has a line at 21.0 Hz'):has-text('uses 21 Hz')")
        assert "contrast" not in page.inner_text("#warning") and page.is_hidden("#sound")
        assert {value for _, value in page.evaluate("seen")} == {None}
        result = lab.run()
    assert page.inner_text("#title") == "Thank you" and "<script>" not in lab.report
    assert result["accuracy"] >= 75 and result["chance"] == 25 and result["itr_bits_per_min"] > 10
    assert result["raw"]["trials"] == 4 and "21 Hz" in result["warnings"][0]
    kept = [trial for trial in result["trials"] if not trial["spoilt"]]
    assert result["dropped_frames"] == sum(trial["dropped_frames"] for trial in kept)
    ran = load_protocol(lab.folder / "protocol.toml")
    assert ran.freqs == [7, 11, 13, 21] and ran.blocks[0].trials == 4

    recorded = lab.recorded()
    trials = recorded.trials("7", "11", "13", "21")
    assert [cue for cue, *_ in trials] == [trial["cue"] for trial in kept]
    assert sum(recorded.flicker((7, 11, 13, 21), a, b) == int(cue) for cue, a, b in trials) >= 3
    assert len(recorded.streams[f"{lab.name}-ssvep"]["time_series"]) > 50

    frames = np.array([row for row in page.evaluate("seen") if row[1] is not None])
    times, light = frames[:, 0] / 1000 + lab.unix_offset, (frames[:, 1] / 255) ** 2.2
    for _, start, stop in trials:
        first = np.abs(times - start).argmin()
        assert abs(times[first] - start) < 0.005
        during = slice(first, np.abs(times - stop).argmin())
        wanted = (1 + np.sin(2 * np.pi * 7 * (times[during] - times[first]))) / 2
        assert np.abs(light[during] - wanted).max() < 0.1 < np.ptp(light[during])


def test_clench_gives_the_snr_calm_and_clenched(page, tmp_path):
    path = shortened("clench", tmp_path, {"length": 2}, {"length": 3}, {"length": 6}, {"length": 8})
    with session(page, tmp_path, path, "sim:effect=2") as lab:
        result = lab.run()
    raw, cleaned = (result[name]["snr_ssvep"]["7"] for name in ("raw", "cleaned"))
    assert raw["clenched"] < 0.7 * raw["calm"] and cleaned["clenched"] > 1.2 * raw["clenched"]
    assert result["accuracy"] is result["itr_bits_per_min"] is None and "Clenched, cleaned" in lab.report
    recorded = lab.recorded()
    assert [recorded.flicker((6, 7, 8, 9), a, b) for _, a, b in recorded.trials("7")] == [7, 7]
    assert recorded.texts.count("rtclean:clench") >= 3


def test_artifacts_gives_the_table_of_sources(page, tmp_path):
    # With so short a rest, the prefilter's tail of a glance would fill the next trial, so glances come last.
    # A movement begins 1.2 s after its cue, and only a trial's whole seconds are measured. It takes three of
    # them to hold all of a glance, which then stands well clear of any chance blink.
    kinds = ["grimace", "clench", "blink", "eyes-vertical", "eyes-sideways"]
    cues = [{"marker": f"artifact:{kind}"} for kind in kinds]
    path = shortened("artifacts", tmp_path, {"length": 3}, {"length": 3.1, "prepare": 0, "cues": cues})
    with session(page, tmp_path, path, "sim:channels=4") as lab:
        result = lab.run()
    raw, cleaned = (result[name]["log_power_by_kind"] for name in ("raw", "cleaned"))
    assert list(raw) == ["rest", *kinds]
    assert max(raw, key=lambda kind: raw[kind]["Jaw"]) == "clench"
    assert max(raw, key=lambda kind: raw[kind]["HEOG"] - raw[kind]["Jaw"]) == "eyes-sideways"
    assert cleaned["clench"]["Oz"] < raw["clench"]["Oz"] and "by kind and electrode" in lab.report
    share = result["cleaning"]["cleaned_s"] / result["cleaning"]["seconds"]
    assert 0.02 < share < 0.5 and f"cleaned {share:.1%} of the time" in lab.report
    recorded = lab.recorded("sim")
    trials = recorded.trials(*(f"artifact:{kind}" for kind in raw))
    assert max(trials, key=lambda t: recorded.power("Jaw", *t[1:], 30, 90))[0] == "artifact:clench"


def sides(recorded):
    """The share of the trials in which the mu rhythm is weaker opposite the cued hand."""
    right = [
        (recorded.power("C3", a + 0.5, b, 9, 14) < recorded.power("C4", a + 0.5, b, 9, 14))
        == (cue == "right")
        for cue, a, b in recorded.trials("left", "right")
    ]
    return np.mean(right)


def test_imagery_gives_a_calibration_and_held_out_scores(page, tmp_path):
    # With so few trials, shorter ones or a weaker response leave the accuracy to chance.
    block = {"trials": 8, "length": 3.5, "shown": 1, "beep": 0.1}
    path = shortened("imagery", tmp_path, None, block, decoder={"kind": "imagery", "window": 1.0})
    with session(page, tmp_path, path, "sim:channels=6,effect=6") as lab:
        result = lab.run()
    assert result["accuracy"] > 65 and "held out" in result["basis"] and result["raw"]["trials"] == 8
    calibration = Calibration.load(lab.folder / "calibration.json")
    assert "wiener-net" in str(calibration.provenance) and sides(lab.recorded()) >= 0.75


def test_cursor_calibrates_and_then_steers(page, tmp_path):
    path = shortened(
        "cursor",
        tmp_path,
        {"trials": 6, "length": 3, "cues": HANDS},
        {"trials": 4, "length": 1.5, "prepare": 1.3, "up_text": "hoch"},
        texts={"hit": "Treffer", "hits": "{hits}/{trials}"},
    )
    with session(page, tmp_path, path, STRONG) as lab:
        page.evaluate(READ)
        result = lab.run()
    hits, recorded = result["cleaned"]["hits"], lab.recorded()
    assert {"Treffer", "hoch", f"{hits}/4"} <= set(page.evaluate("Object.keys(read)"))
    assert page.inner_text("#message").startswith(f"{hits}/4\n")
    assert hits >= 3 and result["cleaned"]["p_value"] == {3: 5 / 16, 4: 1 / 16}[hits]
    assert recorded.texts.count("rtclean:hit") == hits and sides(recorded) >= 0.8
    assert result["raw"]["trials"] == 4


def test_the_speller_calibrates_and_then_copies(page, tmp_path):
    fast = {"flash": 0.05, "gap": 0.05, "rounds": 3}
    path = shortened("speller", tmp_path, fast | {"text": "QU7_"}, fast | {"text": "HI"})
    # At 6, the P300 is 72 µV: no person has that, and it is taken for an artifact.
    with session(page, tmp_path, path, "sim:channels=8,effect=4") as lab:
        page.evaluate(READ)
        result = lab.run()
    assert page.evaluate("read.HI") > 30 and "You wrote: HI" in page.inner_text("#message")
    assert result["cleaned"]["text"] == "HI" and result["cleaned"]["calibration"]["auc"] > 0.8
    assert [row["rounds"] for row in result["cleaned"]["by_rounds"]] == [1, 2, 3]
    recorded, text, grid = lab.recorded(), "", tomllib.loads(path.read_text("utf-8"))["decoder"]["grid"]
    for _, start, stop in recorded.trials(*(f"rtclean:symbol {symbol}" for symbol in "QU7_HI")):
        sums = {"row": np.zeros(6), "column": np.zeros(6)}
        for at, marker in recorded.markers:
            if start <= at < stop and marker.startswith("rtclean:flash"):
                _, side, number = marker.split()
                sums[side][int(number) - 1] += recorded.piece("Pz", at + 0.28, at + 0.38).mean()
        text += grid[sums["row"].argmax()][sums["column"].argmax()]
    assert sum(a == b for a, b in zip(text, "QU7_HI", strict=True)) >= 5


def test_sounds_gives_an_accuracy_for_each(page, tmp_path):
    with wave.open(str(tmp_path / "own.wav"), "wb") as file:
        file.setparams((1, 2, 8000, 0, "NONE", ""))
        file.writeframes(bytes(1600))
    relax = {"marker": "relax", "sound": "waves", "chime": True}
    focus = {"marker": "focus", "words": ["APPLE", "RIVER"]}
    blocks = [{"length": 3, "cues": [relax, focus | {"sound": s}]} for s in ("none", "own.wav", "binaural")]
    path = shortened("sounds", tmp_path, *blocks, decoder={"kind": "state", "window": 1.0})
    # The decoder learns from only 20 windows, so it gets few channels, and alpha is strong on all of them.
    with session(page, tmp_path, path, "sim:channels=3,effect=4") as lab:
        result = lab.run()
    assert [row["sound"] for row in result["cleaned"]["by_sound"]] == ["none", "own.wav", "binaural"]
    assert result["accuracy"] > 70 and "whole runs held out" in result["basis"]
    recorded = lab.recorded()
    alpha = [recorded.power("Oz", a + 0.7, b, 9, 11.5) for _, a, b in recorded.trials("relax", "focus")]
    assert min(alpha[::2]) > max(alpha[1::2]) and "rtclean:sound own.wav" in recorded.texts
