"""The codes that a user declares to stand for missing values."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.reading.cells import find_column
from bvpareto_bayes.reading.numerals import is_real, is_written_as, parse
from bvpareto_bayes.support.types import Codes


def without_codes(table: pd.DataFrame, na_values: "Codes | None", kept: Collection[Hashable] = ()) -> pd.DataFrame:
    """The table with these codes missing. Codes for all columns leave the ``kept`` ones as they are."""
    if na_values is None:
        return table
    if isinstance(na_values, Mapping | pd.Series):
        try:
            wanted = [(find_column(table, name), _parsed(codes)) for name, codes in na_values.items()]
        except OptionError as error:
            raise OptionError(f"In na_values (--na-values): {error}") from None
    else:
        common = _parsed(na_values)
        wanted = [(label, common) for label in table.columns if label not in kept]
    table = table.copy(deep=False)
    for label, codes in wanted:
        for j in table.columns.get_indexer_for([label]):
            column = table.iloc[:, j]
            if (coded := _is_coded(column, *codes)).any():
                table.isetitem(j, column.mask(coded).infer_objects())
    return table


def _parsed(given: Any) -> tuple[list[float], set[str]]:
    """The codes that are numbers, and those that are text. ``"99.0"`` is both."""
    codes = list(given) if pd.api.types.is_list_like(given) else [given]
    if not all(isinstance(code, str) or is_real(code) for code in codes):
        raise OptionError(
            f"na_values must be numbers or texts, like [-999, 'MM'], or a dict of them by column; not {given!r:.60}."
        )
    numerals = [numeral for numeral in map(parse, map(str, codes)) if numeral and not numeral.bound]
    numbers = [numeral.comma if numeral.point is None else numeral.point for numeral in numerals]
    return [number for number in numbers if number is not None], {str(code).strip() for code in codes}


def _is_coded(column: pd.Series, numbers: list[float], texts: set[str]) -> np.ndarray:
    if column.dtype.kind in "iuf":
        return is_written_as(column.to_numpy(dtype=float, na_value=np.nan), numbers)
    if column.dtype.kind not in "OU":
        return np.zeros(len(column), dtype=bool)
    cells = column.astype(str).str.strip()
    values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return is_written_as(values, numbers) | cells.isin(texts).to_numpy()
