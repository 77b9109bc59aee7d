"""A shock model's compiled log posterior: from its coordinates to the parameters and their priors, and back."""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bvpareto_bayes.models.covariates.target import Factors
from bvpareto_bayes.models.prior_sets import PriorSet, alpha_terms
from bvpareto_bayes.models.shocks.family import Parameters
from bvpareto_bayes.models.shocks.kernels.likelihood import Passes, State, split_likelihood
from bvpareto_bayes.models.shocks.kernels.rows import Rows
from bvpareto_bayes.numerics.addresses import UNSET, Function, Record, Vector
from bvpareto_bayes.numerics.compiling import bind, inline
from bvpareto_bayes.numerics.elementary import REACH, log_prior, log_prior_of_logit, softplus
from bvpareto_bayes.priors import Jeffreys, Terms, information_determinant
from bvpareto_bayes.records.ties.search import TieLine
from bvpareto_bayes.samplers.target import Target

if TYPE_CHECKING:
    from bvpareto_bayes.models.shocks.model import ShockModel


ABSENT = -1

_information = inline(information_determinant)


class Offsets(NamedTuple):
    """Where each parameter starts among the coordinates, or `ABSENT`."""

    alpha: int
    total: int
    sigma: int
    mu: int
    theta: int
    c: int


class Priors(Record):
    alpha: Sequence[Terms] = UNSET
    total: Terms = UNSET
    sigma: Sequence[Terms] = UNSET
    mu: Sequence[Terms] = UNSET
    theta: Sequence[Terms] = UNSET
    c: Sequence[Terms] = UNSET
    jeffreys: bool = False
    singular: bool = False
    total_shape: float = 0.0
    """Of the total rate's gamma conditional, where that is integrated out."""


class ShockPosterior(Record):
    state: State
    rows: Passes
    priors: Priors
    coordinates: Offsets
    separate: bool
    """The rates' coordinates are their own logarithms."""
    # The scales are multiples of their units: each its own, or all the same.
    free_ratio: bool
    log_sigma_unit: Vector = UNSET
    # The locations lie below their ceilings. On a line through the anchor the first sets the others, up to offsets.
    ceiling: Vector = UNSET
    mu_unit: Vector = UNSET
    on_line: bool = False
    anchor: Vector = UNSET
    offsets: bool = False
    log_jacobian: float = 0.0
    # Where no smallest value pins the locations, the rows know best the sum of a scale and its location's gap. The
    # coordinates are then the log of that sum, and the log of the gap over the scale.
    loose: bool = False
    with_priors: bool = True


@inline
def _scales(x: Vector, p: ShockPosterior) -> float:
    sigma, result = p.state.sigma, 0.0
    for j in range(len(sigma)):
        u = x[p.coordinates.sigma + (j if p.free_ratio else 0)]
        if abs(u) > REACH:
            return -np.inf
        log_sigma = p.log_sigma_unit[j] + u
        if p.loose:
            log_sigma -= softplus(x[p.coordinates.mu + (0 if p.on_line else j)])
        sigma[j] = math.exp(log_sigma)
        if j < len(p.priors.sigma):
            result += log_prior(p.priors.sigma[j], sigma[j], log_sigma) + log_sigma
    return result


@inline
def _locations(x: Vector, p: ShockPosterior) -> float:
    mu, sigma, result = p.state.mu, p.state.sigma, p.log_jacobian
    for j in range(len(mu)):
        if j and p.on_line:
            mu[j] = p.anchor[j] + sigma[j] / sigma[0] * (mu[0] - p.anchor[0])
            if p.offsets:
                mu[j] += p.mu_unit[j] * x[p.coordinates.mu + j]
        elif p.loose:
            gap = sigma[j] * math.exp(x[p.coordinates.mu + j])
            mu[j] = p.ceiling[j] - gap
            result += math.log(gap / p.mu_unit[j])
        else:
            # The gap below the ceiling is nearly exponential, which makes this coordinate nearly logistic.
            u = x[p.coordinates.mu + j]
            gap = softplus(u)
            mu[j] = p.ceiling[j] - p.mu_unit[j] * gap
            result += u - gap
        if not mu[j] < p.ceiling[j]:
            return -np.inf
        result += log_prior(p.priors.mu[j], mu[j], 0.0)
    return result


@inline
def _rates(x: Vector, p: ShockPosterior) -> float:
    alpha, at, ratios = p.state.alpha, p.coordinates, 1.0
    first, origin = (0, x[0]) if p.separate else (-1, 0.0)
    alpha[0] = 1.0
    for j in range(1, len(alpha)):
        if abs(x[first + j] - origin) > REACH:
            return -np.inf
        alpha[j] = math.exp(x[first + j] - origin)
        ratios += alpha[j]
    log_total = origin + math.log(ratios) if p.separate else 0.0 if at.total == ABSENT else x[at.total]
    if abs(log_total) > REACH:
        return -np.inf
    total, log_common = math.exp(log_total), log_total - math.log(ratios)
    result = log_prior(p.priors.total, total, log_total)
    for j in range(len(alpha)):
        alpha[j] *= total / ratios
        log_alpha = log_common + (x[first + j] - origin if j else 0.0)
        result += log_prior(p.priors.alpha[j], alpha[j], log_alpha) + log_alpha
    if p.priors.jeffreys:
        result += math.log(_information(alpha[0], alpha[1], alpha[2], p.priors.singular)) / 2
    return result


def log_posterior(x: Vector, out: Vector, p: ShockPosterior) -> float:
    """The log of prior times likelihood at the coordinates ``x``, with every constant.

    It writes ``theta``, ``c``, the rate of the total's gamma conditional, and then ``alpha``, ``mu`` and ``sigma`` in
    turns. Where the total is integrated out, ``alpha`` is the shares.
    """
    s, priors, at = p.state, p.priors, p.coordinates
    result = _rates(x, p)
    if at.sigma != ABSENT:
        result += _scales(x, p)
    if at.mu != ABSENT:
        result += _locations(x, p)
    if at.theta != ABSENT:
        s.theta = 1 / (1 + math.exp(-x[at.theta]))
        result += log_prior_of_logit(priors.theta[0], x[at.theta]) if abs(x[at.theta]) <= REACH else -np.inf
    if at.c != ABSENT:
        s.c = math.exp(x[at.c])
        result += log_prior(priors.c[0], s.c, x[at.c]) + x[at.c]
    if not result > -np.inf:
        return -np.inf

    result = result if p.with_priors else 0.0
    rest, hazard = split_likelihood(s, p.rows)
    prior_rate = priors.total.rate
    for j in range(len(s.alpha)):
        prior_rate += priors.alpha[j].rate * s.alpha[j]
        out[3 + 3 * j] = s.alpha[j]
    for j in range(len(s.mu)):
        out[4 + 3 * j], out[5 + 3 * j] = s.mu[j], s.sigma[j]
    out[0], out[1], out[2] = s.theta, s.c, prior_rate + hazard
    if at.total == ABSENT:  # The priors were taken at a total of 1, so their term in the rate is given back.
        result += rest + prior_rate - priors.total_shape * math.log(prior_rate + hazard)
    else:
        result += rest - hazard
    return result if result < np.inf else -np.inf


class ShockTarget(Target):
    """The posterior of a `ShockModel` with built-in priors.

    The coordinates are the log ratios of each own shock's rate to the common one's; the log total rate, unless it
    is integrated out; the log scales; the locations' gaps below their ceilings; logit ``theta``; and log ``c``.
    Without ``collapse`` the rates go by their own logarithms instead, as in the thesis. Without ``priors`` it is the
    likelihood, and the total is not integrated out.
    """

    def __init__(self, problem: "ShockModel", collapse: bool = True, priors: bool = True) -> None:
        self.problem, self.rows = problem, Rows(problem)
        self._margins = margins = problem.sample.margins
        each, _ = alpha_terms(problem.priors["alpha"], margins + 1)
        self.collapsed = (
            priors and collapse and self.rows.sufficient and not any(t.precision or t.log_precision for t in each)
        )
        free_ratio = problem.direction is None
        counts = {
            "alpha": margins,
            "total": not self.collapsed,
            "sigma": (problem.scale is None) * (margins if free_ratio else 1),
            "mu": (problem.loc is None) * (margins if problem.line is None else 1),
            "theta": problem.family.compound,
            "c": problem.family.burr,
        }
        stops = dict(zip(counts, accumulate(counts.values()), strict=True))
        self.places = {name: slice(stop - counts[name], stop) for name, stop in stops.items()}
        self.basis, self.outputs = 0.3 * np.eye(stops["c"]), 3 * margins + 4
        self._posterior = ShockPosterior(
            state=self.rows.state,
            rows=self.rows.likelihood,
            priors=Priors(singular=problem.family.singular),
            coordinates=Offsets(*(at.start if counts[name] else ABSENT for name, at in self.places.items())),
            separate=not collapse,
            free_ratio=free_ratio,
            with_priors=priors,
        )
        self.set_priors(problem.priors)
        if problem.loc is None:
            self._lay_out_locations()
        if problem.scale is None:
            self._lay_out_scales(learned=collapse)

    def set_priors(self, priors: PriorSet) -> None:
        """Use priors of the same kinds with other hyperparameters, in every chain from now on."""
        own, state = self._posterior.priors, self.rows.state
        each, total = alpha_terms(priors["alpha"], self._margins + 1)
        own.jeffreys = isinstance(priors["alpha"][0], Jeffreys)
        for name, group in priors.items():
            if name != "alpha" and name in self.problem.sizes:
                setattr(own, name, [prior.terms(self.problem.parameters[name].support) for prior in group])
        if self.collapsed:
            degree = self.rows.likelihood.tied + state.last.sum() + state.earlier.sum() - 3 * own.jeffreys
            own.total_shape = degree + sum(terms.power + 1 for terms in each) + total.power
            total = total._replace(constant=total.constant + math.lgamma(own.total_shape))
        own.alpha, own.total = list(each), total

    def _lay_out_locations(self) -> None:
        problem, posterior, at = self.problem, self._posterior, self.places["mu"]
        ceiling, unit = problem.sample.ceiling.copy(), problem.first_gap.copy()
        if problem.line is not None:
            ceiling[0] = problem.highest_loc[0]
            posterior.on_line, posterior.anchor = True, problem.line.point
        elif problem.has_soft_line:
            # Rounded ties pin the line far more tightly than either location, so it gets a coordinate of its own.
            posterior.on_line = posterior.offsets = True
            posterior.anchor = problem.hints[0].point if problem.hints else ceiling
            unit[1] = problem.blur * problem.spread[1]
        posterior.ceiling, posterior.mu_unit = ceiling, unit
        posterior.log_jacobian = np.log(unit[: at.stop - at.start]).sum()
        self.basis[at, at] *= 3
        if problem.loose.any() and problem.scale is None and not problem.family.burr:
            posterior.loose = posterior.on_line or posterior.free_ratio

    def _lay_out_scales(self, learned: bool) -> None:
        problem, at = self.problem, self.places["sigma"]
        unit, direction = np.log(problem.spread), problem.direction
        if direction is not None:
            unit = np.log(direction) + np.mean(unit - np.log(direction))
        self._posterior.log_sigma_unit = unit
        if problem.has_soft_line and direction is None:
            self.basis[at, at] *= problem.blur
        if learned:  # The ridge on which the scales and the total rate grow together.
            self.basis[at, at.start] = self.basis[self.places["total"], at.start] = 0.3

    def log_density(self, factors: Factors | None = None) -> Function:
        state = self.rows.state.fork()
        rows = self.rows.passes(state, factors) if factors else self.rows.likelihood
        return bind(log_posterior, self._posterior.replace(state=state, rows=rows))

    def encode(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        p, posterior = self.problem.completed(dict(values)), self._posterior
        found = {"alpha": np.log(p.alpha[1:] / p.alpha[0]), "total": np.log(p.alpha.sum())}
        if posterior.separate:
            found = {"alpha": np.log(p.alpha[:-1]), "total": np.log(p.alpha[-1])}
        if self.problem.scale is None:
            found["sigma"] = np.log(p.sigma) - posterior.log_sigma_unit
        if self.problem.loc is None:
            gap = np.maximum((posterior.ceiling - p.mu) / posterior.mu_unit, 1e-300)
            found["mu"] = gap + np.log(-np.expm1(-gap))
            if posterior.loose:
                found["mu"] = np.log(gap * posterior.mu_unit / p.sigma)
                found["sigma"] += np.logaddexp(0, found["mu"][0] if posterior.on_line else found["mu"])
            if posterior.offsets:
                on_line = posterior.anchor + p.sigma / p.sigma[0] * (p.mu[0] - posterior.anchor[0])
                found["mu"][1] = (p.mu - on_line)[1] / posterior.mu_unit[1]
        if p.theta is not None:
            found["theta"] = np.log(p.theta) - np.log(max(1 - p.theta, 1e-17))
        if p.c is not None:
            found["c"] = np.log(p.c)
        return np.hstack([np.ravel(u)[: self.places[name].stop - self.places[name].start] for name, u in found.items()])

    def starts(self, chains: int, rng: np.random.Generator) -> np.ndarray:
        # Where the line is free, the posterior can have lesser modes, which a few more starts find their way past.
        count = chains if self.problem.fixed_line is not None else max(chains, 8)
        lines: list[TieLine | None] = [*self.problem.hints, None]
        guesses = np.array([self.encode(self.problem.guess(line)._asdict()) for line in lines])
        points = guesses[np.arange(count) % len(guesses)]
        return points + rng.standard_normal(points.shape) @ self.basis.T * (0.2 if self.problem.has_soft_line else 1.0)

    def parameters(self, outputs: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        alpha, rate = outputs[..., 3::3], outputs[..., 2:3]
        if self.collapsed:
            alpha = alpha * rng.standard_gamma(self._posterior.priors.total_shape, rate.shape) / rate
        return self.problem.estimated(
            Parameters(alpha, outputs[..., 4::3], outputs[..., 5::3], outputs[..., 0], outputs[..., 1])
        )
