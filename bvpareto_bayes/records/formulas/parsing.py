"""A formula as data: it may name columns and a few transforms, and nothing in it reaches formulaic unchecked."""

import ast
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import NamedTuple

from bvpareto_bayes.errors import OptionError

TRANSFORMS = ("log", "log10", "log2", "log1p", "exp", "sqrt", "abs", "sin", "cos", "I", "center", "scale")
BASES = ("C", "poly", "bs", "cr", "cc")
"""These give several terms, which do not depend on their column's origin."""

WHOLE = "the columns"

_LONGEST, _MOST_TERMS, _HIGHEST_POWER, _MOST_KNOTS = 1000, 1000, 4, 30
_TOKEN = re.compile(
    r"`(?P<quoted>[^`]+)`|(?P<sign>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])|\*\*|[-+*/:^()\[\],=])"
    r"|(?:np\.)?(?:(?P<word>[^\W\d][\w.]*+(?=\s*[(=])|pi(?![\w.]))|(?P<name>[^\W\d][\w.]*))|(?P<other>\S.{0,29})"
)
"""A column in backticks; a number or a sign; a function, a keyword or pi; a column; or what is none of those."""
_NAME = r"\s*(`[^`]+`|[^\W\d][\w.]*)\s*"
_POOLED = re.compile(rf"\((?:\s*1\b\s*\+?)?\s*(?P<slopes>[^|]*?)\s*\|{_NAME}\)|gp\({_NAME}(?:,{_NAME})?\)")
_POOLS = re.compile(r"(`[^`]*`|[^`])*?(\||\bgp\()")
"""Matches a text that has a bar or a field outside backticks."""


class Pooling(NamedTuple):
    """What a formula pools: the column of groups, a formula of the slopes that vary, and a field's coordinates.

    ``is_alone`` says that the formula has no other term.
    """

    group: str = ""
    slopes: str = ""
    place: tuple[str, ...] = ()
    is_alone: bool = False

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(filter(None, (self.group, *self.place)))

    @property
    def text(self) -> str:
        """Without the slopes."""
        return f"(1 | `{self.group}`)" + f" + gp(`{'`, `'.join(self.place)}`)" * bool(self.place)


class Formula(NamedTuple):
    """``code`` is the ``text`` with each of its ``columns`` written as ``v0``, ``v1`` and so on.

    They are of its fixed terms, among which are any slopes of its ``pooling``.
    """

    text: str
    code: str
    columns: tuple[str, ...]
    pooling: Pooling = Pooling()

    @property
    def tree(self) -> ast.expr:
        # Python has no colon, and reads its own @ as formulas read that: from the left, and before sums.
        return ast.parse(self.code.replace(":", "@"), mode="eval").body

    def spelled(self, code: str) -> str:
        """A piece of the code, with the columns' own names."""
        return re.sub(r"\bv(\d+)\b", lambda found: self.columns[int(found[1])], code)

    def refusal(self, what: str) -> OptionError:
        return OptionError(
            f"The formula {self.text!r:.200} may not hold {what}. It may name columns (in backticks, if they have "
            f"spaces or signs), numbers, pi, and the transforms {', '.join(TRANSFORMS + BASES)}."
        )


def formulas_in(given: object) -> dict[str, Formula]:
    """The formulas of the option ``covariates``, by parameter. A bare one is of `WHOLE`."""
    if isinstance(given, Mapping):
        return {name: formula_of(text) for name, text in given.items()}
    return {} if given is None else {WHOLE: formula_of(given)}


def formula_of(text: object) -> Formula:
    if not isinstance(text, str) or len(text) > _LONGEST:
        raise OptionError(
            f"A formula is text of at most {_LONGEST} characters, like 'year + region', not {text!r:.60}. covariates "
            "takes one, or maps parameters to them."
        )
    text, pooling = _without_pooling(text)
    code, columns = "", dict[str, str]()
    for token in _TOKEN.finditer(text.strip().removeprefix("~")):
        if token["other"]:
            raise Formula(text, "", ()).refusal(repr(token[0]))
        column = token["quoted"] or token["name"]
        code += " " + (columns.setdefault(column, f"v{len(columns)}") if column else token["word"] or token["sign"])
    formula = Formula(text, code.strip().replace(" (", "(").replace("^", "**"), tuple(columns), pooling)
    try:
        count = _most_terms(formula.tree, formula)
    except (SyntaxError, RecursionError, MemoryError):
        raise OptionError(f"The formula {text!r:.200} cannot be used: a term or a bracket is missing.") from None
    if count > _MOST_TERMS:
        raise formula.refusal("so many crossings")
    return formula


def _without_pooling(text: str) -> tuple[str, Pooling]:
    """The fixed terms of a formula, and the rest. Each of those must be a term of the outermost sum."""
    if not _POOLS.match(text):
        return text, Pooling()
    terms, depth = [""], 0
    for piece in re.findall(r"`[^`]*`|.", text.strip().removeprefix("~"), re.DOTALL):
        depth += (piece == "(") - (piece == ")")
        if piece == "+" and not depth:
            terms.append("")
        else:
            terms[-1] += piece
    fixed, slopes, groups, places = [], list[str](), set(), set()
    for term in map(str.strip, terms):
        if not (found := _POOLED.fullmatch(term)):
            fixed.append(term)
        elif found["slopes"] is None:
            places.add(tuple(name.strip("`") for name in found.groups()[2:] if name))
        else:
            groups.add(found[2].strip("`"))
            slopes += filter(None, [found["slopes"]])
    rest = " + ".join(fixed + slopes)
    if len(groups) != 1 or len(places) > 1 or _POOLS.match(rest):
        raise OptionError(
            f"The formula {text!r:.200} cannot be pooled. It may add (1 | group) or (x | group), for one column of "
            "groups; and beside that one gp(east, north), of the groups' places."
        )
    return rest or "1", Pooling(groups.pop(), " + ".join(slopes), max(places, default=()), not rest)


def _most_terms(node: ast.expr, formula: Formula) -> float:
    """A bound on the terms that a part of the formula gives. It refuses any part that is not in the grammar."""
    match node:
        case ast.BinOp(left, ast.Add() | ast.Sub(), right):
            return _most_terms(left, formula) + _most_terms(right, formula)
        case ast.BinOp(left, ast.Pow(), ast.Constant(int(2 | 3) as power)):
            return min(_most_terms(left, formula), _MOST_TERMS) ** power
        case ast.BinOp(left, ast.Mult() | ast.Div() | ast.MatMult(), right):
            return (_most_terms(left, formula) + 1) * (_most_terms(right, formula) + 1) - 1
        case ast.UnaryOp(_, inner):
            return _most_terms(inner, formula)
    if not _is_arithmetic(node, BASES) or isinstance(node, ast.BinOp):
        raise formula.refusal(
            f"{formula.spelled(_code(node))!r}. A power is of a column, within I(...), and at most {_HIGHEST_POWER}; a "
            f"basis stands alone, with at most {_MOST_KNOTS} terms; and knots takes places, like knots=[3, 7], where "
            "df=5 is a number of terms"
        )
    return 1


def _is_arithmetic(node: ast.expr, bases: Collection[str] = ()) -> bool:
    """Whether it has only sums, products, small powers and the transforms; or is one of the ``bases`` of such."""
    match node:
        case ast.BinOp(
            left,
            ast.Pow(),
            ast.Constant(float(power) | int(power)) | ast.UnaryOp(_, ast.Constant(float(power) | int(power))),
        ):
            return power <= _HIGHEST_POWER and "v" in _code(left) and _is_arithmetic(left)
        case ast.BinOp(left, ast.Add() | ast.Sub() | ast.Mult() | ast.Div(), right):
            return _is_arithmetic(left) and _is_arithmetic(right)
        case ast.UnaryOp(_, inner):
            return _is_arithmetic(inner)
        case ast.Call(ast.Name(name), [inner], []) if name in TRANSFORMS:
            return _is_arithmetic(inner)
        case ast.Call(ast.Name(name), [inner, *sizes], keywords) if name in bases and len(sizes) < 2:
            return _is_arithmetic(inner) and all(map(_is_setting, sizes + keywords))
    return isinstance(node, ast.Name | ast.Constant)


def _is_setting(node: ast.AST) -> bool:
    """Whether a basis may take this argument, besides its column."""
    match node:
        case ast.Constant(int(size)) | ast.keyword("df" | "degree", ast.Constant(int(size))):
            return size <= _MOST_KNOTS
        case ast.keyword("knots", ast.List(knots)):
            return len(knots) <= _MOST_KNOTS and all(map(_is_arithmetic, knots))
        case ast.keyword("lower_bound" | "upper_bound", bound):
            return _is_arithmetic(bound)
    return False


def check_meaning(formula: Formula, categories: Collection[str]) -> None:
    """Refuse arithmetic outside ``I(...)``, as ``x + x**2`` is just ``x``; and the like slips. Each has its spelling.

    Only new fits are refused: a stored result keeps the terms that it was fitted with.
    """
    levels = {f"v{k}" for k, name in enumerate(formula.columns) if name in categories}
    quoted = formula._replace(columns=tuple(x if re.fullmatch(r"[\w.]+", x) else f"`{x}`" for x in formula.columns))
    outermost = [formula.tree]
    for node in _outside_calls(outermost[0]):
        match node:
            case ast.BinOp(left, ast.Add() | ast.Sub()) if node in outermost:
                outermost.append(left)
        if fault := _fault(node, levels, node in outermost):
            raise OptionError(f"In the formula {formula.text!r:.200}, {quoted.spelled(fault)}.")


def _fault(node: ast.AST, levels: set[str], is_outermost: bool) -> str | None:
    """What is wrong with one sign or call. Only the outermost sum may hold the 1 of the intercept."""
    match node:
        case ast.Call():
            calls = [_code(each) for each in ast.walk(node) if isinstance(each, ast.Call)]
            for call in calls:
                if call.startswith(("center(", "scale(")) and calls.count(call) > 1:  # Formulaic would keep one state.
                    return f"one term holds {call} twice. Write it once, as in I({call}**2), or part the term"
        case ast.UnaryOp(ast.USub()):
            return f"a minus removes terms. For the negative, write I({_code(node)})"
        case ast.BinOp(left, ast.Pow()) if len(_terms(left)) < 2:
            return f"a power crosses terms, and raises none. Write I({_code(node)}), or use poly for a polynomial"
        case ast.BinOp(left, sign, right) if not isinstance(sign, ast.Pow):
            last, is_sum = left, isinstance(sign, ast.Add | ast.Sub)
            match left:
                case ast.BinOp(_, ast.Add() | ast.Sub()) if is_sum:
                    last = left.right
            spelling = f"I({_code(ast.BinOp(last, sign, right)).replace(':', ' * ')})"
            ones = ["1"] if is_outermost and isinstance(sign, ast.Add) else []
            if any(not _factors(side) and _code(side) not in ones for side in (left, right)):
                return f"a number is not a term, and the parameter is the intercept. For arithmetic, write {spelling}"
            if isinstance(sign, ast.Sub) and not _terms(right) <= _terms(left):
                return f"a minus removes terms, and that one is not there. For a difference, write {spelling}"
            numbers = {factor for factor in _factors(node) - levels if not factor.startswith("C(")}
            if not is_sum and _factors(left) & _factors(right) & numbers:
                return f"a term crossed with itself is only itself. For a product, write {spelling}"
            if isinstance(sign, ast.Div) and numbers == _factors(node):
                return f"a slash nests terms. For a ratio, write {spelling}"
    return None


def _code(node: ast.AST) -> str:
    return ast.unparse(node).replace(" @ ", ":")


def _outside_calls(tree: ast.AST) -> list[ast.AST]:
    """The parts of a formula whose signs act on terms, and its calls; from the outside in."""
    found = [tree]
    for node in found:
        if not isinstance(node, ast.Call):
            found += ast.iter_child_nodes(node)
    return found


def _factors(node: ast.AST) -> set[str]:
    """The columns and calls that a part of a formula makes its terms of."""
    return {_code(part) for part in _outside_calls(node) if isinstance(part, ast.Name | ast.Call)}


def _terms(node: ast.AST) -> set:
    """Those that formulaic makes of it, without the intercept."""
    from formulaic import errors, formula

    with suppress(errors.FormulaicError, SyntaxError):  # Building the terms reports those.
        return set(formula.SimpleFormula.from_spec(_code(node))) - {"1"}
    return set()
