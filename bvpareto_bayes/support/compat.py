"""Every difference between the two supported stacks: PyMC 5 with ArviZ 0.23, and PyMC 6 with ArviZ 1."""

import warnings
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np

Groups = dict[str, Any]
"""A result as plain xarray data sets, by group name."""


EXACT_FLOATS: dict[str, Any] = (
    {"float_precision": "round_trip"} if tuple(map(int, version("pandas").split(".")[:2])) < (3, 1) else {}
)
"""Options that make `pandas.read_csv` round correctly. From pandas 3.1 it always does, and deprecates the option."""


@cache
def _uses_data_tree() -> bool:
    return not version("arviz").startswith("0.")


def container(groups: Groups, attrs: Mapping[str, Any]) -> Any:
    """ArviZ's own container for the groups."""
    if _uses_data_tree():
        import xarray as xr

        tree = xr.DataTree()  # Its constructor would copy each child again.
        tree.attrs, tree.children = dict(attrs), {name: xr.DataTree(group) for name, group in groups.items()}
        return tree
    import arviz as az

    return az.InferenceData(attrs=dict(attrs), **groups)


def groups_of(result: Any) -> Groups:
    """The groups of either container, or of a plain mapping; none if ``result`` is something else."""
    if hasattr(result, "children"):
        return {name: child.to_dataset() for name, child in result.children.items()}
    return dict(result.items()) if isinstance(result, Mapping) else {}


def set_group(result: Any, name: str, group: Any) -> None:
    """Add a group to either container, or replace it."""
    if hasattr(result, "add_groups"):
        if name in result.groups():
            delattr(result, name)
        result.add_groups({name: group})
    else:
        result[name] = group


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the importance weights' tail, by ArviZ's Pareto-smoothed importance sampling."""
    if _uses_data_tree():
        from arviz_stats.base import array_stats

        return float(array_stats.psislw(-log_weights)[1])
    import arviz as az

    return float(az.psislw(log_weights.copy())[1])


class Loo(NamedTuple):
    """Each row's leave-one-out log density and Pareto k, and the effective number of parameters."""

    elpd: np.ndarray
    pareto_k: np.ndarray
    parameters: float


def loo(posterior: Any, log_likelihood: Any) -> Loo:
    """ArviZ's PSIS-LOO for these groups. It is for the caller to warn of a large Pareto k."""
    import arviz as az

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")
        found = az.loo(container({"posterior": posterior, "log_likelihood": log_likelihood}, {}), pointwise=True)
    if _uses_data_tree():
        return Loo(found.elpd_i.values, found.pareto_k.values, float(found.p))
    sign = {"log": 1, "negative_log": -1, "deviance": -2}[found.scale]
    return Loo(found.loo_i.values / sign, found.pareto_k.values, float(found.p_loo))


def pymc_result_options() -> dict[str, Any]:
    """Arguments that make ``pm.sample`` use PyMC's own NUTS, as PyMC 5 does unasked."""
    return {} if version("pymc").startswith("5.") else {"nuts_sampler": "pymc"}
