"""Value at risk, expected shortfall, layers and means: of the sum of the columns, or of some of them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bvpareto_bayes.analysis import fitted as opened
from bvpareto_bayes.analysis.fitted import Fitted, by_blocks, generator, take
from bvpareto_bayes.errors import ConvergenceWarning, EstimateWarning, warn
from bvpareto_bayes.models.shocks.family import Parameters
from bvpareto_bayes.models.shocks.formulas.moments import standard_moment
from bvpareto_bayes.models.shocks.formulas.simulated_sums import Simulated
from bvpareto_bayes.models.shocks.formulas.sums import NODES, Law, Pair, Single
from bvpareto_bayes.risk.answer import Answer, number, of_kept_rows
from bvpareto_bayes.support.arguments import per_margin, probability, whole_number

Measure = Callable[[Law, np.ndarray], np.ndarray]
"""A figure for each draw, from the law of the sum's excess and the sum of the locations."""


class _Total:
    """The sum of some of a fit's columns, at some of its draws."""

    def __init__(self, idata: Any, columns: Any, draws: Any) -> None:
        self.fitted = fitted = Fitted.of(idata).warn_of_caveats()
        chosen = fitted.indices(columns)
        if len(chosen) > 1:
            fitted.joint("A sum over several columns (choose one with columns=)")
        self.name = " + ".join(fitted.names[j] for j in chosen)
        self.infinite = float(np.mean(opened.tail_index(fitted.family, fitted.params, chosen) <= 1))
        self.p, self.margins = fitted.thinned(whole_number("draws", draws, 1)), chosen
        if fitted.family.singular:  # Leaving margins out leaves the same family.
            self.p, self.margins = opened.restricted(self.p, chosen), list(range(len(chosen)))

    @np.errstate(all="ignore")
    def answer(self, name: str, measure: Measure, simulations: Any, random_seed: Any, unbounded: bool) -> Answer:
        family, margins, rng = self.fitted.family, self.margins, generator(random_seed)
        rows, width = whole_number("simulations", simulations, 100, 10_000_000) // 2, self.p.mu.shape[1]
        subsets = 1 if family.singular else 1 << width

        def run(law: Callable[[Parameters], Law], each: int) -> np.ndarray:
            def one_block(p: Parameters) -> np.ndarray:
                return measure(law(p._replace(mu=np.zeros_like(p.mu))), p.mu[:, margins].sum(axis=1))

            return by_blocks(one_block, self.p, each)

        noise = None
        if len(margins) == 1:
            draws = run(lambda p: Single(family, p, margins), NODES * subsets)
        elif width == 2:
            draws = run(lambda p: Pair(family, p, margins), NODES**2 // 4)
        else:
            halves = [run(lambda p: Simulated.of(family, p, margins, rows, rng), rows + subsets) for _ in range(2)]
            draws, noise = (halves[0] + halves[1]) / 2, np.abs(halves[0] - halves[1]) / 2
        if unbounded:
            draws = np.where(opened.tail_index(family, self.p, margins) > 1, draws, np.inf)
        found = self.finish(name, draws, unbounded)
        return found if noise is None else _with_noise(found, noise)

    def finish(self, name: str, draws: np.ndarray, unbounded: bool) -> Answer:
        infinite = self.infinite * unbounded
        if infinite > 0.025:
            warn(
                f"{name} is infinite with posterior probability {infinite:.2g}: the tail index may be 1 or less. "
                "Value at risk, and a layer with a limit, are always finite.",
                EstimateWarning,
            )
        return of_kept_rows(self.fitted, name, draws, probability_infinite=infinite)


def _with_noise(found: Answer, noise: np.ndarray) -> Answer:
    """The answer with its simulation error, from the differences between two independent halves."""
    finite = np.isfinite(found.draws)
    if not finite.any():
        return found
    # Medians, scaled to be a normal's standard deviation: the draws themselves may have no variance.
    error = float(np.median(noise[finite]) / 0.6745)
    spread = np.median(np.abs(found.draws[finite] - np.median(found.draws[finite]))) / 0.6745
    note = f"Each draw is simulated, with a standard error of about {number(error, 2)}."
    if error > spread / 3:
        warn(f"{note} That widens the interval by over 5%. Raise simulations.", ConvergenceWarning)
    return replace(found, simulation_error=error, notes=(*found.notes, note))


def value_at_risk(
    idata: Any,
    level: float = 0.99,
    *,
    columns: Any = None,
    draws: int = 1000,
    simulations: int = 4000,
    random_seed: Any = None,
) -> Answer:
    """The quantile of a row's sum that has probability ``level`` below it.

    Parameters
    ----------
    idata
        A result from `fit`, `fit_lomax` or `load`.
    level
        Such as 0.99.
    columns
        The columns to add up, or one alone; by default all.
    draws
        The most posterior draws to use.
    simulations, random_seed
        The rows simulated for each draw, and their seed. They matter only for a sum of three or more columns, or of
        two in a Block-Basu fit of more; anything else is computed by quadrature.
    """
    total, level = _Total(idata, columns, draws), probability("level", level)
    name = f"The {level:.10g} value at risk of {total.name}"
    return total.answer(name, lambda law, floor: floor + law.isf(1 - level), simulations, random_seed, False)


def expected_shortfall(
    idata: Any,
    level: float = 0.99,
    *,
    columns: Any = None,
    draws: int = 1000,
    simulations: int = 4000,
    random_seed: Any = None,
) -> Answer:
    """The mean of a row's sum when it exceeds its `value_at_risk`, whose arguments these are.

    It is infinite at every draw whose tail index is 1 or less.
    """
    total, level = _Total(idata, columns, draws), probability("level", level)

    def measure(law: Law, floor: np.ndarray) -> np.ndarray:
        start = law.isf(1 - level)
        return floor + start + law.layer(start, np.full(len(start), np.inf)) / (1 - level)

    return total.answer(f"The {level:.10g} expected shortfall of {total.name}", measure, simulations, random_seed, True)


def layer_cost(
    idata: Any,
    attachment: float,
    limit: float | None = None,
    *,
    columns: Any = None,
    draws: int = 1000,
    simulations: int = 4000,
    random_seed: Any = None,
) -> Answer:
    """The expected payment for one row, under a layer that pays ``min(max(sum - attachment, 0), limit)``.

    Parameters
    ----------
    idata
        A result from `fit`, `fit_lomax` or `load`.
    attachment
        Where the layer starts to pay.
    limit
        The most that it pays: its width, not its top. None is unlimited, which is infinite at every draw whose tail
        index is 1 or less.
    columns, draws, simulations, random_seed
        As in `value_at_risk`.
    """
    total, bottom = _Total(idata, columns, draws), float(per_margin("attachment", attachment, 1)[0])
    unlimited = limit is None or (isinstance(limit, float) and limit == np.inf)
    width = np.inf if unlimited else float(per_margin("limit", limit, 1, positive=True)[0])

    def measure(law: Law, floor: np.ndarray) -> np.ndarray:
        certain = np.clip(floor - bottom, 0.0, width)
        return certain + law.layer(np.maximum(bottom - floor, 0.0), width - certain)

    size = "unlimited" if unlimited else f"{width:,.10g}"
    name = f"The expected cost of the layer {size} xs {bottom:,.10g} on {total.name}"
    return total.answer(name, measure, simulations, random_seed, unlimited)


def mean(idata: Any, *, columns: Any = None, draws: int = 1000) -> Answer:
    """The mean of a row's sum: infinite at every draw whose tail index is 1 or less.

    The arguments are those of `value_at_risk`.
    """
    total = _Total(idata, columns, draws)
    each = (take(total.p, i) for i in range(len(total.p.alpha)))
    means = [
        sum(p.mu[j] + p.sigma[j] * standard_moment(total.fitted.family, p, j) for j in total.margins) for p in each
    ]
    return total.finish(f"The mean of {total.name}", np.array(means), True)


def tail_index(idata: Any, *, columns: Any = None) -> Answer:
    """The power at which the survival function of the sum of ``columns`` falls. Only lower moments are finite."""
    total = _Total(idata, columns, 1)
    draws = opened.tail_index(total.fitted.family, total.fitted.params, total.fitted.indices(columns))
    return of_kept_rows(total.fitted, f"The tail index of {total.name}", draws)
