"""A short run of the chaos script, and proof that its checks can fail."""

import pytest

from rtclean.service.monitoring.monitor import Monitor
from rtclean.timestamps.clock_map import ClockMap
from scripts.chaos.amplifier import OTHER_FAULTS, TIME_FAULTS
from scripts.chaos.simulated import run_simulated


def test_every_sample_marker_and_status_is_true_through_a_mix_of_faults():
    referee = run_simulated(seed=0, seconds=300, method="wiener-net")
    assert referee.failures == []
    assert all(referee.counts[fault] for fault in (*TIME_FAULTS, *OTHER_FAULTS))
    assert referee.counts["markers"] > 500 and referee.counts["undelivered"] and referee.unrecorded


@pytest.mark.parametrize(
    ("owner", "name", "broken", "words"),
    [
        (ClockMap, "read", lambda self, timestamp, near: near + 0.03, "s off"),
        (Monitor, "add_event", lambda self, event: None, "not delivered"),
        (Monitor, "add_faults", lambda *_: None, "not named"),
    ],
)
def test_a_service_that_is_wrong_is_caught(monkeypatch, owner, name, broken, words):
    monkeypatch.setattr(owner, name, broken)
    assert any(words in failure for failure in run_simulated(seed=0, seconds=120, method="none").failures)
