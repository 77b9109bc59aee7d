"""Whether the rows are alike in time: with no clusters, no trend, and no season that the record lacks."""

from calendar import month_name
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.records.time.calendar import are_whole

_SEASONS = ("December to February", "March to May", "June to August", "September to November")
_TOP = 0.05
"""The share of each column whose clustering is tested."""
_NEIGHBOURED = 0.1
"""The share of the high values that must have a high neighbour, beyond chance, to matter."""
_STRONG = {"values": 1.2, "number of high values": 1.5}
"""The factor by which the end of the record must differ from its average: in high values a row, and a year."""


def _high(x: np.ndarray) -> np.ndarray:
    return x > np.nanquantile(x, 1 - np.clip(30 / np.count_nonzero(~np.isnan(x)), _TOP, 0.25))


def _share_times(x: np.ndarray, times: np.ndarray) -> bool:
    """Whether the high values fall on far fewer dates than so many of the others do."""
    high, others = times[_high(x)], np.random.default_rng(0).permutation(times[~np.isnan(x)])
    return len(np.unique(high)) < 0.6 * len(np.unique(others[: len(high)])) - 5


def clusters(columns: Iterable[np.ndarray], a_year: int = 0) -> bool:
    """Whether high values follow each other more often than chance allows. The columns are in order of time.

    A season or a trend makes neighbours alike too, but no more so than those that are ``a_year`` of rows further on.
    """
    from scipy.special import gammainc

    pairs = expected = count = 0.0
    for x in columns:
        if (known := np.count_nonzero(~np.isnan(x))) < 50:
            continue
        year = a_year
        if known < 0.6 * len(x):  # It is read less often than the table has rows.
            x, year = x[~np.isnan(x)], round(a_year * known / len(x))
        high = _high(x)
        lags = (year - 1, year + 1) if 2 < year < len(x) / 3 else ()
        later = [np.mean(high[lag:] & high[:-lag]) * len(x) for lag in lags]
        pairs += np.count_nonzero(high[1:] & high[:-1])
        expected += max(np.mean(later or 0), high.sum() ** 2 / known)
        count += high.sum()
    return bool(pairs - expected > _NEIGHBOURED * count and gammainc(pairs, expected) < 0.001)


def rows_cluster(sample: Sample) -> bool:
    """`clusters`, by the rows' times; or else in their own order, unless that is one of size."""
    if sample.truncated is not None and np.ptp(np.maximum(sample.truncated, -1e300), axis=0).any():
        return False  # A spell of high deductibles would look like a cluster.
    x = np.where(sample.absent, np.nan, sample.typical - (0.0 if sample.floor_by_row is None else sample.floor_by_row))
    if sample.times is not None:
        if not are_whole(sample.times) and any(_share_times(column, sample.times[:, 0]) for column in x.T):
            return True
        x = x[np.lexsort((np.random.default_rng(0).random(sample.rows), sample.times[:, 0]))]
    else:
        steps = np.diff(np.column_stack([sample.values, sample.values.sum(axis=1)]), axis=0)
        if np.any(~(steps < 0).any(axis=0) | ~(steps > 0).any(axis=0)):
            return False
    return clusters(x.T, round(sample.rows / sample.calendar.years) if sample.calendar else 0)


def refuse_lost_seasons(sample: Sample) -> None:
    """Refuse a series that lacks a part of every year, since nothing says whether events come in it."""
    calendar = sample.calendar
    if calendar is None or calendar.first < 12_000 or len(calendar.months) < 24:
        return
    lacking = np.flatnonzero(calendar.seasons < 0.1 * calendar.seasons.max())
    if len(lacking) and sample.rows > 2 * calendar.years:
        months = ", ".join(month_name[k + 1] for k in lacking.tolist())
        raise DataError(
            f"The record has hardly any readings in {months}. If no high values come then, pass "
            f"years={calendar.years * 12 / (12 - len(lacking)):.3g}. If those months are like the others, pass "
            f"years={calendar.years:.3g}."
        )


def refuse_uneven_seasons(sample: Sample) -> None:
    """Refuse a series whose gaps fall in a season that has more high values than the others, or fewer."""
    calendar = sample.calendar
    if calendar is None or sample.times is None or calendar.first < 12_000 or len(calendar.months) < 24:
        return
    seen = np.roll(calendar.seasons, 1).reshape(4, 3).mean(axis=1)
    if not 0.1 * seen.max() < seen.min() < 0.9 * seen.max():
        return
    # What a value of each season counts for beyond 1, if all are to have their share.
    more = (seen.mean() / seen - 1)[((12 * sample.times[:, 0]).astype(int) + 1) % 12 // 3]
    for name, x in zip(sample.columns, np.where(sample.absent, -np.inf, sample.typical).T, strict=True):
        high = more[np.argsort(-x)[: max(round(6 * calendar.years), 30)]]
        if abs(high.mean()) > max(0.1, 2.5 * high.std() / np.sqrt(len(high))):
            raise DataError(
                f"The gaps fall in one season: {_SEASONS[seen.argmin()]} was observed for only {seen.min():.3g} "
                f"years. The seasons of {name!r} differ, so answers in years "
                "would be biased. Let the fit follow them, with covariates='cc(date, df=4)'; or pass covariates='1' "
                "for the readings as they are."
            )


def refuse_trend(sample: Sample, expected: Callable[[np.ndarray], np.ndarray], known: list[int]) -> None:
    """Refuse rows whose last years are far from their average, unless a covariate follows the time.

    ``expected`` shares out a number for each row among the years, as their exposure would. The rate follows the
    ``known`` covariates alone.
    """
    if sample.times is None or (calendar := sample.calendar) is None:
        return
    times, (first, last) = sample.times[:, 0], calendar.span
    if calendar.history:  # A user may end a period just before each flood.
        gauged = ~np.isin(times // 1, np.add.outer(calendar.history, [-1, 0, 1]))
        sample, times = sample.take(gauged), times[gauged]
    with np.errstate(all="ignore"):
        covariates = () if sample.covariates is None else sample.covariates.T
        timed = {j for j, x in enumerate(covariates) if abs(np.corrcoef(x, times)[0, 1]) > 0.5}
    if timed.intersection(known):
        return
    places = np.clip(times.astype(int), first, last) - first
    by_year = partial(np.bincount, places, minlength=last - first + 1)
    for j, name in enumerate(sample.columns):
        entered, rows, scores = _scores(sample, j, calendar.sites > 1)
        bases, shares = {}, by_year(entered) / np.maximum(by_year(), 1)
        if sample.selected is None and not timed:  # Or else the other columns decide how many rows there are.
            bases["values"] = by_year(rows), scores[rows].var()
        if not calendar.regular and not np.any((shares > 0) & (shares < 0.9)):
            base = expected(scores) * ((shares > 0) | (sample.truncated is None))
            bases["number of high values"] = base, scores @ scores / base.sum()
        for what, base in bases.items():
            factor, p_value = trend_of(by_year(scores), *base)
            if p_value < 0.002 / sample.margins and not 1 / _STRONG[what] < factor < _STRONG[what]:
                raise DataError(
                    f"The {what} of {name!r} "
                    f"{'rose' if factor > 1 else 'fell'} from {first} to {last}, far beyond chance, so an "
                    "average of those years is no guide to the next. Pass covariates='date' to follow the trend, and "
                    "ask at={'date': YEAR}; or covariates='1' for the average all the same. Add either to any formula."
                )


def _scores(sample: Sample, j: int, by_site: bool) -> tuple[np.ndarray, ...]:
    """The rows that have a value and entered at or below some level, as most did; those of them above it, which any
    year could have recorded; and how far each of these ranks above the middle, or whether it is high.
    """
    x, entries = sample.typical[:, j], np.maximum(sample.mark("truncated")[:, j], -1e300)
    level = np.quantile(entries, 0.9, method="lower")
    entered = ~sample.absent[:, j] & (entries <= level)
    rows = entered & (x > level)
    if sample.covariates is not None and by_site:
        x = pd.Series(x).groupby(list(sample.covariates.T)).rank(pct=True).to_numpy()
    if sample.floor_by_row is not None or sample.selected is not None:
        return entered, rows, 1.0 * rows * (x > sample.row_floors[..., j])
    return entered, rows, rows * np.maximum(np.sort(x[rows]).searchsorted(x) / max(rows.sum(), 1) - 0.5, 0)


@np.errstate(all="ignore")
def trend_of(totals: np.ndarray, base: np.ndarray, chance: float = 1.0) -> tuple[float, float]:
    """A line through the yearly ratios: its last value over its mean, and the p-value of its slope.

    The error comes from the years' scatter about the line, so that good and bad years make no trend. It is at
    least that of ``chance``, which is the variance of a total whose base is 1.
    """
    from scipy.special import stdtr

    if len(years := np.flatnonzero(base > 0)) < 4:
        return 1.0, 1.0
    ratios, weights = totals[years] / base[years], base[years]
    (slope, last), covariance = np.polyfit(years - years[-1], ratios, 1, w=np.sqrt(weights), cov="unscaled")
    scatter = weights @ (ratios - last - slope * (years - years[-1])) ** 2 / (len(years) - 2)
    error = np.sqrt(covariance[0, 0] * max(scatter, chance))
    return last / np.average(ratios, weights=weights), 2 * stdtr(len(years) - 2, -abs(slope) / error)
