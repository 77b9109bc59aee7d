"""Refusals of tables that are too large to hold."""

from bvpareto_bayes.errors import DataError
from bvpareto_bayes.support import limits

MAX_COLUMNS = 16_384
"""The width of a spreadsheet."""
BYTES_PER_VALUE = 32
"""A float written in full, with room for its quotes and separator."""


def check_shape(rows: int, columns: int = 1, *, copied: bool = True) -> None:
    """Refuse a table beyond the limits. One that is not `copied` may hold any number of values."""
    if rows > limits.MAX_ROWS:
        raise DataError(
            f"The data have more rows than the limit of {limits.MAX_ROWS:,}. "
            "Keep the rows above a threshold, or a random sample."
        )
    if columns > MAX_COLUMNS:
        raise DataError(
            f"The data have {columns:,} columns, more than the limit of {MAX_COLUMNS:,}. "
            "Each observation must be a row: transpose the data if it is a column."
        )
    if copied and rows * columns > limits.MAX_VALUES:
        raise DataError(
            f"{rows:,} rows of {columns:,} columns are more than the limit of {limits.MAX_VALUES:,} values. "
            "Keep fewer rows or columns."
        )


def check_bytes(size: int) -> None:
    """Refuse a file that is larger than any table within the limits."""
    limit = BYTES_PER_VALUE * limits.MAX_VALUES
    if size > limit:
        raise DataError(f"The file holds {size:,} bytes, more than the limit of {limit:,}. Keep fewer rows or columns.")
