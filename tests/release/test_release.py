"""The two promises: what users stored still gives what it gave, and what programs use is still there.

The stored files come from the release (see make.py). Change the product to pass these, never the files.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import ROOT, rms
from tests.release import signals, surface
from tests.release.results import CASES, NETWORKS, STORED, rtclean, unpacked

# Of an array's RMS. Another BLAS kernel's rounding gives under a thousandth of this.
TOLERANCE = 1e-3
WIENER_NETS = [name for name in NETWORKS if name.startswith("wiener-net")]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))


def needs_torch():
    for module in ("torch", "onnx"):
        pytest.importorskip(module, reason="the train extra is not installed")


@pytest.mark.parametrize("name", [name for name in CASES if name not in WIENER_NETS])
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


@pytest.mark.parametrize("name", WIENER_NETS)
def test_a_stored_wiener_net_cleans_as_well_as_it_did(name):
    """Not sample for sample, since the filter around it has changed.

    That filter keeps a rhythm's power, at a price in RMS error of up to 0.15 of the EEG's size.
    """
    with np.load(STORED / "results.npz") as file:
        old = file[f"{name}/output"]
    seconds, sfreq, *channels, _ = NETWORKS[name]
    truth = signals.bursts(seconds, sfreq, *channels, size=0)[0][-len(old) :, : old.shape[1]]
    assert rms(CASES[name]()["output"] - truth) < rms(old - truth) + 0.15 * rms(truth)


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


def test_the_members_that_the_second_release_documented_are_still_there():
    members = surface.python()["members"]
    assert (members["ready"], members["doubt"], members["faulty_refs"]) == ("bool", "str", "ndarray")


def test_a_number_that_became_null_is_a_loss_and_a_null_may_become_anything():
    old = surface.outline({"a": 1, "b": None, "c": None})
    new = surface.outline({"a": None, "b": "text"})
    assert [path.partition(":")[0] for path in surface.missing(old, new)] == ["/a", "/c"]


def test_a_loss_is_found_at_any_depth_and_an_addition_is_not():
    old = surface.outline({"a": {"b": 1, "c": "text"}, "rows": [{"d": 2.0}]})
    new = surface.outline({"a": {"b": "1", "c": "other", "e": 0}, "rows": [{}]})
    assert [path.partition(":")[0] for path in surface.missing(old, new)] == ["/a/b", "/rows/[]/d"]
