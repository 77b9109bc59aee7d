"""Posterior predictive draws, in the group that ArviZ expects."""

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted, generator
from bvpareto_bayes.inference import results
from bvpareto_bayes.models.law import blocks
from bvpareto_bayes.support import compat
from bvpareto_bayes.support.types import Posterior, Seed


def posterior_predictive(idata: Posterior, *, recorded: bool = True, random_seed: Seed = None) -> Posterior:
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

    fitted, groups, rng = (
        Fitted.of_posterior(idata).warn_of_caveats(),
        results.checked_groups(idata),
        generator(random_seed),
    )
    name = fitted.model.observed
    observed = results.aligned(groups["observed_data"], {"margin": fitted.sample.columns})[name].transpose("row", ...)
    fitted.guard("The predictive draws", observed.size // fitted.rows)
    values = np.empty((fitted.count, *fitted.sample.values.shape))
    censored = np.zeros(values.shape, dtype=bool)
    for block in blocks(fitted.count, observed.size + fitted.law.cost):
        values[block], censored[block], _ = fitted.model.replicate(fitted.law[block], rng, recorded)
    dims, shape = ("chain", "draw", *observed.dims), (fitted.chains, -1, *observed.shape)
    coords: dict[str, object] = {
        dim: np.atleast_1d((observed if dim in observed.dims else groups["posterior"])[dim]) for dim in dims
    }
    if recorded and (fitted.sample.censored is not None or censored.any()):
        # A coordinate, since ArviZ would take a second variable for a second outcome to plot.
        coords["censored"] = dims, censored.reshape(shape)
    group = xr.Dataset({name: (dims, values.reshape(shape))}, coords, {"recorded": int(recorded)})
    compat.set_group(idata, "posterior_predictive", group)
    return idata
