"""A result opened for analysis: its model, its draws, and what must be said of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bvpareto_bayes.errors import ConvergenceWarning, DataError, EstimateWarning, OptionError, unknown, warn
from bvpareto_bayes.inference import results
from bvpareto_bayes.models.lomax.problem import LomaxProblem
from bvpareto_bayes.models.shocks.family import MARSHALL_OLKIN, Family, Parameters
from bvpareto_bayes.models.shocks.formulas.univariate import Marginal
from bvpareto_bayes.models.shocks.problem import ShockProblem
from bvpareto_bayes.support.arguments import seed_of
from bvpareto_bayes.support.limits import MAX_POINTWISE

BLOCK = 1 << 17
"""The numbers worked on at once: few enough to stay in the cache, whatever the size of the job."""


def take(p: Parameters, index: Any) -> Parameters:
    """The parameters with ``index`` applied to their leading axis; it may add axes after that one."""
    return Parameters(*(None if value is None else value[index] for value in p))


def blocks(count: int, each: int) -> Iterator[slice]:
    """Slices that cover ``count`` items of ``each`` numbers."""
    step = max(1, BLOCK // max(each, 1))
    return (slice(start, start + step) for start in range(0, count, step))


def by_blocks(formula: Callable[[Parameters], np.ndarray], p: Parameters, each: int) -> np.ndarray:
    """A formula that takes ``each`` numbers a draw, at every draw in ``p``."""
    return np.concatenate([formula(take(p, block)) for block in blocks(len(p.alpha), each)])


def restricted(p: Parameters, margins: list[int]) -> Parameters:
    """The parameters of some margins, in that order. They give those margins' law only in a singular family."""
    shocks = [0, *(1 + j for j in margins)]
    return p._replace(alpha=p.alpha[..., shocks], mu=p.mu[..., margins], sigma=p.sigma[..., margins])


def scattered(count: int) -> np.ndarray:
    """Numbers that fill (0, 1) evenly in any stretch of the sequence: uniform draws that need no seed."""
    return (0.5 + np.arange(count) * (np.sqrt(5) - 1) / 2) % 1


def evenly(count: int, most: int) -> np.ndarray:
    """At most ``most`` indices below ``count``, evenly spread."""
    return np.arange(count) if count <= most else np.arange(most) * count // most


def generator(random_seed: Any) -> np.random.Generator:
    return np.random.default_rng(seed_of(random_seed))


def tail_index(family: Family, p: Parameters, margins: list[int]) -> np.ndarray:
    """The power at which the survival of the margins' sum falls. Only moments of lower order are finite."""
    return p.alpha[..., 0] + p.alpha[..., 1:][..., margins].min(axis=-1) if family.margin.increasing else p.c


@dataclass(frozen=True, eq=False)
class Fitted:
    """A model with its posterior draws on one axis.

    Lomax groups are held as the margins of a Marshall-Olkin family with no common shock, which is what they are.
    """

    model: ShockProblem | LomaxProblem
    params: Parameters
    chains: int
    attrs: dict[str, Any]

    @classmethod
    def of(cls, idata: Any) -> "Fitted":
        model, posterior = results.model_of(idata), results.checked_groups(idata)["posterior"]
        lost = [name for name in model.sizes if name not in posterior]
        if lost or not {"chain", "draw"} <= set(posterior.dims):
            raise DataError(f"This result has lost {', '.join(lost) or 'its chains or draws'}. Pass the whole result.")
        if isinstance(model, ShockProblem):
            params = results.parameters_of(idata, model)
        else:
            arrays = results.posterior_arrays(idata)
            alpha, beta = (arrays[name].reshape(-1, len(model.labels)) for name in ("alpha", "beta"))
            params = Parameters(np.pad(alpha, ((0, 0), (1, 0))), np.zeros_like(beta), 1 / beta)
        return cls(model, params, posterior.sizes["chain"], dict(posterior.attrs))

    @property
    def count(self) -> int:
        """The number of draws, over all chains."""
        return len(self.params.alpha)

    @property
    def family(self) -> Family:
        return self.model.family if isinstance(self.model, ShockProblem) else MARSHALL_OLKIN

    @property
    def names(self) -> tuple[str, ...]:
        """The columns, or the Lomax groups."""
        return self.model.sample.columns if isinstance(self.model, ShockProblem) else self.model.labels

    @property
    def rows(self) -> int:
        return self.model.sample.rows if isinstance(self.model, ShockProblem) else len(self.model.time)

    @property
    def cost(self) -> int:
        """The numbers that a formula takes for one row: sums over subsets take one for each."""
        return len(self.names) if self.family.singular else 1 << len(self.names)

    @cached_property
    def caveats(self) -> list[str]:
        """Why the draws may not be the posterior's."""
        found = [f"The fit is approximate: {self.attrs['approximation']}"] * bool(self.attrs["approximate"])
        return found + ["The fit has not converged. Raise draws and tune."] * (not self.attrs["converged"])

    def warn_of_caveats(self, prefix: str = "") -> "Fitted":
        for caveat in self.caveats:
            warn(prefix + caveat, EstimateWarning if "approximate:" in caveat else ConvergenceWarning)
        return self

    def joint(self, what: str) -> ShockProblem:
        """The model, if its columns were observed together."""
        if not isinstance(self.model, ShockProblem):
            raise OptionError(
                f"{what} needs columns that were observed together, but Lomax groups are separate samples. "
                "Pass a result from bv.fit."
            )
        return self.model

    def index(self, column: Any) -> int:
        """The place of a column or group, given by name or by position."""
        if isinstance(column, int | np.integer) and not isinstance(column, bool):
            if isinstance(self.model, LomaxProblem) and str(column) in self.names:
                return self.names.index(str(column))
            if 0 <= column < len(self.names) and str(column) not in np.delete(self.names, column):
                return int(column)
        if str(column) not in self.names:
            raise unknown("column" if isinstance(self.model, ShockProblem) else "group", column, self.names)
        return self.names.index(str(column))

    def indices(self, columns: Any) -> list[int]:
        """The places of one column or several; of all, for None."""
        if columns is None:
            return list(range(len(self.names)))
        found = [self.index(column) for column in ([columns] if np.ndim(columns) == 0 else columns)]
        if not found or len(set(found)) < len(found):
            raise OptionError(f"Name at least one column, and each once, not {columns!r}.")
        return found

    def thinned(self, most: int) -> Parameters:
        """At most ``most`` draws, evenly spread over the chains."""
        return take(self.params, evenly(self.count, most))

    def marginal(self, margin: int, p: Parameters) -> Marginal:
        if isinstance(self.model, ShockProblem):
            return Marginal(self.family, p, margin)
        return Marginal(self.family, restricted(p, [margin]), 0)

    def column(self, margin: int) -> tuple[np.ndarray, np.ndarray]:
        """One column's or group's recorded values, and which of them are censored."""
        model = self.model
        if isinstance(model, LomaxProblem):
            return model.time[model.group == margin], model.censored[model.group == margin]
        flags = model.sample.censored
        return model.sample.values[:, margin], np.zeros(self.rows, bool) if flags is None else flags[:, margin]

    def pointwise(self, p: Parameters) -> np.ndarray:
        """Each row's log likelihood, by draw and row."""
        found = np.empty((len(p.alpha), self.rows))
        for block in blocks(len(found), self.rows * 2):
            some = take(p, block)
            if isinstance(self.model, ShockProblem):
                found[block] = self.model.pointwise(some)
            else:
                found[block] = self.model.pointwise(some.alpha[:, 1:], 1 / some.sigma)
        return found

    def guard(self, what: str, each: int = 1) -> None:
        """Refuse an array of draws by rows that is too large to hold."""
        if self.count * self.rows * each > MAX_POINTWISE:
            raise OptionError(
                f"{what} would take {self.count * self.rows * each:,} numbers ({self.count:,} draws of {self.rows:,} "
                f"rows), and the limit is {MAX_POINTWISE:,}. Thin the draws first, as in "
                "idata.isel(draw=slice(None, None, 10))."
            )
