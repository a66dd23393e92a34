"""A report can be read on a phone and on paper, and its words, tables and figures agree."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtclean.evaluation import page, timelines
from rtclean.evaluation.comparison import Output, compare_outputs
from rtclean.evaluation.markup import templates
from rtclean.evaluation.names import MAX_LETTERS, short_names
from rtclean.evaluation.scene import set_scene
from rtclean.provenance import Provenance
from rtclean.settings import load_settings
from rtclean.signal import Signal
from tests.evaluation.layout import assert_nothing_is_lost
from tests.helpers import band_noise

SFREQ = 64
BLINKS_S = (12, 17, 22, 27, 32)


def blinking(ch_names, **more):
    """A scene, and its signal without the blinks. The last channel is the quietest, and so gains the most."""
    brain = 10 * band_noise(np.random.default_rng(0), 36 * SFREQ, len(ch_names), SFREQ, 2, 25)
    brain[:, -1] /= 4
    data = brain.copy()
    for at in BLINKS_S:
        data[at * SFREQ :][:32] += np.outer(np.hanning(32), np.linspace(400, 250, len(ch_names)))
    data[20 * SFREQ :][:10, 0] = np.nan
    eeg, settings = Signal(data, SFREQ, tuple(ch_names), **more), load_settings()
    return set_scene(eeg, settings), set_scene(replace(eeg, data=brain), settings).before


@pytest.fixture(scope="module")
def misses_one():
    scene, brain = blinking(["F7", "Cz", "T7"])
    brain[16 * SFREQ : 19 * SFREQ] = scene.before[16 * SFREQ : 19 * SFREQ]
    return compare_outputs(scene, [Output("patchy", brain)])


def test_64_long_names_fit_and_can_be_told_apart(tmp_path, browser):
    names = [f"Amplifier_left_EXG_Channel_{n}_against_mastoid" for n in range(64)]
    scene, brain = blinking(names)
    c = compare_outputs(scene, [Output("regression,moving-average,wiener-net", brain)])
    (tmp_path / "a.html").write_text(page.render(c, "a_long_name_" * 9), encoding="utf-8")
    in_figures = assert_nothing_is_lost(browser, tmp_path / "a.html")
    assert "…63_…mastoid" in in_figures
    html = (tmp_path / "a.html").read_text("utf-8")
    assert all(html.count(f"<th>{name}</th>") == 2 for name in names)


def test_a_table_of_any_width_fits(tmp_path, browser):
    source = """{% extends "base.html" %}{% from "macros.html" import headings, row, table %}
    {% block facts %}{% endblock %}{% block verdict %}{% endblock %}{% block sections %}
    {% for n in (4, 5, 12, 13, 80) %}
      {% call table(headings(["Method"] + ["Accuracy"] * n)) %}{{ row("rls", ["1,234.5"] * n) }}{% endcall %}
    {% endfor %}{% endblock %}"""
    (tmp_path / "a.html").write_text(templates.from_string(source).render(kicker="", paragraph=""), "utf-8")
    assert_nothing_is_lost(browser, tmp_path / "a.html")


@pytest.mark.parametrize(
    ("names", "short"),
    [
        (["EEG.AF3", "Fc5.", "EXG Channel 11"], ["AF3", "Fc5", "EXG Channel 11"]),
        (["Left amplifier Fp1 to ear", "Left amplifier Fp2 to ear"], ["…Fp1 to ear", "…Fp2 to ear"]),
        (["abcdefghijklmnopqrstuvwxyz"], ["abcdefg…tuvwxyz"]),
        (["EEG C3", "C3"], ["C3 #1", "C3 #2"]),
    ],
)
def test_a_name_keeps_what_tells_it_apart_and_a_cut_is_marked(names, short):
    assert list(short_names(names).values()) == short


@given(st.lists(st.text("aB1 ._", min_size=1, max_size=40), max_size=8, unique=True))
def test_short_names_are_short_and_all_differ(names):
    short = short_names(names).values()
    assert len(set(short)) == len(names)
    assert all(len(name) <= MAX_LETTERS + len(" #8") for name in short)


def test_an_artifact_that_the_mean_hides_is_counted_named_and_drawn(misses_one):
    raw, patchy = (result.scores for result in misses_one.results.values())
    assert misses_one.advice.method == "patchy"
    assert (raw.artifacts_left, patchy.artifacts_left) == (5, 1)
    assert "leaves 1 of the 5 large artifacts mostly in the signal, the worst at 17 s" in "".join(
        page.cautions(misses_one)
    )
    _, errors = timelines.overview(misses_one)
    times, values = errors.lines[1].get_data()
    assert times[values.argmax()] == pytest.approx(17.3, abs=0.5)


def test_what_was_not_judged_is_hatched(misses_one):
    for ax in timelines.overview(misses_one):
        (hatched,) = [each for each in ax.collections if each.get_hatch()]
        warm_up, gap = (path.get_extents().intervalx for path in hatched.get_paths())
        assert list(warm_up) == [0, 9]
        assert gap == pytest.approx([19.75, 20.65], abs=0.1)


def test_the_sentence_names_the_largest_number_of_its_table(misses_one):
    powers = misses_one.raw.scores.log_power_by_kind["eyes or movement"]
    assert powers["F7"] > powers["T7"]
    html = page.sections.sources(misses_one)
    largest = max(map(int, re.findall(r'class="level[^>]*>(-?\d+)', html)))
    assert f"eyes or movement at T7 (+{largest} dB)" in html
    assert re.search(f'level largest"[^>]*>{largest}<', html)


@pytest.mark.parametrize(("earlier", "called_uncleaned"), [("rls", False), ("none", True)])
@pytest.mark.parametrize("helps", [True, False])
def test_a_cleaned_file_is_not_called_uncleaned(no_drawing, earlier, called_uncleaned, helps):
    scene, brain = blinking(["F7", "Cz", "T7"], provenance=Provenance(earlier, "true"))
    c = compare_outputs(scene, [Output("median", brain if helps else scene.before)])
    html = page.render(c, "a")
    assert ("uncleaned" in html) == called_uncleaned
    assert ("already cleaned this recording with rls" in html) != called_uncleaned
    assert ("notched" in html) == bool(scene.filtering.notches)
