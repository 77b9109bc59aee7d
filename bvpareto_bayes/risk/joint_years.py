"""Several totals of the same years, by simulation. `Compound` gives one total, but not how several go together.

A year's largest rows are its order statistics, and the very largest is importance sampled. The rest add their exact
mean, and noise that has their covariance. So the work does not grow with the number of rows in a year.
"""

from collections.abc import Callable, Sequence

import numpy as np

from bvpareto_bayes.models.weighted import Rows, Weighted
from bvpareto_bayes.numerics.strata import Strata
from bvpareto_bayes.risk.book import POLICY
from bvpareto_bayes.risk.compound import not_negative
from bvpareto_bayes.risk.layers import Layer, retained
from bvpareto_bayes.risk.rates import Rate

_LARGEST, _PROBES = 16, 8
"""So many of a year's rows are drawn one by one, and so many more stand for the spread of the rest."""

_MOST = 1 << 18

_STEP = 0.002
_GRID = np.exp(-np.arange(_STEP / 2, 25, _STEP))
"""Most rows are looked up at the nearest of these probabilities, which is far quicker than a search."""


def joint_years(
    rows: Weighted,
    rate: Rate,
    seed: list[int],
    amounts: Callable[[int], np.ndarray],
    outcome: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """The ``outcome`` of many years, and their weights; each by draw and year.

    There are two years for each row; but fewer in a book, whose rows must cover its policies too.

    ``amounts(draw)`` has the rows on its first axis, and ``outcome`` is given its totals, with the years on theirs.
    """
    from scipy.sparse import csr_array

    rng = np.random.default_rng(seed)
    depths, weights = Strata.of(
        min(rows.values.shape[1] * (0.5 if POLICY in rows.rows else 2), _MOST), 1, rng
    ).exponentials()
    size, ranks, found = len(weights), np.arange(_LARGEST), []
    for draw, (order, masses) in enumerate(zip(*rows.falling, strict=True)):
        order, masses = order[masses > 0], masses[masses > 0]
        own, beyond = amounts(draw)[order], np.cumsum(masses)
        x = own.reshape(len(own), -1)
        below = np.cumsum((masses[:, None] * x)[::-1], axis=0)[::-1]
        counts = rate.at(np.full(size, draw)).counts(rng)[:, None]

        # The probability of exceeding each of the largest rows, by Renyi's representation.
        gaps = rng.standard_exponential((size, _LARGEST))
        gaps[:, :1] = -np.log1p(-np.exp(-depths))
        rarities = -np.expm1(-np.cumsum(gaps / np.maximum(counts - ranks, 1), axis=1))
        last = np.minimum(rarities[:, -1:], 1 - 1e-9)
        probes = last ** ((np.arange(_PROBES) + rng.random((size, 1))) / _PROBES)
        cells = (np.log(np.hstack([rarities, probes]) + 1e-300) / -_STEP).astype(int)
        places = beyond[:-1].searchsorted(_GRID).take(cells, mode="clip")
        places[:, [0, _LARGEST - 1]] = beyond[:-1].searchsorted(rarities[:, [0, -1]])

        # Each year is a weighted sum of those rows, and of the partial mean below the last of the largest.
        rest, end = np.maximum(counts - _LARGEST, 0), places[:, _LARGEST - 1, None]
        noise = rng.standard_normal(probes.shape) * np.sqrt(rest * probes * np.log(last) / (last - 1) / _PROBES)
        density = (rest - noise.sum(axis=1, keepdims=True)) / (1 - last)
        factors = np.hstack([counts > ranks, noise, density * (beyond[end] - masses[end] - last), density])
        places = np.hstack([places, end, end + len(x)])
        sums = csr_array((factors.ravel(), places.ravel(), np.arange(size + 1) * places.shape[1]), (size, 2 * len(x)))
        found.append(outcome(np.maximum(sums @ np.vstack([x, below]), 0).reshape(size, *own.shape[1:])))
    return np.array(found), np.tile(weights / weights.sum(), (len(found), 1))


def net_years(
    gross: Weighted, rate: Rate, seed: list[int], layers: Sequence[Layer], split: Callable[[Rows], np.ndarray] | None
) -> Weighted:
    """What is kept of a year's total. Its ``rows`` are the parts among which ``split`` shares each of the gross ones.

    The parts share what a layer's aggregate terms leave unpaid as they share the layer.
    """
    values, aggregates = not_negative(gross), [layer for layer in layers if layer.is_aggregate]
    kept = retained(layers, values) if layers else values

    def amounts(draw: int) -> np.ndarray:
        own = np.transpose([kept[draw], *(layer.paid(values[draw]) for layer in aggregates)])[..., None]
        return own * split({j: x[draw] for j, x in gross.rows.items()})[:, None] if split else own

    def net(totals: np.ndarray) -> np.ndarray:
        found = totals[:, 0]
        for k, layer in enumerate(aggregates, 1):
            whole = totals[:, k].sum(axis=1, keepdims=True) + 1e-300
            found = found + layer.share * totals[:, k] * (1 - layer.recovered(whole) / whole)
        return found

    parts, weights = joint_years(gross, rate, seed, amounts, net)
    return Weighted(parts.sum(axis=2), weights, dict(enumerate(np.moveaxis(parts, 2, 0))))
