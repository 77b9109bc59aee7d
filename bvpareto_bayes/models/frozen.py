"""What every frozen distribution has, in SciPy's manner."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from itertools import combinations
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.models.law import Dependence, Law, Univariate, checked_probability, tail_named
from bvpareto_bayes.models.parameters import Parameter, Values
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.numerics.roots import root
from bvpareto_bayes.options import word
from bvpareto_bayes.reading.tables import default_names
from bvpareto_bayes.records.labels import in_order, labelled, per_column, per_row, places
from bvpareto_bayes.records.marks import MARKS, reconciled
from bvpareto_bayes.records.sample import BLANKS, Recorded, Sample
from bvpareto_bayes.support.arguments import one_number, whole_number
from bvpareto_bayes.support.limits import MAX_VALUES
from bvpareto_bayes.support.types import PerColumn, Seed, Table

_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class Extreme(Univariate):
    """The distribution of a row's maximum if ``largest``, and else of its minimum.

    ``log_all`` gives, for rows, the log probability that no margin exceeds them; or for a minimum, that all do.
    """

    law: Law
    log_all: Callable[[np.ndarray], np.ndarray]
    largest: bool

    def _log_tail(self, x: ArrayLike, upper: bool) -> np.ndarray:
        every = np.minimum(self.log_all(np.multiply.outer(x, np.ones(len(self.law.origin)))), 0.0)
        with np.errstate(divide="ignore"):
            return np.log(-np.expm1(every)) if upper == self.largest else every

    def logsf(self, x: ArrayLike) -> np.ndarray:
        """The log probability of exceeding ``x``."""
        return self._log_tail(x, upper=True)

    def logcdf(self, x: ArrayLike) -> np.ndarray:
        """The log probability of not exceeding ``x``."""
        return self._log_tail(x, upper=False)

    @np.errstate(divide="ignore")
    def logpdf(self, x: ArrayLike) -> np.ndarray:
        """The log density, by a central difference of the smaller tail."""
        x = np.asarray(x, dtype=float)
        step = np.maximum(_STEP * np.abs(x - self._pick(self.law.origin)), 4 * np.spacing(np.abs(x)))
        low, high = x - step, x + step
        mass = np.where(self.sf(x) < 0.5, self.sf(low) - self.sf(high), self.cdf(high) - self.cdf(low))
        return np.log(np.maximum(mass, 0.0) / (high - low))

    def ppf(self, q: ArrayLike) -> np.ndarray:
        """The quantile with probability ``q`` below it."""
        return self._quantile(checked_probability(q), upper=False)

    def isf(self, q: ArrayLike) -> np.ndarray:
        """The quantile with probability ``q`` above it."""
        return self._quantile(checked_probability(q), upper=True)

    def _pick(self, values: ArrayLike) -> np.ndarray:
        return np.max(values, axis=0) if self.largest else np.min(values, axis=0)

    @np.errstate(all="ignore")
    def _quantile(self, q: np.ndarray, upper: bool) -> np.ndarray:
        """Sought on the log of the excess, between the margins' own quantiles and Bonferroni's bound."""
        count, origin = len(self.law.origin), self._pick(self.law.origin)
        margins, beyond = list(map(self.law.marginal, range(count))), (q if upper == self.largest else 1 - q) / count
        own = self._pick([each.isf(q) if upper else each.ppf(q) for each in margins])
        bound = self._pick([each.isf(beyond) if self.largest else each.ppf(beyond) for each in margins])
        low, high = np.log(np.clip(np.sort([own, bound], axis=0) - origin, 1e-300, 1e300))
        found = root(lambda t: (self._log_tail(origin + np.exp(t), upper) - np.log(q)) * (2 * upper - 1), low, high)
        return np.where((q > 0) & (q < 1), origin + np.exp(found), own)[()]


_FLAGS = ("censored", "left_censored")


def columns_of(values: Sequence[object], count: int, spare: str | None = None) -> tuple[str, ...]:
    """The margins' names: those of the first parameter that has any, or else ``x1, x2, ...``."""
    for series in map(labelled, values):
        if series is not None and series.index.inferred_type != "integer":
            return tuple(str(label) for label in series.index if label != spare)
    return tuple(default_names(count))


AnyLaw = TypeVar("AnyLaw", bound=Law)


class Frozen(ABC, Generic[AnyLaw]):
    """A distribution with its parameters fixed, made by `distribution`. The last axis of ``x`` runs over the margins.

    Attributes
    ----------
    name, columns, values
        The family, the names of the margins, and the parameters by name.
    """

    takes: ClassVar[tuple[str, ...]]
    """The parameters that any family of its kind has."""

    def __init__(self, name: str, columns: tuple[str, ...], values: Values, law: AnyLaw) -> None:
        self.name, self.columns, self.values, self.law = name, columns, values, law

    @classmethod
    @abstractmethod
    def of(cls, family: str, given: Mapping[str, object]) -> Self:
        """From a user's parameters, which it checks."""

    @abstractmethod
    def logcdf(self, x: ArrayLike) -> np.ndarray:
        """The log probability that no margin exceeds ``x``."""

    def study_options(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """A study's arguments of `fit`, under which the parameters that it fits have true values."""
        if options.keys() & {"threshold", "threshold_quantile"}:
            raise OptionError("A threshold changes the true parameters, so a simulated model cannot have one.")
        return dict(options)

    def fixed_options(self) -> dict[str, Any]:
        """The arguments of `fit` that give their true values to the parameters that it fixes by default."""
        return {}

    def data_set(self, rows: int, rng: np.random.Generator) -> Table:
        """What a study fits."""
        return self.rvs(rows, rng)

    def truth(self, options: Mapping[str, Any]) -> Values:
        """The true value of each variable of a posterior, and of the parameters that the options fix."""
        return self.values

    @abstractmethod
    def calibration(self, options: Mapping[str, Any]) -> tuple[dict[str, Parameter], PriorSet]:
        """The parameters that a fit will estimate, and priors that follow this law. The usual ones follow the data."""

    def at_draw(self, drawn: Values, options: Mapping[str, Any]) -> Values:
        """Its parameters, when the estimated ones have been drawn from their priors."""
        return self.values | drawn

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={np.asarray(value).tolist()}" for name, value in self.values.items())
        return f"distribution({self.name!r}, {arguments})"

    @property
    def dim(self) -> int:
        """The number of margins."""
        return len(self.columns)

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each parameter, as in a posterior."""
        return {name: ("margin",) * np.ndim(value) for name, value in self.values.items()}

    @property
    def coords(self) -> dict[str, list[str]]:
        """The labels along each of them."""
        return {"margin": list(self.columns)}

    def _ordered(self, name: str, x: Any) -> np.ndarray:
        """Labels count unless neither side has names of its own to match."""
        labels = x.columns if isinstance(x, pd.DataFrame) else getattr(labelled(x), "index", None)
        if np.ndim(x) > 1 and hasattr(x, "indexes"):
            labels = x.indexes.get(x.dims[-1])
        unnamed = list(self.columns) == default_names(self.dim)
        if labels is None or (unnamed and not set(map(str, labels)) & set(self.columns)):
            return np.asarray(list(x.values()) if isinstance(x, Mapping) else x)
        if isinstance(x, Mapping):
            return np.stack(np.broadcast_arrays(*in_order(name, x, self.columns)), axis=-1)  # type: ignore[misc]
        return np.asarray(x)[..., places(name, labels, self.columns)]

    def _rows_of(self, x: ArrayLike) -> np.ndarray:
        rows = self._ordered("x", x).astype(float, copy=False)
        if rows.ndim == 0 or rows.shape[-1] != self.dim:
            raise DataError(f"The last axis of x must hold the {self.dim} margins, but x has shape {rows.shape}.")
        return rows

    @np.errstate(all="ignore")
    def _rows(self, formula: Callable[[np.ndarray], np.ndarray], x: ArrayLike) -> np.ndarray:
        rows = self._rows_of(x)
        if self.dim > 6 and rows.ndim > 1 and len(rows) > 1024:
            # Sums over subsets take 2 ** dim numbers a row.
            return np.concatenate([self._rows(formula, rows[i : i + 1024]) for i in range(0, len(rows), 1024)])
        return np.where(np.isnan(rows).any(axis=-1), np.nan, formula(rows))[()]

    def logpdf(self, x: ArrayLike) -> np.ndarray:
        """The log density. That of a tied row is by length along the axis of its first tied margin."""
        return self._rows(lambda rows: self.law.logprob(rows, Recorded()), x)

    def logsf(self, x: ArrayLike) -> np.ndarray:
        """The log probability that every margin exceeds ``x``."""
        return self._rows(self.law.logsf, x)

    def pdf(self, x: ArrayLike) -> np.ndarray:
        """The density."""
        return np.exp(self.logpdf(x))

    def sf(self, x: ArrayLike) -> np.ndarray:
        """The probability that every margin exceeds ``x``."""
        return np.exp(self.logsf(x))

    def cdf(self, x: ArrayLike) -> np.ndarray:
        """The probability that no margin exceeds ``x``."""
        return np.exp(self.logcdf(x))

    def logprob(
        self,
        x: ArrayLike,
        resolution: "PerColumn | None" = None,
        censored: ArrayLike | None = None,
        *,
        event: ArrayLike | None = None,
        left_censored: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        truncated: "PerColumn | None" = None,
        missing: str = "drop",
    ) -> np.ndarray:
        """The log likelihood of rows as they were recorded, for two margins. The arguments are those of `fit`.

        Each is given for every value of ``x``, for each margin, or for all. A row that lacks a value gives NaN, unless
        ``missing`` is ``"keep"``.
        """
        said = {name: x for name, x in locals().items() if name in MARKS and x is not None}
        if censored is not None and event is not None:
            raise OptionError("censored and event both say which values are censored. Give one.")
        keep = word("missing", {"missing": missing}) == "keep"
        if not (said or keep or resolution is not None):
            return self.logpdf(x)
        if self.dim > 2:
            raise OptionError(f"resolution, censored and the other records apply to two margins, not {self.dim}.")
        rows, law = self._rows_of(x), copy(self)
        if isinstance(x, pd.DataFrame) and not set(x.columns) & set(self.columns):
            law.columns = tuple(map(str, x.columns))  # Its margins have no names, so the records go by those of x.
        steps = None if resolution is None else per_column("resolution", resolution, law.columns, least=0.0)
        marks = {MARKS[name]: law._mark(name, each, x, rows.shape).reshape(-1, self.dim) for name, each in said.items()}
        values, marks = reconciled(rows.reshape(-1, self.dim), marks, lambda i, j: f"{law.columns[j]!r} in row {i}")
        if keep:
            gaps = np.isnan(values)
            values, marks = np.where(gaps, 0.0, values), marks | {name: marks[name] | gaps for name in _FLAGS}
        recorded = Recorded(steps, **{name: each for name, each in marks.items() if np.any(each != BLANKS[name])})
        return self._rows(lambda flat: self.law.logprob(flat, recorded), values).reshape(rows.shape[:-1])[()]

    def _mark(self, name: str, given: Any, x: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
        """What one argument of `logprob` says of each value, as a `Sample` holds it."""
        if isinstance(x, pd.DataFrame) and isinstance(given, pd.DataFrame):
            given = per_row(name, given, x.index)
        elif isinstance(given, Mapping):
            given = dict.fromkeys(self.columns, BLANKS.get(name, True)) | {str(key): given[key] for key in given}
        array, is_flag = self._ordered(name, given), MARKS[name] in _FLAGS
        sound = np.isin(array, (0, 1)).all() if is_flag else array.dtype.kind in "iuf"
        if not sound or array.shape not in ((), (self.dim,), shape):
            kind = "true or false" if is_flag else "a number"
            raise OptionError(f"{name} must be {kind} for each margin, or for each value of x.")
        array = np.where(np.isnan(array), np.inf, array) if name == "upper" else array
        return np.broadcast_to(array != (name == "event") if is_flag else array, shape)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> np.ndarray:
        """Random rows, of shape ``(*size, dim)``. ``random_state`` is a seed or a NumPy generator."""
        shape = () if size is None else tuple(whole_number("size", n, 0) for n in np.atleast_1d(size))
        if np.prod(shape, dtype=float) * self.dim > MAX_VALUES:
            raise OptionError(f"size={size} asks for more than {MAX_VALUES:,} values; draw them in parts.")
        return self.law.draw(shape, np.random.default_rng(random_state))

    def sample(self, rows: int, rng: np.random.Generator) -> Sample:
        """Random rows, as the data of a fit."""
        return Sample(self.rvs(rows, rng), self.columns)

    def _place(self, name: str, margin: int | str | None) -> int:
        return self.columns.index(margin) if margin in self.columns else whole_number(name, margin, 0, self.dim - 1)

    def marginal(self, margin: int | str) -> Any:
        """The distribution of one margin, by its name or counted from 0."""
        return self.law.marginal(self._place("margin", margin))

    def conditional(
        self,
        margin: int | str,
        *,
        at: float | None = None,
        above: float | None = None,
        below: float | None = None,
        given: int | str | None = None,
    ) -> Any:
        """The distribution of ``margin`` when the ``given`` one is ``at`` a value, ``above`` it, or at or ``below`` it.

        With two margins, ``given`` is the other one.
        """
        own = self._place("margin", margin)
        other = self._place("given", self.dim - 1 - own if given is None and self.dim <= 2 else given)
        stated = [(side, x) for side, x in {"at": at, "above": above, "below": below}.items() if x is not None]
        if other == own or len(stated) != 1:
            raise OptionError("A conditional distribution needs two columns, and one of at=, above= and below=.")
        return self._conditional(own, other, stated[0][0], one_number(*stated[0]))

    def _conditional(self, own: int, other: int, side: str, value: float) -> Univariate:
        """A family whose margins are dependent has its own."""
        return self.marginal(own)

    def minimum(self) -> Extreme:
        """The distribution of the smallest value in a row."""
        return Extreme(self.law, self.logsf, largest=False)

    def maximum(self) -> Extreme:
        """The distribution of the largest value in a row."""
        return Extreme(self.law, self.logcdf, largest=True)

    def mean(self) -> np.ndarray:
        """The means, infinite where the tail says so."""
        return np.array([self.law[None].mean(j)[0] for j in range(self.dim)])

    def var(self) -> np.ndarray:
        """The variances: infinite where the tail says so, and NaN where the mean is infinite too."""
        return np.array([self.marginal(j).var() for j in range(self.dim)])

    def cov(self) -> np.ndarray:
        """The covariance matrix. A family whose margins are dependent has its own."""
        return np.diag(self.var())

    @np.errstate(invalid="ignore")
    def corr(self) -> np.ndarray:
        """Pearson's correlation matrix, NaN where a variance is not finite."""
        variances = self.var()
        spread = np.sqrt(np.where(np.isfinite(variances), variances, np.nan))
        return self.cov() / np.outer(spread, spread)

    def kendall_tau(self) -> np.ndarray | float:
        """Kendall's tau: a number for two margins, a matrix for more."""
        return self._pairwise("kendall_tau")

    def spearman_rho(self) -> np.ndarray | float:
        """Spearman's rho: a number for two margins, a matrix for more."""
        return self._pairwise("spearman_rho")

    def tail_dependence(self, tail: str = "upper") -> np.ndarray | float:
        """The ``"upper"`` or ``"lower"`` coefficient of tail dependence: a number for two margins, else a matrix."""
        return self._pairwise(tail_named(tail))

    def tie_probability(self) -> float:
        """The probability of a row in which two or more margins tie."""
        return float(self.law.tie_probability())

    def _pairwise(self, measure: Dependence) -> np.ndarray | float:
        matrix = self._matrix(lambda j, k: self.law[None].dependence(measure, j, k)[0], np.ones(self.dim))
        return float(matrix[0, 1]) if self.dim == 2 else matrix

    def _matrix(self, measure: Callable[[int, int], float], diagonal: np.ndarray) -> np.ndarray:
        matrix = np.diag(diagonal)
        for j, k in combinations(range(self.dim), 2):
            matrix[j, k] = matrix[k, j] = measure(j, k)
        return matrix
