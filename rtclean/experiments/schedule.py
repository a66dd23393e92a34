"""From a protocol's blocks to trials, each a list of steps that the page shows frame by frame."""

import math
import random
import string
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count, cycle, islice
from typing import Any, NamedTuple, TypeVar

from rtclean.chunk import StampedMarker
from rtclean.decoding.speller import FLASH, SYMBOL
from rtclean.decoding.trials import REST, TRIAL
from rtclean.experiments.protocol import Block, Cue, Cursor, Flicker, Prompt, Protocol, Speller
from rtclean.experiments.texts import fill

T = TypeVar("T")
View = dict[str, Any]  # what stimuli.js draws
CLENCH = "rtclean:clench"
CLENCH_EVERY_S = (2.0, 3.0)
MIN_SYMBOL_S = 1.0  # to find the marked symbol on a speller's grid
PUZZLE_S = 60.0  # until the next one is shown
PUZZLE_SIZE = 10
PUZZLE_WORDS = 6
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
        dropped: The frames that the screen missed during the task.
        refresh: The screen's rate, in Hz.
        choice: What the live decoder made of it.
        spoilt: Why it does not count; empty if it does.
        number: Its place among the session's planned trials, from 1.
    """

    block: int
    cue: str
    steps: list[Step]
    onsets: list[float] = field(default_factory=list)
    dropped: int = 0
    refresh: float = 0.0
    choice: str | None = None
    spoilt: str = ""
    number: int = 0

    @property
    def seconds(self) -> float:
        return sum(step.seconds for step in self.steps)

    @property
    def task_steps(self) -> range:
        tasks = [i for i, step in enumerate(self.steps) if step.task] or [len(self.steps) - 1]
        return range(tasks[0], tasks[-1] + 1)

    @property
    def task_is_over(self) -> bool:
        return len(self.onsets) > self.task_steps.stop

    @property
    def span(self) -> tuple[float, float]:
        """When the task began and ended; inf for what is yet to come."""
        steps = self.task_steps
        return self._onset(steps.start), self._onset(steps.stop)

    def _onset(self, step: int) -> float:
        return self.onsets[step] if step < len(self.onsets) else math.inf

    def markers(self) -> list[StampedMarker]:
        return [
            (at, text) for at, step in zip(self.onsets, self.steps, strict=False) for text in step.markers
        ]


def introduction(protocol: Protocol, number: int, n_before: int, done: float) -> Trial:
    """For a block of which `n_before` trials are over. `done` is the share of the session that is."""
    block, texts = protocol.blocks[number - 1], protocol.texts
    heading = fill(texts.part, part=number, parts=len(protocol.blocks))
    counts = [fill(texts.countdown, seconds=n) for n in range(max(1, round(block.intro)), 0, -1)]
    view = {"heading": heading, "text": _instruction(block, n_before), "progress": done}
    return Trial(0, "", [Step(block.intro / len(counts), view | {"count": count}) for count in counts])


def _instruction(block: Block, n_before: int) -> str:
    """A block's instruction tells its cues from the first, as in "Relax, and at the chime find the words".

    That would mislead a person who goes on in their middle, so there the next cue speaks for itself.
    """
    if isinstance(block, Prompt) and not block.shuffle and (place := n_before % len(block.cues)):
        cue = block.cues[place]
        if cue.text or any(earlier.chime for earlier in block.cues[:place]):
            return cue.text
    return block.instruction


def plan(protocol: Protocol) -> list[list[Trial]]:
    """Each block's trials. The protocol's seed decides every order and pause."""
    rng = random.Random(protocol.seed)
    trial_numbers = count(1)
    blocks = []
    for number, block in enumerate(protocol.blocks, 1):
        trials = []
        for cue, steps in _MAKERS[block.task](protocol, block, rng):
            first, *others = (step for step in steps if step.seconds or step.markers)
            place = next(trial_numbers)
            first = first._replace(markers=(f"{TRIAL} {place}", *first.markers))
            trials.append(Trial(number, cue, [first, *others], number=place))
        blocks.append(trials)
    return blocks


def sound_name(cue: Cue) -> str:
    """The sound's name, or that of its file without the folder."""
    return cue.sound.replace("\\", "/").rpartition("/")[2]


def _balanced(items: Sequence[T], n_trials: int, rng: random.Random) -> list[T]:
    """Shuffled in rounds that hold each item twice, so that class and time cannot go together."""
    in_turn = list(islice(cycle(items), n_trials))
    size = 2 * len(items)
    rounds = (in_turn[at : at + size] for at in range(0, n_trials, size))
    return [item for part in rounds for item in rng.sample(part, len(part))]


def _rest(block: Block, view: View, rng: random.Random, signal: str = "") -> Step:
    return Step(rng.uniform(block.rest[0], block.rest[-1]), view, (REST,), signal=signal)


def _task(
    seconds: float, view: View, markers: tuple[str, ...], clench: bool, rng: random.Random
) -> list[Step]:
    """With `clench`, a beep asks for one now and then, so that the eyes can stay where they are."""
    steps = []
    step = Step(seconds, view, markers, task=True)
    wait = 1.0
    if clench and markers and seconds <= wait + 1:  # too short to wait for the first
        return [step._replace(markers=(*markers, CLENCH), signal="beep")]
    while clench and step.seconds > wait + 1:  # a clench needs a second
        steps.append(step._replace(seconds=wait))
        step = Step(step.seconds - wait, view, (CLENCH,), task=True, signal="beep")
        wait = rng.uniform(*CLENCH_EVERY_S)
    return [*steps, step]


def _prompt(_: Protocol, block: Prompt, rng: random.Random) -> Iterator[tuple[str, list[Step]]]:
    cues = _balanced(block.cues, block.trials, rng) if block.shuffle else block.trial_cues()
    after_beep = block.beep or 0
    prepare = max(block.prepare, after_beep)
    for cue in cues:
        steps = []
        if prepare:
            steps += [Step(prepare - after_beep, CROSS, (REST,)), Step(after_beep, CROSS, signal="beep")]
        n_before_cue = len(steps)
        markers: tuple[str, ...] = (cue.marker,)
        if cue.sound != "none":
            markers += (f"rtclean:sound {sound_name(cue)}",)
        length = cue.length or block.length
        shown = min(block.shown or length, length)
        n_pages = math.ceil(shown / PUZZLE_S) if cue.words else 1
        for _page in range(n_pages):
            view: View = {"sign": cue.sign, "text": cue.text, "sound": cue.sound}
            if cue.letter:
                view["letter"] = rng.choice("ABCDEFGHKLMNPRSTW")
            if cue.words:
                view |= _puzzle(cue.words, rng)
            steps += _task(shown / n_pages, view, markers, block.clench, rng)
            markers = ()
        steps += _task(length - shown, CROSS | {"sound": cue.sound}, (), block.clench, rng)
        if block.beep == 0:
            steps[n_before_cue] = steps[n_before_cue]._replace(signal="beep")
        # Where a cross announces the next trial, the screen is blank before it.
        steps.append(_rest(block, {} if prepare else CROSS, rng, "chime" if cue.chime else ""))
        yield cue.marker, steps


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
        cue = f"{freq:g}"
        view = {"targets": protocol.freqs, "cued": protocol.freqs.index(freq)}
        steps = _task(block.length, view | {"flicker": True}, (cue,), block.clench, rng)
        yield cue, [Step(block.prepare, view), *steps, _rest(block, view | {"outcome": True}, rng)]


def _cursor(_: Protocol, block: Cursor, rng: random.Random) -> Iterator[tuple[str, list[Step]]]:
    for cue in _balanced((block.up, block.down), block.trials, rng):
        side, hint = ("up", block.up_text) if cue == block.up else ("down", block.down_text)
        view = {"goal": side, "hint": hint or cue, "tally": True}
        steps = [
            Step(block.prepare, view, (cue,)),
            Step(block.length, view | {"rolling": True}, task=True),
            Step(1.0, view | {"outcome": True}, (REST,)),
            _rest(block, {"tally": True}, rng)._replace(markers=()),
        ]
        yield cue, steps


def _speller(protocol: Protocol, block: Speller, rng: random.Random) -> Iterator[tuple[str, list[Step]]]:
    grid = protocol.grid
    lines = [("row", n + 1) for n in range(len(grid))] + [("column", n + 1) for n in range(len(grid[0]))]
    text = "".join(islice(cycle(block.text), block.trials))
    for at in range(block.trials):
        cue = text[at] if text else ""
        view = {"grid": grid, "copy": text, "at": at}
        markers = (f"rtclean:grid {','.join(grid)}", f"{SYMBOL} {cue}".strip())
        steps = [Step(max(block.prepare, MIN_SYMBOL_S), view | {"cued": cue}, markers)]
        last = None
        for _round in range(block.rounds):
            order = rng.sample(lines, len(lines))
            if order[0] == last:  # a target that is lit twice running gives hardly any second P300
                order.reverse()
            last = order[-1]
            for side, n in order:
                steps.append(Step(block.flash, view | {side: n}, (f"{FLASH} {side} {n}",), task=True))
                steps.append(Step(block.gap, view, task=True))
        yield cue, [*steps, _rest(block, view, rng)]


# For each task, what gives the cue and the steps of every trial in a block.
_MAKERS: dict[str, Any] = {"prompt": _prompt, "flicker": _flicker, "cursor": _cursor, "speller": _speller}
