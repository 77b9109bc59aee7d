"""The probability of an exceedance within a design life."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.analysis.settings import at_each
from bvpareto_bayes.errors import OptionError, one_of
from bvpareto_bayes.risk.answer import Answer, answer, event
from bvpareto_bayes.risk.levels import levels_of, log_probability
from bvpareto_bayes.risk.rates import Given, rate_of
from bvpareto_bayes.risk.settable import settable
from bvpareto_bayes.support.arguments import whole_number
from bvpareto_bayes.support.types import PerColumn

Years: TypeAlias = "int | str | Sequence[int] | pd.DataFrame"

_LONGEST = 1000


def _each_year(fitted: Fitted, years: Any) -> tuple[Iterable[Fitted], int, str]:
    """The fit in each year; how many years each stands for; and those years in words."""
    whole, at = fitted.origin or (fitted, {})
    year, kinds = fitted.year, fitted.sample.kinds
    timed = [kinds[j].name for j in year.occurrence.yearly_clocks] if year else []
    timed = timed or [kind.name for kind in kinds if kind.kind == "date" or kind.name.casefold() == "year"]
    changes = bool(timed or (year and year.occurrence.calendar.latest))
    if isinstance(years, str) and (ends := re.fullmatch(r"(\d+)(?:\.\.(\d+))?", years.strip())):
        years = range(int(ends[1]), int(ends[2]) + 1) if ends[2] else int(ends[1])
    if isinstance(years, pd.DataFrame):
        table, words = years, f"{len(years):,} years, each at its own setting"
    elif not np.ndim(years) and not (year and changes):
        return [fitted], (count := whole_number("years", years, 1)), f"{count:,} years"
    else:
        if not np.ndim(years):  # They begin in the year that is asked for, or else just after the record.
            assert year is not None
            first = (
                year.number if year.number and at.keys() & {*timed, "year"} else year.occurrence.calendar.span[1] + 1
            )
            years = range(first, first + whole_number("years", years, 1, _LONGEST))
        numbers = [whole_number("Each of years", each, 0) for each in np.ravel(years).tolist()]
        if not 0 < len(numbers) == len(set(numbers)) <= _LONGEST:
            raise OptionError(f"years must list 1 to {_LONGEST:,} different years, as range(2030, 2080) does.")
        words = f"the {len(numbers):,} years from {min(numbers)} to {max(numbers)}"
        if not changes:
            return [fitted], len(numbers), words
        table = pd.DataFrame(dict.fromkeys(timed or ["year"], numbers))
        at = {name: x for name, x in at.items() if name != "year"}
    rest = {name: x for name, x in at.items() if name not in table}
    words += "".join(f", at {name} = {x}" for name, x in rest.items())
    return at_each(whole, table.assign(**rest)), 1, words


@settable
def lifetime_exceedance(
    fitted: Fitted,
    levels: PerColumn,
    years: Years,
    *,
    kind: Literal["and", "or"] = "and",
    rate: Given = None,
) -> Answer:
    """The probability that the levels are exceeded at least once in some years.

    Parameters
    ----------
    kind
        ``"and"`` counts the events that exceed every level, and ``"or"`` those that exceed any.
    years
        How many; or which, as in ``range(2030, 2080)`` or ``"2030..2079"``; or a data frame with the covariates
        of each, such as a path of the mean sea level. Under a trend, so many years
        begin with that in ``at``, or else just after the record.

    Examples
    --------
    >>> law = bv.distribution("tail", xi=0.1)
    >>> round(bv.risk.lifetime_exceedance(law, [bv.risk.return_level(law, 0, 100, rate=4)], 50, rate=4), 3)
    0.393
    """
    one_of("kind", kind, ("and", "or"))
    chosen, (each, times, words), logs = levels_of(fitted, "levels", levels), _each_year(fitted, years), 0.0
    count = 1 if kind == "or" else None
    is_maxima = fitted.year is None and rate is None and fitted.basis != "fixed" and fitted.model.is_of_maxima
    for own in each:
        probabilities = np.exp(log_probability(own, chosen, count)[0])
        events = rate_of(own, rate, "" if is_maxima else "lifetime_exceedance").thinned(len(probabilities))
        logs = logs + times * events.log_none(probabilities)
    if own is not fitted:  # It is at the last year's setting, with what must be said of that.
        own = replace(own, setting="", remarks=tuple(note for note in own.remarks if "at= gives" not in note))
    name = f"P({event(fitted, chosen, count)}, at least once in {words})"
    return answer(own, name, -np.expm1(logs), levels=chosen, rate=events)
