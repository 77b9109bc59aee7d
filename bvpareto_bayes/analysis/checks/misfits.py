"""Where the data depart from a model that failed a check, and by how much: their counts beside their replicates'."""

from typing import NamedTuple, Self

import numpy as np

from bvpareto_bayes.analysis.checks import predictive
from bvpareto_bayes.analysis.checks.residuals import CUTS, Residuals
from bvpareto_bayes.analysis.fitted import Fitted, scattered
from bvpareto_bayes.models.law import blocks
from bvpareto_bayes.records.grid import round_to
from bvpareto_bayes.records.replicates import coarsened
from bvpareto_bayes.records.sample import subsample
from bvpareto_bayes.support.markup import number

_REPLICATED_ROWS, _FEWEST, _MOST, _RESIDUAL_DRAWS = 200_000, 4, 200, 20
_IN_TAIL = 10
"""The fewest values above the level at which a tail is compared."""


class Column(NamedTuple):
    """One column's values, and those of all its replicates together, each sorted. None is below the ``floor``."""

    values: np.ndarray
    copies: np.ndarray
    floor: float

    @classmethod
    def of(cls, values: np.ndarray, copies: np.ndarray, floor: float = -np.inf) -> Self:
        first, second = (np.sort(np.maximum(x[~np.isnan(x)], floor)) for x in (values, copies))
        return cls(first, second, floor)

    def above(self, levels: np.ndarray | float) -> np.ndarray:
        """The observed and the expected share above each level. One point of a grid can differ in its last bits."""
        levels = levels + 1e-12 * np.abs(levels)
        return np.array([1 - x.searchsorted(levels, "right") / len(x) for x in (self.values, self.copies)])

    def gap(self) -> tuple[float, float]:
        """The level at which the two shares differ most, and by how much."""
        levels = np.r_[subsample(self.values), subsample(self.copies)]
        gaps = np.abs(np.subtract(*self.above(levels)))
        return levels[gaps.argmax()], gaps.max()

    def piles(self) -> "Piles | None":
        """The values that recur far more than in the replicates, if one of them could make half the `gap`."""
        values, counts = np.unique(self.values[self.values > self.floor], return_counts=True)
        expected = len(self.values) * (self.above(values - 1e-10 * np.abs(values)) - self.above(values))[1]
        piled = np.flatnonzero(counts > expected + 4 * np.sqrt(expected) + 3)
        piled = piled[np.argsort((expected - counts)[piled], kind="stable")]
        values, counts, excess, gap = values[piled], counts[piled], (counts - expected)[piled], self.gap()[1]
        if not len(piled) or excess[0] < gap / 2 * len(self.values):
            return None
        text = ", ".join(f"{count:,} at {value:,.10g}" for value, count in zip(values[:3], counts[:3], strict=True))
        decade = 10 ** np.floor(np.log10(np.abs(values).max() or 1.0))
        for step in np.outer(decade / 10.0 ** np.arange(5), [5, 2.5, 2, 1]).ravel():
            heaps = np.isclose(round_to(values, step), values, rtol=1e-6, atol=0.0)
            if heaps.sum() > 1 and excess[heaps].sum() > 0.6 * excess.sum():
                rounded = self.of(round_to(self.values, step), round_to(self.copies, step))
                if rounded.gap()[1] < 2 / 3 * gap:
                    return Piles(text, step)
        return Piles(text, 0.0)


class Piles(NamedTuple):
    """The largest piles in words, and the ``step`` of their heaping, or zero.

    They are heaps if most of their values are multiples of the step, and rounding to it closes a third of the gap.
    """

    text: str
    step: float


class Misfits:
    """The rows as they were recorded beside some replicates; or, where those were checked, their residuals."""

    @np.errstate(all="ignore")
    def __init__(self, fitted: Fitted, rng: np.random.Generator) -> None:
        self.names, self.sample, model, sample = fitted.names, fitted.sample, fitted.model, fitted.sample
        count = int(np.clip(_REPLICATED_ROWS // fitted.rows, _FEWEST, _MOST))
        draws = fitted.law[(scattered(count) * fitted.count).astype(int)]
        cost = fitted.rows * model.by_row(draws[:1]).cost
        copies = (coarsened(sample, model.replicate(draws[part], rng), rng) for part in blocks(count, cost))
        self.values = np.where(sample.absent, np.nan, predictive.observed_in(sample)[0])
        self.copies = np.concatenate([each["values"] for each in copies])
        self.columns = [
            Column.of(self.values[sample.part(j)], self.copies[sample.part(j)], sample.floors[j * fitted.is_joint])
            for j in range(len(self.names))
        ]
        self.ranks = None
        if not predictive.can_replicate(sample):
            residuals, few = Residuals(model), draws[:_RESIDUAL_DRAWS]
            self.ranks = 1 - np.concatenate([residuals.of(few[part], rng) for part in blocks(len(few), cost)])

    def of_column(self, margin: int) -> str:
        """The shares above the level where they differ most, and above one in the tail."""
        own, column = self.sample.part(margin), self.columns[margin]
        tail = min(max(0.01, _IN_TAIL / len(column.values)), 1)
        if self.ranks is not None:
            column = Column.of(self.ranks[own][:, ~self.sample.absent[own]], np.linspace(0, 1, 10_001))

        def shares(level: float) -> list[str]:
            place = number(level) if self.ranks is None else f"the model's {level:.3g} quantile for each row"
            return [place, *map(_percent, column.above(level))]

        worst, high = column.gap()[0], np.quantile(column.values, 1 - tail, method="lower")
        text = "The gap is widest at {}: {} of the values are above it, where the model expects {}."
        beyond = " In the tail, at {}, those shares are {} and {}." * bool(worst < high < column.values[-1])
        return (text + beyond).format(*shares(worst), *shares(high))

    def _table(self, pair: tuple[int, int], steps: np.ndarray) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """The edges of the chi-squared check's cells, and their observed and expected counts, on a grid of steps."""
        if self.ranks is not None:
            edges, ranks = [1 - CUTS[::-1]] * 2, self.ranks[:, ~self.sample.absent.any(axis=1)][..., [0, 2]]
            return edges, _counts(ranks, edges), ranks.shape[1] * np.outer(*map(np.diff, edges))
        cuts = predictive.cuts_of(self.sample)
        edges = [np.unique(np.r_[round_to(cuts[j], steps[j]) + steps[j] / 2, np.inf]) for j in pair]
        return edges, _counts(self.values[None][..., pair], edges), _counts(self.copies[..., pair], edges)

    def of_pairs(self, pairs: list[tuple[int, int]]) -> str:
        """The cell whose count is furthest from that expected, in standard errors."""
        cells = []
        for pair in pairs:
            edges, observed, expected = self._table(pair, np.zeros(len(self.names)))
            scores = _pearson(observed, expected)
            cell = np.unravel_index(scores.argmax(), scores.shape)
            ranges = (self._range(self.names[j], *at[i : i + 2]) for j, at, i in zip(pair, edges, cell, strict=True))
            where = " and ".join(ranges) + f" given {self.names[0]}" * (self.ranks is not None)
            text = f"{observed[cell]:,.0f} rows have {where}, where the model expects {number(expected[cell], 2)}."
            cells.append((scores.max(), f"The gap is widest in one cell: {text}"))
        return max(cells)[1]

    def mended(self, pair: tuple[int, int], steps: np.ndarray) -> bool:
        """Whether cells that end midway between the multiples of the steps halve chi-squared's excess over its mean."""
        before, after = (np.sum(_pearson(*self._table(pair, each)[1:]) - 1) for each in (0 * steps, steps))
        return bool(after < before / 2 and before > 0)

    def _range(self, name: str, low: float, high: float) -> str:
        if self.ranks is not None:
            return f"{name} between its {low:.2g} and {high:.2g} quantiles"
        if high == np.inf:
            return f"{name} > {number(low)}"
        return f"{number(low)} < " * bool(low > -np.inf) + f"{name} <= {number(high)}"


def _pearson(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return (observed - expected) ** 2 / np.maximum(expected, 1.0)


def _counts(data: np.ndarray, edges: list[np.ndarray]) -> np.ndarray:
    """The mean count of each cell over some data sets of pairs. A cell holds its upper edges."""
    return np.histogramdd(-data.reshape(-1, 2), [-at[::-1] for at in edges])[0][::-1, ::-1] / len(data)


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.01 or share == 0 else f"{100 * share:.2g}%"
