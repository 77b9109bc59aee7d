"""From the bytes of a text file to UTF-8 with one kind of line end."""

import codecs
import re
from collections.abc import Hashable, Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.reading.sizes import check_shape
from bvpareto_bayes.support import limits

_BLOCK = 1 << 20
_MAX_TITLE_LINES = 1_000
# The little-endian mark of UTF-32 begins with that of UTF-16, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
# Western accents come singly or in pairs inside a word; other scripts fill whole words with high bytes.
_NOT_WESTERN = re.compile(
    "[\udcc0-\udcff]{3}|[\udc80-\udcff]{4}|[\udc81\udc8d\udc8f\udc90\udc9d]"
    "|(?<![A-Za-z\udc80-\udcff])[\udcb0-\udcff][\udca1-\udcff](?![A-Za-z])"
)
# Private-use characters, but for the no-break space, which groups digits in every Windows code page.
_STAND_INS = {0xDC00 + byte: 0xF700 + byte for byte in range(128, 256)} | {0xDCA0: 0xA0}
_STAND_IN = re.compile("[\uf780-\uf7ff]")
_UNDECODED = "undecoded columns"
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")


def read_utf8(path: Path, encoding: str | None) -> tuple[bytes, str]:
    """The text of a file as UTF-8, with line feeds, and with no byte-order mark or blank lines at the end.

    If its code page is unknown, stand-ins take the place of those bytes, and the second value says so.
    """
    with path.open("rb") as file:
        start = file.read(4096)
    encoding = _known(encoding) if encoding is not None else _wide_encoding(start)
    if encoding is None and len(_CONTROL.findall(start)) > len(start) / 50:
        raise DataError("The file is binary, not a table. Save it as CSV, xlsx or Parquet.")
    _check_lines(path)
    text, foreign = _transcode(path.read_bytes(), encoding)
    text = text.removeprefix(codecs.BOM_UTF8)
    if b"\r" in text:
        # Python's csv module doubles the carriage return on Windows.
        text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if (position := text.find(b"\0")) >= 0:
        line = text.count(b"\n", 0, position) + 1
        raise DataError(f"Line {line} holds a NUL byte, as damaged and binary files do. Export the table again.")
    if text.endswith((b"\n\n", b"\x1a")):
        text = text.rstrip(b"\n\x1a")
    return text, foreign


def mark_undecoded(table: pd.DataFrame, message: str) -> pd.DataFrame:
    """Note the columns with stand-ins in their name or cells. The others can be used, whatever the code page."""
    for name, column in table.items():
        cells = column.dropna().unique() if column.dtype.kind in "OU" else ()
        if any(_STAND_IN.search(str(cell)) for cell in (name, *cells)):
            table.attrs.setdefault(_UNDECODED, {})[name] = message
    return table


def refuse_undecoded(table: pd.DataFrame, labels: Iterable[Hashable]) -> None:
    """Refuse these columns if their text is in an unknown code page."""
    for label in labels:
        if message := table.attrs.get(_UNDECODED, {}).get(label):
            raise DataError(message)


def count_character(text: bytes, character: str, start: int = 0) -> int:
    """As `bytes.count` for one ASCII character, and several times faster."""
    codes = np.frombuffer(text, np.uint8)
    return sum(int(np.count_nonzero(codes[i : i + _BLOCK] == ord(character))) for i in range(start, len(text), _BLOCK))


def _known(encoding: str) -> str:
    try:
        "a".encode(encoding)
    except (LookupError, TypeError, ValueError):
        raise OptionError(f"Unknown encoding {encoding!r}. Examples: utf-8, utf-16, cp1252, gbk.") from None
    return encoding


def _wide_encoding(start: bytes) -> str | None:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > 0.35 * len(start) and min(even, odd) < 0.02 * len(start):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _check_lines(path: Path) -> None:
    size = path.stat().st_size
    if size <= limits.MAX_ROWS:
        return
    feeds = returns = 0
    with path.open("rb") as file:
        for _ in range(size // _BLOCK + 1):
            block = file.read(_BLOCK)
            feeds += count_character(block, "\n")
            returns += 0 if feeds else block.count(b"\r")
            check_shape(max(feeds, returns) - _MAX_TITLE_LINES)


def _transcode(raw: bytes, encoding: str | None) -> tuple[bytes, str]:
    if encoding is not None:
        try:
            return raw.decode(encoding).encode(), ""
        except UnicodeError as error:
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise DataError(
                f"Line {line} is not valid {encoding}: the file is cut short, or has another encoding. "
                "Name it with encoding= (--encoding)."
            ) from None
    if raw.isascii():
        return raw, ""
    text = raw.decode("utf-8", "surrogateescape")
    if foreign := _NOT_WESTERN.search(text):
        line = text.count("\n", 0, foreign.start()) + 1
        return text.translate(_STAND_INS).encode(), (
            f"Line {line} is neither UTF-8 nor Western European text. Name the file's code page with "
            "encoding= (--encoding), such as cp1250, cp1251, gbk or shift_jis, or save it as UTF-8."
        )
    try:
        return text.encode(), ""
    except UnicodeEncodeError:
        return text.translate(_WESTERN).encode(), ""
