"""Figures of a result. Each function draws on the Matplotlib axes ``ax``, or on a new figure, and returns the axes."""

from bvpareto_bayes.plots.curves import joint_exceedance_curves, return_curves
from bvpareto_bayes.plots.dependence import chi, chi_bar, chi_matrix, given_extreme, tree
from bvpareto_bayes.plots.groups import pooling, site_map
from bvpareto_bayes.plots.joint import data, densities, density, surface
from bvpareto_bayes.plots.margins import qq, return_levels, survival
from bvpareto_bayes.plots.parameters import effect, intervals, prior_and_posterior
from bvpareto_bayes.plots.thresholds import mean_residual_life, parameter_stability, threshold_stability
from bvpareto_bayes.plots.years import annual_loss, counts, events

__all__ = [
    "annual_loss",
    "chi",
    "chi_bar",
    "chi_matrix",
    "counts",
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
    "pooling",
    "prior_and_posterior",
    "qq",
    "return_curves",
    "return_levels",
    "site_map",
    "surface",
    "survival",
    "threshold_stability",
    "tree",
]
