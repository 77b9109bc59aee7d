"""A dated fit over whole years: each month counts by its rate of events, however well it was observed."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bvpareto_bayes.models.covariates.law import Mixed, Population
from bvpareto_bayes.models.law import Law
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.models.occurrence import RATE, Occurrence
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.records.sample import subsample

_ROWS_A_MONTH = 200


def over_years(model: Model, law: Law, values: Values, yearly: Values) -> tuple[Law, Values]:
    """The law of an event in a year of the record, and the values with the ``yearly`` ones among them."""
    if not yearly or not isinstance(law, Mixed):
        return law, values | yearly
    weights = (occurrence := Occurrence(model, law)).weights
    if occurrence.is_seasonal:
        months, own = _month(occurrence.calendar.centres), _months_of_rows(occurrence)
        shares = np.bincount(months, occurrence.usual_factors(yearly, occurrence.monthly), 12)
        weights = weights * shares[own] / np.bincount(own, weights)[own]
    return replace(
        law, rows=Population(law.base, law.effects, lambda: model.terms.rows, None, weights)
    ), values | yearly


def _month(times: np.ndarray) -> np.ndarray:
    return (12 * times).astype(int) % 12


def _months_of_rows(occurrence: Occurrence) -> np.ndarray:
    assert occurrence.sample.times is not None
    return _month(occurrence.sample.times[:, 0])


def in_period(
    occurrence: Occurrence, values: Values, given: Mapping[int, float], years: set[int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Settings that stand for the events at the ``given`` covariates, their weights, and draws of the yearly rate.

    The dates at the places in ``years`` are whole years. Any other covariate is that of a row of the same month.
    """
    times, fixed = occurrence.calendar.centres, {j: x for j, x in given.items() if j not in years}
    for j in years & occurrence.clocks.keys():
        times = given[j] + (np.arange(12) + 0.5) / 12

    def settings(times: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        x = occurrence.settings(times, rows)
        x[:, list(fixed)] = list(fixed.values())
        for j in years - occurrence.clocks.keys():
            x[:, j] = given[j] + x[:, j] % 1
        return x

    terms, months = occurrence.own_terms(settings(times)), _months_of_rows(occurrence)
    factor = occurrence.mean_factor(values, terms) / occurrence.mean_factor(values, occurrence.monthly)
    most = max(_ROWS_A_MONTH * 12 // len(times), 1)
    pools = [np.flatnonzero((months == month) | np.all(months != month)) for month in range(12)]
    rows = [subsample(np.roll(pools[month], -i // 12), most) for i, month in enumerate(_month(times))]
    shares = zip(occurrence.usual_factors(values, terms), (occurrence.weights[own] for own in rows), strict=True)
    weights = np.concatenate([share * own / own.sum() for share, own in shares])
    return settings(np.repeat(times, list(map(len, rows))), np.concatenate(rows)), weights, values[RATE] * factor
