"""Many files: their names, and a worker that dies."""

import os
import subprocess
import sys
from contextlib import suppress
from functools import partial

import psutil
import pytest

from rtclean.io.recording import SPAN, History, Recording, numbered
from rtclean.offline.batch import clean_here, plan
from rtclean.offline.clean_file import Job, Outcome
from tests.helpers import ROOT
from tests.sources.drivers.emulators import wait_until


@pytest.mark.parametrize(
    ("sources", "names"),
    [
        (
            ["a.edf", "b.txt", "c.bdf", "d.fif.gz"],
            ["a-clean.edf", "b-clean.csv", "c-clean_raw.fif", "d-clean_raw.fif"],
        ),
        (["a.edf", "./a.edf"], ["a-clean.edf"]),
        (["s1/eeg/a.edf", "s2/eeg/A.edf"], ["s1-a-clean.edf", "s2-A-clean.edf"]),
        (["a.csv", "a.txt"], ["a-csv-clean.csv", "a-txt-clean.csv"]),
        (["s1/a.edf", "s2/a.edf", "S1-a.edf"], ["s1-a-clean.edf", "s2-a-clean.edf", "S1-a-2-clean.edf"]),
        (["a.xdf", "a.xdf#../amp"], ["a-clean_raw.fif", "a-.._amp-clean_raw.fif"]),
    ],
)
def test_every_input_gets_an_output_of_its_own(tmp_path, monkeypatch, sources, names):
    monkeypatch.chdir(tmp_path)
    jobs = plan(sources, "out", None)
    assert [job.target.as_posix() for job in jobs] == [f"out/{name}" for name in names]


def test_a_killed_worker_costs_only_its_own_file(tmp_path, monkeypatch):
    def clean_file(job, **_):
        if job.source == "huge":
            job.target.with_name(".huge.csv.1234.part").mkdir(exist_ok=True)
            os._exit(9)
        return Outcome(job)

    monkeypatch.setattr("rtclean.offline.batch.clean_file", clean_file)
    jobs = [Job(name, tmp_path / f"{name}.csv") for name in ("huge", "a", "b")]
    errors = {outcome.job.source: outcome.error for outcome in clean_here(jobs, None, False, 2, print)}
    assert "killed" in errors.pop("huge")
    assert errors == {"a": None, "b": None}
    assert list(tmp_path.iterdir()) == []


def lines_run(work):
    """How many lines of Python `work` runs: a measure of its time that does not depend on the computer."""
    count = 0

    def trace(*_):
        nonlocal count
        count += 1
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        work()
    finally:
        sys.settrace(before)
    return count


@pytest.mark.parametrize("pattern", ["study/s{}/eeg/rest.edf", "study/rest.e{}"])
def test_planning_grows_as_the_number_of_files(pattern):
    few, many = (
        lines_run(partial(plan, [pattern.format(n) for n in range(count)], "out", None))
        for count in (50, 500)
    )
    assert many < 11 * few


def test_numbering_grows_as_the_number_of_names():
    few, many = (lines_run(partial(numbered, ["a"] * count)) for count in (50, 500))
    assert many < 11 * few


def test_spans_among_dense_markers_stay_in_place_and_take_linear_time():
    def recording(count):
        history = History(spans=[[at / 100, at / 100 + 0.2] for at in range(0, count, 50)])
        return Recording(100.0, (), count, list, [(at, "x") for at in range(count)], history=history)

    assert lines_run(recording(5000).annotations) < 11 * lines_run(recording(500).annotations)
    assert [onset for onset, _, text in recording(150).annotations() if text == SPAN] == [0, 0.5, 1]


BUSY_PARENT = """
import os, time
from rtclean.offline.batch import in_parallel

def work(_):
    os.write(1, b"%d\\n" % os.getpid())
    time.sleep(600)

list(in_parallel(work, range(4), 2, print))
"""


def test_workers_end_when_their_parent_is_killed():
    def has_ended(worker):
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    command = [sys.executable, "-c", BUSY_PARENT]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as parent:
        workers = [psutil.Process(int(parent.stdout.readline())) for _ in range(2)]
        parent.kill()
        try:
            wait_until(lambda: all(map(has_ended, workers)))
        finally:
            for worker in workers:
                with suppress(psutil.NoSuchProcess):
                    worker.kill()
