"""The thesis's Gibbs schemes whose conditionals belong to no joint posterior: `marginal`, and the reference prior."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.errors import ConvergenceWarning, MethodError, warn
from bvpareto_bayes.models.prior_sets import is_builtin
from bvpareto_bayes.models.shocks.kernels.likelihood import split_likelihood
from bvpareto_bayes.models.shocks.kernels.posterior import ABSENT, Posterior, set_locations, set_scales
from bvpareto_bayes.models.shocks.kernels.state import State
from bvpareto_bayes.models.shocks.kernels.target import ShockTarget
from bvpareto_bayes.numerics.addresses import Function, Matrix, Record, Vector, scratch
from bvpareto_bayes.numerics.compiling import bind, helper, inline
from bvpareto_bayes.numerics.elementary import exp, log, log_prior
from bvpareto_bayes.priors import Reference, information_determinant
from bvpareto_bayes.samplers.collapsed import slice_draws
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.samplers.settings import Settings

if TYPE_CHECKING:
    from bvpareto_bayes.models.shocks.model import ShockModel


MARGINAL = (
    "mu and sigma are drawn from each margin's own likelihood (and, under marshall-olkin, alpha with expected counts "
    "in place of the observed ties), which targets no joint posterior; the intervals need not cover."
)
REFERENCE = "The conditional reference priors need not belong to any joint prior, so the chain targets no posterior."

_RATES, _REACH = 3, 100.0


def reference_square(alpha: Vector, shock: int, counts: Vector, singular: bool) -> float:
    """Minus the log likelihood's second derivative in one rate; ``counts`` are ties, ``e1 < e2``, and the rest."""
    common, first, second = alpha[0], alpha[1], alpha[2]
    square = counts[shock] / alpha[shock] ** 2
    square += (shock != 1) * counts[1] / (common + second) ** 2 + (shock != 2) * counts[2] / (common + first) ** 2
    if not singular:
        square += (counts[1] + counts[2]) * (1 / (common + first + second) ** 2 - (shock > 0) / (first + second) ** 2)
    return square


_reference_square, _information = inline(reference_square), inline(information_determinant)


class _Column(Record):
    values: Vector
    margin: int
    singular: bool


def _marginal_log_likelihood(s: State, column: _Column) -> float:
    """Of one column, up to terms in ``alpha`` alone. `Marginal.logpdf`, cut down for an inner loop."""
    x, j, singular = column.values, column.margin, column.singular
    mu, unit, common, other = s.mu[j], 1 / s.sigma[j], s.alpha[0], s.alpha[2 - j]
    rate, result = common + s.alpha[1 + j], len(x) * math.log(unit)
    for i in range(len(x)):
        e = log(1 + (x[i] - mu) * unit)
        result -= (rate + 1) * e
        if not singular:
            result += log(rate - common * exp(-other * e) + 1e-300)
    return result


class _Scheme(Record):
    posterior: Posterior
    marginal: bool
    singular: bool
    reference: bool
    rows: int
    first: Callable[[State], float]
    second: Callable[[State], float]
    moved: Matrix
    """Which margins each coordinate moves."""
    # The coordinate whose turn it is; and for the rates, the counts of the three kinds of row.
    axis: int = 0
    counts: Vector
    out: Vector


@inline
def _of_rate(x: Vector, scheme: _Scheme) -> float:
    s, priors, counts, shock = scheme.posterior.state, scheme.posterior.priors, scheme.counts, scheme.axis
    common, first, second = s.alpha[0], s.alpha[1], s.alpha[2]
    total = common + first + second
    result = x[shock] + counts[0] * x[0] - common * s.sums[0] - first * s.sums[1] - second * s.sums[2]
    result += counts[1] * (x[1] + math.log(common + second)) + counts[2] * (x[2] + math.log(common + first))
    if not scheme.singular:
        result += scheme.rows * math.log(total / (first + second))
    if scheme.reference:
        return result + math.log(_reference_square(s.alpha, shock, counts, scheme.singular)) / 2
    if priors.jeffreys:
        return result + math.log(_information(common, first, second, scheme.singular)) / 2
    result += log_prior(priors.alpha[shock], s.alpha[shock], x[shock])
    return result + log_prior(priors.total, total, math.log(total))


@helper
def _conditional(x: Vector, out: Vector, scheme: _Scheme) -> float:
    p, result = scheme.posterior, 0.0
    s, to = p.state, p.outputs
    for j in range(_RATES):
        if abs(x[j]) > _REACH:
            return -np.inf
        s.alpha[j] = out[to.alpha + j] = math.exp(x[j])
    if p.coordinates.sigma != ABSENT:
        result += set_scales(x, p)
    if p.coordinates.mu != ABSENT:
        result += set_locations(x, p)
    for j in range(2):
        out[to.mu + j], out[to.sigma + j] = s.mu[j], s.sigma[j]
    if not result > -np.inf:
        return -np.inf
    if scheme.axis < _RATES:
        return _of_rate(x, scheme)
    if not scheme.marginal:
        rest, hazard = split_likelihood(s, p.rows)
        return result + rest - hazard
    result += scheme.first(s) if scheme.moved[scheme.axis, 0] else 0.0
    return result + (scheme.second(s) if scheme.moved[scheme.axis, 1] else 0.0)


def _log_density(x: Vector, out: Vector, scheme: _Scheme) -> float:
    return _conditional(x, out, scheme)


def _turn(axis: int, x: Vector, scheme: _Scheme) -> float:
    """A sweep begins with the rates, so the rows are counted and their exposures summed then."""
    scheme.axis, p, counts = axis, scheme.posterior, scheme.counts
    if axis == 0:
        _conditional(x, scheme.out, scheme)
        s = p.state
        split_likelihood(s, p.rows)
        counts[0], counts[1], counts[2] = p.rows.tied, s.last[1], s.last[0]
        for j in range(_RATES if scheme.marginal and scheme.singular else 0):
            counts[j] = scheme.rows * s.alpha[j] / (s.alpha[0] + s.alpha[1] + s.alpha[2])
    return _conditional(x, scheme.out, scheme)


class SchemeTarget(ShockTarget):
    """The conditionals, on the coordinates of a `ShockTarget` that is not collapsed. The first three are the rates'."""

    def __init__(self, problem: "ShockModel", marginal: bool) -> None:
        singular, sample = problem.family.singular, problem.sample
        # The marginal scheme has no tie line to keep to.
        super().__init__(replace(problem, family=replace(problem.family, singular=singular and not marginal)), False)
        moved = np.ones((self.dimension, 2))
        for at in (self._at["sigma"], self._at["mu"]):
            moved[at] = np.eye(2) if at.stop - at.start == 2 else 1.0
        columns = (_Column(values=sample.values[:, j], margin=j, singular=singular) for j in range(2))
        first, second = (bind(_marginal_log_likelihood, column, reorder=True) for column in columns)
        self._scheme = _Scheme(
            posterior=self._posterior,
            marginal=marginal,
            singular=singular,
            reference=isinstance(problem.priors["alpha"][0], Reference),
            rows=sample.rows,
            first=first,
            second=second,
            moved=moved,
            counts=np.ones(_RATES),
            out=np.empty(self.outputs),
        )

    def log_density(self, **changes: object) -> Function:
        posterior = self._posterior.replace(state=self.rows.state.fork())
        own = self._scheme.replace(posterior=posterior, counts=scratch(_RATES), out=scratch(self.outputs))
        return bind(_log_density, own)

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
