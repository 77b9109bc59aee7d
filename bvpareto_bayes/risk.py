"""Tail risk from a posterior: the public names of `bvpareto_bayes.analysis.risk`."""

from bvpareto_bayes.analysis.risk import *  # noqa: F403
from bvpareto_bayes.analysis.risk import __all__ as __all__
