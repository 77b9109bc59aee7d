"""The log likelihoods of a model's groups, and their derivatives by differences. They need only its law."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from bvpareto_bayes.models.covariates.pool import EFFECT
from bvpareto_bayes.models.covariates.terms import moved
from bvpareto_bayes.models.law import blocks
from bvpareto_bayes.models.parameters import Values, unbounded
from bvpareto_bayes.models.pooling.hierarchy import Factors
from bvpareto_bayes.numerics.peaks import derivatives
from bvpareto_bayes.priors import POSITIVE
from bvpareto_bayes.support.threads import threaded

if TYPE_CHECKING:
    from bvpareto_bayes.models.model import Model

_STEP = 1e-4


class Likelihood:
    """A model's rows, at coordinates of its shared parameters and at effects of its groups."""

    def __init__(self, model: "Model", start: Values | None = None) -> None:
        assert model.sample.covariates is not None
        self.model, self.pool, self.start = model, model.terms.pooled, start or model.start()
        self.scales = self.pool.scales
        self.groups = model.sample.covariates[:, self.pool.group].astype(int)
        self.by_group = sparse.csr_array((np.ones(len(self.groups)), (self.groups, np.arange(len(self.groups)))))
        self.links, self.units, self.places, self.size = {}, {}, Values(), 0
        for name, parameter in model.parameters.items():
            link = self.pool.links.get(name)
            self.links[name] = POSITIVE if link and link.multiplies else parameter.support
            self.units[name] = np.array(link.units or 1.0) if link else np.ones(())
            self.places[name] = self.size + np.arange(parameter.size)
            self.size += parameter.size
        for name in model.terms.designs:
            self.units[f"{name}_effect"] = 1 / model.terms.spreads(name)

    def values(self, points: np.ndarray) -> Values:
        found = {}
        for name, start in self.start.items():
            moves = points[:, self.places[name]] * self.units[name]
            moves = np.tile(moves, start.size // moves.shape[1]).reshape(-1, *start.shape)
            found[name] = moved(np, self.links[name], start, moves)
        return found

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        total = np.zeros(len(points))
        for name, x in self.values(points).items():
            own = x.reshape(len(x), -1)[:, : len(self.places[name])]
            total += self.model.log_prior(name, own) + unbounded(self.links[name], own)[1].sum(axis=1)
        return total

    def rows(self, points: np.ndarray, effects: np.ndarray, by_group: bool = False) -> np.ndarray:
        """The log likelihoods at each of a batch. There may be one point for all the effects, or the reverse."""
        count = max(len(points), len(effects))
        values = self.values(np.broadcast_to(points, (count, self.size)))
        law = self.model.law(values | {EFFECT: np.broadcast_to(effects, (count, *effects.shape[1:]))})

        def own(block: slice) -> np.ndarray:
            found = np.nan_to_num(self.model.pointwise(law[block]), nan=-1e100, neginf=-1e100)
            return (self.by_group @ found.T).T if by_group else found

        return np.concatenate(list(threaded(own, blocks(count, 4 * len(self.groups)), "Log likelihoods")))

    def own_effects(self, point: np.ndarray, steps: int = 16, weakness: float = 2.0) -> np.ndarray:
        """Near each group's own best, by a pattern search under a prior that is so many scales wide.

        One move stretches all of a group's values.
        """
        moves = np.vstack([np.diag(self.scales), self.pool.stretching])
        moves, found = (
            np.vstack([0 * moves[:1], moves, -moves]),
            np.zeros((len(self.pool.labels), len(self.scales))),
        )
        for step in np.geomspace(1.5, 0.8 / steps, steps):
            tried = found + step * moves[:, None]
            logs = self.rows(point[None], tried, by_group=True) - np.sum((tried / self.scales / weakness) ** 2, -1) / 2
            found = tried[logs.argmax(axis=0), np.arange(len(found))]
        return found

    @cached_property
    def _design(self) -> np.ndarray:
        """What an effect does to each group's predictor: by its term's mean there, or as the mean of its slopes."""
        found, terms = np.zeros((len(self.pool.labels), len(self.scales), self.size)), self.model.terms
        for k, part in enumerate(self.pool.parts):
            if part.name in terms.designs:
                names, key = np.array(terms.designs[part.name].terms), f"{part.name}_effect"
                own = [each.component for each in self.pool.parts if each.key == part.key].index(part.component)
                means = self.by_group @ terms.rows[part.name] / self.by_group.sum(axis=1)[:, None]
                means[:, np.isin(names, [each.term for each in self.pool.parts if each.name == part.name])] = 0.0
                at = self.places[key].reshape(-1, len(names))[own]
                found[:, k, at] = (names == part.term if part.term else means) * self.units[key][
                    at - self.places[key][0]
                ]
        return found

    def scores(self, point: np.ndarray, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's in its group's predictor; the `Factors.design`; and each row's in what that leaves."""

        def slopes(points: np.ndarray, effects: np.ndarray) -> np.ndarray:
            up, down = np.split(self.rows(points, effects), 2)
            return np.where(np.minimum(up, down) > -1e99, up - down, 0.0).T / (2 * _STEP)

        moves, signs = _STEP * np.diag(self.scales)[:, None], np.array([1, -1])
        own = slopes(point[None], effects + np.concatenate([moves, -moves])) / self.scales
        rest = slopes(point + _STEP * np.kron(signs[:, None], np.eye(self.size)), effects[None])
        for k in range(len(self.scales)):
            rest -= own[:, [k]] * self._design[self.groups, k]
        usual = np.linalg.lstsq(own, rest)[0]
        return own, self._design + usual, rest - own @ usual

    def factors(self, point: np.ndarray, effects: np.ndarray, last: Factors | None) -> Factors:
        """About this point. The groups' own are the ``last``; or at first, from their scores at these effects."""
        own, design, rest = self.scores(point, effects)
        centre = point[None]
        (slope,), (bend,) = derivatives(self.log_prior, centre, self.log_prior(centre), np.arange(self.size), 0.01)
        bends, axes = np.linalg.eigh(-bend)
        shared = rest.T @ rest + axes * np.maximum(bends, 1e-4) @ axes.T, rest.sum(axis=0) + slope
        if last is not None:
            return Factors(last.precision, last.pull, design, *shared)
        precision = self.information(own)
        precision = (precision + np.multiply.outer(self.by_group.mean(axis=1), precision.sum(axis=0))) / 2
        return Factors(precision, (precision @ effects[..., None])[..., 0] + self.by_group @ own, design, *shared)

    def information(self, scores: np.ndarray) -> np.ndarray:
        """Each group's sum of the products of its rows' scores."""
        return np.stack([self.by_group @ (scores * each[:, None]) for each in scores.T], axis=1)
