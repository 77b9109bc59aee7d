"""Text tables: fields between commas, semicolons, tabs, bars or spaces; alone, or in bracketed sections."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice, starmap
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from charset_normalizer import from_bytes

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.reading import numerals, tidying
from bvpareto_bayes.reading.cells import choose_sheet
from bvpareto_bayes.reading.layout import Layout, Row, body_rows, find_layout
from bvpareto_bayes.reading.times import MONTHS, as_dates
from bvpareto_bayes.support import limits
from bvpareto_bayes.support.compat import EXACT_FLOATS
from bvpareto_bayes.support.limits import check_shape

_MAX_TITLE_LINES = 1_000
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_BY_VALIDITY: dict[str, Any] = {"steps": 1, "chunk_size": 1, "threshold": np.inf, "preemptive_behaviour": False}
"""The first encoding that fits wins. Judged by its looks, a table in UTF-8 often passes for cp1252."""
_NAME_ENCODING = "Name its encoding with encoding= (--encoding), such as cp1250, cp1251, gbk or utf-16-le"
_SEPARATORS = "\t;|, "
_HEAD_ROWS = (60, 2_000)
_HEAD_BYTES = 1 << 20
_OPENING = re.compile(rb"(\s*[#;].*\n)*\s*\[[^][\n]+\][ ,;\t]*\n")
_SECTION = re.compile(r"^ *\[([^][\n]+)\][ ,;\t]*$\n?((?:(?! *\[[^][\n]+\][ ,;\t]*$).*\n?)*)", re.MULTILINE)
_ROWS = re.compile(r"(^[^=\n]*\d.*\n){5}", re.MULTILINE)
"""What makes a section a table, though its title does not say so."""


def read_text(path: Path, encoding: str | None) -> bytes:
    """The text of a file as UTF-8, with line feeds, and with no byte-order mark or blank lines at the end."""
    if path.stat().st_size > limits.MAX_ROWS:
        with path.open("rb") as file:
            blocks = iter(partial(file.read, _HEAD_BYTES), b"")
            check_shape(sum(block.count(b"\n") for block in blocks) - _MAX_TITLE_LINES)
    text = path.read_bytes()
    try:
        found = text.decode(encoding) if encoding else from_bytes(text, cp_isolation=_ENCODINGS, **_BY_VALIDITY).best()
    except (LookupError, TypeError):
        raise OptionError(f"Unknown encoding {encoding!r}. Examples: utf-8, utf-16, cp1252, gbk.") from None
    except UnicodeError:
        found = None
    if found is None:
        raise DataError(f"The file is binary, cut short, or in another encoding. {_NAME_ENCODING}, or save it as CSV.")
    text = str(found).removeprefix("\ufeff").encode()
    if b"\r" in text:
        # Python's csv module doubles the carriage return on Windows.
        text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in text:
        line = text.count(b"\n", 0, text.find(b"\0")) + 1
        raise DataError(
            f"Line {line} holds a NUL byte: the file is binary, damaged or cut short, so export it again. If it is "
            "UTF-16 with no byte-order mark, pass encoding='utf-16-le' (--encoding)."
        )
    return text.rstrip(b"\n\x1a")


def read_delimited(text: bytes, options: dict[str, Any]) -> pd.DataFrame:
    """The table in the text of a file, indexed by line."""
    sep, skipped, titles = options["sep"], options["skip_rows"] or 0, options["skip_rows"] is None
    if not skipped and (hint := re.match(rb'"?sep=([\t -~])"?[,;\t]*\n', text)):
        sep, skipped = sep or hint[1].decode(), 1
    sep, rows = _read_head(text, skipped, sep, options["decimal"])
    layout = find_layout(rows, options["header"], titles)
    if sep == "," and options["header"] is None and titles and layout.start > 1 and not layout.named:
        lines = "\n".join(",".join(row.cells) for row in rows if row.line >= layout.start - 1)
        if re.fullmatch(r"[^,\n]+(\n+[^,\n]*,\d+)+\n*", lines):
            raise DataError(
                f"Line {layout.start - 1} may name one column with decimal commas, or be the title of two columns. "
                "Pass decimal=',' (--decimal) for one column, or header=False (--no-header) for two."
            )
    if sep == " ":
        text = _single_spaced(text)
    notation = numerals.Notation("line", options, point_by_default=sep in ", ")
    labels = tidying.named(layout, options["text"])
    for row in rows:
        if row.line >= layout.start:
            for j in sorted(row.numbers & layout.numeric - labels):
                notation.read(row.cells[j], row.line)
    body = text[_line_offset(text, layout.start - 1) :]

    # pandas reads a point as a decimal mark whatever it is told, so it converts only where that is right.
    has_points = b"." in body
    native = notation.proven() or ("." if notation.point_by_default or not has_points else None)
    if native == "," and (has_points or sep == ","):
        native = None
    for mark in (native, None):
        table = _read_rows(body, sep, layout, labels, mark)
        numbers = notation.convert(table, labels)
        if mark in (None, notation.mark()) or (mark == "." and not has_points):
            break
    if layout.row_names:
        first = numbers.get(0, table[0])
        # Between commas, an unquoted 1,234 also makes one field too many.
        counts = first.tolist() == list(range(1, len(first) + 1))
        numbered = counts or (sep != "," and tidying.narrowed(first).dtype.kind == "i")
        if not (first.is_unique and (body.startswith(b'"') or numbered or not numerals.mostly_numeric(first))):
            raise DataError(
                f"The header has {layout.width - 1} names, but the rows have one field more, and the first is no row "
                "name. Name every column, quote the values that hold the separator, or pass "
                f"skip_rows={layout.start - 1} (--skip-rows) to read the rows without names."
            )
    return tidying.finish(table, numbers, layout, labels)


def _read_rows(body: bytes, sep: str, layout: Layout, labels: set[int], decimal: str | None) -> pd.DataFrame:
    """The rows of data, indexed by line. The ``labels`` stay as they are written; with no ``decimal``, all cells do."""
    start, width, count = layout.start, layout.width, body.count(b"\n") + 1

    def parse(**options: Any) -> pd.DataFrame:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(
                io.BytesIO(body),
                sep=sep,
                header=None,
                index_col=False,
                decimal=decimal or ".",
                dtype=dict.fromkeys(labels, str) if decimal else str,
                na_values={j: "" if j in labels else numerals.MISSING for j in range(width)},
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                **EXACT_FLOATS,
                **options,
            )

    check_shape(count, width)
    # pandas pads a short row, and cuts a long one if it opens a chunk.
    adds_up = sep != " " and body.count(sep.encode()) == count * (width - 1)
    with suppress(ValueError):
        table = parse(low_memory=adds_up)
        padded = table[table.iloc[:, -1].isna()]
        if table.shape == (count, width) and (padded.empty or (adds_up and padded.count(axis=1).all())):
            table.index = pd.RangeIndex(start, start + count, name=tidying.LINE)
            return tidying.drop_other_rows(table, layout)

    # Some line is not one row with the right number of fields.
    last = max(layout.named or layout.numeric or [0])
    sizes, blank, ragged = {}, [], []
    for line, cells in _records(body, sep, start):
        sizes[line] = len(cells)
        if not "".join(cells).strip():
            blank.append(line)
        elif len(cells) <= last or "".join(cells[width:]).strip():
            ragged.append(line)
    if len(blank) == len(sizes):
        return pd.DataFrame()
    widest = max(width, *sizes.values())
    check_shape(len(sizes), widest)
    try:
        table = parse(names=range(widest), low_memory=False).set_axis(pd.Index(sizes, name=tidying.LINE))
    except ValueError:
        raise DataError(f"A quote in line {max(sizes)} is never closed. The file may be cut short.") from None
    table = tidying.drop_other_rows(table.iloc[:, :width].drop(blank), layout)
    for line in table.index.intersection(ragged):
        raise DataError(
            f"Line {line} has {sizes[line]} field(s), but the table has {width} columns. If the file was cut short, "
            "complete the line, with NA for a missing value, or remove it. Else quote the values that hold the "
            "separator, or name the right one with sep= (--sep)."
        )
    return table


def _line_offset(text: bytes, lines: int) -> int:
    """The position at which the first `lines` lines end."""
    return sum(map(len, islice(io.BytesIO(text), min(lines, len(text)))))


def _single_spaced(text: bytes) -> bytes:
    """Text whose fields are parted by spaces alone, with none at the end of a line."""
    text = text.replace(b"\t", b" ").rstrip(b" ")
    return re.sub(rb"(?<! ) +\n", b"\n", text) if b" \n" in text else text


def _records(text: bytes, sep: str, first: int) -> Iterator[tuple[int, list[str]]]:
    """Each record, with the line on which it begins."""
    reader = csv.reader(map(bytes.decode, io.BytesIO(text)), delimiter=sep, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            yield line, cells
            line = first + reader.line_num
    except csv.Error:
        raise DataError(f"Line {line} holds a field too long for a table, or a quote that is never closed.") from None


def _read_head(text: bytes, skipped: int, sep: str | None, decimal: str | None) -> tuple[str, list[Row]]:
    """The separator, and the first rows as it splits them."""
    start = _line_offset(text, skipped)
    head = text[start : start + _HEAD_BYTES]
    if len(head) == _HEAD_BYTES and not (head := head.rpartition(b"\n")[0]):
        raise DataError("The first line is too long for a row of a table. Each observation must be a line.")
    if re.match(rb"\s*(<[!?a-zA-Z][^,;\t\n]*>\s*<|\[\s*[\[{]|\{\s*\")", head):
        raise DataError("The file holds HTML, XML or JSON, not a table. Save it as CSV, xlsx or Parquet.")
    # A second, longer look passes over the long preambles of gauging stations and instruments.
    for count in _HEAD_ROWS:
        sample = head[: _line_offset(head, count)]
        # A decimal comma can part fields too only if the numbers are quoted.
        present = [mark for mark in _SEPARATORS if mark.encode() in sample and (mark != decimal or b'"' in sample)]
        splits = {mark: _split(sample, mark, skipped + 1) for mark in sep or present or ";"}
        best = _best_separator(splits)
        found = [row for row in body_rows(splits[best]) if row.numbers and not row.is_remark]
        if len(sample) == len(head) or len(found) >= count // 2:
            break
    return best, splits[best]


def _split(sample: bytes, sep: str, first: int) -> list[Row]:
    return list(starmap(Row, _records(_single_spaced(sample) if sep == " " else sample, sep, first)))


def _best_separator(splits: dict[str, list[Row]]) -> str:
    """The first separator that gives names above numbers. Else the first, unless one gives more numbers, less else."""
    best, best_count, best_share = None, 0, 0.0
    for sep, rows in splits.items():
        body = body_rows(rows)
        if not body or len(body[0].cells) < 2:
            continue
        count = sum(len(row.numbers) for row in body)
        share = count / sum(len(row.filled) for row in body)
        first = body[0]
        named = any(row.line + 1 == first.line and len(row.words) == len(row.cells) == len(first.cells) for row in rows)
        regular = count and len(body) == sum(bool(row.numbers) for row in rows)
        # Between commas, "1250,5 300,75" has three numbers, since a space may group digits.
        plain = named or sep == "\t" or (sep == " " and share == 1)
        dangling = any(cell.endswith((",", ";")) for cell in first.cells[:-1])
        if regular and plain and best in (None, ",") and not dangling:
            return sep
        if best is None or (share > best_share and count + (sep == " ") > best_count):
            best, best_count, best_share = sep, count, share
    return best or next(iter(splits))


def has_sections(text: bytes) -> bool:
    """Whether a text begins with a title in brackets, and has another."""
    return bool(_OPENING.match(text) and b"\n[" in text)


def read_section(text: bytes, options: dict[str, Any]) -> pd.DataFrame:
    """The table in one section, indexed by line."""
    whole = text.decode()
    sections: dict[str, re.Match] = {}
    for position, each in enumerate(_SECTION.finditer(whole)):
        sections[f"{each[1]} {position}" if each[1] in sections else each[1]] = each
    tables = [title for title in sections if re.search(r"(?i)\b(values|data)\b", title)]
    tables = tables or [title for title, each in sections.items() if _ROWS.search(each[2])] or list(sections)
    title = choose_sheet(list(sections), options["sheet"], tables)
    start, end = sections[title].span(2)
    skipped = options["skip_rows"] or whole.count("\n", 0, start)
    table = read_delimited(whole[:end].encode(), options | {"skip_rows": skipped})
    if title.casefold() not in ("am values", "pot values"):
        return table
    table = table.rename(columns={"x1": "date", "x2": "flow", "x3": "stage"})
    contents = {name.casefold(): each[2].strip().casefold() for name, each in sections.items()}
    if options["sheet"] is None and (contents.get("pot gaps") or contents.get("pot rejected")):
        raise DataError(
            "It lists gaps or rejected periods, which the dates of its peaks do not show. To read the peaks of the "
            f"other periods, pass sheet={title!r} (--sheet); and give the time that they cover as years= (--years)."
        )
    return table[~_is_rejected(as_dates(table.iloc[:, 0]), contents)]


def _is_rejected(dates: pd.DatetimeIndex, contents: dict[str, str]) -> np.ndarray:
    """Which peaks the archive rejects. It lists spans of days, or of water years by the year in which each begins."""
    month = re.search(r"water year, *(\w{3})", contents.get("am details", "water year,oct"))
    years = dates.year - (dates.month < MONTHS.get(month[1] if month else "", 1))
    rejected = np.zeros(len(dates), dtype=bool)
    for first, last in re.findall(r"(\d{4})(?: *, *(\d{4}))?", contents.get("am rejected", "")):
        rejected |= years.isin(range(int(first), int(last or first) + 1))
    for line in contents.get("pot rejected", "").splitlines():
        days = as_dates(pd.Series(line.upper().split(",")))
        rejected |= dates.normalize().isin(pd.date_range(days.min(), days.max(), normalize=True))
    return rejected
