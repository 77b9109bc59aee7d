"""Whether two fits give densities of the same rows with respect to the same measure."""

import numpy as np

from bvpareto_bayes.models.lomax.problem import LomaxProblem
from bvpareto_bayes.models.shocks.family import MARSHALL_OLKIN, Parameters
from bvpareto_bayes.models.shocks.formulas import likelihood
from bvpareto_bayes.models.shocks.problem import ShockProblem

_SAME_ROWS = "Fit the same rows and columns, in the same order, with the same threshold and censoring."
_COMMON_STEP = "Fit both with the same resolution= (the step to which the values were recorded)."
_SNAPPED = 1e-3
"""How far, relative to its size, a tied value may have been moved to put it exactly on its line."""


def _same(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    if first is None or second is None:
        return first is second
    return np.allclose(first, second, rtol=1e-9, atol=0)


def _tied(model: ShockProblem) -> np.ndarray:
    """The rows whose density is by length along the tie line."""
    line, sample = model.fixed_line, model.sample
    if line is None or not model.family.singular or sample.resolution is not None:
        return np.zeros(sample.rows, dtype=bool)
    top = likelihood.largest(np, MARSHALL_OLKIN, Parameters(None, line.point, line.direction), sample.values)
    return (top.sum(axis=1) > 1) & (True if sample.censored is None else ~sample.censored.any(axis=1))


def _steps(model: ShockProblem) -> str:
    steps = model.sample.resolution
    return "exact values" if steps is None else f"resolution {', '.join(f'{step:g}' for step in steps)}"


def likelihood_obstacle(first: ShockProblem | LomaxProblem, second: ShockProblem | LomaxProblem) -> str | None:
    """Why the two models' likelihoods cannot be compared, with the remedy; None if they can."""
    if isinstance(first, LomaxProblem) and isinstance(second, LomaxProblem):
        same = np.array_equal(first.time, second.time) and np.array_equal(first.censored, second.censored)
        return None if same else "they are fits of different times. Fit the same units, with the same censoring."
    if isinstance(first, LomaxProblem) or isinstance(second, LomaxProblem):
        return "one is of separate Lomax samples and the other of joint rows. Compare fits of one kind."
    one, other = first.sample, second.sample
    if one.values.shape != other.values.shape:
        shapes = (f"{sample.rows:,} rows of {sample.margins} columns" for sample in (one, other))
        return f"they are fits of different rows ({' and '.join(shapes)}). {_SAME_ROWS}"
    ties = _tied(first), _tied(second)
    slack = np.where((ties[0] | ties[1])[:, None], _SNAPPED * (np.abs(one.values) + first.spread), 0.0)
    if np.any(np.abs(one.values - other.values) > slack + 1e-12 * np.abs(one.values)):
        return f"they are fits of different rows (as many, but with other values). {_SAME_ROWS}"
    if not _same(one.censored, other.censored):
        return f"different values are censored in them. {_SAME_ROWS}"
    if not _same(one.resolution, other.resolution):
        return f"their likelihoods are on different measures ({_steps(first)}, and {_steps(second)}). {_COMMON_STEP}"
    if one.resolution is None and first.family.singular != second.family.singular:
        singular, continuous = (first, second) if first.family.singular else (second, first)
        return (
            f"{singular.family.name} is singular and {continuous.family.name} is absolutely continuous, so their "
            f"densities of exact values are on different measures. {_COMMON_STEP}"
        )
    if not np.array_equal(*ties):
        return f"they take different rows as ties, so their densities are on different measures. {_COMMON_STEP}"
    return None


def evidence_obstacle(first: ShockProblem | LomaxProblem, second: ShockProblem | LomaxProblem) -> str | None:
    """Why two models with comparable likelihoods have no Bayes factor; None if they have one."""
    if isinstance(first, LomaxProblem) or isinstance(second, LomaxProblem) or first.line is second.line is None:
        return None
    if _same(first.loc, second.loc) and _same(first.scale, second.scale) and first.shared == second.shared:
        return None
    return (
        "a tie line found from exact data makes the evidence a density on a measure that depends on which of loc and "
        f"scale are estimated, and they differ in that. Give both the same loc= and scale=. Or: {_COMMON_STEP}"
    )
