"""Cuts MNE epochs out of the cleaned stream at its markers. Needs `pip install mne-lsl`.

    rtclean run sim
    python examples/mne_lsl_epochs.py sim-clean

mne-lsl's EpochsStream takes only numbers as events. rtclean's markers are text, so they come through a
plain inlet, and each epoch is cut from the StreamLSL's buffer.
"""

import argparse
import time

import mne
import numpy as np
from mne_lsl.lsl import StreamInlet, resolve_streams
from mne_lsl.stream import StreamLSL

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("name", help="the stream that rtclean publishes")
parser.add_argument("--epochs", type=int, default=3)
parser.add_argument("--length", type=float, default=4, help="seconds from each marker on")
arguments = parser.parse_args()
mne.set_log_level("WARNING")

stream = StreamLSL(bufsize=arguments.length + 20, name=arguments.name)
stream.connect(acquisition_delay=0.05, processing_flags=["clocksync"], timeout=30)
found = resolve_streams(timeout=30, name=f"{arguments.name}-markers")
markers = StreamInlet(found[0], processing_flags=["clocksync"])
markers.open_stream(timeout=30)
sfreq = stream.info["sfreq"]
size = round(arguments.length * sfreq)

pieces, labels = [], []
while len(pieces) < arguments.epochs:
    text, onset = markers.pull_sample(timeout=1)
    if onset is None or text[0].startswith("rtclean:"):  # the service's own notes are not cues
        continue
    # Cleaned samples keep their acquisition stamps, so a marker needs no correction for the delay.
    data, stamps = stream.get_data()
    while stamps[-1] < onset + arguments.length:
        time.sleep(0.05)
        data, stamps = stream.get_data()
    first = np.argmin(np.abs(stamps - onset))
    if abs(stamps[first] - onset) < 1 / sfreq and first + size <= len(stamps):  # else there was a gap
        pieces.append(1e-6 * data[:, first : first + size])  # MNE works in volts
        labels.append(text[0])
info = mne.create_info(stream.ch_names, sfreq, "eeg")
stream.disconnect()

event_id = {label: code for code, label in enumerate(sorted(set(labels)), 1)}
events = np.array([(i * size, 0, event_id[label]) for i, label in enumerate(labels)])
epochs = mne.EpochsArray(np.array(pieces), info, events, event_id=event_id)
for label in event_id:
    spectrum = epochs[label].compute_psd("welch", fmin=12, fmax=30, n_fft=size)
    peak = spectrum.freqs[spectrum.get_data().mean(axis=(0, 1)).argmax()]
    print(f"marker {label}: {len(epochs[label])} epochs, strongest at {peak:g} Hz")
