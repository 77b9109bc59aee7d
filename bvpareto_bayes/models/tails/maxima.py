"""What the law of annual maxima needs of its sample: dry years censored, and whether its covariates multiply."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.tails.margins import BlockMaximum, Margin, Proportional
from bvpareto_bayes.models.tails.thresholds import FEWEST, check_enough
from bvpareto_bayes.options import FitOptions
from bvpareto_bayes.reading.cells import says_none
from bvpareto_bayes.records.formulas.covariates import with_used_levels
from bvpareto_bayes.records.formulas.designs import Design
from bvpareto_bayes.records.formulas.parsing import formulas_in
from bvpareto_bayes.records.labels import per_column
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.records.selection import refuse_low_pile
from bvpareto_bayes.records.thresholds import with_grid
from bvpareto_bayes.records.trend import Trend

_FAR = 40
"""How far below the maxima their anchor is, in their own spread."""
_DRY, _LOW = 0.1, 0.5
"""Shares of the median. Any value under the first is a low outlier, and none over the second is."""


def of_maxima(sample: Sample, options: FitOptions, notes: list[str]) -> tuple[Sample, type[Margin], dict[str, Any]]:
    """The sample with its low outliers censored; its kind of margin; and fields of a `TailModel`.

    It adds to the ``notes``.
    """
    if sample.floor is not None or sample.selected is not None:
        what = "threshold" if sample.floor is not None else "selected events"
        raise OptionError(
            f"margins='gev' models every value, as of annual maxima, so it takes no {what}. Use 'stepped'."
        )
    formulas, margin = formulas_in(options.get("covariates")), BlockMaximum
    units: Any = 1.0
    if sample.covariates is not None and "mu" in formulas and formulas["mu"].pooling.group:
        groups = sample.covariates[:, [kind.name for kind in sample.kinds].index(formulas["mu"].pooling.group)]
        medians = pd.DataFrame(np.where(sample.absent, np.nan, sample.typical)).groupby(groups).transform("median")
        if np.all(sample.values >= 0) and formulas["mu"] == formulas.get("sigma"):
            margin, units = Proportional, medians.where(medians > 0, medians.mean(), axis=1).to_numpy()
    elif sample.covariates is not None and "mu" in formulas and formulas["mu"].columns:
        x, kinds = with_used_levels(sample.covariates, sample.kinds)
        terms = Design.of(formulas["mu"], x, kinds).code(x)
        trend = Trend.of(sample, terms)
        multiplied = ~trend.shift.any(axis=1) & (trend.origin == 0)
        units = np.where(multiplied, trend.units(terms), 1.0)
        if multiplied.all() and formulas["mu"] == formulas.get("sigma"):
            margin = Proportional
    if margin is Proportional:
        notes.append("The covariates multiply the maxima, so mu_effect is on the log of mu.")
    if options.get("resolution") is None:
        sample = replace(with_grid(replace(sample, floor=sample.values.min(axis=0)), notes), floor=None)
    if not says_none(options.get("low_outliers")):
        sample = _without_low(sample, units, options.get("low_outliers"), notes)
    check_enough(sample, sample.floors, 3, "Supply more rows.")
    refuse_low_pile(replace(sample, resolution=None), "leave those rows out")
    lowest = sample.values.min(axis=0)
    anchor = lowest - _FAR * (np.quantile(sample.typical, 0.9, axis=0) - lowest + sample.typical.std(axis=0) / 10)
    return sample, margin, {"anchor": anchor, "levels": ((),) * sample.margins}


def _without_low(sample: Sample, units: Any, given: Any, notes: list[str]) -> Sample:
    """As in Bulletin 17C, a low outlier counts only as being below the smallest value that is kept.

    The values are judged in their ``units``, which covariates multiply; unless their level is ``given``.
    """
    if given is None:
        usual = replace(sample, values=sample.values / units)
        limits = units * np.array([_lowest_kept(usual.observed(j)) for j in range(sample.margins)])
    else:
        limits = per_column("low_outliers", given, sample.columns)
    low = ~sample.unseen & (sample.values < limits - 1e-9 * np.abs(limits))
    for j in np.flatnonzero(low.any(axis=0)):
        notes.append(
            f"{low[:, j].sum():,} zero(s) or low outlier(s) of {sample.columns[j]!r} count only as being low, so that "
            f"they do not shape the tail. The largest is {sample.values[low[:, j], j].max():.4g}; see low_outliers=."
        )
    return sample.between(-np.inf, limits - sample.steps / 2, low)


def _lowest_kept(values: np.ndarray) -> float:
    """The smallest value that is no low outlier. Only a quantity that cannot be negative has any.

    Where a tenth of the years are dry, all low values are outliers. Else the dry ones are, and any below a gap that is
    too wide for the lower tail of a Gumbel law, whose weighted spacings are about exponential.
    """
    x = np.sort(values)
    if len(x) < FEWEST or x[0] < 0 or x[-1] == 0:
        return -np.inf
    middle, ranks = np.median(x[x > 0]), np.arange(1, 3 * len(x) // 4)
    spacings = np.diff(x)[ranks - 1] * ranks * np.log((len(x) + 1) / (ranks + 0.5))
    later = np.cumsum(spacings[::-1])[::-1]
    gaps = ranks[((1 - spacings / np.maximum(later, 1e-300)) ** (ranks[-1] - ranks) < 0.005)]
    dry, low = x.searchsorted([_DRY * middle, _LOW * middle])
    return x[low if dry >= 0.1 * len(x) else gaps[gaps <= low].max(initial=dry)]
