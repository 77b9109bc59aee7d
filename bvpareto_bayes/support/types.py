"""The kinds of value that the public functions take and give. They are quoted, so that naming one imports nothing."""

from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import os
    from collections.abc import Hashable, Mapping, Sequence

    import arviz as az
    import numpy as np
    import pandas as pd
    import xarray as xr
    from numpy.typing import ArrayLike

Array: TypeAlias = Any
"""A NumPy array, a number or a PyTensor variable: the formulas take all three."""

Backend: TypeAlias = Any
"""The module that a formula computes with: NumPy, or ``pytensor.tensor``."""

FilePath: TypeAlias = "str | os.PathLike[str]"

Table: TypeAlias = "FilePath | pd.DataFrame | Mapping[Any, ArrayLike] | xr.Dataset | ArrayLike"
"""A file, the name of a bundled data set, or rows in memory."""

ByYear: TypeAlias = "FilePath | pd.DataFrame | pd.Series | Mapping[Any, Any]"
"""A number for each year: by label, or in a table that may part it further."""

Column: TypeAlias = "Hashable"
"""A column's label, or its position from 0."""

Columns: TypeAlias = "Column | Sequence[Column]"

PerColumn: TypeAlias = "float | ArrayLike | Mapping[Any, float] | pd.Series"
"""One number for all columns; or one each, in order or by label."""

PerValue: TypeAlias = "str | ArrayLike | pd.DataFrame | Mapping[Any, Column | ArrayLike]"
"""Something for each value of the data: an array shaped like them, or ``{column: other column or vector}``."""

Codes: TypeAlias = "float | str | Sequence[float | str] | Mapping[Any, float | str | Sequence[float | str]]"
"""What stands for a missing value: in every column, or by column."""

PriorChoices: TypeAlias = "Mapping[str, object]"
"""By parameter: a prior, its text or a ``pm.X.dist(...)``; or one for each component, in order or by label."""

Seed: TypeAlias = "int | Sequence[int] | np.random.Generator | np.random.SeedSequence | None"

Posterior: TypeAlias = "az.InferenceData | xr.DataTree | Mapping[str, xr.Dataset]"
"""ArviZ's container, which differs between its versions, or its groups by name."""
