"""Keeps LSL on this computer and the property tests repeatable, for every test and its child processes."""

import configparser
import os
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.helpers import SHARED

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


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real recordings, which is not part of the repository."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the real recordings (../shared/data) are not on this machine")
    return SHARED / "data"


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def open_input(stack, monkeypatch):
    """Returns (feed, info), and closes the feed after the test."""
    from rtclean.acquisition.settings import SourceSettings
    from rtclean.acquisition.stream import InputStream

    monkeypatch.setattr("rtclean.drivers.lsl.SEARCHES_S", (0.1, 0.2))  # loopback answers at once

    def open_input(source, **settings):
        feed = stack.enter_context(closing(InputStream(source, SourceSettings(**{"wait": 60, **settings}))))
        return feed, feed.open()

    return open_input
