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
    """The words that started rtclean. A plain `rtclean` fails if its environment is not on the PATH."""
    main = getattr(sys.modules.get("__main__"), "__spec__", None)
    if main and main.name == "rtclean.__main__":
        return f"{_typed(sys.executable)} -m rtclean"
    if sys.argv and Path(sys.argv[0]).stem == "rtclean":
        return _typed(sys.argv[0])
    return "rtclean"


def _typed(program: str) -> str:
    """Its bare name if the PATH leads to it, or else its path."""
    path = Path(program).absolute()  # not resolved: an environment's Python is a link to the system's
    if WINDOWS and path.suffix.lower() == ".exe":
        path = path.with_suffix("")
    found = shutil.which(path.name)
    if found and Path(found) in (path, Path(f"{path}.exe")):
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
    if re.fullmatch(r"[\w.,:=+/\\~-]*", word):
        return word
    return '"' + word.replace('"', '\\"') + '"'  # cmd knows no single quotes
