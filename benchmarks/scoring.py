"""What the calibrations share: their worker processes, and the figures that they give of many intervals."""

import loky
import numpy as np


def pool(cores: int | None = None) -> loky.ProcessPoolExecutor:
    return loky.ProcessPoolExecutor(cores, env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"})


@np.errstate(all="ignore")
def cell(found: np.ndarray, truth: float) -> str:
    """Of medians, lower ends and upper ends: the coverage, and the medians of the estimate's ratio and of the ends'."""
    median, lower, upper = found / truth
    width = float(f"{np.nanmedian(upper / lower):.3g}")
    return f"{np.mean((lower <= 1) & (upper >= 1)):.0%}; {np.nanmedian(median):.2f}; {width:,g}"


def interval_score(lower: np.ndarray, upper: np.ndarray) -> float:
    """The mean score of 95% intervals (Gneiting and Raftery, 2007), on the logs of their ends over the truth."""
    low, high = np.log(lower), np.log(upper)
    return float(np.mean(high - low + 40 * (np.maximum(low, 0) + np.maximum(-high, 0))))
