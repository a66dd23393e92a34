"""Shows that `rtclean clean` works through a long EDF, CSV or XDF in flat memory.

    python -m scripts.speed.long_files [--hours 0.5] [--channels 32] [--method none] [--only xdf]

Each input is cleaned at a tenth of the length and at the full length, in a process of its own.
Exits with 1 if the peak memory grows by more than 10%.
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
from rtclean.io import Recording
from rtclean.io.writing import write_recording
from rtclean.io.xdf_writer import XdfStream, file_header

SFREQ = 256
ALLOWED_GROWTH = 0.1
CASES = (("edf", "edf"), ("edf", "fif"), ("csv", "csv"), ("xdf", "fif"))


def write_noise(path, minutes, width):
    """With a marker every 10 s."""
    rng = np.random.default_rng(0)
    minute = 60 * SFREQ
    channels = tuple(Channel(f"E{i + 1}", "EEG", "µV") for i in range(width))
    markers = [(sample, "cue") for sample in range(0, minutes * minute, 10 * SFREQ)]

    def chunks():
        return (rng.normal(0, 20, (minute, width)) for _ in range(minutes))

    if path.suffix != ".xdf":
        write_recording(path, Recording(SFREQ, channels, minutes * minute, chunks, markers))
        return
    signal = XdfStream(1, "amp", "raw", SFREQ, channels)
    cues = XdfStream(2, "cues", "markers", 0, channels[:1])
    with path.open("wb") as file:
        file.write(file_header() + signal.header() + cues.header())
        for at in range(0, minutes * minute, SFREQ // 2):  # a chunk every half second, as LabRecorder writes
            stamps = np.arange(at, at + SFREQ // 2) / SFREQ
            file.write(signal.samples(stamps, rng.normal(0, 20, (len(stamps), width))))
            if at % (10 * SFREQ) == 0:
                file.write(cues.samples(stamps[:1], ["cue"]))


def measure_command(*arguments):
    """Runs an rtclean command. Returns its seconds, and its peak resident memory in MB."""
    began = time.monotonic()
    child = psutil.Popen([sys.executable, "-m", "rtclean", *arguments], stdout=subprocess.DEVNULL)
    peak = 0
    while child.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, child.memory_info().rss)
        time.sleep(0.02)
    if child.returncode:
        sys.exit(f"rtclean {arguments[0]} exited with {child.returncode}")
    return time.monotonic() - began, peak / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--hours", type=float, default=0.5)
    parser.add_argument("--channels", type=int, default=32)
    parser.add_argument("--method", default="none")
    parser.add_argument("--only", choices=("edf", "csv", "xdf"), help="the format that is read")
    args = parser.parse_args()
    lengths = [max(1, round(args.hours * 60 / share)) for share in (10, 1)]
    print(f"{args.channels} channels at {SFREQ} Hz, method {args.method}; peak resident memory")
    print(f"| Files | {lengths[0]} min | {lengths[1]} min | Long input |\n|---|---|---|---|")
    growth = 0.0
    with tempfile.TemporaryDirectory() as folder:
        for read, written in CASES:
            if args.only not in (None, read):
                continue
            peaks = []
            for minutes in lengths:
                source = Path(folder, f"{minutes}.{read}")
                if not source.exists():
                    write_noise(source, minutes, args.channels)
                target = Path(folder, f"out.{written}")
                _, peak = measure_command("clean", source, "-o", target, "--method", args.method)
                target.unlink()
                peaks.append(peak)
            growth = max(growth, peaks[1] / peaks[0] - 1)
            size = source.stat().st_size / 1e6
            case = f"{read.upper()} to {written.upper()}"
            print(f"| {case} | {peaks[0]:.0f} MB | {peaks[1]:.0f} MB | {size:.0f} MB |", flush=True)
    sys.exit(growth > ALLOWED_GROWTH)


if __name__ == "__main__":
    main()
