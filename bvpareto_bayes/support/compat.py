"""Every difference between the two supported stacks: PyMC 5 with ArviZ 0.23, and PyMC 6 with ArviZ 1."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

Groups = dict[str, Any]
"""A result as plain xarray data sets, by group name."""


EXACT_FLOATS: dict[str, Any] = (
    {"float_precision": "round_trip"} if tuple(map(int, version("pandas").split(".")[:2])) < (3, 1) else {}
)
"""Options that make `pandas.read_csv` round correctly. From pandas 3.1 it always does, and deprecates the option."""


_USES_DATA_TREE = not version("arviz").startswith("0.")

OWN_NUTS: dict[str, Any] = {} if version("pymc").startswith("5.") else {"nuts_sampler": "pymc"}
"""Arguments that make ``pm.sample`` use PyMC's own NUTS, as PyMC 5 does unasked."""


def container(groups: Groups) -> Any:
    """ArviZ's own container for the groups. It has the attributes of any under ``"/"``, or else the posterior's."""
    attrs = dict(groups.pop("/", groups["posterior"]).attrs)
    if _USES_DATA_TREE:
        import xarray as xr

        tree = xr.DataTree()  # Its constructor would copy each child again.
        tree.attrs, tree.children = attrs, {name: xr.DataTree(group) for name, group in groups.items()}
        return tree
    import arviz as az

    return az.InferenceData(attrs=attrs, **groups)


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
