"""Gives each input file its output."""

import glob
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from rtclean.errors import UserError
from rtclean.io.reading import TABLE_SUFFIXES, locate
from rtclean.io.recording import numbered
from rtclean.io.writing import FORMATS


class Job(NamedTuple):
    source: str  # as `open_recording` takes it
    target: Path
    as_live: bool = False


def plan(patterns: Sequence[str], out: str, kind: str | None) -> list[Job]:
    """`out` is a file, for one input, or a folder; `kind` is the format of the files in a folder."""
    sources = _expand(patterns)
    target = Path(out).expanduser()
    suffix = target.suffix[1:].lower()
    if (
        target.is_dir()
        or out.endswith(("/", "\\"))
        or not suffix
        or (len(sources) > 1 and suffix not in FORMATS)
    ):
        if target.exists() and not target.is_dir():
            raise UserError(f"{target} is a file, not a folder.")
        names = _names(sources, kind)
        return [Job(source, target / name) for source, name in zip(sources, names, strict=True)]
    if len(sources) > 1:
        raise UserError(f"There are {len(sources)} files to clean, so -o must be a folder, not {target}.")
    if kind and kind != suffix:
        raise UserError(f"--format {kind} does not match {target}.")
    return [Job(sources[0], target)]


def _expand(patterns: Sequence[str]) -> list[str]:
    """Each recording once. The shells of Windows leave wildcards to the program."""
    found: dict[tuple[Path, str | None], str] = {}
    for pattern in patterns:
        matches = [] if Path(pattern).exists() else sorted(glob.glob(pattern))  # noqa: PTH207
        for source in matches or [pattern]:
            file, stream = locate(source)
            found.setdefault((file.resolve(), stream), source)
    if not found:
        raise UserError("Name at least one file to clean.")
    return list(found.values())


def _names(sources: Sequence[str], kind: str | None) -> list[str]:
    """rest.edf gives rest-clean.edf. Namesakes get their folders, then their suffixes, then numbers."""
    files, streams = zip(*map(locate, sources), strict=True)
    files = tuple(Path(str(file).removesuffix(".gz")) for file in files)
    stems = [
        file.stem + ("-" + re.sub(r"[^\w.-]+", "_", stream) if stream else "")
        for file, stream in zip(files, streams, strict=True)
    ]
    names = list(stems)
    for stem, count in Counter(stem.casefold() for stem in stems).items():
        group = [i for i, other in enumerate(stems) if other.casefold() == stem] if count > 1 else []
        folders = [list(files[i].parent.resolve().parts[1:]) for i in group]
        for i, folder in zip(group, folders, strict=True):
            differing = [
                part for n, part in enumerate(folder) if any(f[n : n + 1] != [part] for f in folders)
            ]
            ending = [files[i].suffix[1:]] if folders.count(folder) > 1 else []
            names[i] = "-".join([*differing, stems[i], *ending])
    # Windows and macOS do not tell names apart by case.
    folded = [name.casefold() for name in names]
    names = [
        name + unique[len(old) :] for name, old, unique in zip(names, folded, numbered(folded), strict=True)
    ]
    return [f"{name}-clean{_ending(file, kind)}" for name, file in zip(names, files, strict=True)]


def _ending(file: Path, kind: str | None) -> str:
    """Tables stay CSV and EDF stays EDF. The rest become FIF, which loses nothing."""
    suffix = file.suffix.lower()
    kind = kind or ("csv" if suffix in (*TABLE_SUFFIXES, ".easy") else "edf" if suffix == ".edf" else "fif")
    return "_raw.fif" if kind == "fif" else f".{kind}"  # MNE warns of any other name
