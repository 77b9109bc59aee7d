"""The coordinates of a shock model's posterior, and where its chains start."""

import math
from collections.abc import Mapping
from itertools import accumulate
from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.models.prior_sets import PriorSet, alpha_terms
from bvpareto_bayes.models.shocks.family import Parameters
from bvpareto_bayes.models.shocks.kernels.posterior import ABSENT, Offsets, Posterior, Priors, log_posterior
from bvpareto_bayes.models.shocks.kernels.rows import Rows
from bvpareto_bayes.numerics.addresses import Function
from bvpareto_bayes.numerics.compiling import bind
from bvpareto_bayes.priors import Jeffreys
from bvpareto_bayes.records.ties.search import TieLine
from bvpareto_bayes.samplers.target import Target

if TYPE_CHECKING:
    from bvpareto_bayes.models.shocks.model import ShockModel


class ShockTarget(Target):
    """The posterior of a `ShockModel` with built-in priors.

    The coordinates are the log ratios of each own shock's rate to the common one's; the log total rate, unless it
    is integrated out; the log scales; the locations' gaps below their ceilings; logit ``theta``; and log ``c``.
    Without ``collapse`` the rates go by their own logarithms instead, as in the thesis. Without
    ``integrate`` they keep those coordinates, and the total is one of them.
    """

    def __init__(self, problem: "ShockModel", collapse: bool = True, integrate: bool = True) -> None:
        self.problem, self.rows = problem, Rows(problem)
        self._margins = margins = problem.sample.margins
        each, _ = alpha_terms(problem.priors["alpha"], margins + 1)
        self.collapsed = (
            integrate and collapse and self.rows.sufficient and not any(t.precision or t.log_precision for t in each)
        )
        free_ratio = problem.direction is None
        counts = {
            "alpha": margins,
            "total": not self.collapsed,
            "sigma": (problem.scale is None) * (margins if free_ratio else 1),
            "mu": (problem.loc is None) * (margins if problem.line is None else 1),
            "theta": problem.family.compound,
            "c": not problem.family.margin.increasing,
        }
        stops = dict(zip(counts, accumulate(counts.values()), strict=True))
        self.places = {name: slice(stop - counts[name], stop) for name, stop in stops.items()}
        self.basis, self.outputs = 0.3 * np.eye(stops["c"]), 3 * margins + 4
        self._posterior = Posterior(
            state=self.rows.state,
            rows=self.rows.likelihood,
            priors=Priors(singular=problem.family.singular),
            coordinates=Offsets(*(at.start if counts[name] else ABSENT for name, at in self.places.items())),
            separate=not collapse,
            free_ratio=free_ratio,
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
        if problem.loose.any() and problem.scale is None and problem.family.margin.increasing:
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

    def log_density(self, **changes: object) -> Function:
        """With any ``changes`` to the fields of its `Posterior`."""
        return bind(log_posterior, self._posterior.replace(**{"state": self.rows.state.fork()} | changes))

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
