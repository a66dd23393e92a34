"""The first moments of a command, in a process of its own."""

import os
import subprocess
import sys

import pytest

from tests.helpers import ROOT

# Presses Ctrl-C when a module is first imported, and fails as a compiled module does if it raises there.
INTERRUPT = """
import signal, sys
class Finder:
    def find_spec(self, name, *_):
        if name == MODULE:
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt as error:
                raise ImportError("initialization failed") from error
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Finder())
from rtclean.cli import main
main()
"""


def start(*arguments, **environment):
    return subprocess.run(
        [sys.executable, *arguments], cwd=ROOT, env=os.environ | environment, capture_output=True, text=True
    )


@pytest.mark.parametrize("module", ["difflib", "cyclopts", "pydantic", "rtclean.offline.batch"])
def test_ctrl_c_during_any_import_ends_it_quietly(module):
    ended = start("-c", INTERRUPT.replace("MODULE", repr(module)), "clean", "in.csv", "-o", "out.csv")
    assert (ended.returncode, ended.stderr) == (130, "")


def test_without_liblsl_a_live_command_says_what_to_do(tmp_path):
    (tmp_path / "liblsl.so").write_text("for another processor")
    ended = start("-m", "rtclean", "list", PYLSL_LIB=str(tmp_path / "liblsl.so"))
    assert ended.returncode == 2 and "PYLSL_LIB" in ended.stderr and "Traceback" not in ended.stderr
