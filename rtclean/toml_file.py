"""Reads TOML as people save and type it, and says what to change where it cannot."""

import re
import tomllib
from pathlib import Path
from typing import Any

from rtclean.errors import UserError

_MAX_CHARACTERS = 1_000_000
_QUOTED = r"""("[^"]*"|'[^']*')"""
# A "string" with a backslash that begins none of \\, \" and \u1234.
_LONE_BACKSLASH = r"""[^'"]*"(?:[^"\\]|\\[\\"]|\\u[0-9a-fA-F]{4})*\\(?![\\"]|u[0-9a-fA-F]{4})"""
_HINTS = (
    ("[\u201c\u201d\u201e\u2018\u2019]", 'Use "straight" quotes, not curly ones.'),
    (r"=\s*-?\d+,\d+\s*(#|$)", "Write a decimal point, not a comma; a list goes in [brackets]."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in small letters."),
    (r"=\s*\[?\s*(?!true|false)[^\W\d]", 'Text goes in "quotes".'),
    (r"^[^=\[]+$", "Each line is `name = value`, a [stage], or a comment that starts with #."),
)


def read_toml(path: Path) -> dict[str, Any]:
    lines = _checked_lines(path)
    try:
        return tomllib.loads("\n".join(lines))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = lines[int(place[1]) - 1] if place else lines[-1]
        raise UserError(f"{path} is not valid TOML: {error}.{_hint(line[:200].strip())}") from None


def _hint(line: str) -> str:
    for pattern, advice in _HINTS:
        if re.search(pattern, line):
            return f" {advice} Found: {line}"
    return ""


def _checked_lines(path: Path) -> list[str]:
    """Refuses what TOML would accept but misread."""
    from rtclean.io.encoding import CODE_PAGES, encoding_of, open_text  # most commands read no file at all

    encoding = encoding_of(path)
    with open_text(path, encoding) as file:
        text = file.read(_MAX_CHARACTERS + 1)
    if re.search(r"[\x00-\x08]", text):
        raise UserError(f"{path} is not a text file.")
    if len(text) > _MAX_CHARACTERS:
        raise UserError(f"{path} is too long for a settings file: over {_MAX_CHARACTERS:,} characters.")
    # Text that is copied from a web page brings no-break spaces with it.
    lines = [_replace_outside_quotes("\xa0", " ", line) for line in text.split("\n")]
    for number, line in enumerate(lines, 1):
        code = _replace_outside_quotes("#.*", "", line)
        if encoding in CODE_PAGES and not code.replace("µ", "u").isascii():
            raise UserError(
                f"{path}, line {number}: the file is not Unicode, so the letters in {code.strip()[:80]} "
                "could be those of any Windows code page. Save it as UTF-8."
            )
        # TOML would quietly read the \t and \n of "C:\temp\new.xdf" as a tab and a line break.
        if re.match(_LONE_BACKSLASH, code):
            raise UserError(f"{path}, line {number}: put a path with backslashes in 'single quotes'.")
    return lines


def _replace_outside_quotes(pattern: str, new: str, line: str) -> str:
    return re.sub(f"{_QUOTED}|{pattern}", lambda match: match[1] or new, line)
