"""On a clock of its own, so that a busy computer changes nothing."""

import numpy as np
import pytest

from rtclean import Cleaner
from rtclean.acquisition.ring_buffer import Chunk
from rtclean.service import fallback as module
from rtclean.service.fallback import Bypass
from rtclean.stages.base import Stage
from tests.drivers.emulators import eeg

SFREQ, DATA = 100, eeg(4000, 2).astype(float)


@pytest.fixture
def drive(monkeypatch):
    """Runs DATA through a stage that calls `act(second, x)` for its seconds of work, or to raise."""
    now = [0.0]
    monkeypatch.setattr(module, "perf_counter", lambda: now[0])

    def drive(act, sizes=(10,), between=0.0, backlog=False):
        def process(self, x):
            now[0] += act(at / SFREQ, x)
            return -x

        monkeypatch.setattr(Stage, "process", process)
        changes, out, at = [], [], 0
        cleaner = Cleaner(SFREQ, ["C3", "C4"], method="none", prefilter=False)
        fallback = Bypass(cleaner, SFREQ, lambda reason: changes.append((at / SFREQ, reason)))
        while len(x := DATA[at : at + sizes[len(out) % len(sizes)]]):
            out.append(fallback.step(Chunk(x, np.zeros(len(x)), False), backlog).data)
            now[0] += between
            at += len(x)
        out = np.vstack(out)
        np.testing.assert_array_equal(abs(out), abs(DATA))
        return changes, (out == DATA).all(axis=1)

    return drive


def test_a_lasting_failure_is_said_once_and_retried_ever_more_rarely(drive):
    tries = []

    def act(second, x):
        if 2 <= second < 12:
            tries.append(second)
            raise MemoryError("no room")
        return 0

    ((began, reason), (ended, nothing)), uncleaned = drive(act)
    assert (began, nothing) == (2, "") and "NOT CLEANING: none failed (MemoryError: no room)" in reason
    assert np.diff([*tries, ended]) == pytest.approx([1, 2, 4, 8], abs=0.21)
    assert np.flatnonzero(uncleaned).tolist() == list(range(200, round(ended * SFREQ)))


def test_a_slow_method_is_bypassed_before_it_is_a_second_behind(drive):
    changes, uncleaned = drive(lambda second, x: 0.2 if 2 <= second < 3.5 else 0.01)
    ((began, reason), (ended, _)) = changes
    assert 2.5 <= began < 3 and "cannot keep up" in reason
    assert ended < 4 and not uncleaned[400:].any()


def test_one_pause_of_the_whole_computer_is_no_reason_to_stop_cleaning(drive):
    changes, uncleaned = drive(lambda second, x: 5 if second == 0 else 0.02, sizes=(10, 1, 10))
    assert not changes and not uncleaned.any()


@pytest.mark.parametrize("backlog", [True, False])
def test_time_between_steps_counts_only_while_samples_are_waiting(drive, backlog):
    _, uncleaned = drive(lambda second, x: 0.06, between=0.06, backlog=backlog)
    assert uncleaned.any() == backlog
