"""`fit` and `mle` for the family ``"lomax"``, from vectors in place of a table."""

from typing import Unpack

from numpy.typing import ArrayLike

from bvpareto_bayes.inference import fitting, maximum_likelihood
from bvpareto_bayes.models.lomax.model import LomaxModel
from bvpareto_bayes.options import FitLifetimeOptions, MleLifetimeOptions
from bvpareto_bayes.records.lifetimes import take_lifetimes
from bvpareto_bayes.samplers.settings import Settings
from bvpareto_bayes.signatures import takes
from bvpareto_bayes.support import compat
from bvpareto_bayes.support.types import Posterior


@takes(FitLifetimeOptions)
def fit_lomax(time: ArrayLike, group: ArrayLike | None = None, **options: Unpack[FitLifetimeOptions]) -> Posterior:
    """Sample the posterior of censored Lomax samples, with survival function ``(1 + beta t) ** -alpha``.

    Parameters
    ----------
    time, group
        Each unit's time, and the label of its sample. Without ``group`` there is one sample. The groups are taken
        in sorted order, and flags are vectors like ``time``.

    Returns
    -------
    InferenceData or DataTree
        With ``alpha``, ``beta`` and ``sigma = 1 / beta`` over the dimension ``group``.

    Examples
    --------
    >>> bladder = bv.datasets.bladder()
    >>> idata = bv.fit_lomax(bladder["months"], bladder["group"], stop_after=100, random_seed=1)
    >>> bv.summary(idata).index[:2].tolist()
    ['alpha[X]', 'alpha[Y]']
    """
    settings, model = Settings.of(**options), LomaxModel.of(*take_lifetimes(time, group, options), options)
    return compat.container(fitting.solve(model.with_priors(options.get("priors")), settings))


@takes(MleLifetimeOptions)
def mle_lomax(
    time: ArrayLike, group: ArrayLike | None = None, **options: Unpack[MleLifetimeOptions]
) -> maximum_likelihood.MaximumLikelihood:
    """Estimate censored Lomax samples, with survival function ``(1 + beta t) ** -alpha``.

    Parameters
    ----------
    time, group
        Each unit's time, and the label of its sample. Without ``group`` there is one sample.

    Returns
    -------
    MaximumLikelihood
        With ``alpha``, ``beta`` and ``sigma = 1 / beta`` for each group; NaN for a group that has no maximum.

    Examples
    --------
    >>> times = bv.distribution("lomax", alpha=[2], beta=[1]).marginal(0).ppf([i / 200 for i in range(1, 200)])
    >>> bv.mle_lomax(times).status
    'converged'
    """
    return maximum_likelihood.solve(
        lambda: LomaxModel.of(*take_lifetimes(time, group, options), options), "lomax", options
    )
