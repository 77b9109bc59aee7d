"""The built-in priors: the public names of `bvpareto_bayes.models.priors`."""

from bvpareto_bayes.models.priors import *  # noqa: F403
from bvpareto_bayes.models.priors import __all__ as __all__
