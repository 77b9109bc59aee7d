"""Whether two fits give densities of the same rows with respect to the same measure."""

import numpy as np

from bvpareto_bayes.models.model import Model
from bvpareto_bayes.records.sample import BLANKS, Sample

_SAME_ROWS = "Fit the same rows and columns, in the same order, with the same threshold and censoring."
_SAME_TREND = " To weigh a term, give both the same formula of the threshold, and leave it out of sigma's and zeta's."
_COMMON_STEP = "Fit both with the same resolution= (the step to which the values were recorded)."
_SNAPPED = 1e-3
"""How far, relative to its size, a tied value may have been moved to put it exactly on its line."""


def _same(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    if first is None or second is None:
        return first is second
    return np.allclose(first, second, rtol=1e-9, atol=0)


def _steps(sample: Sample) -> str:
    return "exact values" if sample.resolution is None else f"resolution {', '.join(f'{x:g}' for x in sample.steps)}"


def likelihood_obstacle(first: Model, second: Model) -> str | None:
    """Why the two models' likelihoods cannot be compared, with the remedy; None if they can."""
    one, other, measures = first.sample.floored(), second.sample.floored(), (first.measure(), second.measure())
    if (one.group is None) != (other.group is None):
        titles = [model.title for model in (first, second)]
        return f"one is for {titles[0]} and the other for {titles[1]}, whose rows differ. Compare fits of one kind."
    different = f"they are fits of different {'rows' if one.group is None else 'times'}"
    if one.values.shape != other.values.shape:
        shapes = (f"{sample.rows:,} rows of {sample.margins} columns" for sample in (one, other))
        return f"{different} ({' and '.join(shapes)}). {_SAME_ROWS}"
    moving = one.floor_by_row is not None or other.floor_by_row is not None
    if _same(one.resolution, other.resolution) and not _same(*np.broadcast_arrays(one.row_floors, other.row_floors)):
        return f"their thresholds censor different values. {_SAME_ROWS}{_SAME_TREND * moving}"
    if (one.selected is None) != (other.selected is None):
        return "one is a fit of selected events, and the other of ordinary rows. Give both the same selected=."
    tied = [np.broadcast_to(measure.tied, one.rows) for measure in measures]
    size = np.abs(one.values)
    slack = np.where((tied[0] | tied[1])[:, None], _SNAPPED * (size + np.median(size, axis=0)), 0.0)
    if np.any((np.abs(one.values - other.values) > slack + 1e-12 * size) & (one.values > one.row_floors) & ~one.absent):
        return f"{different} (as many, but with other values). {_SAME_ROWS}"
    for name in BLANKS:
        if not _same(getattr(one, name), getattr(other, name)):
            fault = "their entry points differ" if name == "truncated" else "different values are censored in them"
            return f"{fault}. {_SAME_ROWS}"
    if not _same(one.resolution, other.resolution):
        return f"their likelihoods are on different measures ({_steps(one)}, and {_steps(other)}). {_COMMON_STEP}"
    if not one.is_coarse and measures[0].singular != measures[1].singular:
        singular, continuous = (first, second) if measures[0].singular else (second, first)
        return (
            f"{singular.name} is singular and {continuous.name} is absolutely continuous, so their "
            f"densities of exact values are on different measures. {_COMMON_STEP}"
        )
    if not np.array_equal(tied[0], tied[1]):
        return f"they take different rows as ties, so their densities are on different measures. {_COMMON_STEP}"
    return None


def evidence_obstacle(first: Model, second: Model) -> str | None:
    """Why two models with comparable likelihoods have no Bayes factor; None if they have one."""
    if first.measure().classes != second.measure().classes:
        return "the evidence of a tail fit that estimates `body` counts how the values lie below the thresholds too."
    if first.measure().free == second.measure().free:
        return None
    return (
        "a tie line found from exact data makes the evidence a density on a measure that depends on which of loc and "
        f"scale are estimated, and they differ in that. Give both the same loc= and scale=. Or: {_COMMON_STEP}"
    )
