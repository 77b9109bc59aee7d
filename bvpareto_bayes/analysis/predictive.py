"""Posterior predictive draws, in the group that ArviZ expects."""

from typing import Any

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted, blocks, generator, take
from bvpareto_bayes.analysis.replication import replicate
from bvpareto_bayes.inference import results
from bvpareto_bayes.support import compat


def posterior_predictive(idata: Any, *, recorded: bool = True, random_seed: Any = None) -> Any:
    """Add one replicated data set for each posterior draw to a result.

    Parameters
    ----------
    idata
        A result from `fit`, `fit_lomax` or `load`. It is changed in place.
    recorded
        Round and censor the replicates as the data were, so that the two can be compared. False gives the
        underlying values, which is what a forecast needs.
    random_seed
        As in `fit`.

    Returns
    -------
    InferenceData or DataTree
        ``idata``, with a ``posterior_predictive`` group whose variable is named and shaped as the observed one. If
        the replicates are censored, the coordinate ``censored`` marks where. After a threshold they exceed it.
    """
    import xarray as xr

    fitted, groups, rng = Fitted.of(idata).warn_of_caveats(), results.checked_groups(idata), generator(random_seed)
    ((name, observed),) = groups["observed_data"].data_vars.items()
    fitted.guard("The predictive draws", observed.size // fitted.rows)
    values = np.empty((fitted.count, *observed.shape))
    censored = np.zeros(values.shape, dtype=bool)
    for block in blocks(fitted.count, observed.size + fitted.cost):
        values[block], censored[block], _ = replicate(fitted.model, take(fitted.params, block), rng, recorded)
    dims, shape = ("chain", "draw", *observed.dims), (fitted.chains, -1, *observed.shape)
    coords = {dim: (observed if dim in observed.dims else groups["posterior"])[dim].values for dim in dims}
    if recorded and "constant_data" in groups and (groups["constant_data"]["censored"].any() or censored.any()):
        # A coordinate, since ArviZ would take a second variable for a second outcome to plot.
        coords["censored"] = dims, censored.reshape(shape)
    group = xr.Dataset({name: (dims, values.reshape(shape))}, coords, {"recorded": int(recorded)})
    compat.set_group(idata, "posterior_predictive", group)
    return idata
