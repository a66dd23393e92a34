"""Measures the time and peak memory of `rtclean report`, on generated sessions of 64 channels at 500 Hz.

    python -m scripts.speed.report [PROTOCOL...] [--minutes 60]

Each packaged protocol gets more trials, until it lasts that long. Exits with 1 if a report takes over 700 MB.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

from rtclean.experiments.protocol import PACKAGED, load_protocol
from rtclean.signal import Signal
from rtclean.sources.simulation.subject import SimulatedSubject
from scripts.speed.long_files import measure_command
from tests.experiments.made_up import timed, write_folder

SFREQ = 500
N_CHANNELS = 64
MAX_MB = 700


def write_session(folder, name, minutes):
    """One minute of the simulated person is repeated, so the scores mean nothing."""
    protocol = load_protocol(PACKAGED[name], seed=0)
    factor = 60 * minutes / timed(protocol)[-1].onsets[-1]
    for block in protocol.blocks:
        block.trials = round(block.trials * factor)
    trials = timed(protocol)
    person = SimulatedSubject(SFREQ, N_CHANNELS, 0)
    stamps = np.arange(round(SFREQ * (trials[-1].onsets[-1] + 2))) / SFREQ
    data = np.resize(person.take(60 * SFREQ).data, (len(stamps), N_CHANNELS))
    write_folder(folder, protocol, trials, Signal(data, SFREQ, tuple(person.ch_names), timestamps=stamps))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("protocols", nargs="*", default=["ssvep", "cursor", "speller"])
    parser.add_argument("--minutes", type=float, default=60)
    args = parser.parse_args()
    print("| Protocol | Time | Peak memory |\n|---|---|---|")
    largest = 0.0
    for name in args.protocols:
        with tempfile.TemporaryDirectory() as folder:
            write_session(Path(folder, name), name, args.minutes)
            seconds, peak = measure_command("report", Path(folder, name))
        largest = max(largest, peak)
        print(f"| `{name}` | {seconds:.0f} s | {peak:.0f} MB |", flush=True)
    sys.exit(largest > MAX_MB)


if __name__ == "__main__":
    main()
