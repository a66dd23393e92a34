"""rtclean in a process of its own, as a user starts it."""

import re
import subprocess
import sys
import time
from contextlib import contextmanager
from uuid import uuid4

import pylsl

from tests.helpers import ROOT

PATIENCE_S = 120


def unique(stem):
    return f"{stem}-{uuid4().hex[:8]}"


@contextmanager
def rtclean(*arguments, cwd=ROOT):
    command = [sys.executable, "-X", "utf8", "-m", "rtclean", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "encoding": "utf-8"}
    with subprocess.Popen(command, cwd=cwd, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def said(process, pattern):
    """The match in the next line of output that has one."""
    lines = []
    for line in process.stdout:
        if found := re.search(pattern, line):
            return found
        lines.append(line)
    raise AssertionError(f"It ended without saying {pattern!r}:\n{''.join(lines)}")


def inlet_for(name):
    found = pylsl.resolve_byprop("name", name, timeout=PATIENCE_S)
    assert found, f"{name} did not appear"
    inlet = pylsl.StreamInlet(found[0])
    inlet.open_stream(PATIENCE_S)
    return inlet


def until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)
