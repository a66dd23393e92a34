"""The page on which an operator reviews the components of an ICA calibration."""

from typing import NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from scipy import ndimage, signal

from rtclean.evaluation import markup
from rtclean.evaluation.drawing import COLOURS, INK, PLAIN, RAW, short_name
from rtclean.evaluation.markup import text
from rtclean.evaluation.scalp import head, placed
from rtclean.methods.ica.calibration import IcaCalibration, StoredComponent

KICKER = "rtclean ICA review"
SHOWN_S = 20.0
EYE_TESTS = {
    "Sideways": ("side_excess", "side_ratio", "opposed"),
    "Up and down": ("front_excess", "front_ratio", "coincidence"),
}
GUIDE = {
    "Blinks": "A map at the forehead, and tall spikes.",
    "Glances": "Opposite signs beside the two eyes, and square steps.",
    "Muscle": "A map at the rim or on one electrode, bursts, and a spectrum that stays level above 20 Hz.",
    "Brain": "A broad, smooth map, and a spectrum that falls, often with a peak near 10 Hz. Keep these.",
    "Doubtful": "It passes two of three eye tests, has a spectrum near the limit for muscle, or is kept "
    "although it comes in large bursts.",
    "The figures": f"Each shows the {SHOWN_S:g} s around the component's largest moment, and the channel "
    "that it affects most, with it and wholly without it.",
    "Removal": "What the rule removes is subtracted only while it is well above its resting size. Any other "
    "that you remove is subtracted all the time.",
}


class View(NamedTuple):
    component: StoredComponent
    eeg: list[str]
    x: np.ndarray  # (samples, channels) as the fit saw it, with the references last
    sfreq: float


def render(calibration: IcaCalibration, x: np.ndarray, file: str, command: str) -> str:
    """`x` is what `prepared` gives for the recording, and `command` an example of a review."""
    components = calibration.components()
    removed = {c.number for c in calibration.artifacts}
    groups = {
        "Doubtful": [c for c in components if c.doubt],
        "Removed": [c for c in components if not c.doubt and c.number in removed],
        "Kept": [c for c in components if not c.doubt and c.number not in removed],
    }
    doubtful = ", ".join(str(c.number) for c in groups["Doubtful"])
    top = (
        text("h2", f"{len(removed)} of {len(components)} components are removed"),
        text("p", f"Doubtful, and shown first: {doubtful}." if doubtful else "None is doubtful."),
        text("p", "To remove or keep any by number, with no refit:"),
        f"<p>{text('code', command)}</p>",
        text("p", "Add the recording to that command, and the new calibration gets a page too.", "quiet"),
    )
    sections = (
        markup.section(
            title,
            *(_card(View(c, calibration.eeg, x, calibration.sfreq), c.number in removed) for c in group),
        )
        for title, group in groups.items()
        if group
    )
    facts = (
        f"{len(x) / calibration.sfreq:.0f} s at {calibration.sfreq:g} Hz · "
        f"{len(calibration.eeg)} EEG channels · {calibration.algorithm} · numbered by size"
    )
    return markup.document(
        KICKER,
        f"Components of {file}",
        facts,
        f"<section id=verdict>{''.join(top)}</section>",
        *sections,
        markup.section("How to judge them", markup.terms(GUIDE)),
    )


def _card(view: View, removed: bool) -> str:
    c = view.component
    verdict = "kept" if not removed else "removed" + f" as {c.kind}" * (c.kind != "other")
    badge = text("span", f"{verdict}, by the {c.decided_by}", "removed" if removed else "kept")
    tests = [
        f"{title} eye tests: {sum(c.tests[name] for name in names)} of 3."
        for title, names in EYE_TESTS.items()
        if names[0] in c.tests
    ] or ["No eye tests: they need 10-20 names, both near the eyes and far from them."]
    tests.append(f"Spectrum of muscle: {'yes' if c.tests.get('muscle') else 'no'}.")
    if "reference" in c.tests:
        tests.append(f"Shown by a reference: {'yes' if c.tests['reference'] else 'no'}.")
    caption = " ".join(tests) + f" Doubtful, since it {c.doubt}." * bool(c.doubt)
    drawn = markup.figure(_draw, view, caption)
    return f"<article id=component-{c.number}><h3>Component {c.number} {badge}</h3>{drawn}</article>"


def _draw(figure: Figure, view: View) -> None:
    # Placed by hand: a layout engine would take longer than all the rest, for up to 64 of these.
    figure.set_layout_engine("none")
    figure.set_figheight(2.3)
    boxes = (
        (0, 0.08, 0.17, 0.84),
        (0.235, 0.62, 0.53, 0.28),
        (0.235, 0.12, 0.53, 0.38),
        (0.825, 0.2, 0.165, 0.7),
    )
    scalp, upper, lower, spectrum = (figure.add_axes(box) for box in boxes)
    mixing, sfreq = np.array(view.component.mixing), view.sfreq
    course = view.x @ view.component.unmixing
    course -= np.median(course)
    channel = int(np.abs(mixing).argmax())
    # ICA leaves the sign open; this way the course looks like the channel.
    course, mixing = course * mixing[channel], mixing / (mixing[channel] or 1)

    if placed(view.eeg).any():
        head(scalp, view.eeg, mixing, ScalarMappable(Normalize(-1, 1), "RdBu_r"), named=False)
    else:
        largest = np.sort(np.argsort(-np.abs(mixing))[:8])
        scalp.set_position((0.095, 0.12, 0.085, 0.78))
        scalp.barh(range(len(largest)), mixing[largest], color=COLOURS[0])
        scalp.set_yticks(range(len(largest)), [short_name(view.eeg[i])[-14:] for i in largest], size=8)
        scalp.set(xlim=(-1, 1), xticks=[-1, 0, 1], ylim=(len(largest) - 0.5, -0.5))

    size = min(len(course), round(SHOWN_S * sfreq))
    settled = min(round(2 * sfreq), len(course) - size)  # the prefilter rings at first
    peak = settled + ndimage.uniform_filter1d(course[settled:] ** 2, round(sfreq)).argmax()
    shown = np.arange(size) + np.clip(peak - size // 2, settled, len(course) - size)
    time, trace = shown / sfreq, view.x[shown, channel] - np.median(view.x[:, channel])
    upper.plot(time, course[shown], color=INK, lw=0.5)
    lower.plot(time, trace, color=RAW, lw=0.5)
    lower.plot(time, trace - course[shown], color=COLOURS[0], lw=0.5)
    upper.set(xlim=time[[0, -1]], xticks=[])
    lower.set(xlim=time[[0, -1]])
    lower.xaxis.set_major_formatter("{x:g} s")

    freqs, density = signal.welch(course, sfreq, nperseg=round(2 * sfreq))
    band = (freqs >= 1) & (freqs <= min(100, 0.45 * sfreq))
    spectrum.semilogx(freqs[band], 10 * np.log10(density[band] + 1e-30), color=INK, lw=1)
    spectrum.set_xticks([f for f in (1, 3, 10, 30, 100) if f <= freqs[band][-1]])
    spectrum.xaxis.set(major_formatter=PLAIN, minor_locator=NullLocator())
    spectrum.set_xlabel("Hz", labelpad=0)
    name = short_name(view.eeg[channel])
    titles = (
        f"The component at {name}, µV",
        f"{name} with it (orange) and without it (blue), µV",
        "Spectrum, dB",
    )
    for ax, title in zip((upper, lower, spectrum), titles, strict=True):
        ax.set_title(title, size=9.5, weight="normal", y=1, pad=3)
        ax.tick_params(labelsize=8.5)
