"""What a user says of single values, such as which are censored: from any spelling to one record of each."""

import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.reading.cells import as_flags, as_numbers, find_column, limits_in, listing, numbers_view
from bvpareto_bayes.reading.numerals import PLAIN
from bvpareto_bayes.reading.tables import as_series, as_table, default_names, has_row_labels
from bvpareto_bayes.records.labels import labelled, per_row, places
from bvpareto_bayes.records.sample import BLANKS, subsample

MARKS = {name: name for name in BLANKS} | {"event": "censored"}
"""The options that say something of each value, and the attribute of `Sample` that each fills."""
_SIGNS = {"censored": ">", "left_censored": "<"}
"""The sign in a cell such as ``<5`` that an option may take for its flag."""
_NAMED_AS = (
    ("event", r"(un|not|non).?(cens|capped)"),
    ("censored", r"(?<!li)cens|capped|alive"),
    ("event", r"status|event|observed|death|dead|died|fail|relapse|delta"),
)
"""What a flag's name suggests. The first match decides."""


def _doubt_of(option: str, name: str, values: np.ndarray, censored: np.ndarray, ranged: bool) -> str:
    """Why a flag seems to point the other way, if it does. Programs differ on that.

    Under a heavy tail the censored values are the larger ones, unless the others are ``ranged``: the ends of intervals,
    or detection limits. Where they do not show that, the flag's name decides.
    """
    named = next((kind for kind, pattern in _NAMED_AS if re.search(pattern, name)), None)
    values, censored = subsample(values), subsample(censored)
    seen, cut = (np.sort(values[(censored == flag) & ~np.isnan(values)]) for flag in (0, 1))
    lead = 0.0  # Of the censored values: Mann and Whitney's share of pairs less a half, over what counts as far.
    if len(seen) and len(cut):
        share = np.mean(seen.searchsorted(cut, "left") + seen.searchsorted(cut, "right")) / 2 / len(seen)
        lead = (share - 0.5) / max(0.15, 3.5 * np.sqrt((1 / len(seen) + 1 / len(cut)) / 12))
    if named:
        return "is named like the opposite flag" if named != option and lead <= 1 else ""
    return "leaves the largest values uncensored" if lead < -1 and not ranged else ""


def _is_constant(option: str, source: object, table: pd.DataFrame) -> bool:
    """Whether this is one entry point, or one sign, for every row. A command's flags give numbers as text."""
    if isinstance(source, str) and source not in table.columns:
        return bool(PLAIN.fullmatch(source)) if option == "truncated" else source == _SIGNS.get(option)
    return option == "truncated" and isinstance(source, Real) and not isinstance(source, bool)


def is_name(source: object) -> bool:
    """Whether this names a column, rather than holding cells."""
    return isinstance(source, str | int | np.integer) and not isinstance(source, bool)


def named_columns(table: pd.DataFrame, options: Mapping[str, object]) -> list[Hashable]:
    """The table's columns that these options use."""
    found = []
    for option in MARKS:
        given = options.get(option)
        for each in given.values() if isinstance(given, Mapping) else [given]:
            if is_name(each) and not _is_constant(option, each, table):
                found.append(find_column(table, each))
    return found


def read_marked(
    table: pd.DataFrame, labels: Sequence[Hashable], index: pd.Index | None, options: Mapping[str, object]
) -> tuple[np.ndarray, dict[str, np.ndarray], np.ndarray]:
    """The columns' values, their marks, and which rows lack a value's mark. ``index`` has the rows' labels, if any."""
    given = [
        (option, find_column(table, name), source)
        for option in MARKS
        if options.get(option) is not None
        for name, source in _by_column(option, options[option], labels, table)
    ]
    values, lacking = np.empty((len(table), len(labels)), order="F"), np.zeros(len(table), dtype=bool)
    for j, label in enumerate(labels):
        cells = table[label]
        for option, column, source in given:
            if column == label and option in _SIGNS and _is_constant(option, source, table):
                limits = limits_in(cells, source)
                cells = cells.astype(object).where(np.isnan(limits), limits).infer_objects()
        values[:, j] = numbers_view(cells.to_frame(), label)
    marks, filled = dict[str, np.ndarray](), dict[tuple, str]()
    for option, column, source in given:
        if column not in labels:
            raise OptionError(f"{option} names {column!r}, which is not among the columns to fit: {listing(labels)}.")
        j, field = labels.index(column), MARKS[option]
        if (earlier := filled.setdefault((field, j), option)) != option:
            raise OptionError(f"{earlier} and {option} both speak of column {column!r}. Give one.")
        if _is_constant(option, source, table):
            numbers: Any = ~np.isnan(limits_in(table[column], source)) if option in _SIGNS else float(source)
        else:
            if not is_name(source):
                cells, index = vector(subject := f"{option}[{column!r}]", source, len(table), index)
                cells.index = table.index
            elif (flag := find_column(table, source)) in labels:
                raise OptionError(f"Column {flag!r} cannot be both fitted and used in {option}=.")
            else:
                cells, subject = table[flag], f"Column {flag!r}"
            if option in ("upper", "truncated"):
                numbers = as_numbers(cells, cells.name or subject)
            else:
                numbers = np.abs(as_flags(cells, subject) - (option == "event"))
            # Flags computed from a column inherit its name, which then says nothing of them.
            name = str(cells.name).casefold().replace(str(column).casefold(), "")
            ranged = any(each[0] in ("left_censored", "upper") for each in given)
            if field == "censored" and (doubt := _doubt_of(option, name, values[:, j], numbers, ranged)):
                raise DataError(
                    f"{subject} was given as {option}= for {column!r}, but {doubt}. If true means that the value was "
                    "seen, pass it as event= (--event); if that it is censored, as censored= (--censored). To confirm "
                    f"it as it is, name its column {option!r}."
                )
        unknown, blank = np.isnan(numbers), BLANKS[field]
        marks.setdefault(field, np.full(values.shape, blank, order="F"))
        marks[field][:, j] = np.where(unknown, np.inf if field == "upper" else blank, numbers)
        lacking |= unknown & ~np.isnan(values[:, j]) & (field != "upper")
    return values, marks, lacking


def vector(name: str, given: object, rows: int, index: pd.Index | None) -> tuple[pd.Series, pd.Index | None]:
    """One entry for each row, aligned by ``index``; and the rows' labels, which are its own if they had none."""
    if len(_shape(given)) == 1 and (series := labelled(given)) is not None:
        given, index = per_row(name, series, index), series.index if index is None else index
    if _shape(given) != (rows,):
        raise OptionError(f"{name} must name a column, or hold one entry for each of {rows:,} rows.")
    return as_series(given), index


def _by_column(
    option: str, given: Any, labels: Sequence[Hashable], table: pd.DataFrame
) -> Iterable[tuple[Hashable, Any]]:
    """Any spelling of an option, as pairs of a fitted column and a column's name or a vector."""
    if isinstance(given, Mapping) or (isinstance(given, pd.Series) and 1 < len(labels) >= len(given)):
        return given.items()
    shape, rows = _shape(given), len(table)
    if _is_constant(option, given, table) or (len(labels) == 1 and len(shape) < 2):
        return [(label, given) for label in labels]
    if option == "truncated" and shape == (len(labels),):
        return zip(labels, given, strict=True)
    frame = as_table(given) if len(shape) == 2 else pd.DataFrame()
    names, unnamed = frame.columns.tolist(), default_names(len(labels))
    if frame.shape != (rows, len(labels)):
        raise OptionError(
            f"{option} must be an array of shape {(rows, len(labels))}, like the data, "
            "or a dict {column: other column}."
        )
    # Where either side has no names, there is nothing to align.
    nameless = not hasattr(given, "columns") and names == unnamed
    if len(labels) > 1 and not nameless and not (unnamed in (names, labels) and set(names) != set(labels)):
        frame = frame.iloc[:, places(f"the columns of {option}", [_owner(name, labels) for name in names], labels)]
    columns = (cells if has_row_labels(given) else cells.array for _, cells in frame.items())
    return zip(labels, columns, strict=True)


def _owner(name: Hashable, labels: Sequence[Hashable]) -> Hashable:
    """The fitted column that a name such as ``loss_capped`` speaks of; else the name itself."""
    inside = [label for label in labels if re.search(rf"(?<![^\W_]){re.escape(str(label))}(?![^\W_])", str(name))]
    longest = max(inside, key=lambda label: len(str(label)), default=name)
    return longest if all(str(label) in str(longest) for label in inside) else name


def _shape(values: Any) -> tuple[int, ...]:
    try:
        return tuple(np.shape(values))
    except ValueError:
        return ()


def reconciled(
    values: np.ndarray, marks: dict[str, np.ndarray], name: Callable[[int, int], str]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The values and marks as a `Sample` holds them. ``name`` says which column and row a place is."""
    right, left, upper, entry = (marks.get(field, np.full(values.shape, blank)) for field, blank in BLANKS.items())

    def refuse(wrong: np.ndarray, fault: str) -> None:
        for i, j in np.argwhere(wrong & ~np.isnan(values)):
            raise DataError(f"The value {values[i, j]:g} of {name(i, j)} {fault}")

    bounded = np.isfinite(upper)
    refuse(right & left, "is marked both censored and left_censored. Clear one flag, or leave the cell empty.")
    refuse(bounded & (upper < values), "has an upper end which is below it. Swap the ends, or correct one.")
    ranged = bounded & (upper > values)
    refuse((right | left) & ranged, "has an upper end, but is marked as censored too. Clear the flag, or that end.")
    # An upper end alone is a detection limit, as in R's Surv(type="interval2").
    alone = np.isnan(values) & bounded
    values, left = np.where(alone, upper, values), left | alone
    right = (right | np.isposinf(upper)) & ~left
    # A range may start at its entry point, and a value that equals it was just above it.
    values = np.where((values == entry) & (entry != 0) & ~(left | right | ranged), np.nextafter(entry, np.inf), values)
    refuse(
        (values < entry) | ((values == entry) & left),
        "is not above its entry point, so its row could not have been recorded. Correct truncated=. If the "
        "list also has losses within their deductibles, leave those rows out. Only if every value is net of its "
        "deductible, add that back.",
    )
    return np.asfortranarray(values), marks | {
        "censored": right,
        "left_censored": left,
        "upper": np.where(ranged, upper, -np.inf),
    }
