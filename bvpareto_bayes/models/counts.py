"""The negative binomial regression of counts on their terms, with exposure as the offset.

A *cell* is one segment in one year. Each year has a gamma factor, and within it each segment has another. Their
coefficients of variation have posteriors by quadrature. Given those, the coefficients' posterior is taken as normal.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bvpareto_bayes.models.covariates.law import unique_rows

_PRIOR = 2.0
"""The prior sd of a term's effect, over one sd of the term."""

_CVS, _USUAL_CV = np.geomspace(0.002, 5, 240), 0.3
"""A coefficient of variation lies on this grid, and its prior is exponential with this mean."""


def summed(places: np.ndarray, rows: np.ndarray, count: int = 0) -> np.ndarray:
    """The sum of the rows at each place."""
    return np.transpose([np.bincount(places, column, count) for column in rows.T])


def mean_count(effects: np.ndarray, terms: np.ndarray, amounts: ArrayLike) -> np.ndarray:
    """At each draw, the sum of the amounts times what their rows of terms multiply the rate by."""
    first, place = unique_rows(np.zeros(len(terms)), *terms.T)
    parts = np.array_split(effects, 1 + len(effects) * len(first) // 1_000_000)
    return np.concatenate([np.exp(part @ terms[first].T) @ np.bincount(place, amounts) for part in parts])


def _quantiles(shares: Any, counts: np.ndarray, means: np.ndarray, leverages: np.ndarray | float) -> np.ndarray:
    """Of the posterior of a coefficient of variation. The ``leverages`` allow for the fitted means."""
    from scipy.special import gammaln

    k = _CVS[:, None] ** -2
    logs = gammaln(counts + k) - gammaln(k) - counts * np.log(k) + (leverages / 2 - counts - k) * np.log1p(means / k)
    logs = logs.sum(axis=1) + np.log(_CVS) - _CVS / _USUAL_CV
    masses = np.exp(logs - np.logaddexp.reduce(logs))
    return np.interp(shares, np.cumsum(masses) - masses / 2, _CVS)


class Credibility(NamedTuple):
    """Each pooled group's rate has a gamma factor with the mean 1. The last group is a new one.

    ``counts`` are the groups' own, and ``means`` those of the regression, both less what the years' factors hide.
    """

    counts: np.ndarray
    means: np.ndarray

    def spreads(self, shares: ArrayLike) -> np.ndarray:
        """Quantiles of the factors' coefficient of variation."""
        return _quantiles(shares, self.counts, self.means, 1 / len(self.means))

    def factors(self, spread: np.ndarray) -> np.ndarray:
        """Their posterior means."""
        return (spread**-2 + self.counts) / (spread**-2 + self.means)


class _Mode(NamedTuple):
    """The coefficients; the inverse of their information; each cell's expected `Counts.sums`, and its weight."""

    point: np.ndarray
    inverse: np.ndarray
    expected: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Counts:
    """The first term is 1, and the others are standardised.

    Attributes
    ----------
    terms, exposure, cell
        Of each row of an exposure table.
    sums
        By cell and term, over the events. So the first column is the counts.
    year
        Of each cell, from 0.
    units
        In each year, how many events a recorded one stands for.
    is_dated
        Whether the years are known. Without them the counts are Poisson.
    """

    terms: np.ndarray
    exposure: np.ndarray
    cell: np.ndarray
    sums: np.ndarray
    year: np.ndarray
    units: np.ndarray
    is_dated: bool = True

    @classmethod
    def of_years(cls, counts: np.ndarray) -> "Counts":
        """With the same exposure in each, and no terms."""
        ones, places = np.ones(len(counts)), np.arange(len(counts))
        return cls(ones[:, None], ones, places, counts[:, None], places, ones)

    @property
    def _precisions(self) -> np.ndarray:
        return (np.arange(self.terms.shape[1]) > 0) / _PRIOR**2

    def _mode(self, extra: np.ndarray | float = 0.0) -> _Mode:
        """By Newton's method. Each cell's variance, over its mean, is its year's unit and some ``extra``."""
        point, weights = np.zeros(self.terms.shape[1]), 1 / (self.units[self.year] + extra)
        point[0] = np.log(self.sums[:, 0].sum() / self.exposure.sum())
        for _ in range(100):
            rows = self.terms * (self.exposure * np.exp(self.terms @ point))[:, None]
            inverse = np.linalg.inv(rows.T * weights[self.cell] @ self.terms + np.diag(self._precisions))
            step = inverse @ (weights @ self.sums - weights[self.cell] @ rows - self._precisions * point)
            if (reach := np.abs(self.terms @ step).max()) < 1e-7:
                break
            point = point + step / max(reach / 2, 1)
        return _Mode(point, inverse, summed(self.cell, rows, len(self.year)), weights)

    def _levels(self, mode: _Mode) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The counts, their means and their leverages: of the years; and given those, of any segments within them."""
        means, by_year, units = mode.expected[:, 0], summed(self.year, mode.expected), self.units[self.year]
        totals, usual = np.bincount(self.year, self.sums[:, 0]), np.maximum(by_year[:, 0], 1e-300)
        own = np.vecdot(mode.expected @ mode.inverse, mode.expected) * mode.weights / np.maximum(means, 1e-300)
        pull = summed(self.year, mode.expected * mode.weights[:, None]) @ mode.inverse
        yearly = np.clip(np.vecdot(pull, by_year) / usual, 0, 1)
        leverages = np.minimum(own + means * ((1 - yearly) / usual)[self.year], 1)
        within = self.sums[:, 0] / units, means * (totals / usual)[self.year] / units, leverages
        return [(totals / self.units, usual / self.units, yearly), within][: 1 + (np.bincount(self.year).max() > 1)]

    def _spreads(self, mode: _Mode, shares: Any = (0.5,)) -> np.ndarray:
        """Quantiles of the two coefficients of variation; by default their medians."""
        found = np.zeros((2, len(shares)))
        for k, level in enumerate(self._levels(mode) if self.is_dated else ()):
            found[k] = _quantiles(shares[:: 1 - 2 * k], *level)
        return found

    def pooled(self, groups: np.ndarray, count: int) -> tuple["Counts", Credibility, np.ndarray]:
        """Given each row's group: itself with their factors in its exposure; their posterior; and those factors."""
        of_cell, found, factors = np.zeros(len(self.year), int), self, np.ones(count + 1)
        of_cell[self.cell] = groups
        for turn in range(4):  # At first, what the groups differ by would pass for the cells' own factors.
            mode = found.mode if turn else self._mode()
            spread = found._spreads(mode)[1] if turn else 0.0
            weights = 1 / (self.units[self.year] + spread**2 * mode.expected[:, 0])
            sums = summed(of_cell, np.c_[self.sums[:, 0], mode.expected[:, 0]] * weights[:, None], count + 1)
            credibility = Credibility(sums[:, 0], sums[:, 1] / factors)
            spread = credibility.spreads(0.5)
            for _ in range(20):  # The large groups set the regression's level, and all of them set the factors' mean.
                told = 1 - 1 / (1 + credibility.means * spread**2)
                excess = np.sum(credibility.factors(spread) - 1) / told.sum()
                credibility = credibility._replace(means=credibility.means * np.exp(np.tanh(excess)))
            factors = credibility.factors(credibility.spreads(0.5))
            found = replace(self, exposure=self.exposure * factors[groups])
        return found, credibility, factors

    def oddest_year(self) -> tuple[int, float, float]:
        """The year that lies furthest from its mean; and its mean and p-value, as the other years predict it."""
        from scipy.special import betainc

        counts, means, _ = self._levels(self.mode)[0]
        year = int(np.argmax(np.abs(np.sqrt(counts) - np.sqrt(means))))
        own, count = self.year[self.cell] == year, counts[year]
        others = replace(self, exposure=self.exposure * ~own, sums=self.sums * (self.year != year)[:, None])
        points, (spread, _) = others.draws(4000)
        mean, size = mean_count(points, self.terms[own], self.exposure[own]) / self.units[year], spread**-2
        below, above = betainc(size, count + 1, size / (size + mean)), betainc(count + 1e-9, size, mean / (size + mean))
        return year, np.median(mean) * self.units[year], min(2 * below.mean(), 2 * above.mean(), 1.0)

    @cached_property
    def mode(self) -> _Mode:
        """At the medians of the coefficients of variation."""
        mode = self._mode()
        for _ in range(2 * self.is_dated):
            mode = self._mode(np.sum(self._spreads(mode) ** 2) * mode.expected[:, 0])
        return mode

    @property
    def persistence(self) -> tuple[float, float]:
        """The correlation of each year's residual with the next, and its standard error where there is none."""
        counts, means, _ = self._levels(self.mode)[0]
        if np.count_nonzero(seen := means > 1e-9) < 6:
            return 0.0, 1.0
        residuals = ((counts - means) / np.sqrt(means))[seen]
        return residuals[1:] @ residuals[:-1] / max(residuals @ residuals, 1e-9), len(residuals) ** -0.5

    def draws(self, size: int, rng: np.random.Generator | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients by draw, and the two coefficients of variation.

        With no ``rng`` they are always the same, and the first is the estimate.
        """
        (point, inverse, expected, weights), own = self.mode, rng or np.random.default_rng(0)
        shares, errors = own.random(size), own.standard_normal((3, size, len(point)))
        if rng is None:
            shares[[0, -1]], errors[:, 0] = 0.5, 0.0
        spreads, scores = self._spreads(self.mode, shares), expected * weights[:, None]
        yearly, totals = summed(self.year, scores), np.bincount(self.year, expected[:, 0])
        within = scores - yearly[self.year] * (expected[:, 0] / np.maximum(totals, 1e-300)[self.year])[:, None]
        variances = self.exposure * np.exp(self.terms @ point) * (weights**2 * self.units[self.year])[self.cell]
        chance = np.vstack([self.terms * np.sqrt(variances)[:, None], np.diag(np.sqrt(self._precisions))])
        alike = max(np.subtract(*self.persistence), 0.0)  # Years that run in spells are worth fewer.
        yearly *= np.sqrt((1 + alike) / (1 - alike))
        # The score varies by chance, with the years, and with the segments within them.
        errors[1:] *= spreads[..., None]
        for rows, error in zip((chance, yearly, within), errors, strict=True):
            root = np.asarray(np.linalg.qr(rows, mode="r"))
            point = point + error[:, : len(root)] @ root @ inverse
        return point, spreads
