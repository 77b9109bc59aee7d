"""Posterior predictive draws, in the group that ArviZ expects."""

import numpy as np

from bvpareto_bayes.analysis.fitted import Fitted, generator
from bvpareto_bayes.analysis.pointwise import group_like
from bvpareto_bayes.inference import results
from bvpareto_bayes.models.law import blocks
from bvpareto_bayes.models.parameters import Values
from bvpareto_bayes.records.replicates import coarsened
from bvpareto_bayes.records.sample import BLANKS
from bvpareto_bayes.support import compat
from bvpareto_bayes.support.docstrings import documented
from bvpareto_bayes.support.threads import threaded, using
from bvpareto_bayes.support.types import Posterior, Seed


@documented()
def posterior_predictive(
    idata: Posterior, *, recorded: bool = True, random_seed: Seed = None, progressbar: bool = True
) -> Posterior:
    """Add one replicated data set for each posterior draw to a result.

    Parameters
    ----------
    idata
        A result from `fit`, `fit_lomax` or `load`. It is changed in place.
    recorded
        Record the replicates as the data were, so that the two can be compared. False gives the
        underlying values, which is what a forecast needs.

    Returns
    -------
    InferenceData or DataTree
        ``idata``, with a ``posterior_predictive`` group whose variable is named and shaped as the observed one. If
        the replicates are censored, coordinates named as in ``constant_data`` mark where. They exceed a threshold
        that dropped rows. A result of `sample_prior` gets it as ``prior_predictive`` too.

    Examples
    --------
    >>> idata = bv.fit("loss_alae", "tail", columns="alae", random_seed=1)
    >>> bv.posterior_predictive(idata, random_seed=1)["posterior_predictive"]["x"].shape
    (4, 1000, 1500, 1)
    """
    fitted = Fitted.of_posterior(idata).warn_of_caveats(refuse=False)
    name, sample = fitted.model.observed, fitted.sample
    observed = results.aligned(results.checked_groups(idata)["observed_data"][name], {"margin": sample.columns})
    fitted.guard("The predictive draws", sample.margins)
    slices = list(blocks(fitted.count, observed.size + fitted.law.cost))

    def replicated(job: tuple[slice, np.random.Generator]) -> dict[str, np.ndarray]:
        block, own = job
        copy = fitted.model.replicate(fitted.law[block], own, recorded)
        plain = {"values": copy.values, "censored": copy.censored}
        return coarsened(sample, copy, own) if recorded and not sample.is_plain else plain

    jobs, arrays = zip(slices, generator(random_seed).spawn(len(slices)), strict=True), Values()
    with using(None, progressbar):
        for block, part in zip(slices, threaded(replicated, jobs, "Replicating"), strict=True):
            arrays = arrays or {key: np.empty((fitted.count, *x.shape[1:]), x.dtype) for key, x in part.items()}
            for key, x in part.items():
                arrays[key][block] = x
    values = arrays.pop("values")
    marks = {key: x for key, x in arrays.items() if recorded and (key in sample.marks or np.any(x != BLANKS[key]))}
    coords = {dim: observed[dim].values for dim in observed.transpose("row", ...).dims}
    # They are coordinates, since ArviZ would take a second variable for a second outcome to plot.
    group = group_like(idata, {name: values} | marks, **coords).set_coords(marks).assign_attrs(recorded=int(recorded))
    for each in {"posterior", fitted.basis}:
        compat.set_group(idata, f"{each}_predictive", group)
    return idata
