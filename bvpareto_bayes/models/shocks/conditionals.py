"""The thesis's Gibbs schemes whose conditionals belong to no joint posterior: `marginal`, and the reference prior."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.errors import ConvergenceWarning, MethodError, warn
from bvpareto_bayes.models.covariates.target import Factors
from bvpareto_bayes.models.prior_sets import is_builtin
from bvpareto_bayes.models.shocks.family import BLOCK_BASU
from bvpareto_bayes.models.shocks.kernels.likelihood import Passes, State
from bvpareto_bayes.models.shocks.kernels.target import ShockPosterior, ShockTarget, log_posterior
from bvpareto_bayes.numerics.addresses import Function, Matrix, Record, Vector, scratch
from bvpareto_bayes.numerics.compiling import bind, helper, inline
from bvpareto_bayes.numerics.elementary import exp, log, log_prior
from bvpareto_bayes.priors import Reference, information_determinant
from bvpareto_bayes.samplers.collapsed import slice_draws
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.samplers.target import LogDensity

if TYPE_CHECKING:
    from bvpareto_bayes.models.shocks.model import ShockModel


MARGINAL = (
    "mu and sigma are drawn from each margin's own likelihood (and, under marshall-olkin, alpha with expected counts "
    "in place of the observed ties), which targets no joint posterior; the intervals need not cover."
)
REFERENCE = "The conditional reference priors need not belong to any joint prior, so the chain targets no posterior."


def reference_square(alpha: Vector, shock: int, counts: Vector, singular: bool) -> float:
    """Minus the log likelihood's second derivative in one rate; ``counts`` are ties, ``e1 < e2``, and the rest."""
    common, first, second = alpha[0], alpha[1], alpha[2]
    square = counts[shock] / alpha[shock] ** 2
    square += (shock != 1) * counts[1] / (common + second) ** 2 + (shock != 2) * counts[2] / (common + first) ** 2
    if not singular:
        square += (counts[1] + counts[2]) * (1 / (common + first + second) ** 2 - (shock > 0) / (first + second) ** 2)
    return square


_reference_square, _information = inline(reference_square), inline(information_determinant)

_RATES, _REACH = 3, 100.0


class _Scheme(Record):
    posterior: ShockPosterior
    joint: LogDensity
    every_row: Passes
    of_margins: Passes
    """The rows of the ``posterior`` while a margin's coordinate has its turn."""
    columns: Matrix
    moved: Matrix
    """Which margins each coordinate moves."""
    marginal: bool
    singular: bool
    reference: bool
    # The coordinate whose turn it is; and for the rates, the counts of the three kinds of row.
    axis: int = _RATES
    counts: Vector
    out: Vector


def _marginal_log_likelihood(s: State, scheme: _Scheme) -> float:
    """Of the columns that move, each alone, up to terms in ``alpha``."""
    result, common, singular = 0.0, s.alpha[0], scheme.singular
    for j in range(2):
        if scheme.moved[scheme.axis, j]:
            x, mu, unit, rate, other = (
                scheme.columns[j],
                s.mu[j],
                1 / s.sigma[j],
                common + s.alpha[1 + j],
                s.alpha[2 - j],
            )
            result += len(x) * math.log(unit)
            for i in range(len(x)):
                e = log(1 + (x[i] - mu) * unit)
                result -= (rate + 1) * e
                if not singular:
                    result += log(rate - common * exp(-other * e) + 1e-300)
    return result


def _conditional(x: Vector, out: Vector, scheme: _Scheme) -> float:
    """That of a rate needs only the statistics that the rows had when the sweep began."""
    s, priors, counts, shock = scheme.posterior.state, scheme.posterior.priors, scheme.counts, scheme.axis
    if shock >= _RATES:
        return scheme.joint(x, out)
    if abs(x[shock]) > _REACH:
        return -np.inf
    s.alpha[shock] = out[3 + 3 * shock] = math.exp(x[shock])
    common, first, second = s.alpha[0], s.alpha[1], s.alpha[2]
    total, result = common + first + second, (counts[shock] + 1) * x[shock] - s.alpha[shock] * s.sums[shock]
    result += counts[1] * math.log(common + second) + counts[2] * math.log(common + first)
    if not scheme.singular:
        result += scheme.columns.shape[1] * math.log(total / (first + second))
    if scheme.reference:
        return result + math.log(_reference_square(s.alpha, shock, counts, scheme.singular)) / 2
    if priors.jeffreys:
        return result + math.log(_information(common, first, second, scheme.singular)) / 2
    return (
        result
        + log_prior(priors.alpha[shock], s.alpha[shock], x[shock])
        + log_prior(priors.total, total, math.log(total))
    )


_at_turn = helper(_conditional)


def _turn(axis: int, x: Vector, scheme: _Scheme) -> float:
    """A sweep begins with the rates, so the rows are counted and their cumulative hazards summed then."""
    scheme.axis, p, s, counts = axis, scheme.posterior, scheme.posterior.state, scheme.counts
    if axis == 0:
        p.rows = scheme.every_row
        scheme.joint(x, scheme.out)
        counts[0], counts[1], counts[2], p.rows = p.rows.tied, s.last[1], s.last[0], scheme.of_margins
        if scheme.marginal and scheme.singular:
            for j in range(_RATES):
                counts[j] = scheme.columns.shape[1] * s.alpha[j] / (s.alpha[0] + s.alpha[1] + s.alpha[2])
    return _at_turn(x, scheme.out, scheme)


class SchemeTarget(ShockTarget):
    """The conditionals, on the coordinates of a `ShockTarget` that is not collapsed. The first three are the rates'."""

    def __init__(self, problem: "ShockModel", marginal: bool) -> None:
        self._marginal, self._singular = marginal, problem.family.singular
        # The marginal scheme has no tie line to keep to.
        super().__init__(replace(problem, family=BLOCK_BASU) if marginal else problem, False)

    def log_density(self, factors: Factors | None = None) -> Function:
        posterior, sample = self._posterior.replace(state=self.rows.state.fork()), self.problem.sample
        moved = np.ones((self.dimension, 2))
        for at in (self.places["sigma"], self.places["mu"]):
            moved[at] = np.eye(2) if at.stop - at.start == 2 else 1.0
        scheme = _Scheme(
            posterior=posterior,
            joint=bind(log_posterior, posterior),
            every_row=posterior.rows,
            counts=scratch(_RATES),
            of_margins=posterior.rows,
            columns=sample.values.T,
            moved=moved,
            marginal=self._marginal,
            singular=self._singular,
            reference=isinstance(self.problem.priors["alpha"][0], Reference),
            out=scratch(self.outputs),
        )
        if self._marginal:
            scheme.of_margins = Passes(sides=bind(_marginal_log_likelihood, scheme, reorder=True))
        return bind(_conditional, scheme)

    def turn(self, log_density: Function) -> Function:
        assert isinstance(log_density.owner, _Scheme)
        return bind(_turn, log_density.owner)


def conditional_draws(problem: "ShockModel", settings: Settings, rng: np.random.Generator) -> Draws:
    """Slice within Gibbs over the scheme's conditionals."""
    marginal, reference = settings.method == "marginal", isinstance(problem.priors["alpha"][0], Reference)
    what, sample = "method='marginal'" if marginal else "Reference()", problem.sample
    if problem.family.extras or sample.margins > 2 or any(kind is not None for kind in sample.recorded):
        raise MethodError(
            f"{what} is defined for two exact, uncensored, untruncated columns under marshall-olkin or block-basu. "
            "Use the default method and priors here; or resolution=0 for rounded values, and missing='drop' for gaps."
        )
    if not is_builtin(problem.priors):
        raise MethodError(f"{what} needs priors from bv.priors, not PyMC's.")
    if marginal and len(problem.sizes) == 1 and not problem.family.singular:
        raise MethodError("method='marginal' estimates loc and scale, but both are fixed. Use the default method.")
    method = "discontinuous" if reference and settings.method != "step-out" else "step-out"
    draws = slice_draws(SchemeTarget(problem, marginal), replace(settings, method=method), rng)
    del draws.statistics["lp"]
    draws.approximation = " ".join([MARGINAL] * marginal + [REFERENCE] * reference)
    alpha = draws.posterior["alpha"]
    if reference and np.any(np.mean(alpha[..., 1:].sum(axis=-1) < 1e-3 * alpha[..., 0], axis=1) > 0.01):
        draws.attrs["converged"] = 0
        warn(
            "A chain has drifted to zero in both margins' own rates, where the reference prior grows without bound "
            "and the likelihood does not vanish. Its draws mean nothing; use Jeffreys().",
            ConvergenceWarning,
        )
    return draws
