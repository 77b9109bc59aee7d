"""Text tables: fields between commas, semicolons, tabs, bars or spaces."""

import io
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.reading import numerals, tidying
from bvpareto_bayes.reading.layout import Layout, find_layout
from bvpareto_bayes.reading.separators import line_offset, read_head, single_spaced, split_records
from bvpareto_bayes.reading.sizes import check_shape
from bvpareto_bayes.support import limits
from bvpareto_bayes.support.compat import EXACT_FLOATS

_BLOCK = 1 << 20
_MAX_TITLE_LINES = 1_000
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_UNMARKED = ["utf_16_le", "utf_16_be"]
"""Candidates only for bytes with NULs, since almost any others would pass for Chinese in these."""
_NAME_ENCODING = "Name its encoding with encoding= (--encoding), such as cp1250, cp1251, gbk or shift_jis"


def read_text(path: Path, encoding: str | None) -> bytes:
    """The text of a file as UTF-8, with line feeds, and with no byte-order mark or blank lines at the end."""
    if path.stat().st_size > limits.MAX_ROWS:
        with path.open("rb") as file:
            check_shape(sum(block.count(b"\n") for block in iter(lambda: file.read(_BLOCK), b"")) - _MAX_TITLE_LINES)
    text = path.read_bytes()
    has_nul = b"\0" in text
    try:
        if encoding is not None:
            text = text.decode(encoding).encode()
        elif has_nul or not text.isascii():
            fitting = from_bytes(text, cp_isolation=_ENCODINGS + _UNMARKED * has_nul, threshold=np.inf)
            found = min(fitting, key=lambda match: match.encoding == "cp1252", default=None)  # It fits UTF-8 too.
            if found is None:
                raise DataError(f"The file is binary, or is not Western text. {_NAME_ENCODING}, or save it as CSV.")
            text = str(found).encode()
    except (LookupError, TypeError):
        raise OptionError(f"Unknown encoding {encoding!r}. Examples: utf-8, utf-16, cp1252, gbk.") from None
    except UnicodeError:
        raise DataError(f"The file is cut short, or is not in {encoding}. {_NAME_ENCODING}.") from None
    text = text.removeprefix("\ufeff".encode())
    if b"\r" in text:
        # Python's csv module doubles the carriage return on Windows.
        text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if has_nul and b"\0" in text:
        line = text.count(b"\n", 0, text.find(b"\0")) + 1
        raise DataError(f"Line {line} holds a NUL byte: the file is binary, damaged or cut short. Export it again.")
    return text.rstrip(b"\n\x1a") if text.endswith((b"\n\n", b"\x1a")) else text


def read_delimited(path: Path, text: bytes, options: dict[str, Any]) -> pd.DataFrame:
    """The table in the text of a file, indexed by line."""
    sep, skipped, titles = options["sep"], options["skip_rows"] or 0, options["skip_rows"] is None
    if not skipped and (hint := re.match(rb'"?sep=([\t -~])"?[,;\t]*\n', text)):
        sep, skipped = sep or hint[1].decode(), 1
    sep, rows = read_head(text, skipped, sep, options["decimal"])
    layout = find_layout(rows, options["header"], titles)
    if sep == "," and options["header"] is None and titles and layout.start > 1 and not layout.names:
        lines = "\n".join(",".join(row.cells) for row in rows if row.line >= layout.start - 1)
        if re.fullmatch(r"[^,\n]+(\n+[^,\n]*,\d+)+\n*", lines):
            raise DataError(
                f"Line {layout.start - 1} may name one column with decimal commas, or be the title of two columns. "
                "Pass decimal=',' (--decimal) for one column, or header=False (--no-header) for two."
            )
    if sep == " ":
        text = single_spaced(text)
    notation = numerals.Notation("line", options, point_by_default=sep in ", ")
    labels = tidying.named(layout, options["text"])
    for row in rows:
        if row.line >= layout.start:
            for j in sorted((row.numbers & layout.numeric).difference(labels)):
                notation.read(row.cells[j], row.line)
    body = _Body(path, text, line_offset(text, layout.start - 1), sep, layout, labels)

    # pandas reads a point as a decimal mark whatever it is told, so it converts only where that is right.
    expected, has_points = notation.proven(), text.find(b".", body.offset) >= 0
    if has_points:
        native = "." if expected == "." or (expected is None and notation.point_by_default) else None
    else:
        native = "," if expected == "," != sep else "."
    for mark in (native, None):
        table = _read_rows(body, mark)
        numbers = notation.convert(table, tidying.numeral_columns(table, labels))
        if mark in (None, notation.mark()) or (mark == "." and not has_points):
            break
    if layout.row_names:
        _check_row_names(body, numbers.get(0, table[0]))
    return tidying.finish(table, numbers, layout, labels)


class _Body(NamedTuple):
    """The text below the header. The columns in ``labels`` stay as they are written."""

    path: Path
    text: bytes
    offset: int
    sep: str
    layout: Layout
    labels: list[int]

    def open(self) -> io.BytesIO:
        file = io.BytesIO(self.text)
        file.seek(self.offset)
        return file

    def parse(self, decimal: str | None, from_path: bool = False, **options: Any) -> pd.DataFrame:
        """A row for each record. With no `decimal`, cells stay text."""
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(
                self.path if from_path else self.open(),
                skiprows=self.layout.start - 1 if from_path else None,
                compression=None,
                sep=self.sep,
                header=None,
                index_col=False,
                decimal=decimal or ".",
                dtype=dict.fromkeys(self.labels, str) if decimal else str,
                na_values={j: "" if j in self.labels else numerals.MISSING for j in range(self.layout.width)},
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                **EXACT_FLOATS,
                **options,
            )


def _read_regular(body: _Body, decimal: str | None) -> pd.DataFrame | None:
    """The rows, if each line is one and has the right number of fields."""
    text, start, width = body.text, body.layout.start, body.layout.width
    count = text.count(b"\n", body.offset) + (not text.endswith(b"\n"))
    check_shape(count, width)
    # pandas pads a short row, and cuts a long one if it opens a chunk. It is twice as fast on a path as on a buffer.
    adds_up = body.sep != " " and text.count(body.sep.encode(), body.offset) == count * (width - 1)
    is_untouched = body.path.stat().st_size - len(text) in (0, count + start - 1)
    with suppress(ValueError):
        table = body.parse(decimal, adds_up and is_untouched, low_memory=adds_up)
        padded = table.iloc[np.flatnonzero(table.iloc[:, -1].isna())]
        if table.shape == (count, width) and (padded.empty or (adds_up and padded.count(axis=1).all())):
            table.index = pd.RangeIndex(start, start + count, name=tidying.LINE)
            return table
    return None


def _read_rows(body: _Body, decimal: str | None) -> pd.DataFrame:
    """The rows of data, indexed by line, each with the right number of fields."""
    layout = body.layout
    if (table := _read_regular(body, decimal)) is not None:
        return tidying.drop_other_rows(table, layout)
    last = max([j for j, name in enumerate(layout.names or ()) if name] or layout.numeric or [0])
    sizes, blank, ragged = {}, [], []
    for line, cells in split_records(body.open(), body.sep, layout.start):
        sizes[line] = len(cells)
        if not "".join(cells).strip():
            blank.append(line)
        elif len(cells) <= last or "".join(cells[layout.width :]).strip():
            ragged.append(line)
    if len(blank) == len(sizes):
        return pd.DataFrame(columns=range(layout.width))
    width = max(layout.width, *sizes.values())
    check_shape(len(sizes), width)
    try:
        table = body.parse(decimal, names=range(width), low_memory=False).set_axis(pd.Index(sizes, name=tidying.LINE))
    except ValueError:
        raise DataError(f"A quote in line {max(sizes)} is never closed. The file may be cut short.") from None
    table = tidying.drop_other_rows(table.iloc[:, : layout.width].drop(blank), layout)
    for line in table.index.intersection(ragged):
        remedy = "The file may be cut short. Complete the line, with NA for a missing value, or remove it."
        if sizes[line] > layout.width:
            remedy = f"Quote the values that hold the separator {body.sep!r}, or name the right one with sep= (--sep)."
        raise DataError(f"Line {line} has {sizes[line]} field(s), but the table has {layout.width} columns. {remedy}")
    return table


def _check_row_names(body: _Body, first: pd.Series) -> None:
    """Refuse a header that is one name short, unless the first field of each row is a row name."""
    quoted, width = body.text.startswith(b'"', body.offset), body.layout.width
    # Between commas, an unquoted 1,234 also makes one field too many.
    numbered = first.tolist() == list(range(1, len(first) + 1)) or (
        body.sep != "," and tidying.narrowed(first).dtype.kind == "i"
    )
    if not (first.is_unique and (quoted or numbered or not numerals.mostly_numeric(first))):
        raise DataError(
            f"The header has {width - 1} names, but the rows have {width} fields, and the first is no row name. "
            f"Name every column, quote the values that hold the separator, or pass skip_rows={body.layout.start - 1} "
            "(--skip-rows) to read the rows without names."
        )
