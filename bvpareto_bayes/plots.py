"""Figures of a posterior: the public names of `bvpareto_bayes.analysis.plots`."""

from bvpareto_bayes.analysis.plots import *  # noqa: F403
from bvpareto_bayes.analysis.plots import __all__ as __all__
