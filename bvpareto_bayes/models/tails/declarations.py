"""How a margin or a copula declares a parameter. Its coordinate, labels, prior and covariates all follow from that."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from bvpareto_bayes.priors import REAL, SIGNED_UNIT, UNIT, Prior, Support, Uniform
from bvpareto_bayes.support.types import Array

Given = Mapping[str, Array]
"""Parameters by name, on any backend."""


class Excesses(NamedTuple):
    """Of one column: the share of its values above the threshold, a typical level of theirs, and a spread about it.

    ``reach`` is the mean log of the larger half of the excesses over their median: 0.7 for a shape of 0, 1.4 for one
    of 1, and about the shape itself beyond that.
    """

    share: float
    centre: float
    spread: float
    reach: float


class Declared(NamedTuple):
    """A parameter of a margin, which has one for each column, or of a copula.

    Covariates act on its log if it is positive, on its logit if it is bounded, and else on itself.

    Attributes
    ----------
    prior, start
        The default prior, and a value under which every row is possible. A margin's may depend on its column.
    takes_terms
        Whether it may have covariates.
    closed
        The ends of its range that it may take.
    of_excesses
        Whether it matters only to values above their threshold.
    is_location
        Whether it is a level in its column's units.
    link
        The range on whose log or logit covariates act, if that is not its own.
    dims
        Those that it has before the columns'.
    penalised
        Whether `mle` keeps its prior.
    among_groups
        See `Link`.
    """

    support: Support
    prior: Prior | Callable[[Excesses], Prior]
    start: float | Callable[[Excesses], float]
    takes_terms: bool = True
    closed: tuple[float, ...] = ()
    of_excesses: bool = False
    is_location: bool = False
    link: Support | None = None
    dims: tuple[str, ...] = ()
    penalised: bool = False
    among_groups: float = 0.5

    @property
    def is_limited(self) -> bool:
        return self.support != REAL

    def allows(self, x: Array) -> Array:
        lower, upper = self.support
        return (x >= lower if lower in self.closed else x > lower) & (x <= upper if upper in self.closed else x < upper)

    def requirement(self, name: str) -> str:
        """`allows`, in symbols."""
        (lower, upper), signs = self.support, ["<=" if end in self.closed else "<" for end in self.support]
        return f"{lower:g} {signs[0]} {name}" + f" {signs[1]} {upper:g}" * (upper < REAL.upper)


def kendalls_tau(support: Support = UNIT) -> dict[str, Declared]:
    """Every copula's first parameter. Covariates act on it alike in all, whether or not it can be negative."""
    return {"tau": Declared(support, Uniform(), 0.2, closed=(0.0,), link=SIGNED_UNIT)}
