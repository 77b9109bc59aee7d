"""Samplers: the compiled kernels behind `fit`, and step methods for ``pm.sample(step=...)``."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bvpareto_bayes.samplers.steps.collapsed import CollapsedSlice
    from bvpareto_bayes.samplers.steps.importance import ImportanceSampling
    from bvpareto_bayes.samplers.steps.lindley import Lindley, lindley_estimate
    from bvpareto_bayes.samplers.steps.slices import DiscontinuousSlice, StepOutSlice

__all__ = ["CollapsedSlice", "DiscontinuousSlice", "ImportanceSampling", "Lindley", "StepOutSlice", "lindley_estimate"]


def __getattr__(name: str) -> Any:
    # The steps import PyMC, which the compiled path never needs.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    modules = (
        import_module(f"{__name__}.steps.{module}") for module in ("slices", "collapsed", "importance", "lindley")
    )
    return next(getattr(module, name) for module in modules if hasattr(module, name))


def __dir__() -> list[str]:
    return __all__
