"""A compiled log posterior on unconstrained coordinates, as the samplers see it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bvpareto_bayes.models.prior_sets import PriorSet, alpha_terms
from bvpareto_bayes.models.shocks.kernels import posterior
from bvpareto_bayes.models.shocks.kernels.rows import Rows, State
from bvpareto_bayes.models.shocks.problem import ShockProblem
from bvpareto_bayes.models.shocks.tie_line import TieLine
from bvpareto_bayes.numerics.addresses import Function
from bvpareto_bayes.numerics.compiling import c_kernel
from bvpareto_bayes.priors import Jeffreys
from bvpareto_bayes.samplers.target import Target


class ShockTarget(Target):
    """The posterior of a `ShockProblem` with built-in priors.

    The coordinates are the log ratios of each own shock's rate to the common one's; the log total rate, unless it
    is integrated out; the log scales; the locations' gaps below their ceilings; logit ``theta``; and log ``c``.
    """

    def __init__(self, problem: ShockProblem, collapse: bool = True) -> None:
        self.problem, self.rows = problem, Rows(problem)
        self._record = record = self.rows.template[0]
        self._margins = margins = problem.sample.margins
        self.outputs = 3 * margins + 4
        each, _ = alpha_terms(problem.priors["alpha"], margins + 1)
        self.collapsed = collapse and self.rows.sufficient and not any(t.precision or t.log_precision for t in each)
        self.set_priors(problem.priors)

        free_ratio = problem.direction is None
        counts = {
            "total": not self.collapsed,
            "sigma": (problem.scale is None) * (margins if free_ratio else 1),
            "mu": (problem.loc is None) * (margins if problem.line is None else 1),
            "theta": problem.family.compound,
            "c": "c" in problem.family.extras,
        }
        self._at, size = {}, margins
        for name, count in counts.items():
            record[f"{name}_at"] = size if count else -1
            self._at[name], size = slice(size, size + count), size + count
        self.basis = 0.3 * np.eye(size)
        if counts["mu"]:
            self._lay_out_locations()
        if counts["sigma"]:
            self._lay_out_scales(learned=collapse)

    def set_priors(self, priors: PriorSet) -> None:
        """Use priors of the same kinds with other hyperparameters, in every state made from now on."""
        record = self._record
        each, total = alpha_terms(priors["alpha"], self._margins + 1)
        record["alpha_prior"][: len(each)], record["total_prior"] = each, total
        record["jeffreys"] = isinstance(priors["alpha"][0], Jeffreys)
        for name, group in priors.items():
            if name != "alpha":
                record[f"{name}_prior"][: len(group)] = [prior.terms(positive=name != "mu") for prior in group]
        if self.collapsed:
            degree = record["tied"] + record["last"].sum() + record["earlier"].sum() - 3 * record["jeffreys"]
            record["total_shape"] = degree + sum(terms.power + 1 for terms in each) + total.power
            record["total_prior"][0, 0] += math.lgamma(record["total_shape"])

    def _lay_out_locations(self) -> None:
        problem, record, margins = self.problem, self._record, self._margins
        ceiling, unit = problem.sample.ceiling.copy(), problem.first_gap.copy()
        if problem.line is not None:
            ceiling[0] = problem.line.at(problem.line.position(ceiling).min())[0]
            record["mu_on_line"], record["anchor"][:margins] = 1, problem.line.point
        elif self.problem.has_soft_line:
            # Rounded ties pin the line far more tightly than either location, so it gets a coordinate of its own.
            record["mu_on_line"] = record["mu_offsets"] = 1
            record["anchor"][:margins] = problem.hints[0].point if problem.hints else ceiling
            unit[1] = self._blur * problem.spread[1]
        record["ceiling"][:margins], record["mu_unit"][:margins] = ceiling, unit
        at = self._at["mu"]
        record["constant"] += np.log(unit[: at.stop - at.start]).sum()
        self.basis[at, at] *= 3

    def _lay_out_scales(self, learned: bool) -> None:
        problem, record, at = self.problem, self._record, self._at["sigma"]
        unit, direction = np.log(problem.spread), problem.direction
        if direction is not None:
            unit = np.log(direction) + np.mean(unit - np.log(direction))
        record["log_sigma_unit"][: self._margins] = unit
        record["sigma_stride"], record["sigma_priors"] = direction is None, problem.sizes["sigma"]
        if self.problem.has_soft_line and direction is None:
            self.basis[at, at] *= self._blur
        if learned:  # The ridge on which the scales and the total rate grow together.
            self.basis[at, at.start] = self.basis[self._at["total"], at.start] = 0.3

    @property
    def _blur(self) -> float:
        """The rounding step, relative to the data's spread."""
        return float(min(np.max(self.problem.sample.steps / self.problem.spread), 0.3))

    def log_density(self) -> Function:
        state = State(self.rows)
        return Function(c_kernel(posterior.log_posterior, posterior.DENSITY).address, state.address, state)

    def encode(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        p = self.problem.parameters(dict(values))
        record, margins, at = self._record, self._margins, self._at
        x = np.empty(self.dimension)

        def put(name: str, values: Any) -> None:
            x[at[name]] = np.atleast_1d(values)[: at[name].stop - at[name].start]

        x[:margins] = np.log(p.alpha[1:] / p.alpha[0])
        put("total", np.log(p.alpha.sum()))
        put("sigma", np.log(p.sigma) - record["log_sigma_unit"][:margins])
        if self.problem.loc is None:
            unit, anchor = record["mu_unit"][:margins], record["anchor"][:margins]
            gap = np.maximum((record["ceiling"][:margins] - p.mu) / unit, 1e-300)
            u = gap + np.log(-np.expm1(-gap))
            if record["mu_offsets"]:
                u[1] = (p.mu - anchor - p.sigma / p.sigma[0] * (p.mu[0] - anchor[0]))[1] / unit[1]
            put("mu", u)
        if p.theta is not None:
            put("theta", np.log(p.theta) - np.log(max(1 - p.theta, 1e-17)))
        if p.c is not None:
            put("c", np.log(p.c))
        return x

    def starts(self, chains: int, rng: np.random.Generator) -> np.ndarray:
        # Where the line is free, the posterior can have lesser modes, which a few more starts find their way past.
        count = chains if self.problem.fixed_line is not None else max(chains, 8)
        lines: list[TieLine | None] = [*self.problem.hints, None]
        guesses = np.array([self.encode(self.problem.guess(line)._asdict()) for line in lines])
        points = guesses[np.arange(count) % len(guesses)]
        return points + rng.standard_normal(points.shape) @ self.basis.T * (0.2 if self.problem.has_soft_line else 1.0)

    def parameters(self, outputs: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
        alpha, mu, sigma, rest = np.split(outputs, 1 + self._margins * np.arange(1, 4), axis=-1)
        if self.collapsed:
            alpha = alpha * (rng.standard_gamma(self._record["total_shape"], rest.shape[:-1]) / rest[..., 2])[..., None]
        found = {"alpha": alpha, "mu": mu, "sigma": sigma, "theta": rest[..., 0], "c": rest[..., 1]}
        return {name: found[name].copy() for name in self.problem.sizes}
