"""Whether dated rows are alike and independent: high values that follow each other, and trends."""

from collections.abc import Iterable

import numpy as np

from bvpareto_bayes.errors import DataError
from bvpareto_bayes.records.sample import Sample

_TOP = 0.05
"""The share of each column whose clustering is tested."""
_CLUSTERED = 0.1
"""The share of the high values that must have a high neighbour, beyond chance, to matter."""
_STRONG = {"values": 1.2, "number": 1.5}
"""The factor by which the end of the record must differ from its average: in high values a row, and a year."""


def clusters(columns: Iterable[np.ndarray], a_year: int = 0) -> bool:
    """Whether high values follow each other more often than chance allows. The columns are in order of time.

    A season or a trend makes neighbours alike too, but no more so than those that are ``a_year`` of rows further on.
    """
    from scipy.special import gammainc

    pairs = expected = count = 0.0
    for x in columns:
        if (known := np.count_nonzero(~np.isnan(x))) < 50:
            continue
        high = x > np.nanquantile(x, 1 - np.clip(30 / known, _TOP, 0.25))
        lags = (a_year - 1, a_year + 1) if 2 < a_year < len(x) / 3 else ()
        later = [np.mean(high[lag:] & high[:-lag]) * len(x) for lag in lags]
        pairs += np.count_nonzero(high[1:] & high[:-1])
        expected += max(np.mean(later or 0), high.sum() ** 2 / known)
        count += high.sum()
    return bool(pairs - expected > _CLUSTERED * count and gammainc(pairs, expected) < 0.001)


def rows_cluster(sample: Sample) -> bool:
    """`clusters`, by the rows' times; or else in their own order, unless that is one of size."""
    if sample.truncated is not None and np.ptp(np.maximum(sample.truncated, -1e300), axis=0).any():
        return False  # A spell of high deductibles would look like a cluster.
    x = np.where(sample.absent, np.nan, sample.typical - (0.0 if sample.floor_by_row is None else sample.floor_by_row))
    if sample.times is not None:
        x = x[np.lexsort((np.random.default_rng(0).random(sample.rows), sample.times[:, 0]))]
    else:
        steps = np.diff(np.column_stack([sample.values, sample.values.sum(axis=1)]), axis=0)
        if np.any(~(steps < 0).any(axis=0) | ~(steps > 0).any(axis=0)):
            return False
    return clusters(x.T, round(sample.rows / sample.calendar.years) if sample.calendar else 0)


def refuse_trend(sample: Sample) -> None:
    """Refuse rows whose last years are far from their average, unless a covariate follows the time."""
    if sample.times is None or sample.calendar is None:
        return
    times, years = sample.times[:, 0], sample.calendar.centres.astype(int)
    with np.errstate(all="ignore"):
        covariates = () if sample.covariates is None else sample.covariates.T
        if any(abs(np.corrcoef(x, times)[0, 1]) > 0.5 for x in covariates):
            return
    observed = np.bincount(years - years[0], sample.calendar.months)
    places = np.clip(times.astype(int), years[0], years[-1]) - years[0]
    for j, name in enumerate(sample.columns):
        rows, scores = _scores(sample, j)
        totals = np.bincount(places[rows], scores, len(observed))
        bases = {}
        if sample.selected is None:  # Or else the other columns decide how many rows there are.
            bases["values"] = np.bincount(places[rows], None, len(observed))
        if not sample.calendar.regular and rows.mean() > 0.9:
            bases["number"] = observed
        for what, base in bases.items():
            factor, p_value = _trend(totals, base)
            if p_value < 0.002 / sample.margins and not 1 / _STRONG[what] < factor < _STRONG[what]:
                raise DataError(
                    f"The {what if what == 'values' else 'number of high values'} of {name!r} "
                    f"{'rose' if factor > 1 else 'fell'} from {years[0]} to {years[-1]}, far beyond chance, so an "
                    "average of those years is no guide to the next. Pass covariates='date' to follow the trend, and "
                    "ask at={'date': YEAR}; or covariates='1' for the average all the same. Add either to any formula."
                )


def _scores(sample: Sample, j: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows that any year could have recorded; and how far each ranks above the middle, or whether it is high."""
    x, rows = sample.typical[:, j], ~sample.absent[:, j]
    if sample.truncated is not None:
        entry = np.quantile(np.maximum(sample.truncated[:, j], -1e300), 0.9, method="lower")
        rows = rows & (x > entry) & (sample.truncated[:, j] <= entry)
    if sample.floor_by_row is not None or sample.selected is not None:
        return rows, 1.0 * (x > sample.row_floors[..., j])[rows]
    return rows, np.maximum(np.sort(x[rows]).searchsorted(x[rows]) / max(rows.sum(), 1) - 0.5, 0)


@np.errstate(all="ignore")
def _trend(totals: np.ndarray, base: np.ndarray) -> tuple[float, float]:
    """A line through the yearly ratios: its last value over its mean, and the p-value of its slope.

    The error comes from the years' scatter about the line, so that good and bad years make no trend.
    """
    from scipy.special import stdtr

    if len(years := np.flatnonzero(base > 0)) < 4:
        return 1.0, 1.0
    ratios, weights = totals[years] / base[years], base[years]
    (slope, last), covariance = np.polyfit(years - years[-1], ratios, 1, w=np.sqrt(weights), cov=True)
    return last / np.average(ratios, weights=weights), 2 * stdtr(len(years) - 2, -abs(slope) / covariance[0, 0] ** 0.5)
