"""The power of each kind of artifact at each electrode (Jurczak 2025, §5.1-5.2)."""

from collections.abc import Mapping, Sequence

import numpy as np

from rtclean.decoding.trials import REST, cues
from rtclean.evaluation.measures import TINY, Pieces
from rtclean.evaluation.scene import Scene
from rtclean.evaluation.spans import band_excess, find_artifacts

ARTIFACT_MARKER = "artifact:"
FOUND_KINDS = {(True, False): "eyes or movement", (False, True): "muscle", (True, True): "both at once"}
FEWEST_WINDOWS = 3

Powers = dict[str, dict[str, float]]  # kind -> electrode -> the mean of log10 µV²


def windows_by_kind(scene: Scene) -> dict[str, Pieces]:
    """Rest first. Markers such as `artifact:clench` name the kinds, and otherwise their band does."""
    kinds = _marked(scene) or _found(scene)
    kinds = {kind: windows for kind, windows in kinds.items() if windows}
    return kinds if REST in kinds and len(kinds) > 1 else {}


def powers_by_kind(x: np.ndarray, names: Sequence[str], kinds: dict[str, Pieces]) -> Powers:
    means = {
        kind: np.mean([np.log10(np.mean(x[window] ** 2, axis=0) + TINY) for window in windows], axis=0)
        for kind, windows in kinds.items()
    }
    return {kind: dict(zip(names, logs.tolist(), strict=True)) for kind, logs in means.items()}


def above_rest(logs: Mapping[str, float], uncleaned: Powers) -> dict[str, float]:
    """One kind's powers, in dB over those of the uncleaned signal at rest."""
    return {name: 10 * (value - uncleaned[REST][name]) for name, value in logs.items()}


def _marked(scene: Scene) -> dict[str, Pieces]:
    """The whole seconds of each block, which lasts until the next cue."""
    marks, size = sorted(cues(scene.eeg.markers), key=lambda marker: marker[0]), round(scene.sfreq)
    if not any(text.startswith(ARTIFACT_MARKER) for _, text in marks):
        return {}
    blocks: dict[str, list[slice]] = {REST: []}
    for (start, text), (stop, _) in zip(marks, [*marks[1:], (len(scene.before), "")], strict=True):
        if text == REST or text.startswith(ARTIFACT_MARKER):
            seconds = (slice(at, at + size) for at in range(start, stop - size + 1, size))
            kind = text.removeprefix(ARTIFACT_MARKER).strip() or "unnamed"
            blocks.setdefault(kind, []).extend(s for s in seconds if scene.sound[s].all())
    # Some kinds show on a reference alone, and some are too weak to be found at all.
    found = scene.artifacts | find_artifacts(scene.references, scene.sfreq, scene.sound)
    kinds: dict[str, Pieces] = {}
    for kind, block in blocks.items():
        fitting = [s for s in block if (not found[s].any() if kind == REST else found[s].mean() >= 0.5)]
        kinds[kind] = fitting if len(fitting) >= FEWEST_WINDOWS else block
    return kinds | {REST: kinds[REST] or scene.between}


def _found(scene: Scene) -> dict[str, Pieces]:
    excess = band_excess(scene.measured(scene.before), scene.sfreq, scene.sound)
    kinds: dict[str, list[slice]] = {REST: scene.between, **{kind: [] for kind in FOUND_KINDS.values()}}
    for piece in scene.during:
        peaks = excess[piece].max(axis=0)
        # At an artifact's edge neither band may reach 1, and a large artifact spills into the other.
        slow, fast = (peaks >= max(min(1, peaks.max()), peaks.max() / 10)).tolist()
        kinds[FOUND_KINDS[slow, fast]].append(piece)
    return dict(kinds)
