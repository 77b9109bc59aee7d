"""Results on disk: NetCDF that plain ArviZ opens too."""

import io
from pathlib import Path

from bvpareto_bayes.errors import DataError
from bvpareto_bayes.inference import results
from bvpareto_bayes.support import compat
from bvpareto_bayes.support.types import FilePath, Posterior
from bvpareto_bayes.support.writing import atomic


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

    groups = results.checked_groups(idata)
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
    results.check_format(groups["posterior"].attrs, str(path))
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
    groups = read_groups(path)
    return compat.container(groups, groups.pop("/").attrs)
