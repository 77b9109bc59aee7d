"""The posterior of the measures of dependence between two columns."""

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.law import Dependence, blocks, by_blocks, tail_named
from bvpareto_bayes.risk.answer import Answer, answer
from bvpareto_bayes.risk.levels import pair_of, some_draws
from bvpareto_bayes.risk.settable import settable
from bvpareto_bayes.support.threads import threaded
from bvpareto_bayes.support.types import Columns

_NODES = 4096
"""About how many numbers a rank correlation takes at one draw."""


def _of_pair(fitted: Fitted, columns: "Columns | None", draws: int | None, name: str, measure: Dependence) -> Answer:
    pair, law = pair_of(fitted, columns, name), fitted.law if draws is None else some_draws(fitted, draws)
    parts = blocks(len(law), 1 if draws is None else _NODES)
    values = np.concatenate(list(threaded(lambda part: law[part].dependence(measure, *pair), parts, name)))
    sample, notes = fitted.sample, []
    if measure in ("lower", "upper"):
        if not values.any():
            notes.append("It is zero in this family whatever the data; see conditional_exceedance.")
    elif sample.floor is not None and sample.selected is not None:
        notes.append("It is that of the rows from which the events were selected, of which they tell little.")
    elif sample.floor is not None:
        notes.append("It is that of the dependence fitted above the thresholds, which the other rows need not share.")
    if sample.kinds:
        notes.append("It is the dependence that is left when the covariates are known.")
    return answer(fitted, f"{name} of {' and '.join(fitted.names[j] for j in pair)}", values, *notes)


@settable
def kendall_tau(fitted: Fitted, *, columns: "Columns | None" = None, draws: int = 400) -> Answer:
    """Kendall's tau of two columns: how much more often two rows rank alike in both than not.

    Parameters
    ----------
    columns
        Two, of a fit that has more.

    Examples
    --------
    >>> law = bv.distribution("logistic", xi=0.2, tau=0.3)
    >>> round(bv.risk.kendall_tau(law), 2)
    0.3
    """
    return _of_pair(fitted, columns, draws, "Kendall's tau", "kendall_tau")


@settable
def spearman_rho(fitted: Fitted, *, columns: "Columns | None" = None, draws: int = 400) -> Answer:
    """Spearman's rho of two columns: the correlation of their ranks.

    Parameters
    ----------
    columns
        Two, of a fit that has more.

    Examples
    --------
    >>> law = bv.distribution("logistic", xi=0.2, tau=0.3)
    >>> round(bv.risk.spearman_rho(law), 2)
    0.43
    """
    return _of_pair(fitted, columns, draws, "Spearman's rho", "spearman_rho")


@settable
def tail_dependence(fitted: Fitted, tail: str = "upper", *, columns: "Columns | None" = None) -> Answer:
    """The coefficient of tail dependence: the limiting probability that one column is extreme when the other is.

    The upper one is zero in every Pareto shock family, whatever the data: it is a property of the model, not a finding.
    `conditional_exceedance` gives the dependence at finite levels.

    Parameters
    ----------
    tail
        ``"upper"`` or ``"lower"``.
    columns
        Two, of a fit that has more.

    Examples
    --------
    >>> law = bv.distribution("logistic", xi=0.2, tau=0.3)
    >>> round(bv.risk.tail_dependence(law), 2)
    0.38
    """
    return _of_pair(fitted, columns, None, f"The {tail} tail dependence", tail_named(tail))


@settable
def tie_probability(fitted: Fitted, *, columns: "Columns | None" = None) -> Answer:
    """The probability that one shock ends any two or more columns, or all of ``columns``; zero without ties.

    Parameters
    ----------
    columns
        Those that must all tie; by default, any two.

    Examples
    --------
    >>> law = bv.distribution("marshall-olkin", alpha=[1, 2, 2])
    >>> round(bv.risk.tie_probability(law), 2)
    0.2
    """
    name = "The probability of a tie"
    law = fitted.joint(name)
    margins = None if columns is None else fitted.indices(columns)
    if margins is not None:
        if len(margins) < 2:
            raise OptionError("A tie is of two or more columns. Name more with columns=, or leave it out.")
        name += f" of {' and '.join(fitted.names[j] for j in margins)}"
    return answer(fitted, name, by_blocks(lambda own: own.tie_probability(margins), law, 1 << len(fitted.names)))
