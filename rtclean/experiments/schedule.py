"""From a protocol's blocks to trials, each a list of steps that the page shows frame by frame."""

import math
import random
import string
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import cycle, islice
from typing import Any, NamedTuple, TypeVar

from rtclean.chunk import StampedMarker
from rtclean.decoding.speller import FLASH, SYMBOL
from rtclean.decoding.trials import REST, TRIAL
from rtclean.experiments.protocol import Block, Cue, Cursor, Flicker, Prompt, Protocol, Speller

T = TypeVar("T")
View = dict[str, Any]  # what stimuli.js draws
CLENCH, CLENCH_EVERY_S = "rtclean:clench", (2.0, 3.0)
PUZZLE_S, PUZZLE_SIZE, PUZZLE_WORDS = 60.0, 10, 6
CROSS: View = {"sign": "cross"}


class Step(NamedTuple):
    seconds: float
    view: View
    markers: tuple[str, ...] = ()  # sent with its first frame
    task: bool = False  # the person is doing what the cue asks
    signal: str = ""  # "beep" or "chime", at its start


@dataclass
class Trial:
    """One showing. A spoilt trial is shown again as a new one.

    Attributes:
        block: Counted from 1; 0 for the instruction before a block.
        cue: The right answer; empty where only the person knows it.
        onsets: The LSL time of each step's first frame so far, and last that of the end.
        choice: What the live decoder made of it.
    """

    block: int
    cue: str
    steps: list[Step]
    onsets: list[float] = field(default_factory=list)
    dropped: int = 0
    refresh: float = 0.0
    choice: str | None = None
    spoilt: str = ""

    @property
    def seconds(self) -> float:
        return sum(step.seconds for step in self.steps)

    @property
    def span(self) -> tuple[float, float]:
        """When the task began and ended; inf for what is yet to come."""
        tasks = [i for i, step in enumerate(self.steps) if step.task] or [len(self.steps) - 1]
        start, stop = (
            self.onsets[i] if i < len(self.onsets) else math.inf for i in (tasks[0], tasks[-1] + 1)
        )
        return start, stop

    def markers(self) -> list[StampedMarker]:
        return [
            (at, text) for at, step in zip(self.onsets, self.steps, strict=False) for text in step.markers
        ]


def introduction(protocol: Protocol, number: int, done: float) -> Trial:
    """`done` is the share of the session that is over."""
    block = protocol.blocks[number - 1]
    heading = f"Part {number} of {len(protocol.blocks)}"
    counts = range(max(1, round(block.intro)), 0, -1)
    view = {"heading": heading, "text": block.instruction, "progress": done}
    return Trial(0, "", [Step(block.intro / len(counts), view | {"count": n}) for n in counts])


def plan(protocol: Protocol) -> list[list[Trial]]:
    """Each block's trials. The protocol's seed decides every order and pause."""
    rng, numbers, blocks = random.Random(protocol.seed), iter(range(1, 10**6)), []
    for number, block in enumerate(protocol.blocks, 1):
        blocks.append([Trial(number, cue, steps) for cue, steps in TASKS[block.task](protocol, block, rng)])
        for trial in blocks[-1]:
            first, *rest = (step for step in trial.steps if step.seconds or step.markers)
            trial.steps = [first._replace(markers=(f"{TRIAL} {next(numbers)}", *first.markers)), *rest]
    return blocks


def _balanced(items: Sequence[T], count: int, rng: random.Random) -> list[T]:
    """Shuffled in rounds that hold each item twice, so that class and time cannot go together."""
    dealt, size = list(islice(cycle(items), count)), 2 * len(items)
    rounds = (dealt[at : at + size] for at in range(0, count, size))
    return [item for part in rounds for item in rng.sample(part, len(part))]


def _rest(block: Block, view: View, rng: random.Random, signal: str = "") -> Step:
    return Step(rng.uniform(block.rest[0], block.rest[-1]), view, (REST,), signal=signal)


def _task(
    seconds: float, view: View, markers: tuple[str, ...], clench: bool, rng: random.Random
) -> list[Step]:
    """With `clench`, a beep asks for one now and then, so that the eyes can stay where they are."""
    steps: list[Step] = []
    signal = ""
    while clench and seconds > (wait := rng.uniform(*CLENCH_EVERY_S) if steps else 1.0) + 1:
        steps.append(Step(wait, view, markers, True, signal))
        seconds, markers, signal = seconds - wait, (CLENCH,), "beep"
    return [*steps, Step(seconds, view, markers, True, signal)]


def _prompt(_: Protocol, block: Prompt, rng: random.Random) -> Iterator[tuple[str, list[Step]]]:
    for cue in _balanced(block.cues, block.trials, rng) if block.shuffle else block.dealt():
        warned, length = min(block.beep or 0, block.prepare), cue.length or block.length
        steps = [Step(block.prepare - warned, CROSS, (REST,) * bool(block.prepare))]
        steps.append(Step(warned, CROSS, signal="beep"))
        markers: tuple[str, ...] = (cue.marker, *[f"rtclean:sound {sound_name(cue)}"] * (cue.sound != "none"))
        shown = min(block.shown or length, length)
        pages = math.ceil(shown / PUZZLE_S) if cue.words else 1
        for _page in range(pages):
            view: View = {"sign": cue.sign, "text": cue.text, "sound": cue.sound}
            view |= {"letter": rng.choice("ABCDEFGHKLMNPRSTW")} if cue.letter else {}
            view |= _puzzle(cue.words, rng) if cue.words else {}
            steps += _task(shown / pages, view, markers, block.clench, rng)
            markers = ()
        steps += _task(length - shown, CROSS | {"sound": cue.sound}, (), block.clench, rng)
        yield cue.marker, [*steps, _rest(block, {} if block.prepare else CROSS, rng, "chime" * cue.chime)]


def sound_name(cue: Cue) -> str:
    return cue.sound.replace("\\", "/").rpartition("/")[2]


def _puzzle(words: Sequence[str], rng: random.Random) -> View:
    """A word search, with one word in each of several rows."""
    hidden = [word.upper()[:PUZZLE_SIZE] for word in rng.sample(words, min(len(words), PUZZLE_WORDS))]
    rows = [rng.choices(string.ascii_uppercase, k=PUZZLE_SIZE) for _ in range(PUZZLE_SIZE)]
    for row, word in zip(rng.sample(rows, len(hidden)), hidden, strict=True):
        at = rng.randint(0, PUZZLE_SIZE - len(word))
        row[at : at + len(word)] = word
    return {"puzzle": ["".join(row) for row in rows], "words": sorted(hidden), "sign": "none"}


def _flicker(protocol: Protocol, block: Flicker, rng: random.Random) -> Iterator[tuple[str, list[Step]]]:
    for freq in _balanced(protocol.freqs, block.trials, rng):
        cue, view = f"{freq:g}", {"targets": protocol.freqs, "cued": protocol.freqs.index(freq)}
        steps = _task(block.length, view | {"flicker": True}, (cue,), block.clench, rng)
        yield cue, [Step(block.prepare, view), *steps, _rest(block, view | {"outcome": True}, rng)]


def _cursor(_: Protocol, block: Cursor, rng: random.Random) -> Iterator[tuple[str, list[Step]]]:
    for cue in _balanced((block.up, block.down), block.trials, rng):
        view = {"goal": "up" if cue == block.up else "down", "hint": cue}
        steps = [Step(block.prepare, view, (cue,)), Step(block.length, view | {"rolling": True}, task=True)]
        yield (
            cue,
            [*steps, Step(1.0, view | {"outcome": True}, (REST,)), Step(_rest(block, {}, rng).seconds, {})],
        )


def _speller(protocol: Protocol, block: Speller, rng: random.Random) -> Iterator[tuple[str, list[Step]]]:
    grid = protocol.grid
    lines = [("row", n + 1) for n in range(len(grid))] + [("column", n + 1) for n in range(len(grid[0]))]
    text = "".join(islice(cycle(block.text), block.trials))
    for at in range(block.trials):
        cue, view = text[at : at + 1], {"grid": grid, "copy": text, "at": at}
        markers = (f"rtclean:grid {','.join(grid)}", f"{SYMBOL} {cue}".strip())
        steps, order = [Step(block.prepare, view | {"cued": cue}, markers)], [("", 0)]
        for _round in range(block.rounds):
            last, order = order[-1], rng.sample(lines, len(lines))
            if order[0] == last:  # a target that is lit twice running gives hardly any second P300
                order.reverse()
            for side, n in order:
                steps.append(Step(block.flash, view | {side: n}, (f"{FLASH} {side} {n}",), True))
                steps.append(Step(block.gap, view, task=True))
        yield cue, [*steps, _rest(block, view, rng)]


TASKS: dict[str, Any] = {"prompt": _prompt, "flicker": _flicker, "cursor": _cursor, "speller": _speller}
