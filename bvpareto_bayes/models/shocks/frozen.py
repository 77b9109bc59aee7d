"""Frozen distributions in SciPy's manner."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.models.shocks.family import Family, Parameters, get_family
from bvpareto_bayes.models.shocks.formulas import dependence, likelihood, simulation
from bvpareto_bayes.models.shocks.formulas.moments import standard_moment
from bvpareto_bayes.models.shocks.formulas.subsets import untied_probability
from bvpareto_bayes.models.shocks.formulas.univariate import Conditional, Marginal
from bvpareto_bayes.support.arguments import per_margin, whole_number
from bvpareto_bayes.support.limits import MAX_VALUES
from bvpareto_bayes.support.types import Array, Backend


def distribution(
    family: str,
    alpha: ArrayLike,
    mu: ArrayLike = 0.0,
    sigma: ArrayLike = 1.0,
    theta: float | None = None,
    c: float | None = None,
) -> "Distribution":
    """A distribution with its parameters fixed.

    Parameters
    ----------
    family
        The family's name, as in `fit`.
    alpha
        The rate of the common shock (which may be zero), then one rate for each margin.
    mu, sigma
        Location and scale: one number, or one for each margin.
    theta
        The geometric families' parameter, above 0 and at most 1.
    c
        Burr III's shape.
    """
    chosen = get_family(family)
    rates = per_margin("alpha", alpha, np.size(alpha))
    chosen.check_margins(len(rates) - 1)
    if rates[0] < 0 or np.any(rates[1:] <= 0):
        raise OptionError(f"alpha must be positive (the common shock's may be zero), not {rates.tolist()}.")
    extras = {}
    for name, value in (("theta", theta), ("c", c)):
        if (value is None) == (name in chosen.extras):
            raise OptionError(f"The {family} family {'needs' if value is None else 'has no parameter'} {name}.")
        extras[name] = None if value is None else float(per_margin(name, value, 1, positive=True)[0])
    if (extras["theta"] or 1) > 1:
        raise OptionError(f"theta must be above 0 and at most 1, not {theta}.")
    margins = len(rates) - 1
    location, scale = per_margin("mu", mu, margins), per_margin("sigma", sigma, margins, positive=True)
    return Distribution(chosen, Parameters(rates, location, scale, **extras))


@dataclass(frozen=True, eq=False, repr=False)
class Distribution:
    """A frozen distribution, made by `distribution`. The last axis of every ``x`` runs over the margins."""

    family: Family
    params: Parameters

    def __repr__(self) -> str:
        given = ((name, value) for name, value in self.params._asdict().items() if value is not None)
        arguments = ", ".join(f"{name}={np.asarray(value).tolist()}" for name, value in given)
        return f"distribution({self.family.name!r}, {arguments})"

    @property
    def dim(self) -> int:
        """The number of margins."""
        return len(self.params.mu)

    @np.errstate(all="ignore")
    def _rows(self, formula: Callable[..., Array], x: ArrayLike, *recorded: Array) -> Array:
        rows = np.asarray(x, dtype=float)
        if rows.ndim == 0 or rows.shape[-1] != self.dim:
            raise DataError(f"The last axis of x must hold the {self.dim} margins, but x has shape {rows.shape}.")
        if self.dim > 6 and rows.ndim > 1 and len(rows) > 1024:
            # Sums over subsets take 2 ** dim numbers a row.
            return np.concatenate([self._rows(formula, rows[i : i + 1024]) for i in range(0, len(rows), 1024)])
        result = formula(np, self.family, self.params, rows, *recorded)
        return np.where(np.isnan(rows).any(axis=-1), np.nan, result)[()]

    def logpdf(self, x: ArrayLike) -> Array:
        """The log density. That of a tied row is by length along the axis of its first tied margin."""
        return self._rows(likelihood.logpdf, x)

    def logsf(self, x: ArrayLike) -> Array:
        """The log probability that every margin exceeds ``x``."""
        return self._rows(likelihood.logsf, x)

    def logcdf(self, x: ArrayLike) -> Array:
        """The log probability that no margin exceeds ``x``."""
        if self.dim > 2:
            return self._rows(_logcdf_by_quadrature, x)
        return self._rows(likelihood.log_inner if self.family.margin.increasing else likelihood.log_outer, x)

    def pdf(self, x: ArrayLike) -> Array:
        """The density."""
        return np.exp(self.logpdf(x))

    def sf(self, x: ArrayLike) -> Array:
        """The probability that every margin exceeds ``x``."""
        return np.exp(self.logsf(x))

    def cdf(self, x: ArrayLike) -> Array:
        """The probability that no margin exceeds ``x``."""
        return np.exp(self.logcdf(x))

    def logprob(self, x: ArrayLike, resolution: ArrayLike | None = None, censored: ArrayLike | None = None) -> Array:
        """The log likelihood of rounded or right-censored rows, for two margins.

        A value with a positive ``resolution`` stands for the cell of that width around it, and a ``censored`` one for
        everything strictly above it; any other value enters by its density.
        """
        if self.dim > 2 and not (resolution is None and censored is None):
            raise OptionError(f"resolution and censored apply to two margins, not {self.dim}.")
        steps = None if resolution is None else per_margin("resolution", resolution, 2, least=0.0)
        flags = None if censored is None else np.asarray(censored)
        if flags is not None and (not np.isin(flags, (0, 1)).all() or flags.shape not in ((), (2,), np.shape(x))):
            raise OptionError("censored must be true or false for each margin, or for each value of x.")
        return self._rows(likelihood.logprob, x, steps, flags)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> np.ndarray:
        """Random rows, of shape ``(*size, dim)``. ``random_state`` is a seed or a NumPy generator."""
        shape = () if size is None else tuple(whole_number("size", n, 0) for n in np.atleast_1d(size))
        if np.prod(shape, dtype=float) * self.dim > MAX_VALUES:
            raise OptionError(f"size={size} asks for more than {MAX_VALUES:,} values; draw them in parts.")
        return simulation.draw(self.family, self.params, shape, np.random.default_rng(random_state))

    def marginal(self, margin: int) -> Marginal:
        """The distribution of one margin, counted from 0."""
        return Marginal(self.family, self.params, whole_number("margin", margin, 0, self.dim - 1))

    def conditional(
        self, margin: int, *, at: float | None = None, above: float | None = None, given: int | None = None
    ) -> Conditional:
        """The distribution of ``margin`` when the ``given`` one is ``at`` a value, or ``above`` it.

        With two margins, ``given`` is the other one.
        """
        margin = whole_number("margin", margin, 0, self.dim - 1)
        given = whole_number("given", 1 - margin if given is None and self.dim == 2 else given, 0, self.dim - 1)
        if given == margin or (at is None) == (above is None):
            raise OptionError("Condition on another margin, with either at= or above=.")
        value = float(per_margin("The given value", above if at is None else at, 1)[0])
        if at is not None and value <= self.params.mu[given]:
            raise OptionError(f"at={at} is not above the margin's location, {self.params.mu[given]}.")
        return Conditional(self.family, self.params, margin, given, value, exact=at is not None)

    def mean(self) -> np.ndarray:
        """The means, infinite where the tail says so."""
        return np.array([self.marginal(j).mean() for j in range(self.dim)])

    def var(self) -> np.ndarray:
        """The variances: infinite where the tail says so, and NaN where the mean is infinite too."""
        return np.array([self.marginal(j).var() for j in range(self.dim)])

    def cov(self) -> np.ndarray:
        """The covariance matrix: infinite where the tail says so, and NaN where a mean is infinite."""

        def covariance(family: Family, p: Parameters, j: int, k: int) -> float:
            means = standard_moment(family, p, j) * standard_moment(family, p, k)
            return p.sigma[j] * p.sigma[k] * (standard_moment(family, p, j, k) - means) if means < np.inf else np.nan

        return self._matrix(covariance, self.var())

    @np.errstate(invalid="ignore")
    def corr(self) -> np.ndarray:
        """Pearson's correlation matrix, NaN where a variance is not finite."""
        covariance = self.cov()
        spread = np.sqrt(np.where(np.isfinite(np.diag(covariance)), np.diag(covariance), np.nan))
        return covariance / np.outer(spread, spread)

    def kendall_tau(self) -> Array:
        """Kendall's tau: a number for two margins, a matrix for more."""
        return self._pairwise(dependence.kendall_tau)

    def spearman_rho(self) -> Array:
        """Spearman's rho: a number for two margins, a matrix for more."""
        return self._pairwise(dependence.spearman_rho)

    def tail_dependence(self, tail: str = "upper") -> Array:
        """The ``"upper"`` or ``"lower"`` coefficient of tail dependence: a number for two margins, else a matrix."""
        if tail not in ("lower", "upper"):
            raise OptionError(f"tail must be 'upper' or 'lower', not {tail!r}.")
        return self._pairwise(lambda *pair: dependence.tail_dependence(*pair)[tail == "upper"])

    def tie_probability(self) -> float:
        """The probability of a row in which two or more margins tie."""
        return float(1 - untied_probability(np, self.params.alpha)) if self.family.singular else 0.0

    def is_tied(self, x: ArrayLike) -> Array:
        """Whether each row lies on the tie line, allowing for floating-point error."""
        return self._rows(lambda *rows: likelihood.largest(*rows).sum(axis=-1), x) > 1

    def _pairwise(self, measure: Callable[..., float]) -> Array:
        matrix = self._matrix(measure, np.ones(self.dim))
        return float(matrix[0, 1]) if self.dim == 2 else matrix

    def _matrix(self, measure: Callable[..., float], diagonal: np.ndarray) -> np.ndarray:
        matrix = np.diag(diagonal)
        for j, k in combinations(range(self.dim), 2):
            matrix[j, k] = matrix[k, j] = measure(self.family, self.params, j, k)
        return matrix


def _logcdf_by_quadrature(xp: Backend, family: Family, p: Parameters, x: np.ndarray) -> np.ndarray:
    """The CDF of more than two margins, which are independent given the common shock."""
    from scipy.integrate import quad

    common, own = p.alpha[0], p.alpha[1:]

    def given_common(shock: float, e: np.ndarray) -> float:
        early = -np.expm1(-own * np.minimum(shock, e))
        late = np.exp(-own * shock) * (shock <= e)
        if family.singular:
            chance = np.prod(early + late)
        else:
            chance = np.prod(early) + np.where(np.eye(len(e), dtype=bool), late, early).prod(axis=1).sum()
        return float(common * np.exp(-common * shock) * chance)

    def one_row(e: np.ndarray) -> float:
        e = np.minimum(np.nan_to_num(e), 80 / (common + own))
        before = quad(given_common, 0, e.max(), args=(e,), points=e, epsabs=0, epsrel=1e-11, limit=200)[0]
        return before + np.exp(-common * e.max()) * np.prod(-np.expm1(-own * e))

    mass = np.vectorize(one_row, signature="(d)->()")(likelihood.exposures(np, family, p, x))
    return np.log(mass if family.singular else mass / untied_probability(np, p.alpha))
