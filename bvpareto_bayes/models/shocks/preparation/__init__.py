"""The edge: a user's data and options become one `ShockModel`, and every doubt about them is raised here."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Unpack

import numpy as np

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.models.shocks.family import FAMILIES, MARSHALL_OLKIN, ShockFamily
from bvpareto_bayes.models.shocks.preparation.measure import settle
from bvpareto_bayes.options import FitOptions, word
from bvpareto_bayes.records import grid
from bvpareto_bayes.records.labels import per_column
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.records.selection import check_information, refuse_low_pile, take_sample, with_selection
from bvpareto_bayes.records.thresholds import with_grid
from bvpareto_bayes.support.types import Table

if TYPE_CHECKING:
    from bvpareto_bayes.models.shocks.model import ShockModel


def prepare(
    kind: "type[ShockModel]", data: Table, family: str = "auto", *, use_ties: bool = True, **options: Unpack[FitOptions]
) -> "ShockModel":
    """The problem that the arguments of `fit` describe.

    Without ``use_ties``, for methods that ignore both ties and rounding, no tie line is sought or required.
    """
    loc, scale, resolution = options.get("loc"), options.get("scale"), options.get("resolution")
    chosen = FAMILIES.get(family, MARSHALL_OLKIN)
    sample, where = take_sample(data, options, censor := word("below", options) == "censor")
    chosen.check_margins(sample.margins)
    if sample.margins > 2 and any(each is not None for each in sample.recorded):
        raise OptionError(
            f"In a shock family, a gap in a row, resolution, censored and the other records can apply to two columns, "
            f"not {sample.margins}. Use family='tail', or missing='drop' for gaps."
        )
    if censor and sample.floor is None:
        raise OptionError("below='censor' says what a threshold does. Give threshold or threshold_quantile too.")
    check_information(sample.floored())
    refuse_low_pile(sample.floored())
    _refuse_selected(sample := with_selection(sample, data, options))
    notes: list[str] = []
    if censor and resolution is None and not chosen.singular:  # As the tail families do, to be compared with them.
        sample = with_grid(sample, notes)
        resolution = sample.steps
    problem = replace(with_margins(kind, sample, chosen, loc, scale), notes=tuple(notes))
    recordings = [grid.inspect(sample.observed(j)) for j in range(sample.margins)]
    if resolution is not None:
        recordings = [replace(each, step=step) for each, step in zip(recordings, sample.steps, strict=True)]
    # A location stated equal to a threshold that dropped rows means what the default does.
    at_threshold = (loc is None or sample.below > 0) and np.array_equal(problem.loc, sample.threshold)  # type: ignore[arg-type]
    _check_support(problem, np.array([each.step for each in recordings]), where)
    problem = settle(problem, recordings, family == "auto", at_threshold, resolution is None, use_ties)
    if chosen.burr and scale is None and np.any(np.abs(np.log10(problem.spread)) > 2):
        raise DataError(
            f"burr3 has the scale 1 by default, but the medians are {problem.spread.round(4).tolist()}. "
            "Pass scale='estimate', or scale=1 to confirm it."
        )
    _check_support(problem, problem.sample.steps, where)
    return problem.with_priors(options.get("priors"))


def _refuse_selected(sample: Sample) -> None:
    """The rows above a threshold are all among the events if it is no lower than some column's level."""
    if sample.selected is not None and (sample.threshold is None or np.all(sample.threshold < sample.selected)):
        raise OptionError(
            "These events were kept because some column was high, which a shock family would take for negative "
            "dependence. Fit family='tail', or keep only the joint events with "
            f"threshold=[{', '.join(f'{level:.10g}' for level in sample.selected)}]. For a series, run_length=0 "
            "fits every reading."
        )


def with_margins(
    kind: "type[ShockModel]", sample: Sample, family: ShockFamily, loc: object, scale: object
) -> "ShockModel":
    """The problem with ``loc`` and ``scale`` settled, and nothing else yet."""

    def fixed(name: str, value: object, default: object, words: tuple[str, ...]) -> np.ndarray | None:
        value = default if value is None else value
        if not isinstance(value, str):
            return per_column(name, value, sample.columns, positive=name == "scale")
        if value not in words:
            raise OptionError(f"{name} must be numbers or {' or '.join(map(repr, words))}, not {value!r}.")
        return None

    usual = (0.0, 1.0) if family.burr else ("estimate", "estimate")
    location = fixed("loc", loc, usual[0] if sample.threshold is None else sample.threshold, ("estimate",))
    scales = fixed("scale", scale, usual[1], ("estimate", "shared"))
    cut = sample.threshold if sample.below and sample.margins > 2 else None
    if location is not None and cut is not None and np.any(location < cut):
        raise OptionError(
            f"loc={location.tolist()} is below the threshold {cut.tolist()}, so the model would expect "
            "the very rows that the threshold removed, which is modelled for two columns only. Leave loc out, to "
            "measure excesses over the threshold."
        )
    return kind(sample, family, location, scales, shared=isinstance(scale, str) and scale == "shared")


def _check_support(problem: "ShockModel", steps: np.ndarray, where: Callable[[int], str]) -> None:
    if problem.loc is None:
        return
    sample = problem.sample.floored()
    tops = np.where(sample.unseen, sample.ends[1], sample.values) if sample.marks else sample.values
    for j, (column, name, loc) in enumerate(zip(tops.T, sample.columns, problem.loc, strict=True)):
        row = int(column.argmin())
        ranged = bool(sample.marks) and sample.unseen[row, j]
        excess = column[row] + steps[j] / 2 * (not ranged) - loc
        if not (excess > 0 if steps[j] or ranged else problem.family.supports(excess)):
            raise DataError(
                f"Column {name!r} has the value {column[row]:g} in {where(row)}, "
                f"{'below' if column[row] < loc else 'at'} the fixed location {loc:g}. "
                "Lower loc, pass loc='estimate', or drop such rows with threshold=."
            )
