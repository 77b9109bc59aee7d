"""The normal hierarchy: each group's likelihood as a normal factor, under the groups' shared law and any field.

A group's *predictor* is its effects, plus what a move of the shared parameters does in it. Given the hyperparameters,
everything else is integrated out exactly, at a cost that is linear in the number of groups.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtrs
from scipy.optimize import minimize

from bvpareto_bayes.models.covariates.pool import CORRELATION, FIELD_SD, RANGE, SD, WEIGHT, Pool
from bvpareto_bayes.models.law import blocks
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.numerics.peaks import Surface
from bvpareto_bayes.support.threads import threaded

_COARSE = 40
"""The basis functions of every field but the first of a column, which shows far more detail than the others can."""


def _functions(roughness: np.ndarray) -> np.ndarray:
    """The number of basis functions after which their variances fall away."""
    return np.exp(1.5 + 1.5 * roughness)


class Factors(NamedTuple):
    """A log likelihood that is quadratic in each group's predictor, and in the move of the shared parameters.

    Attributes
    ----------
    precision, pull
        By group: minus its Hessian, and its slope where the predictor is zero.
    design
        What each shared parameter does to the predictor, by group, part and parameter.
    shared_precision, shared_pull
        The same for the rest of what the shared parameters do, with their priors.
    """

    precision: np.ndarray
    pull: np.ndarray
    design: np.ndarray
    shared_precision: np.ndarray
    shared_pull: np.ndarray


class Given(NamedTuple):
    """The posterior at some hyperparameters, or at each of a batch.

    Attributes
    ----------
    loadings, sds, weights
        A group's effects are ``loadings`` times independent ones with these ``sds``, plus their fields. Each field has
        these prior sds for its basis functions.
    root, centre
        Of the shared parameters and then the fields' standard coefficients: a root of the precision, and the mean as
        a standard normal.
    covariance
        Of each group's predictor, given those.
    """

    log_density: np.ndarray
    loadings: np.ndarray
    sds: np.ndarray
    weights: np.ndarray
    root: np.ndarray
    centre: np.ndarray
    covariance: np.ndarray


def divided(root: np.ndarray, rows: np.ndarray, transposed: bool = False) -> np.ndarray:
    """Each of the rows times the inverse of a lower triangle, or of its transpose; at each of a batch."""
    pairs = zip(root.reshape(-1, *root.shape[-2:]), rows.reshape(-1, *rows.shape[-2:]), strict=True)
    return np.reshape([dtrtrs(a.T, b.T, trans=transposed)[0].T for a, b in pairs], rows.shape)


@dataclass(eq=False)
class Hierarchy(Surface):
    """The hyperparameters are the logs of the parts' sds, their loadings, the logs of the fields' sds, and last the
    fields' roughness; each in units of its prior. ``usual`` is the loadings' prior mean.
    """

    pool: Pool
    usual: np.ndarray
    factors: Factors

    @cached_property
    def _bases(self) -> list[np.ndarray]:
        """For each part, by group and function."""
        pool = self.pool
        whole = (
            pool.kernel(pool.settings[:, pool.place]) @ pool.basis if pool.place else np.zeros((len(pool.labels), 0))
        )
        sizes = [(_COARSE if k in pool.pairs[0] else None) if x.has_field else 0 for k, x in enumerate(pool.parts)]
        return [np.ascontiguousarray(whole[:, :size]) for size in sizes]

    @cached_property
    def _spans(self) -> list[slice]:
        """Where each part's coefficients are, after the shared parameters."""
        ends = len(self.factors.shared_pull) + np.cumsum([0, *(basis.shape[1] for basis in self._bases)])
        return list(map(slice, ends[:-1], ends[1:]))

    @property
    def start(self) -> np.ndarray:
        pool = self.pool
        return np.repeat(
            [-1.0, 0.0, -1.0, 0.0], [len(pool.parts), len(pool.pairs[0]), len(pool.fielded), bool(pool.place)]
        )

    def blocks(self, count: int, draws: int = 0) -> list[slice]:
        """Of so many hyperparameters, each with so many draws."""
        return list(blocks(count, self._spans[-1].stop ** 2 + self.factors.precision.size * (2 + draws)))

    def given(self, point: np.ndarray) -> Given:
        (precision, pull, _, shared_precision, shared_pull), scales, pool = self.factors, self.pool.scales, self.pool
        (i, j), shared, one = pool.pairs, len(shared_pull), np.eye(len(scales))
        ends = np.cumsum([len(scales), len(i), len(pool.fielded)])
        logs, ties, sizes, rough = np.split(np.clip(point, -20, 8), ends, axis=-1)
        prior = sum(np.sum(x - np.logaddexp(0, 2 * x), axis=-1) for x in (logs, sizes))
        prior -= (np.vecdot(ties, ties) + np.vecdot(rough, rough)) / 2
        loadings, sds = np.tile(one + self.usual, (*point.shape[:-1], 1, 1)), scales * np.exp(logs)
        loadings[..., i, j] += ties * scales[i] / scales[j]
        weights = [np.ones((*point.shape[:-1], shared))]
        for place, k in enumerate(pool.fielded):  # The spectrum of a field with an exponential kernel.
            shares = (1 + np.arange(self._bases[k].shape[1]) / _functions(rough)) ** -1.5
            weights.append(scales[k] * np.exp(sizes[..., [place]]) * np.sqrt(shares / shares.sum(-1, keepdims=True)))

        inverse = np.linalg.inv(loadings) / sds[..., None]
        covariance = np.linalg.inv(precision + (inverse.mT @ inverse)[..., None, :, :])
        left = one - precision @ covariance
        own = np.einsum("si,...sij,sj->...", pull, covariance, pull) + np.linalg.slogdet(left)[1].sum(axis=-1)
        whole, unit = self._gram(loadings, left @ precision), np.concatenate(weights, axis=-1)
        scores = np.einsum("...sij,sj->...si", left, pull)
        fields = ((scores @ loadings)[..., k] @ basis for k, basis in enumerate(self._bases))
        slope = np.concatenate([np.tensordot(scores, self.factors.design, 2) + shared_pull, *fields], axis=-1) * unit
        whole *= unit[..., None] * unit[..., None, :]
        np.einsum("...ii->...i", whole)[..., shared:] += 1
        whole[..., :shared, :shared] += shared_precision
        root = np.linalg.cholesky(whole)
        centre = divided(root, slope[..., None, :], True)[..., 0, :]
        log_density = prior + (own + np.vecdot(centre, centre)) / 2 - np.log(np.einsum("...ii->...i", root)).sum(-1)
        return Given(log_density, loadings, sds, unit, root, centre, covariance)

    def _gram(self, loadings: np.ndarray, information: np.ndarray) -> np.ndarray:
        """From that of the predictors: the information of the shared parameters and the bases, as a lower triangle."""
        design, spans, batch = self.factors.design, self._spans, loadings.shape[:-2]
        found, weighed, size = np.zeros(batch + (spans[-1].stop,) * 2), information @ design, design.shape[-1]
        found[..., :size, :size] = design.reshape(-1, size).T @ weighed.reshape(*batch, -1, size)
        if self.pool.place:
            loadings = loadings[..., None, :, :]
            weighed, between = loadings.mT @ weighed, loadings.mT @ information @ loadings
        for k in self.pool.fielded:
            found[..., spans[k], :size] = self._bases[k].T @ weighed[..., k, :]
            for j in (j for j in self.pool.fielded if j <= k):
                found[..., spans[k], spans[j]] = self._bases[k].T @ (between[..., k, j, None] * self._bases[j])
        return found

    def heights(self, points: np.ndarray) -> np.ndarray:
        found = np.full(len(points), -np.inf)

        @np.errstate(all="ignore")
        def fill(block: slice) -> None:
            with suppress(np.linalg.LinAlgError):
                found[block] = self.given(points[block]).log_density

        list(threaded(fill, self.blocks(len(points)), "The groups' spread"))
        return found

    def climbed(self, point: np.ndarray) -> np.ndarray:
        """Some steps nearer to the mode."""

        def depth(x: np.ndarray) -> tuple[float, np.ndarray]:
            first, *moved = self.heights(x + 1e-5 * np.eye(len(x) + 1, len(x), -1))
            return -first, (first - np.array(moved)) / 1e-5

        bounds, search = [(x - 3, max(x, 0) + 2) for x in point], {"maxiter": 15, "ftol": 0, "gtol": 0.05}
        return minimize(depth, point, method="L-BFGS-B", jac=True, bounds=bounds, options=search).x

    def coefficients(self, given: Given, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of the shared parameters' move, and of the bases' coefficients."""
        *batch, size = given.centre.shape
        standard = given.centre[..., None, :] + rng.standard_normal((*batch, count, size))
        return divided(given.root, standard) * given.weights[..., None, :]

    def usual_predictors(self, given: Given, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By draw, group and part: what the shared parameters' move makes of them, and what the fields do."""
        design = self.factors.design
        moved = np.tensordot(coefficients[..., : design.shape[-1]], design, (-1, 2))
        fields = [coefficients[..., span] @ basis.T for span, basis in zip(self._spans, self._bases, strict=True)]
        return moved, np.stack(fields, -1) @ given.loadings.mT[..., None, :, :]

    def predictors(self, given: Given, coefficients: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By draw, group and part, given standard ``errors``; and how much of each the shared parameters' move is."""
        (precision, pull, *_), (moved, fields) = self.factors, self.usual_predictors(given, coefficients)
        usual, times = moved + fields, partial(np.einsum, "...sij,...dsj->...dsi")
        root = np.linalg.cholesky(given.covariance + 1e-14 * np.diag(self.pool.scales**2))
        return usual + times(given.covariance, pull - times(precision, usual)) + times(root, errors), moved

    def values(self, points: np.ndarray, given: Given, coefficients: np.ndarray) -> Values:
        """The pool's variables but for the groups' effects, by point and draw."""
        pool, covariance = self.pool, (given.loadings * given.sds[:, None] ** 2) @ given.loadings.mT
        sds, (i, j) = np.sqrt(np.einsum("bii->bi", covariance)), pool.pairs
        found = {SD: sds, CORRELATION: covariance[:, i, j] / sds[:, i] / sds[:, j]}
        if pool.place:
            sizes = np.transpose([np.linalg.norm(given.weights[:, span], axis=1) for span in self._spans])
            found[FIELD_SD] = np.linalg.norm(given.loadings * sizes[:, None], axis=-1)[:, pool.fielded]
            # The k-th function of a region has a wavenumber of about the root of 4 pi k over its area.
            area = np.sqrt(np.abs(np.linalg.det(12 * np.atleast_2d(np.cov(pool.knots.T)))))
            found[RANGE] = (2 * area / np.pi / _functions(points[:, -1])) ** (1 / len(pool.place))
        found = {name: x[:, None].repeat(coefficients.shape[1], axis=1) for name, x in found.items()}
        if pool.place:
            own = [coefficients[..., span] @ pool.basis[:, : span.stop - span.start].T for span in self._spans]
            found[WEIGHT] = np.stack(own, axis=-1) @ given.loadings[:, None, pool.fielded].mT
        return found
