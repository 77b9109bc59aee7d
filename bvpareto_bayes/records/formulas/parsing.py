"""A formula as data: it may name columns and a few transforms, and nothing in it reaches formulaic unchecked."""

import ast
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple, TypeGuard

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


_NAME = r"\s*(`[^`]+`|[^\W\d][\w.]*)\s*"
_POOLED = re.compile(rf"\((?P<slopes>[^|]*)\|{_NAME}\)|gp\({_NAME}(?:,{_NAME})?\)")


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


def _without_pooling(text: str) -> tuple[str, Pooling]:
    """The fixed terms of a formula, and the rest. Each of those must be a term of the outermost sum."""
    if not re.search(r"\||\bgp\(", re.sub("`[^`]*`", "", text)):
        return text, Pooling()
    terms, fixed, slopes, groups, places = [""], [], [], set(), set()
    for piece in re.findall(r"`[^`]*`|.", text.strip().removeprefix("~"), re.DOTALL):
        outside = re.sub("`[^`]*`", "", terms[-1])
        terms[-1:] = (
            [terms[-1], ""] if piece == "+" and outside.count("(") == outside.count(")") else [terms[-1] + piece]
        )
    for term in map(str.strip, terms):
        if not (found := _POOLED.fullmatch(term)):
            fixed.append(term)
        elif found["slopes"] is None:
            places.add(tuple(name.strip("`") for name in found.groups()[2:] if name))
        else:
            groups.add(found[2].strip("`"))
            slopes += [own] if (own := re.sub(r"^1\b\s*\+?", "", found["slopes"].strip()).strip()) else []
    if len(groups) != 1 or len(places) > 1 or re.search(r"\||\bgp\(", re.sub("`[^`]*`", "", "".join(fixed))):
        raise OptionError(
            f"The formula {text!r:.200} cannot be pooled. It may add (1 | group) or (x | group), for one column of "
            "groups; and beside that one gp(east, north), of the groups' places."
        )
    pooling = Pooling(groups.pop(), " + ".join(slopes), max(places, default=()), not fixed + slopes)
    return " + ".join(fixed + slopes) or "1", pooling


def formula_of(text: object) -> Formula:
    if not isinstance(text, str) or not text.strip() or len(text) > _LONGEST:
        raise OptionError(
            f"A formula is text of at most {_LONGEST} characters, like 'year + region', not {text!r:.60}."
        )
    text, pooling = _without_pooling(text)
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
    formula = Formula(text, " ".join(code).replace(" (", "("), tuple(columns), pooling)
    # Each crossing multiplies the terms, and a power of a sum does more.
    signs = [node for node in _outside_calls(_tree(formula)) if isinstance(node, ast.BinOp)]
    powers = [_code(node.right) for node in signs if isinstance(node.op, ast.Pow)]
    crossings = sum(map(_multiplies, signs))
    if crossings > _MOST_PRODUCTS or powers not in ([], ["2"], ["3"]):
        raise formula.refusal("so many crossings, or that power. For a power of a column write I(x**2) or poly(x, 2)")
    return formula


def _multiplies(node: ast.BinOp) -> bool:
    """Whether it gives more terms than its two sides have."""
    summed = any(isinstance(part, ast.Add) for part in _outside_calls(node))
    return isinstance(node.op, ast.Mult | ast.Div) or (isinstance(node.op, ast.MatMult) and summed)


def _tree(formula: Formula) -> ast.expr:
    try:
        # Python has no colon, and reads its own @ as formulas read that: from the left, and before sums.
        return ast.parse(formula.code.replace(":", "@").replace("^", "**"), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise OptionError(
            f"The formula {formula.text!r:.200} cannot be used: a term or a bracket is missing."
        ) from None


def _outside_calls(tree: ast.AST) -> list[ast.AST]:
    """The parts of a formula whose signs act on terms, and its calls; from the outside in."""
    found = [tree]
    for node in found:
        if not isinstance(node, ast.Call):
            found += ast.iter_child_nodes(node)
    return found


def formulas_in(given: object) -> dict[str, Formula]:
    """The formulas of the option ``covariates``, by parameter. A bare one is of `WHOLE`."""
    given = {WHOLE: given} if isinstance(given, str) else given
    if given is not None and not isinstance(given, Mapping):
        raise OptionError(
            "covariates is a formula, like 'year + region', or maps parameters to formulas, like "
            f"{{'sigma': 'year + region'}}, not {given!r:.60}."
        )
    return {name: formula_of(text) for name, text in (given or {}).items()}


def check_meaning(formula: Formula, categories: Collection[str]) -> None:
    """Refuse arithmetic outside ``I(...)``, as ``x + x**2`` is just ``x``; and the like slips. Each has its spelling.

    Only new fits are refused: a stored result keeps the terms that it was fitted with.
    """
    levels = {f"v{k}" for k, name in enumerate(formula.columns) if name in categories}
    for fault in _faults(_tree(formula), levels):
        quoted = formula._replace(columns=tuple(x if re.fullmatch(r"[\w.]+", x) else f"`{x}`" for x in formula.columns))
        raise OptionError(f"In the formula {formula.text!r:.200}, {quoted.spelled(fault)}")


def _code(node: ast.AST) -> str:
    return ast.unparse(node).replace(" @ ", ":")


def _factors(node: ast.AST) -> set[str]:
    """The columns and calls that a part of a formula makes its terms of."""
    return {_code(part) for part in _outside_calls(node) if isinstance(part, ast.Name | ast.Call)}


def _terms(node: ast.AST) -> set[frozenset[str]]:
    import formulaic
    from formulaic.errors import FormulaicError

    with suppress(FormulaicError, SyntaxError):  # Building the terms reports those.
        parsed: list = list(formulaic.Formula(_code(node)))
        return {frozenset(factor.expr for factor in term.factors) for term in parsed} - {frozenset("1")}
    return set()


def _is_sum(node: ast.AST) -> TypeGuard[ast.BinOp]:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)


def _faults(tree: ast.AST, levels: set[str]) -> Iterator[str]:
    """Only the outermost sum may hold the 0 or 1 of an intercept."""
    outermost = [tree]
    for node in _outside_calls(tree):
        if _is_sum(node) and node in outermost:
            outermost.append(node.left)
        if isinstance(node, ast.BinOp) and (fault := _fault_of_sign(node, levels, node in outermost)):
            yield fault
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub) and _factors(node):
            yield f"a minus removes terms. For the negative, write I({_code(node)})."
        elif isinstance(node, ast.Call):
            calls = [_code(each) for each in ast.walk(node) if isinstance(each, ast.Call)]
            for call in calls:
                if call.startswith(("center(", "scale(")) and calls.count(call) > 1:  # Formulaic would keep one state.
                    yield f"one term holds {call} twice. Write it once, as in I({call}**2), or part the term."
            for word in node.keywords:
                if word.arg == "knots" and not isinstance(word.value, ast.List):
                    yield f"knots takes places, like knots=[3, 7]. For so many terms, write df={_code(word.value)}."


def _fault_of_sign(node: ast.BinOp, levels: set[str], outermost: bool = False) -> str | None:
    sign, last = node.op, node.left
    while _is_sum(node) and _is_sum(last):
        last = last.right
    left, right = _factors(node.left), _factors(node.right)
    numbers = {factor for factor in left | right if factor not in levels and not factor.startswith("C(")}
    spelling = f"I({_code(ast.BinOp(last, ast.Mult() if isinstance(sign, ast.MatMult) else sign, node.right))})"
    if isinstance(sign, ast.Pow):
        if len(_terms(node.left)) < 2 or (_is_sum(last) and _fault_of_sign(last, levels)):
            return f"a power crosses terms, and raises none. Write {spelling}, or use poly for a polynomial."
    elif _is_sum(node):
        if any(not _factors(side) and _code(side) not in ("0", "1", "-1") * outermost for side in (last, node.right)):
            return f"a number is not a term. For arithmetic, write {spelling}."
        if isinstance(sign, ast.Sub) and not _terms(node.right) <= _terms(node.left):
            return (
                f"a minus removes terms, and {_code(node.right)} is not among them. For a difference, write {spelling}."
            )
    elif not (left and right):
        return f"a number is not a term. For arithmetic, write {spelling}."
    elif left & right & numbers:
        return f"a term crossed with itself is only itself. For a product, write {spelling}."
    elif isinstance(sign, ast.Div) and numbers == left | right:
        return f"a slash nests terms. For a ratio, write {spelling}."
    return None
