"""The compiled posterior of a model with covariates: the effects, what they do to each row, and the model's own."""

from collections.abc import Callable, Mapping, Sequence
from operator import mul
from typing import Any

import numpy as np

from bvpareto_bayes import priors
from bvpareto_bayes.models.covariates.terms import Terms
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.numerics.addresses import Function, Record, Vector, scratch
from bvpareto_bayes.numerics.compiling import bind, chained
from bvpareto_bayes.numerics.elementary import log_prior
from bvpareto_bayes.samplers.target import LogDensity, Target
from bvpareto_bayes.support.types import Backend


class _Posterior(Record):
    own: LogDensity
    fill: Callable[[], float]
    first: int
    first_output: int
    effects: Vector
    spreads: Vector
    priors: Sequence[priors.Terms]
    log_jacobian: float


def _log_posterior(x: Vector, out: Vector, p: _Posterior) -> float:
    result = p.log_jacobian
    for k in range(len(p.spreads)):
        out[p.first_output + k] = p.effects[k] = x[p.first + k] / p.spreads[k]
        result += log_prior(p.priors[k], p.effects[k], 0.0)
    result += p.fill() + p.own(x, out)
    return result if result < np.inf else -np.inf


def _shifts(xp: Backend, power: int, components: int, sets: tuple, terms: tuple) -> tuple:
    """Each of the ``sets`` is an offset and then the effects. One set may serve all the components."""
    shifts = [sum(map(mul, effects, terms), offset) for offset, *effects in sets]
    return tuple(xp.exp(xp.minimum(power * x, 100.0)) if power else x for x in shifts) * (components // len(sets))


class Factors:
    """One thread's arrays of what the ``effects`` do to some rows, which its ``jobs`` fill before each evaluation.

    A set of effects adds the entry of ``offsets`` at the place of its first. That is zero, but for derivatives.
    """

    def __init__(self, target: "EffectsTarget") -> None:
        self._target, self.jobs = target, list[Function]()
        self.effects, self.offsets = scratch(2, len(target.spreads))

    def moves(self, name: str) -> bool:
        """Whether a parameter has covariates."""
        return name in self._target.places

    def of(self, name: str, rows: np.ndarray, components: int, power: int = 0, first: int = 0) -> np.ndarray:
        """By component from the ``first`` and by row, the shift; or its exponential to a ``power`` that is not zero."""
        from bvpareto_bayes.numerics.loops import loop

        found = scratch(components, len(rows))
        found[:] = power != 0
        if self.moves(name) and len(rows):
            places, terms = self._target.places[name][first:][:components], tuple(self._target.terms(name, rows))
            sets = tuple((self.offsets[at[0] :][:1], *(self.effects[k:][:1] for k in at)) for at in places)
            self.jobs.append(loop(_shifts, power, components, sets, terms, out=list(found))[0])
        return found


class EffectsTarget(Target):
    """The coordinates are those of the model's ``own`` target, then the effects per standard deviation of their terms.

    The own target's ``log_density`` takes `Factors`. ``part`` is its place among the model's targets: where the rows
    are separate samples, its group. Without the ``chosen`` priors, the log density is the log likelihood.

    ``by_row`` takes `Factors` too. It gives that log density, and a function that reads each row's part of its last
    value. They give the derivatives in all the effects for the price of those in a few parameters.
    """

    peaked = True

    def __init__(
        self,
        terms: Terms,
        own: Any,
        rows: int,
        chosen: PriorSet | None,
        part: int = 0,
        edges: tuple[int, ...] = (),
        by_row: Callable | None = None,
    ) -> None:
        self.own, self.edges, self._by_row, self._all, self._chosen = own, edges, by_row, terms, chosen
        self.places = Values()
        """By parameter, where its effects are among all, by set and term."""
        self.spreads, self._priors, self._terms = np.zeros(0), list[priors.Terms](), dict[tuple, np.ndarray]()
        self._apart, size = terms.group is not None, own.dimension
        for name, design in terms.designs.items():
            count = len(design.terms) * (1 if self._apart else terms.sets(name))
            self.places[name] = len(self.spreads) + np.arange(count).reshape(-1, len(design.terms))
            self.spreads = np.r_[self.spreads, terms.spreads(name)[:count]]
            for k in range(part * count, (part + 1) * count):
                self._priors.append(chosen[f"{name}_effect"][k].terms(priors.REAL) if chosen else priors.Terms())
        self.outputs = own.outputs + len(self.spreads)
        self.basis = np.eye(size + len(self.spreads)) * 2 / np.sqrt(rows)
        self.basis[:size, :size] = own.basis * min(2.0, 3 * self.basis[0, 0] / np.abs(own.basis).max())

    def terms(self, name: str, rows: np.ndarray) -> np.ndarray:
        """By term and row. The threads share them."""
        if (key := (name, rows.tobytes())) not in self._terms:
            self._terms[key] = self._all.rows[name][rows].T.copy()
        return self._terms[key]

    def log_density(self) -> Function:
        factors = Factors(self)
        return self._joined(self.own.log_density(factors), factors)

    def _joined(self, own: Function, factors: Factors) -> Function:
        posterior = _Posterior(
            own=own,
            fill=chained(factors.jobs),
            first=self.own.dimension,
            first_output=self.own.outputs,
            effects=factors.effects,
            spreads=self.spreads,
            priors=self._priors,
            log_jacobian=-np.log(self.spreads).sum() * bool(self._chosen),
        )
        return bind(_log_posterior, posterior)

    def derivatives(
        self, point: np.ndarray, height: float, basis: np.ndarray, step: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """By the chain rule, from each row's differences along the model's own coordinates and in its shifts."""
        size, sets = self.own.dimension, [(name, at) for name, places in self.places.items() for at in places]
        if self._by_row is None or basis.shape[1] < max(self.dimension, 2.5 * (size + len(sets))):
            return super().derivatives(point, height, basis, step)
        factors = Factors(self)
        own, read = self._by_row(factors)
        log_density, axes = self._joined(own, factors), np.asarray(np.linalg.qr(basis[:size].T, mode="r"))
        # For each direction: its move, its coordinates, and what they do to that move in each row.
        moves = np.zeros((size + len(sets), self.dimension))
        moves[:size, :size], places, designs = axes, list(np.c_[:size]), [np.ones((1, 1))] * size
        for move, (name, at) in zip(moves[size:], sets, strict=True):
            lengths = np.linalg.norm(basis[size + at], axis=1) * self._all.designs[name].spreads / self.spreads[at]
            move[size + at[0]] = lengths.min()
            places.append(size + at)
            designs.append((self._all.rows[name] / (self.spreads[at] * lengths.min())).T)

        def rows(move: np.ndarray) -> np.ndarray:
            """Each row's part of the log density, and last the whole."""
            factors.offsets[:] = step * move[size:]
            whole = self.evaluate(np.r_[point[:size] + step * move[:size], point[size:]][None], log_density)[0]
            return np.r_[read(), whole] * np.where(np.isfinite(whole), 1.0, np.nan)

        centre, score, hessian, bends = rows(0 * point), np.empty_like(point), np.eye(len(point)), []
        for b, move in enumerate(moves):
            up, down, part = rows(move), rows(-move), np.s_[:-1] if b >= size else np.s_[-1:]
            score[places[b]] = designs[b] @ (up - down)[part] / (2 * step)
            bends.append(up + down - 2 * centre)
            for a, other in enumerate(moves[: b + 1]):
                bend = bends[b]
                if a < b:
                    bend = (rows(move + other) + rows(-move - other) - 2 * centre - bends[a] - bend) / 2
                block = (designs[a] * bend[part]) @ designs[b].T / step**2
                hessian[np.ix_(places[a], places[b])], hessian[np.ix_(places[b], places[a])] = block, block.T
        precision, mean, freedom = np.transpose([(each.precision, each.mean, each.freedom) for each in self._priors])
        gap, lightness = point[size:] / self.spreads - mean, 1 / np.where(freedom > 0, freedom, np.inf)
        precision *= (1 + lightness) / (1 + lightness * precision * gap**2)
        score[size:] -= precision * gap / self.spreads
        hessian[size:, size:] -= np.diag(precision / self.spreads**2)
        along = np.vstack([np.linalg.solve(axes.T, basis[:size]), basis[size:]])
        return score @ along, along.T @ hessian @ along

    def starts(self, chains: int, rng: np.random.Generator) -> np.ndarray:
        """The model's own, with no effects."""
        return np.pad(self.own.starts(chains, rng), ((0, 0), (0, len(self.spreads))))

    def encode(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        own = self.own.encode(values)
        effects = [
            np.reshape(values[f"{name}_effect"], (*own.shape[:-1], -1))[..., : place.size]
            for name, place in self.places.items()
        ]
        return np.concatenate([own, np.concatenate(effects, axis=-1) * self.spreads], axis=-1)

    def parameters(self, outputs: np.ndarray, rng: np.random.Generator) -> Values:
        own, effects = np.split(outputs, [self.own.outputs], axis=-1)
        found = self.own.parameters(own, rng)
        for name, places in self.places.items():
            key = f"{name}_effect"
            found[key] = effects.take(np.resize(places, self._all.shapes[key][self._apart :]), axis=-1)
        return found
