"""The compiled log likelihood of many sets of parameters in one call, for optimisers."""

from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.models.shocks.family import Parameters
from bvpareto_bayes.models.shocks.kernels.likelihood import Likelihood, split_likelihood
from bvpareto_bayes.models.shocks.kernels.rows import Rows
from bvpareto_bayes.models.shocks.kernels.state import State
from bvpareto_bayes.numerics.addresses import UNSET, Matrix, Record, Vector
from bvpareto_bayes.numerics.compiling import bind

if TYPE_CHECKING:
    from bvpareto_bayes.models.shocks.model import ShockModel


class _Sets(Record):
    rows: Likelihood
    state: State
    # One row for each set. A family without theta or c leaves them empty.
    alpha: Matrix = UNSET
    mu: Matrix = UNSET
    sigma: Matrix = UNSET
    theta: Vector = UNSET
    c: Vector = UNSET
    values: Vector = UNSET


def _evaluate_sets(sets: _Sets) -> float:
    s = sets.state
    for i in range(len(sets.values)):
        s.alpha, s.mu, s.sigma = sets.alpha[i], sets.mu[i], sets.sigma[i]
        s.theta, s.c = sets.theta[i] if len(sets.theta) else 1.0, sets.c[i] if len(sets.c) else 1.0
        rest, hazard = split_likelihood(s, sets.rows)
        sets.values[i] = rest - hazard
    return 0.0


class BatchLikelihood:
    """`Rows.log_likelihood` over one batch axis. Not thread-safe."""

    def __init__(self, problem: "ShockModel") -> None:
        rows, self._names = Rows(problem), ("alpha", "mu", "sigma", *problem.family.extras)
        self._ceiling = problem.sample.ceiling if problem.loc is None else None
        self._sets = _Sets(rows=rows.likelihood, state=rows.state)
        self._evaluate = bind(_evaluate_sets, self._sets)

    def __call__(self, p: Parameters) -> np.ndarray:
        """One value for each set; minus infinity where the rows are impossible or the arithmetic overflows."""
        for name in self._names:
            setattr(self._sets, name, getattr(p, name))
            if len(getattr(p, name)) != len(p.alpha):
                raise ValueError(f"There are {len(p.alpha)} sets of alpha, but not of {name}.")
        self._sets.values = values = np.empty(len(p.alpha))
        self._evaluate()
        values[~np.isfinite(values)] = -np.inf
        if self._ceiling is not None:
            values[(p.mu > self._ceiling).any(axis=1)] = -np.inf
        return values
