"""Which kind of model each family is. A kind's folder is imported only when one of its families is asked for."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bvpareto_bayes.errors import one_of

if TYPE_CHECKING:
    from bvpareto_bayes.models.frozen import Frozen
    from bvpareto_bayes.models.model import Model

AUTO, TAIL = "auto", "tail"

_SHOCKS = ("marshall-olkin", "block-basu", "geometric-marshall-olkin", "geometric-block-basu", "burr3")
COPULAS = (
    "logistic",
    "mardia",
    "gaussian",
    "inverted-logistic",
    "frank",
    "student",
    "asymmetric-logistic",
    "husler-reiss",
    "mixture",
    "inverted-asymmetric-logistic",
    "clayton",
)
"""The pair copulas. The family ``"tail"`` is their average."""

_TAILS = (TAIL, *COPULAS)
FAMILIES = dict.fromkeys((AUTO, *_SHOCKS), "shocks") | dict.fromkeys(_TAILS, "tails") | {"lomax": "lomax"}
"""Each family's folder, in which ``model.MODEL`` and ``frozen.FROZEN`` are its classes."""

PARAMETERS = (
    "alpha",
    "mu",
    "sigma",
    "theta",
    "c",
    "beta",
    "threshold",
    "zeta",
    "xi",
    "tau",
    "df",
    "contrast",
    "balance",
    "share",
)
"""The names that a specification may give a value or a prior."""


def _part(family: object, module: str) -> Any:
    folder = FAMILIES[one_of("family", family, FAMILIES)]
    return getattr(import_module(f"{__package__}.{folder}.{module}"), module.upper())


def model_class(family: object) -> "type[Model]":
    return _part(family, "model")


def frozen_class(family: object) -> "type[Frozen]":
    return _part(family, "frozen")
