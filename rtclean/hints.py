"""Commands that the user is told to type, spelt so that they work in the shell that started rtclean."""

import os
import re
import shlex
import shutil
import sys
from contextlib import suppress
from pathlib import Path

WINDOWS = os.name == "nt"
POSIX_SHELL = not WINDOWS or "MSYSTEM" in os.environ  # Git Bash sets it


def command_line(*arguments: object) -> str:
    return " ".join([_program(), *(_quoted(str(argument)) for argument in arguments)])


def runnable(message: str) -> str:
    """`message`, with each "`rtclean ..." and ": pip install" aimed at this installation."""
    message = re.sub(r"(?<=`)rtclean(?= [a-z])", lambda _: _program(), message)
    return re.sub(r"(?<=: )(?=pip install )", lambda _: f"{_typed(sys.executable)} -m ", message)


def _program() -> str:
    """As it was started: scripts/start.py, for one, leaves its environment off the PATH."""
    if getattr(getattr(sys.modules.get("__main__"), "__spec__", None), "name", "") == "rtclean.__main__":
        return f"{_typed(sys.executable)} -m rtclean"
    return _typed(sys.argv[0]) if sys.argv and Path(sys.argv[0]).stem == "rtclean" else "rtclean"


def _typed(program: str) -> str:
    """Its bare name if the PATH leads to it, or else its path."""
    path = Path(program).absolute()  # not resolved: an environment's Python is a link to the system's
    if WINDOWS and path.suffix.lower() == ".exe":
        path = path.with_suffix("")
    if (found := shutil.which(path.name)) and Path(found) in (path, Path(f"{path}.exe")):
        return path.name
    with suppress(OSError):  # the working folder may be gone
        if Path.cwd() in path.parents[1:-1]:
            path = path.relative_to(Path.cwd())
    if POSIX_SHELL:
        return shlex.quote(path.as_posix())
    # PowerShell takes a line that starts with a quote for text, so only the folders that need it get one.
    typed = "\\".join(map(_quoted, str(path).split("\\")))
    return f".\\{typed}" if typed.startswith('"') else typed


def _quoted(word: str) -> str:
    if POSIX_SHELL:
        return shlex.quote(word)
    # cmd knows no single quotes.
    return word if re.fullmatch(r"[\w.,:=+/\\~-]*", word) else '"' + word.replace('"', '\\"') + '"'
