import json
import os
import re
import subprocess
from contextlib import suppress
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest

from rtclean.cli.demo.picture import RANGE_UV, trace
from rtclean.service.monitoring.terminal import plain
from tests.helpers import ROOT
from tests.service.running import PATIENT, Command
from tests.sources.drivers.emulators import unique, wait_until


def test_piped_it_says_what_was_removed_and_how_late(tmp_path):
    flags = ["--method", "rls", "--name", unique(), "--report", tmp_path / "r.json"]
    if os.name != "posix":  # there is no gentle signal to stop it with
        flags += ["--duration", 10]
    with Command("demo", *flags, python=PATIENT) as demo:
        url = demo.expect("Dashboard: http://127.0.0.1:").split()[-1]

        def status():
            return json.load(build_opener(ProxyHandler({})).open(f"{url}page/status"))

        wait_until(lambda: status().get("scores"))
        demo.expect("µV before")
        demo.expect("at an LSL consumer")
        wait_until(lambda: status()["samples_out"] > 1000)
        if os.name == "posix":
            demo.process.terminate()
        assert demo.finish() == 0
    before, after = re.findall(r"Removed: \d+ artifacts?: (\d+) µV before, (\d+) µV after", demo.output)[-1]
    assert int(after) < int(before) / 2
    assert re.search(r"Late by: [\d.]+ ms", demo.output) and "\x1b" not in demo.output
    assert "ERR" not in demo.output  # liblsl's, if an outlet closes under its reader
    report = json.loads((tmp_path / "r.json").read_text())
    assert report["samples_in"] == report["samples_out"] > 1000


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
@pytest.mark.parametrize(
    ("arguments", "last"), [(["demo", "--no-browser"], "O1 cleaned by none"), (["run", "sim"], "Latency")]
)
def test_in_a_terminal_it_draws_a_live_panel(arguments, last):
    ours, theirs = os.openpty()
    name, screen = f"[red]{unique()}", b""
    command = [*PATIENT, *arguments, "--method", "none", "--name", name]
    terminal = os.environ | {"TERM": "xterm", "PYTHONUTF8": "1", "COLUMNS": "100", "LINES": "30"}
    with subprocess.Popen(command, cwd=ROOT, env=terminal, stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        try:
            while last.encode() not in screen or f"{name}: uncleaned".encode() not in screen:
                screen += os.read(ours, 65536)
        finally:
            process.terminate()
        with suppress(OSError):  # how Linux says that the other end has closed
            while more := os.read(ours, 65536):
                screen += more
    os.close(ours)
    text = screen.decode()
    assert process.returncode == 0 and "Traceback" not in text
    assert f"{name}: uncleaned" in text and "stopped:" in text
    assert text.rindex("\x1b[?25h") > text.rindex("\x1b[?25l")  # the cursor is back


def test_a_trace_is_drawn_where_its_values_are():
    values = np.repeat([np.nan, RANGE_UV, RANGE_UV, -9 * RANGE_UV], 4)
    assert trace(values, 4, 2) == ["⠀⠉⠉⡇", "⠀⠀⠀⣇"]
    assert "".join(trace(values, 4, 2, unicode=False)).isascii()


def test_a_streams_own_words_cannot_steer_the_terminal():
    assert plain("\x1b[2J[bold]µ\n").plain == " [2J[bold]µ "
