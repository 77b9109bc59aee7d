"""`TailParameters`: what a tail model estimates, under which priors, and from which start."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import cycle, islice
from typing import Any, Self

import numpy as np

from bvpareto_bayes import priors
from bvpareto_bayes.models.covariates.terms import Link
from bvpareto_bayes.models.parameters import Parameter, Values
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.models.tails.family import parameters_of
from bvpareto_bayes.models.tails.marginals import QUIET
from bvpareto_bayes.models.tails.margins import NATURAL_SHAPE, STEP, VAST
from bvpareto_bayes.models.tails.ranks import BODY, LEVEL, PRIOR_VALUES, SPREAD
from bvpareto_bayes.models.tails.rows import TailRows
from bvpareto_bayes.models.tails.views import INDEX, LEVELS, with_index
from bvpareto_bayes.priors import Beta, LogNormal
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.support.types import PriorChoices

_APART = 0.015
"""The prior sd of how far the yearly trend of some sizes lies from that of all."""


class TailParameters(TailRows):
    """They follow from the declarations of its margin and its copulas."""

    @property
    def own_parameters(self) -> dict[str, Parameter]:
        """Those that all its families have."""
        every, count = parameters_of(self.families, len(self.knots)), sum(map(len, self.levels))
        found = {name: x for name, x in every.items() if all(name in each.parameters for each in self.families)}
        if count:
            found[BODY] = Parameter(priors.UNIT, ("level",), count)
        if self.has_quiet:
            found[QUIET] = Parameter(priors.POSITIVE)
        return found

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self.own_parameters | self.terms.parameters

    @property
    def coords(self) -> dict[str, list[str]]:
        named = zip(self.sample.columns, self.levels, strict=True)
        levels = [f"{name}<={level:g}" for name, own in named for level in own]
        found = {
            "margin": list(self.sample.columns),
            "level": levels,
            "knot": [f"{k + 1}" for k in range(len(self.knots))],
        }
        return {dim: labels for dim, labels in found.items() if labels} | self.terms.coords

    @property
    def links(self) -> dict[str, Link]:
        above, found = self.sample.exceeding, {}
        for name, each in self.families[0].parameters.items():
            if each.takes_terms and name in self.margin.parameters:
                units = tuple((2 * self.spread).tolist()) if each.is_location and not each.link else ()
                telling, multiplies = above & ~(self.sample.flags & each.of_excesses), each.link == priors.POSITIVE
                found[name] = Link(("margin",), telling, False, units, multiplies, each.among_groups)
            elif each.takes_terms:
                found[name] = Link((), above.max(axis=1, keepdims=True))
        if any(self.levels):
            for name, unit in ((LEVEL, 1.0), (SPREAD, 0.3)):
                found[name] = Link(("margin",), ~above, units=(unit,) * len(self.names))
        return found

    def _declared(self, what: str) -> dict[str, Any]:
        """The ``prior`` or the ``start`` of each component of the families' parameters."""
        found, sizes = {}, parameters_of(self.families, len(self.knots))
        for family in self.families[::-1]:
            for name, declared in family.parameters.items():
                each, columns = getattr(declared, what), islice(cycle(self.excesses), sizes[name].size)
                found[name] = tuple(each(column) if callable(each) else each for column in columns)
        return found

    def default_priors(self) -> PriorSet:
        """Of selected events, ``zeta`` is a share of rows that nobody saw: more than the events, fewer than the steps.

        The data fix the columns' ratio, so their priors multiply. That product spans the range on a log scale.
        """
        found = self._declared("prior")
        if self.sample.calendar and self.sample.calendar.run_length:
            found["xi"] = tuple(
                NATURAL_SHAPE if x.reach < VAST else own for x, own in zip(self.excesses, found["xi"], strict=True)
            )
        if self.is_selected:
            found["zeta"] = tuple(
                Beta(0.5, max(np.sqrt(self.sample.series_length / count) / 4, 1.5)) for count in self.exceedances
            )
        body = (Beta(PRIOR_VALUES * left, PRIOR_VALUES) for own in self.levels for left in range(len(own), 0, -1))
        return found | {BODY: tuple(body), QUIET: (LogNormal(0, 3),)}

    def with_priors(self, given: "PriorChoices | None" = None) -> Self:
        every = parameters_of(self.families, len(self.knots)) | self.parameters
        own = (
            {name: x for name, x in given.items() if name not in (LEVELS, INDEX)}
            if isinstance(given, Mapping)
            else given
        )
        resolved = self.terms.resolve(
            own, every, self.coords, self.default_priors(), (BODY, QUIET, STEP, LEVELS, INDEX)
        )
        resolved = with_index(resolved, given or {}, self.names)
        return replace(self, priors={**resolved, **self._inflation_priors(resolved, given or {})})

    def _inflation_priors(self, usual: PriorSet, given: PriorChoices) -> PriorSet:
        """Where the counts have told of the inflation, the values of every size are likely to follow it."""
        found: dict[str, list] = {}
        for j, k in np.argwhere(self.trend.error) if self.trend else ():
            assert self.trend is not None
            term, spread = self.terms.derived["threshold"].terms[k], np.hypot(_APART, self.trend.error[j, k] / 2)
            for name, design in self.terms.designs.items():
                if name in ("sigma", "zeta", LEVEL, SPREAD) and term in design.terms and f"{name}_effect" not in given:
                    own = found.setdefault(f"{name}_effect", list(usual[f"{name}_effect"]))
                    centre = self.trend.stretch[j, k] * (name == "sigma")
                    own[j * len(design.terms) + design.terms.index(term)] = priors.Normal(centre, spread)
        return {name: tuple(each) for name, each in found.items()}

    @property
    def added_errors(self) -> Values:
        """``sigma_effect`` is of the scale at a threshold that moves with the true inflation, not its estimate."""
        if self.trend is None or not self.trend.error.any() or "sigma" not in self.terms.designs:
            return {}
        errors = dict(zip(self.terms.derived["threshold"].terms, self.trend.error.T, strict=True))
        nothing = np.zeros(self.sample.margins)
        return {"sigma_effect": np.transpose([errors.get(term, nothing) for term in self.terms.designs["sigma"].terms])}

    def own_start(self) -> Values:
        """Rough parameters under which every row is possible."""
        shapes = {name: [len(self.coords[dim]) for dim in each.dims] for name, each in self.own_parameters.items()}
        starts = self._declared("start")
        found = {name: np.reshape(starts[name], shape) for name, shape in shapes.items() if name in starts}
        if "tau" in self.terms.designs and not self.is_selected:
            # From far off, a first step in the effects can take some rows to where tau stops at 0, and nothing slopes.
            from scipy.stats import kendalltau

            rough = np.nan_to_num(kendalltau(*subsample(self.sample.typical).T).statistic)
            found["tau"] = np.array(np.clip(rough, 0.05, 0.9))
        if any(self.levels):
            found[BODY] = self.ranks.guess()
        if self.has_quiet:
            found[QUIET] = np.array((self.quiet.sum() + 1) / self.exceedances.sum())
        return found

    def start(self) -> Values:
        return self.own_start() | self.terms.start()
