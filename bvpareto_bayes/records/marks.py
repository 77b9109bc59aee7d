"""What a user says of single values, such as which are censored: from any spelling to one vector a column."""

import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.reading.cells import as_flags, as_numbers, bounds_in
from bvpareto_bayes.reading.numerals import PLAIN
from bvpareto_bayes.reading.tables import as_series, as_table, default_names, find_column, has_row_labels, listing
from bvpareto_bayes.records.labels import labelled, per_row, places
from bvpareto_bayes.records.sample import subsample

_NAMED_AS = (
    ("event", r"(un|not|non).?(cens|capped)"),
    ("censored", r"(?<!li)cens|capped|alive"),
    ("event", r"status|event|observed|death|dead|died|fail|relapse|delta"),
)
"""What a flag's name suggests. The first match decides."""


class Source(NamedTuple):
    """One option's cells for one column, in the order of the table's rows; or the ``sign`` that marks its own.

    It is ``ranged`` if the values may be the ends of intervals or detection limits too.
    """

    option: str
    column: Hashable
    cells: pd.Series
    subject: str
    ranged: bool
    sign: str = ""


class Mark(NamedTuple):
    """How one option is read.

    Attributes
    ----------
    field
        The attribute of `Sample` that it fills.
    read
        From a source, the column's values and the table's index, to numbers. A NaN drops its row.
    sign
        The sign in a cell such as ``<5`` that the option may take for its flag.
    """

    field: str
    read: Callable[[Source, np.ndarray, pd.Index], np.ndarray]
    sign: str = ""


def _flags(source: Source, values: np.ndarray, index: pd.Index) -> np.ndarray:
    if source.sign:
        return 1.0 * (bounds_in(source.cells)[0] == source.sign)
    return as_flags(source.cells, source.subject, index)


def _levels(source: Source, values: np.ndarray, index: pd.Index) -> np.ndarray:
    return as_numbers(source.cells.set_axis(index), source.cells.name or source.subject)


def _upper_ends(source: Source, values: np.ndarray, index: pd.Index) -> np.ndarray:
    ends = _levels(source, values, index)
    return np.where(np.isnan(ends), np.inf, ends)


def _censoring(source: Source, values: np.ndarray, index: pd.Index) -> np.ndarray:
    """One where the value is censored. Programs differ on which way a flag points, so a doubtful one is refused.

    Under a heavy tail the censored values are the larger ones. Where they do not show that, the flag's name decides.
    """
    flags = _flags(source, values, index)
    censored = flags if source.option == "censored" else 1 - flags
    other = "event" if source.option == "censored" else "censored"
    name = "" if source.cells.name is None else str(source.cells.name).casefold()
    # Flags computed from a column inherit its name, which then says nothing of them.
    name = name.replace(str(source.column).casefold(), "")
    named = next((kind for kind, pattern in _NAMED_AS if re.search(pattern, name)), None)
    if source.sign or named == source.option:
        return censored
    values, flags = subsample(values), subsample(censored)
    seen, cut = (np.sort(values[(flags == flag) & ~np.isnan(values)]) for flag in (0, 1))
    if (named and not _are_larger(cut, seen)) or (not source.ranged and _are_larger(seen, cut)):
        doubt = "is named like the opposite flag" if named else "leaves the largest values uncensored"
        meaning = "the value was seen" if other == "event" else "the value is censored"
        raise DataError(
            f"{source.subject} was given as {source.option}= for {source.column!r}, but {doubt}. If true means that "
            f"{meaning}, pass it as {other}= (--{other}) instead. If it is right, name its column {source.option!r}."
        )
    return censored


def _are_larger(some: np.ndarray, others: np.ndarray) -> bool:
    """Whether some values are far larger than the sorted others, by Mann and Whitney's share of pairs."""
    if not (len(some) and len(others)):
        return False
    share = np.mean(np.searchsorted(others, some, "left") + np.searchsorted(others, some, "right")) / 2 / len(others)
    return bool(share - 0.5 > max(0.15, 3.5 * np.sqrt((1 / len(some) + 1 / len(others)) / 12)))


MARKS = {
    "censored": Mark("censored", _censoring, ">"),
    "event": Mark("censored", _censoring),
    "left_censored": Mark("left_censored", _flags, "<"),
    "upper": Mark("upper", _upper_ends),
    "truncated": Mark("truncated", _levels),
}
"""The options that say something of each value."""


def _is_constant(option: str, source: object, table: pd.DataFrame) -> bool:
    """Whether this is one entry point, or one sign, for every row. A command's flags give numbers as text."""
    if isinstance(source, str) and source not in table.columns:
        return bool(PLAIN.fullmatch(source)) if option == "truncated" else source == (MARKS[option].sign or None)
    return option == "truncated" and isinstance(source, Real) and not isinstance(source, bool)


def is_name(source: object) -> bool:
    """Whether this names a column, rather than holding cells."""
    return isinstance(source, str | int | np.integer) and not isinstance(source, bool)


def named_columns(table: pd.DataFrame, options: Mapping[str, object]) -> list[Hashable]:
    """The table's columns that these options use."""
    given = ((option, options.get(option)) for option in MARKS)
    each = (
        (option, one) for option, value in given for one in (value.values() if isinstance(value, Mapping) else [value])
    )
    return [find_column(table, one) for option, one in each if is_name(one) and not _is_constant(option, one, table)]


def sources(
    table: pd.DataFrame, labels: Sequence[Hashable], index: pd.Index | None, options: Mapping[str, object]
) -> Iterator[Source]:
    """Each option's cells for each fitted column that it speaks of. ``index`` holds the rows' labels, if any."""
    ranged = options.get("left_censored") is not None or options.get("upper") is not None
    for option in (option for option in MARKS if options.get(option) is not None):
        for name, given in _by_column(option, options[option], labels, table):
            column = find_column(table, name)
            if column not in labels:
                raise OptionError(f"{option} names {name!r}, which is not among the columns to fit: {listing(labels)}.")
            if _is_constant(option, given, table):
                sign = MARKS[option].sign
                cells = table[column] if sign else pd.Series(np.full(len(table), float(str(given))))
                yield Source(option, column, cells, option, ranged, sign)
                continue
            if is_name(given):
                if (flag := find_column(table, given)) in labels:
                    raise OptionError(f"Column {flag!r} cannot be both fitted and used in {option}=.")
                yield Source(option, column, table[flag], f"Column {flag!r}", ranged)
                continue
            subject = option if len(labels) == 1 else f"{option}[{name!r}]"
            cells, index = vector(subject, given, len(table), index)
            yield Source(option, column, cells, subject, ranged)


def vector(name: str, given: object, rows: int, index: pd.Index | None) -> tuple[pd.Series, pd.Index | None]:
    """One entry for each row, aligned by ``index``; and the rows' labels, which are its own if they had none."""
    if len(_shape(given)) == 1 and (series := labelled(given)) is not None:
        given, index = per_row(name, series, index), series.index if index is None else index
    if _shape(given) != (rows,):
        raise OptionError(f"{name} must name a column, or hold one entry for each of {rows:,} rows.")
    return as_series(given), index


def _by_column(
    option: str, given: Any, labels: Sequence[Hashable], table: pd.DataFrame
) -> list[tuple[Hashable, object]]:
    """Any spelling of an option, as pairs of a fitted column and a column's name or a vector."""
    if isinstance(given, Mapping):
        return list(given.items())
    shape, rows = _shape(given), len(table)
    if _is_constant(option, given, table) or (len(labels) == 1 and len(shape) < 2):
        return [(label, given) for label in labels]
    if isinstance(given, pd.Series) and len(given) <= len(labels):
        return list(given.items())
    if option == "truncated" and shape == (len(labels),):
        return list(zip(labels, given, strict=True))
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
    keep_labels = has_row_labels(given)
    return [
        (label, cells if keep_labels else cells.array) for label, (_, cells) in zip(labels, frame.items(), strict=True)
    ]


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
