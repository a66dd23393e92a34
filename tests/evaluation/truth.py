"""Recordings whose right advice is known: real clean EEG, real artifacts, and methods of known effect.

The tests use a few of them, and scripts/quality/advice.py all.
"""

from functools import cache

import numpy as np
from scipy import signal

from rtclean.channels.positions import positions
from rtclean.evaluation.advice import advise
from rtclean.evaluation.comparison import Output, compare_outputs
from rtclean.evaluation.scene import set_scene
from rtclean.settings import load_settings
from rtclean.signal import Signal
from tests.helpers import SHARED

DATA = SHARED / "data"
SECONDS = 59
CAP = ["Fp1", "Fp2", "F7", "F3", "F4", "F8", "T7", "C3", "Cz", "C4", "T8", "P3", "P4", "O1", "O2"]


def clean_eeg(file, channels=None):
    stored = np.load(DATA / file)
    names, sfreq = stored["ch_names"].tolist(), float(stored["sfreq"])
    channels = channels or names
    data = stored["data"][: round(SECONDS * sfreq), [names.index(name) for name in channels]]
    return Signal(data.astype(float), sfreq, tuple(channels))


def _moved(x, sfreq, names, eeg):
    """At the rate of `eeg`, with each of its channels taken from the nearest of `names`."""
    nearest = (positions(eeg.ch_names) @ positions(names).T).argmax(axis=1)
    return signal.resample_poly(x[:, nearest], round(eeg.sfreq), round(sfreq), axis=0)


def _tapered(x):
    return x * signal.windows.tukey(len(x), 0.2)[:, None]


@cache
def _mean_blink():
    stored = np.load(DATA / "mi/train/S003R04.npz")
    x, names = stored["data"].astype(float), stored["ch_names"].tolist()
    peaks = signal.find_peaks(x[:, names.index("Fp1")], prominence=300, distance=120)[0][1:-1]
    blink = np.mean([x[at - 40 : at + 120] for at in peaks], axis=0)
    return _tapered(blink - np.linspace(blink[0], blink[-1], len(blink))), 160, names


@cache
def _faces():
    stored = np.load(DATA / "artifacts/face-train.npz")
    return stored["data"].astype(float), stored["kinds"], stored["ch_names"].tolist()


def blink(eeg, rng):
    return _moved(*_mean_blink(), eeg)


def face(eeg, rng):
    epochs, kinds, names = _faces()
    x = rng.choice(epochs[np.isin(kinds, ["eyebrows", "scrunch", "hardblink"])])
    return _moved(_tapered(signal.detrend(x, axis=0)), 256, names, eeg)


@cache
def _jaw_emg():
    stored = np.load(DATA / "artifacts/train/glasgow-22-jaw.npz")
    x = signal.sosfiltfilt(signal.butter(2, 12, "highpass", fs=1000, output="sos"), stored["data"][:, 1])
    return np.concatenate([x[a:b] / x[a:b].std() for a, b in stored["spans"]])


def clench(eeg, rng, seconds=1.0):
    """Three stretches of real chin EMG, mixed over the channels at about 50 µV."""
    emg = signal.resample_poly(_jaw_emg(), round(eeg.sfreq), 1000)
    at = rng.integers(len(emg), size=3) + np.arange(round(seconds * eeg.sfreq))[:, None]
    x = emg.take(at, mode="wrap") @ np.random.default_rng(0).normal(0, 30, (3, len(eeg.ch_names)))
    return x / emg.std() * signal.windows.tukey(len(x), 0.2 / seconds)[:, None]


def _every(seconds, make, sizes=(1.0,), first=3.0):
    def events(eeg, rng):
        times = np.arange(first, SECONDS - 2, seconds)
        return [(at, sizes[k % len(sizes)] * make(eeg, rng)) for k, at in enumerate(times)]

    return events


def _held(eeg, rng):
    return [(7, clench(eeg, rng, 24)), (35, clench(eeg, rng, 23))]


def _tense(eeg, rng):
    return [(0, 0.4 * clench(eeg, rng, SECONDS)), *_every(4, blink)(eeg, rng)]


# Each gives (seconds, samples) of what is added.
ARTIFACTS = {
    "none": lambda eeg, rng: [],
    "blinks": _every(4, blink),
    "rapid blinks": _every(1.7, blink),
    "blinks, most of them faint": _every(1.9, blink, (1, 0.12, 0.2, 0.15)),
    "faces": _every(4.5, face),
    "clenches": _every(3.5, clench),
    "clenches and faint blinks": lambda *a: _every(6, clench)(*a) + _every(3, blink, (0.15,), 4.7)(*a),
    "held clenches": _held,
    "blinks over steady tension": _tense,
}


def contaminated(eeg, artifacts, seed=0):
    """The scene that `evaluate` would set, and the true EEG in the form of its `before`."""
    data = eeg.data.copy()
    for seconds, x in ARTIFACTS[artifacts](eeg, np.random.default_rng(seed)):
        part = data[round(seconds * eeg.sfreq) :][: len(x)]
        part += x[: len(part)]
    settings = load_settings(flags={"mains": 60 if eeg.sfreq == 160 else 50})
    scene = set_scene(Signal(data, eeg.sfreq, eeg.ch_names), settings)
    return scene, settings.cleaner(eeg.sfreq, eeg.ch_names, (), "none").process(eeg.data)


def methods(before, truth, sfreq):
    """The outputs of methods that help, that do nothing, and that harm: three mappings by name."""

    def filtered(x, kind, edges):
        return signal.sosfiltfilt(signal.butter(3, edges, kind, fs=sfreq, output="sos"), x, axis=0)

    artifact, rng = before - truth, np.random.default_rng(0)
    third = (np.arange(len(truth)) / sfreq % 6 < 2)[:, None]
    helping = {
        "perfect": truth,
        "removes four fifths": truth + 0.2 * artifact,
        "removes half": truth + 0.5 * artifact,
        "shrinks by 5%": 0.95 * truth,
    }
    idle = {"copies": before.copy(), "removes 2%": before - 0.02 * artifact}
    # Most of these remove every artifact too, so that only their harm speaks against them.
    harming = {
        "writes zeros": 0 * truth,
        "halves the EEG": 0.5 * truth,
        "drops slow waves": filtered(truth, "highpass", 7),
        "drops fast waves": filtered(truth, "lowpass", 9),
        "drops alpha": filtered(truth, "bandstop", (7, 13)),
        "adds noise": truth + rng.normal(0, 0.5 * truth.std(), truth.shape),
        "blanks a third": truth * ~third,
        "swaps channels": truth[:, ::-1],
        "enlarges artifacts": truth + 1.5 * artifact,
    }
    return helping, idle, harming


def verdicts(scene, truth):
    """For each method against no cleaning, and for all together: "right", "wrong" or "unsure".

    The advice should name a method that helps, and never another. "unsure" is no advice where one helps.
    """
    helping, idle, harming = methods(scene.before, truth, scene.sfreq)
    outputs = (Output(name, x) for name, x in (helping | idle | harming).items())
    comparison = compare_outputs(scene, outputs)
    good = set(helping) if not np.allclose(scene.before, truth) else set()
    found = {}
    for name in [*helping, *idle, *harming, "all"]:
        compared = comparison.results if name == "all" else ("none", name)
        rivals = {rival: comparison.results[rival].evidence for rival in compared}
        advised = advise(rivals, scene.share, scene.baseline.quiet_seconds).method
        right = good & set(rivals) or {"none", None}
        if advised in right:
            found[name] = "right"
        else:
            found[name] = "wrong" if advised else "unsure"
    return found
