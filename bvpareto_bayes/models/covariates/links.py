"""How covariates move a parameter: on the log of a positive one, on the logit of a bounded one, or as it is."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from bvpareto_bayes.models.law import Shifts
from bvpareto_bayes.priors import Support
from bvpareto_bayes.support.types import Array, Backend

if TYPE_CHECKING:
    from bvpareto_bayes.numerics.addresses import Function
    from bvpareto_bayes.samplers.target import Target


class Link(NamedTuple):
    """A parameter that can take covariates.

    Attributes
    ----------
    telling
        By row and margin, the values that say something of it.
    shared
        Its components have one set of effects.
    units
        A typical size of each component's effects, where that is not 1.
    """

    dims: tuple[str, ...]
    telling: np.ndarray
    shared: bool = False
    units: tuple[float, ...] = ()


class Factors(Protocol):
    """One thread's arrays of what the covariates do to some rows. They are filled before each evaluation."""

    def moves(self, name: str) -> bool:
        """Whether a parameter has covariates."""

    def of(self, name: str, rows: np.ndarray, components: int, power: int = 0) -> np.ndarray:
        """By component and row, the shift; or its exponential, raised to a ``power`` that is not zero."""

    def shifts(self, name: str, rows: np.ndarray, component: int) -> np.ndarray:
        """By row, one component's shift."""


class Linked(NamedTuple):
    """A `Target` whose rows have parameters of their own.

    Attributes
    ----------
    target
        Gives the coordinates, and the parameters at the mean of the terms.
    log_density
        Takes the place of the target's own.
    edges
        The coordinates along which the likelihood rises until their parameter reaches the data.
    by_row
        If it has them: a ``log_density``, and a function that reads each row's part of its last value. They give the
        derivatives in all the effects for the price of those in a few parameters.
    """

    target: "Target"
    log_density: "Callable[[Factors], Function]"
    edges: tuple[int, ...] = ()
    by_row: "Callable[[Factors], tuple[Function, Callable[[], np.ndarray]]] | None" = None


def moved(xp: Backend, support: Support, x: Array, shift: Array, link: Support | None = None) -> Array:
    """The logit may be that of a wider range, ``link``. The result then stops at the parameter's own lower end."""
    if link is not None and link != support:
        return xp.maximum(moved(xp, link, x, shift), support.lower)
    if support.lower == -np.inf:
        return x + shift
    if support.upper == np.inf:
        return x * xp.exp(shift)
    odds = (x - support.lower) * xp.exp(xp.minimum(shift, 500.0))
    return support.lower + (support.upper - support.lower) * odds / (odds + (support.upper - x))


def batch_of(shifts: Shifts, scalars: tuple[str, ...] = ()) -> tuple[int, ...]:
    """The batch axes of shifts. The parameters in ``scalars`` have no axis of their own."""
    return np.broadcast_shapes(
        *(shift.shape if name in scalars else shift.shape[:-1] for name, shift in shifts.items())
    )


def distinct(rows: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct row first is, and its summed counts; without those whose counts cancel."""
    order = np.lexsort(rows.T)
    first = np.flatnonzero(np.r_[True, (rows[order[1:]] != rows[order[:-1]]).any(axis=1)])
    counts = np.add.reduceat(counts[order], first)
    return order[first[counts != 0]], counts[counts != 0]
