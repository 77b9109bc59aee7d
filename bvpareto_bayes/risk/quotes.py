"""The quote table of a programme: a row for each layer, and one for their total."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.analysis.settings import as_asked
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.weighted import Weighted
from bvpareto_bayes.risk.answer import QUOTE, Answer, table
from bvpareto_bayes.risk.book import segment_named
from bvpareto_bayes.risk.joint_years import joint_years
from bvpareto_bayes.risk.layers import Layer, Layers, layers_in
from bvpareto_bayes.risk.quantities import Quantity
from bvpareto_bayes.risk.settable import settable
from bvpareto_bayes.risk.treaties import REACHES, costs_of
from bvpareto_bayes.support.arguments import one_number
from bvpareto_bayes.support.markup import number
from bvpareto_bayes.support.types import FilePath
from bvpareto_bayes.support.writing import write_frames


def _moments(total: Quantity, layers: Sequence[Layer]) -> np.ndarray:
    """For each layer and then for their total: a year's mean, its mean square, and two chances, on the same years."""
    _, limits, deductibles, covers, _, shares = np.transpose([layer[:6] for layer in layers])
    is_aggregate = [layer.is_aggregate for layer in layers]

    def outcome(totals: np.ndarray) -> np.ndarray:
        paid = np.clip(totals[:, 0] - deductibles, 0, covers)
        used_up = np.where(is_aggregate, paid > REACHES * covers, totals[:, 1])
        paid, used_up = np.c_[paid * shares, paid @ shares], np.c_[used_up, used_up.sum(axis=1)]
        return np.array([paid, paid**2, paid > 0, used_up > 0])

    def measure(own: Weighted, at: np.ndarray) -> np.ndarray:
        def amounts(draw: int) -> np.ndarray:
            paid = np.transpose([layer.paid(own.values[draw]) for layer in layers])
            return np.stack([paid, paid == limits], axis=1)

        assert total.rate is not None
        return np.einsum("dkyl,dy->dkl", *joint_years(own, total.rate.at(at), [total.seed, at[0]], amounts, outcome))

    # Only their means over the draws are wanted, which a few hundred give.
    return replace(total, stride=min(len(total.law) // 250 or 1, 4)).measured(measure).mean(axis=0)


def _quotes(fitted: Fitted, layers: list[Layer], loading: float, labels: dict[str, str], terms: Any) -> list[Answer]:
    total = Quantity.asked(fitted, True, annual=True, **terms)
    for layer in layers:
        if layer.limit == np.inf and not total.finite(True).all():
            raise OptionError(
                f"The layer {layer.name} has no price: the tail may have no mean, and then its cost is infinite. Give "
                "it a limit or an aggregate limit."
            )
    costs, chances = costs_of(total, layers, quoted=True)
    first, second, *together = _moments(total.simulated, layers)
    wild = np.array([layer.limit == np.inf and total.indices[0].min() <= 2 for layer in layers])
    # The years are from fewer draws than the costs, and their variance errs much as their mean does.
    means = [x.predictive for x in costs]
    factors = np.divide([*means, sum(means)], first, out=np.ones_like(first), where=first > 0)
    spreads = np.where([*wild, wild.any()], np.inf, np.sqrt(factors * np.abs(second - first**2)))
    # The years need only show how much likelier it is that some layer does so, than that the likeliest one does.
    overall = chances.max(axis=0) + [x[-1] - x[k] for x, k in zip(together, chances.argmax(axis=0), strict=True)]
    shares = [x.reinstatement_premium.predictive if x.reinstatement_premium else 0.0 for x in costs]
    premiums = (1 + loading) * np.divide(means, np.add(1, shares))
    figures = np.column_stack([spreads, [*chances, np.minimum(overall, 1)], [*premiums, premiums.sum()]]).tolist()

    seen: Any = [x.observed for x in costs]
    whole = total.finish("", np.sum([x.draws for x in costs], axis=0), False)
    error = sum(x.simulation_error for x in costs)
    said = [f"The costs are simulated, with standard errors that add up to {number(error, 2)}."] if error else []
    said += [f"The quotes are{whole.name}."] * bool(fitted.setting)
    costs.append(replace(whole, observed=None if None in seen else sum(seen), is_priced=True))
    return [
        replace(
            cost,
            name=f"Annual cost, {name}, on {total.name}{whole.name}",
            notes=(
                *whole.notes,
                *said,
                *(f"{name}: {x}" for x in cost.notes if x not in whole.notes and "simulated" not in x),
            ),
            reinstatement_premium=None,
            quote=labels | {"layer": name} | dict(zip(QUOTE, own, strict=True)),
        )
        for cost, own, name in zip(costs, figures, [*(layer.name for layer in layers), "total"], strict=True)
    ]


def quotes(
    fitted: Fitted, layers: Layers, *, loading: float = 0.0, by: str | None = None, **terms: Any
) -> list[Answer]:
    """The rows of `price`, as answers."""
    own, loading, found = layers_in(layers), one_number("loading", loading, least=-1), []
    whole, asked = fitted.origin or (replace(fitted, remarks=()), {})
    if (year := fitted.year) and year.number is None and year.occurrence.yearly_clocks:  # No treaty is for an average.
        fitted = next(as_asked(whole, asked := {**asked, "year": year.occurrence.calendar.span[1]}))
    if by is not None:
        levels = segment_named(fitted, by)[1]
        if terms.get("rate") is not None or "exposure" in asked:
            raise OptionError("With by, each segment has its own rate and exposure. For others, give policies=.")
        for level in levels:
            found += _quotes(next(as_asked(whole, {**asked, by: level})), own, loading, {by: level}, terms)
    return found + _quotes(fitted, own, loading, {by: "all"} if by else {}, terms)


def quote_table(answers: Sequence[Answer], prob: float) -> pd.DataFrame:
    """Of those that are quotes, with each note once."""
    if not (answers := [each for each in answers if each.quote]):
        raise OptionError("No question asks for quotes. Add one, as with --price layers.csv.")
    found = pd.DataFrame([each.quote for each in answers]).join(table(answers, prob).reset_index(drop=True))
    found = found.set_index([key for key in max((each.quote for each in answers), key=len) if key not in QUOTE])
    found = found.rename(columns={"predictive": "cost", "observed": "burning_cost"})
    found = found[["cost", *QUOTE, "lower", "upper", "burning_cost"]]
    found.attrs["notes"] = list(dict.fromkeys(note for each in answers for note in each.remarks))
    return found


def write_quotes(answers: Sequence[Answer], prob: float, path: FilePath) -> None:
    """Their table, with its notes in the last row."""
    found = quote_table(answers, prob)
    write_frames([found.reset_index().assign(notes=[""] * (len(found) - 1) + [" ".join(found.attrs["notes"])])], path)


@settable
def price(
    fitted: Fitted, layers: Layers, *, loading: float = 0.0, by: str | None = None, prob: float = 0.95, **terms: Any
) -> pd.DataFrame:
    """The quotes of a year's layers, which all apply to the same rows.

    Parameters
    ----------
    layers
        A list of mappings, a frame or a file. Each has an ``attachment``, and any of ``limit``, ``reinstatements``,
        ``aggregate_deductible`` and ``aggregate_limit``, as in `layer_cost`; the ``share`` that is placed; and a
        ``name``.
    loading
        What is charged beyond the cost, as a share of it.
    by
        A category among the covariates. Each of its segments is quoted alone, and then the whole book.

    Returns
    -------
    pandas.DataFrame
        A row for each layer, and a last for their ``total``. ``cost`` and ``sd`` are the predictive mean and standard
        deviation of a year's recoveries. ``attaches`` and ``exhausts`` are the chances that a year has any, and that it
        uses up the cover. ``premium`` is paid up front, and with those of the reinstatements meets the loaded cost.
        ``lower`` and ``upper`` bound the expected cost, and ``burning_cost`` is the data's own. ``attrs["notes"]``
        has what qualifies them.

    Examples
    --------
    >>> law = bv.distribution("tail", sigma=0.5, xi=0.5)
    >>> layers = [{"attachment": 2, "limit": 3, "reinstatements": 2}, {"attachment": 5, "limit": 10, "share": 0.5}]
    >>> bv.risk.price(law, layers, rate=20, random_seed=1)["cost"].round(1).tolist()
    [3.3, 1.0, 4.3]
    """
    return quote_table(quotes(fitted, layers, loading=loading, by=by, **terms), prob)
