"""Posterior predictive p-values: each discrepancy of the data, set against that of their replicates."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.checks import discrepancies
from bvpareto_bayes.analysis.checks.residuals import Residuals
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.law import Law, blocks, pair_survival
from bvpareto_bayes.models.model import AD, CHI_SQUARED, JOINT, KS, TAU, TIES, Measured
from bvpareto_bayes.models.replication import Records, on_grid
from bvpareto_bayes.models.stages import straddled
from bvpareto_bayes.records.empirical import distances
from bvpareto_bayes.records.sample import Sample

MOST_ROWS = 2000
_HIGH = (0.9, 0.95, 0.99)
_ALL_PAIRS = 4


def subsample(fitted: Fitted, rng: np.random.Generator) -> Fitted:
    """The fit with at most `MOST_ROWS` of its rows (of each group's, where there are groups), chosen at random."""
    sample = fitted.model.sample
    if sample.rows <= MOST_ROWS:
        return fitted
    group = np.zeros(sample.rows) if sample.group is None else sample.group
    some = sample.take(
        np.concatenate([rng.permutation(np.flatnonzero(group == g))[:MOST_ROWS] for g in np.unique(group)])
    )
    return fitted if some.flags.all(axis=0).any() else replace(fitted, subject=fitted.model.with_sample(some))


def _pairs(margins: int) -> list[tuple[int, int]]:
    if margins <= _ALL_PAIRS:
        return list(combinations(range(margins), 2))
    return [(j, (j + 1) % margins) for j in range(margins)]


def _observed(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    # The values need not lie on the grid of a resolution that the user gave, and the replicates do.
    return np.where(sample.unseen, sample.values, on_grid(sample, sample.values)), sample.flags


def _cuts(sample: Sample) -> list[np.ndarray]:
    """The lower edges of each column's classes: up to six, with about eight rows to a cell. A floor has one below."""
    (values, censored), found = _observed(sample), []
    classes = int(np.clip(np.sqrt(np.all(values > sample.floors, axis=1).sum() / 8), 2, 6))
    for column, flags, floor, step in zip(values.T, censored.T, sample.floors, sample.steps, strict=True):
        inner = np.quantile(column[~flags & (column > floor)], np.arange(1, classes) / classes, method="lower")
        found.append(np.unique(np.r_[-np.inf, floor, inner + step / 2]))
    return found


def _high_levels(sample: Sample) -> dict[float, np.ndarray]:
    """The columns' high quantiles that at least five rows exceed; of more than two columns, one such."""
    usable = [q for q in _HIGH if sample.rows * (1 - q) >= 5][: 3 if sample.margins == 2 else 1]
    levels = {
        q: np.nanquantile(np.where(sample.absent, np.nan, _observed(sample)[0]), q, axis=0, method="lower")
        + sample.steps / 2
        for q in usable
    }
    return {q: level for q, level in levels.items() if np.all(level >= sample.floors)}


def _of_margins(fitted: Fitted, law: Law, data: Records) -> Measured:
    found = {}
    for j, name in enumerate(fitted.names):
        (values, censored), step = (array[fitted.sample.part(j)] for array in data[:2]), fitted.sample.step(j)
        floor = fitted.sample.floors[j if fitted.is_joint else 0]
        half, sf = step / 2 * ~censored, law[:, None].marginal(j).sf
        found[KS, name], found[AD, name] = distances(
            values + half, values - half if step else None, censored, sf, floor
        )
    return found


def _of_pairs(sample: Sample, law: Law, data: Records, cuts: list[np.ndarray], same: bool) -> Measured:
    """``same`` says that every data set is the one observed."""
    found, high = {}, _high_levels(sample)
    for pair in _pairs(sample.margins):
        label, edges = " and ".join(sample.columns[j] for j in pair), [cuts[j] for j in pair]
        found[CHI_SQUARED, label] = discrepancies.chi_squared(pair_survival(law, pair, *edges), data, pair, edges)
        tau = discrepancies.kendall_tau(np.maximum(data.values[:1] if same else data.values, sample.floors), pair)
        found[TAU, label] = np.resize(tau, len(data.values))
        for q, levels in high.items():
            found[JOINT, f"{label} above their {q:g} quantiles"] = (
                (data.values > levels)[..., pair].all(axis=-1).sum(axis=-1)
            )
    return found


def _count(fitted: Fitted, replicates: int | None, level: float) -> int:
    """Enough replicates for every check to be able to fail."""
    least = int(np.ceil(2 * max(len(fitted.names) + 2, 6 * (len(fitted.names) > 2)) / level))
    if replicates is not None and replicates < least:
        raise OptionError(f"At level={level:g} some checks cannot fail with {replicates} replicates. Use {least:,}.")
    return replicates or max(500, least)


def _by_replicates(fitted: Fitted, rng: np.random.Generator) -> Callable[[Law], list[Measured]]:
    """The discrepancies of the data at some draws, and then those of a replicate at each."""
    model, (values, censored) = fitted.model, _observed(fitted.sample)
    cuts = _cuts(model.sample) if fitted.is_joint else []

    def measures(law: Law) -> list[Measured]:
        copies = model.replicate(law, rng)
        actual = Records(*np.broadcast_arrays(values, censored, copies.limits))
        return [
            _of_margins(fitted, law, data)
            | model.discrepancies(law, data)
            | (_of_pairs(model.sample, law, data, cuts, data is actual) if cuts else {})
            for data in (actual, copies)
        ]

    return measures


def _by_residuals(fitted: Fitted, rng: np.random.Generator) -> Callable[[Law], list[Measured]]:
    """The same, where a replicate's residuals are uniform draws. Joint exceedances are counted where records tell."""
    sample, residuals = fitted.sample, Residuals(fitted.model)
    high = {q: level for q, level in _high_levels(sample).items() if fitted.is_joint and not straddled(sample, level)}
    label, whole = " and ".join(sample.columns), ~sample.absent.any(axis=1)

    def exceedances(values: np.ndarray, beyond: np.ndarray) -> Measured:
        above = {q: np.where(beyond, values >= level, values > level).all(axis=-1) for q, level in high.items()}
        return {
            (JOINT, f"{label} above their {q:g} quantiles"): rows[:, whole].sum(axis=1) for q, rows in above.items()
        }

    def measures(law: Law) -> list[Measured]:
        found = residuals.of(law, rng)
        actual, copies = (residuals.measures(each) for each in (found, rng.random(found.shape)))
        if high:
            values, censored, _ = fitted.model.replicate(law, rng)
            beyond = sample.unseen & ~sample.mark("left_censored")
            actual |= exceedances(np.broadcast_to(sample.values, values.shape), beyond)
            copies |= exceedances(values, censored)
        return [actual, copies]

    return measures


@np.errstate(all="ignore")
def p_values(fitted: Fitted, replicates: int | None, level: float, rng: np.random.Generator) -> pd.DataFrame:
    """One row for each check."""
    model, count = fitted.model, _count(fitted, replicates, level)
    draws = fitted.law[np.arange(count) * fitted.count // count]
    measures = (_by_replicates if model.sample.is_plain else _by_residuals)(fitted, rng)
    seen: list[dict[tuple[str, str], list[float]]] = [defaultdict(list), defaultdict(list)]
    for block in blocks(count, fitted.rows * fitted.law.cost):
        for found, store in zip(measures(draws[block]), seen, strict=True):
            for key, measured in found.items():
                store[key].extend(measured)
    if (unmodelled := model.unmodelled_ties()) is not None:
        seen[0][TIES, "all rows"], seen[1][TIES, "all rows"] = [unmodelled] * count, [0.0] * count

    rows = {}
    for key in sorted(seen[0], key=lambda key: (KS, AD, CHI_SQUARED, TAU, JOINT, TIES).index(key[0])):
        observed, replicated = np.array(seen[0][key]), np.array(seen[1][key])
        above, below = ((1 + np.sum(side)) / (1 + count) for side in (replicated >= observed, replicated <= observed))
        p_value = min(1.0, 2 * above, 2 * below) if key[0] in (TAU, JOINT, TIES) else above
        rows[key] = [np.median(observed), np.median(replicated), p_value]
    index = pd.MultiIndex.from_tuples(list(rows), names=["check", "of"])
    table = pd.DataFrame(list(rows.values()), index, ["observed", "expected", "p_value"])
    table["passed"] = table["p_value"] > level / table.groupby(level="check")["p_value"].transform("size")
    table.attrs = {"replicates": count, "rows": fitted.rows, "level": level}
    return table
