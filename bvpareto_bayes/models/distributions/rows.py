"""The random variable of any law of rows: its densities, draws and free coordinates, however it is recorded."""

import warnings
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.distribution import _support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _icdf, _logccdf, _logcdf, _logprob
from pymc.logprob.transforms import Transform
from pymc.pytensorf import constant_fold
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.priors import Support
from bvpareto_bayes.records.replicates import draw_beyond
from bvpareto_bayes.records.sample import Recorded
from bvpareto_bayes.support.types import Array, Backend

RECORDS = Recorded._fields
"""How rows were recorded: the last inputs of a `RowsRV`. One that was not given has a last axis of length zero."""

Records = dict[str, Array]
BELOW_ALL = np.float64(-1e150)


def tensor(value: Array) -> TensorVariable:
    """``value`` in double precision, which ties and far tails need."""
    symbolic = isinstance(value, list | tuple) or hasattr(value, "owner")
    return pt.cast(pt.as_tensor_variable(value if symbolic else np.asarray(value)), "float64")


def vector(name: str, value: Array, length: int, broadcast: bool = True) -> TensorVariable:
    """``value`` with a last axis of exactly ``length``."""
    value = pt.atleast_1d(tensor(value))
    found = value.type.shape[-1]
    if found == 1 and broadcast:
        return value + np.zeros(length)
    if found not in (None, length):
        raise OptionError(f"The last axis of {name} must run over the {length} margins, but it has length {found}.")
    return pt.specify_shape(value, (*[None] * (value.ndim - 1), length))


def check_keywords(distribution: type, kwargs: dict[str, Any]) -> None:
    """Refuse a keyword that is neither the distribution's nor PyMC's, which PyMC 6 would ignore."""
    for name in kwargs.keys() - {"shape", "size", "dims", "name", "rng", "dtype", "initval", "return_next_rng"}:
        raise TypeError(f"{distribution.__name__} got an unexpected keyword argument {name!r}")


class NumpyRV(RandomVariable):
    """A random variable whose draws are one vectorised NumPy call, which loses nothing by not being compiled."""

    dtype = "floatX"

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        warnings.filterwarnings("ignore", f"Numba will use object mode to run ({self.name}_rv|Impute)")

    @property
    def _print_name(self) -> tuple[str, str]:
        title = self.name.title().replace("-", "")
        return title, f"\\operatorname{{{title}}}"


class FamilyRV(NumpyRV):
    """A family's data. ``p`` is the law's inputs, which `RECORDS` follow. ``xp`` is NumPy or ``pytensor.tensor``."""

    requirement: ClassVar[str]
    """`conditions`, in words."""

    supports: ClassVar[dict[str, Support]]
    """The range of each of the first inputs, by name: all that the law needs."""

    @abstractmethod
    def conditions(self, p: Sequence[Array]) -> list[Array]:
        """What valid parameters satisfy."""

    @property
    def words(self) -> Sequence[str]:
        """The name of its family, and then that of any kind of margin."""
        return self.name.split("_")

    def value_at(self, xp: Backend, p: Sequence[Array], hazard: Array, entry: Array) -> Array:
        """Of one column: the inverse of the cumulative hazard since the entry point."""
        raise NotImplementedError(f"{self.name} has several columns, and so no quantile function.")

    def split(self, inputs: Sequence[Array]) -> tuple[Sequence[Array], Records]:
        """The law's parameters and the records that were given, from the inputs after ``rng`` and ``size``."""
        records = dict(zip(RECORDS, inputs[-len(RECORDS) :], strict=True))
        return inputs[: -len(RECORDS)], {name: x for name, x in records.items() if not self.ndim_supp or _last_axis(x)}

    def checked(self, inputs: Sequence[np.ndarray]) -> tuple[Sequence[Array], Records]:
        """`split`, for drawing."""
        p, records = self.split(inputs)
        if not all(map(np.all, self.conditions(p))):
            raise ValueError(f"The parameters of {self.name} must satisfy {self.requirement}.")
        return p, records


@_icdf.register(FamilyRV)
def _quantile(op: FamilyRV, value: Array, rng: Array, size: Array, *inputs: Array, **_: object) -> Array:
    p, records = op.split(inputs)
    quantile = op.value_at(pt, p, -pt.log1p(-tensor(value)), records.get("truncated", BELOW_ALL))
    return check_icdf_parameters(check_icdf_value(quantile, value), *op.conditions(p), msg=op.requirement)


class RowsRV(FamilyRV):
    """Rows, with the margins on the last axis. A subclass's ``signature`` is `signature_of` its parameters' shapes."""

    jumps = False
    """Whether the density jumps, so that ``pm.sample`` must not move free rows by their gradient."""

    singular = False
    """Whether a row can lose dimensions, by ties."""

    @staticmethod
    def signature_of(*parameters: str) -> str:
        """For core shapes such as ``"(d)"`` and ``"()"``, where ``d`` counts the margins."""
        return ",".join([*parameters, *(f"({name})" for name in RECORDS)]) + "->(d)"

    @abstractmethod
    def draw(self, p: Sequence[Array], size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Exact rows."""

    @abstractmethod
    def logprob(self, xp: Backend, p: Sequence[Array], x: Array, **records: Array) -> Array:
        """The log likelihood of each row, under those of `RECORDS` that were given."""

    @abstractmethod
    def logsf(self, p: Sequence[Array], x: Array) -> Array:
        """The log probability that every margin exceeds ``x``."""

    @abstractmethod
    def logcdf(self, p: Sequence[Array], x: Array) -> Array:
        """The log probability that no margin does."""

    @abstractmethod
    def typical(self, p: Sequence[Array]) -> Array:
        """A row well inside the support."""

    @abstractmethod
    def unconstrain(self, p: Sequence[Array], x: Array) -> Array:
        """Real coordinates for the samplers, which `constrain` maps back to ``x``."""

    @abstractmethod
    def constrain(self, p: Sequence[Array], u: Array) -> tuple[Array, Array]:
        """The rows at these coordinates, and each row's log Jacobian."""

    def ties(self, p: Sequence[Array], x: Array) -> Array:
        """How many dimensions each exact row has lost."""
        return pt.zeros_like(x[..., 0])

    def margins(self, p: Sequence[Array]) -> int:
        return _last_axis(p[self.inputs_sig.index(("d",))])

    def recorded_logprob(self, xp: Backend, p: Sequence[Array], x: Array, records: Records) -> Array:
        """`logprob`, in which a censored NaN is missing: it is known only to lie above everything impossible."""
        if "censored" in records:
            x = xp.where(xp.isnan(x) & (records["censored"] > 0), BELOW_ALL, x)
        return self.logprob(xp, p, x, **records)

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        *inputs, size = arguments
        p, records = self.checked(inputs)
        batches = (np.shape(x)[: np.ndim(x) - core] for x, core in zip(inputs, self.ndims_params, strict=True))
        size = np.broadcast_shapes(*batches) if size is None else tuple(size)
        if "truncated" not in records:
            return rounded(np, self.draw(p, size, rng), records)

        def flat(x: Array, core: int) -> np.ndarray:
            own = np.shape(x)[np.ndim(x) - core :]
            return np.broadcast_to(x, size + own).reshape(-1, *own)

        each, entry = list(map(flat, p, self.ndims_params)), flat(records["truncated"], 1)
        x = draw_beyond(lambda rows: _Bound(self, [given[rows] for given in each]), entry, rng)
        return rounded(np, x.reshape(*size, -1), records)


class _Bound(NamedTuple):
    """A `RowsRV` at a batch of parameters, with what `draw_beyond` needs of a law."""

    op: RowsRV
    p: Sequence[np.ndarray]

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return self.op.draw(self.p, size, rng)

    def logprob(self, x: np.ndarray, recorded: Recorded) -> np.ndarray:
        return self.op.logprob(np, self.p, x, **{k: v for k, v in recorded._asdict().items() if v is not None})


def filled(rv: TensorVariable, row: Array) -> TensorVariable:
    """``row`` in the shape of ``rv``, which is found without drawing from it."""
    (shape,) = constant_fold([rv.shape], raise_not_constant=False)
    return pt.broadcast_to(row, shape).astype(rv.dtype)


def _last_axis(x: Array) -> int:
    return x.type.shape[-1] if isinstance(x, TensorVariable) else x.shape[-1]


def rounded(xp: Backend, x: Array, records: Records) -> Array:
    if (step := records.get("resolution")) is None:
        return x
    return xp.where(step > 0, xp.round(x / xp.where(step > 0, step, 1.0)) * step, x)


def _rows(op: RowsRV, p: Sequence[Array], value: Array) -> TensorVariable:
    """One column would otherwise be repeated, and pass for tied rows."""
    return vector("the rows", value, op.margins(p), broadcast=False)


@_logprob.register(RowsRV)
def _rows_logp(op: RowsRV, values: Sequence[Array], rng: Array, size: Array, *inputs: Array, **_: object) -> Array:
    p, records = op.split(inputs)
    result = op.recorded_logprob(pt, p, _rows(op, p, values[0]), records)
    result = check_parameters(result, *op.conditions(p), msg=op.requirement)
    return (
        check_parameters(result, records["resolution"] >= 0, msg="resolution >= 0")
        if "resolution" in records
        else result
    )


def _tail_of(formula: str) -> Any:
    def tail(op: RowsRV, value: Array, rng: Array, size: Array, *inputs: Array, **_: object) -> Array:
        p, records = op.split(inputs)
        point = vector("the point", value, op.margins(p), broadcast=value.ndim == 0)
        if "truncated" in records:
            side = {"censored" if formula == "logsf" else "left_censored": np.ones(op.margins(p))}
            result = op.logprob(pt, p, point, truncated=records["truncated"], **side)
        else:
            result = getattr(op, formula)(p, point)
        return check_parameters(result, *op.conditions(p), msg=op.requirement)

    return tail


_logccdf.register(RowsRV, _tail_of("logsf"))
_logcdf.register(RowsRV, _tail_of("logcdf"))


@_support_point.register(RowsRV)
def _rows_support_point(op: RowsRV, rv: Array, rng: Array, size: Array, *inputs: Array) -> Array:
    p, records = op.split(inputs)
    row = op.typical(p)
    if "truncated" in records:
        entry = pt.maximum(records["truncated"], BELOW_ALL)
        row = pt.maximum(row, entry + np.array([0.1, 0.13])[: op.margins(p)] * (pt.abs(entry) + pt.abs(row)))
    return filled(rv, row)


class _FreeRows(Transform):
    """The coordinates of rows that are not observed. They follow the law of the draws: rounded, and never censored."""

    name = "excess"  # PyMC takes the name off again at its last underscore, so it may hold none.

    def __init__(self, op: RowsRV) -> None:
        self.op = op

    def forward(self, value: Array, *inputs: Array) -> Array:
        return self.op.unconstrain(self.op.split(inputs[2:])[0], value).astype(value.dtype)

    def backward(self, value: Array, *inputs: Array) -> Array:
        p, records = self.op.split(inputs[2:])
        return rounded(pt, self.op.constrain(p, value)[0], records).astype(value.dtype)

    def log_jac_det(self, value: Array, *inputs: Array) -> Array:
        p, records = self.op.split(inputs[2:])
        x, jacobian = self.op.constrain(p, value)
        if not records:
            return jacobian
        # PyMC adds the probability of the record, where the coordinates need the density of the exact row.
        exact = self.op.logprob(pt, p, x, **{name: records[name] for name in records.keys() & {"truncated"}})
        recorded = self.op.logprob(pt, p, rounded(pt, x, records), **records)
        return jacobian + exact - pt.where(exact > -np.inf, recorded, 0.0)


_default_transform.register(RowsRV, lambda op, rv: _FreeRows(op))
