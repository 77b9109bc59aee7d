"""Whether the numbers of events follow the rate's regression: in each year, and over the years in each segment."""

import pandas as pd
from scipy.special import ndtr

from bvpareto_bayes.analysis.checks.predictive import table_of
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.records.time.calendar import YEAR
from bvpareto_bayes.records.time.steadiness import trend_of

YEARLY, TREND, SPELLS = "count", "trend in counts", "spells in counts"
_SEGMENTS, _STRICTER = 100, 5
"""The largest segments are checked; at a stricter level, since a good or a bad year is no fault in the sizes."""


def has_counts(fitted: Fitted) -> bool:
    return fitted.year is not None and fitted.sample.times is not None and not fitted.year.occurrence.calendar.regular


def of_counts(fitted: Fitted, level: float) -> tuple[pd.DataFrame | None, pd.DataFrame | None, list[str]]:
    """The counts by year and segment; of each kind of check, those that fail, or else the worst; and the faults."""
    if fitted.year is None or not has_counts(fitted):
        return None, None, []
    occurrence, bound, rows, faults = fitted.year.occurrence, level / _STRICTER, list[tuple](), []
    cells = occurrence.by_cell()
    yearly = cells.groupby("year")[["observed", "expected"]].sum()
    if len(yearly) > 2:
        place, expected, p_value = occurrence.counts.oddest_year()
        year = occurrence.table[YEAR].min() + place
        rows.append((YEARLY, f"{year:.0f}", yearly["observed"][year], expected, min(p_value * len(yearly), 1.0), bound))
    correlation, error = occurrence.counts.persistence
    rows.append((SPELLS, "all", correlation, 0.0, ndtr(-correlation / error), bound))
    # A segment is set against its share of each year's count.
    shares = cells.assign(expected=cells["expected"] * cells["year"].map(yearly["observed"] / yearly["expected"]))
    largest = cells.groupby("segment")["observed"].sum().nlargest(_SEGMENTS).index
    parts = dict(iter(shares[cells["segment"].isin(largest)].groupby("segment"))) | {"all": yearly.reset_index()}
    for name, own in parts.items():
        own = own.set_index("year").reindex(range(own["year"].min(), own["year"].max() + 1), fill_value=0)
        counts = own[["observed", "expected"]].to_numpy(float).T
        late, p_value = counts[:, len(own) * 2 // 3 :].sum(axis=1), min(1.0, trend_of(*counts)[1])
        rows.append((TREND, str(name), *late, p_value, bound / len(parts)))
    table = table_of(rows)
    for (check, of), observed, expected, _, _ in table[~table["passed"]].nsmallest(3, "p_value").itertuples():
        figures = f"{observed:,.0f} events, where the model expects {expected:,.0f}"
        if check == YEARLY:
            faults.append(f"The year {of} has {figures}. If it is not whole, give it less exposure or leave it out.")
        elif check == SPELLS:
            faults.append(
                f"Good and bad years come in spells: their correlation is {observed:.2f}. A trend may have turned, so "
                "fit the recent years alone, or give the time a spline such as cr(year, df=3)."
            )
        else:
            whose = "The counts" if of == "all" else f"The counts of {of}"
            remedy = "Give the exposure of each segment in each year, or put the time in the formula."
            faults.append(
                f"{whose} have a trend that the model lacks: the last third of the years has {figures}. {remedy}"
            )
    return cells, table[~table["passed"] | table.index.isin(table.groupby("check")["p_value"].idxmin())], faults
