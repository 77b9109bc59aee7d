"""Experts' views of a tail: priors on its return levels and on its index."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from bvpareto_bayes import priors
from bvpareto_bayes.errors import OptionError, one_of
from bvpareto_bayes.models.model import View
from bvpareto_bayes.models.occurrence import Occurrence
from bvpareto_bayes.models.prior_sets import PriorSet
from bvpareto_bayes.priors import Gamma, LogNormal, Normal, Prior, StudentT, TailIndex
from bvpareto_bayes.records.time.calendar import AMOUNT, YEAR
from bvpareto_bayes.support.arguments import listed, one_number

if TYPE_CHECKING:
    from bvpareto_bayes.models.tails.base import TailModel

LEVELS, INDEX = "return_level", "tail_index"


def _parsed(given: Any) -> Any:
    return priors.parse(given) if isinstance(given, str) else given


def _by_column(what: str, given: Any, names: tuple[str, ...], *kinds: type[Prior]) -> Iterator[tuple[int, Prior]]:
    """From one prior for all the columns, one for each, or some by name."""
    if not isinstance(given := _parsed(given), Mapping):
        each = listed(given) * (1 if isinstance(given, list | tuple) else len(names))
        if len(each) != len(names):
            raise OptionError(f"{what} takes one prior, or one for each of {len(names)} column(s), not {len(each)}.")
        given = dict(zip(names, each, strict=True))
    for name, prior in given.items():
        j = names.index(one_of(f"column in the prior of {what}:", str(name), names))
        if not isinstance(prior := _parsed(prior), kinds):
            allowed = ", ".join(kind.__name__ for kind in kinds)
            raise OptionError(f"The prior of {what} must be one of bv.priors' {allowed}, not {prior!r}.")
        yield j, prior


def with_index(chosen: PriorSet, given: Mapping[str, Any], names: tuple[str, ...]) -> PriorSet:
    """With any prior on the tail index in place of that on ``xi``."""
    if INDEX not in given:
        return chosen
    if "xi" in given:
        raise OptionError("The priors of xi and of tail_index, which is 1 / xi, are of one parameter. Give one.")
    own = dict(_by_column(INDEX, given[INDEX], names, Normal, LogNormal, Gamma))
    return {**chosen, "xi": tuple(TailIndex(own[j]) if j in own else x for j, x in enumerate(chosen["xi"]))}


def views_of(model: "TailModel", given: Any) -> tuple[View, ...]:
    """Those in ``priors["return_level"]``: by period, and then by column."""
    if not isinstance(given := _parsed(given), Mapping):
        raise OptionError(f"The prior of {LEVELS} goes by period, like {{500: Normal(480, 80)}}, not {given!r}.")
    found: list[View] = []
    for key, own in given.items():
        period = one_number(f"A period of {LEVELS}", [key], positive=True)
        probability = 1 / period / _rows_a_year(model)
        for j, prior in _by_column(LEVELS, own, model.names, Normal, StudentT, LogNormal, Gamma):
            if probability >= model.excesses[j].share:
                raise OptionError(f"The period {period:g} is too short for this tail. Give a longer one.")
            found.append(View(j, period, probability, prior))
    for short, long in combinations(sorted(found, key=lambda view: view.period), 2):
        ordered = long.prior.law().sf(short.prior.law().ppf(np.linspace(0.005, 0.995, 100))).mean()
        if short.column == long.column and ordered < 0.25:
            raise OptionError(
                f"The views of {model.names[long.column]!r} contradict each other: {long.prior} for the period "
                f"{long.period:g} lies below {short.prior} for {short.period:g}. Correct one, or leave it out."
            )
    return tuple(found)


def _rows_a_year(model: "TailModel") -> float:
    """At the latest exposure, if there is any; and 1, if the rows have no years."""
    sample = model.sample
    if sample.calendar is None:
        return 1.0
    occurrence = Occurrence(sample, model.terms)
    if (exposure := occurrence.exposure) is None:
        return (sample.rows + sample.missing) / sample.calendar.years
    return sample.rows * exposure[AMOUNT][exposure[YEAR] == sample.calendar.latest].sum() / occurrence.observed.sum()


def taken_as_known(model: "TailModel") -> dict[str, np.ndarray]:
    """The values on which a view's level rests, besides the parameters.

    Where ``zeta`` is a share of rows that were not all recorded, the share of those that were stands for it.
    """
    found = {"threshold": model.threshold, "knots": model.knots}
    hidden = model.is_selected or (model.sample.truncated is not None and model.sample.calendar is not None)
    return found | {"zeta": model.exceedances / model.sample.rows} if hidden else found
