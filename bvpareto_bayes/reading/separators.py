"""Which character parts the fields of a text table, judged from its first rows."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice

from bvpareto_bayes.errors import DataError
from bvpareto_bayes.reading.layout import Row, body_rows

_SEPARATORS = "\t;|, "
_HEAD_ROWS = (60, 2_000)
_HEAD_BYTES = 1 << 20


def line_offset(text: bytes, lines: int) -> int:
    """The position at which the first `lines` lines end."""
    return sum(map(len, islice(io.BytesIO(text), min(lines, len(text)))))


def single_spaced(text: bytes) -> bytes:
    """Text whose fields are parted by spaces alone, with none at the end of a line."""
    text = text.replace(b"\t", b" ").rstrip(b" ")
    return re.sub(rb"(?<! ) +\n", b"\n", text) if b" \n" in text else text


def split_records(lines: Iterable[bytes], sep: str, first: int) -> Iterator[tuple[int, list[str]]]:
    """Each record, with the line on which it begins."""
    reader = csv.reader((line.decode(errors="replace") for line in lines), delimiter=sep, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            yield line, cells
            line = first + reader.line_num
    except csv.Error:
        raise DataError(f"Line {line} holds a field too long for a table, or a quote that is never closed.") from None


def read_head(text: bytes, skipped: int, sep: str | None, decimal: str | None) -> tuple[str, list[Row]]:
    """The separator, and the first rows as it splits them."""
    start = line_offset(text, skipped)
    head = text[start : start + _HEAD_BYTES]
    if len(head) == _HEAD_BYTES:
        head = head.rpartition(b"\n")[0]
        if not head:
            raise DataError("The first line is too long for a row of a table. Each observation must be a line.")
    if re.match(rb"\s*(<[!?a-zA-Z][^,;\t\n]*>\s*<|\[\s*[\[{]|\{\s*\")", head):
        raise DataError("The file holds HTML, XML or JSON, not a table. Save it as CSV, xlsx or Parquet.")
    # A second, longer look passes over the long preambles of gauging stations and instruments.
    for count in _HEAD_ROWS:
        sample = head[: line_offset(head, count)]
        # A decimal comma can part fields too only if the numbers are quoted.
        present = [mark for mark in _SEPARATORS if mark.encode() in sample and (mark != decimal or b'"' in sample)]
        splits = {mark: _split(sample, mark, skipped + 1) for mark in sep or present or ";"}
        best = _best_separator(splits)
        found = [row for row in body_rows(splits[best]) if row.numbers and not row.is_remark]
        if len(sample) == len(head) or len(found) >= count // 2:
            break
    return best, splits[best]


def _split(sample: bytes, sep: str, first: int) -> list[Row]:
    lines = io.BytesIO(single_spaced(sample) if sep == " " else sample)
    return [Row(line, cells) for line, cells in split_records(lines, sep, first)]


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
        if (
            regular
            and plain
            and best in (None, ",")
            and not any(cell.endswith((",", ";")) for cell in first.cells[:-1])
        ):
            return sep
        if best is None or (share > best_share and count + (sep == " ") > best_count):
            best, best_count, best_share = sep, count, share
    return best or next(iter(splits))
