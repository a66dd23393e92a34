"""Made the files in stored/, with release 0.1.0 (commit 8d06eac). They are never made with later code.

git worktree add ../release 8d06eac && cp -r tests/release ../release/tests/
cd ../release && LSLAPICFG=$PWD/tests/lsl_api.cfg python -m tests.release.make
"""

import io
import json
import lzma
import shutil
import tempfile
from contextlib import chdir, contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np
import onnx
from onnx import numpy_helper

import rtclean as package
from tests.release import signals, surface
from tests.release.results import CASES, DECODERS, STORED, rtclean

MODELS = Path(package.__file__).parent.parent / "models"


@contextmanager
def empty_folder():
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        yield


def coarse(weights, levels):
    """Rounded to a few values, so that megabytes of weights compress to kilobytes."""
    if weights.size < 1000:
        return weights
    step = weights.std() / levels
    return np.round(weights / step) * step + 0  # no negative zeros


def store_packed(name, content):
    (STORED / f"{name}.xz").write_bytes(lzma.compress(content, preset=9))


def models():
    shutil.copyfile(MODELS / "wiener-net.onnx", STORED / "wiener-net.onnx")
    model = onnx.load(MODELS / "cnn-lstm.onnx")
    for tensor in model.graph.initializer:
        tensor.CopyFrom(numpy_helper.from_array(coarse(numpy_helper.to_array(tensor), 2), tensor.name))
    store_packed("cnn-lstm.onnx", model.SerializeToString())


def checkpoints():
    for method in ("wiener-net", "cnn-lstm"):
        with patch.object(Path, "unlink"):  # a finished run deletes its checkpoint
            rtclean("train", signals.save_trials("eeg.npz"), "--method", method, "--steps", 2, "-o", method)
        with np.load(f"{method}.checkpoint") as file:
            arrays = dict(file)
        for name, values in arrays.items():
            if name.startswith("network/"):
                arrays[name] = coarse(values, 0.6)
            elif values.ndim:
                values.flat[32:] = 0  # the optimisers' moments
        np.savez(content := io.BytesIO(), **arrays)
        store_packed(f"resumed-{method}.onnx.checkpoint", content.getvalue())


def calibrations():
    for name, flags in DECODERS.items():
        kind, classifier = name.split("-")
        chosen = ("--classifier", classifier, *flags.split(), "--overwrite")
        rtclean("calibrate", kind, signals.save_trials("trials.npz"), *chosen, "-o", "out.json")
        fitted = json.loads(Path("out.json").read_text())
        fitted["classifier"] = {k: coarse(np.array(v), 2).tolist() for k, v in fitted["classifier"].items()}
        store_packed(f"{name}.json", json.dumps(fitted).encode())
    flags = ("--refs", "Jaw,Neck", "--no-prefilter", "--overwrite")
    rtclean("calibrate", "ica", signals.save_bursts("long.npz", 40), *flags, "-o", STORED / "ica.json")


def reports_and_recording():
    surface.run_report("--record", "recording.xdf")
    surface.evaluate_report()
    flags = ("--method", "none", "--channels", 4, "--sfreq", 256, "--chunk", 4, "--duration", 1)
    rtclean("bench", *flags, "--report", "report-bench.json")
    found = {"python": surface.python(), "commands": surface.commands(), "live": surface.live()}
    for part, content in found.items():
        (STORED / f"surface-{part}.json").write_text(json.dumps(content, indent=1) + "\n")
    for path in (*Path().glob("report-*.json"), Path("recording.xdf")):
        shutil.copy(path, STORED)


def results():
    arrays = {}
    for name, case in CASES.items():
        with empty_folder():
            for key, value in case().items():
                value = np.asarray(value)
                arrays[f"{name}/{key}"] = value.astype("f4") if value.dtype.kind == "f" else value
    np.savez_compressed(STORED / "results.npz", **arrays)


if __name__ == "__main__":
    for step in (models, checkpoints, calibrations, reports_and_recording, results):
        with empty_folder():
            step()
