"""`distribution`: any family, with its parameters fixed."""

from collections.abc import Mapping

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models import registry
from bvpareto_bayes.models.frozen import Frozen
from bvpareto_bayes.support.types import PerColumn


def distribution(
    family: str,
    alpha: "PerColumn | None" = None,
    mu: PerColumn = 0.0,
    sigma: PerColumn = 1.0,
    theta: float | None = None,
    c: float | None = None,
    *,
    threshold: "PerColumn | None" = None,
    zeta: "PerColumn | None" = None,
    xi: "PerColumn | None" = None,
    tau: float | None = None,
    beta: "PerColumn | None" = None,
    df: float | None = None,
    contrast: float | None = None,
    balance: float | None = None,
    share: float | None = None,
) -> Frozen:
    """A distribution with its parameters fixed. Labels on a parameter name the margins.

    Parameters
    ----------
    family
        The family's name, as in `fit`. ``"tail"`` is one generalised Pareto column, with no ``tau``; two columns need
        a copula's name, such as ``"frank"``.
    alpha
        The rate of the common shock (which may be zero), then one rate for each margin.
    mu, sigma
        Location and scale: one number, or one for each margin.
    theta
        The geometric families' parameter, above 0 and at most 1.
    c
        Burr III's shape.
    threshold, zeta, xi, tau
        For a tail family: each margin exceeds its threshold with probability ``zeta``, and then has a generalised
        Pareto excess of scale ``sigma`` and shape ``xi``; ``tau`` is the copula's Kendall's tau. By default the
        threshold is 0 and ``zeta`` is 1, which is a whole distribution.
    beta
        For ``"lomax"``, each group's rate, beside its shape ``alpha``.
    df, contrast, balance, share
        Besides ``tau``: ``"student"`` takes its degrees of freedom, the asymmetric logistics take ``contrast`` and
        ``balance``, and ``"mixture"`` takes ``contrast`` and ``share``. By default ``df`` is 4, and
        the others 0.5.

    Examples
    --------
    >>> law = bv.distribution("marshall-olkin", alpha=[1, 2, 2])
    >>> float(law.sf([1, 1]).round(4))
    0.0312
    >>> law.rvs(500, random_state=1).shape
    (500, 2)
    """
    given = {name: value for name, value in locals().items() if name != "family"}
    for name, usual in (("mu", 0.0), ("sigma", 1.0)):
        if isinstance(given[name], float) and given[name] == usual:
            del given[name]
    return frozen(family, {name: value for name, value in given.items() if value is not None})


def frozen(family: str, given: Mapping[str, object]) -> Frozen:
    """`distribution`, from the parameters by name."""
    kind = registry.frozen_class(family)
    if extra := sorted(given.keys() - set(kind.takes)):
        raise OptionError(f"The {family} family has no parameter {', '.join(extra)}.")
    return kind.of(family, given)
