"""Annual maxima from a dated table: one row a year or a series, and the years of history."""

import re
from calendar import month_name
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError, OptionError, unknown
from bvpareto_bayes.reading.cells import listing, locate, says_none, without_codes
from bvpareto_bayes.reading.times import looks_dated
from bvpareto_bayes.records.columns import select
from bvpareto_bayes.records.formulas.covariates import Covariate, covariates_in, dates_of, group_in
from bvpareto_bayes.records.formulas.parsing import formulas_in
from bvpareto_bayes.records.labels import per_column
from bvpareto_bayes.records.marks import MARKS
from bvpareto_bayes.records.sample import Recorded
from bvpareto_bayes.records.time.calendar import TIME, YEAR, Calendar, Sampling, are_whole, in_years
from bvpareto_bayes.records.time.timeline import times_of, without_times
from bvpareto_bayes.support.arguments import listed

SITE = "_site"
"""The levels of a row's categorical covariates, as one text. Each site has its own maximum in each year."""

OF_MAXIMA = ("historical", "year_start", "low_outliers")
_OF_EVENTS = ("margins", "threshold", "threshold_quantile", "selected", "run_length", "years", "exposure", "truncated")
_TRUSTED = 0.7
"""A year must have been observed for this share of the time in which maxima come."""
_CENTURIES, _LONGEST = 3000, 100_000
"""The most years of one record, and of a historical period."""


def are_asked(options: Mapping[str, Any]) -> bool:
    """Whether the options are those of annual maxima."""
    own = any(options.get(name) is not None for name in OF_MAXIMA)
    return (options.get("margins") or "gev" * own) == "gev"


def _dates_of_series(table: Any) -> Any:
    """The dates that make a table a series, though ``time`` does not name them; as an index, if there are any."""
    for _, cells in [*table.index.to_frame().items(), *table.items()] if isinstance(table, pd.DataFrame) else ():
        if looks_dated(cells) and cells.is_unique:
            times = times_of(cells.to_frame(TIME), TIME)
            if len(times) > 3 * times.year.nunique():
                return times
    return None


def annual(table: Any, given: Mapping[str, Any], options: dict[str, Any]) -> tuple[pd.DataFrame, Calendar, Any] | None:
    """A row for each year of each site, their calendar, and notes; or None, if they are undated or are no maxima.

    The ``options``, which begin as those that were ``given``, become those to fit the rows with.
    """
    asked, (time, history, month) = are_asked(given), map(given.get, ("time", "historical", "year_start"))
    of_events = any(given.get(name) is not None for name in _OF_EVENTS)
    if not asked and (of_events or (len(table) > _CENTURIES and not given.get("covariates"))):
        return None
    times = _dates_of_series(table) if time is None else times_of(table, time, dated=True)
    years = None if times is None or times.isna().all() else in_years(times, history)
    if years is None:
        if history is not None or month is not None:
            raise OptionError("historical and year_start need each row's year or date. Name its column with time=.")
        return None
    table = without_codes(table, given.get("na_values"))
    kinds = covariates_in(table, given)
    sites = {kind: cells for kind, cells in kinds.items() if group_in(given) in ("", kind.name)}
    rows = pd.DataFrame({SITE: _sites(sites, years), TIME: years}).dropna()
    is_series = len(rows) > 1.8 * rows.groupby([SITE, rows[TIME] // 1]).ngroups
    start = _year_start(rows, 1 if is_series and month is None else month)
    rows[YEAR] = _year_of(rows[TIME].to_numpy(), start)
    if not asked and not _come_yearly(rows, given):
        return None
    options["margins"] = "gev"
    notes = ["There is one row a year, so the rows were fitted as annual maxima."] * (not asked)
    _refuse_repeats(rows, TIME if is_series else YEAR, table.index)
    if start > 1:
        notes.append(f"A year starts in {month_name[start]}, and is named for that in which it ends.")

    table = without_times(table, time, given)
    chosen = select(table, **options)
    marks = {name: chosen.marks.get(name) for name in Recorded._fields}
    ends = Recorded(**marks | {"truncated": None}).ends(np, chosen.values)
    lower, upper = (
        pd.DataFrame(np.where(np.isnan(chosen.values), np.nan, end), np.flatnonzero(chosen.kept), chosen.columns)
        for end in ends
    )
    if undated := lower.index.difference(rows.index).size:
        if not is_series and history is None and given.get("inflation") is None:
            notes.append(f"{undated:,} row(s) have no date, so the maxima were fitted without their years.")
            return table, Calendar(len(table)), notes
        raise DataError(f"{undated:,} row(s) have a value and no date, so their year is unknown. Date or delete them.")
    keys = [rows[SITE], rows[YEAR]]
    readings, lower, upper = lower, lower.groupby(keys).max(), upper.groupby(keys).max()

    levels = _levels(history, rows[SITE].unique(), chosen.columns)
    is_gauged = levels.reindex(lower.index).isna()
    if is_series:
        notes.append(f"The series gave {len(lower):,} annual maxima.")
        if given.get("years") is None:
            upper = upper.mask(_incomplete(readings, rows, times, notes).reindex_like(upper).gt(0) & is_gauged, np.inf)
    elif chosen.missing:
        notes.append(f"{chosen.missing:,} row(s) with a missing value were left out.")
    if not says_none(history):
        _refuse_historic(lower.drop(levels.index.unique(SITE), level=SITE, errors="ignore"))
    for (site, year, name), level in levels.stack().loc[lambda x: x > upper.stack().reindex(x.index)].items():
        raise DataError(
            f"The maximum of {name!r} in {year:.0f}{_at(site)} is under its period's level in historical=, {level:g}, "
            "below which nothing was recorded. Lower that level, or leave the gauged years out of the period."
        )
    upper = upper.combine_first(levels)[list(chosen.columns)]
    lower = lower.reindex(upper.index).replace(-np.inf, np.nan)

    found, years = lower.reset_index(drop=True), upper.index.get_level_values(YEAR).to_numpy(int)
    for kind, cells in kinds.items():
        found[cells.name] = _yearly(cells, kind, rows, upper.index)
    options |= {name: None for name in (*MARKS, "missing", "na_values", "caps") if not says_none(given.get(name))}
    options |= {"columns": chosen.columns, "upper": upper.to_numpy(), "times": years + 0.5}
    if marks["truncated"] is not None:
        entries = pd.DataFrame(marks["truncated"], readings.index).groupby(keys).min().reindex(upper.index)
        options["truncated"] = entries.fillna(-np.inf).to_numpy()
    first, past = int(years.min()), levels.index.unique(YEAR).tolist()
    months = np.bincount(years - first).clip(0, 1).repeat(12).tolist()
    return found, Calendar(len(found), 12 * first, months, history=past, sites=rows[SITE].nunique()), notes


def _at(site: str) -> str:
    return f" at {site!r}" * bool(site)


def _sites(kinds: Mapping[Covariate, pd.Series], years: np.ndarray) -> Any:
    """A number that recurs and differs among rows of one time, as a catchment's area does, tells sites apart too."""
    parts = [
        cells.map(str).str.strip()
        for kind, cells in kinds.items()
        if kind.levels or (cells.nunique() < len(cells) / 2 and cells.groupby(years).nunique().max() > 1)
    ]
    return list(map(", ".join, zip(*parts, strict=True))) or ""


def _months(times: np.ndarray) -> np.ndarray:
    """Counted from the year 0."""
    return dates_of(times).astype("datetime64[M]").astype(int) + 12 * 1970


def _year_of(times: np.ndarray, start: int) -> np.ndarray:
    """The year in which each time's own ends, unless the times are years already."""
    return (_months(times) + (13 - start) % 12 * (not are_whole(times))) // 12


def _year_start(rows: pd.DataFrame, given: Any) -> int:
    """The month that is given. Else January, unless another gives peaks that are dated a year each."""
    if given is not None:
        for month in range(1, 13):
            if str(given).capitalize() in (str(month), month_name[month], month_name[month][:3]):
                return month
        raise unknown("year_start", given, month_name[1:])

    years = {month: _year_of(rows[TIME].to_numpy(), month) for month in (1, 10, *range(2, 13))}
    return max(years, key=lambda month: rows.groupby([SITE, years[month]]).ngroups)


def _come_yearly(rows: pd.DataFrame, options: Mapping[str, Any]) -> bool:
    """Whether far more rows come in the year after the last than the two in five that random events can."""
    formulas = formulas_in(options.get("covariates"))
    if "zeta" in formulas and formulas["zeta"] != formulas.get("threshold"):
        return False
    waits = rows.sort_values(YEAR).groupby(SITE)[YEAR].diff().dropna()
    return bool(waits.eq(1).mean() > (0.6 if waits.all() else 0.8))


def _refuse_repeats(rows: pd.DataFrame, key: str, index: pd.Index) -> None:
    for i, row in rows[rows.duplicated([SITE, key])].iterrows():
        other = rows.index[(rows[SITE] == row[SITE]) & (rows[key] == row[key])][0]
        raise DataError(
            f"A reading or the maximum of {row[YEAR]}{_at(row[SITE])} is "
            f"in two rows: {locate(index, other)} and {locate(index, i)}. Keep one. For a series, give its whole dates "
            "in time=; for water years, year_start=; and for several sites, name their column in covariates=."
        )


def _incomplete(readings: pd.DataFrame, rows: pd.DataFrame, times: Any, notes: list[str]) -> pd.DataFrame:
    """By site, year and column: whether too little of it was observed. A month counts by the maxima that fall in it."""
    found, rows = {}, rows.sort_values(TIME).assign(month=lambda x: _months(x[TIME].to_numpy()) % 12, seen=0.0)
    for _, own in rows.groupby(SITE)[TIME]:
        sampling, seen = Sampling(times[own.index]), 12 * np.diff(own)
        seen[sampling.gaps] *= (sampling.steps / sampling.spacing)[sampling.gaps]
        rows.loc[own.index, "seen"] = np.r_[seen, seen[-1:].sum()]
    for name, values in readings.items():
        own = rows.assign(value=values).dropna()
        shares = own.pivot_table("seen", [SITE, YEAR], "month", "sum", 0).clip(0, 1)
        peaks = own.loc[own.groupby([SITE, YEAR])["value"].idxmax()].pivot_table("seen", SITE, "month", "count", 0)
        weights = (shares > 0).groupby(SITE).mean().add(peaks, fill_value=0)
        found[name] = short = (shares - _TRUSTED).mul(weights, level=SITE).sum(axis=1) < 0
        if short.mean() > 0.5:
            raise DataError(
                f"Most years of {name!r} have too few readings to show their maxima. "
                f"If no high value was missed, as in a list of wet days, pass years={len(short)}. If some were, fit "
                "the peaks of its events: leave out margins='gev'."
            )
        if (months := own["seen"].sum() / len(short)) < 10:
            notes.append(f"{name!r} was read in about {months:.0f} months a year, and its maxima are of those alone.")
        if short.any():
            which = listing(short[short].index.unique(YEAR).tolist())
            notes.append(f"The maximum of {name!r} is only a lower bound in the incomplete year(s) {which}.")
    return pd.DataFrame(found, dtype=float)


def _levels(history: Any, sites: np.ndarray, columns: tuple[str, ...]) -> pd.DataFrame:
    """By site, year and column: the level above which every maximum of a historical period is among the rows."""
    found: dict[tuple, dict[str, float]] = {}
    for key, given in history.items() if isinstance(history, Mapping) else [(None, history)]:
        site = str(key) if str(key) in sites else sites[0]
        for first, last, level in [] if given is None or says_none(given) else _periods(given):
            if site != str(key) and (len(sites) > 1 or key not in (None, *columns)):
                names = listing(sites if sites[0] else columns)
                raise OptionError(f"Give historical= as {{name: periods}}, for any of: {names}.")
            levels = dict(zip(columns, per_column("The level in historical", level, columns), strict=True))
            levels = {key: levels[key]} if key in columns else levels
            for year in range(first, last + 1):
                if levels.keys() & found.setdefault((site, year), {}):
                    raise OptionError(f"The period {first} to {last} in historical= overlaps another. Part them.")
                found[site, year] |= levels
    return pd.DataFrame(found.values(), pd.MultiIndex.from_tuples(found, names=[SITE, YEAR]), columns, float)


def _periods(given: Any) -> list[tuple[int, int, Any]]:
    """From triples, or from the words of a flag."""
    cells: list[Any] = []
    for each in listed(given.tolist() if isinstance(given, np.ndarray) else given):
        cells += re.split(r"[,:\s]+|\.\.", each.strip()) if isinstance(each, str) else listed(each)
    with suppress(TypeError, ValueError, OverflowError):
        cells = [float(cell) if isinstance(cell, str) else cell for cell in cells]
        found = [(int(a), int(b), level) for a, b, level in zip(*[iter(cells)] * 3, strict=True)]
        if all(0 <= last - first < _LONGEST for first, last, _ in found):
            return found
    raise OptionError(
        f"Each period in historical= is its first year, its last, and a level, like (1600, 1950, 300); not {given!r}."
    )


def _refuse_historic(maxima: pd.DataFrame) -> None:
    """Refuse a few large values that are scattered before a record begins: they were written down for their size."""
    from scipy.special import gammaincc

    for site, own in maxima.groupby(SITE):
        years = own.index.get_level_values(YEAR)
        count = np.r_[years[2:] - years[:-2] == 2, True].argmax()
        if not 0 < count < len(own) - 2 or years[count] - years[0] < 5 * count:
            continue
        # Among many sites, some have a few large values after gaps by chance; but hardly any have gaps of decades.
        tried = maxima.index.levshape[0] if years[count] - years[0] < 20 * count else 1
        for name, shares in own.rank(ascending=False, pct=True)[:count].items():
            if gammaincc(count, -np.log(shares).sum()) < 0.04 / tried:
                period = f"({years[0]}, {years[count] - 1}, {own[name][:count].min():.6g})"
                periods = f"{{{site!r}: [{period}]}}" if site else f"[{period}]"
                raise DataError(
                    f"The {count} row(s) before {years[count]}{_at(site)} stand alone, and their {name!r} is among the "
                    "largest, as historic floods are. If every maximum above some level was recorded in those years, "
                    f"pass them and the level, as in historical={periods}. If they are ordinary years, pass "
                    "historical='none'."
                )


def _yearly(cells: pd.Series, kind: Covariate, rows: pd.DataFrame, index: pd.Index) -> np.ndarray:
    """A covariate in each year of each site: the year itself, if it follows the time; or else its mean there.

    A year with no row has its site's value, if that has only one.
    """
    years, x = index.get_level_values(YEAR).to_numpy(), pd.Series(kind.plain(cells))[rows.index]
    if not kind.levels and np.all(np.abs(x - rows[TIME]).dropna() < 1.5):
        return dates_of(years + 0.5) if kind.kind == "date" else years
    by_site = x.groupby(rows[SITE])
    usual = by_site.first().where(by_site.nunique() == 1)[index.get_level_values(SITE)].set_axis(index)
    found = x.groupby([rows[SITE], rows[YEAR]]).agg("first" if kind.levels else "mean").reindex(index).fillna(usual)
    for site, year in index[found.isna()]:
        raise DataError(
            f"The covariate {kind.name!r} is unknown in {year}{_at(site)}, a year of historical=. Give each such year "
            "a row, with its covariates and an empty value."
        )
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return pd.Categorical(found, kind.levels)
    return dates_of(found.to_numpy()) if kind.kind == "date" else found.to_numpy()
