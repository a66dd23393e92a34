"""Draws docs/before-after.png: real blinks and clenches on an OpenBCI Cyton, through the default cleaner."""

import matplotlib.pyplot as plt
import numpy as np

from rtclean import Cleaner
from rtclean.io import load_signal
from scripts.peers import ROOT, SHARED

SPAN_S, LANE_UV = (74, 87), 160

eeg = load_signal(SHARED / "data/files/openbci-v6-jaw-blink.txt")
result = Cleaner(eeg.sfreq, eeg.ch_names).step(eeg.data)
rows = np.arange(*(round(s * eeg.sfreq) for s in SPAN_S))
lanes = -LANE_UV * np.arange(result.data.shape[1])
figure, axes = plt.subplots(1, 2, figsize=(11, 4), sharey=True, layout="constrained")
panels = [("Band-pass and notch", result.filtered, "#b5482f"), ("wiener-net", result.data, "#1f5f8b")]
for axis, (title, data, colour) in zip(axes, panels, strict=True):
    axis.plot(rows / eeg.sfreq, data[rows] + lanes, color=colour, linewidth=0.5)
    axis.set(title=title, xlabel="Time, s", xlim=SPAN_S, ylim=(lanes[-1] - LANE_UV, 1.5 * LANE_UV))
    axis.spines[["top", "right"]].set_visible(False)
axes[0].set_yticks(lanes, [f"{i + 1}" for i in range(len(lanes))])
axes[0].set_ylabel(f"Channel, {LANE_UV} µV apart")
figure.savefig(ROOT / "docs" / "before-after.png", dpi=100)
