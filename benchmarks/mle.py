"""The seven-parameter Block-Basu maximum, against a plain SciPy profile search over the ratio of the scales."""

import time
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

import bvpareto_bayes as bv

ROWS, RATIOS, SAMPLES = 1000, 200, 10
DESIGNS = ((2.0, 0.4, 0.5), (1.0, 0.3, 1.4))


def profile_search(x: np.ndarray, ratios: int = RATIOS) -> float:
    """The highest of `minimize`'s fits with the locations at the minima, over the middle 90% of the rows' ratios."""
    y1, y2 = (x - x.min(axis=0)).T
    rows = len(x)

    def loss(logs: np.ndarray, ratio: float) -> float:
        a0, a1, a2, sigma = np.exp(logs)
        e1, e2 = np.log1p(y1 / sigma), np.log1p(y2 / (ratio * sigma))
        below = np.count_nonzero(e1 < e2)
        sides = below * np.log(a1 * (a0 + a2)) + (rows - below) * np.log(a2 * (a0 + a1))
        hazard = a0 * np.maximum(e1, e2).sum() + (a1 + 1) * e1.sum() + (a2 + 1) * e2.sum()
        return hazard - sides - rows * np.log((a0 + a1 + a2) / (a1 + a2) / (ratio * sigma**2))

    start = np.log([1.0, 1.0, 1.0, 3 * np.median(y1)])
    with np.errstate(all="ignore"):
        grid = np.geomspace(*np.nanquantile(y2 / y1, [0.05, 0.95]), ratios)
        return -float(np.nanmin([minimize(loss, start, args=(ratio,), method="L-BFGS-B").fun for ratio in grid]))


def _maximum(x: np.ndarray) -> float:
    return bv.mle(x, "block-basu").loglik


def _timed(search: Callable[[np.ndarray], float], x: np.ndarray) -> tuple[float, float]:
    start = time.process_time()
    height = search(x)
    return time.process_time() - start, height


def run() -> list[str]:
    """The lines of a Markdown table. Times are CPU seconds, and those of `mle` include its checks of the input."""
    lines = [
        "| `alpha` | `mle` (s) | SciPy (s) | Time ratio, median | Worst | Gain in log likelihood, least | Most |",
        "| --- | --- | --- | --- | --- | --- | --- |",
    ]
    for alpha in DESIGNS:
        samples = [bv.distribution("block-basu", alpha, 0.1, 0.8).rvs(ROWS, seed) for seed in range(SAMPLES)]
        _maximum(samples[0])
        (ours, our_heights), (theirs, their_heights) = (
            np.transpose([_timed(search, x) for x in samples]) for search in (_maximum, profile_search)
        )
        shares, gains = ours / theirs, our_heights - their_heights
        lines.append(
            f"| {', '.join(f'{rate:g}' for rate in alpha)} | {np.median(ours):.3f} | {np.median(theirs):.2f} "
            f"| {np.median(shares):.3f} | {shares.max():.3f} | {gains.min():.3f} | {gains.max():.3f} |"
        )
    return lines


if __name__ == "__main__":
    print(*run(), sep="\n")
