"""Trains a pyRiemann pipeline on a recording, and runs it live. Needs `pip install pyriemann`.

rtclean clean hands.edf -o hands_raw.fif --as-live
python examples/own_classifier.py hands_raw.fif lsl:amp-clean
"""

import sys

import mne
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

import rtclean

mne.set_log_level("error")
raw = mne.io.read_raw(sys.argv[1], preload=True).pick("eeg")
events, codes = mne.events_from_annotations(raw, regexp="left|right|rest")
epochs = mne.Epochs(raw, events, codes, tmin=1, tmax=3, baseline=None, preload=True)
names = {code: str(name) for name, code in codes.items()}

band_pass = mne.decoding.TemporalFilter(8, 30, raw.info["sfreq"], method="iir")
model = make_pipeline(band_pass, Covariances("oas"), TangentSpace(), LogisticRegression())
model.fit(epochs.get_data(), [names[code] for code in epochs.events[:, 2]])

for decision in rtclean.decode(sys.argv[2], model, window=2, channels=raw.ch_names):
    if decision.command:
        print("Command:", decision.command, flush=True)
