"""Figures of a result. Each function draws on the Matplotlib axes ``ax``, or on a new figure, and returns the axes."""

from bvpareto_bayes.plots.joint import data, density, surface
from bvpareto_bayes.plots.margins import qq, survival
from bvpareto_bayes.plots.parameters import intervals
from bvpareto_bayes.plots.stability import threshold_stability

__all__ = ["data", "density", "intervals", "qq", "surface", "survival", "threshold_stability"]
