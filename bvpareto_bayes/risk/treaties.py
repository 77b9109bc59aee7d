"""Layers of reinsurance: for one row, or for a year under aggregate terms."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.weighted import Rows
from bvpareto_bayes.risk.answer import PREMIUM, Answer
from bvpareto_bayes.risk.expressions import Expression, Of
from bvpareto_bayes.risk.extrapolation import refuse_contradiction
from bvpareto_bayes.risk.levels import own_count
from bvpareto_bayes.risk.quantities import Quantity
from bvpareto_bayes.risk.rates import Given
from bvpareto_bayes.risk.settable import settable
from bvpareto_bayes.support.arguments import per_margin, whole_number
from bvpareto_bayes.support.markup import number
from bvpareto_bayes.support.types import Column, Columns

_NO_YEARS = "Before the aggregate terms, the burning cost is {}. To apply them too, it needs the rows' own dated years."


class _Layer(NamedTuple):
    attachment: float
    limit: float

    def __str__(self) -> str:
        return f"{'unlimited' if self.limit == np.inf else f'{self.limit:,.10g}'} xs {self.attachment:,.10g}"

    def paid(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x - self.attachment, 0, self.limit)


def _width(name: str, limit: float | None) -> float:
    unlimited = limit is None or (isinstance(limit, float) and limit == np.inf)
    return np.inf if unlimited else float(per_margin(name, limit, 1, positive=True)[0])


def _recovery(loss: Expression, layer: _Layer, expense: int | None) -> Expression:
    def paid(rows: Rows) -> np.ndarray:
        own = layer.paid(whole := loss.values(rows))
        return own if expense is None else own + np.where(own > 0, own / whole * rows[expense], 0.0)

    return Expression(loss.name, list(dict.fromkeys([*loss.margins, *([] if expense is None else [expense])])), paid)


def _burning_cost(recoveries: Quantity, aggregate: _Layer | None) -> float | None:
    """The mean recovery of the data's own rows; or under aggregate terms, of their whole calendar years."""
    seen, rate, fitted = recoveries.seen(), recoveries.rate, recoveries.fitted
    if seen is None or (rate and recoveries.given):
        return None
    count = own_count(fitted, rate) if rate else 1.0
    if aggregate is None:
        return float(seen.mean()[0] * count)
    if fitted.sample.times is None or fitted.year is None or not (rate and rate.is_own):
        return None
    occurrence = fitted.year.occurrence
    calendar, shares = occurrence.calendar, occurrence.shared_out(seen.weights[0], fitted.year.factors)
    year = occurrence.years.astype(int) - calendar.span[0]
    covered = np.bincount(calendar.centres.astype(int) - calendar.span[0], calendar.months) / 12
    whole = (covered > 11 / 12) & (shares > 0) & np.isclose(covered.sum(), calendar.years, rtol=0.05)
    factors = count * covered / np.maximum(shares, 1e-300)
    own = (recoveries.counted or recoveries.of).values(seen.rows)
    counted, paid = np.nan_to_num(np.r_[own, seen.values] * seen.weights) * factors[year]
    in_time = pd.Series(counted).iloc[np.argsort(fitted.sample.times[:, 0], kind="stable")]
    after = in_time.groupby(pd.Series(year)).cumsum().sort_index()
    parts = (aggregate.paid(after) - aggregate.paid(after - counted)) / np.maximum(counted, 1e-300)
    return float(np.bincount(year, parts * paid, len(whole))[whole].mean()) if whole.any() else None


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
    rate: Given = None,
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
    layer = _Layer(float(per_margin("attachment", attachment, 1)[0]), _width("limit", limit))
    aggregate, words = _aggregate(layer, aggregate_deductible, aggregate_limit, reinstatements)
    expense = None if pro_rata is None else fitted.index(pro_rata)
    if expense is not None and columns is None and of is None:
        fitted.joint("pro_rata")
        columns = [name for j, name in enumerate(fitted.names) if j != expense]
    annual = annual or aggregate is not None
    total = Quantity.asked(fitted, columns=columns, of=of, rate=None if annual else rate, **terms)
    if expense in total.of.margins and not callable(of):
        raise OptionError(f"pro_rata shares out {pro_rata!r}, so the layer cannot be on it too. Leave it out of that.")
    name = f"The expected {'annual ' * annual}cost of the layer {layer} on {total.name}"
    name += ("" if expense is None else f", with {fitted.names[expense]} pro rata") + words
    if aggregate is not None and layer.limit == np.inf:  # No row is paid more than uses up the year's cover.
        layer = layer._replace(limit=sum(aggregate))
    recoveries = replace(total, of=_recovery(total.of, layer, expense))
    recoveries = recoveries.over_year(rate) if annual else recoveries
    counts, unbounded = recoveries.counts, layer.limit == np.inf or expense is not None
    if aggregate is not None:
        recoveries.counted = None if expense is None else _recovery(total.of, layer, None)
        found = recoveries.answer(name, lambda own, at: own.cost(*aggregate), unbounded)
        if reinstatements:
            restored = _Layer(aggregate.attachment, aggregate.limit - layer.limit)
            alone = replace(recoveries, of=recoveries.counted, counted=None) if recoveries.counted else recoveries
            share = alone.measured(lambda own, at: own.cost(*restored)) / layer.limit
            found = replace(found, reinstatement_premium=replace(alone.finish(PREMIUM, share, False), notes=()))
    elif expense is None:
        total = replace(recoveries.by_row, of=total.of)
        found = total.answer(name, lambda own, at: counts[at] * own.cost(*layer), unbounded)
        if len(total.margins) > 1 and not total.given:
            by_row = _burning_cost(replace(recoveries, rate=None), None)
            refuse_contradiction(fitted, name, found.median / np.median(counts), by_row, layer.limit)
    else:
        found = recoveries.by_row.answer(name, lambda own, at: counts[at] * own.mean(), True)
    observed = _burning_cost(recoveries, aggregate)
    if observed is None and aggregate is not None and (before := _burning_cost(recoveries, None)) is not None:
        found = replace(found, notes=(*found.notes, _NO_YEARS.format(number(before))))
    return replace(found, observed=observed, is_priced=True)


def _aggregate(
    layer: _Layer, deductible: float | None, limit: float | None, reinstatements: int | None
) -> tuple[_Layer | None, str]:
    """The layer on a year's recoveries, if there is one, and its terms in words."""
    if deductible is None and limit is None and reinstatements is None:
        return None, ""
    kept, most = (
        float(per_margin("aggregate_deductible", deductible or 0, 1, least=0)[0]),
        _width("aggregate_limit", limit),
    )
    words = f", aggregate deductible {kept:,.10g}" * bool(kept) + f", aggregate limit {most:,.10g}" * (most < np.inf)
    if reinstatements is None:
        return _Layer(kept, most), words
    if limit is not None or layer.limit == np.inf:
        raise OptionError(
            "reinstatements set the aggregate limit from the layer's. Give limit, and no aggregate_limit."
        )
    count = whole_number("reinstatements", reinstatements, 0)
    return _Layer(kept, (count + 1) * layer.limit), f"{words}, {count} reinstatement{'s' * (count != 1)}"
