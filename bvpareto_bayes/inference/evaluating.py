"""The parameters of a PyMC model's observed variable, at any draws and any values of its ``pm.Data``."""

from math import prod
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.sharedvar import TensorSharedVariable
from scipy.linalg import orth

from bvpareto_bayes.errors import DataError, OptionError
from bvpareto_bayes.models.covariates.law import unique_rows
from bvpareto_bayes.models.law import blocks
from bvpareto_bayes.models.parameters import unbounded
from bvpareto_bayes.records.formulas.covariates import Covariate
from bvpareto_bayes.support import compat

QUICK = "FAST_COMPILE"
_AS_WRITTEN = pytensor.compile.Mode("py", None)
"""Each step is then one NumPy call, which checks its indices. Rewriting would make products that are Python loops."""

ROW = "row"
"""The covariate that stands for whatever else varies by row: each fitted row's place."""


class Evaluator:
    """Its ``posterior`` is always the values of the model's free variables, with their draws on one axis.

    Attributes
    ----------
    observed, shapes
        The variable's values; and the shape of each free variable.
    inputs, known
        Its parameters and records, by name; and those that follow no random variable.
    data, columns
        The ``pm.Data`` that have a value for each row; and those values, by row and column.
    kinds, covariates
        The covariates, as a `Sample` has them: the columns that ``at=`` can set, and perhaps `ROW`.
    """

    def __init__(self, model: pm.Model, variable: TensorVariable) -> None:
        self.model, self.name, self.op = model, variable.name, variable.owner.op
        self.observed = model.rvs_to_values[variable].eval(mode=QUICK)
        self.shape = self.observed.shape[: variable.ndim - self.op.ndim_supp]
        self.shapes = {x.name: tuple(x.shape.eval(mode=QUICK)) for x in model.free_RVs}
        self.rows = prod(self.shape)
        p, records = self.op.split(variable.owner.inputs[2:])
        self.inputs = dict(zip(self.op.supports, p, strict=False)) | records
        used = set(ancestors(self.inputs.values(), model.basic_RVs))
        # A later pm.set_data must change no answer.
        fixed = {x: pt.constant(x.get_value()) for x in used if isinstance(x, TensorSharedVariable)}
        fixed |= {x: pt.constant(model.rvs_to_values[x].eval(mode=QUICK)) for x in model.observed_RVs if x in used}
        by_row = [x for x in model.data_vars if x in used and x.get_value().shape[: len(self.shape)] == self.shape]
        self.data = {x.name: x.get_value() for x in by_row}
        self.columns = np.hstack([np.zeros((self.rows, 0)), *(x.reshape(self.rows, -1) for x in self.data.values())])
        self._cuts = np.cumsum([x.size // self.rows for x in self.data.values()], dtype=int)
        given = {x: pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in model.free_RVs}
        given |= {x: x.type() for x in by_row}
        outputs = dict(zip(self.inputs, vectorize_graph(list(self.inputs.values()), fixed | given), strict=True))
        self.known = [name for name, x in outputs.items() if x.ndim == self.inputs[name].ndim]
        self._functions = {
            name: pytensor.function(list(given.values()), x, mode=_AS_WRITTEN, on_unused_input="ignore")
            for name, x in outputs.items()
        }

    def __deepcopy__(self, memo: dict) -> Self:
        return self

    def __reduce__(self) -> tuple:
        """A result that goes to another process leaves its model behind."""
        return bool, ()

    def labels(self, name: str) -> tuple | None:
        """The coordinates of a variable's last dimension."""
        return self.model.coords.get(self.model.named_vars_to_dims.get(name, [None])[-1])

    def posterior_in(self, group: Any) -> list[np.ndarray]:
        """From ArviZ's group."""
        arrays = (group[name].transpose("chain", "draw", ..., missing_dims="ignore") for name in self.shapes)
        return [x.values.reshape(-1, *shape) for x, shape in zip(arrays, self.shapes.values(), strict=True)]

    def add_log_prior(self, idata: Any) -> Any:
        """PyMC's own, which would not replace a group."""
        found = pm.stats.compute_log_prior(idata, model=self.model, extend_inferencedata=False, progressbar=False)
        compat.set_group(idata, "log_prior", found)
        return idata

    def at(self, name: str, posterior: list[np.ndarray], columns: np.ndarray) -> np.ndarray:
        """An input by draw, row and component. Either of the first two axes has length 1 if it does not matter."""
        parts = zip(self.data.values(), np.hsplit(columns, self._cuts), strict=False)
        data = [x.reshape(each.shape).astype(each.dtype) for each, x in parts]
        try:
            x = self._functions[name](*posterior, *data)
        except IndexError as error:
            raise DataError(f"The model has no such group: {str(error).splitlines()[0]}.") from None
        x = x[None] if name in self.known else x
        core = x.shape[1 + len(self.shape) :]
        if x.size > len(x) * prod(core):
            x = np.broadcast_to(x, (len(x), *self.shape, *core))
        return x.reshape(len(x), -1, *(core if self.op.ndim_supp else [1]))

    @np.errstate(all="ignore")
    def find_covariates(self, names: list[str], posterior: list[np.ndarray]) -> None:
        """Of the parameters that vary. A column can be set if it acts on each row alone, unlike ``x - x.mean()``."""

        def with_those_of(row: np.integer | int, chosen: list[int]) -> np.ndarray:
            columns = self.columns.copy()
            columns[:, chosen] = columns[row, chosen]
            return np.hstack([self.at(name, posterior, columns).reshape(self.rows, -1) for name in names])

        fitted, kinds = with_those_of(0, []), []
        for (name, each), columns in zip(self.data.items(), np.hsplit(self.columns, self._cuts), strict=False):
            labels = [f"[{label}]" for label in self.labels(name) or range(columns.shape[1])]
            kind: Any = "number" if each.dtype.kind == "f" else "integer"
            kinds += [Covariate(name + label, kind) for label in ([""] if columns.shape[1] == 1 else labels)]
        self.settable = [
            j
            for j, x in enumerate(self.columns.T)
            if all(np.allclose(with_those_of(row, [j])[row], fitted[row], 1e-9, 0) for row in (x.argmin(), x.argmax()))
        ]
        self.kinds, self.covariates = tuple(kinds[j] for j in self.settable), self.columns[:, self.settable]
        alike = with_those_of(0, self.settable)
        if not (self.kinds and np.allclose(alike, alike[0], 1e-9, 0)):
            self.kinds += (Covariate(ROW, "integer"),)
            self.covariates = np.c_[self.covariates, np.arange(self.rows)]

    def factors(self, group: Any, name: str, x: np.ndarray, draws: int) -> tuple[np.ndarray, np.ndarray]:
        """A parameter's effects at so many evenly spread draws, and its terms at some settings.

        Their product is on the scale of its link, where an end of its range is far out.
        """
        for kind, column in zip(self.kinds, x.T, strict=True):
            if kind.kind == "integer" and np.any(column % 1):
                raise OptionError(f"The pm.Data {kind.name!r} holds whole numbers, so at must give it one.")
        if len(self.kinds) > len(self.settable) and not np.array_equal(x[:, -1], self.covariates[:, -1]):
            raise DataError(
                "The parameters vary by row through something that is no pm.Data, or as x - x.mean() does. So give "
                f"{ROW} only with that row's own setting; or put all that varies in pm.Data, centred beforehand."
            )
        posterior = [each[np.arange(draws) * len(each) // draws] for each in self.posterior_in(group)]
        (first, places), support, tables = unique_rows(*x.T), self.op.supports[name], []
        for start in range(0, len(first), self.rows):  # The model's shapes may hold it to its number of rows.
            tables.append(columns := self.columns.copy())
            columns[:, self.settable] = x[np.resize(first[start:], self.rows), : len(self.settable)]

        @np.errstate(all="ignore")
        def linked(block: slice) -> np.ndarray:
            some = [each[block] for each in posterior]
            found = np.hstack([self.at(name, some, columns) for columns in tables])[:, : len(first)]
            if not np.all(np.isfinite(found) & (support.lower <= found) & (found <= support.upper)):
                raise DataError(f"At this setting some draws put {name} outside its range, {tuple(support)}.")
            found = np.moveaxis(np.nan_to_num(unbounded(support, found)[0], neginf=-200), 1, -1)
            return np.broadcast_to(found, (len(some[0]), *found.shape[1:]))

        parts, rng = list(blocks(draws, self.rows // 8)), np.random.default_rng(0)
        # Random sums of vectors span them all, once there are more sums than their rank (Halko and others, 2011).
        for size in (64, 512, 4096):
            if size >= len(first):
                break
            flat = (linked(block).reshape(-1, len(first)) for block in parts)
            basis = orth(sum(each.T @ rng.standard_normal((len(each), size)) for each in flat), 1e-13)
            if basis.shape[1] < size:
                return np.concatenate([linked(block) @ basis for block in parts]), basis[places]
        return np.concatenate(list(map(linked, parts))), np.eye(len(first))[places]
