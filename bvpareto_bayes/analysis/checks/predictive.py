"""Posterior predictive p-values: each discrepancy of the data, set against that of their replicates."""

from collections import defaultdict
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.checks import discrepancies
from bvpareto_bayes.analysis.fitted import Fitted, blocks, take
from bvpareto_bayes.analysis.replication import Records, on_grid, replicate
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.lomax.problem import LomaxProblem
from bvpareto_bayes.models.shocks.family import MARSHALL_OLKIN, Parameters
from bvpareto_bayes.models.shocks.preparation import ties
from bvpareto_bayes.models.shocks.problem import ShockProblem
from bvpareto_bayes.records import grid

KS, AD, CHI_SQUARED, TAU, TIES = "Kolmogorov-Smirnov", "Anderson-Darling", "chi-squared", "Kendall's tau", "tie share"
MOST_ROWS = 2000
_ALL_PAIRS = 4

Measured = dict[tuple[str, str], np.ndarray]


def subsample(fitted: Fitted, rng: np.random.Generator) -> Fitted:
    """The fit with at most `MOST_ROWS` of its rows (of each group's, for Lomax samples), chosen at random."""
    model = fitted.model
    if fitted.rows <= MOST_ROWS:
        return fitted
    if isinstance(model, LomaxProblem):
        groups = (np.flatnonzero(model.group == group) for group in range(len(model.labels)))
        kept = np.concatenate([rng.permutation(units)[:MOST_ROWS] for units in groups])
        time, group, censored = model.time[kept], model.group[kept], model.censored[kept]
        stop_after = model.stop_after and int((~censored).sum())
        return replace(fitted, model=replace(model, time=time, group=group, censored=censored, stop_after=stop_after))
    sample, kept = model.sample, rng.choice(fitted.rows, MOST_ROWS, replace=False)
    if sample.censored is not None and sample.censored[kept].all(axis=0).any():
        return fitted
    flags = None if sample.censored is None else sample.censored[kept]
    return replace(fitted, model=replace(model, sample=replace(sample, values=sample.values[kept], censored=flags)))


def _pairs(margins: int) -> list[tuple[int, int]]:
    if margins <= _ALL_PAIRS:
        return list(combinations(range(margins), 2))
    return [(j, (j + 1) % margins) for j in range(margins)]


def _observed(model: ShockProblem | LomaxProblem) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(model, LomaxProblem):
        return model.time, model.censored
    sample = model.sample
    censored = np.zeros(sample.values.shape, dtype=bool) if sample.censored is None else sample.censored
    # The values need not lie on the grid of a resolution that the user gave, and the replicates do.
    return np.where(censored, sample.values, on_grid(sample, sample.values)), censored


def _cuts(model: ShockProblem) -> list[np.ndarray]:
    """The lower edges of each column's classes: up to six, with about eight rows to a cell."""
    (values, censored), steps = _observed(model), model.sample.steps
    classes = int(np.clip(np.sqrt(len(values) / 8), 2, 6))
    columns = (column[~flags] for column, flags in zip(values.T, censored.T, strict=True))
    inner = (np.unique(np.quantile(column, np.arange(1, classes) / classes, method="lower")) for column in columns)
    return [np.r_[-np.inf, edges + step / 2] for edges, step in zip(inner, steps, strict=True)]


def _of_margins(fitted: Fitted, p: Parameters, data: Records) -> Measured:
    model, found = fitted.model, {}
    for j, name in enumerate(fitted.names):
        own = model.group == j if isinstance(model, LomaxProblem) else None
        values, censored = (array[..., j] if own is None else array[:, own] for array in data[:2])
        step = model.sample.steps[j] if isinstance(model, ShockProblem) else 0.0
        half, sf = step / 2 * ~censored, fitted.marginal(j, take(p, np.s_[:, None])).sf
        found[KS, name], found[AD, name] = discrepancies.distances(
            values + half, values - half if step else None, censored, sf
        )
    return found


def _of_rows(model: ShockProblem, p: Parameters, data: Records, cuts: list[np.ndarray], same: bool) -> Measured:
    """The joint discrepancies. ``same`` says that every data set is the one observed."""
    family, sample = model.family, model.sample
    found = {(KS, "the row minimum"): discrepancies.minimum_distance(family, p, data, sample.steps)}
    for pair in _pairs(sample.margins):
        label, edges = " and ".join(sample.columns[j] for j in pair), [cuts[j] for j in pair]
        survival = discrepancies.pair_survival(family, p, pair, *edges)
        found[CHI_SQUARED, label] = discrepancies.chi_squared(survival, data, pair, edges)
        tau = discrepancies.kendall_tau(data.values[:1] if same else data.values, pair)
        found[TAU, label] = np.resize(tau, len(data.values))
    if sample.resolution is not None or (family.singular and model.fixed_line is not None):
        found[TIES, "all rows"] = discrepancies.tie_share(family, p, data, sample.steps)
    return found


def _unmodelled_ties(model: ShockProblem) -> float:
    """The share of rows on a tie line that an absolutely continuous fit with free margins has passed over."""
    recordings = [grid.inspect(model.sample.observed(j)) for j in range(model.sample.margins)]
    tied = ties.with_exact_ties(replace(model, family=MARSHALL_OLKIN), recordings)
    return 0.0 if tied is None else ties.count_ties(tied) / model.sample.rows


def _count(fitted: Fitted, replicates: int | None, level: float) -> int:
    """Enough replicates for every check to be able to fail."""
    least = int(np.ceil(2 * max(len(fitted.names) + 1, 6 * (len(fitted.names) > 2)) / level))
    if replicates is not None and replicates < least:
        raise OptionError(f"At level={level:g} some checks cannot fail with {replicates} replicates. Use {least:,}.")
    return replicates or max(500, least)


@np.errstate(all="ignore")
def p_values(fitted: Fitted, replicates: int | None, level: float, rng: np.random.Generator) -> pd.DataFrame:
    """One row for each check."""
    model, count = fitted.model, _count(fitted, replicates, level)
    draws, (values, censored) = take(fitted.params, np.arange(count) * fitted.count // count), _observed(model)
    cuts = _cuts(model) if isinstance(model, ShockProblem) else []
    seen: list[dict[tuple[str, str], list[float]]] = [defaultdict(list), defaultdict(list)]
    for block in blocks(count, fitted.rows * (fitted.cost if cuts else 1)):
        p = take(draws, block)
        copies = replicate(model, p, rng)
        actual = Records(*np.broadcast_arrays(values, censored, copies.limits))
        for data, store in zip((actual, copies), seen, strict=True):
            found = _of_margins(fitted, p, data)
            if isinstance(model, ShockProblem):
                found |= _of_rows(model, p, data, cuts, data is actual)
            for key, measured in found.items():
                store[key].extend(measured)
    if isinstance(model, ShockProblem) and model.has_jumps and not model.family.singular:
        seen[0][TIES, "all rows"], seen[1][TIES, "all rows"] = [_unmodelled_ties(model)] * count, [0.0] * count

    rows = {}
    for key in sorted(seen[0], key=lambda key: (KS, AD, CHI_SQUARED, TAU, TIES).index(key[0])):
        observed, replicated = np.array(seen[0][key]), np.array(seen[1][key])
        above, below = ((1 + np.sum(side)) / (1 + count) for side in (replicated >= observed, replicated <= observed))
        p_value = min(1.0, 2 * above, 2 * below) if key[0] in (TAU, TIES) else above
        rows[key] = [np.median(observed), np.median(replicated), p_value]
    index = pd.MultiIndex.from_tuples(list(rows), names=["check", "of"])
    table = pd.DataFrame(list(rows.values()), index, ["observed", "expected", "p_value"])
    table["passed"] = table["p_value"] > level / table.groupby(level="check")["p_value"].transform("size")
    table.attrs = {"replicates": count, "rows": fitted.rows, "level": level}
    return table
