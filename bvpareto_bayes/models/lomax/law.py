"""Lomax groups as a `Law`, whose margins are the groups. They are independent."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.law import Dependence, Law, Shifts, Total, Univariate
from bvpareto_bayes.models.lomax import formulas
from bvpareto_bayes.numerics.strata import Strata
from bvpareto_bayes.records.sample import Recorded


@dataclass(frozen=True, eq=False)
class Group(Univariate):
    """One group's distribution: a `Marginal`, and its own `Total`."""

    alpha: np.ndarray
    beta: np.ndarray

    def logsf(self, x: ArrayLike) -> np.ndarray:
        return formulas.logsf(np, x, self.alpha, self.beta)

    @np.errstate(all="ignore")
    def logpdf(self, x: ArrayLike) -> np.ndarray:
        return formulas.logprob(np, np.asarray(x), self.alpha, self.beta, Recorded())

    def isf(self, q: ArrayLike) -> np.ndarray:
        return np.expm1(-np.log(q) / self.alpha) / self.beta

    def ppf(self, q: ArrayLike) -> np.ndarray:
        return np.expm1(-np.log1p(-np.asarray(q)) / self.alpha) / self.beta

    @np.errstate(divide="ignore")
    def mean(self) -> np.ndarray:
        """The mean, infinite where the tail says so."""
        return self.cost(0.0, np.inf)

    @np.errstate(all="ignore")
    def var(self) -> np.ndarray:
        """The variance: infinite where the tail says so, and NaN where the mean is infinite too."""
        return 2 * self.mean() / self.beta / np.maximum(self.alpha - 2, 0) - self.mean() ** 2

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
        alpha, beta = self.alpha * np.exp(shifts.get("alpha", 0.0)), self.beta * np.exp(-shifts.get("sigma", 0.0))
        return type(self)(*np.broadcast_arrays(alpha, beta))

    def logsf(self, x: np.ndarray) -> np.ndarray:
        return formulas.logsf(np, x, self.alpha, self.beta).sum(axis=-1)

    def logprob(self, x: np.ndarray, recorded: Recorded) -> np.ndarray:
        if recorded.resolution is not None:
            raise OptionError("resolution does not apply to Lomax samples. Leave it out.")
        return formulas.logprob(np, x, self.alpha, self.beta, recorded).sum(axis=-1)

    def marginal(self, margin: int) -> Group:
        return Group(self.alpha[..., margin], self.beta[..., margin])

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return formulas.draw(self.alpha, self.beta, (*size, self.alpha.shape[-1]), rng)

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
