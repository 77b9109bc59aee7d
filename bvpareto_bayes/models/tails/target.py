"""The compiled posterior of one tail family. Its coordinates follow from the parameters' declarations."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bvpareto_bayes.models.covariates.target import EffectsTarget, Factors
from bvpareto_bayes.models.model import View
from bvpareto_bayes.models.parameters import Values, flatten, unflatten
from bvpareto_bayes.models.tails.kernel import IMPOSSIBLE, Kernel
from bvpareto_bayes.models.tails.margins import STEP, Margin
from bvpareto_bayes.models.tails.pipeline import Pipeline
from bvpareto_bayes.models.tails.positions import BOTTOM, TOP
from bvpareto_bayes.models.tails.ranks import BODY, UNIT
from bvpareto_bayes.models.tails.views import taken_as_known
from bvpareto_bayes.numerics.addresses import Function, Integers, Matrix, Record, Vector, scratch
from bvpareto_bayes.numerics.compiling import bind, chained
from bvpareto_bayes.numerics.elementary import log_prior
from bvpareto_bayes.priors import REAL, Terms
from bvpareto_bayes.samplers.target import Target
from bvpareto_bayes.support.types import Array, Backend

if TYPE_CHECKING:
    from bvpareto_bayes.models.tails.base import TailModel

_REACH = 30.0
"""No logit goes further from zero, so that it never rounds to an end of its range; nor the rest ten times as far."""

_LEEWAY = 0.01
"""Where the scale follows the threshold, the edge is only about known, and the room may be about so far below zero."""

_SHARP = 30.0
"""The root of the room above an edge is a softplus of its coordinate, which bends within the inverse of this."""


class _Scalar(NamedTuple):
    """``size`` is the width of a bounded range, or else a unit; a real number is counted from its ``centre``.

    ``weight`` says if its prior counts.
    """

    lower: float
    upper: float
    size: float
    weight: float
    centre: float = 0.0


class _Posterior(Record):
    scalars: Sequence[_Scalar]
    priors: Sequence[Terms]
    edges: Integers
    weights: Matrix
    last_steps: Integers
    leeway: float
    values: Vector
    log_likelihood: Callable[[], float]
    constant: float


def _log_posterior(x: Vector, out: Vector, p: _Posterior) -> float:
    values, result = p.values, p.constant
    for k in range(len(values)):
        own, log_value, log_slope = p.scalars[k], 0.0, 0.0
        if not abs(x[k]) < (_REACH if own.upper < np.inf else 10 * _REACH):
            return -np.inf
        if own.upper < np.inf:
            log_share, log_size = -math.log1p(math.exp(-x[k])), math.log(own.size)
            values[k] = own.lower + own.size * math.exp(log_share)
            log_value = log_size + log_share if own.lower <= 0 else math.log(values[k])
            log_slope = log_share + (p.priors[k].complement_power + 1) * (log_size + log_share - x[k])
        elif own.lower == 0:
            log_slope = log_value = math.log(own.size) + x[k]
            values[k] = math.exp(log_value)
        else:
            values[k], log_slope = own.centre + own.size * x[k], math.log(own.size)
        result += own.weight * log_slope
        out[k] = log_value
    for i in range(len(p.edges)):
        k, rest = p.edges[i], 0.0
        bent = math.log1p(math.exp(-abs(_SHARP * x[k])))
        root = max(x[k], 0.0) + bent / _SHARP
        for other in range(len(values)):
            rest += p.weights[i, other] * values[other]
        beyond = (p.leeway / root) ** 2 if p.leeway else 0.0
        values[k] = (root * root - beyond - rest) / p.scalars[k].size
        result += p.scalars[k].weight * (
            math.log(2 * (root + beyond / root) / p.scalars[k].size ** 2) + min(_SHARP * x[k], 0.0) - bent
        )
        if len(p.last_steps):
            values[p.last_steps[i]] = values[k] - values[p.last_steps[i]]
    for k in range(len(values)):
        result += p.scalars[k].weight * log_prior(p.priors[k], values[k], out[k])
        out[k] = values[k]
    result += p.log_likelihood()
    return result if IMPOSSIBLE / 2 < result < np.inf else -np.inf


class _Viewed(Record):
    level: Vector
    prior: Sequence[Terms]


def _log_view(job: _Viewed) -> float:
    return log_prior(job.prior[0], job.level[0], math.log(max(job.level[0], 1e-300)))


class _Numbers:
    """One column's traced numbers, which a `Margin` can index as it does an array by knot and column."""

    def __init__(self, numbers: tuple) -> None:
        self.numbers, self.shape = numbers, (len(numbers), 1)

    def __getitem__(self, index: tuple) -> Array:
        return self.numbers[index[1]]


def _level(xp: Backend, margin: type[Margin], hazard: Array, named: tuple) -> Array:
    return margin(xp, {name: _Numbers(numbers) for name, numbers in named}, 0).level(hazard)


class TailTarget(Target):
    """A bounded parameter goes by its logit, a positive one by its log, and ``xi`` by the root of its room.

    That room is above the shape at which a bounded tail would end at the data, so that the posterior has no
    edge. Where terms move the end otherwise than the threshold, ``xi`` goes as it is. In place of a last step stands
    the shape before it, so that what the data fix well stays linear.

    Without ``priors`` the log density is the log likelihood, ``penalised`` by the priors that a maximum needs: those of
    the steps and of ``body``, and of ``zeta`` under selection.
    """

    peaked = True

    def __init__(self, model: "TailModel", priors: bool = True, penalised: bool = True) -> None:
        terms, self._views = model.terms, model.views if priors else ()
        (family,), self._model, self._guess = model.families, model, model.own_start()
        sizes = [np.size(each) for each in self._guess.values()]
        self._places, self.outputs = dict(zip(self._guess, np.cumsum([0, *sizes]).tolist(), strict=False)), sum(sizes)
        self._scalars, self._priors, selected = list[_Scalar](), list[Terms](), model.is_selected
        kept = [BODY, *["zeta"] * selected, *(name for name, each in family.parameters.items() if each.penalised)]
        for name, parameter in model.own_parameters.items():
            for k, start in enumerate(np.ravel(self._guess[name])):
                weighed, prior = priors or (penalised and name in kept), model.priors.get(name, ())
                least, most = prior[k].within(parameter.support) if weighed else parameter.support
                located = name in family.parameters and family.parameters[name].is_location
                unit = model.spread[k] if located else start if least == 0 else 1.0
                self._scalars.append(
                    _Scalar(least, most, most - least if most < np.inf else unit, weighed, start * located)
                )
                self._priors.append(prior[k].terms(parameter.support) if weighed else Terms())

        lower, upper, counts, place = model.rectangles
        every = np.arange(place.shape[1] if terms else 1)
        if terms:
            weights = np.outer(model.rectangles.signs, model.row_weights)
            cells = place.ravel(), weights.ravel(), np.tile(every, len(place))
        else:
            cells = np.flatnonzero(counts), counts[counts != 0], np.zeros(np.count_nonzero(counts), dtype=int)
        # An event that exceeds no threshold has a probability of its own, in place of that of its rectangle.
        tops = np.where((upper <= 0).all(axis=1, keepdims=True) & selected, TOP, upper)
        self._kernel = Kernel(model, (lower, tops), *cells)
        if selected:
            corner, each = (np.full_like(lower[:1], BOTTOM), np.zeros_like(lower[:1])), place.shape[1] / len(every)
            self._selection = Kernel(model, corner, 0 * every, each + 0 * every, every)

        usual = lower[place[0]] / model.fixed[UNIT] if UNIT in model.fixed else lower
        self._place_edges(np.maximum(usual.max(axis=0), model.spread))
        self.basis = np.eye(self.outputs) * 1.3 / np.sqrt((np.maximum(counts, 0) @ (lower >= 0)).min() + 10)
        for place in (self._places[name] for name in list(family.of_copula)[1:]):
            self.basis[place, place] = 0.8  # The data say little of a copula's form.

    def _place_edges(self, largest: np.ndarray) -> None:
        """The room is ``xi`` times its ``size``, plus the ``weights`` times the other coordinates' values.

        It is the scale at the ``largest`` position, over that position.
        """
        model, declared, shares = self._model, self._model.margin.parameters, self._model.knots / largest
        moving = {name for name in model.terms.designs if name in declared and declared[name].of_excesses}
        columns, self._leeway = np.arange(len(largest)), _LEEWAY * bool(model.trend)
        signed = all(self._scalars[k].lower for k in self._places["xi"] + columns)
        steady = moving == ({"sigma"} if model.trend else set())
        if model.margin.is_whole or not (signed and steady and np.all(shares < 0.999)):
            columns = columns[:0]
        self._edges, self._last_steps = self._places["xi"] + columns, columns[:0]
        self._weights = np.zeros((len(columns), self.outputs))
        self._weights[columns, self._places["sigma"] + columns] = 1 / largest[columns]
        if len(columns) and len(shares):
            places = self._places[STEP] + np.arange(shares.size).reshape(shares.shape)
            self._weights[columns, places] = -shares
            self._last_steps, self._weights[columns, places[-1]] = places[-1], shares[-1]
            for k, size in zip(self._edges, 1 - shares[-1], strict=True):
                self._scalars[k] = self._scalars[k]._replace(size=size)

    def log_density(self, factors: Factors | None = None) -> Function:
        return self.by_row(factors)[0]

    def by_row(self, factors: Factors | None) -> tuple[Function, Callable[[], np.ndarray]]:
        """The log density; and with covariates, a function that reads each row's part of it, up to a constant."""
        model, values = self._model, scratch(self.outputs)
        pipeline = Pipeline(self._places, values, factors)
        read = self._kernel.summed(pipeline)
        selection = self._selection.selected(pipeline) if model.is_selected else float
        for view in self._views:
            self._add_view(pipeline, view)
        posterior = _Posterior(
            scalars=self._scalars,
            priors=self._priors,
            edges=self._edges,
            weights=self._weights,
            last_steps=self._last_steps,
            leeway=self._leeway,
            values=values,
            log_likelihood=chained(pipeline.steps),
            constant=self._kernel.constant,
        )

        def rows() -> np.ndarray:
            return (model.rectangles.signs @ read().reshape(-1, model.sample.rows) + selection()) * model.row_weights

        return bind(_log_posterior, posterior), rows

    def _add_view(self, pipeline: Pipeline, view: View) -> None:
        model, j = self._model, view.column
        named = {
            name: tuple(pipeline.value(name, k) for k in range(j, self._guess[name].size, model.sample.margins))
            for name in model.margin.parameters
        }
        named |= {name: tuple(x[..., j : j + 1].reshape(-1, 1).copy()) for name, x in taken_as_known(model).items()}
        level = pipeline.map(_level, model.margin, -np.log([view.probability]), tuple(named.items()))
        pipeline.add(_log_view, _Viewed(level=level, prior=[view.prior.terms(REAL)]))

    @np.errstate(all="ignore")
    def encode(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """They may be a batch."""
        x = flatten({name: values[name] for name in self._guess}, np.shape(values["xi"])[:-1])
        (lower, upper, size, _, centre), edges = np.transpose(self._scalars), self._edges
        if len(steps := self._last_steps):
            x[..., steps] = x[..., edges] - x[..., steps]
        share = np.clip((x - lower) / size, 2e-12, 1 - 2e-12)
        found = np.where(
            upper < np.inf, np.log(share / (1 - share)), np.where(lower == 0, np.log(x / size), (x - centre) / size)
        )
        room = x[..., edges] * size[edges] + x @ self._weights.T
        root = np.sqrt(np.maximum((room + np.hypot(room, 2 * self._leeway)) / 2, 1e-100))
        found[..., edges] = root + np.log(-np.expm1(-_SHARP * root)) / _SHARP
        return found

    def starts(self, chains: int, rng: np.random.Generator) -> np.ndarray:
        return self.encode(self._guess) + rng.standard_normal((chains, self.outputs)) @ self.basis

    def parameters(self, outputs: np.ndarray, rng: np.random.Generator) -> Values:
        return {name: x.copy() for name, x in unflatten(outputs, self._guess).items()}


def target_of(model: "TailModel", priors: bool = True, penalised: bool = True) -> Target:
    """With any effects too."""
    own = TailTarget(model, priors, penalised)
    if not model.terms.designs:
        return own
    return EffectsTarget(model.terms, own, model.sample.rows, model.priors if priors else None, by_row=own.by_row)
