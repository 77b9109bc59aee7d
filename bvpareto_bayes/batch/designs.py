"""Simulation designs: true parameters, a number of rows, and the data that they give."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.inference.distribution import frozen
from bvpareto_bayes.models.frozen import Frozen
from bvpareto_bayes.models.parameters import flatten, labelled_components
from bvpareto_bayes.records.grid import round_to
from bvpareto_bayes.records.labels import per_column
from bvpareto_bayes.support.arguments import whole_number
from bvpareto_bayes.support.limits import MAX_ROWS
from bvpareto_bayes.support.types import Table


@dataclass(frozen=True)
class Design:
    """One case of a study. Where the samples are separate, ``rows`` is the size of each.

    Attributes
    ----------
    options
        The model that is fitted, as keyword arguments of `fit`.
    """

    name: str
    family: str
    truth: dict[str, Any]
    rows: int
    resolution: list[float] | None
    options: dict[str, Any]

    @property
    def case(self) -> str:
        """Names the design among its model's others."""
        stop_after = self.options.get("stop_after")
        return f"{self.name}-{self.rows}" + (f"-{stop_after}" if stop_after else "")

    @property
    def law(self) -> Frozen:
        return frozen(self.family, self.truth)

    def simulate(self, rng: np.random.Generator) -> Table:
        """One data set."""
        data = self.law.data_set(self.rows, rng)
        return data if self.resolution is None else round_to(np.asarray(data), np.array(self.resolution))

    def true_values(self) -> dict[str, float]:
        """Every parameter, labelled as in `summary`."""
        law, truth = self.law, self.law.truth(self.options)
        labels = labelled_components({name: law.dims[name] for name in truth}, law.coords)
        return dict(zip(labels, flatten(truth).tolist(), strict=True))


def designs_of(name: str, simulate: Mapping[str, Any], fitted: Mapping[str, Any]) -> list[Design]:
    """The designs of a ``[simulate]`` table and the options of its fit: one for each of its numbers of rows."""
    truth, options = dict(simulate), dict(fitted)
    family, resolution = truth.pop("family", options["family"]), truth.pop("resolution", None)
    if "rows" not in truth:
        raise OptionError("The key rows is missing.")
    sizes = [whole_number("rows", rows, 2, MAX_ROWS) for rows in np.atleast_1d(truth.pop("rows")).tolist()]
    stops = np.atleast_1d(truth.pop("stop_after", options.pop("stop_after", None))).tolist()
    if not sizes or len(stops) not in (1, len(sizes)):
        raise OptionError("rows must hold at least one number, and stop_after one for all or one for each.")
    law = frozen(family, truth)
    options = law.study_options(options)
    if resolution is not None:
        resolution = per_column("resolution", resolution, law.columns, least=0).tolist()
        options.setdefault("resolution", resolution)
    designs = [
        Design(name, family, truth, rows, resolution, options | ({"stop_after": stop} if stop else {}))
        for rows, stop in zip(sizes, stops * (len(sizes) // len(stops)), strict=True)
    ]
    if len({design.case for design in designs}) < len(designs):
        raise OptionError("rows lists the same case twice.")
    return designs
