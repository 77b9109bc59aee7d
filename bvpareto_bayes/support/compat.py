"""Every difference between the two supported stacks: PyMC 5 with ArviZ 0.23, and PyMC 6 with ArviZ 1."""

import warnings
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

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


def _has_tail(log_weights: np.ndarray) -> np.ndarray:
    """Whether the largest weights along the first axis differ enough for a Pareto tail to be fitted to them.

    Where they do not, ArviZ 1 raises an error, and ArviZ 0.23 gives an infinite k or NaN.
    """
    count = len(log_weights)
    falling = np.exp(np.sort(log_weights, axis=0)[::-1] - log_weights.max(axis=0))
    end = int(min(count / 5, 2 * np.sqrt(count)))
    return (falling[end // 2] - falling[end] > 1e-12 * falling[end]) & (count >= 25)


def _k_without_tail(log_weights: np.ndarray) -> np.ndarray:
    """Weights that are level at the top are bounded, and harmless unless a few hold most of the total."""
    weights = np.exp(log_weights - log_weights.max(axis=0))
    return np.where(weights.sum(axis=0) ** 2 > 0.1 * len(weights) * (weights**2).sum(axis=0), 0.0, np.inf)


@np.errstate(all="ignore")
def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the importance weights' tail, by ArviZ's Pareto-smoothed importance sampling."""
    if not _has_tail(log_weights):
        return float(_k_without_tail(log_weights))
    if _uses_data_tree():
        from arviz_stats.base import array_stats

        k = array_stats.psislw(-log_weights)[1]
    else:
        import arviz as az

        k = az.psislw(log_weights.copy())[1]
    return float(k if np.isfinite(k) else _k_without_tail(log_weights))


def loo(draws: Mapping[str, np.ndarray], chains: int, log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's leave-one-out log density and Pareto k, by ArviZ, from log likelihoods by draw and row.

    A row whose weights have no tail is not smoothed. It is for the caller to warn of a large k.
    """
    import arviz as az
    import xarray as xr

    least, smoothed = log_likelihood.min(axis=0), _has_tail(-log_likelihood)
    elpd, k = least - np.log(np.exp(least - log_likelihood).mean(axis=0)), _k_without_tail(-log_likelihood)
    if smoothed.any():
        values = log_likelihood[:, smoothed].reshape(chains, len(log_likelihood) // chains, -1)
        flat = np.hstack([x.reshape(len(x), -1) for x in draws.values()]).reshape(*values.shape[:2], -1)
        posterior = xr.Dataset({"parameters": (("chain", "draw", "component"), flat)})
        groups = {"posterior": posterior, "log_likelihood": xr.Dataset({"x": (("chain", "draw", "row"), values)})}
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto|The point-wise LOO is the same")
            found = az.loo(container(groups, {}), pointwise=True, **{} if _uses_data_tree() else {"scale": "log"})
        terms = (found.elpd_i if _uses_data_tree() else found.loo_i).values
        fitted = np.isfinite(terms) & np.isfinite(found.pareto_k.values)
        smoothed[smoothed] = fitted
        elpd[smoothed], k[smoothed] = terms[fitted], found.pareto_k.values[fitted]
    return elpd, k


def pymc_result_options() -> dict[str, Any]:
    """Arguments that make ``pm.sample`` use PyMC's own NUTS, as PyMC 5 does unasked."""
    return {} if version("pymc").startswith("5.") else {"nuts_sampler": "pymc"}
