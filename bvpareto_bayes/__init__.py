"""Bayesian inference for heavy-tailed quantities hit by common shocks.

Every name is imported on first use, so that ``import bvpareto_bayes`` is instant and only what needs PyMC loads it.
"""

from importlib import import_module

TYPE_CHECKING = False
if TYPE_CHECKING:
    from bvpareto_bayes import datasets as datasets
    from bvpareto_bayes import errors as errors
    from bvpareto_bayes import plots as plots
    from bvpareto_bayes import priors as priors
    from bvpareto_bayes import risk as risk
    from bvpareto_bayes import samplers as samplers
    from bvpareto_bayes.analysis.checks import check as check
    from bvpareto_bayes.analysis.comparison import compare as compare
    from bvpareto_bayes.analysis.evidence import log_evidence as log_evidence
    from bvpareto_bayes.analysis.losses import bayes_estimate as bayes_estimate
    from bvpareto_bayes.analysis.pointwise import add_log_likelihood as add_log_likelihood
    from bvpareto_bayes.analysis.predictive import posterior_predictive as posterior_predictive
    from bvpareto_bayes.analysis.report import report as report
    from bvpareto_bayes.analysis.summaries import hpd as hpd
    from bvpareto_bayes.analysis.summaries import summary as summary
    from bvpareto_bayes.batch.many import fit_many as fit_many
    from bvpareto_bayes.batch.studies import study as study
    from bvpareto_bayes.data.events import decluster as decluster
    from bvpareto_bayes.data.reading import read_table as read_table
    from bvpareto_bayes.families.frozen import distribution as distribution
    from bvpareto_bayes.families.lomax import failure_counts as failure_counts
    from bvpareto_bayes.fitting import build_model as build_model
    from bvpareto_bayes.fitting import fit as fit
    from bvpareto_bayes.fitting import fit_lomax as fit_lomax
    from bvpareto_bayes.maximum_likelihood import mle as mle
    from bvpareto_bayes.maximum_likelihood import mle_lomax as mle_lomax
    from bvpareto_bayes.models.distributions import BivariateBurrIII as BivariateBurrIII
    from bvpareto_bayes.models.distributions import BlockBasuPareto as BlockBasuPareto
    from bvpareto_bayes.models.distributions import GeometricBlockBasuPareto as GeometricBlockBasuPareto
    from bvpareto_bayes.models.distributions import GeometricMarshallOlkinPareto as GeometricMarshallOlkinPareto
    from bvpareto_bayes.models.distributions import Lomax as Lomax
    from bvpareto_bayes.models.distributions import MarshallOlkinPareto as MarshallOlkinPareto
    from bvpareto_bayes.storage import load as load
    from bvpareto_bayes.storage import save as save

__version__ = "0.1.0"

_MODULES = ["datasets", "errors", "plots", "priors", "risk", "samplers"]
_NAMES = {
    "analysis.checks": ["check"],
    "analysis.comparison": ["compare"],
    "analysis.evidence": ["log_evidence"],
    "analysis.losses": ["bayes_estimate"],
    "analysis.pointwise": ["add_log_likelihood"],
    "analysis.predictive": ["posterior_predictive"],
    "analysis.report": ["report"],
    "analysis.summaries": ["hpd", "summary"],
    "batch.many": ["fit_many"],
    "batch.studies": ["study"],
    "data.events": ["decluster"],
    "data.reading": ["read_table"],
    "families.frozen": ["distribution"],
    "families.lomax": ["failure_counts"],
    "fitting": ["build_model", "fit", "fit_lomax"],
    "maximum_likelihood": ["mle", "mle_lomax"],
    "models.distributions": [
        "BivariateBurrIII",
        "BlockBasuPareto",
        "GeometricBlockBasuPareto",
        "GeometricMarshallOlkinPareto",
        "Lomax",
        "MarshallOlkinPareto",
    ],
    "storage": ["load", "save"],
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}

__all__ = sorted([*_MODULES, *_HOMES])


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
