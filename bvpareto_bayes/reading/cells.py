"""Finding a column, and its cells as numbers, flags or codes for missing values, with errors that name the row."""

from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, InputError, OptionError, unknown
from bvpareto_bayes.reading.numerals import BOUND, PLAIN, is_missing, is_number, is_real, is_written_as, parse
from bvpareto_bayes.reading.tidying import PLACES, folded, is_text
from bvpareto_bayes.support.arguments import listed
from bvpareto_bayes.support.types import Codes

_FLAGS = dict.fromkeys(["1", "1.0", "true", "t", "yes", "y"], 1.0)
_FLAGS |= dict.fromkeys(["0", "0.0", "false", "f", "no", "n"], 0.0)
_LONGEST_CODE = 20
_OR_EQUAL = {"<": "\u2264", ">": "\u2265"}
_UNSAVED = "A formula's value may not have been saved: open the file in a spreadsheet program, and save it again."


@contextmanager
def within(subject: str) -> Iterator[None]:
    """Say what any error of the input is about."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"In {subject}: {error}") from None


def says_none(given: Any) -> bool:
    """Whether an option is the word ``"none"``, which a flag gives as a list; or an empty list."""
    return isinstance(given, str | list | tuple) and list(map(str, listed(given))) in ([], ["none"])


def find_column(table: pd.DataFrame, name: object) -> Hashable:
    """The column with this label; else with it in another case or spacing, or after a ``#``; else at this position."""
    labels = table.columns.tolist()
    if not isinstance(name, Hashable) or isinstance(name, bool | np.bool_):
        raise OptionError(f"A column is named by its label or its position, not by {name!r:.60}.")
    key = folded(name)
    matches = [label for label in labels if label == name]
    for wanted in (key, f"#{key}"):
        matches = matches or [label for label in labels if folded(label) == wanted]
    if not matches and key.isdecimal() and int(key) < len(labels):
        return find_column(table, labels[int(key)])
    if len(matches) > 1:
        raise OptionError(f"{name!r} matches several columns: {listing(matches)}. Give them distinct names.")
    if not matches:
        names = listing(sorted(labels, key=lambda label: key not in folded(label)))
        hint = "" if names.isascii() else " If a file's names are garbled, give its encoding= (--encoding)."
        raise OptionError(f"There is no column {name!r}. The columns are: {names}.{hint}")
    return matches[0]


def choose_sheet(titles: Sequence[str], wanted: str | int | None, tables: Sequence[str]) -> str:
    """The title of the sheet or section that is wanted, by name or position; else of the only one among `tables`."""
    if wanted is None:
        if len(tables) > 1:
            raise DataError(f"Several parts hold data: {listing(tables)}. Choose one with sheet= (--sheet).")
        return tables[0]
    key = folded(wanted)
    for title in titles:
        if isinstance(wanted, str) and folded(title) == key:
            return title
    if key.isdecimal() and int(key) < len(titles):
        return titles[int(key)]
    raise unknown("sheet", wanted, titles)


def listing(labels: "Sequence[Hashable] | pd.Index", most: int = 30) -> str:
    """The first labels, for a message."""
    more = f" and {len(labels) - most:,} more" if len(labels) > most else ""
    return ", ".join(map(repr, labels[:most])) + more or "none"


def locate(index: pd.Index, position: int | np.integer) -> str:
    """A row's line in its file, or else its position from 0, with its label where that differs."""
    label = index[position]
    if index.name in PLACES:
        return f"{PLACES[index.name]} {label}"
    return f"row {position}" if str(label) == str(position) else f"row {position} (index {label})"


def numbers_view(table: pd.DataFrame, label: Hashable) -> np.ndarray:
    """A column as float64, with NaN for missing values. It may be a view of the table.

    Raises
    ------
    DataError
        If a cell is infinite or is no real number. The message names its row.
    """
    values = as_numbers(table[label], label)
    for i in np.flatnonzero(np.isinf(values)):
        raise DataError(
            f"Column {label!r} is infinite in {locate(table.index, i)}. Correct the value or mark it as "
            "missing; for one known only to exceed a limit, give the limit and use censored=."
        )
    return values


def limits_in(column: pd.Series, sign: str) -> np.ndarray:
    """The number in each cell such as ``<5`` or ``>100`` that has this sign; for any other, NaN."""
    limit = rf"(?i)^\s*(?:{sign}=?|{_OR_EQUAL[sign]})\s*({PLAIN.pattern})\s*$"
    codes, cells = pd.factorize(column, use_na_sentinel=False)
    return cells.astype(str).str.extract(limit, expand=False).astype(float).to_numpy()[codes]


def as_numbers(column: pd.Series, label: Hashable) -> np.ndarray:
    """`numbers_view` of cells that may be infinite."""
    if column.dtype.kind in "iuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    values, cells, unread = np.full(len(column), np.nan), column.to_numpy(dtype=object), []
    for i in np.flatnonzero(column.notna()).tolist():
        if is_real(cell := cells[i]):
            try:
                values[i] = cell
            except OverflowError:
                values[i] = np.inf
        elif isinstance(cell, str) and PLAIN.fullmatch(cell.strip()):
            values[i] = float(cell)
            unread.append(i)
        elif not (cell is np.ma.masked or is_missing(str(cell))):
            raise _not_a_number(column, label, i)
    # What the reader has left as text does not fit the file's decimal mark.
    if unread and column.index.name in PLACES:
        raise _not_a_number(column, label, unread[0])
    return values


def _not_a_number(column: pd.Series, label: Hashable, i: int) -> DataError:
    cell, place = column.iloc[i], locate(column.index, i)
    remedy = "Correct it, leave it empty if the value is missing, or choose other columns with columns= (--columns)."
    if str(cell).startswith("="):
        return DataError(f"Column {label!r} holds the formula {cell!r:.60} in {place}. {_UNSAVED}")
    if BOUND.fullmatch(str(cell)):
        remedy = (
            "To take such limits as censored, pass left_censored='<' (--left-censored '<') or censored='>' "
            "(--censored '>')."
        )
    elif is_number(cell):
        remedy = "Write the column in one currency, and without units. Name a file's mark with decimal= (--decimal)."
    elif isinstance(cell, str) and len(cell) <= _LONGEST_CODE:
        remedy = (
            f"It is in {column.isin([cell]).sum():,} row(s). If it stands for a missing value, pass "
            f"na_values=[{cell!r}] (--na-values {f'{label}={cell}'!r}); otherwise correct it. For a value below a "
            "detection limit, give the limit and use left_censored=."
        )
    return DataError(
        f"Column {label!r} holds {str(cell)!r:.60} in {place}, which is not a number in the form of the others. "
        f"{remedy}"
    )


def as_flags(column: pd.Series, subject: str) -> np.ndarray:
    """Cells of 0/1, booleans, TRUE/FALSE or yes/no as float64 zeros and ones, with NaN for missing flags.

    Any other cell is an error, in which `subject` names the cells.
    """
    if column.dtype.kind in "biuf":
        flags = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        codes, cells = pd.factorize(column.astype(str), use_na_sentinel=False)
        flags = np.array([np.nan if is_missing(x) else _FLAGS.get(x, -1.0) for x in map(folded, cells)])[codes]
    for i in np.flatnonzero((flags != 0) & (flags != 1) & ~np.isnan(flags)):
        raise DataError(
            f"{subject} holds {column.tolist()[i]!r:.60} in {locate(column.index, i)}, which is not a flag. "
            f"Use 1 and 0, TRUE and FALSE, or yes and no. {_UNSAVED}"
        )
    return flags


def without_codes(
    table: pd.DataFrame, na_values: "Codes | None", kept: Collection[Hashable] = (), option: str = "na_values"
) -> pd.DataFrame:
    """The table with these codes missing. Codes for all columns leave the ``kept`` ones as they are.

    Other options, such as caps, are written as codes are.
    """
    if na_values is None or says_none(na_values):
        return table
    table = table.copy(deep=False)
    with within(option):
        if isinstance(na_values, Mapping | pd.Series):
            wanted = {find_column(table, name): _parsed(codes) for name, codes in na_values.items()}
        else:
            wanted = dict.fromkeys((label for label in table if label not in kept), _parsed(na_values))
    for j, (label, column) in enumerate(table.items()):
        if label not in wanted or column.dtype.kind not in "iufOU":
            continue
        (numbers, texts), cells, coded = wanted[label], column, False
        if is_text(column):
            cells = column.astype(str).str.strip()
            coded, cells = cells.isin(texts).to_numpy(), pd.to_numeric(cells, errors="coerce")
        if (coded := coded | is_written_as(cells.to_numpy(dtype=float, na_value=np.nan), numbers)).any():
            table.isetitem(j, column.mask(coded).infer_objects())
    return table


def _parsed(given: Any) -> tuple[list, set[str]]:
    """The codes that are numbers, and those that are text. ``"99.0"`` is both."""
    codes = list(given) if pd.api.types.is_list_like(given) else [given]
    if not all(isinstance(code, str) or is_real(code) for code in codes):
        raise OptionError(
            f"It must be numbers or texts, like [-999, 'MM'], or a dict of them by column; not {given!r:.60}."
        )
    texts = {str(code).strip() for code in codes}
    return [x.comma if x.point is None else x.point for x in map(parse, texts) if x and not x.bound], texts
