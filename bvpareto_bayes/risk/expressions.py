"""A function of a row, as a user gives it: text, which is data and can run nothing; or a callable of a frame."""

import ast
import re
from collections import defaultdict
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import OptionError, one_of
from bvpareto_bayes.models.weighted import Function, Rows
from bvpareto_bayes.support.markup import MANY
from bvpareto_bayes.support.types import Columns

Of: TypeAlias = "Columns | Callable[[pd.DataFrame], Any] | None"

_LONGEST = 1000


def _folded(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *x: reduce(function, x)


_SIGNS: dict[type, Callable[..., Any]] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power},
    **{ast.Gt: np.greater, ast.GtE: np.greater_equal, ast.Lt: np.less, ast.LtE: np.less_equal},
    **{ast.USub: np.negative, ast.UAdd: np.positive, ast.Not: np.logical_not},
    **{ast.And: _folded(np.logical_and), ast.Or: _folded(np.logical_or)},
}
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    "min": (_folded(np.minimum), 0),
    "max": (_folded(np.maximum), 0),
    **{name: (getattr(np, name), 1) for name in ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tanh")},
    **{name: (getattr(np, name), 3) for name in ("clip", "where")},
}
"""Each with its number of arguments, or 0 for two or more."""


class Expression(NamedTuple):
    """It uses the columns at ``margins``. With no ``function``, it is their sum."""

    name: str
    margins: list[int]
    function: Function | None = None

    def values(self, rows: Rows) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.function(rows) if self.function else reduce(np.add, (rows[j] for j in self.margins))


def expression_of(fitted: Fitted, of: Of) -> Expression:
    """From a callable, text, or the columns to add up."""
    if callable(of):
        name = getattr(of, "__name__", "<")
        name = "the function" if name.startswith("<") else f"{name}(row)"
        return Expression(name, fitted.indices(None), lambda rows: _called(of, fitted.names, rows))
    if isinstance(of, str) and of not in fitted.names and not re.fullmatch(r"[\w. ]*", of):
        return _parsed(of, fitted.names)
    margins = fitted.indices(of)
    name = (
        " + ".join(fitted.names[j] for j in margins) if len(margins) <= MANY else f"the sum of {len(margins)} columns"
    )
    return Expression(name, margins)


def _called(function: Callable[[pd.DataFrame], Any], names: tuple[str, ...], rows: Rows) -> np.ndarray:
    frame = pd.DataFrame({name: rows[j].ravel() for j, name in enumerate(names)})
    try:
        found = function(frame)
    except (KeyError, AttributeError) as error:
        raise OptionError(
            f"The function failed with {error!r}. It is given a data frame with the columns {', '.join(names)}."
        ) from error
    except ValueError as error:
        if "ambiguous" not in str(error):
            raise
        raise OptionError(
            "The function is given whole columns. Use np.minimum, np.maximum or np.where on them."
        ) from error
    if np.shape(found) != (len(frame),) or np.asarray(found).dtype.kind not in "biuf":
        raise OptionError(
            f"The function must give one real number for each of the frame's {len(frame):,} rows, not a "
            f"{type(found).__name__} of shape {np.shape(found)}."
        )
    return np.asarray(found, dtype=float).reshape(rows[0].shape)


def _parsed(text: str, names: tuple[str, ...]) -> Expression:
    """Walks the text's syntax tree with NumPy. Python never evaluates the text."""

    def refusal(what: str) -> OptionError:
        return OptionError(
            f"The expression {text!r:.200} may not hold {what}. It may have numbers, pi, + - * / **, comparisons, "
            f"and, or, not, the functions {', '.join(_FUNCTIONS)}, and the columns {', '.join(names)} (in "
            "backticks, if they have spaces or signs)."
        )

    def value(node: ast.expr, rows: Rows) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number):
                return np.float64(number)
            case ast.Name(id="pi") if "pi" not in names:
                return np.float64(np.pi)
            case ast.Name() | ast.Attribute():
                name = ast.unparse(node)
                return rows[names.index(one_of("column", quoted.get(name, name), names))]
            case ast.BinOp(op=ast.BitXor()):
                raise refusal("^: write ** for a power")
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in _SIGNS:
                function, parts = _SIGNS[type(op)], [left, right]
            case ast.UnaryOp(op, operand) if type(op) in _SIGNS:
                function, parts = _SIGNS[type(op)], [operand]
            case ast.BoolOp(op, parts):
                function = _SIGNS[type(op)]
            case ast.Call(ast.Name(id=name), parts, []) if name in _FUNCTIONS:
                function, count = _FUNCTIONS[name]
                if len(parts) != count if count else len(parts) < 2:
                    raise refusal(f"{name} of {len(parts)} argument(s)")
            case _:
                raise refusal(repr(ast.unparse(node)[:60]))
        return np.asarray(function(*[value(part, rows) for part in parts]), dtype=float)

    if len(text) > _LONGEST:
        raise refusal(f"over {_LONGEST} characters")
    quoted = {f"_quoted_{k}": name for k, name in enumerate(re.findall(r"`([^`]+)`", text))}
    keys, used = iter(quoted), defaultdict[int, Any](np.float64)
    try:
        tree = ast.parse(re.sub(r"`[^`]+`", lambda _: f" {next(keys)} ", text).strip(), mode="eval").body
        with np.errstate(all="ignore"):
            value(tree, used)  # A trial, which finds the columns.
    except OptionError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError):
        raise refusal("that syntax") from None
    if not used:
        raise refusal("numbers alone")
    kinds = [type(node) for node in ast.walk(tree)]
    is_sum = set(kinds) <= {ast.BinOp, ast.Add, ast.Name, ast.Load} and kinds.count(ast.Name) == len(used)
    return Expression(text, list(used), None if is_sum else partial(value, tree))
