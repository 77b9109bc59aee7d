"""The posterior of the measures of dependence between two columns."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted, by_blocks, take
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.shocks.formulas import dependence
from bvpareto_bayes.models.shocks.formulas.subsets import untied_probability
from bvpareto_bayes.risk.answer import Answer, of_kept_rows
from bvpareto_bayes.support.arguments import whole_number


def _of_pair(idata: Any, columns: Any, draws: int | None, name: str, measure: Callable[..., float]) -> Answer:
    fitted = Fitted.of(idata).warn_of_caveats()
    family, pair = fitted.joint(name).family, fitted.indices(columns)
    if len(pair) != 2:
        raise OptionError(f"{name} is of two columns, not {len(pair)}. Choose them with columns=.")
    p = fitted.params if draws is None else fitted.thinned(whole_number("draws", draws, 1))
    values = np.array([measure(family, take(p, i), *pair) for i in range(len(p.alpha))])
    return of_kept_rows(fitted, f"{name} of {' and '.join(fitted.names[j] for j in pair)}", values)


def kendall_tau(idata: Any, *, columns: Any = None, draws: int = 400) -> Answer:
    """Kendall's tau of two ``columns``, at up to ``draws`` posterior draws."""
    return _of_pair(idata, columns, draws, "Kendall's tau", dependence.kendall_tau)


def spearman_rho(idata: Any, *, columns: Any = None, draws: int = 400) -> Answer:
    """Spearman's rho of two ``columns``, at up to ``draws`` posterior draws."""
    return _of_pair(idata, columns, draws, "Spearman's rho", dependence.spearman_rho)


def tail_dependence(idata: Any, tail: str = "upper", *, columns: Any = None) -> Answer:
    """The ``"upper"`` or ``"lower"`` coefficient of tail dependence of two ``columns``.

    The upper one is zero in every Pareto family, whatever the data: it is a property of the model, not a finding.
    `conditional_exceedance` gives the dependence at finite levels.
    """
    if tail not in ("lower", "upper"):
        raise OptionError(f"tail must be 'upper' or 'lower', not {tail!r}.")

    def measure(*pair: Any) -> float:
        return dependence.tail_dependence(*pair)[tail == "upper"]

    found = _of_pair(idata, columns, None, f"The {tail} tail dependence", measure)
    note = ("It is zero in this family whatever the data; see conditional_exceedance.",) * (not found.draws.any())
    return Answer(found.name, found.draws, found.condition, note + found.notes)


def tie_probability(idata: Any) -> Answer:
    """The probability of a row in which one shock ends two or more columns; zero in the Block-Basu families."""
    fitted = Fitted.of(idata).warn_of_caveats()
    singular = fitted.joint("The probability of a tie").family.singular
    draws = singular * (1 - by_blocks(lambda p: untied_probability(np, p.alpha), fitted.params, 1 << len(fitted.names)))
    return of_kept_rows(fitted, "The probability of a tie", draws)
