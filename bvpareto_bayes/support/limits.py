"""Limits on the size of a job. Each is checked before the memory that it guards is taken."""

from bvpareto_bayes.errors import DataError

MAX_ROWS = 50_000_000
MAX_VALUES = 200_000_000
"""Rows times fitted columns."""
MAX_COLUMNS = 50
MAX_MARGINS = 12
"""Of a shock family. The Block-Basu normaliser sums over all subsets of the margins."""
MAX_DRAWS = 10_000_000
"""Draws, or tuning steps, summed over the chains."""
MAX_CHAINS = 256
MAX_THIN = 10_000
MAX_POINTWISE = 500_000_000
"""Draws times rows, in pointwise log likelihoods and predictive draws."""
_WIDEST = 16_384
"""The width of a spreadsheet."""
_BYTES_PER_VALUE = 32
"""A float written in full, with room for its quotes and separator."""


def check_shape(rows: int, columns: int = 1, *, copied: bool = True) -> None:
    """Refuse a table beyond the limits. One that is not `copied` may hold any number of values."""
    if rows > MAX_ROWS:
        raise DataError(
            f"The data have more rows than the limit of {MAX_ROWS:,}. "
            "Keep the rows above a threshold, or a random sample."
        )
    if columns > _WIDEST:
        raise DataError(
            f"The data have {columns:,} columns, more than the limit of {_WIDEST:,}. "
            "Each observation must be a row: transpose the data if it is a column."
        )
    if copied and rows * columns > MAX_VALUES:
        raise DataError(
            f"{rows:,} rows of {columns:,} columns are more than the limit of {MAX_VALUES:,} values. "
            "Keep fewer rows or columns."
        )


def check_bytes(size: int) -> None:
    """Refuse a file that is larger than any table within the limits."""
    limit = _BYTES_PER_VALUE * MAX_VALUES
    if size > limit:
        raise DataError(f"The file holds {size:,} bytes, more than the limit of {limit:,}. Keep fewer rows or columns.")
