"""Tables in xlsx workbooks."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from bvpareto_bayes.errors import DataError, InputError
from bvpareto_bayes.reading import tidying
from bvpareto_bayes.reading.cells import choose_sheet
from bvpareto_bayes.reading.layout import Row, body_rows, find_layout
from bvpareto_bayes.reading.numerals import Notation
from bvpareto_bayes.support.limits import check_bytes, check_shape

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet as Worksheet  # type: ignore[import-untyped, unused-ignore]

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")
_STALE = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
_HEAD_ROWS = 200
_SHEET_ROWS = 1_048_576


class _Unsaved(str):
    """The text of a formula whose value was not saved."""

    __slots__ = ()


def read_workbook(path: Path, options: dict[str, Any]) -> pd.DataFrame:
    """The table on one sheet, indexed by its row there."""
    table = _load(path, options["sheet"], options["skip_rows"] or 0)
    header = options["header"]
    # Text above real numbers is a name, even if it is "2019".
    if header is None and [set(map(type, row)) == {str} for row in table.head(2).to_numpy()] == [True, False]:
        header = True
    layout = find_layout(_head(table), header, options["skip_rows"] is None)
    table = tidying.drop_other_rows(table.loc[layout.start :], layout)
    labels = tidying.named(layout, options["text"])
    notation = Notation(tidying.SHEET_ROW, options)
    return tidying.finish(table, notation.convert(table, labels), layout, labels)


def _load(path: Path, sheet: str | int | None, skipped: int) -> pd.DataFrame:
    # pandas' own reader would turn #DIV/0! and its kin into missing values.
    import openpyxl  # type: ignore[import-untyped, unused-ignore]

    try:
        with zipfile.ZipFile(path) as archive:
            check_bytes(sum(member.file_size for member in archive.infolist()))
            markup = b"".join(archive.read(name) for name in archive.namelist() if name.endswith(".xml"))
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            title = _choose(book.worksheets, sheet)
            rows = _rows(book[title])
            if _FORMULA.search(markup):
                # Writers that cannot calculate save a zero for each formula, and ask for a calculation on opening.
                written = openpyxl.load_workbook(file, read_only=True)[title]
                rows = _with_formulas(book[title], written, bool(_STALE.search(markup)))
            return _cells(rows, skipped)
    except (InputError, MemoryError):
        raise
    # A damaged workbook fails in the zip, XML or cell layer, each with errors of its own.
    except Exception as error:
        raise DataError(
            "The file is a zip archive but no xlsx workbook, or is damaged or cut short. "
            "Unpack it, or save it again as xlsx or CSV."
        ) from error


def _rows(sheet: "Worksheet", values_only: bool = True) -> Iterator[tuple]:
    # Some writers record a wrong size, which openpyxl would trust.
    sheet.reset_dimensions()
    return sheet.iter_rows(values_only=values_only)


def _with_formulas(saved: "Worksheet", written: "Worksheet", stale: bool) -> Iterator[tuple]:
    """The saved values, with the formula where there is none. An empty text is a value."""
    for values, sources in zip(_rows(saved, False), _rows(written, False), strict=True):
        yield tuple(
            _Unsaved(getattr(source.value, "text", source.value))
            if source.data_type == "f" and cell.data_type == "n" and (cell.value is None or (stale and cell.value == 0))
            else cell.value
            for cell, source in zip(values, sources, strict=True)
        )


def _cells(source: Iterator[tuple], skipped: int, count: int = 0) -> pd.DataFrame:
    """The rows that are not blank, up to any `count` of them, in the columns that are not."""
    rows, columns = {}, set[int]()
    for line, row in enumerate(islice(source, _SHEET_ROWS), 1):
        cells = {j: cell for j, cell in enumerate(row) if cell is not None and str(cell).strip()}
        if cells and line > skipped:
            rows[line] = cells
            columns.update(cells)
            check_shape(len(rows), len(columns))
            if len(rows) == count:
                break
    table = pd.DataFrame(rows.values(), pd.Index(rows, name=tidying.SHEET_ROW), sorted(columns), dtype=object)
    return table.set_axis(range(len(columns)), axis=1)


def _head(table: pd.DataFrame) -> list[Row]:
    def shown(cell: object) -> str:
        return "" if pd.isna(cell) else "0" if isinstance(cell, _Unsaved) else str(cell)

    return [Row(line, map(shown, row), "Sheet row") for line, *row in table.head(_HEAD_ROWS).itertuples()]


def _choose(sheets: list["Worksheet"], wanted: str | int | None) -> str:
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    heads = {sheet.title: _head(_cells(_rows(sheet), 0, _HEAD_ROWS)) for sheet in visible}
    filled = [title for title, rows in heads.items() if rows]
    tables = [title for title in filled if sum(bool(row.numbers) for row in body_rows(heads[title])) > 1]
    return choose_sheet([sheet.title for sheet in sheets], wanted, tables or filled or list(heads)[:1])
