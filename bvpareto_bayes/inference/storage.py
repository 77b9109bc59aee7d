"""Results on disk: NetCDF that plain ArviZ opens too. Only `upgrade` knows of the earlier formats."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bvpareto_bayes.errors import DataError
from bvpareto_bayes.support import compat
from bvpareto_bayes.support.types import FilePath, Posterior
from bvpareto_bayes.support.writing import atomic, check_suffix

FORMAT = 7


def checked_groups(idata: Posterior) -> compat.Groups:
    """The groups of any ArviZ result."""
    groups = compat.groups_of(idata)
    if "posterior" not in groups:
        raise DataError(f"Expected a result from bv.fit, bv.load or pm.sample, not a {type(idata).__name__}.")
    return groups


def _check_format(attrs: Mapping[str, Any], what: str) -> None:
    if int(attrs.get("format_version", FORMAT)) > FORMAT:
        raise DataError(f"{what} has format {attrs['format_version']}, and this release reads up to {FORMAT}. Upgrade.")


def upgrade(attrs: Mapping[str, Any], groups: compat.Groups) -> dict[str, Any]:
    """The specification among a posterior's attributes, as today's format has it."""
    _check_format(attrs, "This result")
    stored = json.loads(attrs["specification"])
    if int(attrs["format_version"]) == FORMAT:
        return stored
    if "trend" in stored:
        stored["trend"].append([[0.0] * len(terms) for terms in stored["trend"][2]])
    if "calendar" in stored:
        stored["calendar"]["segments"] = False
    rows = groups["observed_data"].sizes.get("row") if "observed_data" in groups else None
    usual = {"columns": ["time"], "rows": rows, "missing": 0, "below": 0, "withdrawals": []}
    stored = usual | {"records": ["censored"] * bool(stored.get("censored"))} | stored
    if "zeta" in stored["priors"] and "margins" not in stored:
        # The first tails had the sample's own rows below the thresholds, and effects on tau within its family's range.
        stored |= {"margins": "gpd", "by_copula": False, "tau_link": None}
    if stored["family"] == "tail" and "families" not in stored:
        choice = groups["posterior"].get("model")
        first = "logistic mardia gaussian inverted-logistic"
        names = (first if choice is None else choice.attrs.get("flag_meanings", first)).split()
        stored["families"] = list(json.loads(attrs["model_probabilities"])) if "model_probabilities" in attrs else names
    return {"levels": [[]] * len(stored["columns"]), "by_copula": None, "tau_link": [-1, 1]} | stored


def save(idata: Posterior, path: FilePath) -> None:
    """Write a result to ``path`` as NetCDF. A failure leaves any file already there untouched.

    Parameters
    ----------
    idata
        A result from `fit`. It holds the data, so share the file as you would them.
    path
        The file to write, such as ``"claims.nc"``.

    Examples
    --------
    >>> idata = bv.fit("loss_alae", "tail", columns="alae", random_seed=1)
    >>> bv.save(idata, "alae.nc")
    """
    import h5netcdf
    import xarray as xr

    check_suffix(path, ".nc")
    groups = checked_groups(idata)
    root = xr.Dataset(attrs=dict(getattr(idata, "attrs", None) or groups["posterior"].attrs))
    # In memory, since HDF5 ends the process if its own writing fails, as on a full disk. And by a store of its own,
    # since to_netcdf would ask any Dask cluster to lock that memory.
    contents = io.BytesIO()
    try:
        with h5netcdf.File(contents, "w") as file:
            for name, group in {"/": root, **groups}.items():
                group.dump_to_store(xr.backends.H5NetCDFStore(file, name, "w"))
    except ValueError as error:
        raise DataError(
            f"NetCDF cannot hold this result ({error}). A name may have a NUL, or a character that is not Unicode. "
            "Rename that column or level, and fit again."
        ) from None
    with atomic(path) as temporary:
        temporary.write_bytes(contents.getbuffer())


def read_groups(path: FilePath) -> compat.Groups:
    """A stored result's groups, wholly in memory. The root's attributes are under ``"/"``."""
    import xarray as xr

    path = Path(path).expanduser()
    if not path.is_file():
        raise DataError(f"There is no file {path}. Give the path of a result written by bv.save or --out.")
    try:
        # Given a name, xarray may answer from a handle that it holds on an earlier file of that name.
        with path.open("rb") as file, xr.open_datatree(file, engine="h5netcdf") as tree:
            groups = compat.groups_of(tree.load()) | {"/": tree.to_dataset()}
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise DataError(f"{path} is not a NetCDF result, or is damaged ({error}). Fit and save it again.") from None
    if "posterior" not in groups:
        raise DataError(f"{path} has no posterior group, so it is not a result.")
    _check_format(groups["posterior"].attrs, str(path))
    return groups


def load(path: FilePath) -> Posterior:
    """Read a result written by `save`, by this or any earlier release.

    Parameters
    ----------
    path
        The file to read.

    Examples
    --------
    >>> idata = bv.fit("loss_alae", "tail", columns="alae", random_seed=1)
    >>> bv.save(idata, "alae.nc")
    >>> bv.load("alae.nc").attrs["family"]
    'tail'
    """
    return compat.container(read_groups(path))
