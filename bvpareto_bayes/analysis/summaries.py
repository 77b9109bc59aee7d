"""Summaries of a posterior: intervals, diagnostics and Bayes estimates."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bvpareto_bayes.analysis.description import heading
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.inference import results
from bvpareto_bayes.models.covariates.pool import EFFECT, WEIGHT
from bvpareto_bayes.records.labels import per_row, places
from bvpareto_bayes.samplers import diagnostics
from bvpareto_bayes.support import markup
from bvpareto_bayes.support.arguments import probability
from bvpareto_bayes.support.types import Posterior

COLUMNS = [
    "mean",
    "sd",
    "median",
    "eti_lower",
    "eti_upper",
    "hpd_lower",
    "hpd_upper",
    "mcse",
    *diagnostics.Mixing._fields,
]

_LONG, _STEPS = 40, ("chain", "draw")


def _figure(value: float) -> str:
    return markup.number(value) if np.isfinite(value) else str(value)


class Summary(pd.DataFrame):
    """A table that is shown with what was fitted, the thresholds that its parameters refer to, and the fit's notes."""

    @property
    def _constructor(self) -> "type[Summary]":
        return Summary

    def _lines(self, *names: str) -> list[str]:
        return [line for name in names for line in str(self.attrs.get(name, "")).splitlines()]

    def __repr__(self) -> str:
        shown, rest = headline(self)
        table = shown.to_string(float_format=_figure) if rest or len(self) <= _LONG else super().__repr__()
        return "\n".join([*self._lines("heading"), table, *rest, *self._lines("thresholds", "notes")])

    def _repr_html_(self) -> str | None:
        shown, rest = headline(self)
        table = shown.to_html(float_format=_figure) if rest else super()._repr_html_()
        above = "".join(markup.tag("p", line) for line in self._lines("heading"))
        return table and above + table + markup.listing([*rest, *self._lines("thresholds", "notes")])


def headline(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The main rows of a long table, of a vine or of pooled groups, and a sentence on the rest; else the table."""
    first, own = table.attrs.get("first_tree", 0), table.index.astype(str).str.startswith(f"{EFFECT}[")
    if _LONG < own.sum() < len(table):
        return table[~own], [f"The table also holds the groups' own {own.sum():,} effects."]
    if not first or len(table) <= max(_LONG, 2 * first + 1) or len(table) != table.attrs.get("parameters"):
        return table, []
    labels = table.index.astype(str)
    taus = labels.str.startswith("tau[")
    kept = labels.str.startswith(("xi[", "yearly_rate")) | (taus & (np.cumsum(taus) <= first))
    return table[kept], [f"These are the shapes and the first tree, of {len(table):,} parameters in all."]


def checked_weights(weights: Any, draws: Any) -> np.ndarray | None:
    """One for each of some draws, or of a posterior's, summing to one. They go by their labels if both have any."""
    if weights is None:
        return None
    if isinstance(draws, pd.Series) and isinstance(weights, pd.Series):
        weights = per_row("weights", weights, draws.index)
    elif isinstance(weights, pd.Series) and set(weights.index.names) == set(_STEPS):
        weights = weights.to_xarray()
    if hasattr(draws, "dims") and set(getattr(weights, "dims", ())) == set(_STEPS):
        order = {dim: places("weights", weights[dim].values, draws[dim].values) for dim in weights.indexes}
        weights = weights.isel(order).transpose(*(_STEPS if hasattr(draws, "data_vars") else draws.dims))
    count = draws.sizes["chain"] * draws.sizes["draw"] if hasattr(draws, "data_vars") else np.size(draws)
    flat = np.asarray(weights, dtype=float).ravel()
    if len(flat) != count or not np.isfinite(flat).all() or flat.min() < 0 or not flat.any():
        raise OptionError(f"weights must be {count} finite numbers, one a draw, none negative and not all zero.")
    flat = flat / flat.max()
    return flat / flat.sum()


def hpd(draws: ArrayLike, prob: float = 0.95, weights: ArrayLike | None = None) -> tuple[float, float]:
    """The shortest interval that holds ``prob`` of the draws, or of their ``weights`` (Chen and Shao, 1999).

    Parameters
    ----------
    draws
        Numbers, in an array of any shape.
    prob
        The probability within the interval.
    weights
        One for each draw; by default they count alike.

    Examples
    --------
    >>> bv.hpd([1, 2, 2, 3, 3, 3, 4, 4, 5, 40], prob=0.8)
    (1.0, 5.0)
    """
    values, prob = np.asarray(draws, dtype=float).ravel(), probability("prob", prob)
    if not len(values) or np.isnan(values).any():
        raise DataError("An HPD interval needs at least one draw, and none that is NaN.")
    shares = checked_weights(weights, draws)
    if shares is None:
        values = np.sort(values)
        ends = np.arange(int(prob * len(values)), len(values))
    else:
        order = np.argsort(values)
        values, total = values[order], np.cumsum(shares[order])
        ends = np.searchsorted(total, total - shares[order] + prob * (1 + 1e-12))
        ends = np.minimum(ends[: max(np.sum(ends < len(values)), 1)], len(values) - 1)
    with np.errstate(invalid="ignore"):
        start = int(np.nan_to_num(values[ends] - values[: len(ends)], nan=0.0).argmin())
    return float(values[start]), float(values[ends[start]])


def summary(idata: Posterior, prob: float = 0.95, *, weights: ArrayLike | None = None) -> pd.DataFrame:
    """One row for each parameter: its mean, sd and median, equal-tailed and HPD intervals, and diagnostics.

    It is shown with what was fitted, any thresholds and the fit's notes, which are in its ``attrs`` too. That of
    many columns shows only its main rows, and holds them all.

    Parameters
    ----------
    idata
        Any ArviZ result.
    prob
        The probability within each interval.
    weights
        Importance weights by ``(chain, draw)``, for the draws of another distribution than the one wanted. ``mcse``
        and the effective sizes then allow for them; ``r_hat`` is that of the draws themselves.

    Examples
    --------
    >>> idata = bv.fit("loss_alae", "tail", columns="alae", random_seed=1)
    >>> bv.summary(idata).loc["xi[alae]"].index[:5].tolist()
    ['mean', 'sd', 'median', 'eti_lower', 'eti_upper']
    """
    prob, posterior = probability("prob", prob), results.checked_groups(idata)["posterior"]
    shares = checked_weights(weights, posterior)
    levels, rows = [0.5, (1 - prob) / 2, (1 + prob) / 2], {}
    for label, draws in diagnostics.components(posterior.drop_vars(WEIGHT, errors="ignore")):
        flat, mixing = draws.ravel(), diagnostics.mixing(draws)
        if shares is None:
            mean, sd, error = flat.mean(), flat.std(ddof=len(flat) > 1), diagnostics.mcse(draws)
            quantiles = np.quantile(flat, levels)
        else:
            mean, efficiency = shares @ flat, 1 / (shares @ shares * len(flat))
            sd = np.sqrt(shares @ (flat - mean) ** 2)
            error = diagnostics.mcse((len(flat) * shares * (flat - mean)).reshape(draws.shape))
            quantiles = np.quantile(flat, levels, weights=shares, method="inverted_cdf")
            mixing = mixing._replace(ess_bulk=mixing.ess_bulk * efficiency, ess_tail=mixing.ess_tail * efficiency)
        rows[label] = [mean, sd, *quantiles, *hpd(flat, prob, shares), error, *mixing]
    table = Summary.from_dict(rows, orient="index", columns=COLUMNS)
    shown = "family", "method", "approximation", "notes", "thresholds"
    table.attrs = {name: x for name, x in posterior.attrs.items() if name in shown}
    if "specification" in posterior.attrs:
        table.attrs["heading"] = heading(results.specification_of(idata))
    if "edge" in posterior.dims and "margin" in posterior.dims:
        table.attrs |= {"first_tree": posterior.sizes["margin"] - 1, "parameters": len(table)}
    return table


def edge_probabilities(fitted: Fitted) -> pd.DataFrame:
    """By edge and family."""
    shares = pd.DataFrame(fitted.model.edge_probabilities(fitted.values), fitted.model.coords["edge"])
    return shares.rename_axis(index="edge", columns="family")


def outline(fitted: Fitted) -> list[tuple[int, int, int]]:
    """The first tree from its centre, depth first: each column, its parent's place in the list, and their edge."""
    from scipy.sparse.csgraph import depth_first_order, shortest_path

    edges = np.zeros((len(fitted.names),) * 2, dtype=int)
    for place, (j, k) in enumerate(fitted.model.first_tree()):
        edges[j, k] = edges[k, j] = place + 1
    order, parents = depth_first_order(edges, int(shortest_path(edges > 0).max(axis=1).argmin()))
    return [(order[0], -1, -1), *((j, list(order).index(parents[j]), edges[j, parents[j]] - 1) for j in order[1:])]
