"""What an installation says of itself: its version, and how to start it."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from rtclean import __version__
from rtclean.hints import command_line
from tests.helpers import ROOT

SCRIPT = shutil.which("rtclean", path=sysconfig.get_path("scripts"))
installed = pytest.mark.skipif(not SCRIPT, reason="the rtclean command is not installed")


def said(command, path, **more):
    env = os.environ | {"PATH": str(path), "PYTHONPATH": str(ROOT)}
    ended = subprocess.run(command, env=env, capture_output=True, text=True, **more)
    return (ended.stdout + ended.stderr).strip()


def test_the_changelog_and_the_citation_name_this_version():
    assert (
        re.search(r"^## (\d\S*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.MULTILINE)[1] == __version__
    )
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.parametrize(
    "start", [[sys.executable, "-m", "rtclean"], pytest.param([SCRIPT], marks=installed)], ids=["m", "script"]
)
def test_a_hint_runs_in_a_shell_whose_path_lacks_the_installation(start, tmp_path):
    for folder in (tmp_path, Path(sys.prefix).parent):  # far away, and as in a clone with its .venv
        program = re.search(r"`([^`]+) list`", said([*start, "run"], tmp_path, cwd=folder))[1]
        assert said(f"{program} --version", tmp_path, cwd=folder, shell=True) == __version__


@installed
def test_a_hint_is_plain_where_the_command_is_on_the_path():
    assert "`rtclean list`" in said([SCRIPT, "run"], Path(SCRIPT).parent)


def test_a_shown_protocol_is_utf_8_whatever_the_code_page():
    command = [sys.executable, "-m", "rtclean", "experiment", "imagery", "--show"]
    shown = subprocess.check_output(command, cwd=ROOT, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert "Kołodziej" in shown.decode("utf-8")


def test_a_hint_s_arguments_come_through_the_shell_whole():
    words = ["my files/a b.json", "it's", "R&D", 'ica.algorithm="picard"', "C3,C4"]
    rest = command_line(*words).removeprefix("rtclean")
    echo = f'"{sys.executable}" -c "import sys; print(sys.argv[1:])"{rest}'
    assert said(echo, ROOT, shell=True) == str(words)
