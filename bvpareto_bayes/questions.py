"""The risk questions, each declared once. The flags, the TOML keys and ``bv.risk.ask`` follow.

A question is written as a mapping, like ``{"layer": [500_000, 1_000_000], "columns": ["loss"]}``. One key names it and
holds its arguments, and the others qualify it.
"""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

from bvpareto_bayes.errors import OptionError, one_of
from bvpareto_bayes.options import Option

Asked: TypeAlias = Mapping[str, Any]

LEVELS = "levels"
"""The argument that is a level for each of some columns."""

WORDS = ("column", "of", "tail", "layers")
"""The arguments that are not numbers."""


class Question(NamedTuple):
    """A function of ``bv.risk``, its leading arguments, and the `QUALIFIERS` that it takes besides `COMMON` ones."""

    function: str
    help: str
    arguments: tuple[str, ...] = ()
    takes: tuple[str, ...] = ()

    @property
    def takes_seed(self) -> bool:
        """A probability that is simulated needs none: its points are fixed."""
        return set(_SIMULATED) <= set(self.takes)


_OF_SOME = ("columns",)
_SIMULATED = ("given", "draws", "simulations")
_OF_SUM = ("columns", "of", "annual", "rate", "policies", *_SIMULATED)
_OF_NET = (*_OF_SUM, "net_of")

AGGREGATE = ("aggregate_deductible", "aggregate_limit", "reinstatements")
_ANNUAL = (*AGGREGATE, "net_of", "policies", "by")
"""The terms that make a question annual."""

TABLES = ("price", "net_of", "policies")
"""The keys that may name a file."""

QUESTIONS = {
    "joint": Question(
        "joint_exceedance", "The probability of exceeding all of these levels.", (LEVELS,), ("simulations",)
    ),
    "any": Question(
        "any_exceedance", "The probability of exceeding at least one of them.", (LEVELS,), ("at_least", "simulations")
    ),
    "conditional": Question(
        "conditional_exceedance",
        "That of exceeding them all, in a row that exceeds those given.",
        (LEVELS,),
        ("given", "simulations"),
    ),
    "threshold_probability": Question("threshold_probability", "The probability of exceeding the fit's threshold."),
    "quantile": Question("quantile", "The level with probability Q below it.", ("column", "q"), _SIMULATED),
    "return_level": Question(
        "return_level", "The level exceeded once in PERIOD.", ("column", "period"), ("rate", *_SIMULATED)
    ),
    "return_period": Question(
        "return_period",
        "The mean time between such events.",
        (LEVELS,),
        ("kind", "at_least", "rate", "draws", "simulations"),
    ),
    "lifetime": Question(
        "lifetime_exceedance",
        "The probability of exceeding these levels at least once within some years.",
        (LEVELS,),
        ("years", "kind", "rate"),
    ),
    "return_curve": Question(
        "design_event",
        "The most likely point of the curve of that return period. JSON has the whole curve.",
        ("period",),
        ("kind", "columns", "rate", "draws"),
    ),
    "exceedance": Question(
        "exceedance",
        "The probability that an expression exceeds LEVEL.",
        ("of", "level"),
        ("annual", "rate", "policies", "net_of", *_SIMULATED),
    ),
    "layer": Question(
        "layer_cost",
        "The expected cost of a layer on the sum. LIMIT is its width, or inf.",
        ("attachment", "limit"),
        (*_OF_SUM, "pro_rata", *AGGREGATE),
    ),
    "price": Question(
        "price",
        "The quotes of a year's layers, which a file lists.",
        ("layers",),
        ("columns", "of", "rate", "policies", "loading", "by", *_SIMULATED),
    ),
    "value_at_risk": Question("value_at_risk", "The sum's quantile, at a LEVEL such as 0.99.", ("level",), _OF_NET),
    "expected_shortfall": Question("expected_shortfall", "The sum's mean beyond that quantile.", ("level",), _OF_NET),
    "contributions": Question(
        "contributions", "Each column's or segment's part of that.", ("level",), (*_OF_NET, "by")
    ),
    "mean": Question("mean", "The sum's mean.", (), _OF_NET),
    "tail_index": Question("tail_index", "The power at which the sum's tail falls.", (), _OF_SOME),
    "kendall_tau": Question("kendall_tau", "Kendall's tau.", (), ("columns", "draws")),
    "spearman_rho": Question("spearman_rho", "Spearman's rho.", (), ("columns", "draws")),
    "tail_dependence": Question("tail_dependence", "The upper or lower tail dependence.", ("tail",), _OF_SOME),
    "tie_probability": Question(
        "tie_probability", "The probability that one shock ends several columns.", (), _OF_SOME
    ),
}

QUALIFIERS = {
    "given": Option("The levels that the rows are known to exceed.", "pairs", metavar="COLUMN=LEVEL"),
    "at_least": Option("How many of the levels must be exceeded.", "integer", metavar="K"),
    "years": Option("The years of a lifetime: how many, or which, as in 2030..2079.", "text", metavar="N"),
    "rate": Option("The rows in a year, in place of the fit's own.", "number"),
    "kind": Option("Of a return period or curve: and (the default), or, or kendall.", "text"),
    "of": Option("A function of a row in place of its sum, like 'min(loss, 1e6) + alae'.", "text", metavar="TEXT"),
    "annual": Option("Of a year's total, in place of one row.", "switch"),
    "aggregate_deductible": Option("What a layer keeps back from a year's recoveries.", "number"),
    "aggregate_limit": Option("The most that it then pays in a year.", "number"),
    "reinstatements": Option("How many times a year its limit is restored.", "integer", metavar="K"),
    "pro_rata": Option("A column of expenses, of which it pays the same share as of the rest.", "text", metavar="NAME"),
    "net_of": Option("Of what is kept in a year, after the layers that a file lists.", "text", metavar="FILE"),
    "policies": Option("Of what a year's policies pay, each with its own terms.", "text", metavar="FILE"),
    "loading": Option("What a premium adds to the cost, as a share of it.", "number"),
    "by": Option("A category, whose segments each get quotes or a contribution.", "text", metavar="NAME"),
    "columns": Option("The columns of a sum or a tie, or the two of a dependence. Else all.", "names", metavar="NAME"),
    "at": Option("The covariates' values. Else a row is drawn from the fitted ones.", "pairs", metavar="NAME=VALUE"),
    "each": Option("A category, such as the pooled groups: an answer for each of its levels.", "text", metavar="NAME"),
    "draws": Option("The most posterior draws for a sum, a curve or a rank correlation.", "integer"),
    "simulations": Option("The rows simulated at each, where there is no formula.", "integer"),
    "name": Option("A label, in place of the question's own wording.", None),
}
COMMON = ("at", "each", "name")


class Noted(dict[str, Any]):
    """A question, with what its answer must say of the way that it was asked."""

    def __init__(self, asked: Asked, *notes: str) -> None:
        super().__init__(asked)
        self.notes: tuple[str, ...] = (*getattr(asked, "notes", ()), *notes)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def takes_rate(asked: Asked) -> bool:
    """Whether it is in years, or can be."""
    takes = next(QUESTIONS[key].takes for key in asked if key in QUESTIONS)
    return "rate" in takes and ("annual" not in takes or bool(asked.get("annual") or asked.keys() & _ANNUAL))


def parsed(asked: Asked) -> tuple[Question, dict[str, Any]]:
    """A question's entry and its keyword arguments. It refuses what is wrong whatever the data are."""
    if not isinstance(asked, Mapping):
        raise OptionError(f"A question is a mapping, like {{'layer': [500_000, 1_000_000]}}, not {asked!r}.")
    for key in asked:
        one_of("question or qualifier", key, [*QUESTIONS, *QUALIFIERS])
    if len(keys := [key for key in asked if key in QUESTIONS]) != 1:
        raise OptionError(f"Each question needs exactly one of {', '.join(QUESTIONS)}; not {dict(asked)!r}.")
    (key,) = keys
    question, found = QUESTIONS[key], {name: value for name, value in asked.items() if name != key}
    for name in found.keys() - {*question.takes, *COMMON}:
        raise OptionError(f"{name} does not apply to {key}, which takes {', '.join((*question.takes, *COMMON))}.")
    if "rate" in found and not takes_rate(asked):
        raise OptionError(f"rate does not apply to {key} unless it is annual. Add annual = true.")
    if key == "conditional" and "given" not in found:
        raise OptionError(f"{key} needs given: the levels that the row is known to exceed.")
    if key == "lifetime" and "years" not in found:
        raise OptionError(f"{key} needs years: how many, or which, as in '2030..2079'.")
    if not isinstance(found.get("at", {}), Mapping):
        raise OptionError(f"at must map covariates to values, not {found['at']!r}. Ask again for each other setting.")
    return question, _arguments(key, asked[key]) | found


def _arguments(key: str, value: Any) -> dict[str, Any]:
    names = QUESTIONS[key].arguments
    if names in ((LEVELS,), ("layers",)):
        return {names[0]: value}
    values = [] if value is True else list(value) if isinstance(value, list | tuple) else [value]
    if len(values) != len(names) or not all(
        name in WORDS or _is_number(each) or (name == "limit" and each is None)
        for name, each in zip(names, values, strict=True)
    ):
        wanted = f"[{', '.join(names)}]" if len(names) > 1 else f"a {names[0]}" if names else "true"
        raise OptionError(f"{key} takes {wanted}, not {value!r}.")
    return dict(zip(names, values, strict=True))


def checked(questions: "Sequence[Asked] | Asked") -> list[Asked]:
    """One question or several, as a list of sound ones."""
    listed = list(questions) if isinstance(questions, list | tuple) else [questions]
    for asked in listed:
        parsed(asked)  # type: ignore[arg-type]
    return listed  # type: ignore[return-value]
