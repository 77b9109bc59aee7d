"""Finding a table's column by what a user calls it."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.reading.decoding import refuse_undecoded
from bvpareto_bayes.reading.tidying import clean_text


def find_column(table: pd.DataFrame, name: object) -> Hashable:
    """The label of a column.

    Parameters
    ----------
    table : pandas.DataFrame
    name : str or int
        A label; failing that, a label in another case or spacing, or after a ``#``; failing that, a position from 0.

    Returns
    -------
    hashable
    """
    labels = table.columns.tolist()
    if not isinstance(name, Hashable) or isinstance(name, bool | np.bool_):
        raise OptionError(f"A column is named by its label or its position, not by a {type(name).__name__}.")
    key = _fold(name)
    matches = [label for label in labels if label == name] or [label for label in labels if _fold(label) == key]
    matches = matches or [label for label in labels if _fold(label) == f"#{key}"]
    if not matches and key.isdecimal() and int(key) < len(labels):
        matches = [label for label in labels if label is labels[int(key)] or label == labels[int(key)]]
    if len(matches) > 1:
        raise OptionError(f"{name!r} matches several columns: {listing(matches)}. Give them distinct names.")
    refuse_undecoded(table, matches or labels)
    if not matches:
        raise OptionError(f"There is no column {name!r}. The columns are: {listing(labels)}.")
    return matches[0]


def _fold(name: object) -> str:
    return clean_text(str(name)).casefold()


def listing(labels: "Sequence[Hashable] | pd.Index", most: int = 30) -> str:
    """The first labels, for a message."""
    more = f" and {len(labels) - most:,} more" if len(labels) > most else ""
    return ", ".join(map(repr, labels[:most])) + more if len(labels) else "none"
