"""Keeps LSL on this computer and the property tests repeatable, for every test and its child processes."""

import compileall
import configparser
import gc
import os
import subprocess
import sys
from contextlib import ExitStack, closing, nullcontext
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from scripts.browser import find_chromium, launch_chromium
from tests.helpers import ROOT, SHARED
from tests.isolation import NO_LSL, take_own_network, taking_turns

WARM_UP = """
import sys
from rtclean.settings import load_settings
from rtclean.service.warmup import warm_up
for method in sys.argv[1:]:
    warm_up(load_settings(flags={"method": method}), lambda *_: None)
"""
LSL_CONFIG = Path(__file__).with_name("lsl_api.cfg")


def check_lsl_config(path):
    """liblsl only logs a bad file and then falls back to multicast, so refuse one here."""
    text = path.read_text()
    assert not any(line.lstrip().startswith("#") for line in text.splitlines())
    config = configparser.ConfigParser(strict=True)
    config.read_string(text)
    assert config["multicast"]["ResolveScope"] == "machine"
    assert config["multicast"]["MachineAddresses"] == config["lab"]["KnownPeers"] == "{127.0.0.1}"


check_lsl_config(LSL_CONFIG)
os.environ["LSLAPICFG"] = str(LSL_CONFIG)
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

settings.register_profile(
    "quick", max_examples=30, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
SHARES_NETWORK = "PYTEST_XDIST_WORKER" in os.environ and not take_own_network()


@pytest.hookimpl(wrapper=True, tryfirst=True)  # so that the wait is outside the test's timeout
def pytest_runtest_protocol(item):
    with taking_turns() if SHARES_NETWORK and item.path.parent.name not in NO_LSL else nullcontext():
        return (yield)


def pytest_sessionstart(session):
    """Compiles the kernels once, where every worker and its services would otherwise do so at one time."""
    if getattr(session.config.option, "numprocesses", 0) and "PYTEST_XDIST_WORKER" not in os.environ:
        compileall.compile_dir(ROOT / "rtclean", quiet=1)  # even where PYTHONDONTWRITEBYTECODE is set
        groups = (["wiener-net"], ["cnn-lstm", "rls", "lms", "regression", "ica"])
        for process in [subprocess.Popen([sys.executable, "-c", WARM_UP, *group]) for group in groups]:
            process.wait()


def pytest_collection_modifyitems(items):
    """Each worker begins with its share of the whole sessions, so that none waits for one at the end."""
    n_workers = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))
    sessions = [i for i in items if "page" in i.fixturenames and i.path.parent.name != "web"]
    share = len(items) // n_workers  # xdist deals the tests out in stretches of this length, or one more
    items[:] = [item for item in items if item not in sessions]
    for worker in range(n_workers):
        start = worker * (share + 1)
        items[start:start] = sessions[worker::n_workers]


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """It loads every library, and each search for garbage would go through them all."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real recordings, which is not part of the repository."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the real recordings (../shared/data) are not on this machine")
    return SHARED / "data"


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    playwright.expect.set_options(timeout=60_000)
    if not find_chromium():
        pytest.skip("Chromium is not on the PATH")
    with playwright.sync_playwright() as driver:
        yield launch_chromium(driver)


@pytest.fixture
def page(browser):
    """Fails its test if a script throws, the policy blocks anything, or a request leaves the service."""
    page, errors, urls = browser.new_page(viewport={"width": 1366, "height": 650}), [], []
    page.set_default_timeout(60_000)
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda message: "Content Security" in message.text and errors.append(message.text))
    page.on("request", lambda request: urls.append(request.url))
    yield page
    page.close()
    assert not errors and all(url.startswith("http://127.0.0.1:") for url in urls)


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def open_input(stack, monkeypatch):
    """Returns (feed, info), and closes the feed after the test."""
    from rtclean.sources.settings import SourceSettings
    from rtclean.sources.stream import InputStream

    monkeypatch.setattr("rtclean.sources.drivers.lsl.SEARCHES_S", (0.1, 0.2))  # loopback answers at once

    def open_input(source, **settings):
        feed = stack.enter_context(closing(InputStream(source, SourceSettings(**{"wait": 60, **settings}))))
        return feed, feed.open()

    return open_input
