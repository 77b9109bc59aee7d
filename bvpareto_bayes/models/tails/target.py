"""The compiled posterior of one tail family, and its coordinates."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from bvpareto_bayes.models.covariates.links import Factors, Linked, distinct
from bvpareto_bayes.models.parameters import Values, unbounded
from bvpareto_bayes.models.tails.family import Family
from bvpareto_bayes.models.tails.kernel import Likelihood, Rows, log_likelihood
from bvpareto_bayes.models.tails.margins import TOP
from bvpareto_bayes.models.tails.problem import Rectangles, TailProblem
from bvpareto_bayes.numerics.addresses import UNSET, Function, Record, Vector
from bvpareto_bayes.numerics.compiling import bind, inline
from bvpareto_bayes.numerics.log_priors import log_prior, log_prior_of_logit
from bvpareto_bayes.priors import UNIT, Terms
from bvpareto_bayes.samplers.target import Target

ZETA, SIGMA, XI, TAU, SIZE = 0, 2, 4, 6, 7
"""Where each parameter starts, among the coordinates and among the outputs. Any ``body`` follows them."""

_REACH = 30.0
"""No coordinate goes further from zero, so that neither ``zeta`` nor ``tau`` rounds to an end of its range."""


class _Posterior(Record):
    rows: Likelihood
    shape_at: Callable[[float], float]
    unit: Vector
    largest: Vector
    plain_xi: bool
    least_tau: float
    with_priors: bool
    zeta_prior: Sequence[Terms]
    sigma_prior: Sequence[Terms]
    xi_prior: Sequence[Terms]
    tau_prior: Terms
    body_prior: Sequence[Terms] = UNSET


class _Nothing(Record):
    unused: int = 0


@cache
def _shape_kernel(family: Family) -> Callable[..., float]:
    shape_at = inline(family.shape_at)

    def shape(tau: float, _: _Nothing) -> float:
        return shape_at(np, tau)

    return shape


@inline
def _place_classes(x: Vector, out: Vector, posterior: _Posterior) -> float:
    """Sets the classes' shares, and gives their log prior."""
    point, k, prior = posterior.rows.point, 0, 0.0
    for j in range(2):
        left, classes = 1.0, int(point.classes[j])
        for level in range(1, classes):
            if not abs(x[SIZE + k]) < _REACH:
                return -np.inf
            out[SIZE + k] = 1 / (1 + math.exp(-x[SIZE + k]))
            left *= out[SIZE + k]
            point.shares[j, level] = 1 - left
            prior += log_prior_of_logit(posterior.body_prior[k], x[SIZE + k])
            k += 1
        point.shares[j, classes] = 1.0
    return prior


def _log_posterior(x: Vector, out: Vector, posterior: _Posterior) -> float:
    point, prior = posterior.rows.point, 0.0
    for i in range(SIZE):
        if not abs(x[i]) < (_REACH if i < SIGMA or i == TAU else 10 * _REACH):
            return -np.inf
    for j in range(2):
        zeta, log_sigma = 1 / (1 + math.exp(-x[ZETA + j])), math.log(posterior.unit[j]) + x[SIGMA + j]
        sigma = math.exp(log_sigma)
        xi = x[XI + j] if posterior.plain_xi else math.expm1(x[XI + j]) * sigma / posterior.largest[j]
        point.zeta[j], point.rate[j], point.xi[j] = zeta, 1 / sigma, xi
        out[ZETA + j], out[SIGMA + j], out[XI + j] = zeta, sigma, xi
        prior += log_prior_of_logit(posterior.zeta_prior[j], x[ZETA + j])
        prior += log_prior(posterior.sigma_prior[j], sigma, log_sigma) + log_sigma
        prior += log_prior(posterior.xi_prior[j], xi, 0.0)
        prior += 0.0 if posterior.plain_xi else x[XI + j] + log_sigma - math.log(posterior.largest[j])
    log_share, width = -math.log1p(math.exp(-x[TAU])), 1 - posterior.least_tau
    out[TAU] = posterior.least_tau + width * math.exp(log_share)
    prior += log_prior(posterior.tau_prior, out[TAU], log_share) + math.log(width) + log_share
    prior += (posterior.tau_prior.complement_power + 1) * (log_share - x[TAU])
    point.tau, point.shape = out[TAU], posterior.shape_at(out[TAU])
    result = _place_classes(x, out, posterior)
    result += log_likelihood(posterior.rows) + (prior if posterior.with_priors else 0.0)
    return result if result < np.inf else -np.inf


class TailTarget(Target):
    """The coordinates are logit ``zeta``, log ``sigma``, ``log(1 + xi * largest excess / sigma)`` and logit ``tau``.

    The third keeps a bounded tail's end above the data, so that the posterior has no edge. Without ``priors`` the log
    density is the log likelihood. Where ``terms`` move the tail's end from row to row, the third is ``xi`` itself.
    Any ``body`` goes by its logits, and always has its prior, which keeps a maximum from emptying a class.
    """

    def __init__(
        self, problem: TailProblem, priors: bool = True, terms: Mapping[str, np.ndarray] | None = None
    ) -> None:
        (self._family,), (lower, upper, counts, _) = problem.families, problem.rectangles
        which, places = np.flatnonzero(counts), None
        if terms:
            which, places, counts = _with_terms(problem.rectangles, terms)
        lower, upper, counts = lower[which], upper[which], counts if terms else counts[which]
        self._classes = [len(own) + 1 for own in problem.levels]
        self.outputs = SIZE + sum(self._classes) - 2
        self._rows, self._unit = (
            Rows(self._family, lower, upper, counts, problem.spread, places),
            problem.spread,
        )
        self._plain_xi = bool({"sigma", "xi"} & set(terms or ()))
        self._largest = np.maximum(lower.max(axis=0), problem.spread)
        self._taus = problem.priors["tau"][0].within(self._family.taus) if priors else self._family.taus
        supports = {name: parameter.support for name, parameter in problem.parameters.items()}
        densities = {
            name: [each.terms(supports[name]) for each in problem.priors[name]]
            if priors or name == "body"
            else [Terms()] * 2
            for name in supports
            if name not in problem.terms.parameters
        }
        self._priors: dict[str, Any] = {
            f"{name}_prior": each[0] if name == "tau" else each for name, each in densities.items()
        }
        self._with_priors, above = priors, np.maximum(counts, 0) @ (lower >= 0)
        self._guess = problem.start()
        widths = np.r_[1, 1, 1.5, 1.5, [1.2 if self._plain_xi else 4] * 2, 3]
        widths /= np.sqrt(np.r_[above, above, above, above.min()] + 10)
        self.basis = np.diag(np.r_[widths, [4 / np.sqrt(problem.sample.rows)] * (self.outputs - SIZE)])

    def log_density(self, factors: Factors | None = None) -> Function:
        posterior = _Posterior(
            rows=self._rows.likelihood(self._classes, factors),
            plain_xi=self._plain_xi,
            shape_at=bind(_shape_kernel(self._family), _Nothing()),
            unit=self._unit,
            largest=self._largest,
            least_tau=self._taus.lower,
            with_priors=self._with_priors,
            **self._priors,
        )
        return bind(_log_posterior, posterior)

    def encode(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """They may be a batch."""
        sigma, tau = values["sigma"], np.maximum(values["tau"], self._taus.lower + 1e-12)[..., None]
        end = np.log1p(np.maximum(values["xi"] * self._largest / sigma, -1 + 1e-12))
        end = values["xi"] if self._plain_xi else end
        zeta, body = (unbounded(UNIT, values.get(name, tau[..., :0]))[0] for name in ("zeta", "body"))
        return np.concatenate([zeta, np.log(sigma / self._unit), end, unbounded(self._taus, tau)[0], body], axis=-1)

    def starts(self, chains: int, rng: np.random.Generator) -> np.ndarray:
        return self.encode(self._guess) + rng.standard_normal((chains, self.outputs)) @ self.basis

    def parameters(self, outputs: np.ndarray, rng: np.random.Generator) -> Values:
        found = {name: outputs[..., at : at + 2].copy() for name, at in (("zeta", ZETA), ("sigma", SIGMA), ("xi", XI))}
        body = {"body": outputs[..., SIZE:].copy()} if self.outputs > SIZE else {}
        return found | {"tau": outputs[..., TAU].copy()} | body


def _with_terms(rectangles: Rectangles, terms: Mapping[str, np.ndarray]) -> tuple[np.ndarray, ...]:
    """The distinct pairs of a rectangle and the terms that matter to it: which rectangle, a row, and the count."""
    lower, upper, _, place = rectangles
    which, rows = place.ravel(), np.tile(np.arange(place.shape[1]), len(place))
    high = ((lower > 0) | ((upper > 0) & (upper < TOP)) | (lower == upper)).any(axis=1, keepdims=True)[which]
    keys = [x[rows] * (high if name in ("sigma", "xi") else 1) for name, x in terms.items()]
    kept, counts = distinct(np.column_stack([*keys, which]), np.repeat(rectangles.signs, place.shape[1]))
    return which[kept], rows[kept], counts


def linked(problem: TailProblem, terms: Mapping[str, np.ndarray], priors: bool) -> Linked:
    target = TailTarget(problem, priors, terms)
    return Linked(target, target.log_density)
