"""The compiled log likelihood of many sets of parameters in one call, for optimisers."""

import numpy as np

from bvpareto_bayes.models.shocks.family import Parameters
from bvpareto_bayes.models.shocks.kernels import posterior
from bvpareto_bayes.models.shocks.kernels.rows import Rows, State
from bvpareto_bayes.models.shocks.kernels.state import PASS, STATE
from bvpareto_bayes.models.shocks.problem import ShockProblem
from bvpareto_bayes.numerics.compiling import c_kernel, call, callable_kernel, doubles


def _evaluate_sets(function: int, state: int, slots: np.ndarray, sets: np.ndarray, values: np.ndarray) -> None:
    record = doubles(state)
    for i in range(len(values)):
        for k in range(len(slots)):
            record[slots[k]] = sets[i, k]
        values[i] = call(function, (state,))


class BatchLikelihood:
    """`Rows.log_likelihood` over one batch axis. Not thread-safe."""

    def __init__(self, problem: ShockProblem) -> None:
        self._state, self._names = State(Rows(problem)), ("alpha", "mu", "sigma", *problem.family.extras)
        self._ceiling = problem.sample.ceiling if problem.loc is None else None
        margins, fields = problem.sample.margins, STATE.fields
        assert fields is not None
        sizes = {"alpha": margins + 1, "mu": margins, "sigma": margins}
        self._slots = np.concatenate([fields[name][1] // 8 + np.arange(sizes.get(name, 1)) for name in self._names])
        self._function = c_kernel(posterior.log_likelihood, PASS).address
        self._kernel = callable_kernel(_evaluate_sets, "void(int64, int64, int64[::1], float64[:, ::1], float64[::1])")

    def __call__(self, p: Parameters) -> np.ndarray:
        """One value for each set; minus infinity where the rows are impossible or the arithmetic overflows."""
        sets = np.ascontiguousarray(np.column_stack([getattr(p, name) for name in self._names]), dtype=float)
        values = np.empty(len(sets))
        self._kernel(self._function, self._state.address, self._slots, sets, values)
        values[~np.isfinite(values)] = -np.inf
        if self._ceiling is not None:
            values[(p.mu > self._ceiling).any(axis=1)] = -np.inf
        return values
