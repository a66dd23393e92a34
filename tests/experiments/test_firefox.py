"""One short session in Firefox, on its own frames and its own clock."""

import os

import pytest

from tests.conftest import SHARES_NETWORK
from tests.experiments.firefox import PROGRAM, firefox_page
from tests.experiments.lab import click_start, session, shortened


@pytest.fixture
def page(tmp_path):
    if not PROGRAM:
        pytest.skip("Firefox is not on the PATH")
    if SHARES_NETWORK or "PYTEST_XDIST_WORKER" not in os.environ:
        pytest.skip("Firefox is started only in a worker's private network")
    with firefox_page(tmp_path / "profile") as page:
        yield page


def test_a_session_is_started_paused_and_finished(page, tmp_path):
    top = {"decoder": {"kind": "ssvep", "window": 1.0}, "max_dropped": 1}
    path = shortened("ssvep", tmp_path, {"trials": 2, "length": 4}, **top)
    with session(page, tmp_path, path, "sim:channels=6,effect=3", "--method", "none", steady=False) as lab:
        click_start(page, steady=False)
        page.wait_for_selector(".target")
        page.press_escape()
        lab.paused("Esc")
        result = lab.run()
    assert page.inner_text("#title") == "Thank you" and result["cleaned"]["trials"] == 2
    trials = lab.recorded().trials("7", "9", "11", "13")
    assert len(trials) == 2 and all(stop - start > 3.95 for _, start, stop in trials)
