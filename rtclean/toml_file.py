"""Reads TOML as people save and type it, and says what to change where it cannot."""

import re
import tomllib
from pathlib import Path
from typing import Any

from rtclean.errors import UserError

LONGEST_FILE = 1_000_000  # characters
_QUOTED = r"""("[^"]*"|'[^']*')"""
_HINTS = (
    ("[\u201c\u201d\u201e\u2018\u2019]", 'Use "straight" quotes, not curly ones.'),
    (r"=\s*-?\d+,\d+\s*(#|$)", "Write a decimal point, not a comma; a list goes in [brackets]."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in small letters."),
    (r"=\s*\[?\s*(?!true|false)[^\W\d]", 'Text goes in "quotes".'),
    (r"^[^=\[]+$", "Each line is `name = value`, a [stage], or a comment that starts with #."),
)


def read_toml(path: Path) -> dict[str, Any]:
    lines = _lines(path)
    try:
        return tomllib.loads("\n".join(lines))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        found = re.search(r"at line (\d+)", str(error))
        line = lines[int(found[1]) - 1 if found else -1][:200].strip()
        hint = next(
            (f" {advice} Found: {line}" for pattern, advice in _HINTS if re.search(pattern, line)), ""
        )
        raise UserError(f"{path} is not valid TOML: {error}.{hint}") from None


def _lines(path: Path) -> list[str]:
    from rtclean.io.encoding import open_text, uses_code_page  # most commands read no file at all

    with open_text(path) as file:
        text = file.read(LONGEST_FILE + 1)
    if len(text) > LONGEST_FILE:
        raise UserError(f"{path} is too long for a settings file: over {LONGEST_FILE:,} characters.")
    # Text that is copied from a web page brings no-break spaces with it.
    lines = [re.sub(f"{_QUOTED}|\xa0", lambda match: match[1] or " ", line) for line in text.split("\n")]
    guessed = uses_code_page(path)
    for number, line in enumerate(lines, 1):
        code = re.sub(f"{_QUOTED}|#.*", lambda match: match[1] or "", line)
        if guessed and not code.replace("µ", "u").isascii():
            raise UserError(
                f"{path}, line {number}: the file is not Unicode, so the letters in {code.strip()[:80]} "
                "could be those of any Windows code page. Save it as UTF-8."
            )
        # TOML would quietly read the \t and \n of "C:\temp\new.xdf" as a tab and a line break.
        if re.match(r"""[^'"]*"(?:[^"\\]|\\[\\"]|\\u[0-9a-fA-F]{4})*\\(?![\\"]|u[0-9a-fA-F]{4})""", code):
            raise UserError(f"{path}, line {number}: put a path with backslashes in 'single quotes'.")
    return lines
