"""Samplers: the compiled kernels behind `fit`, and step methods for ``pm.sample(step=...)``."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bvpareto_bayes.samplers.steps import (
        CollapsedSlice,
        DiscontinuousSlice,
        ImportanceSampling,
        Lindley,
        StepOutSlice,
        lindley_estimate,
    )

__all__ = ["CollapsedSlice", "DiscontinuousSlice", "ImportanceSampling", "Lindley", "StepOutSlice", "lindley_estimate"]


def __getattr__(name: str) -> Any:
    # The steps import PyMC, which the compiled path never needs.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.steps"), name)


def __dir__() -> list[str]:
    return __all__
