"""The posterior of one quantity, with what must be said about it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Self

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.checks.sensitivity import move_of
from bvpareto_bayes.analysis.fitted import Basis, Fitted
from bvpareto_bayes.errors import ConvergenceWarning, DataError, OptionError, warn
from bvpareto_bayes.risk.extrapolation import entry_condition, selection, unrecorded
from bvpareto_bayes.support import markup
from bvpareto_bayes.support.arguments import probability
from bvpareto_bayes.support.markup import number

_APART, _SLIGHT = 3, 0.02
PREMIUM = "Its reinstatement premium, as a share of the base premium"


@dataclass(frozen=True, eq=False, repr=False)
class Answer:
    """One quantity, with its uncertainty. Print it to read it.

    Attributes
    ----------
    name
        What the quantity is.
    draws
        Its value at each posterior draw that was used, chain after chain. An infinite value is ``inf``.
    condition
        After a threshold, or above a deductible, the event that the answer is conditional on; else None.
    unconditional
        The answer for all rows, where the model determines it; else None. With no ``condition``, this answer.
    probability_infinite
        The posterior probability that the quantity is infinite.
    simulation_error
        The typical standard error of one draw, if the draws were simulated; else zero.
    notes
        What qualifies the answer.
    basis
        ``"posterior"``; ``"estimate"``, whose first draw is the value at the estimate and the rest its uncertainty; or
        ``"fixed"`` for a frozen distribution, whose answers are floats too.
    observed
        What the data themselves show, for a layer, an exceedance or a return period; else None.
    curve
        For a design event, the `return_curve` that it lies on; else None.
    reinstatement_premium
        For a layer with reinstatements, their expected premium as a share of the base premium; else None.
    is_priced
        Whether it is a cost or a measure of capital, and so is shown with its `predictive`.
    """

    name: str
    draws: np.ndarray
    condition: str | None = None
    notes: tuple[str, ...] = ()
    probability_infinite: float = 0.0
    simulation_error: float = 0.0
    _overall: "Answer | None" = None
    basis: Basis = "posterior"
    observed: float | None = None
    curve: pd.DataFrame | None = None
    reinstatement_premium: "Answer | None" = None
    _predictive: float | None = None
    is_priced: bool = False

    def __post_init__(self) -> None:
        if np.isnan(self.draws).any():
            raise DataError(f"{self.name} is beyond floating point at some draws. Ask for a less extreme level.")

    @property
    def conditional(self) -> bool:
        """Whether the answer holds only for rows above a threshold or a deductible."""
        return self.condition is not None

    @property
    def unconditional(self) -> "Answer | None":
        return self._overall if self.conditional else self

    @property
    def mean(self) -> float:
        """The posterior mean; infinite if the quantity may be."""
        return np.inf if self.probability_infinite else float(self.draws.mean())

    @property
    def predictive(self) -> float:
        """Its one value with the parameters integrated out. For a probability or a mean, that is the `mean`."""
        return self.mean if self._predictive is None else self._predictive

    @property
    def price(self) -> str:
        """The `predictive` value as text, if that is one to show."""
        return number(self.predictive) if self.is_priced and self.basis != "fixed" else ""

    @property
    def median(self) -> float:
        """The posterior median; for an estimate, the value there."""
        return float(self.draws[0] if self.basis == "estimate" else np.median(self.draws))

    def interval(self, prob: float = 0.95) -> tuple[float, float]:
        """The equal-tailed interval that holds ``prob`` of the posterior. Its ends may be infinite."""
        outside = (1 - probability("prob", prob)) / 2
        lower, upper = np.quantile(self.draws, [outside, 1 - outside], method="inverted_cdf")
        return float(lower), float(upper)

    @property
    def how_likely(self) -> str:
        """`probability_infinite`, in words."""
        share = self.probability_infinite
        return (
            f"with posterior probability {share:.2g}" if self.basis == "posterior" else f"in {share:.0%} of its draws"
        )

    @property
    def remarks(self) -> list[str]:
        """All that must be said of it besides its figures, in sentences."""
        found = [f"It is infinite {self.how_likely}."] * bool(self.probability_infinite and self.basis != "fixed")
        return [*found, *[f"This is conditional on {self.condition}."] * self.conditional, *self.notes]

    def _repr_html_(self) -> str:
        return markup.for_notebook(html_table([self]))

    def __repr__(self) -> str:
        lower, upper = map(number, self.interval())
        what = "posterior median" if self.basis == "posterior" else "at the estimate"
        spread = f" ({what}; 95% interval {lower} to {upper})" * (self.basis != "fixed")
        remarks = self.remarks
        lines = [f"{self.name}: {number(self.median)}{spread}", *remarks[: len(remarks) - len(self.notes)]]
        if self._overall:
            lower, upper = map(number, self._overall.interval())
            lines.append(f"Over all rows it is {number(self._overall.median)} ({lower} to {upper}).")
        lines += [f"Its predictive value, for prices and capital, is {self.price}."] * bool(self.price)
        lines += [f"The data themselves show {number(self.observed)}."] if self.observed is not None else []
        if (premium := self.reinstatement_premium) is not None:
            lines.append(repr(replace(premium, notes=(), condition=None)))
        return "\n  ".join([*lines, *self.notes])


class Answers(dict[str, Answer]):
    """An answer for each column."""

    def _repr_html_(self) -> str:
        return markup.for_notebook(html_table(list(self.values())))

    def __repr__(self) -> str:
        first, *rest = self.values()
        brief = (replace(each, notes=tuple(note for note in each.notes if note not in first.notes)) for each in rest)
        return "\n".join(map(repr, [first, *brief]))


class Value(Answer, float):
    """The answer of a frozen distribution: a plain number."""

    def __new__(cls, name: str, draws: np.ndarray, *_: object, **__: object) -> Self:
        return float.__new__(cls, draws[0])

    def __getnewargs__(self) -> tuple[str, np.ndarray]:  # type: ignore[override]
        return self.name, self.draws


def condition_of(fitted: Fitted) -> str | None:
    """The threshold that dropped rows, as an event, if the law is of those rows alone."""
    threshold = fitted.sample.threshold
    return None if threshold is None or fitted.kept_from is None else event(fitted, dict(enumerate(threshold)))


def event(fitted: Fitted, levels: Mapping[int, float], count: int | None = None) -> str:
    """That at least ``count`` of the levels are exceeded, or all."""
    parts = [f"{fitted.names[j]} > {markup.as_given(level)}" for j, level in levels.items()]
    count = count or len(levels)
    if count in (1, len(parts)) and len(parts) <= markup.MANY:
        return (" and " if count > 1 else " or ").join(parts)
    shown = parts if len(parts) <= markup.MANY else [*parts[:2], f"{len(parts) - 3} more", parts[-1]]
    return f"{'all' if count == len(parts) else f'at least {count}'} of {', '.join(shown)}"


def disagreement(fitted: Fitted, draws: np.ndarray) -> list[str]:
    """A note, if the families that the data allow have medians more than `_APART` times apart."""
    medians = {name: np.median(own) for name, own in fitted.by_family(draws).items()}
    ordered = sorted(medians, key=medians.__getitem__)
    if not ordered or not 0 <= _APART * medians[ordered[0]] < medians[ordered[-1]]:
        return []
    low, high = (f"{number(medians[name], 2)} under {name}" for name in (ordered[0], ordered[-1]))
    return [f"It rests on the kind of dependence, which the data leave open: it is {low}, and {high}."]


def answer(
    fitted: Fitted,
    name: str,
    draws: np.ndarray,
    *notes: str,
    levels: Mapping[int, float] | None = None,
    given: Mapping[int, float] | None = None,
    yearly: bool = False,
    overall: bool = False,
) -> Answer:
    """An answer, with what must be said of its draws. It may be of values above ``levels``, among those ``given``.

    It is about the rows that were fitted, unless it holds ``overall``: for those that a threshold dropped too.
    """
    condition = None if overall else condition_of(fitted)
    if fitted.basis != "fixed":
        notes = (*notes, *selection(fitted, yearly), *unrecorded(fitted, levels or {}, given or {}))
    if condition:
        kept, below = fitted.rows, fitted.sample.below
        which = f"the {kept:,} of {kept + below:,} rows" if below else "the rows"
        notes = (f"It is not about all rows, only {which} above the threshold. {fitted.model.remedy}", *notes)
    condition = condition or entry_condition(fitted, given or {})
    if (move := move_of(fitted, draws)) and move.marked:
        notes = (*notes, f"It leans on the prior: if that counted twice, it {move}.")
    notes = (*notes, *disagreement(fitted, draws))
    name += f" at {fitted.setting}" * bool(fitted.setting)
    kind = Value if fitted.basis == "fixed" else Answer
    return kind(name, draws, condition, (*notes, *fitted.caveats, *fitted.remarks), basis=fitted.basis)


def spread_of(draws: np.ndarray) -> tuple[float, float]:
    """The median of the finite draws, and a standard deviation from their median distance, as they may have none."""
    finite = draws[np.isfinite(draws)]
    if not len(finite):
        return np.inf, np.inf
    middle = np.median(finite)
    return middle, np.median(np.abs(finite - middle)) / 0.6745


def allowed_error(draws: np.ndarray, size: float = 0.0) -> float:
    """The simulation error that does not show in these draws. An answer near zero counts as being of that ``size``."""
    middle, spread = spread_of(draws)
    return max(spread / 3, _SLIGHT * abs(middle), _SLIGHT * size)


def simulated(found: Answer, error: float, simulations: int | None, size: float = 0.0) -> Answer:
    """With the standard error of one draw. A large one is refused, unless the user chose the ``simulations``."""
    if not error > 0:
        return found
    note, allowed = (
        f"It is simulated, with a standard error of about {number(error, 2)}.",
        allowed_error(found.draws, size),
    )
    fault = f"{found.name}: {note} That is too large for an answer of about {number(found.median, 2)}."
    if simulations and error > allowed:
        warn(f"{fault} Raise simulations.", ConvergenceWarning)
    elif error > 1.5 * allowed:
        raise OptionError(
            f"{fault} The default simulation goes no further, so set simulations= to run a longer one. No length will "
            "do for the mean of a function that divides by a value near zero: cap it with min()."
        )
    return replace(found, simulation_error=error, notes=(*found.notes, note))


def laid_out(answers: Sequence[Answer], prob: float) -> tuple[list[list[str]], list[str]]:
    """A table's rows (label, median, interval's ends, predictive, observed, footnote marks), and its footnotes."""
    notes: dict[str, int] = {}
    rows = []
    for each in answers:
        parts = (each.name, each), ("The same, over all rows", each._overall), (PREMIUM, each.reinstatement_premium)
        for label, part in parts:
            if part is not None:
                marks = sorted(notes.setdefault(note, len(notes) + 1) for note in part.remarks)
                observed = "" if part.observed is None else number(part.observed)
                figures = map(number, (part.median, *part.interval(prob)))
                rows.append([label, *figures, part.price, observed, ", ".join(map(str, marks))])
    return rows, list(notes)


def html_table(answers: Sequence[Answer], prob: float = 0.95) -> str:
    rows, notes = laid_out(answers, prob)
    basis, header = answers[0].basis, ["Question"]
    header += {"posterior": ["Median"], "estimate": ["Estimate"], "fixed": ["Value"]}[basis]
    shown = basis != "fixed", *(any(row[k] for row in rows) for k in (4, 5)), bool(notes)
    header += compress([f"{100 * prob:g}% interval", "Predictive", "Observed", "Notes"], shown)
    cells = ([label, x, *compress([f"{a} to {b}", *rest], shown)] for label, x, a, b, *rest in rows)
    return markup.table(header, cells) + markup.listing(notes, "ol")


def table(answers: Mapping[str, Answer] | list[Answer], prob: float = 0.95) -> pd.DataFrame:
    """Several answers side by side.

    Parameters
    ----------
    answers
        A list, or a mapping from the labels to use.
    prob
        The probability within each equal-tailed interval.

    Returns
    -------
    pandas.DataFrame
        ``median``, ``mean``, ``lower``, ``upper``, ``probability_infinite``, ``conditional``, ``predictive`` and
        ``observed``.

    Examples
    --------
    >>> law = bv.distribution("logistic", xi=0.2, tau=0.3)
    >>> answers = {"one": bv.risk.quantile(law, "x1", 0.99), "sum": bv.risk.value_at_risk(law, 0.99)}
    >>> bv.risk.table(answers)["median"].round(1).to_dict()
    {'one': 7.6, 'sum': 13.6}
    """
    listed = list(answers.values()) if isinstance(answers, Mapping) else answers
    if not isinstance(listed, list | tuple) or not all(isinstance(each, Answer) for each in listed):
        raise OptionError("table takes a list or a mapping of answers from bv.risk. (.unconditional may be None.)")
    rows = [
        [a.median, a.mean, *a.interval(prob), a.probability_infinite, a.conditional, a.predictive, a.observed]
        for a in listed
    ]
    labels = list(answers) if isinstance(answers, Mapping) else [each.name for each in listed]
    columns = ["median", "mean", "lower", "upper", "probability_infinite", "conditional", "predictive", "observed"]
    return pd.DataFrame(rows, labels, columns).astype({"observed": float})
