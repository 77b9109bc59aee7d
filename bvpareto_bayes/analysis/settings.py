"""A fit with covariates: at a setting, over its rows, or with its rows moved to one scale."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.analysis.years import Year
from bvpareto_bayes.errors import DataError, OptionError, one_of, unknown
from bvpareto_bayes.models.covariates.law import COARSE, Mixed, Population
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.models.occurrence import RATE
from bvpareto_bayes.reading.cells import listing
from bvpareto_bayes.records.formulas.covariates import Covariate, label_of
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.records.time.calendar import AMOUNT
from bvpareto_bayes.support import markup
from bvpareto_bayes.support.arguments import one_number

Setting: TypeAlias = "Mapping[str, Any] | pd.Series"
"""Values of covariates, by name."""

_MOST_SETTINGS = 100_000
_YEAR = re.compile(r"\d{4}")


def with_terms(fitted: Fitted, what: str = "at") -> tuple[Model, Mixed]:
    if not isinstance(fitted.law, Mixed):
        raise OptionError(
            f"{what} needs a fit with covariates, and this has none. Fit with covariates=, or leave it out. In your "
            "own model, they are the pm.Data that the parameters follow by row."
        )
    return fitted.model, fitted.law


def over_rows(fitted: Fitted, given: str = "") -> Fitted:
    """With the remark that it is about a row drawn from the fitted ones, if there are covariates."""
    if not isinstance(fitted.law, Mixed):
        return fitted
    remark = f"It is about a row drawn from the fitted ones, with {given}."
    if not given:
        remark = "It is about a row drawn from the fitted ones; at= gives it for a year, a group or another setting."
    if (year := fitted.year) and year.number is None and year.occurrence.yearly_clocks:
        remark += " Despite the trend, it is for an average year of {} to {}.".format(*year.occurrence.calendar.span)
    if (error := fitted.law.rows.settings(0, COARSE).error) > 0.002:
        remark += f" Some of them, with weights, stand for all, to within about {error:.1%}."
    return replace(fitted, remarks=(*fitted.remarks, remark))


def settings_in(at: "Setting | pd.DataFrame") -> pd.DataFrame:
    """One setting or many, as a table."""
    if isinstance(at, pd.DataFrame):
        table = at
    elif not isinstance(at, Mapping | pd.Series):
        raise OptionError(f"at takes a setting, like {{'year': 2027}}, or a data frame of them, not {at!r:.60}.")
    elif any(np.ndim(value) for _, value in at.items()):
        raise OptionError("at takes one value for each covariate. For several settings, pass a data frame.")
    else:
        table = pd.DataFrame([dict(at.items())])
    if not 0 < len(table) <= _MOST_SETTINGS or not table.columns.is_unique:
        raise OptionError(f"at must hold 1 to {_MOST_SETTINGS:,} settings, with each covariate once.")
    return table


def as_asked(fitted: Fitted, at: "Setting | pd.DataFrame | None") -> Iterator[Fitted]:
    """The fit at each setting of ``at``. With none, over its rows; or in its latest year, if its years differ."""
    if at is not None:
        return at_each(fitted, settings_in(at))
    if fitted.setting or fitted.year is None or fitted.year.occurrence.calendar.latest is None:
        return iter([fitted if fitted.setting else over_rows(fitted)])
    return at_each(fitted, pd.DataFrame(index=[0]))


def at_each(fitted: Fitted, table: pd.DataFrame) -> Iterator[Fitted]:
    """The fit at each setting. A covariate that is not given is drawn from the fitted rows; a year is all its dates."""
    kinds, terms = fitted.sample.kinds if isinstance(fitted.law, Mixed) else (), fitted.model.terms
    names, table = [kind.name for kind in kinds], table.rename(columns=str)
    if not (own := _of_year(fitted.year, table, names) if fitted.year else {}):
        with_terms(fitted)
    extra = [name for name in table if name not in (*names, *own)]
    if extra and (terms.is_own or not (names and set(names) <= set(table))):
        raise unknown("pm.Data by row:" if terms.is_own else "covariate", extra[0], [*names, *own])
    ignored = [f"It ignores {listing(extra)} in at, which no formula of the fit names."] * bool(extra)
    described, is_new = (
        _with_descriptors(fitted, table) if terms.pool and kinds else (table, np.zeros(len(table), bool))
    )
    given = [j for j, name in enumerate(names) if name in described]
    x = np.reshape([kinds[j].read(described[names[j]]) for j in given], (len(given), len(table))).T
    for row, k in np.argwhere(np.isnan(x)):
        raise DataError(f"at lacks a value of {names[given[k]]!r} in row {row}. Give one.")
    rows: Any = fitted.sample.covariates if kinds else np.zeros((1, 0))
    low, high, in_units = rows.min(axis=0), rows.max(axis=0), cache(fitted.in_units)
    effects, coded = terms.reaching(x, with_terms(fitted)[1]) if kinds and len(given) == len(names) else ({}, None)
    for i, (setting, asked) in enumerate(zip(x, described.to_dict("records") or [{}], strict=True)):
        found, values = fitted, dict(zip(given, setting, strict=True))
        years = {j for j in given if kinds[j].kind == "date" and _YEAR.fullmatch(label_of(asked[names[j]]))}
        parts = {
            names[j]: f"{x:.0f}" if j in years else kinds[j].shown(x) for j, x in values.items() if names[j] in table
        }
        remarks = [
            f"It extrapolates: the fitted rows have {names[j]} from {kinds[j].shown(low[j])} to "
            f"{kinds[j].shown(high[j])}."
            for j, value in values.items()
            if not math.isclose(value, min(max(value, low[j] - (j in years)), high[j]), rel_tol=1e-7)
        ]
        if is_new[i]:
            pool = terms.pooled
            parts = {names[pool.group]: ""} | parts | {names[pool.group]: "new"}
            found = fitted.with_groups(pool.new_effects(fitted.values, np.array([values[j] for j in pool.place])))
        if fitted.year:
            year = replace(fitted.year, given={j: x for j, x in values.items() if j not in years}, is_new=is_new[i])
            year = _year_at(year, values, {own[name]: asked[name] for name in own.keys() & asked})
            found = _in_year(found, year, found.in_units if is_new[i] else in_units, parts)
        text = " and ".join(f"{name} = {value}" for name, value in parts.items())
        found = replace(found, remarks=(*fitted.remarks, *remarks, *ignored), setting=text, origin=(fitted, asked))
        if not isinstance(law := found.law, Mixed):
            yield found
        elif coded is not None and not years:
            law = replace(law, effects={**law.effects, **effects})
            yield replace(found, law=law.at({name: each[i] for name, each in coded.items()}))
        elif found.year and years <= found.year.occurrence.clocks.keys():
            is_whole = len({*given, *found.year.occurrence.known}) == len(names)
            found = replace(found, law=found.year.law(law, found.model.terms))
            yield found if is_whole else over_rows(found, text)
        else:
            changed = rows.copy()
            changed[:, given] = setting + rows[:, given] % 1 * np.isin(given, list(years))
            needed, drawn = terms.reaching(changed, law)
            needed = {**law.effects, **needed}
            found = replace(found, law=Mixed(law.base, needed, Population(law.base, needed, drawn.copy, terms.group)))
            yield found if coded is not None else over_rows(found, text)


def _with_descriptors(fitted: Fitted, table: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """With what is known of each setting's group; and which groups are new. Those are given as the first.

    A setting that names no group and gives a number that describes one, such as a coordinate, is of a new group.
    """
    pool, kinds = fitted.model.terms.pooled, fitted.sample.kinds
    table, group = table.copy(), kinds[pool.group]
    if group.name not in table:
        if not any(kinds[j].name in table for j in pool.descriptors if not kinds[j].levels):
            return table, np.zeros(len(table), bool)
        table[group.name] = None
    places = group.read(table[group.name])
    is_new, settings = np.isnan(places), pool.settings[np.nan_to_num(places).astype(int)]
    table[group.name] = np.take(pool.labels, settings[:, pool.group].astype(int))
    for j in pool.descriptors:
        known = pd.Series(kinds[j].written(settings[:, j]), table.index).mask(is_new)
        table[kinds[j].name] = table.get(kinds[j].name, known).fillna(known)
    return table, is_new


def every_group(fitted: Fitted, name: str | None = None) -> pd.DataFrame:
    """The setting of each pooled group, or of each level of the category with this name."""
    kinds, terms = fitted.sample.kinds, with_terms(fitted)[0].terms
    named = {kind.name: j for j, kind in enumerate(kinds) if kind.levels}
    j = terms.pooled.group if name is None else named[one_of("category in at:", name, named)]
    found = pd.DataFrame({kinds[j].name: kinds[j].levels})
    for k in terms.pool.place if terms.pool and terms.pool.group == j else ():
        found[kinds[k].name] = terms.pooled.settings[:, k]
    return found


def _of_year(year: Year, table: pd.DataFrame, covariates: list[str]) -> dict[str, str]:
    """The names in ``at`` that are no covariates and can say which ``year`` or how much ``exposure``."""
    calendar, found = year.occurrence.calendar, {}
    if calendar.latest is not None or year.occurrence.yearly_clocks:
        found = dict.fromkeys(filter(None, (calendar.time, "year")), "year")
    if calendar.exposure is not None:
        found["exposure"] = "exposure"
    found |= {name: found[name.casefold()] for name in table if name.casefold() in found}
    return {name: meaning for name, meaning in found.items() if name not in covariates}


def _year_at(year: Year, values: dict[int, float], asked: Mapping[str, Any]) -> Year:
    """With the number that these covariates give it, and any ``year`` or ``exposure`` that is ``asked``."""
    exposure = year.occurrence.exposure
    if year.is_new and "exposure" not in asked and exposure is not None and year.occurrence.group in exposure:
        raise OptionError("A group with no record needs its exposure. Give it as 'exposure' in at.")
    numbers = [values[j] for j in year.occurrence.yearly_clocks if j in values]
    if "year" in asked:
        numbers.extend(Covariate("year", "date").read(pd.Series([asked["year"]])))
    if numbers and np.ptp(np.floor(numbers)) != 0:
        raise OptionError("at must give one year, and it gives none or two.")
    amount = one_number("exposure", asked["exposure"], positive=True) if "exposure" in asked else None
    number = int(numbers[0]) if numbers else year.number or year.occurrence.calendar.latest
    return replace(year, number=number, amount=amount)


def _in_year(fitted: Fitted, year: Year, in_units: Callable, parts: dict[str, str]) -> Fitted:
    """In that year's money, and at its rate. It adds to the ``parts`` of the setting."""
    occurrence, timed = year.occurrence, year.occurrence.yearly_clocks
    if year.number is not None:
        if not any(fitted.sample.kinds[j].name in parts for j in timed):
            parts["year"] = str(year.number)
        if year.exposure is not None:
            parts["exposure"] = markup.number(year.exposure[AMOUNT].sum())
        if (factor := occurrence.calendar.prices(year.number).item()) != 1:
            fitted = in_units(factor)
    plain = {*occurrence.segments, *occurrence.descriptors, *timed} - occurrence.moves_in_year
    if year.given.keys() <= plain and not year.is_new:
        year = replace(year, as_if=cache(partial(_as_if, fitted, year)))
    return replace(fitted, year=year, values=fitted.values | {RATE: year.rate})


def _as_if(fitted: Fitted, year: Year) -> Sample:
    """The fitted rows, each moved by any trend to where it would be as rare in that year."""
    if year.number is None or not (timed := year.occurrence.yearly_clocks):
        return fitted.sample
    settings = year.occurrence.covariates.copy()
    settings[:, timed] = year.number + settings[:, timed] % 1
    return _moved(fitted, fitted.model.with_sample(replace(fitted.sample, covariates=settings)))


def alike(fitted: Fitted) -> Fitted:
    """The fit at the mean of its terms, with each value moved to where it would be as rare there as in its own row."""
    if not isinstance(fitted.law, Mixed):
        return fitted
    subject = fitted.model.with_sample(_moved(fitted))
    return replace(fitted, subject=subject, law=fitted.law.base, setting="the mean of the terms")


@np.errstate(all="ignore")
def _moved(fitted: Fitted, other: Model | None = None) -> Sample:
    """Its rows, each as rare in that row of the ``other`` model as it is in its own; or else at the mean of the terms.

    The move is made at the draw nearest to the posterior's centre. A rounded value is first spread over its cell,
    and at the mean, one that counts only as being below a threshold over all that lies there.
    """
    (model, law), sample = with_terms(fitted), fitted.sample
    one = law[[fitted.central]]
    by_row, usual = model.by_row(one), model.by_row(one.base) if other is None else other.by_row(one)

    within, floored = np.random.default_rng(0).random(sample.values.shape), sample.values <= sample.row_floors

    def move(x: np.ndarray, hidden: np.ndarray | bool = False) -> np.ndarray:
        x, own = np.where(hidden, sample.row_floors, x), range(sample.margins)
        chances = np.transpose([by_row.marginal(j).sf(np.maximum(x[:, j], -1e300))[0] for j in own])
        chances = np.where(hidden, chances + (1 - chances) * within, chances)
        found = np.transpose([usual.marginal(j).isf(chances[:, j])[0] for j in own])
        return np.where(np.isfinite(x) & (chances < 1), found, x)

    values = move(
        sample.values + (within - 0.5) * sample.steps * ~sample.unseen, floored & ~sample.unseen & (not other)
    )
    marks = {name: move(array) for name, array in sample.marks.items() if array.dtype != bool}
    return replace(sample, values=values, resolution=None, floor_by_row=None, **marks)  # type: ignore[arg-type]
