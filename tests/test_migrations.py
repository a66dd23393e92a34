"""tests/release opens the files that releases stored. These are the versions that none did."""

import re

import pytest

from rtclean.errors import UserError
from rtclean.experiments.protocol import find_protocol, load_protocol
from rtclean.migrations import VERSIONS, check_version
from tests.helpers import ROOT


@pytest.mark.parametrize("kind", VERSIONS)
def test_only_known_versions_are_accepted(kind):
    for version in range(1, VERSIONS[kind] + 1):
        check_version(kind, version)
        check_version(kind, str(version))
    for version in (0, VERSIONS[kind] + 1, 99, None, True, 1.5, "one", [1]):
        with pytest.raises(UserError, match=f"This {kind} has format version .*Upgrade"):
            check_version(kind, version)


def test_a_protocol_of_the_release_opens_though_some_of_its_decoder_settings_do_nothing(tmp_path):
    packaged = find_protocol("imagery")
    idle = "[decoder]\nkeep = 5\nneighbours = 3\nfreqs = [7]\ndetrend = false"
    (tmp_path / "old.toml").write_text(packaged.read_text("utf-8").replace("[decoder]", idle), "utf-8")
    assert idle in (tmp_path / "old.toml").read_text("utf-8")
    assert load_protocol(tmp_path / "old.toml").settings == load_protocol(packaged).settings


def test_no_other_module_compares_a_version():
    comparison = re.compile(r"version[\"'\])]* *(==|!=|<|>|not in |in \()", re.IGNORECASE)
    sources = (ROOT / "rtclean").rglob("*.py")
    assert [path.name for path in sources if comparison.search(path.read_text("utf-8"))] == ["migrations.py"]
