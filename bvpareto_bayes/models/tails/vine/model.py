"""A tail model of three or more columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NoReturn, Self

import numpy as np

from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.models import prior_sets
from bvpareto_bayes.models.covariates.terms import Terms
from bvpareto_bayes.models.estimate import Stopping
from bvpareto_bayes.models.law import Law
from bvpareto_bayes.models.model import Run
from bvpareto_bayes.models.parameters import Parameter, Values, by_chain
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.models.tails.base import TailModel
from bvpareto_bayes.models.tails.family import AVERAGE, Family, family_named
from bvpareto_bayes.models.tails.margins import Margin
from bvpareto_bayes.models.tails.ranks import Ranks
from bvpareto_bayes.models.tails.vine.copula import VineCopula
from bvpareto_bayes.models.tails.vine.growing import GRID
from bvpareto_bayes.models.tails.vine.law import DRAW, Vine, VineLaw
from bvpareto_bayes.models.tails.vine.own_rows import MOST_ROWS, OwnRows
from bvpareto_bayes.models.tails.vine.stages import staged
from bvpareto_bayes.models.tails.vine.structure import Choice, Selection, Structure, choices_of
from bvpareto_bayes.priors import SIGNED_UNIT, Uniform
from bvpareto_bayes.records.empirical import completed, unrounded
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.support.types import PriorChoices

CHOSEN = "pair_copula"
"""The variable that says which of the choices each edge has."""

_STAGES = "it is made in stages, one column and then one tree at a time. Its intervals allow for every stage."
_EVENTS = " The rows that were not selected are simulated from a first fit, and their number is taken as known."
_ENTRIES = " Entry points are allowed for by weighing the rows, and the weights are taken as known."
_NO_WHOLE = "is for one or two columns: a vine is fitted in stages, with no one likelihood to work on."


def _families(name: str, margin: type[Margin], copula: VineCopula) -> tuple[Family]:
    return (Family(name, margin, copula.structure.columns, copula, Vine),)


def unfitted(name: str, margin: type[Margin], columns: int, families: Sequence[str]) -> tuple[Family]:
    return _families(name, margin, VineCopula(Structure(columns), choices_of(families)))


def restored(margin: type[Margin], columns: int, stored: Mapping[str, Any]) -> tuple[Family]:
    """The families that `VineModel.stored` describes."""
    vine = stored["vine"]
    structure = Structure(columns, tuple(map(tuple, vine["edges"])), tuple(vine["dependent"]))
    selection = vine.get("selection") and Selection(*vine["selection"][:2], *map(np.array, vine["selection"][2:]))
    return _families(
        stored["family"],
        margin,
        VineCopula(structure, [Choice(*each) for each in vine["choices"]], selection=selection),
    )


@dataclass(frozen=True, eq=False)
class VineModel(TailModel):
    """Until it is fitted its vine has no edges. ``zeta`` is a share of the fitted rows, even of selected ones."""

    lacks_density = "a vine is fitted in stages"
    law_class: ClassVar = VineLaw

    @property
    def copula(self) -> VineCopula:
        return self.families[0].copula

    @property
    def separate_fits(self) -> int:
        return self.sample.margins

    @property
    def is_selected(self) -> bool:
        return False

    @property
    def own_parameters(self) -> dict[str, Parameter]:
        return super().own_parameters | {"tau": Parameter(SIGNED_UNIT, ("edge",))}

    @property
    def coords(self) -> dict[str, list[str]]:
        structure, labels = self.copula.structure, []
        for edge in structure.dependent:
            pair, given = ([self.names[j] for j in own] for own in (structure.pair(edge), structure.given(edge)))
            between = ", ".join(given) if len(given) < 3 else f"{len(given)} others"
            labels.append(" and ".join(pair) + f" given {between}" * bool(given))
        return super().coords | {"edge": labels}

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        return super().dims | {CHOSEN: ("edge",)}

    def default_priors(self) -> PriorSet:
        return {**super().default_priors(), "tau": (Uniform(),)}

    def with_priors(self, given: "PriorChoices | None" = None) -> Self:
        found = super().with_priors(given)
        if not prior_sets.is_builtin({"tau": found.priors["tau"]}):
            raise MethodError("A vine's prior for tau must come from bv.priors. It applies to the first tree.")
        return found

    def stored(self) -> dict[str, Any]:
        copula = self.copula
        vine = {"edges": copula.structure.edges, "dependent": copula.structure.dependent, "choices": copula.choices}
        return super().stored() | {"vine": vine | {"selection": copula.selection}}

    @cached_property
    def ranks(self) -> Ranks:
        return replace(super().ranks, by_copula=False)

    def law(self, values: Values) -> Law:
        tau, chosen = (values[name].reshape(-1, values["tau"].shape[-1]) for name in ("tau", CHOSEN))
        copula = replace(self.copula, chosen=chosen.astype(int), tau=tau)
        if not self.margin.is_whole:
            below = 1 - values["zeta"].reshape(len(tau), -1).T
            own_rows = OwnRows(below, lambda: self._positions(law[:1], below[:, :1]), copula.random)
            copula = replace(copula, own_rows=own_rows)
        own = {name: x for name, x in values.items() if name not in ("tau", CHOSEN)}
        own[DRAW] = np.arange(len(tau)).reshape(values["tau"].shape[:-1])
        law = self.law_of(_families(self.name, self.margin, copula), own)
        return law

    def _positions(self, law: Law, below: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`OwnRows.fitted`, by the law at one draw. A row has the same place among the ties of each of its columns.

        A column gives none if over a tenth of its values lie in wide intervals below the threshold.
        """
        sample, rows = unrounded(self.sample), subsample(np.arange(self.sample.rows), MOST_ROWS)
        values, weights = completed(sample)
        by_row, nudges = self.of_rows(rows).by_row(law), 1e-9 * self.spread
        within = np.random.default_rng(0).uniform(0.01, 0.99, len(rows))
        found = np.empty((sample.margins, len(rows)))
        for j, x in enumerate(values[rows].T):
            reached, exceeded = (by_row.marginal(j).sf(x + side * nudges[j])[0] for side in (-1, 1))
            found[j] = 1 - exceeded - within * (reached - exceeded)
        (lower, upper), gaps = sample.ends, sample.absent
        vague = sample.unseen & ~gaps & (lower < sample.floors) & (upper > sample.origin + nudges)
        return np.where((gaps | (vague.mean(axis=0) > 0.1))[rows].T, np.nan, found / below), weights[rows]

    def column(self, j: int) -> TailModel:
        """One column alone. Entry points give way to the weights that undo them."""
        sample, count = self.sample, self.sample.margins
        priors = {name: group for name, group in self.priors.items() if name != "tau"}
        for name in (name for name, group in priors.items() if len(group) > 1):
            size = len(priors[name]) // count
            priors[name] = (
                priors[name][j * size : (j + 1) * size] if name in self.terms.parameters else priors[name][j::count]
            )
        model = TailModel(
            replace(sample.column(j), truncated=None),
            (family_named(AVERAGE, self.margin),),
            ((),),
            priors,
            knots=self.knots[:, [j * bool(len(self.knots))]],
            anchor=None if self.anchor is None else self.anchor[[j]],
            trend=self.trend and type(self.trend)(*(x[[j]] for x in self.trend)),
            weights=self._entering,
            views=tuple(view._replace(column=0) for view in self.views if view.column == j),
        )
        return replace(model, terms=Terms.of(self.terms.every, model.links, model.coords)) if self.terms else model

    @cached_property
    def _entering(self) -> np.ndarray | None:
        """Scaled so that the rows above the thresholds count for their effective sample size."""
        if self.sample.truncated is None:
            return None
        weights = completed(self.sample)[1]
        high = weights[self.sample.exceeding.any(axis=1)]
        return weights * high.sum() / (high @ high)

    def sampled(self, settings: Settings, rng: np.random.Generator, run: Run) -> tuple[Self, Draws]:
        (prior,), choices, tau = self.priors["tau"], self.copula.choices, np.tanh(GRID)
        (least, most), density = prior.within(SIGNED_UNIT), prior.terms(SIGNED_UNIT).log_density
        with np.errstate(all="ignore"):
            densities = np.where((least < tau) & (tau < most), np.exp(density(np, tau)), 0.0)
        columns = [self.column(j) for j in range(self.sample.margins)]
        values, found, trouble = staged(self.sample, columns, choices, densities, settings, rng, run)
        values |= {"tau": found.tau, CHOSEN: found.chosen}
        model = replace(self, families=_families(self.name, self.margin, found))
        how = _STAGES + _EVENTS * bool(found.selection) + _ENTRIES * (self._entering is not None)
        meanings = {CHOSEN: [choice.label for choice in choices]}
        return model, Draws(by_chain(values, settings.chains), approximation=how, trouble=trouble, meanings=meanings)

    def first_tree(self) -> list[tuple[int, int]]:
        return list(self.copula.structure.edges[: self.sample.margins - 1])

    def edge_probabilities(self, values: Values) -> dict[str, np.ndarray]:
        families = np.array([choice.family for choice in self.copula.choices])
        return {
            name: np.isin(values[CHOSEN], np.flatnonzero(families == name)).mean(axis=0)
            for name in dict.fromkeys(families.tolist())
        }

    def margin_lines(self) -> list[str]:
        structure, knots = self.copula.structure, len(self.knots)
        trees = 1 + len(structure.given(structure.dependent[-1])) if structure.dependent else 0
        return [
            f"margins: {self.margin.name}" + f", with {knots} knot{'s' * (knots > 1)} in each column" * bool(knots),
            f"vine: {len(structure.dependent):,} dependent edges in {trees} tree{'s' * (trees != 1)}",
        ]

    def targets(self, collapse: bool = True, priors: bool = True) -> NoReturn:
        raise MethodError(f"This {_NO_WHOLE}")

    def pymc(self) -> NoReturn:
        raise MethodError(f"A PyMC model of a tail {_NO_WHOLE} Use bv.fit.")

    def estimate(self, method: str, stopping: Stopping) -> NoReturn:
        raise MethodError(f"mle of a tail {_NO_WHOLE} Use bv.fit.")
