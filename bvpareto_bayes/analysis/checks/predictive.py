"""Posterior predictive p-values: each discrepancy of the data, set against that of their replicates."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import combinations, pairwise, repeat

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.checks.residuals import Residuals
from bvpareto_bayes.analysis.fitted import Fitted, scattered
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.law import Law, blocks, pair_survival
from bvpareto_bayes.records.empirical import counts_beyond, distances, in_cells, kendall_tau, pearson
from bvpareto_bayes.records.replicates import AD, CHI_SQUARED, COUNT, JOINT, KS, TAU, TIES, Measured, Records, on_grid
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.support.threads import threaded

_REPLICATES, _FEWEST = 500, 12
_REPLICATED_ROWS = 1_000_000
"""Where the usual replicates would have more rows than this in all, only as many are made as the verdict needs."""

_TWO_SIDED = (TAU, JOINT, COUNT, TIES)
_KINDS = (KS, AD, CHI_SQUARED, TAU, JOINT, COUNT, TIES)
_HIGH = (0.9, 0.95, 0.99)
_ALL_PAIRS = 4


def table_of(rows: Iterable[tuple]) -> pd.DataFrame:
    """From each check's kind, subject, observed and expected figure, p-value, and the p-value at which it fails."""
    table = pd.DataFrame(rows, columns=["check", "of", "observed", "expected", "p_value", "bound"])
    return table.assign(passed=table["p_value"] > table.pop("bound")).set_index(["check", "of"])


def can_replicate(sample: Sample) -> bool:
    """Whether the rows are checked against replicates, rather than by their residuals."""
    return sample.is_plain and not sample.kinds


def pairs_of(names: Sequence[str], every: bool = False) -> dict[str, list[int]]:
    """The pairs of columns to check, by their labels: all of a few columns, and else the neighbours."""
    count = len(names)
    pairs = combinations(range(count), 2) if every or count <= _ALL_PAIRS else pairwise([*range(count), 0])
    return {f"{names[j]} and {names[k]}": [j, k] for j, k in pairs}


def scattered_draws(fitted: Fitted, count: int) -> Law:
    """The law at so many draws, of which any first few are spread over all."""
    return fitted.law[(scattered(count) * fitted.count).astype(int)]


def observed_in(sample: Sample) -> np.ndarray:
    """The typical values, on the grid that the replicates lie on; NaN for those that are missing."""
    return np.where(sample.absent, np.nan, np.where(sample.unseen, sample.typical, on_grid(sample, sample.values)))


def cuts_of(sample: Sample) -> list[np.ndarray]:
    """The lower edges of each column's classes: up to six, with about eight rows to a cell. A floor has one below."""
    values, found = observed_in(sample), []
    classes = int(np.clip(np.sqrt(np.all(values > sample.floors, axis=1).sum() / 8), 2, 6))
    for column, flags, floor, step in zip(values.T, sample.flags.T, sample.floors, sample.steps, strict=True):
        inner = np.quantile(column[~flags & (column > floor)], np.arange(1, classes) / classes, method="lower")
        found.append(np.unique(np.r_[-np.inf, floor, inner + step / 2]))
    return found


def _by_column(x: np.ndarray) -> np.ndarray:
    """With each column contiguous, since NumPy is slow over a short last axis that is."""
    return x if 0 in x.strides else np.ascontiguousarray(x.mT).mT


class _Discrepancies:
    """Measures of how far the data lie from each of some draws, and how far a replicate does.

    A vine's probabilities are simulated, so of its pairs only the exceedances are counted: above each column's 0.9
    quantile, or its threshold if that is higher. There a record that lies across its level does not count.
    """

    def __init__(self, fitted: Fitted) -> None:
        self.model, self.sample, self.vine = fitted.model, fitted.sample, fitted.law.is_simulated
        sample = self.sample
        self.values, self.pairs = observed_in(sample), pairs_of(sample.columns, self.vine)
        self.residuals = None if can_replicate(sample) else Residuals(self.model)
        self.cuts = cuts_of(sample) if self.pairs and not (self.vine or self.residuals) else []
        self.levels = {}
        for q in _HIGH[: 3 if sample.margins == 2 else 1] if self.pairs else ():
            level, what = np.nanquantile(self.values, q, axis=0, method="lower") + sample.steps / 2, f"{q:g} quantiles"
            if np.any(level < sample.floors):
                if not self.vine:
                    continue
                level, what = np.maximum(level, sample.floors), f"{what} or thresholds"
            across = sample.across(level)
            if self.vine or (sample.rows * (1 - q) >= 5 and not across.any()):
                self.levels[f"above their {what}"] = level, np.asfortranarray(~(across | sample.absent))
        self.of_rows = self._of_rows(self.values[None], sample.flags[None])

    def _of_rows(self, values: np.ndarray, censored: np.ndarray) -> Measured:
        """The measures that need no draw."""
        found = {}
        if self.cuts:
            for label, pair in self.pairs.items():
                found[TAU, label] = kendall_tau(np.maximum(values, self.sample.floors)[..., pair])
        for what, (level, known) in self.levels.items():
            above = (((values > level) | (censored & (values == level))) & known).astype(np.float32)
            both = above.mT @ above
            for label, (j, k) in self.pairs.items():
                found[JOINT, f"{label} {what}"] = both[:, j, k]
            if self.vine:
                counts = above.sum(axis=2)
                for k in range(1, self.sample.margins + 1):
                    found[COUNT, f"at least {k} of the columns {what}"] = np.sum(counts >= k, axis=1)
        return found

    def _of_law(self, law: Law, data: Records, survivals: dict[str, np.ndarray]) -> Measured:
        found, sample = {}, self.sample
        for j, name in enumerate(self.model.names):
            values, censored, step = data.values[sample.part(j)], data.censored[sample.part(j)], sample.step(j)
            half, sf, floor = step / 2 * ~censored, law[:, None].marginal(j).sf, sample.floors[j % sample.margins]
            found[KS, name], found[AD, name] = distances(
                values + half, values - half if step else None, censored, sf, floor
            )
        for label, survival in survivals.items():
            # A recorded value exceeds a cut when both the true value and its censoring level do.
            cuts = {j: self.cuts[j] for j in self.pairs[label]}
            followed = sample.rows if sample.censored is None else counts_beyond(data.limits, cuts)
            cells = pearson(in_cells(counts_beyond(data.values, cuts)), in_cells(survival * followed))
            found[CHI_SQUARED, label] = cells.sum(axis=(1, 2))
        return found | self.model.discrepancies(law, data)

    def __call__(self, job: tuple[Law, np.random.Generator]) -> list[Measured]:
        """Those of the data, and then of the replicates. A replicate's residuals are uniform draws."""
        law, rng = job
        if self.residuals:
            own = self.residuals.of(law, rng)
            actual, found = map(self.residuals.measures, (own, rng.random(own.shape)))
            if not self.levels:
                return [actual, found]
        copies = Records(*map(_by_column, self.model.replicate(law, rng)))
        if not self.residuals:
            data = Records(*np.broadcast_arrays(self.values, self.sample.flags, copies.limits))
            survivals = {
                label: pair_survival(law, (j, k), self.cuts[j], self.cuts[k])
                for label, (j, k) in self.pairs.items()
                if self.cuts
            }
            actual, found = self._of_law(law, data, survivals), self._of_law(law, copies, survivals)
        actual |= {key: x.repeat(len(law)) for key, x in self.of_rows.items()}
        return [actual, found | self._of_rows(copies.values, copies.censored)]


def _adjusted(both: np.ndarray, two_sided: bool) -> np.ndarray:
    """The probability that any check of a kind lies as far out in a replicate (Westfall and Young, 1993)."""
    both = np.sqrt(both + 3 / 8 * two_sided)
    spread = np.maximum(both[1].std(axis=1, keepdims=True), 0.3 if two_sided else 1e-12)
    scores = (both - both[1].mean(axis=1, keepdims=True)) / spread
    actual, copies = np.abs(scores) if two_sided else scores
    return (1 + np.sum(np.nanmax(copies, axis=0) >= actual, axis=1)) / (1 + copies.shape[1])


def _tested(seen: Mapping[tuple, list], level: float, vine: bool) -> Iterator[tuple]:
    """The rows of `table_of`."""
    for kind in _KINDS:
        names = [of for check, of in seen if check == kind]
        if not names:
            continue
        actual, copies = both = np.stack([np.hstack(seen[kind, of]) for of in names], axis=1, dtype=float)
        if vine:
            p_values = _adjusted(both, kind in _TWO_SIDED)
        else:
            rarer = 1 + np.sum(copies >= actual, axis=1)
            if kind in _TWO_SIDED:
                rarer = 2 * np.minimum(rarer, 1 + np.sum(copies <= actual, axis=1))
            p_values = np.minimum(rarer / (1 + both.shape[2]), 1)
        yield from zip(repeat(kind), names, *np.median(both, axis=2), p_values, repeat(level / (vine or len(names))))


@np.errstate(all="ignore")
def p_values(fitted: Fitted, replicates: int | None, level: float, rng: np.random.Generator) -> pd.DataFrame:
    """One row for each check."""
    model, rows, columns, measures = fitted.model, fitted.rows, len(fitted.names), _Discrepancies(fitted)
    vine = measures.vine
    # So many let every check fail.
    least = int(np.ceil((5 if vine else 2 * max(columns + 1, 6 * (columns > 2))) / level))
    if replicates is not None and replicates < least:
        raise OptionError(f"At level={level:g} some checks cannot fail with {replicates} replicates. Use {least:,}.")
    count = replicates or max(min(_REPLICATES, _REPLICATED_ROWS // rows), least)
    curtailed = replicates is None and _REPLICATES * rows > _REPLICATED_ROWS
    draws = scattered_draws(fitted, count)
    draws = draws if model.sample.marks else draws.upper_part()  # Nothing is compared below a threshold.
    parts = [draws[part] for part in blocks(count, rows * model.by_row(draws[:1]).cost // (4 if vine else 1))]
    seen, made = defaultdict(list), 0
    jobs = zip(parts, rng.spawn(len(parts)), strict=True)
    for part, (actual, copies) in zip(parts, threaded(measures, jobs, "Replicating"), strict=True):
        for key in actual:
            seen[key].append([actual[key], copies[key]])
        made += len(part)
        if curtailed and made >= _FEWEST and made * rows >= _REPLICATED_ROWS / 10:
            margin = min(p_value / bound for *_, p_value, bound in _tested(seen, level, vine))
            # Further replicates only add to the rarer ones, so a pass is that of them all. A vine may fail by far.
            if margin * (1 + made) > 1 + count or (vine and margin <= 1 / 3):
                break
    if (unmodelled := model.unmodelled_ties()) is not None:
        seen[TIES, "all rows"] = [[np.full(count, unmodelled), np.zeros(count)]]
    table = table_of(_tested(seen, level, vine))
    selected = fitted.sample.selected is not None and columns > 1
    table.attrs = {"replicates": made, "rows": rows, "level": level, "adjusted": vine, "selected": selected}
    return table
