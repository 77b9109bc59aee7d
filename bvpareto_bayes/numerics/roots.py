"""The root finder, for a whole batch of brackets at once.

SciPy's ``elementwise.find_root`` drops each element from the batch as it converges, so it cannot take a function that
holds a batch of draws of its own.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

_MOST_STEPS = 200
_EPSILON = np.finfo(float).eps


@np.errstate(all="ignore")
def root(
    gap: Callable[[np.ndarray], np.ndarray], low: ArrayLike, high: ArrayLike, *, xtol: float = 1e-14, ftol: float = 0.0
) -> np.ndarray:
    """Where ``gap`` falls to zero between the finite ``low`` and ``high``, by Chandrupatla's (1997) method.

    ``gap`` is positive below its root, as a survival function less a probability is, and may jump or be infinite. Its
    result and the ends broadcast together. The search ends once ``abs(gap) <= ftol``, or the bracket is within ``xtol``
    and rounding; it then gives the bracket's upper end. Where ``gap`` is never positive it gives ``low``, where it is
    always so ``high``, and where it is NaN at ``low``, NaN.
    """
    low, high = np.asarray(low, dtype=float), np.asarray(high, dtype=float)
    # The newest point is a, the bracket's other end is b, and the point that was dropped last is c.
    a, b, at_a, at_b = np.broadcast_arrays(low, high, gap(low), gap(high))
    found, done = np.where(np.isnan(at_a), np.nan, np.where(at_a > ftol, b, a)), ~(at_a > ftol) | (at_b >= -ftol)
    share = np.clip(np.where(np.isfinite(at_a - at_b), at_a / (at_a - at_b), 0.5), 0.01, 0.99)
    for _ in range(_MOST_STEPS):
        if done.all():
            break
        at_x = gap(x := np.where(done, a, a + share * (b - a)))
        same = (at_x > 0) == (at_a > 0)
        c, at_c = np.where(same, a, b), np.where(same, at_a, at_b)
        a, at_a, b, at_b = x, at_x, np.where(same, b, a), np.where(same, at_b, at_a)
        least, hit = (xtol / 2 + 2 * _EPSILON * np.abs(a)) / np.abs(b - a), np.abs(at_a) <= ftol
        found, done = np.where(done, found, np.where(hit, a, np.maximum(a, b))), done | hit | ~(least < 0.5)
        # Inverse quadratic interpolation where the three points allow it, and else bisection.
        along, up = (a - b) / (c - b), (at_a - at_b) / (at_c - at_b)
        share = at_a / (at_c - at_b) * ((c - a) / (b - a) * at_b / (at_c - at_a) - at_c / (at_b - at_a))
        share = np.clip(np.where((up**2 < along) & ((1 - up) ** 2 < 1 - along), share, 0.5), least, 1 - least)
    return found
