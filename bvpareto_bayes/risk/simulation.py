"""New rows from a fit, each at a draw of the posterior."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.fitted import Fitted, Source, generator
from bvpareto_bayes.analysis.settings import Setting, as_asked, settings_in
from bvpareto_bayes.errors import EstimateWarning, OptionError, warn
from bvpareto_bayes.models.law import BLOCK
from bvpareto_bayes.risk.answer import condition_of
from bvpareto_bayes.risk.extrapolation import entry_condition
from bvpareto_bayes.risk.rates import Given, rate_of
from bvpareto_bayes.support.arguments import whole_number
from bvpareto_bayes.support.limits import MAX_ROWS
from bvpareto_bayes.support.types import Seed

_MOST = 10**11


def frames(
    idata: Source,
    size: int | None = None,
    years: int | None = None,
    rate: Given = None,
    at: "Setting | None" = None,
    random_seed: Seed = None,
    most: int = _MOST,
) -> Iterator[pd.DataFrame]:
    """What `simulate` gives, a block at a time. There is always one."""
    fitted, rng = Fitted.of(idata).warn_of_caveats(), generator(random_seed)
    if (size is None) == (years is None) or (years is None and rate is not None):
        raise OptionError("Give size, for so many rows; or years, with rate if the fit has none.")
    if clash := {"draw", *["year"] * (years is not None)} & set(fitted.names):
        raise OptionError(f"A fitted column is named {clash.pop()!r}, as one of the frame's own is. Rename it.")
    if at is not None and len(settings_in(at)) > 1:
        raise OptionError("simulate takes one setting in at. Call it again for each other.")
    fitted = next(as_asked(fitted, at))
    if condition := condition_of(fitted) or entry_condition(fitted, {}):
        warn(f"The fit is of the rows with {condition} alone, and so are the simulated ones.", EstimateWarning)
    if years is None:
        count, mean = whole_number("size", size, 1), 1.0
    else:
        own = rate_of(fitted, rate, "Simulating years")
        count, mean = whole_number("years", years, 1), np.median(own.mean)
    if years and max(mean, count) > MAX_ROWS:
        raise OptionError(f"years and rate can each be at most {MAX_ROWS:,}, not {count:,} and {mean:,.4g}.")
    if count * mean > most:
        raise OptionError(
            f"That is about {count * mean:,.0f} rows, and the limit is {most:,}. bvpareto simulate "
            "writes more to a file."
        )
    rows = max(8 * BLOCK // max(fitted.row_cost, 16), 16)
    step = max(int(rows / max(mean, 1)), 1)
    for start in range(0, count, step):
        labels = pd.DataFrame({"draw": rng.integers(fitted.count, size=min(step, count - start))})
        if years:
            labels.insert(0, "year", labels.index + start + 1)
            labels = labels.take(labels.index.repeat(own.at(labels["draw"]).counts(rng)))
        for first in range(0, max(len(labels), 1), 2 * rows):
            some = labels[first : first + 2 * rows].reset_index(drop=True)
            x = fitted.law[some["draw"].to_numpy()].draw((len(some),), rng) if len(some) else None
            yield pd.DataFrame(x, columns=fitted.names, dtype=float).join(some)


def simulate(
    idata: Source,
    size: int | None = None,
    *,
    years: int | None = None,
    rate: Given = None,
    at: "Setting | None" = None,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """New rows from the posterior predictive distribution: the underlying values, with no rounding or caps.

    Parameters
    ----------
    idata
        A posterior, an estimate or a frozen distribution.
    size
        The number of rows. Each takes a draw of the posterior at random.
    years
        In place of ``size``: the number of years. Each takes one draw for its count and all its rows.
    rate
        With ``years``, the rows in a year, in place of the fit's own: a number, or the counts of some years.
    at
        With covariates, one setting. Any that it leaves out are drawn from the fitted rows.
    random_seed
        Repeats a run exactly.

    Returns
    -------
    pandas.DataFrame
        The fitted columns; with ``years``, the ``year``, from 1; and the ``draw``, counted from 0 through chain after
        chain. A year without an event has no row.

    Examples
    --------
    >>> law = bv.distribution("logistic", xi=0.3, tau=0.3)
    >>> list(bv.simulate(law, years=100, rate=5, random_seed=1))
    ['x1', 'x2', 'year', 'draw']
    """
    return pd.concat(frames(idata, size, years, rate, at, random_seed, MAX_ROWS), ignore_index=True)
