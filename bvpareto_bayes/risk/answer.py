"""The posterior of one quantity, with what must be said about it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.checks.sensitivity import move_of
from bvpareto_bayes.analysis.fitted import Basis, Fitted
from bvpareto_bayes.errors import ConvergenceWarning, DataError, OptionError, warn
from bvpareto_bayes.risk.extrapolation import entry_condition, unseen
from bvpareto_bayes.risk.rates import Rate
from bvpareto_bayes.support import markup
from bvpareto_bayes.support.arguments import probability
from bvpareto_bayes.support.markup import number

SIMULATED = "It is simulated"
_APART, _SLIGHT = 3, 0.02
_REACHED = "the level can be reached at all"
QUOTE = ("sd", "attaches", "exhausts", "premium")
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
        ``"posterior"`` or ``"prior"``; ``"estimate"``, whose first draw is the value at the estimate and the rest
        its uncertainty; or ``"fixed"`` for a frozen distribution, whose answers are floats too.
    observed
        What the data themselves show, for a layer, an exceedance or a return period; else None.
    curve
        For a design event, the `return_curve` that it lies on; else None.
    reinstatement_premium
        For a layer with reinstatements, their expected premium as a share of the base premium; else None.
    quote
        For a row of `price`, its labels and its ``sd``, ``attaches``, ``exhausts`` and ``premium``; else empty.
    is_priced
        Whether it is a cost or a measure of capital, and so is shown with its `predictive`.
    is_period
        Whether it is a return period, which is infinite where its level lies beyond the tail's end.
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
    is_period: bool = False
    quote: Mapping[str, Any] = field(default_factory=dict)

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
        """`probability_infinite` in words; or for a period, the probability that its level can be reached."""
        share = 1 - self.probability_infinite if self.is_period else self.probability_infinite
        if self.is_period and self.basis == "posterior" and not 0.001 <= share <= 0.99:
            return "with posterior probability " + ("under 0.001" if share < 0.5 else "over 0.99")
        return (
            f"in {share:.0%} of its draws" if self.basis == "estimate" else f"with {self.basis} probability {share:.2g}"
        )

    @property
    def is_out_of_reach(self) -> bool:
        """Whether it is the period of a level that probably lies beyond the tail's end."""
        return self.is_period and self.basis != "fixed" and self.median == np.inf

    @property
    def remarks(self) -> list[str]:
        """All that must be said of it besides its figures, in sentences."""
        found = []
        if self.is_out_of_reach and self.predictive < np.inf:
            found.append(f"With the tails that end below it counted in, the period is {number(self.predictive, 2)}.")
        elif self.probability_infinite and self.basis != "fixed" and not self.is_out_of_reach:
            found.append(f"{_REACHED.capitalize() if self.is_period else 'It is infinite'} {self.how_likely}.")
        if self.condition:
            found.append(f"This is conditional on {self.condition}.")
        return [*found, *self.notes]

    def _repr_html_(self) -> str:
        return markup.for_notebook(html_table([self]))

    def _figures(self) -> str:
        if self.is_out_of_reach:
            return f"{_REACHED} {self.how_likely}"
        what = "at the estimate" if self.basis == "estimate" else f"{self.basis} median"
        text = "{}" if self.basis == "fixed" else "{} ({what}; 95% interval {} to {})"
        return text.format(*map(number, (self.median, *self.interval())), what=what)

    def __repr__(self) -> str:
        lines = [f"{self.name}: {self._figures()}", *replace(self, notes=()).remarks]
        if self._overall:
            lines.append(f"Over all rows it is {self._overall._figures()}.")
        if self.price:
            lines.append(f"Its predictive value, for prices and capital, is {self.price}.")
        if self.observed is not None:
            lines.append(f"The data themselves show {number(self.observed)}.")
        if self.reinstatement_premium is not None:
            lines.append(f"{PREMIUM}: {self.reinstatement_premium._figures()}")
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
    every = count in (None, len(parts))
    if len(parts) > markup.MANY:
        parts[2:-1] = [f"{len(parts) - 3} more"]
    elif every or count == 1:
        return (" and " if every else " or ").join(parts)
    return f"{'all' if every else f'at least {count}'} of {', '.join(parts)}"


def disagreement(fitted: Fitted, draws: np.ndarray) -> Iterator[str]:
    """A note, if the families that the data allow have medians more than `_APART` times apart."""
    medians = sorted((np.median(own), name) for name, own in fitted.by_family(draws).items())
    if medians and 0 <= _APART * medians[0][0] < medians[-1][0]:
        low, high = (f"{number(median, 2)} under {name}" for median, name in (medians[0], medians[-1]))
        yield f"It rests on the kind of dependence, which the data leave open: it is {low}, and {high}."


def answer(
    fitted: Fitted,
    name: str,
    draws: np.ndarray,
    *notes: str,
    levels: Mapping[int, float] = {},
    given: Mapping[int, float] = {},
    rate: Rate | None = None,
    overall: bool = False,
    **fields: Any,
) -> Answer:
    """An answer, with what must be said of its draws. It may be of values above ``levels``, among those ``given``.

    It is about the rows that were fitted, unless it holds ``overall``: for those that a threshold dropped too.
    """
    condition, said = None if overall else condition_of(fitted), []
    if condition:
        kept, below = fitted.rows, fitted.sample.below
        which = f"the {kept:,} of {kept + below:,} rows" if below else "the rows"
        said.append(f"It is not about all rows, only {which} above the threshold. {fitted.model.remedy}")
    said += notes + (rate.notes if rate else ())
    if fitted.basis != "fixed":
        said += unseen(fitted, levels, given, per_row=not rate or rate.unit == "rows")
    move = move_of(fitted, draws)
    if move and move.marked:
        said.append(f"It leans on the prior: if that counted twice, it {move}.")
    if fitted.setting:
        name += f" at {fitted.setting}"
    kind = Value if fitted.basis == "fixed" else Answer
    notes = (*said, *disagreement(fitted, draws), *fitted.caveats, *fitted.remarks)
    return kind(name, draws, condition or entry_condition(fitted, given), notes, basis=fitted.basis, **fields)


def spread_of(draws: np.ndarray) -> tuple[float, float]:
    """The median of the finite draws, and a standard deviation from their median distance, as they may have none."""
    finite = draws[np.isfinite(draws)]
    if not len(finite):
        return np.inf, np.inf
    middle = np.median(finite)
    return middle, np.median(abs(finite - middle)) / 0.6745


def allowed_error(draws: np.ndarray, size: float = 0.0) -> float:
    """The simulation error that does not show in these draws. An answer near zero counts as being of that ``size``."""
    middle, spread = spread_of(draws)
    return max(spread / 3, _SLIGHT * abs(middle), _SLIGHT * size)


def simulated(found: Answer, error: float, simulations: int | None, size: float = 0.0) -> Answer:
    """With the standard error of one draw. A large one is refused, unless the user chose the ``simulations``."""
    if not error > 0:
        return found
    note = f"{SIMULATED}, with a standard error of about {number(error, 2)}."
    fault = f"{found.name}: {note} That is too large for an answer of about {number(found.median, 2)}."
    allowed = allowed_error(found.draws, size)
    if simulations and error > allowed:
        warn(f"{fault} Raise simulations.", ConvergenceWarning)
    elif error > 1.5 * allowed:
        raise OptionError(
            f"{fault} The default simulation goes no further, so set simulations= to run a longer one. No length will "
            "do for the mean of a function that divides by a value near zero: cap it with min()."
        )
    return replace(found, simulation_error=error, notes=(*found.notes, note))


def _as_text(answers: Iterable[Answer], prob: float, cell: Callable[[list[str]], str]) -> pd.DataFrame:
    """Without the columns that would be empty. ``cell`` puts a row's remarks into its last one."""
    rows = []
    for each in answers:
        parts = (each.name, each), ("The same, over all rows", each._overall), (PREMIUM, each.reinstatement_premium)
        for label, part in parts:
            if part is not None:
                observed = "" if part.observed is None else number(part.observed)
                figures = list(map(number, (part.median, *part.interval(prob))))
                if part.is_out_of_reach:
                    figures = [part._figures(), *(x.replace("infinite", "never") for x in figures[1:])]
                quote = (number(part.quote[name]) if part.quote else "" for name in QUOTE)
                rows.append([label, *figures, part.price, observed, *quote, cell(part.remarks)])
    columns = ["question", "median", "lower", "upper", "predictive", "observed", *QUOTE, "notes"]
    frame = pd.DataFrame(rows, columns=columns)
    return frame.loc[:, frame.ne("").any()].set_index("question")


def laid_out(answers: Iterable[Answer], prob: float) -> tuple[pd.DataFrame, list[str]]:
    """A table for a terminal, and its footnotes."""
    notes: dict[str, int] = {}

    def marks(remarks: list[str]) -> str:
        return ", ".join(map(str, sorted(notes.setdefault(note, len(notes) + 1) for note in remarks)))

    return _as_text(answers, prob, marks), list(notes)


def html_table(answers: Sequence[Answer], prob: float = 0.95) -> str:
    """What holds for all the answers is said once, below them. The rest is said in each one's row."""
    shared = [note for note in answers[0].remarks if all(note in each.remarks for each in answers)]
    frame = _as_text(answers, prob, lambda remarks: " ".join(note for note in remarks if note not in shared))
    interval, basis = frame.pop("lower") + " to " + frame.pop("upper"), answers[0].basis
    if basis != "fixed":
        frame.insert(1, f"{100 * prob:g}% interval", interval)
    notes = frame.assign(notes=frame.get("notes", ""))["notes"]
    frame["notes"] = notes.mask(notes.eq(notes.shift()) & notes.ne(""), "As above.").to_numpy()
    names = {"median": {"estimate": "estimate", "fixed": "value"}.get(basis, "median"), "notes": ""}
    header = ["Question", *(names.get(name, name).capitalize() for name in frame)]
    return markup.table(header, frame.itertuples()) + markup.listing(shared)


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
