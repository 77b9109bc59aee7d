"""Results on disk: NetCDF that plain ArviZ opens too."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bvpareto_bayes import compat, results
from bvpareto_bayes.errors import DataError, OptionError


@contextmanager
def atomic(path: str | os.PathLike) -> Iterator[Path]:
    """A temporary path that takes the place of ``path`` once it is whole, so that no reader sees half a file."""
    path = check_destination(path)
    temporary = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:12]}.part")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def check_destination(path: str | os.PathLike) -> Path:
    """``path`` with links resolved and its folder made, if a file can be written there."""
    path = Path(path).expanduser().resolve()
    if path.exists() and not path.is_file():
        raise OptionError(f"Cannot write to {path}: it is not a regular file. Give a file's name.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OptionError(f"Cannot write to {path}: {error.strerror}. Choose another folder.") from None
    if not os.access(path.parent, os.W_OK):
        raise OptionError(f"Cannot write to {path}: its folder is read-only. Choose another folder.")
    return path


def save(idata: Any, path: str | os.PathLike) -> None:
    """Write a result to ``path`` as NetCDF. A failure leaves any file already there untouched."""
    import xarray as xr

    groups = results.checked_groups(idata)
    root = xr.Dataset(attrs=dict(getattr(idata, "attrs", None) or groups["posterior"].attrs))
    with atomic(path) as temporary:
        xr.DataTree.from_dict({"/": root, **groups}).to_netcdf(temporary, engine="h5netcdf")


def read_groups(path: str | os.PathLike) -> compat.Groups:
    """A stored result's groups, wholly in memory. The root's attributes are under ``"/"``."""
    import xarray as xr

    path = Path(path).expanduser()
    if not path.is_file():
        raise DataError(f"There is no file {path}. Give the path of a result written by bv.save or --out.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            groups = compat.groups_of(tree.load()) | {"/": tree.to_dataset()}
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise DataError(f"{path} is not a NetCDF result, or is damaged ({error}). Fit and save it again.") from None
    if "posterior" not in groups:
        raise DataError(f"{path} has no posterior group, so it is not a result.")
    results.check_format(groups["posterior"].attrs, str(path))
    return groups


def load(path: str | os.PathLike) -> Any:
    """Read a result written by `save`, by this or any earlier release."""
    groups = read_groups(path)
    return compat.container(groups, groups.pop("/").attrs)
