"""A protocol's TOML file, checked whole before anyone sits down."""

import os
import secrets
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from itertools import cycle, islice
from pathlib import Path
from typing import Annotated, Any, Literal

import tomli_w
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from rtclean.decoding.settings import PipelineSettings, SsvepSettings, pipeline_settings
from rtclean.errors import UserError, unknown, validated
from rtclean.experiments.texts import Texts
from rtclean.migrations import protocol_fields
from rtclean.toml_file import read_toml

PACKAGED = {path.stem: path for path in sorted(Path(__file__).with_name("protocols").glob("*.toml"))}
SOUNDS = ("none", "waves", "drill", "binaural", "pulsed")  # the page makes these itself
CUED = ("imagery", "state")  # the decoders whose classes are a prompt's cues
SPARE_S = 0.25  # beyond a decoder's window, so that a trial holds two of them
MAX_TRIALS = 2000


def _check_marker(text: str) -> str:
    if not text or text != text.strip() or not text.isprintable():
        raise ValueError("it must be one line, with no space at either end")
    is_frequency = text.lower().rstrip(" hz").replace(".", "").isdigit()
    if is_frequency or text == "none" or text.startswith("rtclean:"):
        raise ValueError("a number means a flicker, and `none` and `rtclean:` are rtclean's own")
    return text


Seconds = Annotated[float, Field(ge=0, le=3600)]
MarkerText = Annotated[str, AfterValidator(_check_marker)]
Range = Annotated[  # one number, or the shortest and the longest
    list[Seconds],
    BeforeValidator(lambda value: value if isinstance(value, list) else [value]),
    Field(min_length=1, max_length=2),
]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class Cue(Table):
    marker: MarkerText
    text: str = Field("", max_length=300)
    sign: Literal["cross", "left", "right", "up", "none"] = "cross"
    letter: bool = False
    length: Seconds | None = None
    sound: str = "none"
    chime: bool = False
    words: list[Annotated[str, Field(min_length=2, max_length=10)]] = []


class Block(Table):
    task: str
    instruction: str = Field(max_length=300)
    intro: Seconds = 8.0
    trials: int = Field(1, ge=1, le=MAX_TRIALS)
    prepare: Seconds = 0.0
    rest: Range = [1.0]


class Prompt(Block):
    length: float = Field(ge=0.5, le=3600)
    cues: list[Cue] = Field(min_length=1)
    shuffle: bool = False
    beep: Seconds | None = None
    shown: Seconds | None = None
    clench: bool = False

    def trial_cues(self) -> list[Cue]:
        """One cue for each trial, before any shuffling."""
        return list(islice(cycle(self.cues), self.trials))


class Flicker(Block):
    length: float = Field(ge=0.5, le=3600)
    clench: bool = False


class Cursor(Block):
    length: float = Field(ge=1, le=60)
    up: MarkerText
    down: MarkerText
    up_text: str = Field("", max_length=40)  # shown in place of the marker
    down_text: str = Field("", max_length=40)


class Speller(Block):
    text: str = ""
    rounds: int = Field(ge=1, le=50)
    flash: float = Field(0.1, ge=0.01, le=1)
    gap: float = Field(0.067, ge=0.01, le=1)
    feedback: bool = False


TASKS: dict[str, type[Block]] = {"prompt": Prompt, "flicker": Flicker, "cursor": Cursor, "speller": Speller}


class Protocol(Table):
    version: Literal[1] = 1
    title: str = Field(max_length=120)
    seed: int = Field(default_factory=lambda: secrets.randbelow(10**6), ge=0)
    freqs: list[Annotated[float, Field(ge=5, le=99)]] = Field([], max_length=12)
    contrast: float = Field(1.0, ge=0.05, le=1)
    photodiode: bool = False
    display_lag_ms: float = Field(0.0, ge=0, le=500)
    max_dropped: float = Field(0.2, gt=0, le=1)  # the share of a flicker's frames
    decoder: dict[str, Any] = {}
    texts: Texts = Texts()
    blocks: list[Any] = Field(min_length=1, max_length=100)  # of Block, once loaded

    @property
    def kind(self) -> str | None:
        return self.decoder.get("kind")

    @property
    def choices(self) -> dict[str, Any]:
        """The decoder's settings as the file gives them."""
        return {key: value for key, value in self.decoder.items() if key != "kind"}

    @cached_property
    def settings(self) -> PipelineSettings | SsvepSettings:
        """The decoder's settings. Only for a protocol that has a `kind`."""
        if self.kind == "ssvep":
            return validated(SsvepSettings, {**self.choices, "freqs": self.freqs})
        return pipeline_settings(self.decoder["kind"], **self.choices)

    @cached_property
    def grid(self) -> tuple[str, ...]:
        return pipeline_settings("p300", **self.choices).grid

    @property
    def flashes(self) -> bool:
        return any(isinstance(block, Flicker | Speller) for block in self.blocks)

    @property
    def needs_sound(self) -> bool:
        clenches = any(block.clench for block in self.blocks if isinstance(block, Prompt | Flicker))
        beeps = any(block.beep is not None for block in self.blocks if isinstance(block, Prompt))
        return clenches or beeps or any(cue.chime or cue.sound != "none" for cue in self.cues())

    def is_live(self, block: Block) -> bool:
        """Whether the block is decoded as it runs."""
        if isinstance(block, Flicker):
            return self.kind == "ssvep"
        return isinstance(block, Cursor) or (isinstance(block, Speller) and block.feedback)

    def cues(self) -> Iterator[Cue]:
        return (cue for block in self.blocks if isinstance(block, Prompt) for cue in block.cues)

    def to_toml(self) -> str:
        blocks = [block.model_dump(exclude_none=True) for block in self.blocks]
        return tomli_w.dumps(self.model_dump(exclude={"blocks"}) | {"blocks": blocks})


def is_class(marker: str) -> bool:
    return marker != "rest" and not marker.startswith("artifact:")


def find_protocol(name: str) -> Path:
    if name not in PACKAGED and not (Path(name).suffix or Path(name).is_file()):
        raise UserError(f"{unknown('protocol', name, PACKAGED)} Or give a TOML file.")
    return PACKAGED.get(name, Path(name))


def load_protocol(path: Path, trials: int | None = None, *, check: bool = True, **changes: Any) -> Protocol:
    """`trials` replaces the count of each block that has several, and `changes` replace top-level keys.

    A protocol that has already run needs no `check`, and its sound files may be gone.
    """
    values = read_toml(path)
    try:
        version = values.get("version", 1)
        if not str(version).isdecimal() or not int(version):
            raise UserError(f"version = {version!r:.60}: it must be 1.")
        protocol = _parse(Protocol, protocol_fields(values) | {"version": 1} | changes, "")
        protocol.blocks = [_parse_block(table, f"blocks[{n}].") for n, table in enumerate(protocol.blocks, 1)]
        if trials is not None:
            _set_trials(protocol, trials)
        if check:
            _check_decoder(protocol)
            _check_blocks(protocol, path.parent)
    except UserError as error:
        name = path.name if path in PACKAGED.values() else str(path)
        flags = [] if trials is None else [f"--trials {trials}"]
        if "freqs" in changes:
            flags.append("--freqs")
        if flags:
            name += f" with {' and '.join(flags)}"
        raise UserError(f"{name}: {error}") from None
    return protocol


def _parse(model: Any, values: dict[str, Any], where: str) -> Any:
    """An error names its key, as in blocks[2].cues[1].marker. `where` is the start of that name."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        # A misspelt key is also reported as missing, which would help less.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        parts = (f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in first["loc"])
        key = where + "".join(parts).lstrip(".")
        if first["type"] == "extra_forbidden":
            inner = Texts if first["loc"][0] == "texts" else Cue
            known = (inner if len(first["loc"]) > 1 else model).model_fields
            raise UserError(f"{key}: {unknown('key', first['loc'][-1], known)}") from None
        if first["type"] == "missing":
            raise UserError(f"{key} is missing.") from None
        reason = first["msg"].removeprefix("Value error, ")
        raise UserError(f"{key} = {first['input']!r:.60}: {reason}.") from None


def _parse_block(table: Any, where: str) -> Block:
    task = table.get("task") if isinstance(table, dict) else None
    if not isinstance(task, str) or task not in TASKS:
        raise UserError(f"{where}task = {task!r}: it must be one of {', '.join(TASKS)}.")
    block = _parse(TASKS[task], table, where)
    if "trials" not in table:
        if isinstance(block, Prompt):
            block.trials = len(block.cues)
        elif isinstance(block, Speller) and block.text:
            block.trials = len(block.text)
    return block


def _set_trials(protocol: Protocol, trials: int) -> None:
    several = [block for block in protocol.blocks if block.trials > 1]
    if not 1 <= trials <= MAX_TRIALS:
        raise UserError(f"--trials must be from 1 to {MAX_TRIALS}, not {trials}.")
    if not several:
        raise UserError("--trials changes nothing, as each block is one trial. Change `length` in a copy.")
    for block in several:
        block.trials = trials


def _check_decoder(protocol: Protocol) -> None:
    """Refuse frequencies, a decoder and tasks that do not fit each other."""
    kind = protocol.kind
    tasks = {block.task for block in protocol.blocks}
    if ("flicker" in tasks) != bool(protocol.freqs):
        raise UserError("freqs: a flicker block needs frequencies, and no other block takes them.")
    if len({f"{freq:g}" for freq in protocol.freqs}) < len(protocol.freqs):
        raise UserError("freqs: a frequency is given twice.")
    if protocol.decoder and kind not in ("ssvep", "imagery", "state", "p300"):
        raise UserError(f"decoder.kind: it must be ssvep, imagery, state or p300, not {kind!r}.")
    if kind == "ssvep" and len(protocol.freqs) < 2:
        raise UserError("freqs: the decoder needs two or more to choose from.")
    for task, needed in (("speller", "p300"), ("cursor", "imagery")):
        if task in tasks and kind != needed:
            raise UserError(f"decoder.kind: a {task} block needs {needed!r}.")
    if kind == "p300" and "speller" not in tasks:
        raise UserError("decoder.kind: 'p300' needs a speller block.")


def _check_blocks(protocol: Protocol, folder: Path) -> None:
    """Refuse blocks that give the decoder too little. Each sound file is given its full path."""
    kind = protocol.kind
    min_length = min_trial_length(protocol) if kind else 0.0
    n_trials: Counter[str] = Counter()  # to calibrate on, by class, in the blocks so far
    for number, block in enumerate(protocol.blocks, 1):
        key = f"blocks[{number}]"
        if isinstance(block, Flicker):
            if kind == "ssvep" and block.length < min_length:
                raise UserError(f"{key}.length: the decoder needs {min_length:g} s or more.")
        elif isinstance(block, Prompt):
            for n, cue in enumerate(block.cues, 1):
                cue.sound = _find_sound(cue.sound, folder, f"{key}.cues[{n}].sound")
                if kind in CUED and is_class(cue.marker) and (cue.length or block.length) < min_length:
                    raise UserError(
                        f"{key}.length: the decoder needs {min_length:g} s or more of {cue.marker!r}."
                    )
            n_trials.update({cue.marker: 0 for cue in block.cues if is_class(cue.marker)})
            n_trials.update(cue.marker for cue in block.trial_cues() if is_class(cue.marker))
        elif isinstance(block, Speller):
            _check_speller(block, key, protocol.grid, protocol.blocks[: number - 1])
        else:
            for side, marker in (("up", block.up), ("down", block.down)):
                if marker not in n_trials or block.up == block.down:
                    raise UserError(f"{key}.{side}: {marker!r} must be a class of its own, and cued earlier.")
            _check_classes(n_trials, 2)
    if kind in CUED:
        _check_classes(n_trials, 2 if kind == "imagery" else 1)


def _check_classes(n_trials: Counter[str], min_trials: int) -> None:
    if len(n_trials) < 2:
        raise UserError("cues: the decoder needs two classes or more to choose from.")
    marker, count = n_trials.most_common()[-1]
    if count < min_trials:
        raise UserError(
            f"trials: too few to calibrate on, with {count} of {marker!r}. Each class needs {min_trials}, "
            f"which makes {min_trials * len(n_trials)} trials."
        )


def min_trial_length(protocol: Protocol) -> float:
    """In seconds, for the protocol's decoder."""
    try:
        settings = protocol.settings
    except UserError as error:  # its message names flags, and here they are keys
        raise UserError(f"decoder: {str(error).replace('--', '')}") from None
    start = settings.start if isinstance(settings, PipelineSettings) else 0.0
    return start + settings.window + SPARE_S


def _find_sound(sound: str, folder: Path, key: str) -> str:
    if sound in SOUNDS:
        return sound
    path = str((folder / sound).absolute())
    if not os.path.isfile(path):  # noqa: PTH113 (Path's raises on a very long name)
        raise UserError(f"{key}: {path} is no file, nor {', '.join(SOUNDS)}.")
    return path


def _check_speller(block: Speller, key: str, grid: tuple[str, ...], earlier: list[Block]) -> None:
    if strangers := set(block.text) - set("".join(grid)):
        raise UserError(f"{key}.text: {min(strangers)!r} is not on the grid, {' '.join(grid)}.")
    n_earlier = sum(other.trials for other in earlier if isinstance(other, Speller) and not other.feedback)
    if block.feedback:
        if not n_earlier:
            raise UserError(f"{key}.feedback: a block without it must come first, to calibrate on.")
    elif not block.text:
        raise UserError(f"{key}.text: a block needs a text to copy, unless it has `feedback`.")
    elif n_earlier + block.trials < 2 or block.rounds * block.trials < 5:
        raise UserError(f"{key}.trials: a calibration needs two symbols or more, and five rounds in all.")
