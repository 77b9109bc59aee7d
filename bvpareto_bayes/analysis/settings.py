"""A fit with covariates: at a setting, over its rows, or with its rows moved to one scale."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.analysis.years import in_period
from bvpareto_bayes.errors import DataError, OptionError, unknown
from bvpareto_bayes.models.covariates.law import COARSE, Mixed, Population
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.models.occurrence import RATE, Occurrence
from bvpareto_bayes.reading.cells import listing
from bvpareto_bayes.records.formulas.covariates import as_written, label_of

Setting: TypeAlias = "Mapping[str, Any] | pd.Series"
"""Values of covariates, by name."""

_MOST_SETTINGS = 100_000
_YEAR = re.compile(r"\d{4}")


def with_terms(fitted: Fitted, what: str = "at") -> tuple[Model, Mixed]:
    if not isinstance(fitted.law, Mixed):
        raise OptionError(
            f"{what} needs a fit with covariates, and this has none. Fit with covariates=, or leave it out."
        )
    return fitted.model, fitted.law


def over_rows(fitted: Fitted, given: str = "") -> Fitted:
    """With the remark that it is about a row drawn from the fitted ones, if there are covariates."""
    if not isinstance(fitted.law, Mixed):
        return fitted
    remark = (
        f"It is about a row drawn from the fitted ones, with {given}."
        if given
        else "It is averaged over the whole record; at= gives it for a year or another setting."
        if fitted.sample.times is not None
        else "It is about a row drawn from the fitted ones; at= gives it for a setting."
    )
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


def at_each(fitted: Fitted, table: pd.DataFrame) -> Iterator[Fitted]:
    """The fit at each setting. A covariate that is not given is drawn from the fitted rows; a year is all its dates."""
    model, law = with_terms(fitted)
    kinds, rows = model.sample.kinds, model.sample.covariates
    names, table = [kind.name for kind in kinds], table.rename(columns=str)
    assert rows is not None
    if (extra := [name for name in table if name not in names]) and not set(names) <= set(table):
        raise unknown("covariate", extra[0], names)
    given = [j for j, name in enumerate(names) if name in table]
    x = np.reshape([kinds[j].read(table[names[j]]) for j in given], (len(given), len(table))).T
    for row, k in np.argwhere(np.isnan(x))[:1].tolist():
        raise DataError(f"at lacks a value of {names[given[k]]!r}{f' in row {row}' * (len(table) > 1)}. Give one.")
    ignored = [f"It ignores {listing(extra)} in at, which no formula of the fit names."] * bool(extra)
    low, high = rows.min(axis=0), rows.max(axis=0)
    coded = model.terms.coded(x) if len(given) == len(names) else None
    occurrence = Occurrence(model, law) if model.sample.calendar else None
    for i, setting in enumerate(x):
        values = dict(zip(given, setting, strict=True))
        years = {j for j in given if kinds[j].kind == "date" and _YEAR.fullmatch(label_of(table[names[j]].iloc[i]))}
        text = " and ".join(
            f"{names[j]} = {f'{value:.0f}' if j in years else kinds[j].shown(value)}" for j, value in values.items()
        )
        remarks = [
            f"It extrapolates: the fitted rows have {names[j]} from {kinds[j].shown(low[j])} to "
            f"{kinds[j].shown(high[j])}."
            for j, value in values.items()
            if not low[j] - (j in years) <= value <= high[j]
            and as_written(value) not in (as_written(low[j]), as_written(high[j]))
        ]
        found = replace(fitted, remarks=(*fitted.remarks, *remarks, *ignored), setting=text)
        weights = None
        if occurrence is not None and occurrence.clocks.keys() & values.keys():
            changed, weights, rate = in_period(occurrence, fitted.values, values, years)
            found = replace(found, values=fitted.values | {RATE: rate})
        elif years or coded is None:
            changed = rows.copy()
            changed[:, given] = setting + rows[:, given] % 1 * np.isin(given, list(years))
        if coded is not None and not years:
            yield replace(found, law=law.at({name: terms[i] for name, terms in coded.items()}))
        else:
            group = model.sample.group if weights is None else None
            population = Population(law.base, law.effects, partial(model.terms.coded, changed), group, weights)
            found = replace(found, law=replace(law, rows=population))
            yield found if coded is not None else over_rows(found, text)


@np.errstate(all="ignore")
def alike(fitted: Fitted) -> Fitted:
    """The fit at the mean of its terms, with each value moved to where it would be as rare there as in its own row.

    The move is made at the draw nearest to the posterior's centre. A rounded value is first spread over its cell,
    and one that counts only as being below a threshold over all that lies there.
    """
    if not isinstance(fitted.law, Mixed):
        return fitted
    (model, law), sample = with_terms(fitted), fitted.sample
    flat = np.hstack([x.reshape(fitted.count, -1) for x in fitted.values.values()])
    centre = ((flat - np.median(flat, axis=0)) / (flat.std(axis=0) + 1e-300)) ** 2
    one = law[[0 if fitted.basis == "estimate" else centre.sum(axis=1).argmin()]]
    by_row, usual = model.by_row(one), model.by_row(one.base)

    within, floored = np.random.default_rng(0).random(sample.values.shape), sample.values <= sample.row_floors

    def move(x: np.ndarray, hidden: np.ndarray | bool = False) -> np.ndarray:
        x, own = np.where(hidden, sample.row_floors, x), range(sample.margins)
        chances = np.transpose([by_row.marginal(j).sf(np.maximum(x[:, j], -1e300))[0] for j in own])
        chances = np.where(hidden, chances + (1 - chances) * within, chances)
        found = np.transpose([usual.marginal(j).isf(chances[:, j])[0] for j in own])
        return np.where(np.isfinite(x) & (chances < 1), found, x)

    values = move(sample.values + (within - 0.5) * sample.steps * ~sample.unseen, floored & ~sample.unseen)
    marks = {name: move(array) for name, array in sample.marks.items() if array.dtype != bool}
    moved = replace(sample, values=values, resolution=None, floor_by_row=None, **marks)  # type: ignore[arg-type]
    return replace(fitted, subject=model.with_sample(moved), law=law.base, setting="the mean of the terms")
