"""The command, with one part of it made to hang."""

import json
import os
import signal
import sys
import time
from contextlib import closing
from http.client import HTTPConnection

import pytest

from tests.service.running import Command, Reader
from tests.sources.drivers.emulators import unique, wait_until

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

# Each of the parts that are named hangs once the file `go` exists.
HANGING = """
import os, pkgutil, sys, time
from rtclean.cli import main, run
from rtclean.service import loop, process

LIMITS

def hanging(work):
    return lambda *args, **more: time.sleep(1e6) if os.path.exists(go) else work(*args, **more)

go = sys.argv.pop(1)
for part in sys.argv.pop(1).split():
    owner, name = part.rsplit(".", 1)
    owner = pkgutil.resolve_name(f"rtclean.{owner}")
    setattr(owner, name, hanging(getattr(owner, name)))
main()
"""
# Alone on a computer it takes under 5 s. This bound holds on a busy one, and still under every long wait.
SOON_S = 15
# The service must end by itself, so the limits that would end it by force are put beyond SOON_S.
UNFORCED = "process.KILL_AFTER_S = run.PAST_DEADLINE_S = 60"


def start(tmp_path, parts, *flags, limits=UNFORCED):
    flags = ["--method", "none", "--name", unique(), "--report", tmp_path / "r.json", *flags]
    program = HANGING.replace("LIMITS", limits)
    return Command("run", "sim", *flags, python=[sys.executable, "-c", program, tmp_path / "go", parts])


def interrupt(run, tmp_path, *signals):
    began = time.monotonic()
    for number in signals:
        run.process.send_signal(number)
    status = run.finish()
    assert time.monotonic() - began < SOON_S
    report = json.loads((tmp_path / "r.json").read_text())
    assert report["samples_in"] == report["samples_out"] + report["samples_dropped"]
    return status, report


def test_a_hung_stage_is_bypassed_and_every_view_of_the_status_agrees(tmp_path):
    def get(path):
        with closing(HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
            connection.request("GET", path)
            reply = connection.getresponse()
            return reply.status, reply.read().decode()

    with start(tmp_path, "methods.base:Stage.process", "--dashboard", 0) as run:
        name = run.expect("Ready").split()[3]
        port = int(run.expect("Dashboard").rpartition(":")[2].strip("/\n"))
        with closing(Reader(name)) as clean:
            before = len(clean.take(20)[1])
            (tmp_path / "go").touch()
            message = run.expect("has hung").partition("ERROR ")[2].strip()
            times = clean.take(before + 700)[1]
        assert max(times[1:] - times[:-1]) < 1.5 / 256  # the signal went on, with nothing missing
        page, metrics = json.loads(get("/page/status")[1]), get("/metrics")[1]
        assert (page["state"], page["message"], page["flowing"]) == ("stalled", message, True)
        assert get("/healthz") == (503, f"stalled: {message}\n")
        assert 'rtclean_state{state="stalled"} 1' in metrics and "rtclean_bypassed 1" in metrics
        status, report = interrupt(run, tmp_path, signal.SIGINT)
    assert (status, report["message"], report["samples_dropped"]) == (1, message, 0)
    assert f"{report['samples_out']} out, 0 dropped, {report['samples_bypassed']} not cleaned" in run.output
    assert report["samples_bypassed"] > 600 and "cleaning: " not in run.output.partition("has hung")[2]


def test_a_hung_outlet_and_a_dead_disk_are_reported_counted_and_left_behind(tmp_path):
    parts = "service.outlets:Outlets.push service.recorder:Recorder._write"
    with start(tmp_path, parts, "--record", tmp_path / "a.xdf") as run:
        run.expect("Ready")
        wait_until(lambda: (tmp_path / "a.xdf").stat().st_size > 5000)
        (tmp_path / "go").touch()
        run.expect("ERROR Publishing has hung")
        status, report = interrupt(run, tmp_path, signal.SIGTERM, signal.SIGINT)
    assert status == 1 and f"Stopped with {report['samples_dropped']} samples that could" in run.output
    assert report["samples_unrecorded"] >= report["samples_dropped"] > 200
    assert f"{report['samples_unrecorded']} samples are missing" in report["recording_error"] in run.output


def test_a_hang_in_the_last_flush_or_in_closing_the_source_does_not_hold_up_the_end(tmp_path):
    parts = "methods.base:Stage.flush sources.stream:InputStream.close"
    with start(tmp_path, parts, limits=f"{UNFORCED}; loop.HUNG_AFTER_CHECKS = 5") as run:
        run.expect("Ready")
        (tmp_path / "go").touch()
        status, report = interrupt(run, tmp_path, signal.SIGINT)
    assert (status, report["samples_dropped"]) == (1, 0) and "has hung" in run.output


def test_a_program_that_is_stuck_anywhere_else_is_ended_all_the_same(tmp_path):
    with start(tmp_path, "service.monitoring.monitor:Monitor.stop", limits="") as run:
        run.expect("Ready")
        (tmp_path / "go").touch()
        run.process.terminate()
        assert run.finish() == 1 and "something is stuck" in run.output
