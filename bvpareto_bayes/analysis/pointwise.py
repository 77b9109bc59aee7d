"""Pointwise log likelihoods and log priors, in the groups that ArviZ expects."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from bvpareto_bayes.analysis.checks.sensitivity import obstacle
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import DataError, MethodError, OptionError
from bvpareto_bayes.inference import results
from bvpareto_bayes.models.model import Model
from bvpareto_bayes.options import DataOptions
from bvpareto_bayes.reading.cells import find_column
from bvpareto_bayes.reading.tables import as_table, default_names
from bvpareto_bayes.records.columns import select
from bvpareto_bayes.records.formulas.covariates import Covariate
from bvpareto_bayes.records.marks import MARKS
from bvpareto_bayes.records.sample import BY_ROW
from bvpareto_bayes.support import compat
from bvpareto_bayes.support.docstrings import documented
from bvpareto_bayes.support.threads import using
from bvpareto_bayes.support.types import Posterior, Table

_OF_NEW_ROWS = ("columns", *MARKS, "caps", "missing", "na_values", "read_options")


@documented()
def add_log_likelihood(
    idata: Posterior,
    data: "Table | None" = None,
    *,
    by_value: bool = False,
    progressbar: bool = True,
    **options: Unpack[DataOptions],
) -> Posterior:
    """Add each row's log likelihood at each draw to a result, for ``az.loo`` and its relatives.

    Parameters
    ----------
    idata
        A result from `fit`, `fit_lomax`, `from_pymc` or `load`. It is changed in place.
    data
        Held-out rows to score in place of the fitted ones, with the same columns and covariates. The fit's thresholds
        and resolution apply to them.
    by_value
        Repeat each row's for each of its columns, which is the shape that ``az.loo_pit`` needs. ``az.loo`` would then
        count each row that often.
    **options
        How ``data`` are read and were recorded, as in `fit`: ``columns``, ``censored``, ``truncated`` and the like.

    Returns
    -------
    InferenceData or DataTree
        ``idata``, with a ``log_likelihood`` group over ``chain``, ``draw`` and ``row``. A rounded or censored row
        has the log probability of its cell. A held-out ``row`` is its place in ``data``.

    Examples
    --------
    >>> idata = bv.fit("loss_alae", "tail", columns="alae", random_seed=1)
    >>> bv.add_log_likelihood(idata)["log_likelihood"]["x"].shape
    (4, 1000, 1500)
    >>> bv.add_log_likelihood(idata, data=bv.datasets.loss_alae()[:10])["log_likelihood"]["x"].shape
    (4, 1000, 10)
    """
    for name in options.keys() - (() if data is None else _OF_NEW_ROWS):
        raise OptionError(f"{name} does not apply. With data=, these do: {', '.join(_OF_NEW_ROWS)}.")
    fitted, observed = Fitted.of_posterior(idata), results.checked_groups(idata)["observed_data"]
    name, rows = fitted.model.observed, observed["row"].values
    if data is not None:
        model, rows = _held_out(fitted.model, data, dict(options))
        fitted = replace(fitted, subject=model)
    fitted.guard("The pointwise log likelihood", fitted.sample.margins if by_value else 1)
    with using(None, progressbar):
        group = group_like(idata, {name: fitted.pointwise()}, row=rows)
    if by_value and "margin" in observed.dims:
        group = group.expand_dims(margin=observed["margin"].values, axis=-1)
    compat.set_group(idata, "log_likelihood", group)
    return idata


def _held_out(model: Model, data: Table, options: dict[str, Any]) -> tuple[Model, np.ndarray]:
    """The model of those new rows that it could have been fitted to, and their places."""
    fitted, table = model.sample, as_table(data, options.pop("read_options", None))
    if fitted.calendar and (fitted.calendar.run_length or fitted.calendar.inflation is not None):
        raise OptionError("New rows cannot be scored by a fit that found events or took out inflation. Do that first.")
    marked = np.any(fitted.unseen & ~fitted.absent) or fitted.truncated is not None
    if marked and options.keys().isdisjoint([*MARKS, "caps"]):
        raise OptionError(
            "Some fitted values were censored or truncated. Say how the new ones were recorded, as in the fit; or "
            "pass censored=None if they are all exact."
        )
    unnamed = table.columns.tolist() == default_names(fitted.margins)
    names = np.ravel(options.pop("columns", table.columns if unnamed else fitted.columns)).tolist()
    kinds = [*fitted.kinds]
    if fitted.group is not None and len(names) > 1:
        kinds.append(Covariate(names.pop(), "category", model.names))
    elif len(names) != len(model.names):
        raise OptionError(f"columns must name the fit's {fitted.margins} column(s), and then that of any groups.")
    chosen = select(table, names, **options)
    x = np.zeros((len(chosen.values), len(kinds) + 1))
    for j, kind in enumerate(kinds):
        x[:, j] = kind.read(table[find_column(table, kind.name)][chosen.kept])
    if np.isnan(x).any():
        raise DataError("Some new rows lack a covariate or a group. Leave them out.")
    arrays: dict[str, Any] = dict.fromkeys(BY_ROW) | chosen.marks | {"values": chosen.values, "kinds": fitted.kinds}
    arrays["covariates"] = x[:, : len(fitted.kinds)] if fitted.kinds else None
    arrays["group"] = None if fitted.group is None else x[:, len(fitted.kinds)].astype(int)
    sample = replace(fitted, **arrays)
    kept = np.all(sample.values > (-np.inf if fitted.threshold is None else fitted.threshold), axis=1)
    if not kept.any():
        raise DataError("No new row exceeds the fit's threshold, so none can be scored.")
    return model.scoring(model.thresholded(sample.take(kept))), np.flatnonzero(chosen.kept)[kept]


def add_log_prior(idata: Posterior) -> Posterior:
    """Add each parameter's log prior density at each draw to a result, for ArviZ's ``psense``.

    Parameters
    ----------
    idata
        A result from `fit`, `fit_lomax`, `from_pymc` or `load`. It is changed in place.

    Returns
    -------
    InferenceData or DataTree
        ``idata``, with a ``log_prior`` group. A built-in prior's is summed over its components.

    Examples
    --------
    >>> idata = bv.fit("loss_alae", "tail", columns="alae", random_seed=1)
    >>> bv.add_log_prior(idata)["log_prior"]["xi"].shape
    (4, 1000)
    """
    fitted, groups = Fitted.of_posterior(idata), results.checked_groups(idata)
    if live := groups["posterior"].encoding.get(results.MODEL):
        return live.add_log_prior(idata)
    if (reason := obstacle(fitted)) and (fitted.model.terms.pool or reason != fitted.model.lacks_density):
        raise MethodError(
            f"The prior's density is not to be had: {reason}. For a PyMC prior, pass the result with its pm.Model to "
            "bv.from_pymc first."
        )
    logs = {
        name: fitted.model.log_prior(name, fitted.values[name].reshape(fitted.count, -1)[:, : each.size])
        for name, each in fitted.model.parameters.items()
    }
    compat.set_group(idata, "log_prior", group_like(idata, logs))
    return idata


def group_like(idata: Posterior, arrays: dict[str, np.ndarray], **coords: np.ndarray) -> Any:
    """Of arrays by the result's draws, and then by these coordinates."""
    import xarray as xr

    posterior = results.checked_groups(idata)["posterior"]
    coords = {dim: np.atleast_1d(posterior[dim]) for dim in ("chain", "draw")} | coords
    shape = list(map(len, coords.values()))
    return xr.Dataset({name: (tuple(coords), x.reshape(shape)) for name, x in arrays.items()}, coords)
