"""The posterior of the measures of dependence between two columns."""

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.law import Dependence, blocks, by_blocks, tail_named
from bvpareto_bayes.risk.answer import Answer, of_kept_rows
from bvpareto_bayes.risk.settable import settable
from bvpareto_bayes.support.arguments import whole_number
from bvpareto_bayes.support.threads import threaded
from bvpareto_bayes.support.types import Columns

_NODES = 4096
"""About how many numbers a rank correlation takes at one draw."""


def _of_pair(fitted: Fitted, columns: "Columns | None", draws: int | None, name: str, measure: Dependence) -> Answer:
    law, pair = fitted.joint(name), fitted.indices(columns)
    if len(pair) != 2:
        raise OptionError(f"{name} is of two columns, not {len(pair)}. Choose them with columns=.")
    law = law if draws is None else fitted.thinned(fitted.affordable(whole_number("draws", draws, 1)))
    parts = blocks(len(law), 1 if draws is None else _NODES)
    values = np.concatenate(list(threaded(lambda part: law[part].dependence(measure, *pair), parts, name)))
    void = measure in ("lower", "upper") and not values.any()
    notes = ("It is zero in this family whatever the data; see conditional_exceedance.",) * void
    if fitted.sample.floor is not None and measure not in ("lower", "upper"):
        notes = ("It is that of the dependence fitted above the thresholds, which the other rows need not share.",)
    if fitted.sample.kinds:
        notes = (*notes, "It is the dependence that is left when the covariates are known.")
    return of_kept_rows(fitted, f"{name} of {' and '.join(fitted.names[j] for j in pair)}", values, *notes)


@settable
def kendall_tau(fitted: Fitted, *, columns: "Columns | None" = None, draws: int = 400) -> Answer:
    """Kendall's tau of two ``columns``, at up to ``draws`` posterior draws."""
    return _of_pair(fitted, columns, draws, "Kendall's tau", "kendall_tau")


@settable
def spearman_rho(fitted: Fitted, *, columns: "Columns | None" = None, draws: int = 400) -> Answer:
    """Spearman's rho of two ``columns``, at up to ``draws`` posterior draws."""
    return _of_pair(fitted, columns, draws, "Spearman's rho", "spearman_rho")


@settable
def tail_dependence(fitted: Fitted, tail: str = "upper", *, columns: "Columns | None" = None) -> Answer:
    """The ``"upper"`` or ``"lower"`` coefficient of tail dependence of two ``columns``.

    The upper one is zero in every Pareto shock family, whatever the data: it is a property of the model, not a finding.
    `conditional_exceedance` gives the dependence at finite levels.
    """
    return _of_pair(fitted, columns, None, f"The {tail} tail dependence", tail_named(tail))


@settable
def tie_probability(fitted: Fitted) -> Answer:
    """The probability of a row in which one shock ends two or more columns; zero in the Block-Basu families."""
    draws = by_blocks(
        lambda law: law.tie_probability(), fitted.joint("The probability of a tie"), 1 << len(fitted.names)
    )
    return of_kept_rows(fitted, "The probability of a tie", draws)
