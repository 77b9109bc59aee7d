"""Text tables: fields between commas, semicolons, tabs, bars or spaces."""

import io
import re
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError
from bvpareto_bayes.reading import numerals, tidying
from bvpareto_bayes.reading.decoding import count_character, mark_undecoded, read_utf8
from bvpareto_bayes.reading.layout import Layout, Row, find_layout
from bvpareto_bayes.reading.options import ReadOptions
from bvpareto_bayes.reading.separators import line_offset, read_head, single_spaced, split_records
from bvpareto_bayes.reading.sizes import check_shape
from bvpareto_bayes.support.compat import EXACT_FLOATS

_CHUNK_VALUES = 1 << 20
_LARGE_BYTES = 1 << 24


def read_delimited(path: Path, options: ReadOptions) -> pd.DataFrame:
    """The table in a text file, indexed by line."""
    text, foreign = read_utf8(path, options.encoding)
    if not foreign:
        return _read_text(path, text, options)
    try:
        return mark_undecoded(_read_text(path, text, options), f"Cannot read {path}. {foreign}")
    except DataError as error:
        raise DataError(f"{error} {foreign}") from None


def _read_text(path: Path, text: bytes, options: ReadOptions) -> pd.DataFrame:
    sep, decimal, header, skip_rows = options.sep, options.decimal, options.header, options.skip_rows
    skipped = skip_rows or 0
    if not skipped and (hint := re.match(rb'"?sep=([\t -~])"?[,;\t]*\n', text)):
        sep, skipped = sep or hint[1].decode(), 1
    sep, rows = read_head(text, skipped, sep, decimal)
    layout = find_layout(rows, header, skip_rows is None, "line")
    if sep == "," and header is None and skip_rows is None:
        _check_not_one_column(rows, layout)
    if sep == " ":
        text = single_spaced(text)
    rows = [row for row in rows if row.line >= layout.start]

    evidence, labels = numerals.Evidence(), tidying.named(layout, options.text)
    for row in rows:
        for j in sorted((row.numbers & layout.numeric).difference(labels)):
            evidence.add(row.cells[j], numerals.parse(row.cells[j]), "line", row.line)
    notation = numerals.Notation(decimal, point_by_default=sep in ", ")
    expected = [decimal] if decimal else evidence.proven() or (["."] if notation.point_by_default else [])
    body = _Body(path, text, line_offset(text, layout.start - 1), sep, layout)
    # pandas reads a point as a decimal mark whatever it is told, so it converts only where that is right.
    has_points = text.find(b".", body.offset) >= 0
    native = "." if expected == ["."] else None if has_points else "," if expected == [","] and sep != "," else "."

    table = _read_rows(body, native)
    numbers, mark = numerals.convert(table, tidying.numeral_columns(table, labels), notation, evidence, "line")
    if native == "." and mark == "," and has_points:
        table = _parse(body, _measure(body)[1], None, table.index)
        numbers, _ = numerals.convert(table, tidying.numeral_columns(table, labels), notation, evidence, "line")
    for j in labels:
        table[j] = _parse(body._replace(missing=("",)), _measure(body)[1], None, table.index)[j]
    if layout.row_names:
        _check_row_names(body, numbers.get(0, table[0]))
    return tidying.finish(table, numbers, layout, labels)


class _Body(NamedTuple):
    """The text below the header."""

    path: Path
    text: bytes
    offset: int
    sep: str
    layout: Layout
    missing: tuple[str, ...] = numerals.MISSING

    def open(self) -> io.BytesIO:
        file = io.BytesIO(self.text)
        file.seek(self.offset)
        return file


def _dialect(body: _Body, decimal: str | None) -> dict[str, Any]:
    return {
        "sep": body.sep,
        "header": None,
        "index_col": False,
        "decimal": decimal or ".",
        "na_values": body.missing,
        "keep_default_na": False,
        "skipinitialspace": True,
        "skip_blank_lines": False,
        **EXACT_FLOATS,
    }


def _parse_clean(body: _Body, count: int, decimal: str | None) -> pd.DataFrame | None:
    """A large, regular file, or None for any other. pandas is twice as fast on a path as on a buffer."""
    text, layout = body.text, body.layout
    if decimal is None or len(text) < _LARGE_BYTES or not text.isascii():
        return None
    untouched = body.path.stat().st_size - len(text) in (0, count + layout.start - 1)
    if not untouched or count_character(text, body.sep, body.offset) != count * (layout.width - 1):
        return None
    try:
        table = pd.read_csv(
            body.path,
            skiprows=layout.start - 1,
            dtype=dict.fromkeys(layout.numeric, np.float64),
            compression=None,
            **_dialect(body, decimal),
        )
    except ValueError:
        return None
    return table if table.shape == (count, layout.width) else None


def _parse(body: _Body, width: int, decimal: str | None, keep: pd.Index | None = None) -> pd.DataFrame:
    """A row for each record, or for each that begins on a line in `keep`. With no `decimal`, cells stay text."""
    with pd.read_csv(
        body.open(),
        names=range(width),
        dtype=None if decimal else str,
        low_memory=False,
        chunksize=max(1, _CHUNK_VALUES // width),
        **_dialect(body, decimal),
    ) as reader:
        table = pd.concat(reader, ignore_index=True)
    return table if keep is None else table.set_axis(_measure(body)[0]).loc[keep]


def _measure(body: _Body) -> tuple[pd.Index, int]:
    """The line on which each record begins, and the greatest number of fields."""
    records = split_records(body.open(), body.sep, body.layout.start)
    sizes = np.fromiter(((line, len(cells)) for line, cells in records), dtype=np.dtype((np.int64, 2)))
    return pd.Index(sizes[:, 0], name=tidying.LINE), int(sizes[:, 1].max())


def _read_rows(body: _Body, decimal: str | None) -> pd.DataFrame:
    """The rows of data, indexed by line, each with the right number of fields."""
    text, layout = body.text, body.layout
    if not re.compile(rb"\S").search(text, body.offset):
        raise DataError("The file has column names but no rows of data.")
    count = count_character(text, "\n", body.offset) + (not text.endswith(b"\n"))
    check_shape(count, layout.width)
    index = pd.RangeIndex(layout.start, layout.start + count, name=tidying.LINE)
    # pandas cuts a long row short in silence when it opens a chunk; a spare column shows it.
    opening = next(split_records(body.open(), body.sep, layout.start))[1]
    width = max(layout.width, len(opening)) + 1
    try:
        table = _parse_clean(body, count, decimal)
        table = _parse(body, width, decimal) if table is None else table
    except pd.errors.ParserError:
        table = None
    if table is None or len(table) != count:
        index, widest = _measure(body)
        width = max(width, widest)
        check_shape(count, width)
        try:
            table = _parse(body, width, decimal).set_axis(index)
        except ValueError:
            raise DataError(f"A quote in line {index[-1]} is never closed. The file may be cut short.") from None
    table.index = index

    # pandas pads a short row with missing values, so the text of each row that ends in one is looked at again.
    last = max([j for j, name in enumerate(layout.names or ()) if name] or layout.numeric or [0])
    long = table.iloc[:, layout.width :].notna().any(axis=1).to_numpy()
    suspect = long | table[last].isna().to_numpy()
    blank, ragged = [], {}
    if suspect.any():
        flags = suspect.tobytes()
        if len(table) == count:
            records = split_records(compress(body.open(), flags), body.sep, layout.start)
        else:
            records = compress(split_records(body.open(), body.sep, layout.start), flags)
        for line, (_, cells) in zip(index[suspect].tolist(), records, strict=True):
            if not "".join(cells).strip():
                blank.append(line)
            elif len(cells) <= last or "".join(cells[layout.width :]).strip():
                ragged[line] = len(cells)
    table = table.iloc[:, : layout.width]
    table = tidying.drop_footer(tidying.drop_repeated_headers(table.drop(blank) if blank else table, layout), layout)
    for line, fields in ragged.items():
        if line in table.index:
            raise _ragged(line, fields, body, is_last=line == index[-1])
    return table


def _ragged(line: int, fields: int, body: _Body, *, is_last: bool) -> DataError:
    if fields > body.layout.width:
        remedy = f"Quote the values that hold the separator {body.sep!r}, or name the right one with sep= (--sep)."
    elif is_last:
        remedy = "The file may be cut short. Complete the line or remove it."
    else:
        remedy = "Complete the line, with NA for a missing value, or remove it."
    noun = "field" if fields == 1 else "fields"
    return DataError(f"Line {line} has {fields} {noun}, but the table has {body.layout.width} columns. {remedy}")


def _check_not_one_column(rows: list[Row], layout: Layout) -> None:
    """Refuse one name above pairs of integers, which may be one column with decimal commas."""
    if layout.names is not None or layout.width != 2:
        return
    named = any(row.line == layout.start - 1 and len(row.words) == len(row.cells) == 1 for row in rows)
    if named and all(row.cells[-1].isdigit() for row in rows if row.line >= layout.start and row.filled):
        raise DataError(
            f"Line {layout.start - 1} may name one column with decimal commas, or be the title of two columns. "
            "Pass decimal=',' (--decimal) for one column, or header=False (--no-header) for two."
        )


def _check_row_names(body: _Body, first: pd.Series) -> None:
    """Refuse a header that is one name short, unless the first field of each row is a row name."""
    quoted = body.text.startswith(b'"', body.offset)
    # Between commas, an unquoted 1,234 also makes one field too many.
    whole = first.dtype.kind in "iuf" and (first % 1 == 0).all()
    numbered = whole and (body.sep != "," or (first == np.arange(1, len(first) + 1)).all())
    if not (first.is_unique and (quoted or numbered or not numerals.mostly_numeric(first))):
        width, start = body.layout.width, body.layout.start
        raise DataError(
            f"The header has {width - 1} names, but line {start} has {width} fields, and the first is no row name. "
            f"Name every column, quote the values that hold the separator {body.sep!r}, or pass "
            f"skip_rows={start - 1} (--skip-rows) to read the rows without names."
        )
