"""Text files in the encodings that editors and spreadsheets save."""

import gzip
from io import TextIOWrapper
from pathlib import Path
from typing import IO, TextIO, cast

from rtclean.errors import UserError

# Latin-1 takes any bytes, so a damaged file still has an encoding.
CODE_PAGES = ["cp1252", "latin_1"]
_NARROW = ["ascii", "utf_8", *CODE_PAGES]
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
_SAMPLE_BYTES = 2**16
_MAX_EXTRA_WORDS = 1000


def encoding_of(path: Path) -> str:
    from charset_normalizer import from_bytes

    sample = _sample(path)
    possible = _NARROW + _WIDE if 0 in sample else _NARROW  # a wide encoding has a zero in every line break
    # At the default threshold, a title that is rich in symbols would not count as text.
    matches = from_bytes(sample, cp_isolation=possible, threshold=100, preemptive_behaviour=False)
    # The library ranks by how the words look, but valid UTF-8 is hardly ever meant as anything else.
    encodings = [match.encoding for match in matches]
    return "utf_8_sig" if "utf_8" in encodings else encodings[0]


def open_text(path: Path, encoding: str) -> TextIO:
    """Every line ends in "\\n". A byte that does not fit the encoding becomes U+FFFD."""
    return TextIOWrapper(_open(path), encoding, errors="replace")


def _open(path: Path) -> IO[bytes]:
    if path.suffix.lower() == ".gz":
        return cast(IO[bytes], gzip.open(path))
    return path.open("rb")


def _sample(path: Path) -> bytes:
    """The first block that is not plain ASCII, since a long table's first µ may come late. Else the first."""
    try:
        with _open(path) as file:
            first = block = file.read(_SAMPLE_BYTES)
            while block and block.isascii():
                block = file.read(_SAMPLE_BYTES)
            for _ in range(_MAX_EXTRA_WORDS):  # read on, so as not to stop inside a character
                if block[-4:].isascii():
                    break
                block += file.read(4)
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror or error}.") from None
    return (block or first).replace(bytes(4), b"")  # a crash can leave zeros at the end of a file
