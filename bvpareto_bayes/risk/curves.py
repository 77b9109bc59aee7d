"""Joint return periods and their curves, of the kinds "and", "or" and "kendall"."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import OptionError, one_of
from bvpareto_bayes.models.law import Law, blocks
from bvpareto_bayes.numerics.roots import root
from bvpareto_bayes.risk.answer import Answer, Answers, answer, event, simulated
from bvpareto_bayes.risk.levels import levels_of, log_probability, own_count, pair_of, share_beyond, some_draws
from bvpareto_bayes.risk.rates import Given, rate_of
from bvpareto_bayes.risk.settable import settable
from bvpareto_bayes.support.arguments import probability, whole_number
from bvpareto_bayes.support.markup import number
from bvpareto_bayes.support.threads import threaded
from bvpareto_bayes.support.types import Columns, PerColumn

Kind: TypeAlias = Literal["and", "or", "kendall"]
KINDS = ("and", "or", "kendall")

_ARM = np.linspace(1, 0, 21)[:-1] ** 1.5
"""How far each of an arm's points is from the curve's corner, as a share of the whole arm."""

_STAIRS = np.sin(np.linspace(0, np.pi / 2, 25)[1:]) ** 2
_LOWEST = 0.02
"""The quantile of each column at which an "and" curve ends."""

_WIDENINGS = 10

_VALLEY = 0.8
"""A dip to this share of the density parts two modes."""


@dataclass(frozen=True, eq=False)
class TwoColumns:
    """Two columns of a law. Levels are by draw and point, and probabilities by draw."""

    law: Law
    margins: list[int]

    @cached_property
    def spread(self) -> Law:
        return self.law[:, None]

    def isf(self, k: int, probabilities: np.ndarray) -> np.ndarray:
        return self.spread.marginal(self.margins[k]).isf(probabilities)

    def both(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        points = np.full((*np.broadcast_shapes(x.shape, y.shape), self.law.origin.shape[-1]), -np.inf)
        points[..., self.margins[0]], points[..., self.margins[1]] = x, y
        return np.exp(self.spread.logsf(points))

    def either(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        first, second = map(self.spread.marginal, self.margins)
        return first.sf(x) + second.sf(y) - self.both(x, y)

    def kendall(self, q: np.ndarray) -> np.ndarray:
        """The probability of a row beyond the curve on which either level is exceeded with the probability ``q``.

        Steps run along the curve from its corner to each end, and the mean is taken of those inside and outside it.
        Richardson's rule then extrapolates from every other step.
        """
        p, total = q[:, None], np.zeros(len(q))
        corner = root(
            lambda a: 1 - self.either(self.isf(0, p * a), self.isf(1, p * a)) / p, 0.5, 1.0, xtol=1e-4, ftol=1e-6
        )
        for own in (self, replace(self, margins=self.margins[::-1])):
            shares = p * corner * _STAIRS
            x, low, high = own.isf(0, shares), own.isf(1, p), own.isf(1, p - np.minimum(shares, p - p * corner))

            def gap(s: np.ndarray, own: TwoColumns = own, ends: tuple = (x, low, high)) -> np.ndarray:
                return own.either(ends[0], ends[1] + s * (ends[2] - ends[1])) / p - 1

            y = low + root(gap, 0.0, 1.0, xtol=3e-4, ftol=1e-6) * (high - low)
            for stride, weight in ((1, 4 / 3), (2, -1 / 3)):
                a, b = (z[:, stride - 1 :: stride] for z in (x, y))
                steps = own.both(a, np.c_[low, b[:, :-1]]).sum(axis=1) - own.both(a[:, :-1], b[:, 1:]).sum(axis=1)
                total += weight * steps / 2
        return total

    def critical(self, q: np.ndarray) -> np.ndarray:
        """The inverse of `kendall`."""
        from scipy.special import expit, logit

        def gap(odds: np.ndarray) -> np.ndarray:
            return np.log(q / np.maximum(self.kendall(expit(odds)), 1e-300))

        low, high = logit(q), logit(np.minimum(1.5 * np.sqrt(q), (1 + q) / 2))
        for _ in range(_WIDENINGS):  # Under negative dependence, a row exceeds one of the levels almost surely.
            if not np.any(short := gap(high) > 0):
                break
            low, high = np.where(short, [high, high + 2], [low, high])
        return expit(root(gap, low, high, xtol=5e-3, ftol=2e-3))

    def reach(self, kind: str, q: np.ndarray, origin: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """How many times each direction, from the origin, the curve of the probability ``q`` lies.

        The search is in the cumulative hazard of the column that decides, in which the event's is nearly linear.
        """
        wanted, is_and = -np.log(q[:, None]), kind == "and"
        tried = np.zeros((len(q), len(directions)))

        def along(own: TwoColumns, t: np.ndarray) -> np.ndarray:
            alone = ((own.isf(k, np.exp(-t)) - origin[k]) / (directions[:, k] + 1e-300) for k in range(2))
            return np.maximum((np.minimum if is_and else np.maximum)(*alone), 0)

        def gap(t: np.ndarray) -> np.ndarray:
            """Only at the draws whose search goes on. With no hazard, the event is certain."""
            found, left = wanted + 0 * tried, np.any(t != tried, axis=1)
            if left.any():
                own, tried[:] = replace(self, law=self.law[left]), t
                x, y = np.moveaxis(origin + along(own, tried[left])[..., None] * directions, -1, 0)
                found[left] += np.log(np.maximum((own.both if is_and else own.either)(x, y), 1e-300))
            return found

        ends = (0.0, wanted) if is_and else (wanted, wanted + np.log(2))
        tolerance = 1e-3 if len(q) == 1 else 1e-2  # The error at one draw does not show among many.
        return along(self, root(gap, *ends, xtol=2 * tolerance, ftol=tolerance))

    def each(self, formula: Callable[..., np.ndarray], *by_draw: np.ndarray) -> np.ndarray:
        """A formula of a pair and of any arrays ``by_draw``, at every draw, a block at a time."""

        def some(block: slice) -> np.ndarray:
            with np.errstate(all="ignore"):
                return formula(replace(self, law=self.law[block]), *(x[block] for x in by_draw))

        return np.concatenate(list(threaded(some, blocks(len(self.law), 10 * self.law.cost), "Return curve")))


@settable
@np.errstate(all="ignore")
def return_period(
    fitted: Fitted,
    levels: PerColumn,
    *,
    kind: Kind = "and",
    at_least: int | None = None,
    rate: Given = None,
    draws: int = 400,
    simulations: int | None = None,
) -> Answer:
    """The mean time between events beyond some levels: in years if the fit knows them, and else in rows.

    Parameters
    ----------
    at_least
        In place of ``kind``: it counts the events that exceed at least so many of the levels.

    Examples
    --------
    >>> law = bv.distribution("gaussian", xi=0.1, tau=0.3)
    >>> round(bv.risk.return_period(law, [5, 5], rate=4))
    105
    """
    chosen, own, seen, name = levels_of(fitted, "levels", levels), rate_of(fitted, rate), None, "The return period"
    one_of("kind", kind, KINDS)
    kind = kind if len(chosen) > 1 else "and"
    count, error = 1 if kind == "or" else None, 0.0
    if at_least is not None:
        if kind != "and":
            raise OptionError(f"at_least says which events count, so leave out kind={kind!r}.")
        count = whole_number("at_least", at_least, 1, len(chosen))
    if kind == "kendall":
        name = "Kendall's return period"
        pair = TwoColumns(some_draws(fitted, draws), pair_of(fitted, [fitted.names[j] for j in chosen], name))
        either = pair.each(lambda some: some.either(*np.reshape(list(chosen.values()), (2, 1, 1))))[:, 0]
        probabilities = np.where(either > 0, pair.each(TwoColumns.kendall, np.clip(either, 1e-90, 1 - 1e-9)), 0.0)
    else:
        logs, error = log_probability(fitted, chosen, count, simulations)
        probabilities, seen = np.exp(logs), share_beyond(fitted, chosen, count)
    yearly = np.maximum(probabilities, 0) * own.thinned(len(probabilities)).mean
    found = answer(
        fitted,
        f"{name} of {event(fitted, chosen, count)}, in {own.unit}",
        1 / yearly,
        levels=chosen,
        rate=own,
        observed=1 / (seen * own_count(fitted, own)) if seen else None,
        probability_infinite=float(np.mean(yearly == 0)),
        _predictive=float(1 / yearly.mean()),
        is_period=True,
    )
    return simulated(found, error * found.median, simulations)


def _extent(fitted: Fitted, j: int) -> float:
    return fitted.law.marginal(j).isf(0.01)[0] if fitted.basis == "fixed" else fitted.column(j)[0].max()


def _most_likely(density: np.ndarray, doubt: float, last: bool) -> float:
    """The place of a curve's mode, among its points. On a flat stretch it is the centre.

    Densities that differ by less than the share ``doubt`` are alike. Of such modes it takes the first or the ``last``.
    """
    from scipy import ndimage

    sides = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    modes = ndimage.label(density >= _VALLEY * sides)[0]
    chosen = modes[(density >= 1 - doubt) & (modes > 0)][-1 if last else 0]
    return float(np.average(np.arange(len(density)), weights=(modes == chosen) * density ** (1 / doubt)))


def _rays(few: TwoColumns, kind: str, usual: float) -> tuple[np.ndarray, np.ndarray]:
    """A low corner, and the directions from it to the points of a curve of about that probability."""
    origin = np.array([np.median(few.isf(k, np.array(1 - _LOWEST * min(1, 1 / usual - 1)))) for k in range(2)])
    arm = usual ** (1 - _ARM) if kind == "and" else usual * 0.01**_ARM
    sides = np.r_[arm, [usual] * (len(arm) + 1)]
    directions = np.transpose([np.median(few.isf(k, x), axis=0) for k, x in enumerate((sides, sides[::-1]))])
    return origin, np.maximum(directions - origin, 0)[:: 1 if kind == "and" else -1]


def _density(pair: TwoColumns, origin: np.ndarray, points: np.ndarray) -> np.ndarray:
    """At a curve's points, as a share of its highest: the mean over a cell about each, and over the draws."""
    # Below a threshold the law is a sample's own, and needs wider cells. None holds the origin, where zeros pile up.
    own = points < np.median(pair.law.origin, axis=0)[pair.margins]
    widths = np.where(own, 0.1, 0.02) * (points + points[len(_ARM)] - 2 * origin)
    corners = np.maximum(points - widths / 2, origin)
    x, y = np.array([corners, corners + widths]).T
    masses = pair.each(lambda some: some.both(x[:, [0, 0, 1, 1]].reshape(1, -1), y[:, [0, 1, 0, 1]].reshape(1, -1)))
    masses = masses.reshape(len(masses), -1, 4) @ [1, -1, -1, 1]
    density = np.maximum(np.nan_to_num(masses / widths.prod(axis=1)), 1e-300)
    density = np.mean(density / density.sum(axis=1, keepdims=True), axis=0)
    return density / density.max()


@settable
@np.errstate(all="ignore")
def design_event(
    fitted: Fitted,
    period: float,
    *,
    kind: Kind = "and",
    columns: "Columns | None" = None,
    rate: Given = None,
    prob: float = 0.95,
    draws: int = 400,
) -> Answers:
    """The most likely point of a `return_curve`: an answer for each of the two columns.

    Parameters
    ----------
    period
        In years if the fit knows them or ``rate`` is given, and else in rows.
    columns
        Two, of a fit that has more.

    Examples
    --------
    >>> law = bv.distribution("logistic", xi=0.2, tau=0.3)
    >>> {name: round(level, 1) for name, level in bv.risk.design_event(law, 100, rate=4).items()}
    {'x1': 8.6, 'x2': 8.6}
    """
    pair = TwoColumns(some_draws(fitted, draws), pair_of(fitted, columns, "A return curve"))
    own, outside = rate_of(fitted, rate), (1 - probability("prob", prob)) / 2
    one_of("kind", kind, KINDS)
    if kind == "kendall":
        one = replace(pair, law=pair.law[:1])
        if one.critical(own.probabilities(period)[:1]) > one.either(*one.law.origin.T[pair.margins, :, None]):
            pair = replace(pair, law=some_draws(fitted, min(draws, 100)))  # Below the thresholds, each is slow.
    probabilities = own.thinned(len(pair.law)).probabilities(period)
    if kind == "kendall":
        probabilities = pair.each(TwoColumns.critical, probabilities)
    origin, directions = _rays(replace(pair, law=fitted.thinned(min(draws, 50))), kind, np.median(probabilities))

    def reached(directions: np.ndarray) -> np.ndarray:
        """By draw, point and column."""
        reach = pair.each(lambda some, q: some.reach(kind, q, origin, directions), probabilities)
        return origin + reach[..., None] * directions

    curves, typical = reached(directions), np.s_[: 1 if fitted.basis == "estimate" else None]
    density = _density(replace(pair, law=pair.law[typical]), origin, np.median(curves[typical], axis=0))
    # Which end of the curve wins a tie depends on the columns themselves, and not on their order.
    first, second = ((_extent(fitted, j), fitted.names[j]) for j in pair.margins)
    place = _most_likely(density, 0.2 if fitted.basis in ("posterior", "prior") else 0.02, last=first > second)
    best, names = round(place), [fitted.names[j] for j in pair.margins]
    curves[:, [best]] = reached(np.array([[np.interp(place, np.arange(len(x)), x) for x in directions.T]]))

    frame = pd.DataFrame(np.median(curves[typical], axis=0), columns=names)
    for name, values in zip(names, curves.T, strict=True):
        ends = np.quantile(values, [outside, 1 - outside], axis=1, method="inverted_cdf")
        frame[f"{name}_lower"], frame[f"{name}_upper"] = ends
    frame["most_likely"] = frame.index == best
    likely = {name: (float(x.min()), float(x.max())) for name, x in frame.loc[density >= 0.5, names].items()}
    spans = " and ".join(f"{name} from {number(a, 3)} to {number(b, 3)}" for name, (a, b) in likely.items())
    along = (
        "The interval is of how far out the curve lies, and not of where the event lies along it. Points with "
        f"{spans} are at least half as likely, so try several."
    )
    levels, found = dict(zip(pair.margins, frame.loc[best, names], strict=True)), Answers()
    for name, values in zip(names, curves[:, best].T, strict=True):
        label = f"The most likely {name} on the {float(period):,.10g}-{own.unit[:-1]} '{kind}' curve"
        found[name] = answer(fitted, label, values, along, levels=levels, rate=own, curve=frame)
    frame.attrs = {"period": float(period), "unit": own.unit, "kind": kind, "setting": fitted.setting, "likely": likely}
    frame.attrs["notes"] = list(dict.fromkeys(note for level in found.values() for note in level.remarks))
    return found


@settable
def return_curve(
    fitted: Fitted,
    period: float,
    *,
    kind: Kind = "and",
    columns: "Columns | None" = None,
    rate: Given = None,
    prob: float = 0.95,
    draws: int = 400,
) -> pd.DataFrame:
    """The pairs of levels whose `return_period` is ``period``, with their band and the most likely pair.

    Parameters
    ----------
    period
        In years if the fit knows them or ``rate`` is given, and else in rows. A list gives each curve in turn.
    columns
        Two, of a fit that has more.
    prob
        The probability that the band holds the curve, at each point.

    Returns
    -------
    pandas.DataFrame
        A row for each of 41 points, along the curve. It has each column's level; the band's inner and outer edges, as
        ``NAME_lower`` and ``NAME_upper``; and ``most_likely``, which is true where the density is highest.
        ``attrs["notes"]`` holds what qualifies it.

    Examples
    --------
    >>> law = bv.distribution("gaussian", xi=0.1, tau=0.3)
    >>> curve = bv.risk.return_curve(law, 100, rate=4)
    >>> curve.loc[curve["most_likely"], ["x1", "x2"]].round(1)
         x1   x2
    20  4.9  4.9
    """
    found = inspect.unwrap(design_event)(fitted, period, kind=kind, columns=columns, rate=rate, prob=prob, draws=draws)
    return next(iter(found.values())).curve
