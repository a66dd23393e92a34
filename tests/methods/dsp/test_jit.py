"""The kernels' cache, on a copy of the package's own decorator."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT

SOURCES = {
    "__init__": "",
    "far": "SIZE = 1",
    "near": "from rtclean.far import SIZE",
    "unused": "",
    "user": "from rtclean.methods.dsp.jit import kernel\nfrom rtclean import near\n"
    "@kernel\ndef size(): return near.SIZE",
}
ASK = "from rtclean.user import size; print(size(), sum(size.stats.cache_hits.values()))"


@pytest.fixture
def package(tmp_path):
    (tmp_path / "rtclean/methods/dsp").mkdir(parents=True)
    shutil.copy(ROOT / "rtclean/methods/dsp/jit.py", tmp_path / "rtclean/methods/dsp")
    for name, source in SOURCES.items():
        (tmp_path / f"rtclean/{name}.py").write_text(source)
    return tmp_path / "rtclean"


def run(package, **more):
    env = {**os.environ, "NUMBA_CACHE_DIR": "", **more}
    command = [sys.executable, "-B", "-c", ASK]
    return subprocess.run(command, cwd=package.parent, env=env, capture_output=True, text=True, check=True)


def test_a_kernel_is_compiled_again_only_when_a_file_that_it_uses_changes(package):
    assert run(package).stdout.split() == ["1", "0"]
    (package / "unused.py").write_text("SIZE = 3")
    assert run(package).stdout.split() == ["1", "1"]
    (package / "far.py").write_text("SIZE = 2")
    assert run(package).stdout.split() == ["2", "0"]


@pytest.mark.skipif(sys.platform == "win32", reason="the user's cache folder cannot be moved there")
def test_with_nowhere_to_cache_it_runs_and_says_so(package):
    blocked = package / "__pycache__"
    blocked.touch()  # a file where a folder is wanted stops even root
    done = run(package, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    assert done.stdout.split() == ["1", "0"]
    assert done.stderr.count("NUMBA_CACHE_DIR") == 1


def test_no_kernel_goes_round_the_decorator():
    users = [path.name for path in (ROOT / "rtclean").rglob("*.py") if "njit" in path.read_text("utf-8")]
    assert users == ["jit.py"]


def test_the_shared_dsp_imports_no_method():
    for path in (ROOT / "rtclean/methods/dsp").glob("*.py"):
        assert set(re.findall(r"rtclean\.methods\.(\w+)", path.read_text("utf-8"))) <= {"dsp"}
