"""Levels in a sample: the choice of a threshold by quick fits above it, higher ones to try, and entry points."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.errors import DataError
from bvpareto_bayes.records import grid
from bvpareto_bayes.records.sample import Sample

REPLICATES = 100
_PROBABILITIES = np.arange(1, 501) / 501
_CANDIDATES, _MOST_EXCESSES = 10, 20_000
FEWEST = 15
_MOST_ROWS = 5000


class ExcessFits(NamedTuple):
    """Generalised Pareto fits to sorted excesses, which come in each with the ``counts`` on its row."""

    excess: np.ndarray
    seen: np.ndarray
    counts: np.ndarray
    sigma: np.ndarray
    xi: np.ndarray


@np.errstate(all="ignore")
def bootstrap_fits(values: np.ndarray, censored: np.ndarray, threshold: float) -> ExcessFits:
    """The fit to the excesses, and then to `REPLICATES` resamples of them. The seed is fixed.

    Each is the profile likelihood's mean over a grid of ``xi / sigma``, as Zhang and Stephens (2009) propose.
    """
    above = np.flatnonzero(values > threshold)
    above = above[np.lexsort((censored[above], values[above]))]
    excess, seen, size = values[above] - threshold, ~censored[above], len(above)
    counts = np.vstack([np.ones(size), np.random.default_rng(0).multinomial(size, np.full(size, 1 / size), REPLICATES)])
    ratio = np.expm1(np.linspace(-7.01, 4 + np.log(excess[-1] / np.median(excess)), 200)) / excess[-1]
    logs, events = np.log1p(excess[:, None] * ratio), (counts @ seen)[:, None]
    xi = counts @ logs / events
    loglik = np.nan_to_num(np.where(xi > -1, events * np.log(ratio / xi) - (counts * seen) @ logs, -np.inf), nan=-1e300)
    weights = np.exp(loglik - loglik.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    return ExcessFits(
        excess, seen, counts, np.exp((weights * np.log(xi / ratio)).sum(axis=1)), (weights * xi).sum(axis=1)
    )


@np.errstate(all="ignore")
def quantile_discrepancy(fits: ExcessFits) -> float:
    """The mean distance between the model's quantiles and the sample's, averaged over the resamples."""
    at_risk = fits.counts[:, ::-1].cumsum(axis=1)[:, ::-1]
    below = 1 - np.cumprod(1 - fits.counts * fits.seen / np.maximum(at_risk, 1), axis=1)
    places = np.array([np.searchsorted(each, _PROBABILITIES) for each in below])
    model = fits.sigma[:, None] * np.expm1(-fits.xi[:, None] * np.log1p(-_PROBABILITIES)) / fits.xi[:, None]
    # Censoring can leave the highest quantiles unseen.
    gaps = np.abs(model - np.append(fits.excess, np.nan)[places])[1:]
    return float(gaps[np.isfinite(gaps)].mean()) if np.isfinite(gaps).any() else np.inf


def levels_leaving(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Distinct thresholds that about these shares of the values exceed, each midway between two values."""
    ordered = np.sort(values)
    ends = np.unique(np.searchsorted(ordered, ordered[((1 - shares) * (len(values) - 1)).astype(int)], side="right"))
    ends = ends[ends < len(values)]
    return ordered[ends - 1] / 2 + ordered[ends] / 2


def chosen_threshold(values: np.ndarray, censored: np.ndarray, fewest: int) -> float:
    """The candidate with the least expected quantile discrepancy (Murphy, Tawn and Varty, 2025, Technometrics 67).

    The rule sees one margin, and would go lower than a copula of the tails should be trusted. So the candidates leave
    at most 30% of the values (half, in a small sample), and at least a tenth as many, or 40.
    """
    rows = len(values)
    most = min(max(0.3 * rows, min(0.5 * rows, 40)), _MOST_EXCESSES)
    levels = levels_leaving(values, np.geomspace(most, min(most, max(most / 10, 40)), _CANDIDATES) / rows)
    usable = [level for level in levels if np.count_nonzero((values > level) & ~censored) >= fewest]
    scores = [quantile_discrepancy(bootstrap_fits(values, censored, level)) for level in usable]
    return float(usable[np.argmin(scores)] if usable else levels.min(initial=values.max()))


def with_grid(sample: Sample, notes: list[str]) -> Sample:
    """Rounded to any grid that matters above its floor, of which it adds a note.

    A grid can misplace the threshold by half a step. That matters from about a tenth of the scale's error.
    """
    steps = np.zeros(sample.margins)
    for j, level in enumerate(sample.floors):
        seen = sample.observed(j)
        if len(above := seen[seen > level]):
            # A sparse tail may not show a converted grid that the whole column does; or it may be rounded further.
            step, whole = grid.inspect(above).step, grid.inspect(seen).step
            step = step if step > 1.1 * whole else whole
            steps[j] = step * (step > 0.3 * np.median(above - level) / np.sqrt(len(above)))
    if steps.any():
        said = ", ".join(f"{step:g}" for step in steps)
        notes.append(f"The values sit on a grid of step {said}, so they were fitted as rounded to it.")
    return replace(sample, resolution=steps)


def shares(events: int, steps: int) -> np.ndarray:
    """The share of the uncensored rows that each threshold after the first leaves."""
    if events < 2 * FEWEST:
        raise DataError(f"Raising the threshold needs at least {2 * FEWEST} uncensored rows, and there are {events}.")
    return np.geomspace(1, max(FEWEST / events, 0.02), steps)[1:]


def some(kept: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The kept rows, or enough of them."""
    rows = np.flatnonzero(kept)
    return rows if len(rows) <= _MOST_ROWS else rng.choice(rows, _MOST_ROWS, replace=False)


def lowest_entries(sample: Sample, margins: int) -> dict[int, float]:
    """Of the columns or groups whose every row has an entry point."""
    if sample.truncated is None:
        return {}
    lowest = (float(sample.truncated[sample.part(j)].min()) for j in range(margins))
    return {j: level for j, level in enumerate(lowest) if level > -np.inf}


def exceeding(names: Sequence[str], levels: Mapping[int, float]) -> str:
    return " and ".join(f"{names[j]} > {level:,.6g}" for j, level in levels.items())
