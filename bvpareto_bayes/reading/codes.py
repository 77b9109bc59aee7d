"""The codes that a user declares to stand for missing values."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.reading.cells import find_column
from bvpareto_bayes.reading.numerals import is_real, is_written_as, parse
from bvpareto_bayes.reading.tidying import is_text
from bvpareto_bayes.support.types import Codes


def without_codes(
    table: pd.DataFrame, na_values: "Codes | None", kept: Collection[Hashable] = (), option: str = "na_values"
) -> pd.DataFrame:
    """The table with these codes missing. Codes for all columns leave the ``kept`` ones as they are.

    Other options, such as caps, are written as codes are.
    """
    if na_values is None:
        return table
    table = table.copy(deep=False)
    try:
        if isinstance(na_values, Mapping | pd.Series):
            wanted = {find_column(table, name): _parsed(codes) for name, codes in na_values.items()}
        else:
            wanted = dict.fromkeys((label for label in table if label not in kept), _parsed(na_values))
    except OptionError as error:
        raise OptionError(f"In {option} (--{option.replace('_', '-')}): {error}") from None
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


def _parsed(given: Any) -> tuple[list[float], set[str]]:
    """The codes that are numbers, and those that are text. ``"99.0"`` is both."""
    codes = list(given) if pd.api.types.is_list_like(given) else [given]
    if not all(isinstance(code, str) or is_real(code) for code in codes):
        raise OptionError(
            f"It must be numbers or texts, like [-999, 'MM'], or a dict of them by column; not {given!r:.60}."
        )
    texts = {str(code).strip() for code in codes}
    numbers: list[Any] = [x.comma if x.point is None else x.point for x in map(parse, texts) if x and not x.bound]
    return numbers, texts
