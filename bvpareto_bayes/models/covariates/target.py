"""The compiled posterior of a model with covariates: the effects, what they do to each row, and the model's own."""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bvpareto_bayes import priors
from bvpareto_bayes.models.covariates.links import Linked
from bvpareto_bayes.models.covariates.terms import Terms
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.numerics.addresses import UNSET, Function, Matrix, Record, Vector, scratch
from bvpareto_bayes.numerics.compiling import bind
from bvpareto_bayes.numerics.elementary import exp, log_prior
from bvpareto_bayes.samplers.target import LogDensity, Target

_BLOCK = 512


class _Fill(Record):
    """Some rows' shifts of one parameter. Its effects start at ``first``, a set of them every ``stride``.

    ``offsets`` are added to each component's. They are zero but while derivatives are taken.
    """

    terms: Matrix
    first: int
    stride: int
    power: float
    offsets: Vector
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
            offset = power * job.offsets[k]
            for t in range(0, last + 1, 3):  # Three at a time, which spares most of the stores.
                u, v, w = job.terms[t, start:], job.terms[min(t + 1, last), start:], job.terms[min(t + 2, last), start:]
                a, b = power * effects[t], power * effects[min(t + 1, last)] * (t < last)
                c = power * effects[min(t + 2, last)] * (t + 1 < last)
                for i in range(size):
                    shifts[i] = (shifts[i] if t else offset) + a * u[i] + b * v[i] + c * w[i]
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
    """One thread's `Factors`, as a chain of jobs. ``offsets`` has an entry for each set of effects."""

    def __init__(self, target: "EffectsTarget") -> None:
        self._target, self.jobs, self.offsets = target, UNSET, scratch(len(target.sets))

    def moves(self, name: str) -> bool:
        return name in self._target.places

    def of(self, name: str, rows: np.ndarray, components: int, power: int = 0, first: int = 0) -> np.ndarray:
        found, target = scratch(components, len(rows)), self._target
        found[:] = power != 0
        if name in target.places and len(rows):
            start, sets, terms, _ = target.places[name]
            start += (stride := terms * (sets > 1)) * first
            job = _Fill(
                terms=target.terms(name, rows),
                first=target.own.target.dimension + start,
                stride=stride,
                power=float(power),
                offsets=self.offsets[[own.start for _, own in target.sets].index(start) :],
                found=found,
                rest=self.jobs,
            )
            self.jobs = bind(_fill, job, reorder=True)
        return found

    def shifts(self, name: str, rows: np.ndarray, component: int) -> np.ndarray:
        return self.of(name, rows, 1, first=component)[0]


class EffectsTarget(Target):
    """The coordinates are the model's own, then the effects per standard deviation of their terms.

    ``part`` is its place among the model's targets: where the rows are separate samples, its group. Without the
    ``chosen`` priors, the log density is the log likelihood.
    """

    peaked = True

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
            start, spreads = place.stop, [*spreads, *terms.spreads(name)[: sets * count]]
        self._spreads, self.outputs = np.array(spreads), own.target.outputs + start
        self.basis, size = np.eye(own.target.dimension + start) * 2 / np.sqrt(rows), own.target.dimension
        self.basis[:size, :size] = own.target.basis * min(2.0, 3 * self.basis[0, 0] / np.abs(own.target.basis).max())
        self.sets = [
            (name, slice(first, first + place.terms))
            for name, place in self.places.items()
            for first in range(place.start, place.stop, place.terms)
        ]

    def terms(self, name: str, rows: np.ndarray) -> np.ndarray:
        """By term and row, per standard deviation. The threads share them."""
        if (key := (name, rows.tobytes())) not in self._terms:
            self._terms[key] = np.ascontiguousarray((self._all.rows[name][rows] / self._all.designs[name].spreads).T)
        return self._terms[key]

    def log_density(self) -> Function:
        return self._joined(self.own.log_density(factors := _Factors(self)), factors)

    def _joined(self, own: Function, factors: _Factors) -> Function:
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

    def derivatives(
        self, point: np.ndarray, height: float, basis: np.ndarray, step: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """By the chain rule, from each row's differences along the model's own coordinates and in its shifts."""
        size, count = self.own.target.dimension, len(self.sets)
        if self.own.by_row is None or basis.shape[1] < max(self.dimension, size + 2 * count):
            return super().derivatives(point, height, basis, step)
        own, read = self.own.by_row(factors := _Factors(self))
        log_density, axes = self._joined(own, factors), np.asarray(np.linalg.qr(basis[:size].T, mode="r"))
        lengths = np.array([np.linalg.norm(basis[size:][at], axis=1).min() for _, at in self.sets])

        def rows(move: np.ndarray) -> np.ndarray:
            """Each row's part of the log density, and last the whole."""
            factors.offsets[:], x = move[size:] * lengths, np.r_[point[:size] + move[:size] @ axes, point[size:]]
            whole = self.evaluate(x[None], log_density)[0]
            return np.r_[read(), whole] if np.isfinite(whole) else np.full(self._rows + 1, np.nan)

        # What each direction's coordinates do to its move: all of it to the whole, or their terms to each row.
        every, moves = np.arange(self._rows), step * np.eye(size + count)
        designs = [np.ones((1, 1))] * size + [
            self.terms(name, every) / x for (name, _), x in zip(self.sets, lengths, strict=True)
        ]
        places = [slice(k, k + 1) for k in range(size)] + [
            slice(size + at.start, size + at.stop) for _, at in self.sets
        ]
        centre, score, hessian = rows(0 * moves[0]), np.empty(self.dimension), np.empty((self.dimension,) * 2)

        def fill(a: int, b: int, bend: np.ndarray) -> None:
            block = (designs[a] * bend[:-1]) @ designs[b].T if b >= size else bend[-1:, None]
            hessian[places[a], places[b]], hessian[places[b], places[a]] = block, block.T

        bends = []
        for a, move in enumerate(moves):
            up, down = rows(move), rows(-move)
            score[places[a]] = designs[a] @ (up - down)[np.s_[:-1] if a >= size else np.s_[-1:]] / (2 * step)
            bends.append((up + down - 2 * centre) / step**2)
            fill(a, a, bends[a])
        for a, b in combinations(range(len(moves)), 2):
            both = (rows(moves[a] + moves[b]) + rows(-moves[a] - moves[b]) - 2 * centre) / step**2
            fill(a, b, (both - bends[a] - bends[b]) / 2)
        precision, mean = (np.array([getattr(each, name) for each in self._priors]) for name in ("precision", "mean"))
        score[size:] -= precision * (point[size:] / self._spreads - mean) / self._spreads
        hessian[size:, size:] -= np.diag(precision / self._spreads**2)
        along = np.vstack([np.linalg.solve(axes.T, basis[:size]), basis[size:]])
        return score @ along, along.T @ hessian @ along

    def starts(self, chains: int, rng: np.random.Generator) -> np.ndarray:
        """The model's own, with no effects."""
        return np.pad(self.own.target.starts(chains, rng), ((0, 0), (0, len(self._spreads))))

    def encode(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        own = self.own.target.encode(values)
        effects = [
            np.reshape(values[f"{name}_effect"], (*own.shape[:-1], -1))[..., : place.stop - place.start]
            for name, place in self.places.items()
        ]
        return np.concatenate([own, np.concatenate(effects, axis=-1) * self._spreads], axis=-1)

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
