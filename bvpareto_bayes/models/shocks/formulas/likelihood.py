"""Densities and probabilities on the data's scale, for NumPy and PyTensor alike.

The last axis of ``x`` runs over the margins; its other axes broadcast against the parameters' batch axes.
"""

import numpy as np

from bvpareto_bayes.models.shocks.family import Family, Parameters
from bvpareto_bayes.models.shocks.formulas import core
from bvpareto_bayes.models.shocks.formulas.margins import FAR
from bvpareto_bayes.support.types import Array, Backend

TIE_TOLERANCE = 2.0**-46
"""Values tie when they agree to this, relative to their size: the error left by writing them with 15 digits."""


def shape_c(p: Parameters) -> Array:
    """``c``, ready to broadcast against the margins."""
    return None if p.c is None else (p.c if np.isscalar(p.c) else p.c[..., None])


def exposures(xp: Backend, family: Family, p: Parameters, x: Array) -> Array:
    """The exposures of ``x``, moved to the edge of the support where it lies outside."""
    return xp.minimum(family.margin.exposure(xp, xp.maximum((x - p.mu) / p.sigma, 0.0), shape_c(p)), FAR)


def largest(xp: Backend, family: Family, p: Parameters, x: Array, tolerance: float = TIE_TOLERANCE) -> Array:
    """Marks the margins with the largest exposure in each row, all of them where several tie."""
    z = (x - p.mu) / p.sigma * (1 if family.margin.increasing else -1)
    if not tolerance:
        return z >= z.max(axis=-1, keepdims=True)
    error = tolerance * (xp.abs(x) + xp.abs(p.mu)) / p.sigma
    return z + error >= (z - error).max(axis=-1, keepdims=True)


def is_single_precision(xp: Backend, x: Array) -> Array:
    """Whether ``x`` was once kept in single precision, by its values: PyMC and pandas often hide the type."""
    size = xp.where(xp.abs(x) < np.float64(1e38), xp.abs(x), 0.0)
    # Small whole numbers are exact in any precision, and so show none.
    return (xp.abs(size.astype("float32") - size) <= 0).all() & ((size % 1 > 0) | (size > 2**24)).any()


def retied(xp: Backend, family: Family, p: Parameters, x: Array, resolution: Array = None) -> Array:
    """``x`` with the ties that single precision has parted put back on the line. A rounded row keeps its cell."""
    if not family.singular or (xp is np and not is_single_precision(np, x)):
        return x
    top = largest(xp, family, p, x, 2.0**-23)
    if resolution is not None:
        top = top & (resolution <= 0).all(axis=-1, keepdims=True)
    count = top.sum(axis=-1, keepdims=True)
    position = xp.where(top, (x - p.mu) / p.sigma, 0.0).sum(axis=-1, keepdims=True) / xp.maximum(count, 1)
    return xp.where(top & (count > 1) & is_single_precision(xp, x), p.mu + p.sigma * position, x)


def logpdf(xp: Backend, family: Family, p: Parameters, x: Array) -> Array:
    """The log density. That of a tied row is by length along the axis of its first tied margin."""
    z = (x - p.mu) / p.sigma
    inside = family.margin.supports(z) & (z < np.inf)
    z = xp.where(inside, z, 1.0)
    top = largest(xp, family, p, x, TIE_TOLERANCE if family.singular else 0.0)
    follows = top & (xp.cumsum(top * 1.0, axis=-1) > 1)
    if not family.singular:
        top, follows = top & ~follows, np.False_
    slopes = xp.where(follows, 0.0, family.margin.log_slope(xp, z, shape_c(p)) - xp.log(p.sigma))
    e = family.margin.exposure(xp, z, shape_c(p))
    result = core.log_density(xp, family, p.alpha, p.theta, e, top) + slopes.sum(axis=-1)
    return xp.where(inside.all(axis=-1), result, -np.inf)


def logprob(
    xp: Backend, family: Family, p: Parameters, x: Array, resolution: Array = None, censored: Array = None
) -> Array:
    """The log likelihood of rows as they were recorded.

    A value with a positive ``resolution`` stands for the cell of that width around it, and a ``censored`` one for
    everything strictly above it; any other value is exact, and enters by its density.
    """
    if resolution is None and censored is None:
        return logpdf(xp, family, p, x)
    margin, c = family.margin, shape_c(p)
    z = (x - p.mu) / p.sigma
    half = xp.zeros_like(z) + (0.0 if resolution is None else resolution / (2 * p.sigma))
    censored = xp.zeros_like(z) + (0 if censored is None else censored) > 0
    exact = ~censored & (half <= 0)
    inside = censored | xp.where(exact, margin.supports(z), z + half > 0)
    z = xp.where(inside, z, 1.0)

    lower, width = margin.cell(xp, xp.maximum(z - half, 0.0), xp.maximum(half + xp.minimum(half, z), 0.0), c)
    open_lower, open_width = margin.beyond(xp, xp.maximum(z, 0.0), c)
    lower = xp.where(censored, open_lower, lower)
    width = xp.where(censored, open_width, xp.where(exact, core.POINT, width))
    # An exact value that ties with a censored one ended first, so the common shock was not its cause.
    off_line = largest(xp, family, p, x).all(axis=-1) & exact.any(axis=-1) & censored.any(axis=-1)
    slopes = margin.log_slope(xp, xp.where(exact, z, 1.0), c) - xp.log(p.sigma) - np.log(core.POINT)
    whole = exact.all(axis=-1)
    width = xp.where(whole[..., None], 1.0, width)
    cell = core.log_cell(xp, family, p.alpha, p.theta, lower, width, off_line)
    result = xp.where(inside.all(axis=-1), cell + xp.where(exact, slopes, 0.0).sum(axis=-1), -np.inf)
    return xp.where(whole, logpdf(xp, family, p, x), result)


def log_outer(xp: Backend, family: Family, p: Parameters, x: Array) -> Array:
    """The log probability that every exposure exceeds that of ``x``: survival for Pareto, the CDF for Burr III."""
    e = exposures(xp, family, p, x)
    return xp.where((e < FAR).all(axis=-1), core.log_survival(xp, family, p.alpha, p.theta, e), -np.inf)


def log_inner(xp: Backend, family: Family, p: Parameters, x: Array) -> Array:
    """The log probability that both exposures are below those of ``x``: the CDF for Pareto, survival for Burr III."""
    e = exposures(xp, family, p, x)
    return core.log_cell(xp, family, p.alpha, p.theta, xp.zeros_like(e), e)


def logsf(xp: Backend, family: Family, p: Parameters, x: Array) -> Array:
    """The log probability that every margin exceeds ``x``."""
    return (log_outer if family.margin.increasing else log_inner)(xp, family, p, x)
