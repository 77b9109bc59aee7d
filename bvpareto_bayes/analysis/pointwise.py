"""Pointwise log likelihoods, in the group that ArviZ expects."""

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.inference import results
from bvpareto_bayes.support import compat
from bvpareto_bayes.support.types import Posterior


def add_log_likelihood(idata: Posterior) -> Posterior:
    """Add each row's log likelihood at each draw to a result, for ``az.loo`` and its relatives.

    Parameters
    ----------
    idata
        A result from `fit`, `fit_lomax` or `load`. It is changed in place.

    Returns
    -------
    InferenceData or DataTree
        ``idata``, with a ``log_likelihood`` group over ``chain``, ``draw`` and ``row``. A rounded or censored row
        has the log probability of its cell.

    Examples
    --------
    >>> idata = bv.fit("loss_alae", "tail", columns="alae", random_seed=1)
    >>> bv.add_log_likelihood(idata)["log_likelihood"]["x"].shape
    (4, 1000, 1500)
    """
    import xarray as xr

    fitted, groups = Fitted.of_posterior(idata), results.checked_groups(idata)
    fitted.guard("The pointwise log likelihood")
    values = fitted.pointwise().reshape(fitted.chains, -1, fitted.rows)
    coords = {dim: np.atleast_1d(groups["posterior"][dim]) for dim in ("chain", "draw")}
    group = xr.Dataset(
        {fitted.model.observed: (("chain", "draw", "row"), values)},
        coords | {"row": groups["observed_data"]["row"].values},
    )
    compat.set_group(idata, "log_likelihood", group)
    return idata
