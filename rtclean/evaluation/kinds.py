"""The power of each kind of artifact at each electrode (Jurczak 2025, §5.1-5.2)."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from rtclean.decoding.trials import REST, cues
from rtclean.evaluation.measures import TINY
from rtclean.evaluation.scene import Scene
from rtclean.evaluation.spans import EYES, MUSCLE, band_excess, find_artifacts

ARTIFACT_MARKER = "artifact:"
MIN_WINDOWS = 3

Windows = dict[str, list[slice]]  # by kind, with rest first
Powers = dict[str, dict[str, float]]  # kind -> electrode -> the mean of log10 µV²


def windows_by_kind(scene: Scene) -> Windows:
    """Markers such as `artifact:clench` name the kinds. Without those, an artifact's band does."""
    kinds = _by_marker(scene) or _by_band(scene)
    kinds = {kind: windows for kind, windows in kinds.items() if windows}
    return kinds if REST in kinds and len(kinds) > 1 else {}


def powers_by_kind(x: np.ndarray, ch_names: Sequence[str], kinds: Windows) -> Powers:
    powers = {}
    for kind, windows in kinds.items():
        logs = [np.log10(np.mean(x[window] ** 2, axis=0) + TINY) for window in windows]
        powers[kind] = dict(zip(ch_names, np.mean(logs, axis=0).tolist(), strict=True))
    return powers


def most_raised(powers: Powers) -> dict[str, str]:
    """For each kind of artifact, the electrode whose power is furthest above its own power at rest."""
    electrodes = {}
    for kind, own in powers.items():
        if kind != REST:
            rises = {name: power - powers[REST][name] for name, power in own.items()}
            electrodes[kind] = max(rises, key=rises.__getitem__)
    return electrodes


def _by_marker(scene: Scene) -> Windows:
    """The whole seconds of each marked block. A block lasts until the next cue."""
    markers = sorted(cues(scene.eeg.markers), key=lambda marker: marker[0])
    if not any(text.startswith(ARTIFACT_MARKER) for _, text in markers):
        return {}
    size = round(scene.sfreq)
    kinds: Windows = {REST: []}
    for (start, text), (stop, _) in pairwise([*markers, (len(scene.before), "")]):
        if text == REST or text.startswith(ARTIFACT_MARKER):
            kind = text.removeprefix(ARTIFACT_MARKER).strip() or "unnamed"
            windows = [slice(at, at + size) for at in range(start, stop - size + 1, size)]
            kinds.setdefault(kind, []).extend(window for window in windows if scene.usable[window].all())

    # Some kinds show only on a reference. Others are too weak to be found, and keep all of their windows.
    found = scene.artifacts | find_artifacts(scene.references, scene.sfreq, scene.usable)
    for kind, windows in kinds.items():
        if kind == REST:
            typical = [window for window in windows if not found[window].any()]
        else:
            typical = [window for window in windows if found[window].mean() >= 0.5]
        if len(typical) >= MIN_WINDOWS:
            kinds[kind] = typical
    kinds[REST] = kinds[REST] or scene.between
    return kinds


def _by_band(scene: Scene) -> Windows:
    slow = band_excess(scene.baseline.before, scene.sfreq, scene.usable, EYES)
    fast = band_excess(scene.baseline.before, scene.sfreq, scene.usable, MUSCLE)
    kinds: Windows = {REST: scene.between, "eyes or movement": [], "muscle": [], "both at once": []}
    for piece in scene.during:
        peak = max(slow[piece].max(), fast[piece].max())
        # At an artifact's edge neither band may reach 1, and a large artifact spills into the other band.
        threshold = max(min(1, peak), peak / 10)
        if fast[piece].max() < threshold:
            kinds["eyes or movement"].append(piece)
        elif slow[piece].max() < threshold:
            kinds["muscle"].append(piece)
        else:
            kinds["both at once"].append(piece)
    return kinds
