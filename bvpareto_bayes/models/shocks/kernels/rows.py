"""A problem's rows, laid out for the compiled passes."""

from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.models.covariates.terms import distinct
from bvpareto_bayes.models.shocks.family import Parameters
from bvpareto_bayes.models.shocks.formulas import likelihood
from bvpareto_bayes.models.shocks.formulas.likelihood import Roles
from bvpareto_bayes.models.shocks.kernels import cells, exact_rows
from bvpareto_bayes.models.shocks.kernels.likelihood import Likelihood, Sets, State, evaluate_sets
from bvpareto_bayes.numerics.addresses import Function, Record
from bvpareto_bayes.numerics.compiling import bind
from bvpareto_bayes.numerics.elementary import BLOCK
from bvpareto_bayes.records.sample import BLANKS

if TYPE_CHECKING:
    from bvpareto_bayes.models.shocks.model import ShockModel


def _pass(function: Callable[..., float], rows: Record) -> Function:
    return bind(function, rows, reorder=True)


class Rows:
    """Chooses the passes of a problem's `likelihood`, and sets up the `state` that they start from.

    With known margins, the exact rows are reduced to their sufficient statistics here, once.

    Attributes
    ----------
    sufficient
        Whether the likelihood is a power of the total rate times an exponential in it.
    """

    def __init__(self, problem: "ShockModel") -> None:
        self.problem, sample, family, margins = problem, problem.sample, problem.family, problem.sample.margins
        self._known = problem.loc is not None and problem.scale is not None and "c" not in family.extras
        self.likelihood = Likelihood()
        self.state = State(
            alpha=np.zeros(margins + 1),
            mu=np.zeros(margins) if problem.loc is None else problem.loc.copy(),
            sigma=np.ones(margins) if problem.scale is None else problem.scale.copy(),
            theta=1.0,
            c=1.0,
            sums=np.zeros(margins + 1),
            last=np.zeros(margins),
            earlier=np.zeros(margins),
            lower=np.empty((margins, 0)),
            width=np.empty((margins, 0)),
            top=np.empty(BLOCK),
            leader=np.empty(BLOCK),
            subsets=np.empty(1 << margins),
        )
        self.sufficient = not family.compound
        # On a fixed line, a censored Marshall-Olkin row has the sufficient statistics that an exact one has.
        plain = family.singular and not family.extras and problem.fixed_line is not None
        boxed = np.full(sample.rows, sample.resolution is not None)
        for name in sample.marks.keys() - {"truncated", "censored" * plain}:
            boxed |= (sample.mark(name) != BLANKS[name]).any(axis=1)
        if not boxed.all():
            exact = sample.take(~boxed) if boxed.any() else sample
            self._add_exact(exact.values, exact.censored)
        entered = np.isfinite(sample.mark("truncated")).any(axis=1).sum() if sample.truncated is not None else 0
        if boxed.any() or entered:
            self._add_cells(boxed)
        self.likelihood.conditioned = 0 if family.singular else sample.rows - entered

    @cached_property
    def _batch(self) -> tuple[Sets, Function]:
        sets = Sets(rows=self.likelihood, state=self.state)
        return sets, bind(evaluate_sets, sets)

    def log_likelihoods(self, p: Parameters) -> np.ndarray:
        """Of a batch of parameters; minus infinity where the rows are impossible or overflow. Not thread-safe."""
        sets, evaluate = self._batch
        for name in ("alpha", "mu", "sigma", *self.problem.family.extras):
            setattr(sets, name, getattr(p, name))
        sets.values = values = np.empty(len(p.alpha))
        evaluate()
        if self.problem.loc is None:
            values[(p.mu > self.problem.sample.ceiling).any(axis=1)] = -np.inf
        return values

    def _add_exact(self, x: np.ndarray, censored: np.ndarray | None) -> None:
        problem, passes, state, line = self.problem, self.likelihood, self.state, self.problem.fixed_line
        passes.exact, margins = x.shape
        if line is None:
            # Only the counts' total is known before a pass.
            tied, state.last[:], state.earlier[:] = np.zeros(len(x)), len(x) / margins, len(x) * (margins - 1) / margins
            moving = exact_rows.moving_pair_statistics if margins == 2 else exact_rows.moving_statistics
            statistics = _pass(moving, exact_rows.Columns(values=x.T))
        else:
            leads, has_density, tied = roles = Roles.of(problem.family, line, x, censored)
            passes.tied, state.last[:], state.earlier[:] = roles.counts()
            burr = not problem.family.margin.increasing
            logged = burr and problem.loc is not None
            ordered, segments, stop = np.empty(x.size), [], 0
            for j, dense, leading in product(range(margins), (True, False), (False, True)):
                values = x[:, j][(leads[:, j] == leading) & (has_density[:, j] == dense)]
                start, stop = stop, stop + len(values)
                ordered[start:stop] = np.log(values - state.mu[j]) if logged else values
                if len(values):
                    segments.append(exact_rows.Segment(j, leading, dense, start, stop))
            rows = exact_rows.Ordered(values=ordered, segments=segments)
            statistics = _pass(exact_rows.ordered_statistics(burr, logged), rows)
        if self._known:
            passes.log_slope += statistics(state)
        else:
            passes.statistics = statistics
        if problem.family.compound:
            pairs = np.log1p((x - problem.loc) / problem.scale) if self._known else x
            columns = exact_rows.Columns(values=pairs.T, tied=tied)
            passes.compounding = _pass(exact_rows.compounding(self._known), columns)

    def _add_cells(self, chosen: np.ndarray) -> None:
        """Adds the chosen rows, and takes off the entry points."""
        problem, sample, state, passes = self.problem, self.problem.sample, self.state, self.likelihood
        rectangles, _ = rectangles_of(problem, chosen, np.empty((sample.rows, 0)))
        counts, takes_ties, shape = rectangles.count, rectangles.takes_ties, rectangles.start.shape
        state.lower, state.width, self.sufficient = np.empty(shape), np.empty(shape), False
        exposures = _pass(cells.cell_exposures("c" in problem.family.extras), rectangles)
        if self._known:
            passes.log_slope += exposures(state)
        else:
            passes.exposures = exposures
        if self._known and not problem.family.compound:  # Only the cells that meet the line need the whole formula.
            apart = cells.apart(state.lower, state.width, takes_ties)
            reduced = cells.reduce_cells(state.lower[:, apart], state.width[:, apart], counts[apart])
            passes.sides = _pass(cells.side_masses, reduced)
            state.lower, state.width = state.lower[:, ~apart], state.width[:, ~apart]
            rectangles = cells.Cells(count=counts[~apart], takes_ties=takes_ties[~apart])
        passes.rectangles = _pass(cells.cell_masses(problem.family.compound), rectangles)


def rectangles_of(problem: "ShockModel", chosen: np.ndarray, keys: np.ndarray) -> tuple[cells.Cells, np.ndarray]:
    """The chosen rows less the entry points, merged where they and their ``keys`` agree; and a row for each."""
    sample = problem.sample
    entered = np.isfinite(sample.mark("truncated")).any(axis=1)
    places = np.r_[np.flatnonzero(chosen), np.flatnonzero(entered)]
    rows = np.hstack([*sample.ends, sample.recorded.widths(np, sample.values)])[chosen]
    rows = np.vstack([rows, np.hstack([sample.mark("truncated")[entered], np.full((entered.sum(), 4), np.inf)])])
    kept, counts = distinct(np.hstack([keys[places], rows]), np.where(np.arange(len(rows)) < chosen.sum(), 1.0, -1.0))
    # Cells that are likely to meet the line go together, so that most blocks have none.
    p = problem.guess(problem.hints[0] if problem.hints else None)
    z = (rows[kept, :4] - np.tile(p.mu, 2)) / np.tile(p.sigma, 2)
    order = np.argsort(np.maximum(z[:, 0] - z[:, 3], z[:, 1] - z[:, 2]), kind="stable")
    (start, stop, length), counts = np.hsplit(rows[kept[order]], 3), counts[order]
    takes_ties = np.full(len(counts), float(problem.family.singular))
    if problem.fixed_line is not None and problem.family.singular:
        on_line = Parameters(None, problem.fixed_line.point, problem.fixed_line.direction)
        off_line, error = likelihood.on_ends(np, problem.family, on_line, start, stop)
        takes_ties[off_line], stop, length = 0.0, stop + error, length + error
    found = cells.Cells(count=counts, takes_ties=takes_ties, start=start.T, stop=stop.T, length=length.T)
    return found, places[kept[order]]
