"""What a simulation study needs to know of a kind of model: a true distribution, and the fit that goes with it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.frozen import Frozen
from bvpareto_bayes.models.parameters import Parameter, Values
from bvpareto_bayes.models.prior_sets import PriorSet, resolve
from bvpareto_bayes.support.types import PriorChoices, Table

AnyFrozen = TypeVar("AnyFrozen", bound=Frozen)


@dataclass(frozen=True)
class Experiment(ABC, Generic[AnyFrozen]):
    """``law`` gives the data, and ``options`` are the arguments of `fit` for them."""

    law: AnyFrozen
    options: dict[str, Any]

    def usual_options(self) -> dict[str, Any]:
        """The arguments of `fit` that follow from a frozen distribution alone."""
        return {}

    def checked_options(self) -> dict[str, Any]:
        """The options, if the parameters that they fit have true values."""
        if self.options.keys() & {"threshold", "threshold_quantile"}:
            raise OptionError("A threshold changes the true parameters, so a simulated model cannot have one.")
        return self.options

    def simulate(self, rows: int, rng: np.random.Generator) -> Table:
        """One data set."""
        return self.law.rvs(rows, rng)

    def truth(self) -> Values:
        """The true value of each variable of a posterior."""
        return self.law.values

    @abstractmethod
    def parameters(self) -> dict[str, Parameter]:
        """Those that the fit will estimate."""

    @abstractmethod
    def default_priors(self) -> PriorSet:
        """For calibration. The usual ones follow the data, so cannot come before them; these follow the law."""

    def calibration_priors(self, given: "PriorChoices | None") -> PriorSet:
        """The priors to draw from and to fit with."""
        return resolve(given, self.parameters(), self.law.coords, self.default_priors(), self.law.takes)

    def truth_at(self, drawn: Values) -> Values:
        """The law's parameters, when the estimated ones have been drawn from their priors."""
        return self.law.values | drawn
