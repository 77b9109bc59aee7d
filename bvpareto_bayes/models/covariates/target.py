"""The compiled posterior of a model with covariates: the effects, what they do to each row, and the model's own."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bvpareto_bayes import priors
from bvpareto_bayes.models.covariates.links import Linked
from bvpareto_bayes.models.covariates.terms import Terms
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.numerics.addresses import UNSET, Function, Matrix, Record, Vector, scratch
from bvpareto_bayes.numerics.compiling import bind
from bvpareto_bayes.numerics.elementary import exp
from bvpareto_bayes.numerics.log_priors import log_prior
from bvpareto_bayes.samplers.target import LogDensity, ShapedTarget

_BLOCK = 512


class _Fill(Record):
    """Some rows' shifts of one parameter. Its effects start at ``first``, a set of them every ``stride``."""

    terms: Matrix
    first: int
    stride: int
    power: float
    found: Matrix
    rest: Callable[[Vector], float] = UNSET


class _Posterior(Record):
    own: LogDensity
    fill: Callable[[Vector], float] = UNSET
    first: int
    first_output: int
    spreads: Vector
    priors: Sequence[priors.Terms]
    log_jacobian: float


def _fill(x: Vector, job: _Fill) -> float:
    (components, count), last, power = job.found.shape, len(job.terms) - 1, job.power or 1.0
    for start in range(0, count, _BLOCK):
        size = min(_BLOCK, count - start)
        for k in range(components):
            shifts, before, effects = job.found[k, start:], job.found[0, start:], x[job.first + k * job.stride :]
            if k and not job.stride:
                for i in range(size):
                    shifts[i] = before[i]
                continue
            for t in range(0, last + 1, 3):  # Three at a time, which spares most of the stores.
                u, v, w = job.terms[t, start:], job.terms[min(t + 1, last), start:], job.terms[min(t + 2, last), start:]
                a, b = power * effects[t], power * effects[min(t + 1, last)] * (t < last)
                c = power * effects[min(t + 2, last)] * (t + 1 < last)
                for i in range(size):
                    shifts[i] = (shifts[i] if t else 0.0) + a * u[i] + b * v[i] + c * w[i]
            for i in range(size if job.power else 0):
                shifts[i] = exp(shifts[i] if shifts[i] < 100 else 100.0)
    return job.rest(x)


def _log_posterior(x: Vector, out: Vector, p: _Posterior) -> float:
    result = p.log_jacobian + p.fill(x)
    for k in range(len(p.spreads)):
        out[p.first_output + k] = effect = x[p.first + k] / p.spreads[k]
        result += log_prior(p.priors[k], effect, 0.0)
    result += p.own(x, out)
    return result if result < np.inf else -np.inf


class _Place(NamedTuple):
    """Where a parameter's effects start among all, their sets and terms, and their shape in the posterior."""

    start: int
    sets: int
    terms: int
    shape: tuple[int, ...]

    @property
    def stop(self) -> int:
        return self.start + self.sets * self.terms


class _Factors:
    """One thread's `Factors`, as a chain of jobs."""

    def __init__(self, target: "EffectsTarget") -> None:
        self._target, self.jobs = target, UNSET

    def moves(self, name: str) -> bool:
        return name in self._target.places

    def of(self, name: str, rows: np.ndarray, components: int, power: int = 0) -> np.ndarray:
        found, target = scratch(components, len(rows)), self._target
        found[:] = power != 0
        if name in target.places and len(rows):
            start, sets, terms, _ = target.places[name]
            fields: dict[str, Any] = {
                "first": target.own.target.dimension + start,
                "stride": terms * (sets > 1),
                "power": float(power),
            }
            self.jobs = bind(
                _fill, _Fill(terms=target.terms(name, rows), found=found, rest=self.jobs, **fields), reorder=True
            )
        return found


class EffectsTarget(ShapedTarget):
    """The coordinates are the model's own, then the effects per standard deviation of their terms.

    ``part`` is its place among the model's targets: where the rows are separate samples, its group. Without the
    ``chosen`` priors, the log density is the log likelihood.
    """

    def __init__(self, terms: Terms, own: Linked, rows: int, chosen: PriorSet | None, part: int = 0) -> None:
        self.own, self.edges, self._all, self._rows, self._with_priors = own, own.edges, terms, rows, bool(chosen)
        self.places: dict[str, _Place] = {}
        self._terms: dict[tuple[str, bytes], np.ndarray] = {}
        self._priors: list[priors.Terms] = []
        apart, start, spreads = terms.group is not None, 0, list[float]()
        for name, design in terms.designs.items():
            sets, count = 1 if apart else terms.sets(name), len(design.terms)
            self.places[name] = place = _Place(start, sets, count, terms.shapes[key := f"{name}_effect"][apart:])
            if chosen:
                self._priors += [each.terms(priors.REAL) for each in chosen[key][part * count :][: sets * count]]
            else:
                self._priors += [priors.Terms()] * (sets * count)
            start, spreads = place.stop, [*spreads, *list(design.spreads) * sets]
        self._spreads, self.outputs = np.array(spreads), own.target.outputs + start

    @property
    def dimension(self) -> int:
        return self.own.target.dimension + len(self._spreads)

    def terms(self, name: str, rows: np.ndarray) -> np.ndarray:
        """By term and row, per standard deviation. The threads share them."""
        if (key := (name, rows.tobytes())) not in self._terms:
            self._terms[key] = np.ascontiguousarray((self._all.rows[name][rows] / self._all.designs[name].spreads).T)
        return self._terms[key]

    def log_density(self) -> Function:
        own = self.own.log_density(factors := _Factors(self))
        posterior = _Posterior(
            own=own,
            fill=factors.jobs,
            first=self.own.target.dimension,
            first_output=self.own.target.outputs,
            spreads=self._spreads,
            priors=self._priors,
            log_jacobian=-np.log(self._spreads).sum() * self._with_priors,
        )
        return bind(_log_posterior, posterior)

    def first_guess(self) -> tuple[np.ndarray, np.ndarray]:
        """The best of the model's own starts, with no effects; and a basis that is on the short side."""
        own, size = self.own.target, self.own.target.dimension
        points = np.pad(own.starts(16, np.random.default_rng(0)), ((0, 0), (0, len(self._spreads))))
        basis = np.eye(self.dimension) / np.sqrt(self._rows)
        basis[:size, :size] = own.basis * min(1.0, 3 * basis[0, 0] / np.abs(own.basis).max())
        return points[self.heights(points).argmax()], basis

    def encode(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        effects = [
            np.ravel(values[f"{name}_effect"])[: place.stop - place.start] for name, place in self.places.items()
        ]
        return np.r_[self.own.target.encode(values), np.concatenate(effects) * self._spreads]

    def parameters(self, outputs: np.ndarray, rng: np.random.Generator) -> Values:
        found, effects = (
            self.own.target.parameters(outputs[..., : self.own.target.outputs], rng),
            outputs[..., self.own.target.outputs :],
        )
        for name, place in self.places.items():
            sets = effects[..., place.start : place.stop].reshape(
                *outputs.shape[:-1], *[place.sets] * (len(place.shape) - 1), place.terms
            )
            found[f"{name}_effect"] = np.broadcast_to(sets, (*outputs.shape[:-1], *place.shape)).copy()
        return found
