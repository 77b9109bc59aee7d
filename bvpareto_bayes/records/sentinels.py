"""Codes for missing values, such as 99.0 and -999, that were not declared."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataWarning, warn
from bvpareto_bayes.reading.numerals import is_written_as

_NINES = [float(f"{'9' * whole}.{'9' * part}") for whole in range(1, 10) for part in range(4)]
_FILLS = [*_NINES[1:], 8888.0, 32767.0, 1e20, 1e30, 1e35, 1e36, 9.96921e36, 3.4028235e38]
_CODES = np.array([*_FILLS, 65535.0, *(-code for code in (*_FILLS, 9.0, 88.0, 888.0, 7777.0, 32768.0, 2.0**31))])
"""Runs of nines, the limits of integer types, and the fill values of NetCDF files and of climate models."""
_LEAST = 0.999 * _CODES[_CODES < 0].max(), 0.999 * _CODES[_CODES > 0].min()
_PILE, _NEIGHBOURS = 3, 10


@np.errstate(over="ignore")
def report_codes(values: np.ndarray, label: Hashable) -> None:
    """Warn of the usual codes for a missing value that stand apart from a column's other values."""
    if _LEAST[0] < np.fmin.reduce(values, initial=0.0) <= np.fmax.reduce(values, initial=0.0) < _LEAST[1]:
        return
    near = values[pd.Series(values.astype(np.float32), copy=False).isin(_CODES.astype(np.float32)).to_numpy()]
    if not len(near):
        return
    counts = {code: count for code in _CODES.tolist() if (count := np.count_nonzero(is_written_as(near, [code])))}
    rest = np.sort(values[~np.isnan(values) & ~is_written_as(values, counts)])
    if codes := [code for code, count in counts.items() if _stands_apart(code, int(count), rest)]:
        shown = [f"{code:.12g}".replace("+", "") for code in codes]
        held = " and ".join(f"{text} in {counts[code]:,} row(s)" for code, text in zip(codes, shown, strict=True))
        others = f"apart from its other values ({rest[0]:g} to {rest[-1]:g})" if len(rest) else "and nothing else"
        warn(
            f"Column {label!r} holds {held}, {others}. Such a number is often a code for a missing value, but it "
            f"was taken as real. If it is a code, pass na_values={{{label!r}: [{', '.join(shown)}]}} "
            f"(--na-values {' '.join(repr(f'{label}={text}') for text in shown)}).",
            DataWarning,
        )


def _stands_apart(code: float, count: int, rest: np.ndarray) -> bool:
    """Whether the sorted ``rest`` of a column makes it implausible that ``count`` true values equal ``code``."""
    if not len(rest) or code < 0 <= rest[0]:
        return True
    if rest[0] < code < rest[-1]:
        # Under a heavy tail, a code may be smaller than the largest true values.
        low, high = np.searchsorted(rest, np.sort([code / 1.25, code * 1.25]))
        return bool(count >= 2 * _PILE and count > high - low)
    inward = np.unique(np.abs(rest - code))
    # True values reach right up to a cap, and so leave no gap beside it.
    span = inward[: _NEIGHBOURS + 1 if count >= _PILE else None][-1] - inward[0]
    return bool(inward[0] > max(span, 0.05 * abs(code)))
