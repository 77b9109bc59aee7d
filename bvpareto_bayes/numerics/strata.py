"""Quasi-random points for importance sampling, spread from the usual rows out to the very rare.

A row is a function of some standard exponentials. In each stratum but the first, one of them leads: it has a Lomax
law, which reaches far further. A point's weight is its true density over that of all the strata together.
"""

from typing import NamedTuple

import numpy as np

FARTHEST = 200.0
"""No exponential goes further, so what lies beyond a probability of ``exp(-FARTHEST)`` is left out."""

DEPTHS = np.array([40.0, 80.0, 120.0])
"""Those of the `probes`."""

_LEADING, _SECOND = 5.0, 2.0
"""The scales of the two Lomax laws, whose shape is 2."""

_MILD = 3
"""So many of the exponentials that do not lead are stretched a little. More would spread the weights too far."""

_PROBES = 16


def _wide(u: np.ndarray, scale: float) -> np.ndarray:
    return np.minimum(scale * ((1 - u) ** -0.5 - 1), FARTHEST)


def ratio(e: np.ndarray, second: bool = False) -> np.ndarray:
    """The density of a leading exponential, or of a ``second`` one, over that of a standard one."""
    scale, inside = _SECOND if second else _LEADING, np.clip(e, 0, FARTHEST)
    return np.where(e > -1e-9, 2 / scale * (1 + inside / scale) ** -3 * np.exp(np.minimum(e, 600)), 0.0)


def sobol(count: int, dimensions: int, rng: np.random.Generator) -> np.ndarray:
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, seed=rng).random(count) + 0.5**31


class Strata(NamedTuple):
    """There are ``leads`` strata with a lead, and one without, all of one size.

    Attributes
    ----------
    lead
        Which exponential leads at each point; -1 for none.
    first, second
        The leading exponential, and another that is less stretched. Where none leads, both are standard.
    uniforms
        ``2 * leads + 2`` more coordinates of each point. The last chooses among settings of the covariates.
    """

    leads: int
    lead: np.ndarray
    first: np.ndarray
    second: np.ndarray
    uniforms: np.ndarray

    @classmethod
    def of(cls, count: int, leads: int, rng: np.random.Generator, copies: int = 1) -> "Strata":
        """About so many scrambled Sobol points; and after them independent ``copies``, to make that many in all."""
        each = 1 << max(round(np.log2(count / (leads + 1))), 4)
        u = np.vstack([sobol(each, 2 * leads + 4, rng) for _ in range(copies * (leads + 1))])
        lead = np.tile(np.repeat(np.arange(-1, leads), each), copies)
        first, second = (
            np.where(lead < 0, -np.log1p(-x), _wide(x, scale))
            for x, scale in zip(u.T, (_LEADING, _SECOND), strict=False)
        )
        return cls(leads, lead, first, second, u[:, 2:])

    def take(self, points: np.ndarray) -> "Strata":
        return Strata(self.leads, *(x[points] for x in self[1:]))

    def exponentials(self) -> tuple[np.ndarray, np.ndarray]:
        """``leads`` of them at each point, which use up as many uniforms; and the weights."""
        u, mild = self.uniforms[:, : self.leads], np.arange(self.leads) < _MILD
        others = np.where(mild & (self.lead >= 0)[:, None], _wide(u, _SECOND), -np.log1p(-u))
        e = np.where(np.maximum(self.lead, 0)[:, None] == np.arange(self.leads), self.first[:, None], others)
        seconds = np.where(mild, ratio(e, second=True), 1.0)
        return e, 1 / (1 + seconds.prod(axis=1) * np.sum(ratio(e) / seconds, axis=1))


def probes(leads: int) -> tuple[Strata, np.ndarray]:
    """Points at each of the `DEPTHS` in turn, along many paths outward; and how fast each path grows rarer."""
    u = np.tile(sobol(_PROBES, 2 * leads + 2, np.random.default_rng(0)), (leads, 1))
    lead, start = np.repeat(np.arange(leads), _PROBES), np.resize([0.7, 0.7, 0.01, 12.0], len(u))
    slope = np.resize([0.0] * 8 + [0.1, 0.25, 0.5, 1.0] * 2, len(u))
    first, second = np.repeat(DEPTHS, len(u)), (start + DEPTHS[:, None] * slope).ravel()
    return Strata(leads, np.tile(lead, len(DEPTHS)), first, second, np.tile(u, (len(DEPTHS), 1))), 1 + slope
