"""The samplers as PyMC step methods."""

from pymc.step_methods import STEP_METHODS

from bvpareto_bayes.samplers.steps.collapsed import CollapsedSlice
from bvpareto_bayes.samplers.steps.importance import ImportanceSampling
from bvpareto_bayes.samplers.steps.lindley import Lindley, lindley_estimate
from bvpareto_bayes.samplers.steps.slices import DiscontinuousSlice, StepOutSlice

__all__ = ["CollapsedSlice", "DiscontinuousSlice", "ImportanceSampling", "Lindley", "StepOutSlice", "lindley_estimate"]

# They claim only the variables that `build_model` tags for them, where NUTS would fail.
STEP_METHODS.extend([CollapsedSlice, StepOutSlice])
