"""Tables in xlsx workbooks."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, InputError, unknown
from bvpareto_bayes.reading import numerals, tidying
from bvpareto_bayes.reading.layout import Row, body_rows, find_layout
from bvpareto_bayes.reading.options import ReadOptions
from bvpareto_bayes.reading.sizes import check_bytes, check_shape

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet as Worksheet  # type: ignore[import-untyped, unused-ignore]

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")
_STALE = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
_HEAD_ROWS = 200
_SHEET_ROWS = 1_048_576

_Cells = list[tuple[int, tuple[object, ...]]]


class Formula(str):
    """The text of a formula whose value was not saved."""

    __slots__ = ()


def read_workbook(path: Path, options: ReadOptions) -> pd.DataFrame:
    """The table on one sheet, indexed by its row there."""
    cells = _load(path, options.sheet, options.skip_rows or 0)
    width = max((len(row) for _, row in cells), default=0)
    check_shape(len(cells), width)
    used = sorted({j for _, row in cells for j, cell in enumerate(row) if cell is not None})
    cells = [(line, tuple(row[j] if j < len(row) else None for j in used)) for line, row in cells]
    layout = find_layout(_head(cells), options.header, options.skip_rows is None, tidying.SHEET_ROW)
    cells = [(line, row) for line, row in cells if line >= layout.start]
    table = pd.DataFrame(
        [[np.nan if cell is None else cell for cell in row] for _, row in cells],
        index=pd.Index([line for line, _ in cells], name=tidying.SHEET_ROW),
        columns=range(layout.width),
        dtype=object,
    )
    table = tidying.drop_footer(tidying.drop_repeated_headers(table, layout), layout)
    labels = tidying.named(layout, options.text)
    numbers, _ = numerals.convert(
        table,
        tidying.numeral_columns(table, labels),
        numerals.Notation(options.decimal),
        numerals.Evidence(),
        tidying.SHEET_ROW,
    )
    return tidying.finish(table, numbers, layout, labels)


def _load(path: Path, sheet: str | int | None, skipped: int) -> _Cells:
    # pandas' own reader would turn #DIV/0! and its kin into missing values.
    import openpyxl  # type: ignore[import-untyped, unused-ignore]

    try:
        with zipfile.ZipFile(path) as archive:
            check_bytes(sum(member.file_size for member in archive.infolist()))
            has_formulas = any(_FORMULA.search(archive.read(name)) for name in archive.namelist() if "sheets/" in name)
            # Writers that cannot calculate save a zero for each formula, and ask for a calculation on opening.
            stale = any(_STALE.search(archive.read(name)) for name in archive.namelist() if "workbook.xml" in name)
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            chosen = _choose(book.worksheets, sheet)
            if not has_formulas:
                return _cells(_rows(chosen), skipped, _SHEET_ROWS)
            written = openpyxl.load_workbook(file, read_only=True)[chosen.title]
            return _cells(_with_formulas(chosen, written, stale), skipped, _SHEET_ROWS)
    except (InputError, MemoryError):
        raise
    # A damaged workbook fails in the zip, XML or cell layer, each with errors of its own.
    except Exception as error:
        raise DataError(
            "The file is a zip archive but no xlsx workbook, or is damaged or cut short. "
            "Unpack it, or save it again as xlsx or CSV."
        ) from error


def _rows(sheet: "Worksheet", values_only: bool = True) -> Iterator[tuple[Any, ...]]:
    # Some writers record a wrong size, which openpyxl would trust.
    sheet.reset_dimensions()
    return sheet.iter_rows(values_only=values_only)


def _with_formulas(saved: "Worksheet", written: "Worksheet", stale: bool) -> Iterator[tuple[object, ...]]:
    """The saved values, with the formula where there is none. An empty text is a value."""
    for values, sources in zip(_rows(saved, False), _rows(written, False), strict=True):
        yield tuple(
            Formula(getattr(source.value, "text", source.value))
            if source.data_type == "f" and cell.data_type == "n" and (cell.value is None or (stale and cell.value == 0))
            else cell.value
            for cell, source in zip(values, sources, strict=True)
        )


def _cells(source: Iterator[tuple[object, ...]], skipped: int, count: int) -> _Cells:
    """The rows that are not blank, up to `count` of them."""
    rows, width = [], 0
    for line, row in enumerate(islice(source, _SHEET_ROWS), 1):
        if line > skipped and any(cell is not None and str(cell).strip() for cell in row):
            rows.append((line, tuple(row)))
            width = max(width, len(row))
            check_shape(len(rows), width)
            if len(rows) == count:
                break
    return rows


def _head(cells: _Cells) -> list[Row]:
    def shown(cell: object) -> str:
        return "" if cell is None else "0" if isinstance(cell, Formula) else str(cell)

    return [Row(line, list(map(shown, row))) for line, row in cells[:_HEAD_ROWS]]


def _choose(sheets: list["Worksheet"], wanted: str | int | None) -> "Worksheet":
    titles = [sheet.title for sheet in sheets]
    if wanted is not None:
        folded = [title.strip().casefold() for title in titles]
        key = str(wanted).strip().casefold()
        if isinstance(wanted, str) and key in folded:
            return sheets[folded.index(key)]
        if key.isdecimal() and int(key) < len(sheets):
            return sheets[int(key)]
        raise unknown("sheet", wanted, titles)
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    if len(visible) == 1:
        return visible[0]
    heads = [(sheet, _head(_cells(_rows(sheet), 0, _HEAD_ROWS))) for sheet in visible]
    filled = [sheet for sheet, rows in heads if rows]
    tables = [sheet for sheet, rows in heads if sum(bool(row.numbers) for row in body_rows(rows)) > 1] or filled
    if len(tables) > 1:
        names = ", ".join(repr(sheet.title) for sheet in tables)
        raise DataError(f"Several sheets hold data: {names}. Choose one with sheet= (--sheet).")
    return (tables or visible)[0]
