"""The compiled posterior of a model with covariates: the effects, what they do to each row, and the model's own."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bvpareto_bayes import priors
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

    ``offsets`` are added to the shifts, each by the place of its set. They are zero but while derivatives are taken.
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
            offset = power * job.offsets[job.first + k * job.stride]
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


class Factors:
    """One thread's arrays of what the covariates do to some rows, which a chain of jobs fills before each evaluation.

    Each set of effects has an entry of ``offsets``, at the place of its first.
    """

    def __init__(self, target: "EffectsTarget") -> None:
        self._target, self.jobs, self.offsets = target, UNSET, scratch(target.dimension)

    def moves(self, name: str) -> bool:
        """Whether a parameter has covariates."""
        return name in self._target.places

    def of(self, name: str, rows: np.ndarray, components: int, power: int = 0, first: int = 0) -> np.ndarray:
        """By component from the ``first`` and by row, the shift; or its exponential to a ``power`` that is not zero."""
        found = scratch(components, len(rows))
        found[:] = power != 0
        if self.moves(name) and len(rows):
            places = self._target.places[name]
            stride = places.shape[1] * (len(places) > 1)
            job = _Fill(
                terms=self._target.terms(name, rows),
                first=places[0, 0] + stride * first,
                stride=stride,
                power=power,
                offsets=self.offsets,
                found=found,
                rest=self.jobs,
            )
            self.jobs = bind(_fill, job, reorder=True)
        return found


class EffectsTarget(Target):
    """The coordinates are the model's own, then the effects per standard deviation of their terms.

    ``part`` is its place among the model's targets: where the rows are separate samples, its group. Without the
    ``chosen`` priors, the log density is the log likelihood.
    """

    peaked = True

    def __init__(self, terms: Terms, own: "Linked", rows: int, chosen: PriorSet | None, part: int = 0) -> None:
        self.own, self.edges, self._all, self._rows, self._with_priors = own, own.edges, terms, rows, bool(chosen)
        self.places: dict[str, np.ndarray] = {}
        """By parameter, the coordinates of its effects, by set and term."""
        self._terms: dict[tuple[str, bytes], np.ndarray] = {}
        self._priors: list[priors.Terms] = []
        self._spreads, self._apart, size = np.zeros(0), terms.group is not None, own.target.dimension
        for name, design in terms.designs.items():
            count = len(design.terms) * (1 if self._apart else terms.sets(name))
            self.places[name] = size + len(self._spreads) + np.arange(count).reshape(-1, len(design.terms))
            self._spreads = np.r_[self._spreads, terms.spreads(name)[:count]]
            for k in range(part * count, (part + 1) * count):
                self._priors.append(chosen[f"{name}_effect"][k].terms(priors.REAL) if chosen else priors.Terms())
        self.outputs = own.target.outputs + len(self._spreads)
        self.basis = np.eye(size + len(self._spreads)) * 2 / np.sqrt(rows)
        self.basis[:size, :size] = own.target.basis * min(2.0, 3 * self.basis[0, 0] / np.abs(own.target.basis).max())

    def terms(self, name: str, rows: np.ndarray) -> np.ndarray:
        """By term and row, per standard deviation. The threads share them."""
        if (key := (name, rows.tobytes())) not in self._terms:
            self._terms[key] = np.ascontiguousarray((self._all.rows[name][rows] / self._all.designs[name].spreads).T)
        return self._terms[key]

    def log_density(self) -> Function:
        factors = Factors(self)
        return self._joined(self.own.log_density(factors), factors)

    def _joined(self, own: Function, factors: Factors) -> Function:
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
        size, sets = self.own.target.dimension, [(name, at) for name, places in self.places.items() for at in places]
        if self.own.by_row is None or basis.shape[1] < max(self.dimension, 2.5 * (size + len(sets))):
            return super().derivatives(point, height, basis, step)
        factors = Factors(self)
        own, read = self.own.by_row(factors)
        log_density, axes = self._joined(own, factors), np.asarray(np.linalg.qr(basis[:size].T, mode="r"))
        # For each direction: its move, its coordinates, and what they do to that move in each row.
        moves, places, designs = (
            np.zeros((size + len(sets), self.dimension)),
            list(np.c_[:size]),
            [np.ones((1, 1))] * size,
        )
        moves[:size, :size] = axes
        for move, (name, at) in zip(moves[size:], sets, strict=True):
            move[at[0]] = np.linalg.norm(basis[at], axis=1).min()
            places.append(at)
            designs.append(self.terms(name, np.arange(self._rows)) / move[at[0]])

        def rows(move: np.ndarray) -> np.ndarray:
            """Each row's part of the log density, and last the whole."""
            factors.offsets[:] = step * move
            whole = self.evaluate(np.r_[point[:size] + step * move[:size], point[size:]][None], log_density)[0]
            return np.r_[read(), whole] if np.isfinite(whole) else np.full(self._rows + 1, np.nan)

        centre, score, hessian, bends = rows(0 * point), np.empty_like(point), np.eye(len(point)), []
        for b, move in enumerate(moves):
            up, down, part = rows(move), rows(-move), np.s_[:-1] if b >= size else np.s_[-1:]
            score[places[b]] = designs[b] @ (up - down)[part] / (2 * step)
            bends.append(up + down - 2 * centre)
            for a, other in enumerate(moves[: b + 1]):
                bend = (
                    bends[b]
                    if a == b
                    else (rows(move + other) + rows(-move - other) - 2 * centre - bends[a] - bends[b]) / 2
                )
                block = (designs[a] * bend[part]) @ designs[b].T / step**2
                hessian[np.ix_(places[a], places[b])], hessian[np.ix_(places[b], places[a])] = block, block.T
        precision, mean, freedom = np.transpose([(each.precision, each.mean, each.freedom) for each in self._priors])
        gap, lightness = point[size:] / self._spreads - mean, 1 / np.where(freedom > 0, freedom, np.inf)
        precision *= (1 + lightness) / (1 + lightness * precision * gap**2)
        score[size:] -= precision * gap / self._spreads
        hessian[size:, size:] -= np.diag(precision / self._spreads**2)
        along = np.vstack([np.linalg.solve(axes.T, basis[:size]), basis[size:]])
        return score @ along, along.T @ hessian @ along

    def starts(self, chains: int, rng: np.random.Generator) -> np.ndarray:
        """The model's own, with no effects."""
        return np.pad(self.own.target.starts(chains, rng), ((0, 0), (0, len(self._spreads))))

    def encode(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        own = self.own.target.encode(values)
        effects = [
            np.reshape(values[f"{name}_effect"], (*own.shape[:-1], -1))[..., : place.size]
            for name, place in self.places.items()
        ]
        return np.concatenate([own, np.concatenate(effects, axis=-1) * self._spreads], axis=-1)

    def parameters(self, outputs: np.ndarray, rng: np.random.Generator) -> Values:
        found = self.own.target.parameters(outputs[..., : self.own.target.outputs], rng)
        for name, places in self.places.items():  # The effects are last among both the coordinates and the outputs.
            key = f"{name}_effect"
            found[key] = outputs[..., np.resize(places, self._all.shapes[key][self._apart :]) - self.dimension].copy()
        return found


class Linked(NamedTuple):
    """A `Target` whose rows have parameters of their own.

    Attributes
    ----------
    target
        Gives the coordinates, and the parameters at the mean of the terms.
    log_density
        Takes the place of the target's own.
    edges
        The coordinates along which the likelihood rises until their parameter reaches the data.
    by_row
        If it has them: a ``log_density``, and a function that reads each row's part of its last value. They give the
        derivatives in all the effects for the price of those in a few parameters.
    """

    target: Target
    log_density: Callable[[Factors], Function]
    edges: tuple[int, ...] = ()
    by_row: Callable[[Factors], tuple[Function, Callable[[], np.ndarray]]] | None = None
