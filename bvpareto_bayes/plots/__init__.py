"""Figures of a result. Each function draws on the Matplotlib axes ``ax``, or on a new figure, and returns the axes."""

from bvpareto_bayes.plots.effects import effect
from bvpareto_bayes.plots.extremes import (
    chi,
    chi_bar,
    joint_exceedance_curves,
    mean_residual_life,
    parameter_stability,
    return_levels,
)
from bvpareto_bayes.plots.heights import densities, density, surface
from bvpareto_bayes.plots.joint import data
from bvpareto_bayes.plots.many import chi_matrix, given_extreme, tree
from bvpareto_bayes.plots.margins import qq, survival
from bvpareto_bayes.plots.parameters import intervals
from bvpareto_bayes.plots.stability import threshold_stability
from bvpareto_bayes.plots.years import events, return_curves

__all__ = [
    "chi",
    "chi_bar",
    "chi_matrix",
    "data",
    "densities",
    "density",
    "effect",
    "events",
    "given_extreme",
    "intervals",
    "joint_exceedance_curves",
    "mean_residual_life",
    "parameter_stability",
    "qq",
    "return_curves",
    "return_levels",
    "surface",
    "survival",
    "threshold_stability",
    "tree",
]
