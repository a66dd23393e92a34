"""The two promises: what users stored still gives what it gave, and what programs use is still there.

The stored files come from the release (see make.py). Change the product to pass these, never the files.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from rtclean.stages.cnn_lstm import thesis
from rtclean.stages.wiener import spec
from tests.helpers import ROOT
from tests.release import signals, surface
from tests.release.results import CASES, STORED, rtclean, unpacked

# Of an array's RMS. Another BLAS kernel's rounding gives under a thousandth of this.
TOLERANCE = 1e-3


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))


def needs_torch():
    for module in ("torch", "onnx"):
        pytest.importorskip(module, reason="the train extra is not installed")


@pytest.mark.parametrize("name", CASES)
def test_it_gives_what_it_gave_in_the_release(name):
    if name.startswith("checkpoint"):
        needs_torch()
    with np.load(STORED / "results.npz") as file:
        stored = {key.partition("/")[2]: file[key] for key in file if key.startswith(f"{name}/")}
    got = CASES[name]()
    assert stored and stored.keys() <= got.keys()
    for key, old in stored.items():
        if old.dtype.kind == "f":
            tolerance = TOLERANCE * np.sqrt(np.mean(np.square(old)))
            np.testing.assert_allclose(got[key], old, rtol=0, atol=tolerance, err_msg=key)
        else:
            assert list(got[key]) == list(old), key


def test_the_limits_and_floors_that_no_seeded_signal_reaches_are_as_they_were():
    limits = {"LOUDEST": 1e7, "LOUDEST_LONG": 30, "MOST_CHANNELS": 64, "MEMORY": 960, "NEGLIGIBLE": 0.01}
    floors = {"RIDGE": 1e-6, "LEAST_SHRINKAGE": 1e-4, "TRACKED_FLOOR": 0.3, "LOADING": 1e-5}
    released = limits | floors | {"EEG_FLOOR": 1e-5, "EDGE_FLOOR": 1e-4}
    assert {name: getattr(spec, name) for name in released} == released and thesis.FLAT_UV == 0.2


@pytest.mark.parametrize("method", ["wiener-net", "cnn-lstm"])
def test_training_goes_on_from_a_stored_checkpoint(method, capsys):
    needs_torch()
    output = unpacked(f"resumed-{method}.onnx.checkpoint").removesuffix(".checkpoint")
    rtclean("train", signals.save_trials("eeg.npz"), "--method", method, "--steps", 3, "-o", output)
    assert "Resuming" in capsys.readouterr().out and Path(output).is_file()


@pytest.mark.parametrize("part", ["python", "commands", "live"])
def test_the_public_surface_is_still_there(part):
    stored = json.loads((STORED / f"surface-{part}.json").read_text())
    assert surface.missing(stored, getattr(surface, part)()) == []
    if part == "live":
        assert surface.missing_from_report("stream", json.loads(Path("report-stream.json").read_text())) == []


@pytest.mark.parametrize("name", ["run", "evaluate"])  # the sweep's is checked in cli/test_bench.py
def test_a_report_keeps_its_keys(name):
    assert surface.missing_from_report(name, getattr(surface, f"{name}_report")()) == []


def test_a_loss_is_found_at_any_depth_and_an_addition_is_not():
    old = surface.outline({"a": {"b": 1, "c": "text"}, "rows": [{"d": 2.0}]})
    new = surface.outline({"a": {"b": "1", "c": "other", "e": 0}, "rows": [{}]})
    assert [path.partition(":")[0] for path in surface.missing(old, new)] == ["/a/b", "/rows/[]/d"]
