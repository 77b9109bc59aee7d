"""The bundled data sets: the public names of `bvpareto_bayes.data.datasets`."""

from bvpareto_bayes.data.datasets import *  # noqa: F403
from bvpareto_bayes.data.datasets import __all__ as __all__
