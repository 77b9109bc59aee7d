"""Text tables: fields between commas, semicolons, tabs, bars or spaces."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import compress, islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from bvpareto_bayes.data import numerals, tidying
from bvpareto_bayes.data.layout import Layout, Row, body_rows, find_layout
from bvpareto_bayes.data.sizes import check_shape
from bvpareto_bayes.errors import DataError

_SEPARATORS = ("\t", ";", "|", ",", " ")
_HEAD_ROWS = (60, 2_000)
_HEAD_BYTES = 1 << 20
_CHUNK_VALUES = 1 << 20


def read_delimited(
    text: bytes, sep: str | None, decimal: str | None, header: bool | None, skip_rows: int | None
) -> pd.DataFrame:
    """The table in UTF-8 text, indexed by line."""
    skipped = skip_rows or 0
    if not skipped and (hint := re.match(rb'"?sep=([\t -~])"?[,;\t]*\n', text)):
        sep, skipped = sep or hint[1].decode(), 1
    sep, rows = _head(text, skipped, sep, decimal)
    layout = find_layout(rows, header, skip_rows is None, "line")
    if sep == " ":
        text = _single_spaced(text)
    rows = [row for row in rows if row.line >= layout.start]

    evidence = numerals.Evidence()
    for row in rows:
        for j in sorted(row.numbers & layout.numeric):
            evidence.add(row.cells[j], numerals.parse(row.cells[j]), "line", row.line)
    notation = numerals.Notation(decimal, point_by_default=sep in ", ")
    expected = [decimal] if decimal else evidence.proven() or (["."] if notation.point_by_default else [])
    body = _Body(text, _offset(text, layout.start - 1), sep, layout)
    # pandas reads a point as a decimal mark whatever it is told, so it converts only where that is right.
    has_points = text.find(b".", body.offset) >= 0
    native = "." if expected == ["."] else None if has_points else "," if expected == [","] and sep != "," else "."

    table = _read_rows(body, native)
    numbers, mark = numerals.convert(table, tidying.numeral_columns(table), notation, evidence, "line")
    if native == "." and mark == "," and has_points:
        table = _parse(body, table.shape[1], None, table.index)
        numbers, _ = numerals.convert(table, tidying.numeral_columns(table), notation, evidence, "line")
    if layout.row_names:
        _check_row_names(body, numbers.get(0, table[0]))
    return tidying.finish(table, numbers, layout)


class _Body(NamedTuple):
    """The text below the header."""

    text: bytes
    offset: int
    sep: str
    layout: Layout

    def open(self) -> io.BytesIO:
        file = io.BytesIO(self.text)
        file.seek(self.offset)
        return file


def _offset(text: bytes, lines: int) -> int:
    return sum(map(len, islice(io.BytesIO(text), min(lines, len(text)))))


def _single_spaced(text: bytes) -> bytes:
    """Text whose fields are parted by spaces alone, with none at the end of a line."""
    text = text.replace(b"\t", b" ").rstrip(b" ")
    return re.sub(rb"(?<! ) +\n", b"\n", text) if b" \n" in text else text


def _records(lines: Iterable[bytes], sep: str, first: int) -> Iterator[tuple[int, list[str]]]:
    """Each record, with the line on which it begins."""
    reader = csv.reader((line.decode(errors="replace") for line in lines), delimiter=sep, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            yield line, cells
            line = first + reader.line_num
    except csv.Error:
        raise DataError(f"Line {line} holds a field too long for a table, or a quote that is never closed.") from None


def _head(text: bytes, skipped: int, sep: str | None, decimal: str | None) -> tuple[str, list[Row]]:
    """The separator, and the first rows as it splits them."""
    start = _offset(text, skipped)
    head = text[start : start + _HEAD_BYTES]
    if start + _HEAD_BYTES < len(text):
        head = head[: head.rfind(b"\n") + 1]
        if not head:
            raise DataError(f"Line {skipped + 1} is too long for a row of a table. Each observation must be a line.")
    if re.match(rb"\s*(<[!?a-zA-Z][^,;\t\n]*>\s*<|\[\s*[\[{]|\{\s*\")", head):
        raise DataError("The file holds HTML, XML or JSON, not a table. Save it as CSV, xlsx or Parquet.")
    # A second, longer look passes over the long preambles of gauging stations and instruments.
    for count in _HEAD_ROWS:
        sample = head[: _offset(head, count)]
        present = [mark for mark in _SEPARATORS if mark.encode() in sample]
        options = [sep] if sep else [mark for mark in present if mark != decimal or present == [mark]] or [","]
        splits = {mark: _split(sample, mark, skipped + 1) for mark in options}
        best = _best_separator(splits)
        found = sum(bool(row.numbers) and not row.is_remark for row in body_rows(splits[best]))
        if len(sample) == len(head) or found >= count // 2:
            break
    check_shape(0, max((len(row.cells) for row in splits[best]), default=0))
    return best, splits[best]


def _split(sample: bytes, sep: str, first: int) -> list[Row]:
    lines = io.BytesIO(_single_spaced(sample) if sep == " " else sample)
    return [Row(line, cells) for line, cells in _records(lines, sep, first)]


def _best_separator(splits: dict[str, list[Row]]) -> str:
    """The first separator that gives columns, unless a later one gives more numbers and less else."""
    best, best_count, best_share = None, 0, 0.0
    for sep, rows in splits.items():
        body = body_rows(rows)
        if not body or len(body[0].cells) < 2:
            continue
        count = sum(len(row.numbers) for row in body)
        share = count / sum(len(row.filled) for row in body)
        # "1,5 2,5" gives two numbers either way, so spaces need only draw level.
        if best is None or (share > best_share and count + (sep == " ") > best_count):
            best, best_count, best_share = sep, count, share
            width = len(body[0].cells)
            named = any(row.line == body[0].line - 1 and len(row.words) == len(row.cells) == width for row in rows)
            regular = len(body) == sum(bool(row.numbers) for row in rows) and count > 0
            if regular and (named or (sep == "\t" and not any(row.cells[0].endswith(",") for row in body))):
                break
    return best or ("," if "," in splits or len(splits) > 1 else next(iter(splits)))


def _parse(body: _Body, width: int, decimal: str | None, keep: pd.Index | None = None) -> pd.DataFrame:
    """A row for each record, or for each that begins on a line in `keep`. With no `decimal`, cells stay text."""
    with pd.read_csv(
        body.open(),
        sep=body.sep,
        header=None,
        names=range(width),
        index_col=False,
        dtype=None if decimal else str,
        decimal=decimal or ".",
        na_values=numerals.MISSING,
        keep_default_na=False,
        skipinitialspace=True,
        skip_blank_lines=False,
        low_memory=False,
        chunksize=max(1, _CHUNK_VALUES // width),
        **numerals.EXACT_FLOATS,
    ) as reader:
        table = pd.concat(reader, ignore_index=True)
    return table if keep is None else table.set_axis(_measure(body)[0]).loc[keep]


def _measure(body: _Body) -> tuple[pd.Index, int]:
    """The line on which each record begins, and the greatest number of fields."""
    records = _records(body.open(), body.sep, body.layout.start)
    sizes = np.fromiter(((line, len(cells)) for line, cells in records), dtype=np.dtype((np.int64, 2)))
    return pd.Index(sizes[:, 0], name=tidying.LINE), int(sizes[:, 1].max())


def _read_rows(body: _Body, decimal: str | None) -> pd.DataFrame:
    """The rows of data, indexed by line, each with the right number of fields."""
    text, layout = body.text, body.layout
    if not re.compile(rb"\S").search(text, body.offset):
        raise DataError("The file has column names but no rows of data.")
    count = text.count(b"\n", body.offset) + (not text.endswith(b"\n"))
    check_shape(count, layout.width)
    index = pd.RangeIndex(layout.start, layout.start + count, name=tidying.LINE)
    # pandas cuts a long row short in silence when it opens a chunk; a spare column shows it.
    opening = next(_records(body.open(), body.sep, layout.start))[1]
    width = max(layout.width, len(opening)) + 1
    try:
        table = _parse(body, width, decimal)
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
            records = _records(compress(body.open(), flags), body.sep, layout.start)
        else:
            records = compress(_records(body.open(), body.sep, layout.start), flags)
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
