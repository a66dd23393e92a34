"""The one check of every command's output files, made before its work starts."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path

from rtclean.errors import UserError
from rtclean.methods.model_file import packaged_models
from rtclean.output import is_device
from rtclean.settings import Settings
from rtclean.sources.settings import parse_source

Input = tuple[str, str | Path | None]  # what it is, such as "the model", and its path as the user gave it


def inputs_of(
    settings: Settings, recordings: Iterable[str | Path] = (), source: str | None = None, cleans: bool = True
) -> Iterator[Input]:
    """What a command reads: its settings, its recordings, its live source and, if it cleans, the models."""
    yield "the settings file", settings.file
    yield "Cortex's root certificate", settings.input.cortex_ca
    yield "LSL's settings file", os.environ.get("LSLAPICFG")
    for path in recordings:
        yield "one of the recordings", path
    kind, place = parse_source(source or "")
    if kind in ("file", "serial"):
        yield "the source", place
    if kind == "brainflow":  # its playback board reads file, file_aux and file_anc
        for key, value in settings.input.board.items():
            if "file" in key:
                yield "the source", str(value)
    if cleans:
        named = [settings.cleaning.model, *(stage.get("model") for stage in settings.stages.values())]
        for model in [*named, *packaged_models().values()]:
            yield "the model", model


def check_outputs(outputs: Iterable[Path | None], overwrite: bool, inputs: Iterable[Input]) -> None:
    """Refuse outputs that are inputs, each other, taken or not writable. A None is skipped."""
    paths = [path for path in outputs if path]
    protect_inputs(paths, inputs)
    for path in paths:
        if os.path.isdir(path):  # noqa: PTH112 (Path's raises on a name that is too long)
            raise UserError(f"{path} is a folder. Give a file's name.")
        if os.path.lexists(path) and not overwrite:
            raise UserError(f"{path} exists. Choose another name or pass --overwrite.")
        if not _can_write(path):
            raise UserError(f"Cannot write {path}: its folder does not exist, or writing is not allowed.")


def protect_inputs(outputs: Iterable[Path], inputs: Iterable[Input]) -> None:
    """Refuse an output that is an input or another output, whatever links and spellings lead to it."""
    from rtclean.io.bids import sidecars_of
    from rtclean.io.reading import locate, parts

    targets: dict[object, Path] = {}
    for path in outputs:
        key = _identity(path)
        if key in targets:
            raise UserError(f"Two outputs, {targets[key]} and {path}, both name one file.")
        targets[key] = path
    # To find a recording's other files, its header must be read. That matters only if an output exists.
    any_exists = any(os.path.lexists(path) for path in targets.values())
    for role, given in inputs:
        if not given:
            continue
        files = [locate(given)[0]]
        if any_exists:
            files = [*parts(given), *chain.from_iterable(sidecars_of(files[0]).values())]
        for file in [Path(given), *files]:
            if target := targets.get(_identity(file)):
                raise UserError(f"{target} is {role}, and an input is never replaced. Choose another name.")


def _can_write(path: Path) -> bool:
    if os.path.lexists(path):
        if not os.access(path, os.W_OK):
            return False
        if is_device(path):
            return True
    return path.parent.is_dir() and os.access(path.parent, os.W_OK)


def _identity(path: Path) -> object:
    """Equal for two paths to one file, even one that is yet to be written."""
    real = os.path.realpath(path)  # first, since `clean` makes the missing folder in new/../rest.edf
    with suppress(OSError):
        found = Path(real).stat()
        if found.st_ino:  # some Windows network drives give every file inode 0
            return found.st_dev, found.st_ino
    return real.casefold() if sys.platform in ("win32", "darwin") else real
