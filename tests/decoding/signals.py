"""Marked recordings whose right answers are known."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rtclean.channels.names import Channel
from rtclean.io.xdf_writer import XdfStream, file_header
from rtclean.signal import Signal
from tests.helpers import band_noise

SFREQ = 128
MOTOR = ["F3", "C3", "Cz", "C4", "Pz"]
VISUAL = ["O1", "Oz", "O2", "Cz"]
FREQS = (13, 17, 21)
QUIET_AT = {"left": "C4", "right": "C3", "feet": "Cz"}


def marked(data, markers=(), ch_names=MOTOR):
    return Signal(data, SFREQ, tuple(ch_names), markers=markers)


def flicker(freq, seconds=2.0, sfreq=SFREQ, size=4.0, seed=0):
    """(samples, VISUAL) in µV: noise, and a response at `freq` on the first three channels."""
    rng, n = np.random.default_rng(seed), round(seconds * sfreq)
    phase = 2 * np.pi * freq * np.arange(n) / sfreq + rng.uniform(0, 6)
    response = np.outer(np.sin(phase) + 0.3 * np.sin(2 * phase), [0.7, 1, 0.7, 0])
    return 8 * band_noise(rng, n, len(VISUAL), sfreq, 1, 40) + size * response


def flicker_run(trials=9, seconds=5, size=4.0):
    freqs = [FREQS[i % len(FREQS)] for i in range(trials)]
    data = np.vstack([flicker(freq, seconds, size=size, seed=i) for i, freq in enumerate(freqs)])
    return marked(data, [(round(i * seconds * SFREQ), str(freq)) for i, freq in enumerate(freqs)], VISUAL)


def imagery(label, seconds=2.0, seed=0):
    """(samples, MOTOR) in µV. The mu rhythm fades over the limb that is imagined."""
    rng, n = np.random.default_rng(seed), round(seconds * SFREQ)
    mu = [12.0 * (name[0] == "C" and name != QUIET_AT[label]) for name in MOTOR]
    return 4 * band_noise(rng, n, 5, SFREQ, 1, 40) + band_noise(rng, n, 5, SFREQ, 10, 12) * mu


def imagery_run(labels=("left", "right"), each=6, seed=0):
    order = list(labels) * each
    data = np.vstack([imagery(label, 4, 1000 * (seed + 1) + i) for i, label in enumerate(order)])
    return marked(data, [(4 * SFREQ * i, label) for i, label in enumerate(order)])


def flashes(markers, seconds, size=5.0, seed=0):
    """(samples, MOTOR) in µV, with a P300 over the back of the head after each sample in `markers`."""
    rng, n = np.random.default_rng(seed), round(seconds * SFREQ)
    data = 6 * band_noise(rng, n, len(MOTOR), SFREQ, 1, 40)
    wave = size * np.exp(-0.5 * ((np.arange(SFREQ) / SFREQ - 0.33) / 0.05) ** 2)
    for at in markers:
        data[at : at + SFREQ] += np.outer(wave, [0.1, 0.5, 0.9, 0.5, 1])[: n - at]
    return data


def oddball_run(count=150, size=8.0, seed=0, names=("other", "target")):
    rng = np.random.default_rng(seed)
    onsets, rare = 10 + 32 * np.arange(count), rng.permutation(np.arange(count) % 5 == 0)
    data = flashes(onsets[rare], count / 4 + 1.5, size, seed)
    return marked(data, [(int(at), names[int(k)]) for at, k in zip(onsets, rare, strict=True)])


def speller_run(text, rounds=4, size=8.0, seed=0, cued=True):
    """Flashes 21 samples apart on the usual grid. With `cued`, markers begin and end each symbol."""
    rng, markers, targets, at = np.random.default_rng(seed), [], [], 0
    for symbol in text:
        row, column = divmod("ABCDEFGHIJKLMNOPQRSTUVWXYZ123456789_".index(symbol), 6)
        if cued:
            markers.append((at, f"rtclean:symbol {symbol}"))
        at += SFREQ
        for line in np.concatenate([rng.permutation(12) for _ in range(rounds)]):
            markers.append((at, f"rtclean:flash {'row' if line < 6 else 'column'} {line % 6 + 1}"))
            if line in (row, 6 + column):
                targets.append(at)
            at += 21
        if cued:
            markers.append((at, "rest"))
        at += SFREQ
    return marked(flashes(targets, at / SFREQ, size, seed), markers)


def recordings(*runs):
    return [replace(run, name=f"{letter}.npz") for letter, run in zip("abcd", runs, strict=False)]


def save(path, run, ch_names, sfreq=SFREQ):
    onsets, labels = [at for at, _ in run.markers], [text for _, text in run.markers]
    np.savez(path, data=run.data, sfreq=sfreq, ch_names=ch_names, onsets=onsets, labels=labels)
    return str(path)


def session(path, run, ch_names, provenance):
    """An XDF file as `run --record` leaves it, with the streams amp and amp-clean. Both hold `run`."""
    channels = [Channel(name, "EEG", "microvolts") for name in ch_names]
    stamps, (onsets, texts) = np.arange(len(run.data)) / SFREQ, zip(*run.markers, strict=True)
    streams = [
        (XdfStream(1, "amp", "raw", SFREQ, channels), stamps, run.data),
        (XdfStream(2, "amp-clean", "clean", SFREQ, channels, "", provenance), stamps, run.data),
        (XdfStream(3, "cues", "markers", 0, [Channel("marker")]), stamps[[*onsets]], np.array(texts, object)),
    ]
    Path(path).write_bytes(file_header() + b"".join(s.header() + s.samples(*rest) for s, *rest in streams))
    return str(path)
