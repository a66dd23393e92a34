"""Whole protocols with the simulated person, on a simulated clock."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

from rtclean.cleaner import Cleaner
from rtclean.cli import experiment
from rtclean.decoding.settings import SsvepSettings
from rtclean.experiments import report, results, scoring
from rtclean.experiments.protocol import PACKAGED, load_protocol
from rtclean.experiments.recording import aligned
from rtclean.experiments.results import display_lag
from rtclean.experiments.schedule import plan
from rtclean.experiments.session import Session
from rtclean.service.monitoring.monitor import Monitor
from rtclean.settings import load_settings
from rtclean.signal import Signal
from rtclean.sources.simulation.subject import Participant


def perform(protocol, effect, count=None):
    trials, now = [trial for block in plan(protocol) for trial in block][:count], 5.0
    for trial in trials:
        trial.onsets = (now + np.cumsum([0, *(step.seconds for step in trial.steps)])).tolist()
        trial.choice = "?" if protocol.is_live(protocol.blocks[trial.block - 1]) else None
        now = trial.onsets[-1]
    person, parts = Participant(128, 12, 0, 0, effect), []
    waiting = [marker for trial in trials for marker in trial.markers()][::-1]
    for block in range(int(8 * now) + 16):
        while waiting and waiting[-1][0] < block / 8:
            person.cue(*waiting.pop())
        parts.append(person.take(16).truth)
    data = np.vstack(parts)
    return trials, Signal(data, 128, tuple(person.ch_names), timestamps=np.arange(len(data)) / 128)


@pytest.mark.parametrize("effect", [1, 0])
@pytest.mark.parametrize("name", ["ssvep", "imagery", "cursor", "speller"])
def test_scores_are_high_and_fall_to_chance_if_the_person_ignores_the_cues(name, effect):
    protocol = load_protocol(PACKAGED[name], 6 if name == "speller" else None, seed=0)
    trials, signal = perform(protocol, effect)
    fitted, held_out = protocol.settings, None
    if not isinstance(fitted, SsvepSettings):
        fitted, held_out = scoring.fit(protocol, trials, signal)
    scores = scoring.live_scores(protocol, trials, scoring.replay(protocol, fitted, trials, signal))
    scores = scores or scoring.held_out_scores(protocol, trials, signal, held_out)
    if effect:
        assert scores["accuracy"] > 80 and scores["itr_bits_per_min"] > 2
    else:
        assert scores["accuracy"] < scores["chance"] + 22 and scores.get("p_value", 1) > 0.05
        assert scores["accuracy"] > scores["chance"] or scores["itr_bits_per_min"] == 0


@pytest.mark.parametrize(
    ("name", "count"),
    [("imagery", 0), ("imagery", 1), ("cursor", 3), ("speller-free", 1), ("sounds", 3), ("clench", 3)],
)
def test_a_session_that_is_cut_short_still_gets_its_report(name, count, tmp_path, monkeypatch):
    protocol = load_protocol(PACKAGED[name], seed=0)
    for table in [*protocol.blocks, *protocol.cues()]:
        if table in protocol.blocks and table.task == "speller":
            table.rounds = 2
        else:
            table.length = 4
    session, monitor = Session(protocol, tmp_path), Monitor()
    session.trials, signal = perform(protocol, 1, count)
    session.close()
    monitor.about |= {"source": "<b>", "sfreq": 128, "ch_names": signal.ch_names, "refs": [], "method": "rls"}
    monitor.about["delay_ms"] = 0
    monkeypatch.setattr(results, "read_stream", lambda *_: signal)
    monkeypatch.setattr(report, "FIGURES", ())
    service = SimpleNamespace(
        monitor=monitor,
        outlets=SimpleNamespace(source_id=""),
        info=signal,
        cleaner=Cleaner(128, signal.ch_names, method="median"),
    )
    experiment._conclude(session, service, tmp_path, load_settings())
    result = json.loads((tmp_path / "result.json").read_text("utf-8"), parse_constant=pytest.fail)
    assert len(result["trials"]) == count and not result["complete"]
    if count == 1 and protocol.kind:
        assert result["accuracy"] is None and "No calibration" in result["warnings"][0]
    page = (tmp_path / "report.html").read_text("utf-8")
    assert f"{count} of " in page and "<b>" not in page
    assert ("share of time cleaned was not measured" in page) == (count == 0)


def test_the_screens_lag_is_that_of_the_triggers_after_the_patch():
    shown = np.arange(20) / 6
    lag = display_lag(shown, np.r_[shown[2:] + 0.03 + 0.002 * (np.arange(18) % 2), 9.0])
    assert lag == {"flashes": 18, "median_ms": pytest.approx(31), "iqr_ms": pytest.approx(2)}
    assert display_lag(shown, shown[:5] + 0.03) is display_lag(shown, np.empty(0)) is None


def test_raw_and_cleaned_keep_the_samples_that_both_have():
    def signal(rows):
        return Signal(np.array(rows)[:, None], 256, ("Oz",), timestamps=np.array(rows) / 256)

    assert [s.data.ravel().tolist() for s in aligned(signal([1, 2, 3, 5]), signal([1, 3, 4, 5]))] == [
        [1, 3, 5]
    ] * 2
