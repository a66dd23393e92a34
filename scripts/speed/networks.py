"""Times wiener-net against ASR, and cnn-lstm against PyTorch, on one thread.

python -m scripts.speed.networks [--write]
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from functools import partial
from time import perf_counter

import numpy as np
from threadpoolctl import threadpool_limits

from rtclean import Cleaner
from rtclean.io import load_signal
from rtclean.methods.model_file import open_model
from rtclean.sources.simulation.artifacts import artifacts, stretched
from scripts.peers import SHARED, Asr, publish, table

SFREQ = 256
CHUNK = 8  # samples
LEAD_S = 26  # of calm signal before the timing starts
REPEATS = 3


def recording(width: int) -> tuple[np.ndarray, np.ndarray]:
    """A minute of real EEG with generated muscle added after the lead, and a mask of the muscle."""
    eeg = load_signal(SHARED / "data/mi/score/S001R01.npz")
    rng = np.random.default_rng(0)
    x = stretched(Cleaner(eeg.sfreq, eeg.ch_names, method="none").process(eeg.data), SFREQ / eeg.sfreq)
    # Wider caps are copies from other moments.
    copies = [np.roll(x, 1000 * copy, axis=0) for copy in range(math.ceil(width / x.shape[1]))]
    x = np.hstack(copies)[:, :width]
    added, during = artifacts(rng, x, SFREQ, kinds=["muscle"], start=LEAD_S, pause=(0.8, 2.6), size=(3, 8))
    return (x + added).astype(np.float32), during[LEAD_S * SFREQ :]


def speed(make: Callable, x: np.ndarray, seconds: int | None = None) -> float:
    """Times real time, after the lead."""
    cleaner = make(SFREQ, [f"E{i}" for i in range(x.shape[1])])
    cleaner.process(x[: LEAD_S * SFREQ])
    timed = x[LEAD_S * SFREQ :]
    if seconds:
        timed = timed[: seconds * SFREQ]
    began = perf_counter()
    for at in range(0, len(timed), CHUNK):
        cleaner.process(timed[at : at + CHUNK])
    return len(timed) / SFREQ / (perf_counter() - began)


def wiener_table() -> str:
    ours = partial(Cleaner, prefilter=False)
    rows = []
    for width in (14, 64, 128, 256):
        x, during = recording(width)
        runs = [partial(speed, ours, x)]
        if width <= 64:
            runs += [partial(speed, Asr, x), partial(speed, partial(Asr, block=CHUNK / SFREQ), x, 5)]
        own, *peers = np.max([[run() for run in runs] for _ in range(REPEATS)], axis=0)
        cells = [f"{peer:.1f} ({own / peer:.1f} ×)" for peer in peers] or ["", ""]
        rows.append([str(width), f"{during.mean():.0%}", f"{own:.1f}", *cells])
    return table(
        ["Channels", "Time in artifact", "wiener-net", "ASR, 0.5 s blocks", "ASR, every chunk"], rows
    )


def cnn_lstm_table() -> str:
    import torch

    from rtclean.training.cnn_lstm_thesis import Folded, Network

    torch.set_num_threads(1)
    network = Network().eval()
    session = open_model("cnn-lstm-thesis", "cnn-lstm")
    rows = []
    for batch in (1, 4, 16):
        eeg, refs = Folded.example(batch)
        took = []
        windows = torch.cat((eeg, refs.expand(batch, -1, -1)), 1)
        runs = (
            partial(session.run, None, {"eeg": eeg.numpy(), "refs": refs.numpy()}),
            partial(network, windows),
        )
        with torch.inference_mode():
            for _ in range(100):
                for run in runs:
                    began = perf_counter()
                    run()
                    took.append(1000 * (perf_counter() - began) / batch)
        own, peer = np.median(took[::2]), np.median(took[1::2])
        rows.append([str(batch), f"{own:.2f}", f"{peer:.2f}", f"{peer / own:.1f} ×"])
    return table(["EEG channels", "onnxruntime, ms", "PyTorch, ms", "Speed-up"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the tables in their pages")
    write = parser.parse_args().write
    with threadpool_limits(1):
        publish("wiener-speed", wiener_table(), write)
        publish("cnn-lstm-speed", cnn_lstm_table(), write, "models/cnn-lstm-thesis.md")
