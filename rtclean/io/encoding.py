"""Text files in the encodings that editors and spreadsheets save."""

import codecs
import gzip
from io import TextIOWrapper
from pathlib import Path
from typing import IO, TextIO, cast

from rtclean.errors import UserError

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PROBE = 65536


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("rtclean-cp1252", _as_windows_text)


def open_text(path: str | Path) -> TextIO:
    """Open a text file for reading, without its byte-order mark and with every line ending as "\\n".

    Bytes that are not UTF-8 are read as Windows-1252, which is how Excel and Notepad save a µ.
    """
    encoding = _encoding(_head(path))
    if encoding is None:
        raise UserError(f"{path} is not a text file.")
    errors = "rtclean-cp1252" if encoding == "utf-8-sig" else "replace"
    return TextIOWrapper(_open(path), encoding, errors)


def uses_code_page(path: str | Path) -> bool:
    """Whether the file starts with text that is not Unicode, whose letters `open_text` can only guess."""
    head = _head(path)
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return _encoding(head) == "utf-8-sig"
    return False


def _open(path: str | Path) -> IO[bytes]:
    return cast(IO[bytes], gzip.open(path)) if str(path).lower().endswith(".gz") else Path(path).open("rb")


def _head(path: str | Path) -> bytes:
    try:
        with _open(path) as file:
            return file.read(_PROBE)
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror or error}.") from None


def _encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    head = head.rstrip(b"\0")  # a crash can leave zeros at the end of a text file
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if even + odd <= len(head) // 500:  # a stray zero is no reason to refuse a text
        return "utf-8-sig"
    # In UTF-16 without a mark, digits and Latin letters put a zero in every second byte.
    if max(even, odd) > 0.3 * len(head) and min(even, odd) < 0.02 * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
