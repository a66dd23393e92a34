"""What a decoder's decisions come to for a trial. Live and replayed signal go through the same code."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence

import numpy as np

from rtclean.decoding.base import UNSURE, Decision
from rtclean.decoding.speller import Grid, log_odds
from rtclean.experiments.protocol import Cursor, Protocol, Speller
from rtclean.experiments.schedule import Trial

STEPS = 40  # from the foot of the screen to its top
SAME_S = 0.02  # between a flash's marker and its decision


def last_needed(protocol: Protocol, trial: Trial) -> float:
    """A decision with this stamp or a later one completes the trial."""
    block, stop = protocol.blocks[trial.block - 1], trial.span[1]
    if isinstance(block, Speller) and stop < np.inf:
        return _flashes(protocol, trial)[-1][0] - SAME_S
    return stop


def choose(protocol: Protocol, trial: Trial, decisions: Sequence[Decision], rounds: int | None = None) -> str:
    """`decisions` have scores, and rising stamps. `rounds` keeps to the speller's first few."""
    block, (start, stop) = protocol.blocks[trial.block - 1], trial.span
    if isinstance(block, Cursor):
        side = height(block, trial, decisions)
        return block.up if side > 0 else block.down if side < 0 else UNSURE
    if isinstance(block, Speller):
        return _symbol(protocol, trial, decisions, rounds or block.rounds)
    within = _between(decisions, start + protocol.settings.window, stop)
    scores = np.sum([decision.scores for decision in within if decision.scores is not None], axis=0)
    return f"{protocol.freqs[int(scores.argmax())]:g}" if scores.any() else UNSURE


def height(block: Cursor, trial: Trial, decisions: Sequence[Decision]) -> float:
    """Of the ball, from -1 to 1."""
    steps = 0
    for decision in _between(decisions, *trial.span):
        steps += (decision.label == block.up) - (decision.label == block.down)
        steps = min(max(steps, -STEPS // 2), STEPS // 2)
    return 2 * steps / STEPS


def spelt(chosen: Iterable[str | None]) -> str:
    return "".join("?" if choice == UNSURE else choice or "" for choice in chosen)


def _between(decisions: Sequence[Decision], start: float, stop: float) -> Sequence[Decision]:
    first, last = (bisect_right(decisions, at, key=lambda decision: decision.stamp) for at in (start, stop))
    return decisions[first:last]


def _flashes(protocol: Protocol, trial: Trial) -> list[tuple[float, int]]:
    grid = Grid(protocol.grid)
    return [(at, line) for at, text in trial.markers() if (line := grid.line(text)) is not None]


def _symbol(protocol: Protocol, trial: Trial, decisions: Sequence[Decision], rounds: int) -> str:
    grid, lines, odds = Grid(protocol.grid), [], []
    for at, line in _flashes(protocol, trial)[: rounds * (grid.rows + grid.columns)]:
        near = _between(decisions, at - SAME_S, at + SAME_S)
        scores = min(near, key=lambda decision: abs(decision.stamp - at)).scores if near else None
        if scores is not None and scores.any():
            lines.append(line)
            odds.append(log_odds(scores))
    return grid.symbols[grid.scores(np.array(lines), np.array(odds)).argmax()] if lines else UNSURE
