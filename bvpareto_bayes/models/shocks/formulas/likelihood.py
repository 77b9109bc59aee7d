"""Densities and probabilities on the data's scale, for NumPy and PyTensor alike.

The last axis of ``x`` runs over the margins; its other axes broadcast against the parameters' batch axes.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.models.law import blocks
from bvpareto_bayes.models.shocks.family import FAR, Parameters, ShockFamily, softplus
from bvpareto_bayes.models.shocks.formulas import core
from bvpareto_bayes.records.sample import Recorded
from bvpareto_bayes.records.ties.search import TieLine
from bvpareto_bayes.support.types import Array, Backend

TIE_TOLERANCE = 2.0**-46
"""Values tie when they agree to this, relative to their size: the error left by writing them with 15 digits."""


def shape_c(p: Parameters) -> Array:
    """``c``, ready to broadcast against the margins."""
    return None if p.c is None else (p.c if np.isscalar(p.c) else p.c[..., None])


def cumulative_hazards(xp: Backend, family: ShockFamily, p: Parameters, x: Array) -> Array:
    """The cumulative hazards of ``x``, moved to the edge of the support where it lies outside."""
    return xp.minimum(family.cumulative_hazard(xp, xp.maximum((x - p.mu) / p.sigma, 0.0), shape_c(p)), FAR)


def largest(xp: Backend, family: ShockFamily, p: Parameters, x: Array, tolerance: float = TIE_TOLERANCE) -> Array:
    """Marks the margins with the largest cumulative hazard in each row, all of them where several tie."""
    z = (x - p.mu) / p.sigma * family.sign
    if not tolerance:
        return z >= z.max(axis=-1, keepdims=True)
    error = tolerance * (xp.abs(x) + xp.abs(p.mu)) / p.sigma
    return z + error >= (z - error).max(axis=-1, keepdims=True)


def followers(xp: Backend, top: Array) -> Array:
    """Marks the tied values after each row's first."""
    return top & (xp.cumsum(top * 1.0, axis=-1) > 1)


def is_single_precision(xp: Backend, x: Array) -> Array:
    """Whether ``x`` was once kept in single precision, by its values: PyMC and pandas often hide the type."""
    size = xp.where(xp.abs(x) < np.float64(1e38), xp.abs(x), 0.0)
    # Small whole numbers are exact in any precision, and so show none.
    return (xp.abs(size.astype("float32") - size) <= 0).all() & ((size % 1 > 0) | (size > 2**24)).any()


def retied(xp: Backend, family: ShockFamily, p: Parameters, x: Array, resolution: Array = None) -> Array:
    """``x`` with the ties that single precision has parted put back on the line. A rounded row keeps its cell."""
    if not family.singular or (xp is np and not is_single_precision(np, x)):
        return x
    top = largest(xp, family, p, x, 2.0**-23)
    if resolution is not None:
        top = top & (resolution <= 0).all(axis=-1, keepdims=True)
    count = top.sum(axis=-1, keepdims=True)
    position = xp.where(top, (x - p.mu) / p.sigma, 0.0).sum(axis=-1, keepdims=True) / xp.maximum(count, 1)
    return xp.where(top & (count > 1) & is_single_precision(xp, x), p.mu + p.sigma * position, x)


def logpdf(xp: Backend, family: ShockFamily, p: Parameters, x: Array) -> Array:
    """The log density. That of a tied row is by length along the axis of its first tied margin."""
    z = (x - p.mu) / p.sigma
    inside = family.supports(z) & (z < np.inf)
    z = xp.where(inside, z, 1.0)
    top = largest(xp, family, p, x, TIE_TOLERANCE if family.singular else 0.0)
    follows = followers(xp, top)
    if not family.singular:
        top, follows = top & ~follows, np.False_
    slopes = xp.where(follows, 0.0, family.log_slope(xp, z, shape_c(p)) - xp.log(p.sigma))
    e = family.cumulative_hazard(xp, z, shape_c(p))
    result = core.log_density(xp, family, p.alpha, p.theta, e, top) + slopes.sum(axis=-1)
    return xp.where(inside.all(axis=-1), result, -np.inf)


def logprob(xp: Backend, family: ShockFamily, p: Parameters, x: Array, recorded: Recorded) -> Array:
    """The log likelihood of rows as they were recorded: that of each one's rectangle, given that it was entered."""
    if all(given is None for given in recorded):
        return logpdf(xp, family, p, x)
    result = log_rectangle(xp, family, p, *recorded.ends(xp, x), recorded.widths(xp, x))
    if recorded.truncated is None:
        return result
    entry = recorded.truncated + np.zeros(2)
    endless = xp.zeros_like(entry) + np.inf
    return result - log_rectangle(xp, family, p, entry, endless, endless)


def on_ends(xp: Backend, family: ShockFamily, p: Parameters, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Where the tie line passes through an exact value and an end of the other one's side.

    A side leaves out its lower end, so the first result marks the rectangles that have no share of the ties. It takes
    in its upper end, so the second is how much to widen each side, for rounding error not to decide that.
    """
    exact = upper <= lower
    mixed = exact.any(axis=-1) & ~exact.all(axis=-1)
    low, high = (xp.where(xp.isinf(end), 0.0, end) for end in (lower, upper))
    at_lower, at_upper = (
        mixed & (largest(xp, family, p, point) & ~xp.isinf(end)).all(axis=-1)
        for point, end in ((low, lower), (high, upper))
    )
    error = 2 * TIE_TOLERANCE * ((xp.abs(high) + xp.abs(p.mu)) / p.sigma).sum(axis=-1, keepdims=True) * p.sigma
    return at_lower & ~at_upper, xp.where(at_upper[..., None] & ~exact, error, 0.0)


def log_rectangle(xp: Backend, family: ShockFamily, p: Parameters, lower: Array, upper: Array, width: Array) -> Array:
    """The log probability of two values between their ends, with a derivative for each whose ends are equal."""
    c = 1.0 if p.c is None else shape_c(p)
    off_line, margin_of_error = on_ends(xp, family, p, lower, upper) if family.singular else (np.False_, 0.0)
    exact, endless = width <= 0, xp.isinf(upper)
    # Infinities stay out of the arithmetic, where they would spoil the gradient of the branch that is taken.
    low, high, length = (xp.where(xp.isinf(each), 0.0, each) for each in (lower, upper, width))
    z = xp.where(xp.isinf(lower), -1.0, (low - p.mu) / p.sigma)
    reach = (xp.where(z > 0, length, high - p.mu) + margin_of_error) / p.sigma
    inside = endless | (xp.where(exact, family.supports(z), reach > 0) & (width >= 0))
    z, reach = xp.where(inside, xp.maximum(z, 0.0), 1.0), xp.where(inside & ~endless, xp.maximum(reach, 0.0), 1.0)

    functions = xp.where, xp.log, xp.log1p, xp.expm1, partial(softplus, xp)
    formula = core.side_formula(functions, lambda part: part, family.burr)
    start, side, slopes = formula(z, xp.where(exact, 0.0, reach), exact, endless, c)
    slopes = slopes + xp.log(c / (p.sigma * core.POINT))
    whole = exact.all(axis=-1)
    cell = core.log_cell(xp, family, p.alpha, p.theta, start, xp.where(whole[..., None], 1.0, side), off_line)
    result = xp.where(whole, logpdf(xp, family, p, low), cell + xp.where(exact, slopes, 0.0).sum(axis=-1))
    return xp.where(inside.all(axis=-1), result, -np.inf)


def log_orthant(xp: Backend, family: ShockFamily, p: Parameters, x: Array, upper: bool = True) -> Array:
    """The log probability that every margin exceeds ``x``; or without ``upper``, that none does.

    Where that needs the cumulative hazards to be below those of ``x``, it is for two margins.
    """
    e = cumulative_hazards(xp, family, p, x)
    if upper == family.burr:
        return core.log_cell(xp, family, p.alpha, p.theta, xp.zeros_like(e), e)
    return xp.where((e < FAR).all(axis=-1), core.log_survival(xp, family, p.alpha, p.theta, e), -np.inf)


class Roles(NamedTuple):
    """By row and margin: the value that leads its row, and those with a density of their own; and the tied rows.

    A value has no density if it is censored, or follows another in a tie.
    """

    leads: np.ndarray
    has_density: np.ndarray
    tied: Array

    @classmethod
    def of(cls, family: ShockFamily, line: TieLine, x: np.ndarray, censored: np.ndarray | None = None) -> "Roles":
        """On a line that no parameter moves."""
        leads, on_line = np.empty(x.shape, dtype=bool, order="F"), Parameters(None, line.point, line.direction)
        for block in blocks(len(x), 8):
            leads[block] = largest(np, family, on_line, x[block], TIE_TOLERANCE * family.singular)
        if censored is not None:  # A censored value outlasts an exact one that it ties with.
            leads &= censored | ~(leads & censored).any(axis=1, keepdims=True)
        follows = np.zeros_like(leads)
        for j in range(1, x.shape[1]):
            follows[:, j] = leads[:, j] & leads[:, :j].any(axis=1)
        leads ^= follows
        follows &= family.singular
        if censored is None:
            return cls(leads, ~follows, follows.any(axis=1))
        return cls(leads, ~(follows | censored), follows.any(axis=1) & ~censored.any(axis=1))

    def counts(self) -> tuple[int, np.ndarray, np.ndarray]:
        """The tied rows; and each margin's densities as the last value of an untied row, and as an earlier one."""
        leads, has_density, tied = self
        return tied.sum(), np.sum(leads & has_density & ~tied[:, None], axis=0), np.sum(~leads & has_density, axis=0)
