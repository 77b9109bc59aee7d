"""Burr III fitted to each column and to the row maximum on its own (Azizi and Sayyareh, 2019, section 5)."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bvpareto_bayes.models.estimate import NO_MAXIMUM, Estimate, Finding
from bvpareto_bayes.models.shocks.estimators.margins import Margins
from bvpareto_bayes.models.shocks.family import Parameters

if TYPE_CHECKING:
    from bvpareto_bayes.models.shocks.model import ShockModel


_REACH, _LEAST_SHARE = 7.0, 1e-12


def _exposures(c: float, logs: np.ndarray) -> np.ndarray:
    return np.logaddexp(0.0, -c * logs)


def fit_shape(logs: np.ndarray) -> float:
    """The ``c`` of greatest likelihood for values with these logarithms, or NaN if it grows without limit."""
    from scipy.optimize import minimize_scalar

    def loss(log_c: float) -> float:
        e = _exposures(np.exp(log_c), logs).mean()
        return float(np.nan_to_num(np.log(e) + e - log_c + np.exp(log_c) * logs.mean(), nan=np.inf, neginf=np.inf))

    grid = np.linspace(-_REACH, _REACH, 57) - np.log(np.abs(logs).mean())
    losses = np.array([loss(at) for at in grid])
    if (best := int(losses.argmin())) in (0, len(grid) - 1) or losses[best + 1] == np.inf:
        return np.nan
    return float(np.exp(minimize_scalar(loss, tuple(grid[best - 1 : best + 2])).x))


@np.errstate(all="ignore")
def by_univariate_fits(problem: "ShockModel") -> Estimate:
    """``c`` is the mean of the three fits' own. Given it, each has a rate that is a sum of the shocks' rates."""
    from scipy.stats import kstest

    margins = Margins(problem)
    sigma = margins.fitted[0]
    logs = np.log(margins.excess / sigma[:, None])
    series = np.vstack([logs, logs.max(axis=0)])
    shapes, notes, findings = [], [], []
    for name, each in zip((*problem.sample.columns, "The row maximum"), series, strict=True):
        shapes.append(c := fit_shape(each))
        if np.isnan(c):
            findings.append(Finding(NO_MAXIMUM, f"{name} has no Burr III maximum on its own. Use method='auto'."))
            continue
        e = _exposures(c, each)
        distance = kstest(np.exp(-e / e.mean()), "uniform").statistic
        notes.append(f"{name} alone: c = {c:.6g}, k = {1 / e.mean():.6g}; Kolmogorov-Smirnov distance {distance:.4f}.")
    c = float(np.nan_to_num(np.mean(shapes), nan=1.0))
    *own, total = 1 / _exposures(c, series).mean(axis=1)
    common = np.clip(sum(own) - total, 0.0, (1 - _LEAST_SHARE) * min(own))
    p = Parameters(np.r_[common, own - common], margins.mu, sigma, c=c)
    estimate = margins.estimate(p, 0, tuple(findings), 1e-9)
    return replace(estimate, notes=(*notes, *estimate.notes))
