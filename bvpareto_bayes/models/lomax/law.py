"""The Lomax distribution, which is every Marshall-Olkin margin; and independent groups as the margins of a `Law`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.covariates.law import unique_rows
from bvpareto_bayes.models.law import Dependence, Law, Shifts, Total, Univariate
from bvpareto_bayes.models.mle.lomax_profile import cumulative_hazard
from bvpareto_bayes.numerics.strata import Strata
from bvpareto_bayes.records.labels import labelled, per_column
from bvpareto_bayes.records.sample import Recorded
from bvpareto_bayes.support.arguments import whole_number
from bvpareto_bayes.support.types import Array, Backend

_MAX_STATES = 2_000_000


def logprob(xp: Backend, time: Array, alpha: Array, beta: Array, recorded: Recorded) -> Array:
    """The log likelihood of times as they were recorded: of lasting to the lower end, and then of failing."""
    lower, upper = recorded.ends(xp, time)
    start, entry = xp.maximum(lower, 0.0), 0.0 if recorded.truncated is None else xp.maximum(recorded.truncated, 0.0)
    ranged = (upper > start) & (upper < np.inf)
    within = xp.log(-xp.expm1(-alpha * cumulative_hazard(xp, start, xp.where(ranged, upper - start, 1.0), beta)))
    at = xp.where((lower >= 0) & (upper >= lower), xp.log(alpha * beta) - xp.log1p(beta * start), -np.inf)
    ending = xp.where(ranged, within, xp.where(upper < np.inf, at, 0.0))
    return ending - alpha * cumulative_hazard(xp, entry, start - entry, beta)


def time_at(xp: Backend, hazard: Array, alpha: Array, beta: Array, entry: Array = 0.0) -> Array:
    """The inverse of the cumulative hazard since ``entry``, from which a unit goes on as one of a larger scale."""
    entry = xp.maximum(entry, 0.0)
    return entry + xp.expm1(hazard / alpha) * (1 + beta * entry) / beta


def failure_counts(sizes: ArrayLike, alpha: ArrayLike, stop_after: int) -> dict[tuple[int, ...], float]:
    """The exact distribution of each group's number of failures, when a test stops at the ``stop_after``-th of all.

    It holds for groups that share ``beta`` (Asar and Arabi Belaghi, 2019, Theorem 1): their hazards are then
    proportional, so the next failure is in a group with probability proportional to its ``alpha`` times its survivors.

    Parameters
    ----------
    sizes
        The units in each group.
    alpha
        Each group's shape.
    stop_after
        The number of failures, over all groups, at which the test ends.

    Returns
    -------
    dict
        The probability of each possible tuple of counts.

    Examples
    --------
    >>> {counts: round(p, 2) for counts, p in bv.failure_counts([1, 1], [3, 1], 1).items()}
    {(0, 1): 0.25, (1, 0): 0.75}
    """
    groups = labelled(sizes)
    units = [whole_number("Each size", size, 1) for size in (np.atleast_1d(sizes) if groups is None else groups)]
    rates = per_column("alpha", alpha, range(len(units)) if groups is None else groups.index, positive=True)
    counts, visited = np.zeros((1, len(units)), dtype=int), 0
    law: np.ndarray = np.ones(1)
    for _ in range(whole_number("stop_after", stop_after, 1, sum(units))):
        visited += counts.size
        if visited > _MAX_STATES:
            raise OptionError("These groups have too many possible counts to list. Use fewer groups, or simulate.")
        hazards = rates * (units - counts)
        group, state = np.nonzero(hazards.T)
        following = counts[state] + np.eye(len(units), dtype=int)[group]
        first, place = unique_rows(*following.T[::-1])
        counts, law = following[first], np.bincount(place, (law / hazards.sum(axis=1))[state] * hazards[state, group])
    return dict(zip(map(tuple, counts.tolist()), law.tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class Group(Univariate):
    """One group's distribution: a `Marginal`, and its own `Total`."""

    alpha: np.ndarray
    beta: np.ndarray

    def logsf(self, x: ArrayLike) -> np.ndarray:
        return -self.alpha * np.log1p(self.beta * np.maximum(x, 0.0))

    @np.errstate(all="ignore")
    def logpdf(self, x: ArrayLike) -> np.ndarray:
        return logprob(np, np.asarray(x), self.alpha, self.beta, Recorded())

    def isf(self, q: ArrayLike) -> np.ndarray:
        return np.expm1(-np.log(q) / self.alpha) / self.beta

    def ppf(self, q: ArrayLike) -> np.ndarray:
        return np.expm1(-np.log1p(-np.asarray(q)) / self.alpha) / self.beta

    def mean(self) -> np.ndarray:
        """The mean, infinite where the tail says so."""
        return self.cost(0.0, np.inf)

    @np.errstate(all="ignore")
    def var(self) -> np.ndarray:
        """The variance: infinite where the tail says so, and NaN where the mean is infinite too."""
        return 2 * self.mean() / self.beta / np.maximum(self.alpha - 2, 0) - self.mean() ** 2

    @np.errstate(divide="ignore")
    def cost(self, attachment: np.ndarray | float, limit: float) -> np.ndarray:
        from scipy.special import exprel

        certain, base = np.clip(-attachment, 0.0, limit), 1 + self.beta * np.maximum(attachment, 0.0)
        length, fall = np.log1p(self.beta * (limit - certain) / base), self.alpha - 1
        integral = length * exprel(-fall * length) if limit < np.inf else 1 / np.maximum(fall, 0.0)
        return certain + base**-fall * integral / self.beta


@dataclass(frozen=True, eq=False)
class LomaxLaw(Law):
    alpha: np.ndarray
    beta: np.ndarray
    cost = 1

    def __len__(self) -> int:
        return len(self.alpha)

    def __getitem__(self, index: object) -> Self:
        return replace(self, alpha=self.alpha[index], beta=self.beta[index])  # type: ignore[call-overload]

    @property
    def origin(self) -> np.ndarray:
        return np.zeros_like(self.beta)

    def moved(self, shifts: Shifts) -> Self:
        beta = self.beta * np.exp(shifts.get("beta", 0.0) - shifts.get("sigma", 0.0))
        return type(self)(*np.broadcast_arrays(self.alpha * np.exp(shifts.get("alpha", 0.0)), beta))

    def logsf(self, x: np.ndarray) -> np.ndarray:
        return Group(self.alpha, self.beta).logsf(x).sum(axis=-1)

    def logprob(self, x: np.ndarray, recorded: Recorded) -> np.ndarray:
        if recorded.resolution is not None:
            raise OptionError("resolution does not apply to Lomax samples. Leave it out.")
        return logprob(np, x, self.alpha, self.beta, recorded).sum(axis=-1)

    def marginal(self, margin: int) -> Group:
        return Group(self.alpha[..., margin], self.beta[..., margin])

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return time_at(np, rng.standard_exponential((*size, self.alpha.shape[-1])), self.alpha, self.beta)

    def of_units(self, group: np.ndarray) -> "LomaxLaw":
        """The law of one margin, with an axis for the units in its batch."""
        return LomaxLaw(self.alpha[..., group, None], self.beta[..., group, None])

    def weighted(self, leads: list[int], strata: Strata) -> tuple[np.ndarray, np.ndarray]:
        e, weights = strata.exponentials()
        return np.expm1(e / self.alpha[:, None]) / self.beta[:, None], weights

    def totals(self, margins: list[int]) -> Iterator[tuple[slice, Total]]:
        (margin,) = margins
        yield np.s_[:], self.marginal(margin)

    def tail_index(self, margins: list[int]) -> np.ndarray:
        return self.alpha[..., margins].min(axis=-1)

    def mean(self, margin: int) -> np.ndarray:
        return self.marginal(margin).mean()

    def dependence(self, measure: Dependence, j: int, k: int) -> np.ndarray:
        return np.zeros(len(self))
