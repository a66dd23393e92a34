"""Keeps LSL on this computer and the property tests repeatable, for every test and its child processes."""

import configparser
import os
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
