"""What a decoder's decisions come to for a trial. Live and replayed signal go through the same code."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence

import numpy as np

from rtclean.decoding.base import UNSURE, Decision
from rtclean.decoding.speller import FLASH, Grid
from rtclean.experiments.protocol import Cursor, Protocol, Speller
from rtclean.experiments.schedule import Trial

MAX_STEPS = 20  # of the ball, from the middle of the screen to its top or foot
FLASH_TOLERANCE_S = 0.02  # between the stamps of a flash's marker and of its decision


def last_needed(protocol: Protocol, trial: Trial) -> float:
    """A decision with this stamp or a later one completes the trial."""
    _, stop = trial.span
    if isinstance(protocol.blocks[trial.block - 1], Speller) and stop < np.inf:
        last_flash, _ = _flashes(trial)[-1]
        return last_flash - FLASH_TOLERANCE_S
    return stop


def choose(protocol: Protocol, trial: Trial, decisions: Sequence[Decision], rounds: int | None = None) -> str:
    """`decisions` have scores, and rising stamps. With `rounds`, only a speller's first rounds count."""
    block = protocol.blocks[trial.block - 1]
    if isinstance(block, Cursor):
        final_height = height(block, trial, decisions)
        if final_height == 0:
            return UNSURE
        return block.up if final_height > 0 else block.down
    if isinstance(block, Speller):
        grid = Grid(protocol.grid)
        flashes = _flashes(trial)[: (rounds or block.rounds) * grid.n_lines]
        return grid.choose((grid.line(text), _scores_at(decisions, at)) for at, text in flashes)
    start, stop = trial.span
    inside = _between(decisions, start + protocol.settings.window, stop)
    scores = np.sum([decision.scores for decision in inside if decision.scores is not None], axis=0)
    return f"{protocol.freqs[int(scores.argmax())]:g}" if scores.any() else UNSURE


def height(block: Cursor, trial: Trial, decisions: Sequence[Decision]) -> float:
    """Of the ball, from -1 to 1."""
    steps = 0
    for decision in _between(decisions, *trial.span):
        if decision.label == block.up:
            steps = min(steps + 1, MAX_STEPS)
        elif decision.label == block.down:
            steps = max(steps - 1, -MAX_STEPS)
    return steps / MAX_STEPS


def spelt(chosen: Iterable[str | None]) -> str:
    return "".join("?" if choice == UNSURE else choice for choice in chosen if choice)


def _between(decisions: Sequence[Decision], start: float, stop: float) -> Sequence[Decision]:
    first, last = (bisect_right(decisions, at, key=lambda decision: decision.time) for at in (start, stop))
    return decisions[first:last]


def _flashes(trial: Trial) -> list[tuple[float, str]]:
    return [(at, text) for at, text in trial.markers() if text.startswith(FLASH)]


def _scores_at(decisions: Sequence[Decision], at: float) -> np.ndarray:
    """Those of the flash at this time; 0 if it has none."""
    near = _between(decisions, at - FLASH_TOLERANCE_S, at + FLASH_TOLERANCE_S)
    scores = min(near, key=lambda decision: abs(decision.time - at)).scores if near else None
    return np.zeros(2) if scores is None else scores
