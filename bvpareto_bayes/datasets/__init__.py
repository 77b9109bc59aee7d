"""Four public data sets, and two simulated ones. Each is a fresh data frame, with its credit in ``attrs["credit"]``."""

from importlib.resources import files

import pandas as pd

from bvpareto_bayes.errors import unknown
from bvpareto_bayes.support.compat import EXACT_FLOATS

__all__ = ["NAMES", "abalone", "bladder", "estuary", "load", "loss_alae", "retinopathy", "rivers"]

_CREDITS = {
    "loss_alae": "Frees and Valdez (1998), as distributed in the R package evd",
    "abalone": "Nash, Sellers, Talbot, Cawthorn and Ford, UCI Machine Learning Repository",
    "retinopathy": (
        "Diabetic Retinopathy Study; Huster, Brookmeyer and Self (1989), as distributed in the R package survival"
    ),
    "bladder": "Lee and Wang (2003)",
    "estuary": "Simulated for this package, and under its licence",
    "rivers": "Simulated for this package, and under its licence",
}
NAMES = tuple(_CREDITS)


def load(name: str) -> pd.DataFrame:
    """A bundled data set.

    Parameters
    ----------
    name
        ``"loss_alae"``, ``"abalone"``, ``"retinopathy"``, ``"bladder"``, ``"estuary"`` or ``"rivers"``.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> bv.datasets.load("bladder").shape
    (128, 2)
    """
    if name not in NAMES:
        raise unknown("data set", name, NAMES)
    with (files(__name__) / f"{name}.csv").open("rb") as file:
        frame = pd.read_csv(file, **EXACT_FLOATS)
    frame.attrs["credit"] = _CREDITS[name]
    return frame


def loss_alae() -> pd.DataFrame:
    """1,500 liability claims, in dollars.

    Credit: Frees and Valdez (1998), as distributed in the R package evd.

    Returns
    -------
    pandas.DataFrame
        The indemnity ``loss``, the expense ``alae``, and ``capped``: 1 for the 34 losses cut at the policy limit.

    Examples
    --------
    >>> bv.datasets.loss_alae().columns[:3].tolist()
    ['loss', 'alae', 'capped']
    """
    return load("loss_alae")


def abalone() -> pd.DataFrame:
    """Shell and weight measurements of 4,177 abalone.

    Credit: Nash, Sellers, Talbot, Cawthorn and Ford, UCI Machine Learning Repository.

    Returns
    -------
    pandas.DataFrame
        ``sex``, ``length``, ``diameter``, ``height``, four weights and ``rings``.

    Examples
    --------
    >>> bv.datasets.abalone().columns[:3].tolist()
    ['sex', 'length', 'diameter']
    """
    return load("abalone")


def retinopathy() -> pd.DataFrame:
    """Months to loss of vision in both eyes of 197 patients, right-censored.

    Credit: Diabetic Retinopathy Study; Huster, Brookmeyer and Self (1989), as distributed in the R package survival.

    Returns
    -------
    pandas.DataFrame
        The times ``treated`` and ``untreated``, and the flags ``treated_censored`` and ``untreated_censored``.

    Examples
    --------
    >>> bv.datasets.retinopathy().columns[:3].tolist()
    ['treated', 'untreated', 'treated_censored']
    """
    return load("retinopathy")


def bladder() -> pd.DataFrame:
    """Months of remission of 128 patients with bladder cancer.

    Credit: Lee and Wang (2003).

    Returns
    -------
    pandas.DataFrame
        ``months``, and ``group``: the two samples of Asar and Arabi Belaghi (2019), Table 2.

    Examples
    --------
    >>> bv.datasets.bladder().columns[:3].tolist()
    ['months', 'group']
    """
    return load("bladder")


def estuary() -> pd.DataFrame:
    """35 years of daily rain and storm surge at an imaginary estuary.

    Credit: Simulated for this package, and under its licence.

    Returns
    -------
    pandas.DataFrame
        The ``date``; ``rain``, in millimetres; and ``surge``, in metres, which is missing for four of the years.

    Examples
    --------
    >>> bv.datasets.estuary().columns[:3].tolist()
    ['date', 'rain', 'surge']
    """
    return load("estuary")


def rivers() -> pd.DataFrame:
    """The largest flow of each year at 40 imaginary gauges, with 10 to 40 years at each.

    Credit: Simulated for this package, and under its licence.

    Returns
    -------
    pandas.DataFrame
        The ``site``, the ``year`` and the ``flow``, in cubic metres a second; and the site's ``east`` and ``north``, in
        kilometres, and the ``area`` that drains to it, in square kilometres.

    Examples
    --------
    >>> bv.datasets.rivers().columns[:3].tolist()
    ['site', 'year', 'flow']
    """
    return load("rivers")
