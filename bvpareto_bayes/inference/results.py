"""The layout of a result, which holds its draws together with all that is needed to rebuild its model."""

import json
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np

from bvpareto_bayes import __version__
from bvpareto_bayes.errors import ConvergenceWarning, DataError, warn
from bvpareto_bayes.models import prior_sets
from bvpareto_bayes.models.lomax.problem import LomaxProblem
from bvpareto_bayes.models.shocks.family import Parameters, get_family
from bvpareto_bayes.models.shocks.problem import ShockProblem
from bvpareto_bayes.models.shocks.tie_line import TieLine
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.samplers import diagnostics
from bvpareto_bayes.samplers.draws import Draws
from bvpareto_bayes.support import compat

FORMAT = 1
OBSERVED = "x"
"""The name of the rows, in ``observed_data`` and in the PyMC model alike."""


@cache
def _versions() -> str:
    libraries = ("numpy", "scipy", "numba", "pymc", "pytensor", "arviz", "xarray")
    return json.dumps({"bvpareto_bayes": __version__} | {name: version(name) for name in libraries})


def _listed(value: Any) -> Any:
    if isinstance(value, TieLine):
        return {"point": value.point, "direction": value.direction}
    return value.tolist()


def assemble(model: ShockProblem | LomaxProblem, draws: Draws, settings: Mapping[str, Any]) -> compat.Groups:
    """The groups of a result. Warns if the chains have not mixed."""
    import xarray as xr

    chains, length = draws.posterior["alpha"].shape[:2]
    steps = {"chain": np.arange(chains), "draw": np.arange(length)}
    specification, observed, constant = _lomax_data(model) if isinstance(model, LomaxProblem) else _shock_data(model)
    specification |= {"priors": prior_sets.describe(model.priors), "notes": model.notes, "sampler": dict(settings)}
    variables = {name: (("chain", "draw", *dims), draws.posterior[name]) for name, dims in model.dims.items()}
    coords = {dim: np.array(model.coords[dim]) for dims in model.dims.values() for dim in dims}
    posterior = xr.Dataset(variables, steps | coords)
    trouble = diagnostics.verdict(posterior)
    if trouble:
        warn(trouble, ConvergenceWarning)
    posterior.attrs = {
        "inference_library": "bvpareto_bayes",
        "inference_library_version": __version__,
        "format_version": FORMAT,
        "family": specification["family"],
        "method": settings["method"],
        "random_seed": str(settings["random_seed"]),
        "approximate": int(bool(draws.approximation)),
        "approximation": draws.approximation,
        "converged": int(not trouble),
        "notes": "\n".join(model.notes),
        "specification": json.dumps(specification, default=_listed),
        "versions": _versions(),
        **draws.attrs,
    }
    statistics = xr.Dataset({name: (("chain", "draw"), values) for name, values in draws.statistics.items()}, steps)
    groups = {"posterior": posterior, "sample_stats": statistics, "observed_data": observed, "constant_data": constant}
    return {name: group for name, group in groups.items() if group.data_vars}


def _shock_data(model: ShockProblem) -> tuple[dict[str, Any], Any, Any]:
    import xarray as xr
    from pandas import RangeIndex

    sample = model.sample
    specification = {"family": model.family.name}
    specification |= {name: getattr(model, name) for name in ("loc", "scale", "shared", "line", "hints")}
    specification |= {
        name: getattr(sample, name) for name in ("columns", "resolution", "threshold", "missing", "below")
    }
    dims = ("row", "margin")
    observed = xr.Dataset(
        {OBSERVED: (dims, sample.values)}, {"row": RangeIndex(sample.rows), "margin": list(sample.columns)}
    )
    constant = (
        xr.Dataset() if sample.censored is None else xr.Dataset({"censored": (dims, sample.censored)}, observed.coords)
    )
    return specification, observed, constant


def _lomax_data(model: LomaxProblem) -> tuple[dict[str, Any], Any, Any]:
    import xarray as xr

    rows = {"row": np.arange(len(model.time))}
    constant = {"censored": ("row", model.censored), "group_index": ("row", model.group)}
    specification = {"family": "lomax", "groups": model.labels, "stop_after": model.stop_after}
    return specification, xr.Dataset({"time": ("row", model.time)}, rows), xr.Dataset(constant, rows)


def checked_groups(idata: Any) -> compat.Groups:
    """The groups of any ArviZ result."""
    groups = compat.groups_of(idata)
    if "posterior" not in groups:
        raise DataError(f"Expected a result from bv.fit, bv.load or pm.sample, not a {type(idata).__name__}.")
    return groups


def check_format(attrs: Mapping[str, Any], what: str = "This result") -> None:
    if int(attrs.get("format_version", FORMAT)) > FORMAT:
        raise DataError(f"{what} has format {attrs['format_version']}, and this release reads up to {FORMAT}. Upgrade.")


def specification_of(idata: Any) -> dict[str, Any]:
    """What was fitted, and how."""
    attrs = checked_groups(idata)["posterior"].attrs
    if "specification" not in attrs:
        raise DataError("This result does not say which model it is of. Pass one from bv.fit, bv.fit_lomax or bv.load.")
    check_format(attrs)
    return json.loads(attrs["specification"])


def model_of(idata: Any) -> ShockProblem | LomaxProblem:
    """The model that a result solves."""
    groups, stored = checked_groups(idata), specification_of(idata)
    if "observed_data" not in groups:
        raise DataError("This result has lost its observed_data group. Pass the whole result.")
    priors, notes = prior_sets.restore(stored["priors"]), tuple(stored["notes"])
    observed, constant = groups["observed_data"], groups.get("constant_data", {})
    if stored["family"] == "lomax":
        arrays = observed["time"].values, constant["group_index"].values, constant["censored"].values.astype(bool)
        return LomaxProblem(*arrays, tuple(stored["groups"]), stored["stop_after"], priors, notes)

    def array(name: str) -> np.ndarray | None:
        return None if stored[name] is None else np.array(stored[name], dtype=float)

    def line(entry: Mapping[str, list[float]]) -> TieLine:
        return TieLine(np.array(entry["point"]), np.array(entry["direction"]))

    censored = constant["censored"].values.astype(bool) if "censored" in constant else None
    recording = censored, array("resolution"), array("threshold"), stored["missing"], stored["below"]
    sample = Sample(observed[OBSERVED].values.view(), tuple(stored["columns"]), *recording)
    lines = stored["line"] and line(stored["line"]), tuple(map(line, stored["hints"]))
    return ShockProblem(
        sample, get_family(stored["family"]), array("loc"), array("scale"), stored["shared"], priors, *lines, notes
    )


def posterior_arrays(idata: Any) -> dict[str, np.ndarray]:
    """Each parameter's draws, by ``(chain, draw, ...)``."""
    posterior = checked_groups(idata)["posterior"]
    return {name: variable.transpose("chain", "draw", ...).values for name, variable in posterior.data_vars.items()}


def parameters_of(idata: Any, model: ShockProblem) -> Parameters:
    """A result's draws on one leading axis, with the fixed parameters repeated beside them."""
    flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in posterior_arrays(idata).items()}
    p = model.parameters(flat)
    shape = len(p.alpha), model.sample.margins
    return p._replace(mu=np.broadcast_to(p.mu, shape), sigma=np.broadcast_to(p.sigma, shape))
