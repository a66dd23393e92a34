"""Runs a Cleaner inside a program's own acquisition loop, with no service in between.

rtclean play sim
python examples/own_loop.py sim --refs Fp1 HEOG Neck Cheek Jaw
"""

import argparse

import numpy as np
import pylsl

from rtclean import Cleaner

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("name", help="an LSL stream of raw EEG in µV")
parser.add_argument("--refs", nargs="*", help="its EMG and EOG channels")
parser.add_argument("--method")
parser.add_argument("--seconds", type=float, default=10)
arguments = parser.parse_args()

found = pylsl.resolve_byprop("name", arguments.name, timeout=30)
if not found:
    raise SystemExit(f"No LSL stream is named {arguments.name}.")
inlet = pylsl.StreamInlet(found[0], processing_flags=pylsl.proc_clocksync)
info = inlet.info(timeout=30)
sfreq = info.nominal_srate()
# Build it before the first pull: the first Cleaner on a computer compiles its kernels.
cleaner = Cleaner(sfreq, info.get_channel_labels(), refs=arguments.refs, method=arguments.method)
print(f"{', '.join(cleaner.out_names)}: cleaned by {cleaner.method}, {1000 * cleaner.delay:.0f} ms delay")

taken, kept = 0, []
waiting = np.empty(0)  # the stamps of the samples that the cleaner still holds
while taken < arguments.seconds * sfreq:
    chunk, stamps = inlet.pull_chunk(timeout=30, min_samples=1, as_numpy=True)
    if not len(stamps):
        break
    taken += len(chunk)
    cleaned = cleaner.process(chunk)
    # Output sample i is input sample i, so the oldest waiting stamps belong to it.
    stamps, waiting = np.split(np.append(waiting, stamps), [len(cleaned)])
    kept.append((cleaned, stamps))  # a classifier would take them here
kept.append((cleaner.flush(), waiting))

cleaned, stamps = map(np.concatenate, zip(*kept, strict=True))
print(f"{taken} samples in, {len(cleaned)} out with {len(stamps)} stamps, {cleaned.std():.1f} µV RMS")
