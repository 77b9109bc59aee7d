"""A problem's rows, laid out for the compiled passes."""

from itertools import product
from typing import Any

import numpy as np

from bvpareto_bayes.models.shocks.family import Parameters
from bvpareto_bayes.models.shocks.formulas import likelihood
from bvpareto_bayes.models.shocks.kernels import cells, exact_rows, posterior, sides
from bvpareto_bayes.models.shocks.kernels.state import PASS, STATE
from bvpareto_bayes.models.shocks.problem import ShockProblem
from bvpareto_bayes.numerics.compiling import c_kernel, call, callable_kernel

_CHUNK = 1 << 14


def _address(function: Any) -> int:
    return c_kernel(function, PASS, True).address


def _call_pass(address: int, state: int) -> float:
    return call(address, (state,))


def run_pass(address: int, state: int) -> float:
    """Call a pass from Python."""
    return callable_kernel(_call_pass, "float64(int64, int64)")(address, state)


class State:
    """One thread's copy of the state record, with its own scratch space."""

    def __init__(self, rows: "Rows") -> None:
        self._rows = rows  # The record holds addresses into its arrays.
        self._block = rows.template.copy()
        self.record = self._block[0]
        self._exposures = rows.cell_exposures.copy() if self.record["exposure_pass"] else rows.cell_exposures
        self.address = self.record["address"] = self._block.ctypes.data
        self.record["cell_exposures"] = self._exposures.ctypes.data


class Rows:
    """Chooses the passes that a problem needs, and holds what they read.

    With known margins, the exact rows are reduced to their sufficient statistics here, once.
    """

    def __init__(self, problem: ShockProblem) -> None:
        self.problem = problem
        sample, family = problem.sample, problem.family
        self.template = np.zeros(1, STATE)
        self._record = record = self.template[0]
        self._kept: list[np.ndarray] = []
        self._known = problem.loc is not None and problem.scale is not None and "c" not in family.extras
        record["margins"], record["theta"], record["c"] = sample.margins, 1.0, 1.0
        record["conditioned"] = 0 if family.singular else sample.rows
        for name, fixed in (("mu", problem.loc), ("sigma", problem.scale)):
            if fixed is not None:
                record[name][: sample.margins] = fixed

        self.cell_exposures = np.empty(0)
        # On a fixed line, a censored Marshall-Olkin row has the sufficient statistics that an exact one has.
        plain = sample.resolution is None and family.singular and not family.extras and problem.fixed_line is not None
        if plain:
            self._add_exact(sample.values, sample.censored)
        elif sample.resolution is None:
            self._add_exact(sample.complete, None)
        if not plain and (sample.resolution is not None or sample.censored is not None):
            self._add_cells()
        self._own: State | None = None

    @property
    def sufficient(self) -> bool:
        """Whether the likelihood is a power of the total rate times an exponential in it."""
        return not (self._record["cell_pass"] or self._record["compound_pass"])

    def log_likelihood(self, p: Parameters) -> float:
        """The log likelihood of one set of valid parameters (on the tie line, if there is one). Not thread-safe."""
        self._own = self._own or State(self)
        for name, value in zip(p._fields, p, strict=True):
            if value is not None and name in ("theta", "c"):
                self._own.record[name] = value
            elif value is not None:
                self._own.record[name][: len(value)] = value
        if self.problem.loc is None and np.any(p.mu > self.problem.sample.ceiling):
            return -np.inf
        return run_pass(c_kernel(posterior.log_likelihood, PASS).address, self._own.address)

    def _keep(self, array: np.ndarray) -> int:
        self._kept.append(array)
        return array.ctypes.data

    def _largest(self, x: np.ndarray) -> np.ndarray:
        """Which values are the last of their row, as the fixed line has it."""
        line, family = self.problem.fixed_line, self.problem.family
        assert line is not None
        on_line = Parameters(None, line.point, line.direction)
        top = np.empty(x.shape, dtype=bool, order="F")
        for start in range(0, len(x), _CHUNK):
            part = slice(start, start + _CHUNK)
            top[part] = likelihood.largest(np, family, on_line, x[part], likelihood.TIE_TOLERANCE * family.singular)
        return top

    def _roles(self, x: np.ndarray, censored: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Each value's role in its row, as `ordered_statistics` has them, and which rows are tied."""
        top = self._largest(x)
        if censored is not None:  # A censored value outlasts an exact one that it ties with.
            top &= censored | ~(top & censored).any(axis=1, keepdims=True)
        roles, seen, tied = top.astype(np.int8), top[:, 0].copy(), np.zeros(len(x), dtype=bool)
        for j in range(1, x.shape[1]):
            follows = top[:, j] & seen
            roles[follows, j] = 2 * self.problem.family.singular
            tied |= follows & self.problem.family.singular
            seen |= top[:, j]
        if censored is not None:
            roles[censored] |= 2
            tied &= ~censored.any(axis=1)
        record, margins = self._record, x.shape[1]
        record["tied"] += np.count_nonzero(tied)
        record["last"][:margins] += [np.count_nonzero((role == 1) & ~tied) for role in roles.T]
        record["earlier"][:margins] += [np.count_nonzero(role == 0) for role in roles.T]
        return roles, tied

    def _add_exact(self, x: np.ndarray, censored: np.ndarray | None) -> None:
        record, problem = self._record, self.problem
        record["rows"], margins = x.shape
        tied = np.zeros(len(x), dtype=bool)
        if not len(x):
            return
        if self._known:
            for start in range(0, len(x), _CHUNK):
                part = slice(start, start + _CHUNK)
                tied[part] = self._add_statistics(x[part], None if censored is None else censored[part])
        elif problem.fixed_line is None:
            record["values"] = self._keep(np.asfortranarray(x))
            record["earlier"][:margins] = len(x) * (margins - 1) / margins
            record["last"][:margins] = len(x) / margins
            moving = exact_rows.moving_pair_statistics if margins == 2 else exact_rows.moving_statistics
            record["statistics_pass"] = _address(moving)
        else:
            roles, tied = self._roles(x, censored)
            ordered, end, burr = np.empty(x.size), 0, "c" in problem.family.extras
            logged = burr and problem.loc is not None
            for segment, (j, role) in enumerate(product(range(margins), range(4)), 1):
                values = x[:, j][roles[:, j] == role]
                ordered[end : end + len(values)] = np.log(values - record["mu"][j]) if logged else values
                record["segments"][segment] = end = end + len(values)
            record["values"] = self._keep(ordered)
            record["statistics_pass"] = _address(exact_rows.ordered_statistics(burr, logged))
        if problem.family.compound:
            pairs = np.log1p((x - problem.loc) / problem.scale) if self._known else x
            record["pairs"] = self._keep(np.concatenate([pairs[:, 0], pairs[:, 1], tied]))
            record["compound_pass"] = _address(exact_rows.compounding(self._known))

    def _add_statistics(self, x: np.ndarray, censored: np.ndarray | None) -> np.ndarray:
        problem, record = self.problem, self._record
        roles, tied = self._roles(x, censored)
        e = likelihood.exposures(np, problem.family, Parameters(None, problem.loc, problem.scale), x)
        record["sums"][: x.shape[1] + 1] += [e.max(axis=1).sum(), *e.sum(axis=0)]
        record["log_slope"] -= ((e + np.log(problem.scale)) * (roles < 2)).sum()  # type: ignore[arg-type]
        return tied

    def _add_cells(self) -> None:
        record, problem, sample = self._record, self.problem, self.problem.sample
        censored = np.zeros(sample.values.shape, dtype=bool) if sample.censored is None else sample.censored
        chosen = censored.any(axis=1) | (sample.resolution is not None)
        x, censored, counts = _merge_duplicates(sample.values[chosen], censored[chosen])
        # Cells that are likely to meet the line go together, so that most blocks have none.
        p = problem.guess(problem.hints[0] if problem.hints else None)
        gap = ((x - p.mu) / p.sigma) @ [1, -1]
        reach = np.where(censored, np.inf, (sample.steps / p.sigma).sum() / 2)
        order = np.argsort(np.maximum(gap - reach[:, 1], -gap - reach[:, 0]), kind="stable")
        x, censored, counts = x[order], censored[order], counts[order]
        spans = np.where(censored, np.inf, sample.steps)
        starts = np.where(censored, x, x - sample.steps / 2)
        on_line = np.full(len(x), float(problem.family.singular))
        if problem.fixed_line is not None:
            on_line[self._largest(x).all(axis=1) & (spans == 0).any(axis=1) & censored.any(axis=1)] = 0.0
        record["cells"] = len(x)
        record["cell_values"] = self._keep(np.concatenate([starts[:, 0], spans[:, 0], starts[:, 1], spans[:, 1]]))
        record["cell_counts"] = self._keep(np.concatenate([counts, on_line]))
        record["cell_pass"] = _address(cells.cell_masses(problem.family.compound))
        self.cell_exposures = np.empty(4 * len(x))
        exposure_pass = _address(cells.cell_exposures("c" in problem.family.extras))
        if not self._known:
            record["exposure_pass"] = exposure_pass
            return
        record["cell_exposures"] = self.cell_exposures.ctypes.data
        record["cell_log_slope"] = run_pass(exposure_pass, self.template.ctypes.data)
        if not problem.family.compound:
            self._reduce_cells(counts, on_line)

    def _reduce_cells(self, counts: np.ndarray, on_line: np.ndarray) -> None:
        """Leave only the cells that meet the line to the cell pass."""
        record, exposures = self._record, self.cell_exposures.reshape(4, -1)
        apart = sides.apart(exposures[::2], exposures[1::2])
        reduced = sides.reduce_cells(exposures[::2, apart], exposures[1::2, apart], counts[apart])
        record["corners"], record["side_sums"], record["side_segments"] = reduced[:3]
        record["side_widths"], record["side_pass"] = self._keep(reduced.widths), _address(sides.side_masses)
        self.cell_exposures = exposures[:, ~apart].flatten()
        record["cells"], record["cell_exposures"] = np.count_nonzero(~apart), self.cell_exposures.ctypes.data
        record["cell_counts"] = self._keep(np.concatenate([counts[~apart], on_line[~apart]]))


def _merge_duplicates(x: np.ndarray, censored: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    order = np.lexsort((*x.T, *censored.T))
    x, censored = x[order], censored[order]
    first = np.flatnonzero(np.r_[True, ((x[1:] != x[:-1]) | (censored[1:] != censored[:-1])).any(axis=1)])
    return x[first], censored[first], np.diff(first, append=len(x)).astype(float)
