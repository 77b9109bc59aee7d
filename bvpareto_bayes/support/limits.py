"""Limits on the size of a job. Each is checked before the memory that it guards is taken."""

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
