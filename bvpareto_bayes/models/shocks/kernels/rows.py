"""A problem's rows, laid out for the compiled passes."""

from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.models.covariates.terms import distinct
from bvpareto_bayes.models.shocks.family import Parameters
from bvpareto_bayes.models.shocks.formulas import likelihood
from bvpareto_bayes.models.shocks.kernels import cells, exact_rows, sides
from bvpareto_bayes.models.shocks.kernels.likelihood import Likelihood, log_likelihood
from bvpareto_bayes.models.shocks.kernels.state import State
from bvpareto_bayes.numerics.addresses import Function, Record
from bvpareto_bayes.numerics.compiling import bind
from bvpareto_bayes.numerics.elementary import BLOCK
from bvpareto_bayes.records.sample import BLANKS

if TYPE_CHECKING:
    from bvpareto_bayes.models.shocks.model import ShockModel


_CHUNK = 1 << 14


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
        exact, entered = sample.take(~boxed) if boxed.any() else sample, 0
        self._add_exact(exact.values, exact.censored)
        if boxed.any() or sample.truncated is not None:
            entered = self._add_cells(boxed)
        self.likelihood.conditioned = 0 if family.singular else sample.rows - entered

    @cached_property
    def _log_likelihood(self) -> Function:
        return bind(log_likelihood, self.likelihood)

    def log_likelihood(self, p: Parameters) -> float:
        """The log likelihood of one set of valid parameters (on the tie line, if there is one). Not thread-safe."""
        if self.problem.loc is None and np.any(p.mu > self.problem.sample.ceiling):
            return -np.inf
        state = self.state
        state.alpha[:], state.mu[:], state.sigma[:] = p.alpha, p.mu, p.sigma
        for name in self.problem.family.extras:
            setattr(state, name, getattr(p, name))
        return self._log_likelihood(state)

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

    def _count_roles(self, x: np.ndarray, censored: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which values lead their row and which have a density, as in a `Segment`; and which rows are tied."""
        leads = self._largest(x)
        if censored is not None:  # A censored value outlasts an exact one that it ties with.
            leads &= censored | ~(leads & censored).any(axis=1, keepdims=True)
        has_density, led, tied = np.ones_like(leads), leads[:, 0].copy(), np.zeros(len(x), dtype=bool)
        for j in range(1, x.shape[1]):
            follows = leads[:, j] & led
            led |= leads[:, j]
            leads[:, j] &= ~follows
            if self.problem.family.singular:
                has_density[:, j] = ~follows
                tied |= follows
        if censored is not None:
            has_density &= ~censored
            tied &= ~censored.any(axis=1)
        self.likelihood.tied += int(tied.sum())
        self.state.last += [np.count_nonzero(own & ~tied) for own in (leads & has_density).T]
        self.state.earlier += [np.count_nonzero(own) for own in (~leads & has_density).T]
        return leads, has_density, tied

    def _add_exact(self, x: np.ndarray, censored: np.ndarray | None) -> None:
        problem, passes = self.problem, self.likelihood
        passes.exact, margins = x.shape
        tied = np.zeros(len(x), dtype=bool)
        if not len(x):
            return
        if self._known:
            for start in range(0, len(x), _CHUNK):
                part = slice(start, start + _CHUNK)
                tied[part] = self._add_statistics(x[part], None if censored is None else censored[part])
        elif problem.fixed_line is None:
            # Only the counts' total is known before a pass.
            self.state.last[:], self.state.earlier[:] = len(x) / margins, len(x) * (margins - 1) / margins
            moving = exact_rows.moving_pair_statistics if margins == 2 else exact_rows.moving_statistics
            passes.statistics = _pass(moving, exact_rows.Columns(values=x.T))
        else:
            tied = self._add_ordered(x, censored)
        if problem.family.compound:
            pairs = np.log1p((x - problem.loc) / problem.scale) if self._known else x
            columns = exact_rows.Columns(values=pairs.T, tied=tied)
            passes.compounding = _pass(exact_rows.compounding(self._known), columns)

    def _add_statistics(self, x: np.ndarray, censored: np.ndarray | None) -> np.ndarray:
        _, has_density, tied = self._count_roles(x, censored)
        state = self.state
        e = likelihood.exposures(np, self.problem.family, Parameters(None, state.mu, state.sigma), x)
        state.sums += [e.max(axis=1).sum(), *e.sum(axis=0)]
        self.likelihood.log_slope -= ((e + np.log(state.sigma)) * has_density).sum()
        return tied

    def _add_ordered(self, x: np.ndarray, censored: np.ndarray | None) -> np.ndarray:
        leads, has_density, tied = self._count_roles(x, censored)
        burr = "c" in self.problem.family.extras
        logged = burr and self.problem.loc is not None
        ordered, segments, stop = np.empty(x.size), [], 0
        for j, dense, leading in product(range(x.shape[1]), (True, False), (False, True)):
            values = x[:, j][(leads[:, j] == leading) & (has_density[:, j] == dense)]
            if len(values):
                start, stop = stop, stop + len(values)
                ordered[start:stop] = np.log(values - self.state.mu[j]) if logged else values
                segments.append(exact_rows.Segment(j, leading, dense, start, stop))
        rows = exact_rows.Ordered(values=ordered, segments=segments)
        self.likelihood.statistics = _pass(exact_rows.ordered_statistics(burr, logged), rows)
        return tied

    def _add_cells(self, chosen: np.ndarray) -> int:
        """Adds the chosen rows, and takes off the entry points, whose number it returns."""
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
            apart = sides.apart(state.lower, state.width, takes_ties)
            reduced = sides.reduce_cells(state.lower[:, apart], state.width[:, apart], counts[apart])
            passes.sides = _pass(sides.side_masses, reduced)
            state.lower, state.width = state.lower[:, ~apart], state.width[:, ~apart]
            rectangles = cells.Rectangles(count=counts[~apart], takes_ties=takes_ties[~apart])
        passes.rectangles = _pass(cells.cell_masses(problem.family.compound), rectangles)
        return int(np.isfinite(sample.mark("truncated")).any(axis=1).sum())


def rectangles_of(problem: "ShockModel", chosen: np.ndarray, keys: np.ndarray) -> tuple[cells.Rectangles, np.ndarray]:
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
    if (line := problem.fixed_line) is not None and problem.family.singular:
        on_line = Parameters(None, line.point, line.direction)
        off_line, error = likelihood.on_ends(np, problem.family, on_line, start, stop)
        takes_ties[off_line], stop, length = 0.0, stop + error, length + error
    found = cells.Rectangles(count=counts, takes_ties=takes_ties, start=start.T, stop=stop.T, length=length.T)
    return found, places[kept[order]]
