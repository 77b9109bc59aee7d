"""Posterior predictive p-values: each discrepancy of the data, set against that of their replicates."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.checks import discrepancies
from bvpareto_bayes.analysis.checks.residuals import Residuals
from bvpareto_bayes.analysis.checks.together import Together, adjusted
from bvpareto_bayes.analysis.fitted import Fitted, scattered
from bvpareto_bayes.errors import OptionError, for_thread
from bvpareto_bayes.models.law import Law, blocks, pair_survival
from bvpareto_bayes.records.empirical import distances
from bvpareto_bayes.records.replicates import AD, CHI_SQUARED, COUNT, JOINT, KS, TAU, TIES, Measured, Records, on_grid
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.records.thresholds import straddled
from bvpareto_bayes.support.threads import allowed_cores, threaded

_REPLICATES, _FEWEST = 500, 40
_REPLICATED_ROWS = 1_000_000
"""Where the usual replicates would have more rows than this in all, only as many are made as the verdict needs."""

_TWO_SIDED = (TAU, JOINT, COUNT, TIES)
_KINDS = (KS, AD, CHI_SQUARED, TAU, JOINT, COUNT, TIES)
_HIGH = (0.9, 0.95, 0.99)
_ALL_PAIRS = 4

Measures = Callable[[Law, np.random.Generator], list[Measured]]


def can_replicate(sample: Sample) -> bool:
    """Whether the rows are checked against replicates, rather than by their residuals."""
    return sample.is_plain and not sample.kinds


def pairs_of(margins: int) -> list[tuple[int, int]]:
    if margins <= _ALL_PAIRS:
        return list(combinations(range(margins), 2))
    return [(j, (j + 1) % margins) for j in range(margins)]


def observed_in(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    # The values need not lie on the grid of a resolution that the user gave, and the replicates do.
    return np.where(sample.unseen, sample.values, on_grid(sample, sample.values)), sample.flags


def cuts_of(sample: Sample) -> list[np.ndarray]:
    """The lower edges of each column's classes: up to six, with about eight rows to a cell. A floor has one below."""
    (values, censored), found = observed_in(sample), []
    classes = int(np.clip(np.sqrt(np.all(values > sample.floors, axis=1).sum() / 8), 2, 6))
    for column, flags, floor, step in zip(values.T, censored.T, sample.floors, sample.steps, strict=True):
        inner = np.quantile(column[~flags & (column > floor)], np.arange(1, classes) / classes, method="lower")
        found.append(np.unique(np.r_[-np.inf, floor, inner + step / 2]))
    return found


def _high_levels(sample: Sample) -> dict[float, np.ndarray]:
    """The columns' high quantiles that at least five rows exceed; of more than two columns, one such."""
    usable = [q for q in _HIGH if sample.rows * (1 - q) >= 5][: 3 if sample.margins == 2 else 1]
    levels = {
        q: np.nanquantile(np.where(sample.absent, np.nan, observed_in(sample)[0]), q, axis=0, method="lower")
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


def _of_ranks(sample: Sample, values: np.ndarray, high: Mapping[float, np.ndarray]) -> Measured:
    """The measures that need no draw."""
    found = {}
    for j, k in pairs_of(sample.margins):
        label = f"{sample.columns[j]} and {sample.columns[k]}"
        found[TAU, label] = discrepancies.kendall_tau(np.maximum(values, sample.floors), (j, k))
        for q, levels in high.items():
            both = (values[..., j] > levels[j]) & (values[..., k] > levels[k])
            found[JOINT, f"{label} above their {q:g} quantiles"] = both.sum(axis=-1)
    return found


def _by_column(x: np.ndarray) -> np.ndarray:
    """With each column contiguous, since NumPy is slow over a short last axis that is."""
    return x if 0 in x.strides else np.ascontiguousarray(x.swapaxes(1, 2)).swapaxes(1, 2)


def _least(fitted: Fitted, level: float) -> int:
    """Enough replicates for every check to be able to fail."""
    if fitted.law.is_simulated:
        return int(np.ceil(5 / level))
    return int(np.ceil(2 * max(len(fitted.names) + 1, 6 * (len(fitted.names) > 2)) / level))


def _by_pairs(fitted: Fitted) -> bool:
    """Whether its pairs are set against their own probabilities, which is slow where those are simulated."""
    return fitted.is_joint and not fitted.law.is_simulated


def _together(fitted: Fitted) -> Together | None:
    return Together(fitted.sample, observed_in(fitted.sample)[0]) if fitted.law.is_simulated else None


def _by_replicates(fitted: Fitted) -> Measures:
    """The discrepancies of the data at some draws, and then those of a replicate at each."""
    model, sample, (values, censored) = fitted.model, fitted.sample, observed_in(fitted.sample)
    pairs, cuts, high = (
        (pairs_of(sample.margins), cuts_of(sample), _high_levels(sample)) if _by_pairs(fitted) else ([], [], {})
    )
    ranks, together = _of_ranks(sample, values[None], high) if pairs else {}, _together(fitted)

    def measures(law: Law, rng: np.random.Generator) -> list[Measured]:
        copies = Records(*map(_by_column, model.replicate(law, rng)))
        both = Records(*np.broadcast_arrays(values, censored, copies.limits)), copies
        found = [_of_margins(fitted, law, data) | model.discrepancies(law, data) for data in both]
        for pair in pairs:
            label, edges = " and ".join(sample.columns[j] for j in pair), [cuts[j] for j in pair]
            survival = pair_survival(law, pair, *edges)
            for own, data in zip(found, both, strict=True):
                own[CHI_SQUARED, label] = discrepancies.chi_squared(survival, data, pair, edges)
        found[0] |= {key: np.resize(value, len(law)) for key, value in ranks.items()}
        found[1] |= _of_ranks(sample, copies.values, high) if pairs else {}
        return [found[0] | together.of_data(len(law)), found[1] | together.of(*copies[:2])] if together else found

    return measures


def _by_residuals(fitted: Fitted) -> Measures:
    """The same, where a replicate's residuals are uniform draws. Joint exceedances are counted where records tell."""
    sample, residuals = fitted.sample, Residuals(fitted.model)
    high = {q: level for q, level in _high_levels(sample).items() if _by_pairs(fitted) and not straddled(sample, level)}
    label, whole, together = " and ".join(sample.columns), ~sample.absent.any(axis=1), _together(fitted)

    def exceedances(values: np.ndarray, beyond: np.ndarray) -> Measured:
        above = {q: np.where(beyond, values >= level, values > level).min(axis=-1) for q, level in high.items()}
        return {
            (JOINT, f"{label} above their {q:g} quantiles"): np.sum(rows & whole, axis=1) for q, rows in above.items()
        }

    def measures(law: Law, rng: np.random.Generator) -> list[Measured]:
        found = residuals.of(law, rng)
        actual, copies = (residuals.measures(each) for each in (found, rng.random(found.shape)))
        if high:
            values, censored, _ = fitted.model.replicate(law, rng)
            beyond = sample.unseen & ~sample.mark("left_censored")
            actual |= exceedances(np.broadcast_to(sample.values, values.shape), beyond)
            copies |= exceedances(values, censored)
        elif together:
            actual |= together.of_data(len(law))
            copies |= together.of(*fitted.model.replicate(law, rng)[:2])
        return [actual, copies]

    return measures


def _rarer(check: str, observed: list[float], replicated: list[float]) -> int:
    """How many replicates lie at least as far out as the data."""
    above, below = np.greater_equal(replicated, observed).sum(), np.less_equal(replicated, observed).sum()
    return min(above, below) if check in _TWO_SIDED else above


def _p_value(check: str, rarer: int, count: int) -> float:
    return min(1.0, (1 + (check in _TWO_SIDED)) * (1 + rarer) / (1 + count))


@np.errstate(all="ignore")
def p_values(fitted: Fitted, replicates: int | None, level: float, rng: np.random.Generator) -> pd.DataFrame:
    """One row for each check."""
    model, least = fitted.model, _least(fitted, level)
    if replicates is not None and replicates < least:
        raise OptionError(f"At level={level:g} some checks cannot fail with {replicates} replicates. Use {least:,}.")
    count = replicates or max(min(_REPLICATES, _REPLICATED_ROWS // fitted.rows), least)
    curtailed = replicates is None and not fitted.law.is_simulated and count * fitted.rows > _REPLICATED_ROWS
    draws = fitted.law[(scattered(count) * fitted.count).astype(int)]
    measures = (_by_replicates if can_replicate(model.sample) else _by_residuals)(fitted)
    parts = list(blocks(count, fitted.rows * model.by_row(draws[:1]).cost // (8 if fitted.law.is_simulated else 1)))
    jobs = zip(parts, rng.spawn(len(parts)), strict=True)

    seen: dict[tuple[str, str], tuple[list[float], list[float]]] = defaultdict(lambda: ([], []))
    ties = model.unmodelled_ties
    with ThreadPoolExecutor(1) as aside:
        search = aside.submit(for_thread().run, ties) if allowed_cores() > 1 else None
        for actual, copies in threaded(lambda job: measures(draws[job[0]], job[1]), jobs, "Replicating"):
            for key in actual:
                seen[key][0].extend(actual[key])
                seen[key][1].extend(copies[key])
            made = len(seen[key][0])
            # Further replicates only add to the rarer ones, so the verdict is that of them all.
            if curtailed and made >= _FEWEST and all(_passes(seen, count, level).values()):
                break
    if (unmodelled := search.result() if search else ties()) is not None:
        seen[TIES, "all rows"] = [unmodelled] * count, [0.0] * count

    passes, rows = _passes(seen, count, level), dict[tuple[str, str], list]()
    for kind in _KINDS:
        if not (keys := [key for key in seen if key[0] == kind]):
            continue
        both = np.array([seen[key] for key in keys], dtype=float)
        if fitted.law.is_simulated:
            chances = adjusted(both[:, 0], both[:, 1], kind in _TWO_SIDED).tolist()
            passes |= {key: p > level for key, p in zip(keys, chances, strict=True)}
        else:
            chances = [_p_value(kind, _rarer(kind, *own), both.shape[-1]) for own in both]
        rows |= {key: [*own, p, passes[key]] for key, own, p in zip(keys, np.median(both, 2), chances, strict=True)}
    index = pd.MultiIndex.from_tuples(list(rows), names=["check", "of"])
    table = pd.DataFrame(list(rows.values()), index, ["observed", "expected", "p_value", "passed"])
    table.attrs = {"replicates": made, "rows": fitted.rows, "level": level, "adjusted": fitted.law.is_simulated}
    table.attrs["selected"] = fitted.sample.selected is not None and len(fitted.names) > 1
    return table


def _passes(seen: Mapping[tuple[str, str], tuple[list[float], list[float]]], count: int, level: float) -> dict:
    """Whether each check passes, if no more of the ``count`` replicates lie as far out as the data."""
    kinds = Counter(check for check, _ in seen)
    return {
        key: bool(_p_value(key[0], _rarer(key[0], *both), count) > level / kinds[key[0]]) for key, both in seen.items()
    }
