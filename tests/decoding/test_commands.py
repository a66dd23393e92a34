"""From scores to commands: the selector, the noise that SSVEP learns, and what rest teaches a calibration."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtclean.decoding.calibration import Calibration
from rtclean.decoding.commands import STRONG, WAIT_S, Selector
from rtclean.decoding.fitting import calibrate
from rtclean.decoding.readers import make_reader
from rtclean.decoding.settings import CommandSettings, SsvepSettings
from tests.decoding.signals import FREQS, MOTOR, SFREQ, VISUAL, flicker, imagery, marked, recordings
from tests.helpers import band_noise

SSVEP = SsvepSettings(freqs=FREQS)


def selected(odds, trusted=None, threshold=0.5, dwell=1.0, idle=()):
    selector = Selector(("a", "b"), threshold, dwell, 0.125, idle)
    trusted = [True] * len(odds) if trusted is None else trusted
    return zip(
        *(selector.step(np.array(o, float), t) for o, t in zip(odds, trusted, strict=True)), strict=True
    )


def commands_in(data, fitted=SSVEP, ch_names=VISUAL, removed=None, **rule):
    lookup = None if removed is None else lambda stamps: removed[np.rint(stamps * SFREQ).astype(int)]
    reader = make_reader(SFREQ, ch_names, fitted, CommandSettings(**rule), lookup)
    return [(d.time, d.command) for d in reader.push(data, np.arange(len(data)) / SFREQ) if d.command]


@pytest.mark.parametrize(("odds", "step"), [(50, 7), (STRONG, 7), (STRONG / 2, 15), (STRONG / 4, 31)])
def test_a_choice_is_selected_once_and_a_weak_one_later(odds, step):
    labels, commands = selected([(odds, -9)] * 80)
    assert commands == (None,) * step + ("a",) + (None,) * (79 - step)
    assert labels == ("none",) * step + ("a",) * (80 - step)


def test_a_label_outlasts_a_short_doubt_and_a_choice_can_be_made_again_after_a_pause():
    sure, unsure = [(9, -9)], [(-9, -9)]
    labels, commands = selected(sure * 10 + unsure * 4 + sure * 10 + unsure * 8 + sure * 8)
    assert [i for i, command in enumerate(commands) if command] == [7, 39]
    assert set(labels[7:31]) == {"a"} and set(labels[31:39]) == {"none"}


def test_an_untrusted_window_gives_none_and_the_choice_is_not_repeated_after_it():
    labels, commands = selected([(9, -9)] * 40, [True] * 10 + [False] * 20 + [True] * 10)
    assert commands.count("a") == 1 and set(labels[10:30]) == {"none"} and set(labels[30:]) == {"a"}


def test_an_idle_class_is_a_label_but_no_command():
    labels, commands = selected([(9, -9)] * 20, idle=["a"])
    assert labels[-1] == "a" and not any(commands)


@given(st.lists(st.tuples(st.floats(-9, 9), st.floats(-9, 9), st.booleans()), min_size=1, max_size=60))
def test_commands_are_trusted_and_a_wait_apart_and_the_two_plain_rules_hold(rows):
    odds, trusted = [row[:2] for row in rows], [row[2] for row in rows]
    labels, commands = selected(odds, trusted, dwell=0.125)
    at = [i for i, command in enumerate(commands) if command]
    assert all(trusted[i] and labels[i] == commands[i] for i in at) and (np.diff(at) >= 8 * WAIT_S).all()
    assert "none" not in next(selected(odds, threshold=0))
    alone = tuple("ab"[int(np.argmax(o))] if max(o) >= 0 else "none" for o in odds)
    assert next(selected(odds, dwell=0)) == alone


def with_alpha(seconds):
    rng, n = np.random.default_rng(1), seconds * SFREQ
    return flicker(13, seconds, size=0) + 15 * band_noise(rng, n, 1, SFREQ, 10, 12) * [0.7, 1, 0.7, 0.2]


def test_strong_alpha_gives_few_commands_and_a_flicker_inside_it_is_found():
    targets = SsvepSettings(freqs=(7, 9, 11, 13))
    assert (
        len(commands_in(with_alpha(120), targets))
        <= 2
        < len(commands_in(with_alpha(120), targets, dwell=0)) / 5
    )
    data = with_alpha(30)
    data[20 * SFREQ :] += flicker(11, 10, size=20) - flicker(11, 10, size=0)
    assert [command for time, command in commands_in(data, targets) if time > 20] == ["11"]


@pytest.mark.parametrize("watched", [10, 20])
def test_a_target_is_told_from_its_double(watched):
    assert [c for _, c in commands_in(flicker(watched, 12, size=6), SsvepSettings(freqs=(10, 20)))] == [
        f"{watched}"
    ]


def test_a_loud_start_is_soon_forgotten():
    data = np.vstack((100 * flicker(13, 3, size=0), flicker(13, 15, size=0), flicker(17, 5, size=6)))
    assert commands_in(data)[-1][1] == "17"


@pytest.mark.parametrize(("share", "n_commands"), [(0.2, 1), (0.5, 0), (0.9, 0)])
def test_no_command_rests_on_signal_that_was_mostly_removed_or_is_doubted(share, n_commands):
    data = flicker(17, 8, size=7)
    removed = np.full(data.shape, share)
    assert len(commands_in(data, removed=removed)) == n_commands
    assert len(commands_in(data, removed=removed, max_artifact=1)) == 1


def idle(seconds, seed):
    """Between the two classes, so that a decoder with no model of rest takes it for either."""
    return (imagery("left", seconds, seed) + imagery("right", seconds, seed + 1)) * 0.8


@pytest.mark.parametrize("marker", ["rest", "T0", "0"])
def test_marked_rest_stops_false_commands_and_changes_no_score(tmp_path, marker):
    order = ["left", marker, "right", marker] * 5
    parts = [idle(4, 2 * i) if text == marker else imagery(text, 4, 2 * i) for i, text in enumerate(order)]
    run = marked(np.vstack(parts), [(4 * SFREQ * i, text) for i, text in enumerate(order)])
    classes, said = {"left": "left", "right": "right"}, []
    fitted, report = calibrate("imagery", recordings(run), {}, classes, electrodes=False, say=said.append)
    (tmp_path / "c.json").write_text(fitted.to_json())
    fitted = Calibration.load(tmp_path / "c.json")
    assert report["commands"]["accuracy"] > 80 and any("False commands" in line for line in said)

    unmarked = marked(run.data, [(at, text) for at, text in run.markers if text != marker])
    plain, report = calibrate("imagery", recordings(unmarked), {}, classes, electrodes=False, say=said.append)
    assert report["commands"] is None and any("no rest to learn from" in line for line in said)
    assert (plain.labels, plain.pipeline.classifier_.weights_.tolist()) == (
        fitted.labels,
        fitted.pipeline.classifier_.weights_.tolist(),
    )
    assert (
        len(commands_in(idle(60, 99), fitted, MOTOR)) <= 1 < len(commands_in(idle(60, 99), plain, MOTOR)) / 2
    )
    assert [command for _, command in commands_in(imagery("left", 6, 77), fitted, MOTOR)] == ["left"]


@pytest.mark.parametrize("gain", [0.2, 1, 5])
def test_a_tuned_ssvep_decoder_keeps_its_labels_in_order_and_works_at_another_gain(gain):
    order = [8.57, 13, 0] * 4
    parts = [flicker(freq, 5, size=4 if freq else 0, seed=i) for i, freq in enumerate(order)]
    run = marked(np.vstack(parts), [(5 * SFREQ * i, f"{freq:g}") for i, freq in enumerate(order)], VISUAL)
    fitted, report = calibrate("ssvep", recordings(run), electrodes=False)
    assert report["decoder"] == "response + tuned" and report["commands"]["false_commands"] == 0
    for freq in (8.57, 13):
        found = commands_in(gain * np.vstack((flicker(freq, 60, size=0), flicker(freq, 6, seed=51))), fitted)
        assert [command for time, command in found if time > 60] == [f"{freq:g}"] and len(found) <= 2
