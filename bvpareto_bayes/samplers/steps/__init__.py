"""The samplers as PyMC step methods. Importing them lets ``pm.sample`` choose one where NUTS would fail."""

from typing import Any

import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence
from pytensor.tensor import TensorVariable

from bvpareto_bayes.samplers.steps.base import FlatStep, Variables
from bvpareto_bayes.samplers.steps.collapsed import CollapsedSlice, Origin
from bvpareto_bayes.samplers.steps.importance import ImportanceSampling as ImportanceSampling
from bvpareto_bayes.samplers.steps.lindley import Lindley as Lindley
from bvpareto_bayes.samplers.steps.lindley import lindley_estimate as lindley_estimate
from bvpareto_bayes.samplers.steps.slices import DiscontinuousSlice as DiscontinuousSlice
from bvpareto_bayes.samplers.steps.slices import StepOutSlice


class _AcrossJumps(BlockedStep):
    """Claims the variables whose density jumps, and gives them to the fastest slice sampler that holds for them."""

    name = StepOutSlice.name

    def __new__(cls, vars: Variables, model: pm.Model, **options: Any) -> FlatStep:
        general = options.keys() - {"initial_point", "compile_kwargs"} or CollapsedSlice.obstacle(model, vars)
        return (StepOutSlice if general else CollapsedSlice)(vars, model=model, **options)

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool) -> Competence:
        jumps = getattr(Origin.of(var) or var.owner.op, "jumps", False)
        return Competence.IDEAL if jumps else Competence.INCOMPATIBLE


STEP_METHODS.append(_AcrossJumps)
