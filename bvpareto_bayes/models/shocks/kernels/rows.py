"""A problem's rows, laid out for the compiled passes."""

from collections.abc import Callable
from functools import cached_property
from itertools import product

import numpy as np

from bvpareto_bayes.models.covariates.target import Factors
from bvpareto_bayes.models.covariates.terms import distinct
from bvpareto_bayes.models.shocks.family import Parameters
from bvpareto_bayes.models.shocks.formulas import likelihood
from bvpareto_bayes.models.shocks.formulas.likelihood import Roles
from bvpareto_bayes.models.shocks.geometry import Geometry
from bvpareto_bayes.models.shocks.kernels import cells, exact_rows
from bvpareto_bayes.models.shocks.kernels.likelihood import (
    Passes,
    Sets,
    State,
    Untied,
    evaluate_sets,
    untied_by_row,
)
from bvpareto_bayes.numerics.addresses import UNSET, Function, Record, scratch
from bvpareto_bayes.numerics.compiling import bind
from bvpareto_bayes.numerics.elementary import BLOCK
from bvpareto_bayes.records.sample import BLANKS, Sample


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

    def __init__(self, problem: Geometry) -> None:
        self.problem, sample, family, margins = problem, problem.sample, problem.family, problem.sample.margins
        self._known = problem.loc is not None and problem.scale is not None and not family.burr
        self._known &= "sigma" not in problem.terms.rows
        self.likelihood = Passes()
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
        self.sufficient = not (family.compound or problem.terms)
        # On a fixed line, a censored Marshall-Olkin row has the sufficient statistics that an exact one has.
        plain = self.sufficient and family.singular and not family.extras and problem.fixed_line is not None
        boxed = np.full(sample.rows, sample.resolution is not None)
        for name in sample.marks.keys() - {"truncated", "censored" * plain}:
            boxed |= (sample.mark(name) != BLANKS[name]).any(axis=1)
        self._each_row, self._cells = UNSET, UNSET
        if not (boxed.all() or problem.terms):
            self._add_exact(sample.take(~boxed) if boxed.any() else sample)
        elif not boxed.all():
            from bvpareto_bayes.models.shocks.kernels.by_row import each_row

            self._each_row, self.likelihood.log_slope = each_row(problem, np.flatnonzero(~boxed), self._known)
        self._entered = (
            np.zeros(sample.rows, bool) if sample.truncated is None else np.isfinite(sample.truncated).any(axis=1)
        )
        if boxed.any() or self._entered.any():
            self._add_cells(boxed)
        self.likelihood.conditioned = 0 if family.singular else sample.rows - self._entered.sum()

    def passes(self, state: State, factors: Factors) -> Passes:
        """One thread's `likelihood`, with the ``factors`` of its covariates."""
        passes, shocks = self.likelihood.replace(), len(state.alpha)
        if self._each_row:
            passes.statistics = self._each_row(state, factors)
        if self._cells:
            boxes, rows = self._cells
            boxes = boxes.replace(of_alpha=factors.of("alpha", rows, 3, 1), of_rate=factors.of("sigma", rows, 2, -1))
            passes.rectangles = _pass(cells.cell_masses(self.problem.family.compound), boxes)
            if factors.moves("sigma"):
                passes.cumulative_hazards = _pass(cells.cell_hazards(self.problem.family.burr, True), boxes)
        if factors.moves("alpha") and passes.conditioned:
            of_alpha = factors.of("alpha", np.flatnonzero(~self._entered), shocks, 1)
            passes.sides, passes.conditioned = _pass(untied_by_row, Untied(of_alpha=of_alpha, alpha=scratch(shocks))), 0
        return passes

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

    def _add_exact(self, sample: Sample) -> None:
        problem, passes, state, x = self.problem, self.likelihood, self.state, sample.values
        passes.exact, margins = x.shape
        if problem.fixed_line is None:
            # Only the counts' total is known before a pass.
            state.last[:], state.earlier[:] = len(x) / margins, len(x) * (margins - 1) / margins
            tied, moving = (
                np.zeros(len(x)),
                exact_rows.moving_pair_statistics if margins == 2 else exact_rows.moving_statistics,
            )
            statistics = _pass(moving, exact_rows.Columns(values=x.T))
        else:
            leading, has_density, tied = roles = Roles.of(problem.family, problem.fixed_line, x, sample.censored)
            passes.tied, state.last[:], state.earlier[:] = roles.counts()
            burr, statistics = problem.family.burr, UNSET
            logged = burr and problem.loc is not None
            for j, dense, leads in product(range(margins), (True, False), (False, True)):
                values = x[:, j][(leading[:, j] == leads) & (has_density[:, j] == dense)]
                if len(values):
                    segment = exact_rows.Segment(
                        values=np.log(values - state.mu[j]) if logged else values,
                        margin=j,
                        leads=leads,
                        has_density=dense,
                        is_first=not statistics,
                        before=statistics,
                    )
                    statistics = _pass(exact_rows.ordered_statistics(burr, logged), segment)
        if self._known:
            passes.log_slope += statistics(state)
        else:
            passes.statistics = statistics
        if problem.family.compound:
            pairs = np.log1p((x - problem.loc) / problem.scale) if self._known else x
            passes.compounding = _pass(
                exact_rows.compounding(self._known), exact_rows.Columns(values=pairs.T, tied=tied)
            )

    def _add_cells(self, chosen: np.ndarray) -> None:
        """Adds the chosen rows, and takes off the entry points."""
        family, state, passes = self.problem.family, self.state, self.likelihood
        boxes, _ = self._cells = _rectangles(self.problem, chosen, self._entered)
        state.lower, state.width = np.empty((2, *boxes.start.shape))
        cumulative_hazards = _pass(cells.cell_hazards(family.burr, False), boxes)
        if self._known:
            passes.log_slope += cumulative_hazards(state)
        else:
            passes.cumulative_hazards = cumulative_hazards
        if self._known and self.sufficient:  # Only the cells that meet the line need the whole formula.
            apart = cells.apart(state.lower, state.width, boxes.takes_ties)
            passes.sides = cells.reduced(state.lower[:, apart], state.width[:, apart], boxes.count[apart])
            state.lower, state.width = state.lower[:, ~apart], state.width[:, ~apart]
            boxes = boxes.replace(count=boxes.count[~apart], takes_ties=boxes.takes_ties[~apart])
        passes.rectangles, self.sufficient = _pass(cells.cell_masses(family.compound), boxes), False


def _rectangles(problem: Geometry, chosen: np.ndarray, entered: np.ndarray) -> tuple[cells.Rectangles, np.ndarray]:
    """The chosen rows less the entry points, merged where they and their terms agree; and a row for each."""
    sample = problem.sample
    places = np.r_[np.flatnonzero(chosen), np.flatnonzero(entered)]
    rows = np.hstack([*sample.ends, sample.recorded.widths(np, sample.values)])[chosen]
    rows = np.vstack([rows, np.hstack([sample.mark("truncated")[entered], np.full((entered.sum(), 4), np.inf)])])
    terms = (each[places] for each in problem.terms.rows.values())
    kept, counts = distinct(np.hstack([*terms, rows]), np.where(np.arange(len(rows)) < chosen.sum(), 1.0, -1.0))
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
    found = cells.Rectangles(count=counts, takes_ties=takes_ties, start=start.T, stop=stop.T, length=length.T)
    found.of_alpha = found.of_rate = np.ones((3, len(counts)))
    return found, places[kept[order]]
