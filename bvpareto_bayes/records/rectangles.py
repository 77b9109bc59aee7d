"""Makes one record of all that was said of a value, and refuses what cannot all be true."""

from collections.abc import Callable

import numpy as np

from bvpareto_bayes.errors import DataError
from bvpareto_bayes.records.sample import BLANKS


def reconciled(
    values: np.ndarray, marks: dict[str, np.ndarray], name: Callable[[int, int], str]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The values and marks as a `Sample` holds them. ``name`` says which column and row a place is."""
    right, left, upper, entry = (marks.get(field, np.full(values.shape, blank)) for field, blank in BLANKS.items())

    def refuse(wrong: np.ndarray, fault: str) -> None:
        for i, j in np.argwhere(wrong & ~np.isnan(values))[:1].tolist():
            details = fault.format(upper=upper[i, j], entry=entry[i, j])
            raise DataError(f"The value {values[i, j]:g} of {name(i, j)} {details}")

    bounded = np.isfinite(upper)
    refuse(right & left, "is marked both censored and left_censored. Clear one flag, or leave the cell empty.")
    refuse(bounded & (upper < values), "has the upper end {upper:g}, which is below it. Swap the ends, or correct one.")
    refuse(
        (right | left) & bounded & (upper > values),
        "has the upper end {upper:g}, but is marked as censored too. Clear the flag, or the upper end.",
    )
    # An upper end alone is a detection limit, as in R's Surv(type="interval2").
    alone = np.isnan(values) & bounded
    values, left = np.where(alone, upper, values), left | alone
    right, ranged = (right | np.isposinf(upper)) & ~left, bounded & (upper > values)
    # A range may start at its entry point, and a value that equals it was just above it.
    values = np.where((values == entry) & (entry != 0) & ~(left | right | ranged), np.nextafter(entry, np.inf), values)
    refuse(
        (values < entry) | ((values == entry) & left),
        "is not above its entry point {entry:g}, so its row could not have been recorded. Correct truncated=; if a "
        "deductible was taken off the value, add it back.",
    )
    return np.asfortranarray(values), marks | {
        "censored": right,
        "left_censored": left,
        "upper": np.where(ranged, upper, -np.inf),
    }
