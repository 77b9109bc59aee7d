"""The five families, each a choice of margin, of ties and of compounding.

A margin maps a standardised value ``z = (x - mu) / sigma`` to its cumulative hazard ``e`` under a shock of rate 1 (for
Burr III, the reversed one). On that scale the shocks come at steady rates. ``xp`` is NumPy or ``pytensor.tensor``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.priors import POSITIVE, REAL, UNIT
from bvpareto_bayes.support.limits import MAX_MARGINS
from bvpareto_bayes.support.types import Array, Backend

FAR = np.float64(1e100)
"""Stands for an infinite cumulative hazard, so that products with zero and their gradients stay defined."""


def softplus(xp: Backend, t: Array) -> Array:
    return xp.softplus(t) if hasattr(xp, "softplus") else xp.logaddexp(0.0, t)


class Parameters(NamedTuple):
    """A family's parameters. Leading axes, if any, are a batch and broadcast against the rows.

    The last axis of ``alpha`` runs over the shocks (the common one first), and that of ``mu`` and ``sigma`` over the
    margins. ``theta`` and ``c`` have the batch axes alone, and are None in a family without them.
    """

    alpha: Array
    mu: Array
    sigma: Array
    theta: Array = None
    c: Array = None


SUPPORTS = {"alpha": POSITIVE, "mu": REAL, "sigma": POSITIVE, "theta": UNIT, "c": POSITIVE}


@dataclass(frozen=True)
class ShockFamily:
    """A choice on the shock core.

    Attributes
    ----------
    singular
        Ties are kept, rather than conditioned away.
    compound
        A row is the minimum of a geometric number of copies.
    burr
        Its margins are Burr III, with ``e = log(1 + z ** -c)``, and not Pareto II, with ``e = log(1 + z)``. Their
        location and scale are then 0 and 1 unless the user says otherwise.
    """

    name: str

    singular: bool
    compound: bool = False
    burr: bool = False
    max_margins: int = 2

    @property
    def extras(self) -> tuple[str, ...]:
        """The names of its parameters other than ``alpha``, ``mu`` and ``sigma``."""
        return ("theta",) * self.compound + ("c",) * self.burr

    @property
    def sign(self) -> int:
        """Of the cumulative hazard's slope."""
        return -1 if self.burr else 1

    def cumulative_hazard(self, xp: Backend, z: Array, c: Array) -> Array:
        if not self.burr:
            return xp.log1p(z)
        return xp.where(z > 0, softplus(xp, -c * xp.log(xp.where(z > 0, z, 1.0))), FAR)

    def value(self, xp: Backend, e: Array, c: Array) -> Array:
        """The inverse of `cumulative_hazard`."""
        return xp.exp(-(e + xp.log(-xp.expm1(-e))) / c) if self.burr else xp.expm1(e)

    def log_slope(self, xp: Backend, z: Array, c: Array) -> Array:
        """``log |de / dz|``."""
        return xp.log(c) - xp.log(z) - softplus(xp, c * xp.log(z)) if self.burr else -xp.log1p(z)

    def supports(self, z: Array) -> Array:
        """Where the density is defined."""
        return z > 0 if self.burr else z >= 0

    def check_margins(self, count: int) -> None:
        """Refuse a number of margins that the family is not defined for."""
        if not 2 <= count <= self.max_margins:
            takes = "exactly 2" if self.max_margins == 2 else f"2 to {self.max_margins}"
            remedy = " Fit one column with family='tail'." * (count == 1)
            remedy += " family='tail' takes more." * (count > self.max_margins)
            raise OptionError(f"The {self.name} family takes {takes} columns (margins), not {count}.{remedy}")


MARSHALL_OLKIN = ShockFamily("marshall-olkin", singular=True, max_margins=MAX_MARGINS)
BLOCK_BASU = ShockFamily("block-basu", singular=False, max_margins=MAX_MARGINS)
GEOMETRIC_MARSHALL_OLKIN = ShockFamily("geometric-marshall-olkin", singular=True, compound=True)
GEOMETRIC_BLOCK_BASU = ShockFamily("geometric-block-basu", singular=False, compound=True)
BURR3 = ShockFamily("burr3", singular=True, burr=True)

FAMILIES = {
    family.name: family
    for family in (MARSHALL_OLKIN, BLOCK_BASU, GEOMETRIC_MARSHALL_OLKIN, GEOMETRIC_BLOCK_BASU, BURR3)
}


def take(p: Parameters, index: object) -> Parameters:
    """The parameters with ``index`` applied to their leading axis; it may add axes after that one."""
    return Parameters(*(None if value is None else np.asarray(value)[index] for value in p))  # type: ignore[call-overload]


def restricted(p: Parameters, margins: list[int]) -> Parameters:
    """The parameters of some margins, in that order. They give those margins' law only in a singular family."""
    shocks = [0, *(1 + j for j in margins)]
    return p._replace(alpha=p.alpha[..., shocks], mu=p.mu[..., margins], sigma=p.sigma[..., margins])


def all_tied(p: Parameters) -> Parameters:
    """Those of the rows in which every margin ties, where the common shock has the rate of all."""
    return p._replace(alpha=p.alpha.sum() * np.eye(len(p.alpha))[0])


def tail_index(family: ShockFamily, p: Parameters, margins: list[int]) -> np.ndarray:
    """The power at which the survival of the margins' sum falls."""
    return p.c if family.burr else p.alpha[..., 0] + p.alpha[..., 1:][..., margins].min(axis=-1)


def coordinates(columns: Sequence[str]) -> dict[str, list[str]]:
    """The labels of the shocks and of the margins. A column may itself be called "common"."""
    common = "common" + "_" * max((len(name) - 5 for name in columns if name.rstrip("_") == "common"), default=0)
    return {"shock": [common, *columns], "margin": list(columns)}
