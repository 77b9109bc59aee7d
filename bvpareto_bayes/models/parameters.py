"""What a model says of its parameters, and their values by name."""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from bvpareto_bayes.priors import Support

Values = dict[str, np.ndarray]
"""Parameters by name: any batch axes first, then the parameter's own dimension."""


class Parameter(NamedTuple):
    """An estimated parameter.

    Attributes
    ----------
    size
        Its number of priors: one for each component, unless the components are tied together.
    joint
        Its components are the rates of competing shocks, which may have one prior together.
    """

    support: Support
    dims: tuple[str, ...] = ()
    size: int = 1
    joint: bool = False


def labelled_components(dims: Mapping[str, tuple[str, ...]], coords: Mapping[str, list[str]]) -> dict[str, str]:
    """Each scalar's label, as in a posterior's summary, and the parameter that it is of."""
    found: dict[str, str] = {}
    for name, own in dims.items():
        labels = [", ".join(index) for index in product(*(coords[dim] for dim in own))]
        found |= {f"{name}[{label}]" if own else name: name for label in labels}
    return found


def flatten(values: Values, batch: tuple[int, ...] = ()) -> np.ndarray:
    """The parameters along one last axis, in the order of `labelled_components`."""
    return np.concatenate([np.reshape(value, (*batch, -1)) for value in values.values()], axis=-1)


def unflatten(flat: np.ndarray, like: Values) -> Values:
    """The inverse of `flatten`, given one set of values for their shapes."""
    parts = np.split(flat, np.cumsum([value.size for value in like.values()])[:-1], axis=-1)
    return {name: part.reshape(flat.shape[:-1] + like[name].shape) for name, part in zip(like, parts, strict=True)}


def pooled_chains(values: Values) -> Values:
    """With the axes of chains and draws as one."""
    return {name: x.reshape(-1, *x.shape[2:]) for name, x in values.items()}


def by_chain(values: Values, chains: int) -> Values:
    """The inverse of `pooled_chains`."""
    return {name: x.reshape(chains, -1, *x.shape[1:]) for name, x in values.items()}


def unbounded(support: Support, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A parameter on the whole line, and the log Jacobian of the way back, up to a constant."""
    zeros = np.zeros_like(x)
    above = np.log(x - support.lower) if support.lower > -np.inf else None
    below = np.log(np.maximum(support.upper - x, 1e-16)) if support.upper < np.inf else zeros
    return (x, zeros) if above is None else (above - below, above + below)
