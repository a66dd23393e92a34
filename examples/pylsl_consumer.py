"""Reads the cleaned stream with pylsl alone, and prints each second's size and age.

rtclean run sim
python examples/pylsl_consumer.py sim-clean
"""

import argparse

import numpy as np
import pylsl

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("name", help="the stream that rtclean publishes")
parser.add_argument("--seconds", type=int, default=10)
arguments = parser.parse_args()

found = pylsl.resolve_byprop("name", arguments.name, timeout=30)
if not found:
    raise SystemExit(f"No LSL stream is named {arguments.name}. Is `rtclean run` running?")
# proc_clocksync brings the stamps onto this computer's clock if rtclean runs on another.
inlet = pylsl.StreamInlet(found[0], processing_flags=pylsl.proc_clocksync)
info = inlet.info(timeout=30)
labels, about = info.get_channel_labels(), info.desc().child("rtclean")
print(
    f"{', '.join(labels)}: cleaned by {about.child_value('method')}, {about.child_value('delay_ms')} ms delay"
)

for _ in range(arguments.seconds):
    # (samples, channels) in µV. A stamp says when its sample was acquired, not when it was cleaned.
    data, stamps = inlet.pull_chunk(timeout=30, max_samples=round(info.nominal_srate()), as_numpy=True)
    if not len(stamps):
        raise SystemExit("The stream has stopped.")
    age_ms = 1000 * (pylsl.local_clock() - stamps[-1])
    print(f"{len(data)} samples, {np.sqrt(np.mean(data**2)):.1f} µV RMS, the newest {age_ms:.1f} ms old")
