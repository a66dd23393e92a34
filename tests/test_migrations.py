"""tests/release opens the files that releases stored. These are the versions that none did."""

import re

import pytest

from rtclean.errors import UserError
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


def test_no_other_module_compares_a_version():
    comparison = re.compile(r"version[\"'\])]* *(==|!=|<|>|not in |in \()", re.IGNORECASE)
    sources = (ROOT / "rtclean").rglob("*.py")
    assert [path.name for path in sources if comparison.search(path.read_text("utf-8"))] == ["migrations.py"]
