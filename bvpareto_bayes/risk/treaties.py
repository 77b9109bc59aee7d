"""The cost of layers of reinsurance: for one row, or for a year under aggregate terms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.law import Total
from bvpareto_bayes.models.weighted import Rows, Weighted
from bvpareto_bayes.risk.answer import PREMIUM, Answer, spread_of
from bvpareto_bayes.risk.expressions import Expression, Of
from bvpareto_bayes.risk.extrapolation import refuse_contradiction
from bvpareto_bayes.risk.layers import Layer, layer_of
from bvpareto_bayes.risk.levels import own_count
from bvpareto_bayes.risk.quantities import Quantity, bounded
from bvpareto_bayes.risk.settable import settable
from bvpareto_bayes.support.markup import number
from bvpareto_bayes.support.types import Column, Columns

_NO_YEARS = "Before the aggregate terms, the burning cost is {}. To apply them too, it needs the rows' own dated years."

REACHES = 1 - 1e-6
"""A total that exceeds this share of a level has reached it."""


def _recovery(loss: Expression, layer: Layer, expense: int | None) -> Expression:
    def paid(rows: Rows) -> np.ndarray:
        own = layer.paid(whole := loss.values(rows))
        return own if expense is None else own + np.where(own > 0, own / whole * rows[expense], 0.0)

    return Expression(loss.name, list(dict.fromkeys([*loss.margins, *([] if expense is None else [expense])])), paid)


def _burning_cost(recoveries: Quantity, aggregate: Layer | None = None, loss: Expression | None = None) -> float | None:
    """The mean recovery of the data's own rows; or under aggregate terms on a ``loss``, of their whole years."""
    seen, rate, fitted = recoveries.seen(), recoveries.rate, recoveries.fitted
    if seen is None or (rate and recoveries.given):
        return None
    count = own_count(fitted, rate) if rate else 1.0
    if aggregate is None or loss is None:
        return float(seen.mean()[0] * count)
    if fitted.sample.times is None or fitted.year is None or not (rate and rate.is_own):
        return None
    occurrence = fitted.year.occurrence
    calendar, shares = occurrence.calendar, occurrence.shared_out(seen.weights[0], fitted.year.factors)
    year = occurrence.years.astype(int) - calendar.span[0]
    covered = np.bincount(calendar.centres.astype(int) - calendar.span[0], calendar.months) / 12
    whole = (covered > 11 / 12) & (shares > 0) & np.isclose(covered.sum(), calendar.years, rtol=0.05)
    factors = count * covered / np.maximum(shares, 1e-300)
    own = aggregate.paid(loss.values(seen.rows))
    counted, paid = np.nan_to_num(np.r_[own, seen.values] * seen.weights) * factors[year]
    in_time = pd.Series(counted).iloc[np.argsort(fitted.sample.times[:, 0], kind="stable")]
    after = in_time.groupby(pd.Series(year)).cumsum().sort_index()
    parts = (aggregate.recovered(after) - aggregate.recovered(after - counted)) / np.maximum(counted, 1e-300)
    return float(np.bincount(year, parts * paid, len(whole))[whole].mean()) if whole.any() else None


def _cost(total: Quantity, own: Total, at: np.ndarray, layer: Layer, expense: int | None, quoted: bool) -> Any:
    """At some draws: the layer's cost; its reinstatement premium; and its chances of attaching and of exhausting."""
    found, counts = np.zeros((4, len(at))), total.counts[at]
    loads = None if expense is None else 1 + np.where(own.values > 0, own.rows[expense] / own.values, 0)
    if layer.is_aggregate:
        rows, start, width = Weighted(layer.paid(own.values), own.weights, {}), layer.deductible, layer.cover
        year = total.compound(rows, at)
        found[0] = (year if expense is None else total.compound(rows, at, loads)).cost(start, width)
        found[1] = layer.restored and year.cost(start, layer.restored) / layer.limit
    else:
        start, width = layer.attachment, layer.limit
        found[0] = counts * (own.cost(start, width) if expense is None else own.mean(layer.paid(own.values) * loads))
    for k, level in (3, REACHES * (start + width)), (2, start):
        if quoted and total.rate and level < np.inf:
            beyond = (year if layer.is_aggregate else own).beyond(np.full(len(at), level))
            found[k] = beyond if layer.is_aggregate else -np.expm1(total.rate.at(at).log_none(beyond))
    return found


def costs_of(
    total: Quantity, layers: Sequence[Layer], expense: int | None = None, quoted: bool = False
) -> tuple[list[Answer], np.ndarray]:
    """Each layer's cost, from the same rows; and if they are ``quoted``, its chances of attaching and of exhausting.

    The ``total`` is `by_row`, and has a rate if the costs are annual.
    """
    loss, fitted, run = total.of, total.fitted, total
    recoveries = [replace(total, of=_recovery(loss, layer, expense)) for layer in layers]
    if expense is not None or any(layer.is_aggregate for layer in layers):
        run = replace(total, of=recoveries[0].of._replace(name=loss.name, function=loss.values))
    tail = total if expense is None else recoveries[0]
    unbounded = [layer.limit == np.inf or expense is not None for layer in layers]
    finite, figures = np.transpose(list(map(tail.finite, unbounded))), np.zeros((len(layers), 4, len(total.law)))

    def measure(own: Total, at: np.ndarray) -> np.ndarray:
        figures[..., at] = found = np.array([_cost(total, own, at, layer, expense, quoted) for layer in layers])
        return bounded(found[:, 0].T * [layer.share for layer in layers], finite[at])

    for layer, paid in zip(layers, recoveries, strict=True):
        if total.rate:
            paid.refuse_peaks()
        if layer.is_aggregate or quoted:
            paid.refuse_persistence()
    (draws, errors), found = run.run(measure), []
    tail.stride, figures = run.stride, figures[..., run.places]
    for k, (layer, paid) in enumerate(zip(layers, recoveries, strict=True)):
        name = f"The expected {'annual ' * bool(total.rate)}cost of the layer {layer.words} on {total.name}"
        name += ("" if expense is None else f", with {fitted.names[expense]} pro rata") + layer.terms
        answer = tail.answered(name, draws[:, k], errors[k], unbounded[k])
        observed = before = _burning_cost(paid)
        if layer.is_aggregate:
            observed = _burning_cost(paid, layer, loss)
        elif expense is None and len(total.margins) > 1 and not total.given:
            by_row = spread_of(figures[k, 0] / total.counts[run.places])[0]
            refuse_contradiction(fitted, name, by_row, _burning_cost(replace(paid, rate=None)), layer.limit)
        if observed is None and before is not None:
            answer = replace(answer, notes=(*answer.notes, _NO_YEARS.format(number(layer.share * before))))
        premium = replace(tail.finish(PREMIUM, figures[k, 1], False), notes=()) if layer.restored else None
        observed = observed and layer.share * observed
        found.append(replace(answer, observed=observed, reinstatement_premium=premium, is_priced=True))
    return found, figures[:, 2:].mean(axis=2)


@settable
def layer_cost(
    fitted: Fitted,
    attachment: float,
    limit: float | None = None,
    *,
    columns: "Columns | None" = None,
    of: Of = None,
    pro_rata: "Column | None" = None,
    annual: bool = False,
    aggregate_deductible: float | None = None,
    aggregate_limit: float | None = None,
    reinstatements: int | None = None,
    **terms: Any,
) -> Answer:
    """The expected payment under a layer that pays ``min(max(sum - attachment, 0), limit)`` of each row.

    Parameters
    ----------
    attachment
        Where the layer starts to pay. Lists, of this or of the other terms, give a `table` of layers.
    limit
        The most that it pays for a row: its width, not its top. None is unlimited, which is infinite at every draw
        whose tail index is 1 or less.
    pro_rata
        A column of expenses. The layer is on the other columns, and pays the same share of this one besides,
        which uses up no limit.
    annual
        The cost is that of a year's recoveries, and not of one row's. Each of the next three implies it.
    aggregate_deductible, aggregate_limit
        What is kept back from a year's recoveries, and the most that is then paid.
    reinstatements
        With ``k`` of them, the aggregate limit is ``k + 1`` times the limit.

    Returns
    -------
    Answer
        Its ``observed`` is the burning cost. With reinstatements, its ``reinstatement_premium`` is what they bring in
        if each is paid at 100%, in proportion to the amount.

    Examples
    --------
    >>> law = bv.distribution("logistic", sigma=[1, 0.2], xi=0.5, tau=0.3)
    >>> round(bv.risk.layer_cost(law, 10, 20, pro_rata="x2", reinstatements=1, rate=30, random_seed=1), 1)
    7.0
    """
    aggregate = aggregate_deductible, aggregate_limit, reinstatements
    layer, expense = layer_of(attachment, limit, *aggregate), None if pro_rata is None else fitted.index(pro_rata)
    if expense is not None and columns is None and of is None:
        fitted.joint("pro_rata")
        columns = [name for j, name in enumerate(fitted.names) if j != expense]
    total = Quantity.asked(fitted, True, columns=columns, of=of, annual=annual or aggregate != (None,) * 3, **terms)
    if expense in total.of.margins and not callable(of):
        raise OptionError(f"pro_rata shares out {pro_rata!r}, so the layer cannot be on it too. Leave it out of that.")
    return costs_of(total, [layer], expense)[0][0]
