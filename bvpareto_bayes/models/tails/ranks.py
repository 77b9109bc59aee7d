"""Where an end below its threshold lies among the values there: an entry point, or the start of an interval across it.

A few such ends are placed by the sample's own curve. Where a column has many, that curve's error matters, so levels
cut what lies below its threshold into classes, whose masses are parameters. An end's *grade* is the share of the
classes that lie above it, and `Ranks.share` turns that into a share of the values.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from bvpareto_bayes.models.tails.body import REWEIGHINGS, Body
from bvpareto_bayes.models.tails.positions import BOTTOM, TOP, Places, entry_positions, positions
from bvpareto_bayes.records.empirical import completed
from bvpareto_bayes.records.sample import Recorded, Sample
from bvpareto_bayes.records.trend import location_scale
from bvpareto_bayes.support.types import Array, Backend

Levels = tuple[tuple[float, ...], ...]
"""Each column's, from the threshold down."""

BODY = "body"
"""The parameter: of the values below each level's predecessor, the share below it."""

LEVEL, SPREAD = "body_level", "body_spread"
"""What covariates do below the threshold: see `warped`."""

UNIT = "unit"
"""Among the values, if the threshold moves: how far the values about it are stretched, beside the mean of the terms."""

PRIOR_VALUES = 2
"""How many values the default prior of the classes' masses, a Dirichlet, counts for in each."""

_MOST_LEVELS = 6
_HIDINGS = np.linspace(0, 0.95, 24) ** 2
_TYPICAL = 0.7
"""A correlation of normal scores. It sets only how the partners' odds of being high bend with a value's rank."""


@np.errstate(all="ignore")
def warped(xp: Backend, share: Array, level: Array, spread: Array) -> Array:
    """A share of the values below a threshold, whose logit has become ``(logit + level) * exp(-spread)``."""
    inside = (share > 0) & (share < 1)
    plain = xp.where(inside, share, 0.5)
    return xp.where(inside, 1 / (1 + xp.exp((xp.log(1 / plain - 1) - level) * xp.exp(-spread))), share)


def class_share(xp: Backend, grade: Array, breaks: Sequence[Array]) -> Array:
    """The share of a column's values below its threshold that lie above a grade, given its part of `BODY`."""
    share, left = 0.0, 1.0
    for k, kept in enumerate((*breaks, 0.0)):
        share = share + left * (1 - kept) * xp.minimum(xp.maximum(grade * (len(breaks) + 1) - k, 0.0), 1.0)
        left = left * kept
    return xp.where(grade < 1, share, 1.0)


def breaks_of(levels: Levels, j: int) -> range:
    """Where a column's part of `BODY` is."""
    return range(sum(map(len, levels[:j])), sum(map(len, levels[: j + 1])))


def sides(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Which values are known to be below their threshold; and which begin at some level below it, and end above."""
    lower, upper = positions(np, sample.values, sample.recorded, sample.floors, Places(beneath=0.5))
    return upper <= 0, (upper > 0) & (lower < 0) & (lower > BOTTOM)


def _lowest(sample: Sample) -> np.ndarray:
    """Where each column's values begin, as far as the records show."""
    lower, upper = sample.ends
    return np.where(lower > -np.inf, lower, upper).min(axis=0)


def _apart(levels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Those that have an eighth of the sorted values between them and each earlier one, in order."""
    shares, kept = np.searchsorted(values, levels) / len(values), list[int]()
    for k, share in enumerate(shares):
        if np.all(np.abs(shares[kept] - share) >= 1 / 8):
            kept.append(k)
    return np.sort(levels[kept])


def levels_for(sample: Sample, moving: bool = False) -> Levels:
    """Spread among the ends to be placed, where those outnumber a standard error of the column's exceedances.

    If the values below the thresholds are ``moving`` with covariates, and any column has levels, each needs a few
    that are well apart.
    """
    if not sample.marks:
        return ((),) * sample.margins
    (below, across), entry, found = sides(sample), sample.mark("truncated"), []
    for j, (lowest, threshold) in enumerate(zip(_lowest(sample), sample.floors, strict=True)):
        ends = np.r_[sample.ends[0][across[:, j], j], entry[entry[:, j] < threshold, j]]
        ends = ends[ends > lowest]
        if len(ends) <= np.sqrt(np.sum(sample.values[:, j] >= threshold)):
            ends = ends[:0]
        elif len(np.unique(ends)) > _MOST_LEVELS:
            count = int(np.clip(np.cbrt(below[:, j].sum()) / 4, 2, _MOST_LEVELS))
            ends = np.quantile(ends, 0.1 + 0.9 * np.arange(count) / count, method="inverted_cdf")
        found.append(np.unique(ends))
    for j, lowest in enumerate(_lowest(sample)) if moving and any(map(len, found)) else ():
        own = np.sort(sample.typical[below[:, j], j])
        if len(inner := own[(own > lowest) & (own < sample.floors[j])]):
            found[j] = _apart(np.r_[found[j], np.quantile(inner, [0.5, 0.2, 0.8], method="inverted_cdf")], own)
    return tuple(tuple({f"{level:g}": level for level in own[::-1].tolist()}.values()) for own in found)


@dataclass(frozen=True, eq=False)
class Ranks:
    """A column without levels is one class, whose grades are the shares of the ``body`` itself.

    The ``sample`` is at the mean of any terms. ``by_copula`` says that the copula joins the values below the thresholds
    too, in place of the sample's own rows.
    """

    body: Body
    levels: Levels
    sample: Any = None
    by_copula: bool = False

    @property
    def threshold(self) -> np.ndarray:
        return self.body.threshold

    @property
    def classes(self) -> np.ndarray:
        return np.array([len(own) + 1 for own in self.levels])

    @property
    def _classed(self) -> list[int]:
        """The columns that have levels."""
        return [j for j, own in enumerate(self.levels) if own]

    @cached_property
    def _curves(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """Rising values and their grades. Within a class they follow a few of the body's quantiles."""
        found, sample = {}, self.sample
        for j in self._classed:
            values = completed(sample)[0][:, j]
            own, nodes, grades = self.body.margins[j], list[float](), list[float]()
            lowest = min(_lowest(sample)[j], np.nextafter(self.levels[j][-1], -np.inf))
            edges = np.r_[sample.floors[j], self.levels[j], lowest]
            for k, (top, bottom) in enumerate(pairwise(edges)):
                told = ~sample.unseen[:, j] | (k == len(self.levels[j]))  # Intervals show no shape in a narrow class.
                inside = values[told & (values > bottom) & (values < top)]
                cuts = np.linspace(0, 1, int(np.cbrt(len(inside) / 4)) + 1)[1:-1]
                inner = np.unique(np.quantile(inside, cuts))[::-1] if len(cuts) else cuts
                start, stop = own.share(np.array([top, bottom if k < len(self.levels[j]) else -np.inf]))
                shares = (own.share(inner) - start) / max(stop - start, 1e-300)
                kept = (np.diff(shares, prepend=0.0) > 0) & (shares < 1)
                nodes, grades = [*nodes, top, *inner[kept]], [*grades, k, *(k + shares[kept])]
            found[j] = np.r_[nodes, lowest][::-1], np.r_[grades, self.classes[j]][::-1] / self.classes[j]
        return found

    def _grade(self, x: np.ndarray) -> np.ndarray:
        columns = (
            np.interp(x[..., j], *self._curves[j]) if j in self._curves else own.share(x[..., j])
            for j, own in enumerate(self.body.margins)
        )
        return np.stack(list(columns), axis=-1)

    @cached_property
    def _usual(self) -> list[np.ndarray]:
        """The body's share above each column's threshold, levels and bottom, with the prior's values in each class."""
        found = []
        for own, levels in zip(self.body.margins, self.levels, strict=True):
            counts = np.r_[0.0, own.share(np.array(levels)), 1.0] * own.size + PRIOR_VALUES * np.arange(len(levels) + 2)
            found.append(counts / counts[-1])
        return found

    def guess(self) -> np.ndarray:
        """The `BODY` that the body suggests."""
        return np.concatenate([(1 - shares[1:-1]) / (1 - shares[:-2]) for shares in self._usual])

    def _usual_share(self, grade: np.ndarray, j: int) -> np.ndarray:
        return np.interp(grade, np.linspace(0, 1, self.classes[j] + 1), self._usual[j])

    def _usual_grade(self, share: np.ndarray, j: int) -> np.ndarray:
        return np.interp(share, self._usual[j], np.linspace(0, 1, self.classes[j] + 1))

    @cached_property
    def hiding(self) -> np.ndarray:
        """For each column, the top share of its body that the values known to be below the threshold seem to lack.

        An interval across the threshold hides a value just below it more often than a lower one. Those that are left
        are therefore low, and so are their partners. Taken as a sample of all that lies below the threshold, they would
        overstate the dependence. They are taken as one of all that lies below a lower level: that at which, under a
        typical dependence, as many partners would be above their own threshold.
        """
        found, sample = np.zeros(len(self.levels)), self.sample
        for j in self._classed if len(found) > 1 else ():
            from scipy.special import ndtr, ndtri

            values = completed(sample)[0]
            (below, across), low, entry = sides(sample), values <= sample.floors, sample.mark("truncated")
            if not (np.any(across[:, j] & low[:, j]) and below[:, j].any()):
                continue
            rows, shares_low = below[:, j] | (across[:, j] & low[:, j]), np.clip(low.mean(axis=0), 0.01, 0.99)
            share, entered = (self._usual_share(self._grade(x[rows])[:, j], j) for x in (values, entry))
            scores = ndtri(shares_low[j] * (1 - share - _HIDINGS[:, None] * (entered - share)).clip(1e-9, 1))
            partners = ndtr((_TYPICAL * scores - ndtri(np.delete(shares_low, j).mean())) / np.sqrt(1 - _TYPICAL**2))
            found[j] = np.interp(-partners[0, below[rows, j]].mean(), -partners.mean(axis=1), _HIDINGS)
        return found

    def grades(self, x: np.ndarray, recorded: Recorded, values: Mapping[str, Array]) -> Places:
        """`Places`, as grades. The ``values`` say how the rows' thresholds have moved, if they have."""

        def grade(end: np.ndarray) -> np.ndarray:
            return self._grade(self.threshold + (end - values["threshold"]) / values[UNIT] if UNIT in values else end)

        ones = np.ones(len(self.levels))
        entered = ones if recorded.truncated is None else grade(recorded.truncated * ones)
        hidden = [self._usual_grade(h * self._usual_share(entered[..., j], j), j) for j, h in enumerate(self.hiding)]
        return Places(grade(recorded.ends(np, x)[0]), entered, np.stack(hidden, axis=-1))

    def share(self, xp: Backend, grade: np.ndarray, values: Mapping[str, Array]) -> Array:
        """The batch axes of the ``values`` broadcast against those of ``grade``."""
        if not any(self.levels):
            return grade
        columns = (
            class_share(xp, grade[..., j], [values[BODY][..., k] for k in breaks_of(self.levels, j)])
            for j in range(len(self.levels))
        )
        total = xp.stack(xp.broadcast_arrays(*columns), axis=-1)
        return warped(xp, total, values[LEVEL], values[SPREAD]) if LEVEL in values else total

    def places(self, xp: Backend, x: np.ndarray, recorded: Recorded, values: Mapping[str, Array]) -> Places:
        return Places(*(self.share(xp, grade, values) for grade in self.grades(x, recorded, values)))

    def placed(self, xp: Backend, ends: np.ndarray, values: Mapping[str, Array]) -> Array:
        """Positions, from those whose negative ones are grades."""
        return xp.where(ends < 0, -self.share(xp, np.maximum(-ends, 0.0), values), ends)

    def telling(self, sample: Sample) -> Iterator[np.ndarray]:
        """Pairs of rectangles, as graded positions by row, whose ratio tells of the classes and hardly of the tails.

        It is the probability of a value's class, given that it is below its threshold and that its row entered.
        """
        grades, below = self.grades(sample.values, sample.recorded, {}), sides(sample)[0]
        coarse = positions(np, sample.values, sample.recorded, sample.floors, grades)
        entered = np.hstack(entry_positions(np, sample.mark("truncated"), sample.floors, grades.entered))
        for j in self._classed:
            (lower, upper), rising = (end[:, j] for end in sample.ends), np.array(self.levels[j][::-1])
            above = len(rising) - np.searchsorted(rising, upper)
            within = (lower == upper) | (above == len(rising) - np.searchsorted(rising, lower, side="right"))
            whole = np.maximum(-(above + 1) / self.classes[j], coarse[0][:, j]), -above / self.classes[j]
            fine = np.where(within, whole, [-self._grade(end)[:, j] for end in sample.ends])
            for ends in (fine, np.array(coarse)[..., j]):
                rectangle = entered.copy()
                rectangle[:, [j, sample.margins + j]] = ends.T
                yield np.where(below[:, [j]], rectangle, np.repeat([BOTTOM, TOP], sample.margins))


_FEWEST = 5
"""The values below the threshold that each term needs."""


@np.errstate(all="ignore")
def regressed(ranks: Ranks, terms: np.ndarray) -> np.ndarray:
    """`LEVEL` and `SPREAD`, by turn and column: at the mean of the terms, then the effects. Turn 0 is the estimate.

    This serves where no record ties the values below the thresholds to the tails, so that the two can be fitted apart.
    """
    sample, count = ranks.sample, terms.shape[1]
    found, below = np.zeros((REWEIGHINGS, sample.margins, 2, 1 + count)), sides(sample)[0] & ~sample.absent
    for j, curve in enumerate(ranks.body.margins):
        lower, upper, entry = (x[below[:, j], j] for x in (*sample.ends, sample.mark("truncated")))
        shares = curve.share(np.array([np.where(lower < upper, lower, np.nextafter(lower, -np.inf)), upper, entry]))
        if np.sum(told := shares[0] > shares[1]) >= _FEWEST * count:
            own = terms[below[:, j]][told]
            coefficients, basis, _ = location_scale(np.log(1 / shares[:, told] - 1), own, own)
            errors = np.random.default_rng(j).standard_normal((REWEIGHINGS, len(basis))) @ basis.T
            errors[0] = 0.0
            found[:, j] = np.array(coefficients) + errors.reshape(-1, 2, 1 + count)
    return np.moveaxis(found, 2, 0)
