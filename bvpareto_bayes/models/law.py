"""`Law`: a distribution at one set of parameter values, or at a batch of them.

Risk, checks and plots ask everything of a `Law`, whether it came from a posterior, an estimate or fixed values.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.numerics.strata import Strata
from bvpareto_bayes.records.sample import Recorded

BLOCK = 1 << 17
"""The numbers worked on at once: few enough to stay in the cache, whatever the size of the job."""

Shifts = Mapping[str, np.ndarray]
"""By parameter: the summed effects of covariates, with a law's batch axes and then the parameter's own."""

Dependence = Literal["kendall_tau", "spearman_rho", "lower", "upper"]
"""A rank correlation, or a coefficient of tail dependence."""


def checked_probability(q: ArrayLike) -> np.ndarray:
    q = np.asarray(q, dtype=float)
    if np.any((q < 0) | (q > 1)):
        raise OptionError("A quantile's probability must lie between 0 and 1.")
    return q


class Univariate(ABC):
    """One variable's distribution, with SciPy's methods. Their arguments broadcast against the batch."""

    @abstractmethod
    def logsf(self, x: ArrayLike) -> np.ndarray:
        """The log probability of exceeding ``x``."""

    def logpdf(self, x: ArrayLike) -> np.ndarray:
        """The log density, of a frozen distribution."""
        raise NotImplementedError("Only the margins of a frozen distribution have a density.")

    @abstractmethod
    def isf(self, q: ArrayLike) -> np.ndarray:
        """The quantile with probability ``q`` above it."""

    @np.errstate(divide="ignore")
    def logcdf(self, x: ArrayLike) -> np.ndarray:
        """The log probability of not exceeding ``x``."""
        logs = self.logsf(x)
        return np.where(logs < -1, np.log1p(-np.exp(logs)), np.log(-np.expm1(logs)))[()]

    def sf(self, x: ArrayLike) -> np.ndarray:
        """The probability of exceeding ``x``."""
        return np.exp(self.logsf(x))

    def cdf(self, x: ArrayLike) -> np.ndarray:
        """The probability of not exceeding ``x``."""
        return np.exp(self.logcdf(x))

    def pdf(self, x: ArrayLike) -> np.ndarray:
        """The density."""
        return np.exp(self.logpdf(x))

    def ppf(self, q: ArrayLike) -> np.ndarray:
        """The quantile with probability ``q`` below it."""
        return self.isf(1 - np.asarray(q, dtype=float))

    def beyond(self, level: np.ndarray) -> np.ndarray:
        """`sf`, as a `Total` has it."""
        return self.sf(level)

    def quantile(self, q: ArrayLike) -> np.ndarray:
        """`isf`, as a `Total` has it."""
        return self.isf(q)


Total: TypeAlias = Any
"""The distribution of the sum of some margins. It has `Univariate.beyond` and `Univariate.quantile`, and
``cost(attachment, limit)``, which is ``E[min((sum - attachment)+, limit)]``. Each gives one number a draw."""

_OF_ONE_SETTING = "This needs the law at one setting of the covariates, not a mixture over them."


class Law(ABC):
    """The last axis of every ``x`` runs over the margins, and its other axes broadcast against the batch.

    `moved`, `logprob` and `weighted` are of one setting of the covariates, so a mixture over those lacks them.
    """

    cost: Any
    """About how many numbers a formula takes for one row."""

    is_simulated = False
    """Whether the probabilities of several margins together are simulated."""

    @abstractmethod
    def __len__(self) -> int:
        """The length of the batch's first axis."""

    @abstractmethod
    def __getitem__(self, index: object) -> Self:
        """The law with a NumPy index applied to its batch: ``law[:, None]`` makes room for an axis of rows."""

    @property
    @abstractmethod
    def origin(self) -> np.ndarray:
        """Where each margin's formula starts, by batch and margin."""

    def affordable(self, draws: int) -> int:
        """How many of so many draws a slow question takes."""
        return draws

    def upper_part(self) -> Self:
        """A law that is the same above any thresholds, and may be quicker for knowing nothing below them."""
        return self

    def moved(self, shifts: Shifts) -> Self:
        """The law at other covariates. Its batch must broadcast to that of the shifts."""
        raise NotImplementedError(_OF_ONE_SETTING)

    @abstractmethod
    def logsf(self, x: np.ndarray) -> np.ndarray:
        """The log probability that every margin exceeds ``x``."""

    def log_at_least(self, x: np.ndarray, count: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """If it `is_simulated`: that ``count`` margins exceed their finite ``x``, from so many rows; and the errors."""
        raise TypeError("Its probabilities are exact: ask logsf.")

    def logprob(self, x: np.ndarray, recorded: Recorded) -> np.ndarray:
        """The log likelihood of rows, as they were recorded."""
        raise NotImplementedError(_OF_ONE_SETTING)

    @abstractmethod
    def marginal(self, margin: int) -> Univariate: ...

    @abstractmethod
    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Rows of shape ``(*size, margins)``; the batch must broadcast to ``size``."""

    def leads(self, margins: list[int]) -> list[int]:
        """The margins that must be simulated to give these two or more."""
        return list(range(self.origin.shape[-1]))

    def weighted(self, leads: list[int], strata: Strata) -> tuple[np.ndarray, np.ndarray]:
        """The ``leads`` at each draw and point, each with a stratum; and the weights, but for a common factor."""
        raise NotImplementedError(_OF_ONE_SETTING)

    def has_totals(self, margins: list[int]) -> bool:
        """Whether the sum of these margins needs no simulation."""
        return True

    @abstractmethod
    def totals(self, margins: list[int]) -> Iterator[tuple[Any, Total]]:
        """That sum, for one block of draws after another, with their index."""

    @abstractmethod
    def tail_index(self, margins: list[int]) -> np.ndarray:
        """The power at which the survival of the margins' sum falls. Only moments of lower order are finite."""

    @abstractmethod
    def mean(self, margin: int) -> np.ndarray:
        """Infinite where the tail says so."""

    @abstractmethod
    def dependence(self, measure: Dependence, j: int, k: int) -> np.ndarray: ...

    def tie_probability(self, margins: list[int] | None = None) -> np.ndarray:
        """The probability of a row in which one shock ends any two or more margins, or all of ``margins``."""
        return np.zeros(self.origin.shape[:-1])

    def pair_density(self, pair: tuple[int, int], x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Two margins' density off any tie line, by draw, in the cells between the edges ``x`` and ``y``."""
        mass = np.diff(np.diff(pair_survival(self, pair, x, y), axis=1), axis=2)
        return np.maximum(mass, 0) / np.outer(np.diff(x), np.diff(y))

    def guide_line(self) -> tuple[np.ndarray, np.ndarray, str] | None:
        """A line to draw through the rows, at the median of the draws: its start, its direction and its name."""
        return None


def blocks(count: int, each: int) -> Iterator[slice]:
    """Slices that cover ``count`` items of ``each`` numbers."""
    step = max(1, BLOCK // max(each, 1))
    return (slice(start, start + step) for start in range(0, count, step))


def by_blocks(formula: Callable[..., np.ndarray], law: Law, each: int, *by_draw: np.ndarray) -> np.ndarray:
    """A formula that takes ``each`` numbers a draw, at every draw of ``law`` and of any arrays ``by_draw``."""
    return np.concatenate([formula(law[block], *(x[block] for x in by_draw)) for block in blocks(len(law), each)])


def pair_survival(law: Law, pair: tuple[int, int], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The probability that the two margins exceed ``x`` and ``y``, by draw, ``x`` and ``y``."""
    points = np.full((len(x), len(y), law.origin.shape[-1]), -np.inf)
    points[..., pair[0]], points[..., pair[1]] = x[:, None], y
    return np.exp(law[:, None, None].logsf(points))


def tail_named(tail: str) -> Dependence:
    """A user's choice of tail."""
    if tail not in ("lower", "upper"):
        raise OptionError(f"tail must be 'upper' or 'lower', not {tail!r}.")
    return "lower" if tail == "lower" else "upper"
