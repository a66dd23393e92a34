"""How far a session has come."""

from dataclasses import replace
from itertools import accumulate

from rtclean.experiments import choices, schedule
from rtclean.experiments.protocol import Protocol, Speller
from rtclean.experiments.schedule import Trial
from rtclean.experiments.texts import fill


class Progress:
    """The trials that are kept are always the first of those planned, so a spoilt one comes next again.

    Attributes:
        planned: The trials of all blocks, in their order.
        shown: Every one that began, the spoilt ones too.
    """

    def __init__(self, protocol: Protocol) -> None:
        self._protocol = protocol
        self.planned = [trial for block in schedule.plan(protocol) for trial in block]
        self.shown: list[Trial] = []
        self._starts = [0.0, *accumulate(trial.seconds for trial in self.planned)]

    @property
    def kept(self) -> list[Trial]:
        return [trial for trial in self.shown if not trial.spoilt]

    def upcoming(self) -> Trial | None:
        """A new showing of the first trial that is not kept; None after the last."""
        n_kept = len(self.kept)
        return replace(self.planned[n_kept], onsets=[]) if n_kept < len(self.planned) else None

    def introduction(self, trial: Trial) -> Trial:
        """The instruction that leads up to this trial."""
        n_before = sum(other.block == trial.block for other in self.planned[: trial.number - 1])
        done = self._starts[trial.number - 1] / self._starts[-1]
        return schedule.introduction(self._protocol, trial.block, n_before, done)

    def ends_block(self, trial: Trial) -> bool:
        return trial.number == len(self.planned) or self.planned[trial.number].block != trial.block

    def seconds_from(self, trial: Trial) -> float:
        """From its start to the session's end, with the instructions of later blocks."""
        intros = sum(block.intro for block in self._protocol.blocks[trial.block :])
        return self._starts[-1] - self._starts[trial.number - 1] + intros

    def score(self, block: int | None = None) -> tuple[int, int]:
        """The hits, and the trials that were decoded and have a right answer. Of one block, or of all."""
        scored = [t for t in self.kept if t.cue and t.choice is not None and block in (None, t.block)]
        return sum(trial.choice == trial.cue for trial in scored), len(scored)

    def spelt(self, block: int) -> str:
        return choices.spelt(trial.choice for trial in self.kept if trial.block == block)

    def outcome(self, block: int) -> str:
        """What the participant has achieved in a block, in the protocol's words; empty if nothing."""
        texts = self._protocol.texts
        if isinstance(self._protocol.blocks[block - 1], Speller):
            return fill(texts.spelt, text=self.spelt(block)) if self.spelt(block) else ""
        hits, scored = self.score(block)
        return fill(texts.hits, hits=hits, trials=scored) if scored else ""
