"""Shows that `rtclean clean` works through a long EDF or CSV in flat memory.

    python scripts/bench_long_files.py [--hours 10] [--channels 4] [--method none]

Each input is cleaned at a twentieth of the length and at the full length, in a process of its own.
Exits with 1 if the peak memory grows by more than 30 MB.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from rtclean.channels.names import Channel
from rtclean.files import Recording
from rtclean.files.writing import write_recording

SFREQ = 256
ALLOWED_GROWTH_MB = 30
CASES = (("edf", "edf"), ("edf", "fif"), ("csv", "csv"))


def write_noise(path, minutes, width):
    """With a marker every 10 s."""
    rng, minute = np.random.default_rng(0), 60 * SFREQ
    channels = tuple(Channel(f"E{i + 1}", "EEG", "µV") for i in range(width))
    markers = [(sample, "cue") for sample in range(0, minutes * minute, 10 * SFREQ)]

    def chunks():
        return (rng.normal(0, 20, (minute, width)) for _ in range(minutes))

    write_recording(path, Recording(SFREQ, channels, minutes * minute, chunks, markers))


def peak_mb(source, target, method):
    command = [sys.executable, "-m", "rtclean", "clean", source, "-o", target, "--method", method]
    child, peak = psutil.Popen(command, stdout=subprocess.DEVNULL), 0
    while child.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, child.memory_info().rss)
        time.sleep(0.02)
    if child.returncode:
        sys.exit(f"rtclean clean exited with {child.returncode}")
    target.unlink()
    return peak / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=float, default=10)
    parser.add_argument("--channels", type=int, default=4)
    parser.add_argument("--method", default="none")
    args = parser.parse_args()
    lengths = [max(1, round(args.hours * 60 / share)) for share in (20, 1)]
    print(f"{args.channels} channels at {SFREQ} Hz, method {args.method}; peak resident memory")
    print(f"| Files | {lengths[0]} min | {lengths[1]} min | Long input |\n|---|---|---|---|")
    growth = 0.0
    with tempfile.TemporaryDirectory() as folder:
        for read, written in CASES:
            peaks = []
            for minutes in lengths:
                source = Path(folder, f"{minutes}.{read}")
                if not source.exists():
                    write_noise(source, minutes, args.channels)
                peaks.append(peak_mb(source, Path(folder, f"out.{written}"), args.method))
            growth = max(growth, peaks[1] - peaks[0])
            size = source.stat().st_size / 1e6
            row = (
                f"{read.upper()} to {written.upper()} | {peaks[0]:.0f} MB | {peaks[1]:.0f} MB | {size:.0f} MB"
            )
            print(f"| {row} |", flush=True)
    sys.exit(growth > ALLOWED_GROWTH_MB)


if __name__ == "__main__":
    main()
