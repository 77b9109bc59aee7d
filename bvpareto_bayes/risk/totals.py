"""Value at risk, expected shortfall, layers and means: of the sum of the columns, or of some of them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted, generator
from bvpareto_bayes.errors import ConvergenceWarning, EstimateWarning, warn
from bvpareto_bayes.models.law import Total
from bvpareto_bayes.risk.answer import Answer, of_kept_rows
from bvpareto_bayes.risk.extrapolation import open_below
from bvpareto_bayes.risk.settable import settable
from bvpareto_bayes.support.arguments import per_margin, probability, whole_number
from bvpareto_bayes.support.markup import number
from bvpareto_bayes.support.threads import threaded
from bvpareto_bayes.support.types import Columns, Seed


class _Sum:
    """The sum of some of a fit's columns, at some of its draws."""

    def __init__(self, fitted: Fitted, columns: "Columns | None", draws: int) -> None:
        self.fitted = fitted
        self.margins = fitted.indices(columns)
        if len(self.margins) > 1:
            fitted.joint("A sum over several columns (choose one with columns=)")
        self.name = " + ".join(fitted.names[j] for j in self.margins)
        self.law = fitted.thinned(fitted.affordable(whole_number("draws", draws, 1)))

    @np.errstate(all="ignore")
    def answer(
        self, name: str, measure: Callable[[Total], np.ndarray], simulations: int, random_seed: Seed, unbounded: bool
    ) -> Answer:
        rows, rng = whole_number("simulations", simulations, 100, 10_000_000) // 2, generator(random_seed)

        def run() -> tuple[np.ndarray, bool]:
            totals = self.law.totals(self.margins, rows, rng)
            first = next(totals)
            # Simulated rows are large, so only one block of them is made at a time.
            parts = (map if first.simulated else partial(threaded, description=name))(measure, chain([first], totals))
            return np.concatenate(list(parts)), first.simulated

        first, simulated = run()
        second = run()[0] if simulated else first
        finite = not unbounded or self.law.tail_index(self.margins) > 1
        found = self.finish(name, np.where(finite, first / 2 + second / 2, np.inf), unbounded)
        return _with_noise(found, np.abs(first - second) / 2) if simulated else found

    def finish(self, name: str, draws: np.ndarray, unbounded: bool) -> Answer:
        infinite = float(np.mean(self.fitted.law.tail_index(self.margins) <= 1)) * unbounded
        found = replace(of_kept_rows(self.fitted, name, draws), probability_infinite=infinite)
        if infinite > 0.025 and found.basis != "fixed":
            warn(
                f"{name} is infinite {found.how_likely}: the tail index may be 1 or less. "
                "Value at risk, and a layer with a limit, are always finite.",
                EstimateWarning,
            )
        return found


def _with_noise(found: Answer, noise: np.ndarray) -> Answer:
    """The answer with its simulation error, from the differences between two independent halves."""
    finite = np.isfinite(found.draws)
    if not finite.any():
        return found
    # Medians, scaled to be a normal's standard deviation: the draws themselves may have no variance.
    error = float(np.median(noise[finite]) / 0.6745)
    spread = np.median(np.abs(found.draws[finite] - np.median(found.draws[finite]))) / 0.6745
    note = f"Each draw is simulated, with a standard error of about {number(error, 2)}."
    if error > spread / 3 and found.basis != "fixed":
        warn(f"{note} That widens the interval by over 5%. Raise simulations.", ConvergenceWarning)
    return replace(found, simulation_error=error, notes=(*found.notes, note))


@settable
def value_at_risk(
    fitted: Fitted,
    level: float = 0.99,
    *,
    columns: "Columns | None" = None,
    draws: int = 1000,
    simulations: int = 4000,
    random_seed: Seed = None,
) -> Answer:
    """The quantile of a row's sum that has probability ``level`` below it.

    Parameters
    ----------
    idata
        A posterior, an estimate or a frozen distribution.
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
    total, level = _Sum(fitted, columns, draws), probability("level", level)
    name = f"The {level:.10g} value at risk of {total.name}"
    found = total.answer(name, lambda law: law.quantile(1 - level), simulations, random_seed, False)
    values, notes = open_below(fitted, found.draws, level)
    return replace(found, draws=values, notes=(*notes, *found.notes)) if notes else found


@settable
def expected_shortfall(
    fitted: Fitted,
    level: float = 0.99,
    *,
    columns: "Columns | None" = None,
    draws: int = 1000,
    simulations: int = 4000,
    random_seed: Seed = None,
) -> Answer:
    """The mean of a row's sum when it exceeds its `value_at_risk`, whose arguments these are.

    It is infinite at every draw whose tail index is 1 or less.
    """
    total, level = _Sum(fitted, columns, draws), probability("level", level)

    def measure(law: Total) -> np.ndarray:
        start = law.quantile(1 - level)
        return start + law.cost(start, np.inf) / (1 - level)

    return total.answer(f"The {level:.10g} expected shortfall of {total.name}", measure, simulations, random_seed, True)


@settable
def layer_cost(
    fitted: Fitted,
    attachment: float,
    limit: float | None = None,
    *,
    columns: "Columns | None" = None,
    draws: int = 1000,
    simulations: int = 4000,
    random_seed: Seed = None,
) -> Answer:
    """The expected payment for one row, under a layer that pays ``min(max(sum - attachment, 0), limit)``.

    Parameters
    ----------
    idata
        A posterior, an estimate or a frozen distribution.
    attachment
        Where the layer starts to pay.
    limit
        The most that it pays: its width, not its top. None is unlimited, which is infinite at every draw whose tail
        index is 1 or less.
    columns, draws, simulations, random_seed
        As in `value_at_risk`.
    """
    total, bottom = _Sum(fitted, columns, draws), float(per_margin("attachment", attachment, 1)[0])
    unlimited = limit is None or (isinstance(limit, float) and limit == np.inf)
    width = np.inf if unlimited else float(per_margin("limit", limit, 1, positive=True)[0])

    size = "unlimited" if unlimited else f"{width:,.10g}"
    name = f"The expected cost of the layer {size} xs {bottom:,.10g} on {total.name}"
    return total.answer(name, lambda law: law.cost(bottom, width), simulations, random_seed, unlimited)


@settable
def mean(fitted: Fitted, *, columns: "Columns | None" = None, draws: int = 1000) -> Answer:
    """The mean of a row's sum: infinite at every draw whose tail index is 1 or less.

    The arguments are those of `value_at_risk`.
    """
    total = _Sum(fitted, columns, draws)
    return total.finish(f"The mean of {total.name}", np.sum([total.law.mean(j) for j in total.margins], axis=0), True)


@settable
def tail_index(fitted: Fitted, *, columns: "Columns | None" = None) -> Answer:
    """The power at which the survival function of the sum of ``columns`` falls. Only lower moments are finite."""
    total = _Sum(fitted, columns, 1)
    draws, far = total.fitted.law.tail_index(total.margins), dict.fromkeys(range(len(total.fitted.names)), np.inf)
    return of_kept_rows(total.fitted, f"The tail index of {total.name}", draws, levels=far, given=far)
