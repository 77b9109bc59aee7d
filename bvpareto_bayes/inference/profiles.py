"""Profile likelihood limits: how far each scalar can go while the likelihood stays within reach of its maximum."""

from collections.abc import Callable

import numpy as np

from bvpareto_bayes.models.estimate import Profile

_STEP, _SLACK = 1e-5, 0.005
_PIECES = 4
"""The smooth pieces on which each limit is sought: those whose normal approximation reaches furthest."""
_ENDLESS = 300.0
"""A limit so many standard errors away is one that the likelihood does not set."""


@np.errstate(all="ignore")
def limits(profile: Profile, prob: float, wanted: np.ndarray) -> np.ndarray:
    """The lower and upper limits of the ``wanted`` scalars: infinite where there is none, NaN if none was found."""
    from scipy.special import ndtri

    heights, values = profile.evaluate(profile.peaks)
    level, found = (
        heights[0] - profile.stretch * ndtri((1 + prob) / 2) ** 2 / 2,
        np.full((2, len(profile.scalars)), np.nan),
    )
    units, pieces = _units(profile), np.flatnonzero(heights > level)
    spreads = np.linalg.norm(_Search(profile, profile.peaks[0], units).slopes(np.zeros(len(units)))[1], axis=0)
    for k in np.flatnonzero(wanted & (spreads > 0)).tolist():
        for side, sign in enumerate((-1, 1)):

            def reach(x: np.ndarray, k: int = k, sign: int = sign) -> np.ndarray:
                return np.arcsinh(sign * (x[..., k] - values[0, k]) / spreads[k])

            promise = sign * values[pieces, k] + 2 * spreads[k] * np.sqrt(2 * (heights[pieces] - level))
            searches = (_Search(profile, profile.peaks[i], units) for i in pieces[np.argsort(-promise)[:_PIECES]])
            furthest = np.sinh(np.fmax.reduce([search.furthest(reach, level) for search in searches]))
            found[side, k] = values[0, k] + sign * spreads[k] * (np.inf if furthest > _ENDLESS else furthest)
    return np.where(np.abs(found) < 1e-5 * np.abs(values[0]), 0.0, found)


def _units(profile: Profile) -> np.ndarray:
    """For each free coordinate, about how far it can move alone before the log likelihood has fallen by a half."""
    peak, size, lengths = profile.peaks[0], len(profile.free), np.geomspace(1e-7, 1, 15)
    spans = np.where(np.isfinite(profile.upper - profile.lower), 1.0, np.maximum(np.abs(peak[profile.free]), 1.0))
    moves = np.r_[lengths, -lengths][:, None, None] * np.diag(spans)
    points = np.tile(peak, (*moves.shape[:2], 1))
    points[..., profile.free] = np.clip(peak[profile.free] + moves, profile.lower, profile.upper)
    heights = profile.evaluate(np.vstack([peak, points.reshape(-1, len(peak))]))[0]
    distances = np.abs(points - peak)[..., profile.free].sum(axis=-1)
    near = heights[1:].reshape(-1, size) > heights[0] - 1.5
    return np.maximum((distances * near).max(axis=0), 1e-8)


class _Search:
    """On one smooth piece, in ``units`` from its peak."""

    def __init__(self, profile: Profile, peak: np.ndarray, units: np.ndarray) -> None:
        self.profile, self.peak, self.units = profile, peak, units
        self.lower, self.upper = ((end - peak[profile.free]) / units for end in (profile.lower, profile.upper))
        self._last: tuple[bytes, np.ndarray, np.ndarray, np.ndarray] | None = None

    def _around(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The steps into the box from ``u``, and the heights and the scalars there and after each."""
        if self._last is None or self._last[0] != u.tobytes():
            profile, steps = self.profile, np.where(u + _STEP < self.upper, _STEP, -_STEP)
            points = np.tile(self.peak, (len(u) + 1, 1))
            moved = points[:, profile.free] + (u + np.vstack([0 * u, np.diag(steps)])) * self.units
            points[:, profile.free] = np.clip(moved, profile.lower, profile.upper)
            heights, values = profile.evaluate(points)
            self._last = u.tobytes(), steps, np.nan_to_num(heights, nan=-1e100, neginf=-1e100), values
        return self._last[1:]

    def slopes(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps, heights, values = self._around(u)
        return (heights[1:] - heights[0]) / steps, (values[1:] - values[0]) / steps[:, None]

    def furthest(self, reach: Callable[[np.ndarray], np.ndarray], level: float) -> float:
        """The most of ``reach`` where the log likelihood is at least ``level``; infinite if only the box stops it."""
        from scipy.optimize import Bounds, minimize

        def loss(u: np.ndarray) -> tuple[float, np.ndarray]:
            steps, _, values = self._around(u)
            far = reach(values)
            return -far[0], (far[0] - far[1:]) / steps

        def room(u: np.ndarray) -> float:
            return self._around(u)[1][0] - level

        within = {"type": "ineq", "fun": room, "jac": lambda u: self.slopes(u)[0]}
        box, u = Bounds(self.lower, self.upper), np.clip(0.0, self.lower, self.upper)
        for _ in range(3):  # A fresh start forgets a curvature that has misled it.
            run = minimize(loss, u, jac=True, method="SLSQP", bounds=box, constraints=within, options={"ftol": 1e-5})
            if run.success and room(run.x) > -_SLACK:
                return np.inf if room(run.x) > 10 * _SLACK else -run.fun
            u = next((v for v in (u + share * (run.x - u) for share in 0.7 ** np.arange(30)) if room(v) > 0), u)
        return np.nan
