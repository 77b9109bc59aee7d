"""A function of a row, as a user gives it: text, which is data and can run nothing; or a callable of a frame."""

import ast
import operator
import re
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import OptionError, unknown
from bvpareto_bayes.models.weighted import Function, Rows
from bvpareto_bayes.support.markup import MANY
from bvpareto_bayes.support.types import Columns

Of: TypeAlias = "Columns | Callable[[pd.DataFrame], Any] | None"

_LONGEST = 1000
_SIGNS: dict[type, Callable[..., Any]] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power},
    **{ast.Gt: operator.gt, ast.GtE: operator.ge, ast.Lt: operator.lt, ast.LtE: operator.le},
    **{ast.USub: np.negative, ast.UAdd: np.positive, ast.Not: np.logical_not},
    **{ast.And: np.logical_and, ast.Or: np.logical_or},
}
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    "min": (lambda *x: reduce(np.minimum, x), 0),
    "max": (lambda *x: reduce(np.maximum, x), 0),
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
        return _Parser(of, fitted.names).expression()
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


class _Parser:
    """Turns each node into a closure over NumPy. Python never evaluates the text."""

    def __init__(self, text: str, names: tuple[str, ...]) -> None:
        self.text, self.names, self.used = text, names, list[int]()
        self.quoted = re.findall(r"`([^`]+)`", text)

    def refusal(self, what: str) -> OptionError:
        return OptionError(
            f"The expression {self.text!r:.200} may not hold {what}. It may have numbers, pi, + - * / **, comparisons, "
            f"and, or, not, the functions {', '.join(_FUNCTIONS)}, and the columns {', '.join(self.names)} (in "
            "backticks, if they have spaces or signs)."
        )

    def expression(self) -> Expression:
        if len(self.text) > _LONGEST:
            raise self.refusal(f"over {_LONGEST} characters")
        code = re.sub(r"`([^`]+)`", lambda found: f" _quoted_{self.quoted.index(found[1])} ", self.text)
        try:
            tree = ast.parse(code.strip(), mode="eval").body
            function = self.closure(tree)
        except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError) as error:
            raise (error if isinstance(error, OptionError) else self.refusal("that syntax")) from None
        if not self.used:
            raise self.refusal("numbers alone")
        margins = list(dict.fromkeys(self.used))
        plain = all(isinstance(node, ast.BinOp | ast.Add | ast.Name | ast.Load) for node in ast.walk(tree))
        is_sum = plain and sum(isinstance(node, ast.Name) for node in ast.walk(tree)) == len(margins)
        return Expression(self.text, margins, None if is_sum else function)

    def closure(self, node: ast.expr) -> Callable[[Rows], Any]:
        match node:
            case ast.Constant(value=int() | float() as value):
                number = np.float64(value)
                return lambda _: number
            case ast.Name(id="pi") if "pi" not in self.names:
                return lambda _: np.float64(np.pi)
            case ast.Name() | ast.Attribute():
                return self.column(ast.unparse(node))
            case ast.BinOp(op=ast.BitXor()):
                raise self.refusal("^: write ** for a power")
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in _SIGNS:
                return self.applied(_SIGNS[type(op)], left, right)
            case ast.UnaryOp(op, operand) if type(op) in _SIGNS:
                return self.applied(_SIGNS[type(op)], operand)
            case ast.BoolOp(op, values):
                return self.applied(lambda *x: reduce(_SIGNS[type(op)], x), *values)
            case ast.Call(ast.Name(id=name), arguments, []) if name in _FUNCTIONS:
                function, count = _FUNCTIONS[name]
                if len(arguments) != count if count else len(arguments) < 2:
                    raise self.refusal(f"{name} of {len(arguments)} argument(s)")
                return self.applied(function, *arguments)
        raise self.refusal(repr(ast.unparse(node)[:60]))

    def applied(self, function: Callable[..., Any], *nodes: ast.expr) -> Callable[[Rows], Any]:
        parts = [self.closure(node) for node in nodes]
        return lambda rows: np.asarray(function(*[part(rows) for part in parts]), dtype=float)

    def column(self, name: str) -> Callable[[Rows], Any]:
        name = self.quoted[int(found[1])] if (found := re.fullmatch(r"_quoted_(\d+)", name)) and self.quoted else name
        if name not in self.names:
            raise unknown("column", name, self.names)
        self.used.append(place := self.names.index(name))
        return lambda rows: rows[place]
