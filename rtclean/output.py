"""Writes a file so that it appears whole or not at all."""

import json
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rtclean.errors import UserError


@contextmanager
def written_whole(path: Path) -> Iterator[Path]:
    """Gives the path to write to. If the block ends well, what it wrote there is moved to `path`.

    That path is in a hidden folder and has the final name, because the parts of a long FIF file
    name each other. Any other file that is written beside it is moved too, before the main one.
    """
    # Not a folder from tempfile: on Windows its files stay private to their owner when they are moved out.
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        scratch.mkdir(parents=True)
        yield scratch / path.name
        files = sorted(scratch.iterdir(), key=lambda file: file.name == path.name)  # the main file last
        for file in files:
            with file.open("r+b") as opened:
                os.fsync(opened.fileno())
        if len(files) > 1:
            path.unlink(missing_ok=True)  # so that an old header never describes new samples
        for file in files:
            file.replace(path.with_name(file.name))
    except OSError as error:
        raise _cannot_write(path, error) from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def remove_unfinished(*paths: Path) -> None:
    """Delete what processes left behind when they were killed while writing these files."""
    wanted = set(paths)
    for folder in {path.parent for path in paths}:
        for scratch in folder.glob(".*.*.part"):
            if folder / scratch.name[1:].rsplit(".", 2)[0] in wanted:
                shutil.rmtree(scratch, ignore_errors=True)


def write_text(path: Path, text: str) -> None:
    content = text.encode("utf-8", "replace")
    if is_device(path):
        try:
            path.write_bytes(content)
        except OSError as error:
            raise _cannot_write(path, error) from None
        return
    with written_whole(path.resolve() if path.is_symlink() else path) as scratch:
        scratch.write_bytes(content)


def write_json(path: Path, document: Mapping[str, Any]) -> None:
    write_text(path, json.dumps(document, indent=2) + "\n")


def is_device(path: Path) -> bool:
    """Such as /dev/stdout or a pipe, which must be written to and never replaced."""
    return path.is_char_device() or path.is_fifo()


def _cannot_write(path: Path, error: OSError) -> UserError:
    return UserError(f"Cannot write {path}: {error.strerror or error}.")
