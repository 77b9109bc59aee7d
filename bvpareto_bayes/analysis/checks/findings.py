"""What the checks come to, in plain words: where the data depart from a model, and by how much."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bvpareto_bayes.analysis.checks import predictive, sensitivity
from bvpareto_bayes.analysis.checks.predictive import pairs_of
from bvpareto_bayes.analysis.checks.residuals import CUTS, Residuals
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.models.law import by_blocks
from bvpareto_bayes.records import empirical
from bvpareto_bayes.records.empirical import counts_beyond, in_cells, pearson
from bvpareto_bayes.records.grid import round_steps, round_to
from bvpareto_bayes.records.replicates import AD, CHI_SQUARED, COUNT, JOINT, KS, TAU, TIES, coarsened
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.support.markup import number
from bvpareto_bayes.support.threads import threaded

_REPLICATED_ROWS, _FEWEST, _MOST, _RESIDUAL_DRAWS = 200_000, 4, 200, 20
_IN_TAIL = 10
"""The fewest values above the level at which a tail is compared."""
_FAULTS = {
    KS: "The model does not match the distribution of {of}: the two differ by up to {observed:.1%} of the rows, where "
    "chance gives {expected:.1%}.",
    CHI_SQUARED: "The model does not match the joint distribution of {of}.",
    TAU: "Kendall's tau of {of} is {observed:.2f}, where the model expects {expected:.2f}.",
    **dict.fromkeys((JOINT, COUNT), "{observed:.0f} rows have {of}, where the model expects {expected:.0f}."),
    TIES: "{observed:.1%} of the rows are on the tie line, where the model expects {expected:.1%}.",
}
_SAID = 3
_SURE = 5
"""The level is divided by this for the two findings that rule out every family."""


class Compared:
    """One column's values, and those of all its replicates together, each sorted. None is below the ``floor``."""

    def __init__(self, values: np.ndarray, copies: np.ndarray, floor: float = -np.inf) -> None:
        self.values, self.copies = (np.sort(np.maximum(x[~np.isnan(x)], floor)) for x in (values, copies))
        self.floor = floor

    def above(self, levels: np.ndarray | float) -> np.ndarray:
        """The observed and the expected share above each level. One point of a grid can differ in its last bits."""
        levels = levels + 1e-12 * np.abs(levels)
        return np.array([1 - x.searchsorted(levels, "right") / len(x) for x in (self.values, self.copies)])

    def gap(self) -> tuple[float, float]:
        """The level at which the two shares differ most, and by how much."""
        levels = np.r_[subsample(self.values), subsample(self.copies)]
        gaps = np.abs(np.subtract(*self.above(levels)))
        return levels[gaps.argmax()], gaps.max()

    def piles(self) -> tuple[str, float]:
        """The values that recur far more than in the replicates, in words, if one could make half the `gap`.

        Then the step of their heaping, or zero: most are its multiples, and rounding to it closes a third of the gap.
        """
        values, counts = np.unique(self.values[self.values > self.floor], return_counts=True)
        expected = len(self.values) * (self.above(values - 1e-10 * np.abs(values)) - self.above(values))[1]
        piled = np.flatnonzero(counts > expected + 4 * np.sqrt(expected) + 3)
        piled = piled[np.argsort((expected - counts)[piled], kind="stable")]
        values, counts, excess, gap = values[piled], counts[piled], (counts - expected)[piled], self.gap()[1]
        if not len(piled) or excess[0] < gap / 2 * len(self.values):
            return "", 0.0
        text = ", ".join(f"{count:,} at {value:,.10g}" for value, count in zip(values[:3], counts[:3], strict=True))
        for step in round_steps(np.abs(values).max() or 1.0, 5):
            heaps = np.isclose(round_to(values, step), values, rtol=1e-6, atol=0.0)
            if heaps.sum() > 1 and excess[heaps].sum() > 0.6 * excess.sum():
                rounded = Compared(round_to(self.values, step), round_to(self.copies, step))
                if rounded.gap()[1] < 2 / 3 * gap:
                    return text, step
        return text, 0.0


class Misfits:
    """The rows as they were recorded beside some replicates; or, where those were checked, their residuals."""

    @np.errstate(all="ignore")
    def __init__(self, fitted: Fitted, rng: np.random.Generator) -> None:
        self.names, self.sample, model, sample = fitted.names, fitted.sample, fitted.model, fitted.sample
        draws = predictive.scattered_draws(fitted, int(np.clip(_REPLICATED_ROWS // fitted.rows, _FEWEST, _MOST)))
        cost = fitted.rows * model.by_row(draws[:1]).cost
        self.values = predictive.observed_in(sample)
        self.copies = by_blocks(lambda some: coarsened(sample, model.replicate(some, rng), rng)["values"], draws, cost)
        self.columns = [
            Compared(self.values[sample.part(j)], self.copies[sample.part(j)], sample.floors[j % sample.margins])
            for j in range(len(self.names))
        ]
        self.residuals = None
        if not predictive.can_replicate(sample):
            self.residuals = residuals = Residuals(model)
            self.ranks = by_blocks(lambda some: residuals.of(some, rng), draws[:_RESIDUAL_DRAWS], cost)

    def of_column(self, margin: int) -> str:
        """The shares above the level where they differ most, and above one in the tail."""
        column = self.columns[margin]
        tail = np.clip(_IN_TAIL / len(column.values), 0.01, 1)
        if self.residuals:
            column = Compared(self.residuals.column(self.ranks, margin), np.linspace(0, 1, 10_001))

        def shares(level: float) -> list[str]:
            place = f"the model's {level:.3g} quantile for each row" if self.residuals else number(level)
            return [place, *map(_percent, column.above(level))]

        worst, high = column.gap()[0], np.quantile(column.values, 1 - tail, method="lower")
        text = "The gap is widest at {}: {} of the values are above it, where the model expects {}."
        if worst < high < column.values[-1]:
            text += " In the tail, at {}, those shares are {} and {}."
        return text.format(*shares(worst), *shares(high))

    def _table(self, pair: list[int], steps: np.ndarray) -> tuple[dict[int, np.ndarray], np.ndarray, np.ndarray]:
        """Where the chi-squared check's cells begin, on a grid of steps; and their observed and expected counts."""
        if self.residuals:
            _, observed, expected = self.residuals.pairs(self.ranks)
            return dict.fromkeys(pair, CUTS[:-1]), observed.mean(axis=0), expected
        every = predictive.cuts_of(self.sample)
        cuts = {j: np.unique(round_to(every[j], steps[j]) + steps[j] / 2) for j in pair}
        observed, expected = (in_cells(counts_beyond(x, cuts)).mean(axis=0) for x in (self.values[None], self.copies))
        return cuts, observed, expected

    def of_pair(self, pair: list[int]) -> str:
        """The cell whose count is furthest from that expected."""
        cuts, observed, expected = self._table(pair, np.zeros(len(self.names)))
        scores = pearson(observed, expected)
        cell = np.unravel_index(scores.argmax(), scores.shape)
        where = " and ".join(self._range(self.names[j], *cuts[j][i : i + 2]) for j, i in zip(pair, cell, strict=True))
        if self.residuals:
            where += f" given {self.names[0]}"
        return (
            f"The gap is widest in one cell: {observed[cell]:,.0f} rows have {where}, where the model expects "
            f"{number(expected[cell], 2)}."
        )

    def mended(self, pair: list[int], steps: np.ndarray) -> bool:
        """Whether cells that end midway between the multiples of the steps halve chi-squared's excess over its mean."""
        before, after = (np.sum(pearson(*self._table(pair, each)[1:]) - 1) for each in (0 * steps, steps))
        return bool(after < before / 2 and before > 0)

    def _range(self, name: str, low: float, high: float | None = None) -> str:
        if self.residuals:
            return f"{name} between its {low:.2g} and {high or 1:.2g} quantiles"
        if high is None:
            return f"{name} > {number(low)}"
        return f"{number(low)} < {name} <= {number(high)}" if low > -np.inf else f"{name} <= {number(high)}"


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.01 or share == 0 else f"{100 * share:.2g}%"


def _lighter_than_replicates(fitted: Fitted, margin: int, rng: np.random.Generator) -> bool:
    """Whether a column's tail looks lighter than in every one of a hundred replicates.

    A model with a large tail index can itself look light at the levels that a sample reaches.
    """
    sample, draws = fitted.sample, predictive.scattered_draws(fitted, 100)
    observed, generators = empirical.tail_score(sample.margin(margin)), rng.spawn(len(draws))

    def is_as_light(i: int) -> bool:
        copy = coarsened(sample, fitted.model.replicate(draws[[i]], generators[i]), generators[i])
        return (
            empirical.tail_score(replace(sample, **{name: x[0] for name, x in copy.items()}).margin(margin)) <= observed
        )

    return not any(threaded(is_as_light, range(len(draws)), "Replicating the tail"))


def of_tails(fitted: Fitted, misfit: bool, level: float, rng: np.random.Generator) -> Iterator[tuple[str, bool]]:
    """A sentence for each column without a heavy tail, and whether it counts against the model.

    It does if it explains a ``misfit``, or if the rows look lighter than the model's own.
    """
    for j, name in enumerate(fitted.names if fitted.model.power_tails else ()):
        score = empirical.tail_score(fitted.sample.margin(j))
        index = np.median(fitted.law.tail_index([j]))
        if score < ndtri(level / _SURE / len(fitted.names)):
            yield (
                f"{name} is not heavy-tailed: its largest values thin out faster than an exponential tail "
                f"(z = {score:.1f}). This family has a power tail, and may overstate its extremes.",
                misfit or _lighter_than_replicates(fitted, j, rng),
            )
        elif score < 1.645 and index > sensitivity.NEARLY_EXPONENTIAL:
            yield (
                f"{name} may not be heavy-tailed: an exponential tail fits it as well (z = {score:.1f}), and the "
                f"fitted tail index is about {index:.0f}. How far that index goes is set by the prior.",
                False,
            )


def of_dependence(fitted: Fitted, level: float) -> Iterator[str]:
    """A sentence for each pair of columns that is negatively dependent beyond chance."""
    if fitted.model.terms or fitted.model.negative_dependence:
        return  # Covariates too can pull the columns apart.
    pairs = pairs_of(fitted.sample.columns, every=True)
    for label, (j, k) in pairs.items():
        tau, score = empirical.concordance(fitted.sample, (j, k))
        if score < ndtri(level / _SURE / len(pairs)):
            yield (
                f"{label} are negatively dependent (Kendall's tau is {tau:.2f}, z = {score:.1f}). "
                f"{fitted.model.name} has only positive dependence; family='tail' can fit them."
            )


def worst(table: pd.DataFrame, most: int) -> pd.DataFrame:
    """Of a table with checks of many columns, so many of each kind: those that lie furthest out."""
    if not table.attrs.get("adjusted"):
        return table
    gaps = -np.abs(np.sqrt(table["observed"]) - np.sqrt(table["expected"]))
    kept = table.assign(gap=gaps).sort_values(["p_value", "gap"]).groupby("check").head(most).index
    return table[table.index.isin(kept)]


def of_failures(fitted: Fitted, table: pd.DataFrame, rng: np.random.Generator) -> tuple[list[str], bool]:
    """Where each failed check found fault, and how much; and whether heaping is the cause in every column."""
    failed, names = table[~table["passed"]], fitted.names
    if failed.empty:
        return [], False
    said, misfits, pairs = worst(failed, _SAID), Misfits(fitted, rng), pairs_of(fitted.sample.columns)
    piles, steps = zip(*(column.piles() for column in misfits.columns), strict=True)
    wrong = {j for j, name in enumerate(names) if (KS, name) in said.index or (AD, name) in said.index}
    sentences, blamed = [], set(wrong)
    for j in sorted(wrong):
        sentences.append(f"The model does not match the distribution of {names[j]}. {misfits.of_column(j)}")
        if piles[j] and not steps[j]:
            sentences[-1] += f" Its values pile up ({piles[j]}), and the model's do not."
    for (check, of), observed, expected, _, _ in said.itertuples():
        if check == AD or of in names:
            continue
        text = _FAULTS[check].format(of=of, observed=observed, expected=expected)
        if check == CHI_SQUARED:
            text += f" {misfits.of_pair(pairs[of])}"
            if misfits.mended(pairs[of], np.array(steps)):
                blamed.update(pairs[of])
        elif check == TIES and observed > expected and not fitted.model.measure().singular:
            text += " Try a Marshall-Olkin family, which has ties."
        sentences.append(text)
    heaped = {j for j in blamed if steps[j]}
    alone = bool(heaped) and wrong <= heaped
    for j in sorted(heaped):
        sentences.append(
            f"{'The' if alone else 'One'} cause is heaping: {names[j]} piles up at round values ({piles[j]}). Round it "
            f"to multiples of {steps[j]:,.10g} and fit again with that resolution."
        )
    if len(said) < len(failed):
        sentences.append(f"{len(failed) - len(said):,} more checks of these kinds fail.")
    return sentences, alone


def of_priors(fitted: Fitted, table: pd.DataFrame) -> Iterator[str]:
    """A sentence on the tail indices and the answers that lean on the prior."""
    if (reason := sensitivity.obstacle(fitted)) and not fitted.model.lacks_density:
        yield f"Prior sensitivity was not checked: {reason}. Fit again with another prior to see its effect."
    elif marked := {of: sensitivity.PriorEffect(*row) for of, *row in table.itertuples() if row[-1]}:
        most = sorted(marked, key=lambda of: -abs(marked[of].shift))[:3]
        yield (
            f"The prior has a marked effect. If it counted twice, {'; '.join(f'{of} {marked[of]}' for of in most)}. "
            "Fit again with a prior that you can defend, or with more rows."
        )
