"""Profile likelihood limits: how far each scalar can go while the likelihood stays within reach of its maximum."""

from functools import cache
from itertools import product

import numpy as np

from bvpareto_bayes.models.estimate import Profile
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.priors import POSITIVE

_STEP, _SLACK = 1e-5, 0.005
_PIECES = 4
"""The smooth pieces on which each limit is sought: those whose normal approximation reaches furthest."""
_ENDLESS = 300.0
"""A limit so many standard errors away is one that the likelihood does not set."""


def supports(model: Model) -> np.ndarray:
    """The lower ends of the ranges of its components, and the upper ends. What it derives is positive."""
    known = {name: each.support for name, each in model.parameters.items()}
    return np.transpose([known.get(name, POSITIVE) for name in model.components().values()])


@np.errstate(all="ignore")
def limits(profile: Profile, prob: float, wanted: np.ndarray) -> np.ndarray:
    """The lower and upper limits of the ``wanted`` scalars: infinite where there is none, NaN if none was found."""
    from scipy.special import ndtri

    logs, values = profile.evaluate(profile.modes)
    level = logs[0] - profile.stretch * ndtri((1 + prob) / 2) ** 2 / 2
    units, pieces, found = _units(profile), np.flatnonzero(logs > level), np.full((2, len(wanted)), np.nan)
    spreads = np.linalg.norm(_around(profile, profile.modes[0], units, 0 * units)[1][:, 1:], axis=0)
    for k, side in product(np.flatnonzero(wanted & (spreads > 0)).tolist(), (0, 1)):
        unit = (2 * side - 1) * spreads[k]
        promise = values[pieces, k] / unit + 2 * np.sqrt(2 * (logs[pieces] - level))
        modes = profile.modes[pieces[np.argsort(-promise)[:_PIECES]]]
        furthest = np.fmax.reduce([_furthest(profile, x, units, k, values[0, k], unit, level) for x in modes])
        found[side, k] = values[0, k] + unit * (np.inf if furthest > _ENDLESS else furthest)
    return np.where(np.abs(found) < 1e-5 * np.abs(values[0]), 0.0, found)


def _moved(profile: Profile, mode: np.ndarray, moves: np.ndarray) -> np.ndarray:
    points = np.tile(mode, (len(moves), 1))
    points[:, profile.free] = np.clip(mode[profile.free] + moves, profile.lower, profile.upper)
    return points


def _units(profile: Profile) -> np.ndarray:
    """For each free coordinate, about how far it can move alone before the log likelihood has fallen by a half."""
    mode, size, lengths = profile.modes[0], len(profile.lower), np.geomspace(1e-7, 1, 15)
    points = _moved(profile, mode, np.kron(np.r_[0, lengths, -lengths][:, None], np.eye(size)))
    logs = profile.evaluate(points)[0]
    distances = np.abs(points - mode).sum(axis=1) * (logs > logs[0] - 1.5)
    return np.maximum(distances.reshape(-1, size).max(axis=0), 1e-8)


def _around(profile: Profile, mode: np.ndarray, units: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log likelihood and then the scalars, so many ``units`` from a mode; and their slopes inside the box."""
    steps = np.where(mode[profile.free] + (u + _STEP) * units < profile.upper, _STEP, -_STEP)
    logs, values = profile.evaluate(_moved(profile, mode, np.vstack([u, u + np.diag(steps)]) * units))
    found = np.column_stack([np.fmax(logs, -1e100), values])
    return found[0], (found[1:] - found[0]) / steps[:, None]


def _furthest(
    profile: Profile, mode: np.ndarray, units: np.ndarray, k: int, estimate: float, unit: float, level: float
) -> float:
    """How many of its ``unit`` a scalar can go from its estimate, on one smooth piece, above a log likelihood.

    That is infinite if only the box stops it.
    """
    from scipy.optimize import Bounds, minimize

    around = cache(lambda *u: _around(profile, mode, units, np.array(u)))

    def loss(u: np.ndarray) -> tuple[float, np.ndarray]:
        here, slopes = around(*u)
        gone = (here[1 + k] - estimate) / unit
        return -np.arcsinh(gone), -slopes[:, 1 + k] / unit / np.hypot(1, gone)

    def room(u: np.ndarray) -> float:
        return around(*u)[0][0] - level

    within = {"type": "ineq", "fun": room, "jac": lambda u: around(*u)[1][:, 0]}
    box = Bounds(*(np.array([profile.lower, profile.upper]) - mode[profile.free]) / units)
    u = np.clip(0.0, box.lb, box.ub)
    for _ in range(3):  # A fresh start forgets a curvature that has misled it.
        run = minimize(loss, u, jac=True, method="SLSQP", bounds=box, constraints=within, options={"ftol": 1e-5})
        if run.success and room(run.x) > -_SLACK:
            return np.inf if room(run.x) > 10 * _SLACK else -np.sinh(run.fun)
        u = next((v for v in u + np.outer(0.7 ** np.arange(30), run.x - u) if room(v) > 0), u)
    return np.nan
