"""A session's folder as rtclean 0.2.0 wrote it: six cued trials and a spoilt one, then three with a ball."""

import json
import lzma
from pathlib import Path

import pytest

from rtclean.cli import run_command
from tests.evaluation.layout import skip_drawing


@pytest.fixture
def folder(tmp_path, monkeypatch):
    skip_drawing(monkeypatch)
    for file in Path(__file__).with_name("session").iterdir():
        (tmp_path / file.stem).write_bytes(lzma.decompress(file.read_bytes()))
    return tmp_path


def result_in(folder):
    return json.loads((folder / "result.json").read_bytes())


def rebuilt(folder):
    assert run_command(["report", str(folder)]) == 0
    return result_in(folder)


def holds(new, old):
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


def test_its_result_loses_nothing_however_often_it_is_rebuilt(folder):
    old, calibration = result_in(folder), (folder / "calibration.json").read_bytes()
    new = rebuilt(folder)
    assert holds(new, old) and new["beats_guessing"] is False and new["cleaning"]["cleaned_s"] > 0
    assert rebuilt(folder) == new and (folder / "calibration.json").read_bytes() == calibration
    assert "processed causally, as in live use, with rtclean 0.2.0" in (folder / "report.html").read_text(
        "utf-8"
    )


def test_its_markers_give_the_trials_if_it_was_killed(folder):
    old = result_in(folder)
    (folder / "result.json").unlink()
    (folder / "calibration.json").unlink()
    new = rebuilt(folder)
    for ours, theirs in zip(new["trials"], old["trials"], strict=True):
        assert bool(ours["spoilt"]) == bool(theirs.pop("spoilt")) and holds(ours, theirs)
    assert new["itr_bits_per_min"] == pytest.approx(old["itr_bits_per_min"], rel=0.02)
    assert new["simulated"] and (folder / "calibration.json").exists()
