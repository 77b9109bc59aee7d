"""A formula as data: it may name columns and a few transforms, and nothing in it reaches formulaic unchecked."""

import ast
import re
from collections.abc import Mapping
from typing import NamedTuple

from bvpareto_bayes.errors import OptionError

TRANSFORMS = ("log", "log10", "log2", "log1p", "exp", "sqrt", "abs", "sin", "cos", "I", "center", "scale")
BASES = ("C", "poly", "bs", "cr", "cc")
"""These give several terms, which do not depend on their column's origin."""

WHOLE = "the columns"

_KEYWORDS = ("df", "degree", "knots", "lower_bound", "upper_bound")
_LONGEST, _MOST_PRODUCTS, _HIGHEST_POWER, _MOST_KNOTS = 1000, 8, 4, 30
_TOKEN = re.compile(
    r"\s*(?:`(?P<quoted>[^`]+)`|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))"
    r"|(?:np\.)?(?P<name>[^\W\d][\w.]*)(?P<role>(?=\s*[(=]))?|(?P<sign>\*\*|[-+*/:^()\[\],=]))"
)
_ARITHMETIC = (ast.BinOp, ast.UnaryOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub, ast.UAdd)
_PARTS = (ast.Call, ast.keyword, ast.Name, ast.Load, ast.Constant, ast.List, *_ARITHMETIC)


class Formula(NamedTuple):
    """``code`` is the ``text`` with each of its ``columns`` written as ``v0``, ``v1`` and so on."""

    text: str
    code: str
    columns: tuple[str, ...]

    def spelled(self, code: str) -> str:
        """A piece of the code, with the columns' own names."""
        return re.sub(r"\bv(\d+)\b", lambda found: self.columns[int(found[1])], code)

    def refusal(self, what: str) -> OptionError:
        return OptionError(
            f"The formula {self.text!r:.200} may not hold {what}. It may name columns (in backticks, if they have "
            f"spaces or signs), numbers, pi, and the transforms {', '.join((*TRANSFORMS, *BASES))}."
        )

    def check_factor(self, code: str) -> None:
        """Refuse all but arithmetic and the transforms, with arguments that keep the work small."""
        tree, shown = ast.parse(code, mode="eval").body, repr(self.spelled(code))
        if "^" in code:
            raise self.refusal(f"{shown}: write {self.spelled(code).replace('^', '**')}")
        for node in ast.walk(tree):
            if not isinstance(node, _PARTS) or (isinstance(node, ast.Call) and not isinstance(node.func, ast.Name)):
                raise self.refusal(shown)
            if not isinstance(node, ast.keyword) and any(
                isinstance(part, ast.List) for part in ast.iter_child_nodes(node)
            ):
                raise self.refusal(f"{shown}: a list is for knots=")
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
                if not (_size(node.right) <= _HIGHEST_POWER and re.search(r"\bv\d", ast.unparse(node.left))):
                    raise self.refusal(f"{shown}: a power is of a column, and at most {_HIGHEST_POWER}")
            elif isinstance(node, ast.Call):
                name = ast.unparse(node.func)
                sizes = [*node.args[1:], *(each.value for each in node.keywords if each.arg in ("df", "degree"))]
                lists = (len(each.elts) for each in ast.walk(node) if isinstance(each, ast.List))
                if max([0, *map(_size, sizes), *lists]) > _MOST_KNOTS:
                    raise self.refusal(f"{shown}: a basis has a plain number of terms, at most {_MOST_KNOTS}")
                if (name in BASES and node is not tree) or len(node.args) > 1 + (name in BASES[1:]):
                    raise self.refusal(shown)


def _size(node: ast.expr) -> float:
    """Of a plain number; infinite for anything else."""
    node = node.operand if isinstance(node, ast.UnaryOp) else node
    return abs(node.value) if isinstance(node, ast.Constant) and isinstance(node.value, int | float) else float("inf")


def formula_of(text: object) -> Formula:
    if not isinstance(text, str) or not text.strip() or len(text) > _LONGEST:
        raise OptionError(
            f"A formula is text of at most {_LONGEST} characters, like 'year + region', not {text!r:.60}."
        )
    rest, bare = text.strip().removeprefix("~"), Formula(text, "", ())
    code: list[str] = []
    columns: list[str] = []
    while rest:
        if not (token := _TOKEN.match(rest)):
            raise bare.refusal(repr(rest.strip()[:30]))
        name, rest = token["name"], rest[token.end() :]
        if token["role"] is not None and name not in (_KEYWORDS if rest.lstrip()[0] == "=" else TRANSFORMS + BASES):
            raise bare.refusal(repr(name))
        if column := token["quoted"] or (token["role"] is None and name != "pi" and name):
            columns += [column] * (column not in columns)
        code.append(f"v{columns.index(column)}" if column else name or token["number"] or token["sign"])
    written = " ".join(code).replace(" (", "(")
    _bound_expansion(bare, written)
    return Formula(text, written, tuple(columns))


def _bound_expansion(formula: Formula, code: str) -> None:
    """Each crossing multiplies the terms, and a power of a sum does more."""
    outer, depth = "", 0
    for piece in re.findall(r"\w+\(|\*\*|[\w.]+|\S", code):
        depth += bool(re.fullmatch(r"\w+\(", piece)) or (piece == "(" and depth > 0)
        outer += " " + piece if not depth else ""
        depth -= piece == ")" and depth > 0
    powers = re.findall(r"(?:\*\*|\^) ?(\S*)", outer)
    crossings = len(re.findall(r"[*/]|\) :", outer))
    if crossings > _MOST_PRODUCTS or len(powers) > 1 or not set(powers) <= {"2", "3"}:
        raise formula.refusal("so many crossings, or that power. For a power of a column write I(x**2) or poly(x, 2)")


def formulas_in(given: object) -> dict[str, Formula]:
    """The formulas of the option ``covariates``, by parameter. A bare one is of `WHOLE`."""
    given = {WHOLE: given} if isinstance(given, str) else given
    if given is not None and not isinstance(given, Mapping):
        raise OptionError(
            "covariates is a formula, like 'year + region', or maps parameters to formulas, like "
            f"{{'sigma': 'year + region'}}, not {given!r:.60}."
        )
    return {name: formula_of(text) for name, text in (given or {}).items()}
