"""What each stored file and each method gives. The release ran these too, and its answers are stored.

`CASES` maps a name to a function that returns named arrays, and is run in an empty folder. Every setting
is spelt out, so that a default may change.
"""

import csv
import lzma
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

from rtclean import Cleaner
from rtclean.cli import run_command
from tests.release import signals

STORED = Path(__file__).with_name("stored")

GATE = {"gate": True, "threshold": 4.0}
ICA = {"components": 20, "variance": 1.0, "eyes": "2-of-3", "muscle": True, "gate": True}
METHODS = {
    "rls": GATE | {"taps": 2, "memory": 0.15, "posterior": True},
    "lms": GATE | {"taps": 1, "step": 0.08},
    "regression": GATE | {"window": 0.0625, "memory": 0.15},
    "ica": ICA | {"algorithm": "fastica", "first": 15.0, "every": 15.0, "window": 60.0},
    "car": {"average": "mean"},
    "laplacian": {},
    "bipolar": {},
    "whiten": {"memory": 30.0, "floor": 0.001},
    "savgol": {"window": 0.07, "order": 2},
    "median": {"window": 0.04},
    "moving-average": {"window": 0.04},
    "none": {},
}
# Seconds, rate, EEG channels, references and settings. The long ones outlast the running averages, the
# low rates move the band edges, and the wide ones have more channels or references than a network sees.
NETWORKS = {
    "wiener-net-256": (11, 256, 4, 2, {"delay": 0.063, "strength": 1.0}),
    "wiener-net-long": (71, 128, 3, 0, {"delay": 0.032, "strength": 2.0}),
    "wiener-net-wide": (11, 160, 20, 0, {"delay": 0.12, "strength": 1.0}),
    "wiener-net-500": (7, 500, 2, 0, {"delay": 0.063, "strength": 1.0}),
    "cnn-lstm-256": (7, 256, 2, 6, {"hop": 0.094, "lookahead": 0.032}),
    "cnn-lstm-long": (27, 160, 1, 2, {"hop": 0.25, "lookahead": 0.1}),
    "cnn-lstm-500": (7, 500, 1, 1, {"hop": 0.25, "lookahead": 0.032}),
}
# Each kind, classifier, feature and selector at least once.
DECODERS = {
    "ssvep-svm": "--features snr",
    "ssvep-lda": "--features snr --project",
    "imagery-lda": "--features csp",
    "imagery-qda": "--features fbcsp --selector fisher --keep 4",
    "imagery-knn": "--features variance --neighbours 5",
    "imagery-mlp": "--features bandpower --selector t --keep 5",
    "imagery-svm": "--features wavelet --selector forward --keep 3",
    "state-dense": "--features moments",
    "state-gru": "--features ar",
    "state-lda": "--features fft --band 8,24",
}


def rtclean(*arguments):
    assert run_command([str(argument) for argument in arguments]) == 0


def unpacked(name):
    """A copy, in the current folder, of a file that is stored compressed."""
    Path(name).write_bytes(lzma.decompress((STORED / f"{name}.xz").read_bytes()))
    return name


def cleaned(seconds, sfreq, n_eeg, n_refs, each_chunk=lambda _: None, **arguments):
    """The last 3.5 s, which hold a clench, a blink and rest, of the first four channels."""
    data, names = signals.bursts(seconds, sfreq, n_eeg, n_refs)
    cleaner, out = Cleaner(sfreq, names, names[n_eeg:], **{"prefilter": False} | arguments), []
    for at in range(0, len(data), 4):
        out.append(cleaner.process(data[at : at + 4]))
        each_chunk(at / sfreq)
    return {"output": np.vstack([*out, cleaner.flush()])[-round(3.5 * sfreq) :, :4], "delay": cleaner.delay}


@contextmanager
def network_inputs():
    """Gives a dict that always holds the latest inputs of an onnxruntime session, passed or bound."""
    from onnxruntime import InferenceSession, IOBinding

    latest, run, bind = {}, InferenceSession.run, IOBinding.bind_ortvalue_input

    def running(session, outputs, inputs, *more):
        latest.update(inputs)
        return run(session, outputs, inputs, *more)

    def binding(io, name, value):
        latest[name] = value
        bind(io, name, value)

    with (
        patch.object(InferenceSession, "run", running),
        patch.object(IOBinding, "bind_ortvalue_input", binding),
    ):
        yield latest


def network(name):
    """The output, and the network's inputs in the last clench, in the last blink and between the two."""
    method, (seconds, *shape, settings) = name.rpartition("-")[0], NETWORKS[name]
    model = STORED / "wiener-net.onnx" if method == "wiener-net" else unpacked("cnn-lstm.onnx")
    moments, seen = [seconds - 2.6, seconds - 1.5, seconds - 0.7], {}

    def look(time):
        if moments and time >= moments[0]:
            del moments[0]
            for key in latest.keys() & {"features", "eeg", "refs"}:
                value = latest[key]
                seen.setdefault(key, []).append(np.array(getattr(value, "numpy", lambda v=value: v)()))

    with network_inputs() as latest:
        return cleaned(seconds, *shape, look, model=model, options={method: settings}) | seen


def method(name):
    return cleaned(23 if name == "ica" else 7, 128, 6, 2, method=name, options={name: METHODS[name]})


def prefilter():
    band = {"low": 1.0, "high": 70.0, "order": 2, "notch_width": 4.0, "notch_order": 1}
    return cleaned(7, 160, 2, 0, method="none", prefilter=True, mains=50, options={"prefilter": band})


def ica_calibration():
    return cleaned(7, 128, 6, 2, model=STORED / "ica.json", options={"ica": ICA})


def decoder(name):
    # `rtclean decode` would take real time, so this is the one place that goes below the public surface.
    from rtclean.decoding.calibration import CalibratedDecoder, Calibration

    calibration = Calibration.load(unpacked(f"{name}.json"))
    fitted = CalibratedDecoder(signals.TRIAL_SFREQ, signals.TRIAL_CHANNELS, calibration)
    data = signals.trials(6, seed=1)[0]
    windows = [data[at : at + fitted.size] for at in range(0, len(data) - fitted.size, 160)]
    return {"labels": fitted.labels, "scores": [fitted.scores(window) for window in windows]}


def table(source, *flags):
    """The columns of the CSV file that `rtclean clean` makes."""
    rtclean("clean", source, "-o", "out.csv", *flags)
    with Path("out.csv").open(encoding="utf-8", newline="") as file:
        columns = {name: cells for name, *cells in zip(*csv.reader(file), strict=True)}
    return {name: np.array(cells, str if name == "marker" else float) for name, cells in columns.items()}


def recording(stream):
    return table(f"{STORED / 'recording.xdf'}{stream}", "--method", "none", "--no-prefilter")


def settings():
    return table(signals.save_bursts("in.npz", 5), "--config", STORED / "settings.toml", "--as-live")


def checkpoint(name):
    """The network in the checkpoint, which `train` exports untouched since its steps are done."""
    from onnxruntime import InferenceSession

    unpacked(f"resumed-{name}.onnx.checkpoint")
    eeg = signals.save_trials("eeg.npz")
    rtclean("train", eeg, "--method", name, "--steps", 2, "-o", f"resumed-{name}.onnx")
    session, rng = InferenceSession(f"resumed-{name}.onnx"), np.random.RandomState(0)
    shapes = {i.name: [n if isinstance(n, int) else 2 for n in i.shape] for i in session.get_inputs()}
    inputs = {}
    for key, shape in shapes.items():
        added = shape[-1] - 24 if key == "features" else 0  # the stored network gives these no weight
        drawn = rng.standard_normal([*shape[:-1], shape[-1] - added])
        inputs[key] = np.concatenate([drawn, np.ones([*shape[:-1], added])], axis=-1).astype("f4")
    outputs = session.run(None, inputs)
    return {output.name: value for output, value in zip(session.get_outputs(), outputs, strict=True)}


CASES = {
    **{name: partial(network, name) for name in NETWORKS},
    **{name: partial(method, name) for name in METHODS},
    **{f"decoder-{name}": partial(decoder, name) for name in DECODERS},
    **{f"checkpoint-{name}": partial(checkpoint, name) for name in ("wiener-net", "cnn-lstm")},
    "prefilter": prefilter,
    "ica-calibration": ica_calibration,
    "settings": settings,
    "recording": partial(recording, ""),
    "recording-raw": partial(recording, "#in"),
    "recording-clean": partial(recording, "#in-clean"),
}
