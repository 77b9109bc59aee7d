"""Simulation designs: true parameters, a number of rows, and the data that they give."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.lomax import formulas as lomax
from bvpareto_bayes.models.shocks.formulas.simulation import round_to
from bvpareto_bayes.models.shocks.frozen import Distribution, distribution
from bvpareto_bayes.support.arguments import per_margin, whole_number
from bvpareto_bayes.support.limits import MAX_ROWS

if TYPE_CHECKING:
    from bvpareto_bayes.batch.specifications import Model


@dataclass(frozen=True)
class Design:
    """One case of a study. For Lomax samples, ``rows`` is the size of each group.

    Attributes
    ----------
    options
        The model that is fitted, as keyword arguments of `fit`.
    """

    name: str
    family: str
    truth: dict[str, Any]
    rows: int
    resolution: Any
    options: dict[str, Any]

    @property
    def case(self) -> str:
        """Names the design among its model's others."""
        stop_after = self.options.get("stop_after")
        return f"{self.name}-{self.rows}" + (f"-{stop_after}" if stop_after else "")

    def law(self) -> Distribution:
        return distribution(self.family, **self.truth)

    def simulate(self, rng: np.random.Generator) -> Any:
        """One data set."""
        if self.family == "lomax":
            times = lomax.draw(
                np.array(self.truth["alpha"]), np.array(self.truth["beta"]), (self.rows, len(self.groups)), rng
            )
            return pd.DataFrame({"time": times.ravel(), "group": np.tile(self.groups, self.rows)})
        rows = self.law().rvs(self.rows, rng)
        return (
            rows if self.resolution is None else round_to(rows, per_margin("resolution", self.resolution, 2, least=0))
        )

    @property
    def groups(self) -> list[str]:
        """The Lomax groups' labels, in sorted order."""
        count = len(self.truth["alpha"])
        return [f"g{i + 1:0{len(str(count))}}" for i in range(count)]

    def true_values(self) -> dict[str, float]:
        """Every parameter, labelled as in `summary`."""
        if self.family == "lomax":
            beta = np.array(self.truth["beta"], dtype=float)
            vectors, margins = {"alpha": self.truth["alpha"], "beta": beta, "sigma": 1 / beta}, self.groups
        else:
            vectors, margins = self.law().params._asdict(), [f"x{j + 1}" for j in range(len(self.truth["alpha"]) - 1)]
        values: dict[str, float] = {}
        for name, vector in vectors.items():
            if np.ndim(vector):
                labels = ["common", *margins][-len(vector) :]
                values |= {f"{name}[{label}]": float(value) for label, value in zip(labels, vector, strict=True)}
            elif vector is not None:
                values[name] = float(vector)
        return values


def designs_of(model: "Model") -> list[Design]:
    """A model's designs, one for each of its numbers of rows."""
    truth, options = dict(model.simulate), dict(model.options)
    family, resolution = truth.pop("family", options["family"]), truth.pop("resolution", None)
    for key in ("rows", "alpha", *["beta"] * (family == "lomax")):
        if key not in truth:
            raise OptionError(f"The key {key} is missing.")
    if options.keys() & {"threshold", "threshold_quantile"}:
        raise OptionError("A threshold changes the true parameters, so a simulated model cannot have one.")
    sizes = [whole_number("rows", rows, 2, MAX_ROWS) for rows in np.atleast_1d(truth.pop("rows")).tolist()]
    stops = np.atleast_1d(truth.pop("stop_after", options.pop("stop_after", None))).tolist()
    if not sizes or len(stops) not in (1, len(sizes)):
        raise OptionError("rows must hold at least one number, and stop_after one for all or one for each.")
    takes = {"alpha", "beta"} if family == "lomax" else {"alpha", "mu", "sigma", "theta", "c"}
    if extra := truth.keys() - takes:
        raise OptionError(f"The {family} family has no parameter {', '.join(sorted(extra))}.")
    if family == "lomax":
        count = np.size(truth["alpha"])
        truth = {name: per_margin(name, value, count, positive=True).tolist() for name, value in truth.items()}
    else:
        distribution(family, **truth)
    if resolution is not None:
        options.setdefault("resolution", per_margin("resolution", resolution, 2, least=0).tolist())
    designs = [
        Design(model.name, family, truth, rows, resolution, options | ({"stop_after": stop} if stop else {}))
        for rows, stop in zip(sizes, stops * (len(sizes) // len(stops)), strict=True)
    ]
    if len({design.case for design in designs}) < len(designs):
        raise OptionError("rows lists the same case twice.")
    return designs
