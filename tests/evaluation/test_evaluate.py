"""`rtclean evaluate`, from a file to its page and its numbers."""

import json
import re
from base64 import b64decode
from html import unescape
from unittest.mock import Mock
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import resample_poly

from rtclean.cli import run_command
from rtclean.errors import UserError
from rtclean.evaluation import comparison
from rtclean.evaluation.page import render
from rtclean.evaluation.scene import load_stretch, set_scene
from rtclean.methods.ica.calibration import fit
from rtclean.methods.ica.fit import IcaSettings
from rtclean.offline.as_live import clean_signal
from rtclean.settings import load_settings
from rtclean.signal import Signal
from tests.evaluation.layout import assert_nothing_is_lost
from tests.helpers import EEG, REFS, band_noise, clenching

SFREQ = 128
HOSTILE = "<b>$\\x$&\"'\x07脑"


def flickering(trials=12):
    """(data with clenches, the same without, markers): 13 and 17 Hz in turn, every 5 s."""
    data = clenching(5 * trials + 1, SFREQ)[0]
    quiet = clenching(5 * trials + 1, SFREQ, first=1e9)[0]
    markers = [(5 * SFREQ * k, str(13 + 4 * (k % 2))) for k in range(trials)]
    for at, freq in markers:
        wave = 2.5 * np.sin(2 * np.pi * int(freq) / SFREQ * np.arange(5 * SFREQ))[:, None]
        data[at : at + len(wave), 5:8] += wave
        quiet[at : at + len(wave), 5:8] += wave
    return data, quiet, markers


def save(path, data, names=(*EEG, *REFS), markers=(), sfreq=SFREQ):
    onsets, labels = [at for at, _ in markers], [text for _, text in markers]
    np.savez(path, data=data, sfreq=sfreq, ch_names=list(names), onsets=onsets, labels=labels)
    return path


def evaluate(file, *flags):
    page = file.with_suffix(".html")
    assert run_command(["evaluate", str(file), "-o", str(page), *flags]) == 0
    return page.read_text(encoding="utf-8"), json.loads(page.with_suffix(".json").read_text())


def compared(data, methods, markers=(), refs=REFS, seed=None, flags=None, **more):
    eeg = Signal(data, SFREQ, (*EEG, *REFS)[: data.shape[1]], tuple(refs), list(markers))
    scene = set_scene(eeg, load_settings(flags=flags), seed=seed)
    return comparison.compare(scene, methods, **more).document("x")


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    data, _, markers = flickering()
    file = save(tmp_path_factory.mktemp("report") / "a&b.npz", data, [HOSTILE, *EEG[1:], *REFS], markers)
    return file.with_suffix(".html"), *evaluate(file, "--refs", "Jaw,Neck,HEOG", "--compare", "rls", "savgol")


def test_finds_the_method_that_helps(report):
    numbers = report[2]
    raw, rls, savgol = numbers["methods"].values()
    assert (numbers["format"], numbers["version"]) == ("rtclean-evaluation", 1)
    assert numbers["advice"]["method"] == "rls"
    assert len(numbers["artifacts"]["spans_s"]) == 19
    assert raw["power_ratio"] > 5
    assert 0.6 < rls["power_ratio"] < 1.5
    assert rls["harm"] < 0.05 < savgol["harm"]
    assert (rls["delay_ms"], savgol["delay_ms"]) == (0, 4000 / SFREQ)
    assert rls["cpu_percent"] > 0
    assert rls["rmse_uv"] is None
    assert (numbers["task"]["classes"], numbers["task"]["chance_percent"]) == (["13 Hz", "17 Hz"], 50)
    assert rls["accuracy_percent"] >= max(raw["accuracy_percent"], 85)
    assert all(rls["snr_ssvep"][f]["during"] > 1.1 * raw["snr_ssvep"][f]["during"] for f in ("13", "17"))


def test_unmarked_artifacts_are_sorted_by_their_band(report):
    raw, rls, _ = (scores["log_power_by_kind"] for scores in report[2]["methods"].values())
    assert list(raw["rest"])[-4:] == ["O2", *REFS]
    assert raw["muscle"]["Jaw"] > raw["rest"]["Jaw"] + 1
    assert "eyes or movement" not in raw
    assert "Jaw" not in rls["muscle"]


def test_the_page_has_the_same_numbers_and_well_formed_figures(report):
    _, page, numbers = report
    for scores in numbers["methods"].values():
        assert re.search(f">{scores['power_ratio']:.2f}</td><td[^>]*>{scores['harm']:.1%}</td>", page)
    assert "flatters" not in page
    images = [ElementTree.fromstring(b64decode(svg)) for svg in re.findall(r'base64,([^"]+)"', page)]
    assert len(images) == 19
    assert any(HOSTILE.replace("\x07", "?") in image.itertext() for image in images)


def test_a_browser_shows_the_page_and_fetches_nothing(report, browser):
    page = browser.new_page()
    asked, complaints = [], []
    page.on("request", lambda request: asked.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.goto(report[0].as_uri(), timeout=120_000)
    assert page.inner_text("h1") == "Artifact removal in a&b.npz"
    assert page.inner_text("#verdict h2") == "Use rls"
    assert page.inner_text("code") == "rtclean run SOURCE --method rls --refs Jaw,Neck,HEOG"
    assert "<b>" in page.inner_text("ul")
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 300)")
    assert len([url for url in asked if not url.startswith("data:")]) == 1
    assert not complaints
    page.set_viewport_size({"width": 390, "height": 800})
    cell = page.locator(".best td").nth(2)
    assert cell.evaluate("cell => getComputedStyle(cell, '::before').content") == '"Power ratio, ideal 1"'
    assert_nothing_is_lost(browser, report[0])


def test_file_channel_and_marker_names_stay_text(no_drawing):
    attack = '"><script>{{ 1 }}'
    markers = [(5 * SFREQ * k, ("left", "right")[k % 2] + attack) for k in range(1, 9)]
    markers += [(0, "rest"), (45 * SFREQ, f"artifact:jaw{attack}")]
    ch_names = (f"eeg{attack}", *EEG[1:], f"ref{attack}", *REFS[1:])
    eeg = Signal(clenching(50, SFREQ)[0], SFREQ, ch_names, refs=ch_names[8:], markers=markers)
    page = render(comparison.compare(set_scene(eeg, load_settings()), ["rls"]), f"file{attack}")
    assert "<script" not in page
    for name in ("file", "eeg", "ref", "left", "jaw"):
        assert name + attack in unescape(page)
    captions = re.findall(r"<figcaption>([^<]*)</figcaption>", page)
    assert any(f"left{attack}" in unescape(caption) for caption in captions)


def test_added_artifacts_have_a_known_error_and_a_warning(tmp_path, capsys, no_drawing):
    file = save(tmp_path / "clean.npz", flickering(8)[1], [f"ch{i}" for i in range(8)] + REFS)
    page, numbers = evaluate(file, "--refs", "Jaw,Neck,HEOG", "--method", "rls", "--add-artifacts")
    raw, rls = numbers["methods"].values()
    assert rls["rmse_uv"] < 0.9 * raw["rmse_uv"]
    assert rls["r2"] > raw["r2"]
    assert rls["mape_percent"] < raw["mape_percent"]
    assert numbers["truth"]["rmse_uv"] == 0
    assert "flatters those two networks" in page
    assert "flatters those two networks" in capsys.readouterr().out


def test_no_heading_is_cut_short_in_a_terminal_of_80_columns(tmp_path, capsys, monkeypatch, no_drawing):
    monkeypatch.setenv("COLUMNS", "80")
    data, _, markers = flickering(8)
    evaluate(save(tmp_path / "a.npz", data, markers=markers), "--method", "wiener-net")
    terminal = capsys.readouterr().out
    assert "Estimated" in terminal and "Accuracy" in terminal and "…" not in terminal


def test_the_seed_decides_the_added_artifacts():
    data = flickering(4)[1]
    first, again, other = (compared(data, ["none"], seed=seed)["methods"] for seed in (1, 1, 2))
    assert first == again != other


def test_the_recordings_own_artifacts_are_no_right_answer():
    data, _, own = clenching(40, SFREQ, every=8)
    scene = set_scene(Signal(data, SFREQ, (*EEG, *REFS), tuple(REFS)), load_settings(), seed=0)
    assert scene.during
    assert not any(own[piece].any() for piece in scene.during + scene.between)


def test_one_clean_channel_still_gives_a_page(tmp_path):
    page, numbers = evaluate(save(tmp_path / "one.npz", flickering(2)[1][:, :1], ["Cz"]), "--method", "none")
    assert numbers["advice"]["method"] is None
    assert "cannot tell the methods apart" in page


def test_imagery_is_decoded_with_chance_beside_it():
    rng, labels = np.random.default_rng(0), ["T1", "T2", "T0"] * 8
    data = 5 * band_noise(rng, 24 * 4 * SFREQ, 4, SFREQ, 1, 40)
    data[np.repeat(labels, 4 * SFREQ) == "T1", 2] *= 1.6
    markers = [(4 * SFREQ * k, label) for k, label in enumerate(labels)]
    numbers = compared(data, ["none"], markers, (), classes={"T1": "left", "T2": "right"})
    assert (numbers["task"]["classes"], numbers["task"]["trials"]) == (["left", "right"], 16)
    assert numbers["methods"]["none"]["accuracy_percent"] > 90 > numbers["task"]["luck_percent"] > 50


def test_renamed_markers_can_name_the_frequencies():
    _, data, markers = flickering(4)
    markers = [(at, {"13": "up", "17": "down"}[text]) for at, text in markers]
    numbers = compared(data, ["none"], markers, classes={"up": "13", "down": "17"})
    assert numbers["task"]["kind"] == "ssvep"
    assert numbers["methods"]["none"]["accuracy_percent"] > 85


def test_markers_that_no_decoder_can_use_are_a_note():
    numbers = compared(flickering(2)[0], ["none"], [(100, "start")])
    assert numbers["task"] is None
    assert any("No decoder was run" in note and "'start'" in note for note in numbers["notes"])


def test_by_default_runs_what_the_montage_allows(monkeypatch):
    monkeypatch.setattr(comparison, "DEFAULT_METHODS", ("rls", "ica", "car"))
    numbers = compared(flickering(2)[0][:, :1], [], refs=())
    assert list(numbers["methods"]) == ["none", "ica"]
    assert "--refs" in numbers["skipped"]["rls"]
    assert "two EEG channels" in numbers["skipped"]["car"]


def test_a_model_goes_only_to_its_own_method(tmp_path):
    data, model = flickering(3)[0], tmp_path / "ica.json"
    model.write_text(fit(Signal(data, SFREQ, tuple(EEG + REFS), tuple(REFS)), IcaSettings()).to_json())
    eeg = Signal(data, SFREQ, (*EEG, *REFS), tuple(REFS))
    found = comparison.compare(set_scene(eeg, load_settings(flags={"model": model})), ["rls", "ica"])
    numbers = found.document("x")
    assert numbers["models"] == {"ica": str(model)}
    assert model.name in found.run_command("ica")
    assert model.name not in found.run_command("rls")
    assert numbers["methods"]["ica"]["power_ratio"] < 0.5 * numbers["methods"]["none"]["power_ratio"]
    with pytest.raises(UserError, match="not among those compared"):
        compared(data, ["rls"], flags={"model": model})


@pytest.mark.parametrize("prefilter", [True, False])
def test_offsets_and_broken_channels_do_not_skew_the_numbers(prefilter):
    data = flickering(8)[0]
    usual = compared(data, ["rls"], flags={"prefilter": prefilter})["methods"]["rls"]
    data = data + 50_000
    data[:, 2], data[3000:3100, 4] = 187_500, np.nan
    numbers = compared(data, ["rls"], flags={"prefilter": prefilter})
    assert "C3" not in numbers["channels"]
    assert numbers["methods"]["rls"]["power_between_uv2"] == pytest.approx(
        usual["power_between_uv2"], rel=0.3
    )
    json.dumps(numbers, allow_nan=False)


@settings(max_examples=4)
@given(
    sfreq=st.sampled_from([16, 62.5, 250.3, 2400]),
    seconds=st.floats(5, 9),
    width=st.integers(1, 3),
    size=st.sampled_from([1e-6, 1, 1e3]),
    seed=st.none() | st.integers(0, 9),
)
def test_any_rate_length_and_size_gives_finite_numbers_and_a_page(sfreq, seconds, width, size, seed):
    data = size * np.random.default_rng(0).normal(0, 10, (round(seconds * sfreq), width))
    data[round(3 * sfreq) : round(3.6 * sfreq)] *= 12
    scene = set_scene(Signal(data, sfreq, tuple(EEG[:width])), load_settings(), seed=seed)
    result = comparison.compare(scene, ["median"])
    json.dumps(result.document("x"), allow_nan=False)
    assert not re.search(r"\b(nan|inf|None)\b", re.sub(r'src="[^"]*"', "", render(result, "x")))


def test_a_stretch_keeps_its_markers_in_place(tmp_path):
    data, _, markers = flickering(6)
    settings = load_settings(flags={"refs": "Jaw,Neck,HEOG"})
    eeg = load_stretch(str(save(tmp_path / "a.npz", data, markers=markers)), settings, 9, 10)
    np.testing.assert_allclose(eeg.data, data[9 * SFREQ : 19 * SFREQ], rtol=1e-6)
    assert eeg.markers == [(SFREQ, "13"), (6 * SFREQ, "17")]


def test_decimation_keeps_the_markers_and_the_advice(tmp_path, no_drawing):
    data, _, markers = flickering(6)
    file = save(
        tmp_path / "a.npz",
        resample_poly(data, 4, 1),
        markers=[(4 * at, text) for at, text in markers],
        sfreq=512,
    )
    page, numbers = evaluate(file, "--decimate", "4", "--refs", "Jaw,Neck,HEOG", "--method", "rls")
    assert (numbers["sfreq"], numbers["duration_s"]) == (SFREQ, 31)
    assert numbers["methods"]["rls"]["accuracy_percent"] > 85
    assert "--method rls --refs Jaw,Neck,HEOG --decimate 4" in page


def test_the_recommended_command_has_all_that_the_winner_had_and_nothing_of_the_others(tmp_path, no_drawing):
    file = save(tmp_path / "a.npz", flickering(6)[0], [*EEG, "Jaw", "Neck", "EOG"])
    flags = "--compare rls savgol --refs Jaw,Neck --ignore O2 --mains 50"
    stages = "--set savgol.order=2 --set rls.taps=4 --set prefilter.low=0.5"
    page, _ = evaluate(file, *flags.split(), *stages.split())
    assert re.search("<code>(.*)</code>", page)[1] == (
        "rtclean run SOURCE --method rls --mains 50 --set rls.taps=4 --set prefilter.low=0.5 "
        "--refs Jaw,Neck,EOG --ignore O2"
    )


def test_the_recommended_command_leaves_out_what_the_file_marks_as_bad(tmp_path):
    raw = Signal(flickering(2)[0][:, :8], SFREQ, tuple(EEG)).to_raw()
    raw.info["bads"] = ["C3"]
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    scene = set_scene(load_stretch(str(tmp_path / "a_raw.fif"), load_settings()), load_settings())
    assert comparison.compare(scene, ["none"]).run_command("car").endswith("--method car --ignore C3")


def test_settings_that_had_no_effect_are_named(tmp_path, capsys, no_drawing):
    flags = "--compare car,savgol --no-prefilter --mains 50"
    stages = "--set savgol.order=2 --set rls.taps=4 --set prefilter.low=0.5"
    page, numbers = evaluate(save(tmp_path / "a.npz", flickering(2)[0]), *flags.split(), *stages.split())
    warnings = [note for note in numbers["notes"] if "no effect" in note]
    assert warnings == [
        "Warning: --mains has no effect, because prefilter is not in use.",
        "Warning: --set rls.taps has no effect, because rls is not in use.",
        "Warning: --set prefilter.low has no effect, because prefilter is not in use.",
    ]
    terminal = capsys.readouterr().out
    assert all(warning in terminal and f'"caution">{warning}' in page for warning in warnings)


@pytest.mark.parametrize(("mains", "hum_uv", "n_passes"), [(None, 0, 1), (50, 30, 1), (None, 30, 2)])
def test_the_signal_is_prefiltered_again_only_if_the_mains_had_to_be_found(
    monkeypatch, mains, hum_uv, n_passes
):
    data = clenching(12, SFREQ, n_refs=0)[1]
    data += hum_uv * np.sin(2 * np.pi * 50 / SFREQ * np.arange(len(data)))[:, None]
    spy = Mock(wraps=clean_signal)
    monkeypatch.setattr("rtclean.evaluation.scene.clean_signal", spy)
    scene = set_scene(Signal(data, SFREQ, tuple(EEG)), load_settings(flags={"mains": mains}))
    assert spy.call_count == n_passes
    assert scene.settings.cleaning.mains == (50 if hum_uv else None)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--compare", "rsl"], "Unknown method 'rsl'"),
        (["--method", "rls", "--ignore", "HEOG,Jaw,Neck"], "needs reference channels"),
        (["--method", "none", "--freqs", "8,9"], "No marker names one of 8, 9 Hz"),
        (["--method", "none", "--freqs", "fast"], "Bad setting freqs"),
        (["--method", "none", "--classes", "left,right"], "No marker reads"),
        (["--seed", "0"], "needs --add-artifacts"),
        (["--skip", "99"], "needs 5 s of signal or more"),
        (["--duration", "inf"], "number of seconds"),
        (["--eeg", "Fp1"], "flat, railed or missing in Fp1"),
        (["-o", "report.pdf"], "must end in .html"),
        (["-o", "taken.html"], "taken.json exists"),
        (["-o", "taken.html", "--model", "taken.json", "--overwrite"], "is the model"),
    ],
)
def test_a_mistake_exits_with_2_and_writes_nothing(tmp_path, monkeypatch, capsys, flags, message):
    data, _, markers = flickering(2)
    data[:, 0] = 0
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken.json").write_text("mine")
    assert run_command(["evaluate", str(save(tmp_path / "a.npz", data, markers=markers)), *flags]) == 2
    assert message in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.npz", "taken.json"]
    assert (tmp_path / "taken.json").read_text() == "mine"


def test_removing_the_long_tail_of_a_blink_is_no_harm():
    truth = clenching(60, SFREQ, n_refs=0)[1]
    blinks = np.exp(-0.5 * ((np.arange(len(truth)) / SFREQ % 4 - 3) / 0.08) ** 2)
    data = truth + np.outer(blinks, [300, 300, 60, 60, 60, 10, 10, 10])
    scene = set_scene(Signal(data, SFREQ, tuple(EEG)), load_settings())
    perfect = load_settings().cleaner(SFREQ, EEG, (), "none").process(truth)
    found = comparison.compare_outputs(scene, [comparison.Output("perfect", perfect)])
    assert found.advice.method == "perfect" and found.results["perfect"].scores.harm < 0.05


def test_a_change_of_level_across_a_gap_is_no_artifact_as_it_is_none_live():
    data = clenching(30, SFREQ, n_refs=0)[1]
    data[20 * SFREQ :] += 500
    scene = set_scene(Signal(data, SFREQ, tuple(EEG), gaps=(20 * SFREQ,)), load_settings())
    assert not scene.artifacts.any()
    idle = "none,none"  # is streamed like any method, whereas "none" is not run at all
    assert comparison.compare(scene, [idle]).results[idle].scores.harm < 1e-6
