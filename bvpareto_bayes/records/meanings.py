"""Formulas that would not mean what they seem to, as ``x + x**2`` is just ``x``. Each is refused with its spelling.

Only new fits are refused: a stored result keeps the terms that it was fitted with.
"""

import ast
import re
from collections.abc import Collection, Iterator
from contextlib import suppress

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.records.formulas import Formula

_STATEFUL = ("center", "scale")


def check_meaning(formula: Formula, categories: Collection[str]) -> None:
    """Refuse arithmetic outside ``I(...)``, where its signs add, remove and cross terms; and the like slips."""
    try:
        # Python has no colon, and reads its own @ as formulas read that: from the left, and before sums.
        tree = ast.parse(formula.code.replace(":", "@").replace("^", "**"), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise OptionError(
            f"The formula {formula.text!r:.200} cannot be used: a term or a bracket is missing."
        ) from None
    levels = {f"v{k}" for k, name in enumerate(formula.columns) if name in categories}
    for fault in _faults(tree, levels):
        quoted = formula._replace(columns=tuple(x if re.fullmatch(r"[\w.]+", x) else f"`{x}`" for x in formula.columns))
        raise OptionError(f"In the formula {formula.text!r:.200}, {quoted.spelled(fault)}")


def _code(node: ast.AST) -> str:
    return ast.unparse(node).replace(" @ ", ":")


def _factors(node: ast.AST) -> set[str]:
    """The columns and calls that a part of a formula makes its terms of."""
    if isinstance(node, ast.Name | ast.Call):
        return {_code(node)}
    return {factor for part in ast.iter_child_nodes(node) for factor in _factors(part)}


def _terms(node: ast.AST) -> set[frozenset[str]]:
    import formulaic
    from formulaic.errors import FormulaicError

    with suppress(FormulaicError, SyntaxError):  # Building the terms reports those.
        parsed: list = list(formulaic.Formula(_code(node)))
        return {frozenset(factor.expr for factor in term.factors) for term in parsed} - {frozenset("1")}
    return set()


def _faults(node: ast.AST, levels: set[str], outermost: bool = True) -> Iterator[str]:
    """Only the ``outermost`` sum may hold the 0 or 1 of an intercept."""
    if isinstance(node, ast.Call):
        yield from _faults_of_call(node)
        return
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub) and _factors(node):
        yield f"a minus removes terms. For the negative, write I({_code(node)})."
    if isinstance(node, ast.BinOp) and (fault := _fault_of_sign(node, levels, outermost)):
        yield fault
    for part in ast.iter_child_nodes(node):
        summed = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub) and part is node.left
        yield from _faults(part, levels, outermost and summed)


def _fault_of_sign(node: ast.BinOp, levels: set[str], outermost: bool = False) -> str | None:
    sign, last = node.op, node.left
    while (
        isinstance(sign, ast.Add | ast.Sub) and isinstance(last, ast.BinOp) and isinstance(last.op, ast.Add | ast.Sub)
    ):
        last = last.right
    left, right = _factors(node.left), _factors(node.right)
    numbers = {factor for factor in left | right if factor not in levels and not factor.startswith("C(")}
    spelling = f"I({_code(ast.BinOp(last, ast.Mult() if isinstance(sign, ast.MatMult) else sign, node.right))})"
    if isinstance(sign, ast.Pow):
        if len(_terms(node.left)) < 2 or (
            isinstance(last, ast.BinOp) and isinstance(last.op, ast.Sub) and _fault_of_sign(last, levels)
        ):
            return f"a power crosses terms, and raises none. Write {spelling}, or use poly for a polynomial."
    elif isinstance(sign, ast.Add | ast.Sub):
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


def _faults_of_call(node: ast.Call) -> Iterator[str]:
    calls = [_code(each) for each in ast.walk(node) if isinstance(each, ast.Call) and _code(each.func) in _STATEFUL]
    for call in (call for call in calls if calls.count(call) > 1):  # Formulaic would keep the state of only one.
        yield f"one term holds {call} twice. Write it once, as in I({call}**2), or give the rest a term of its own."
    for keyword in node.keywords:
        if keyword.arg == "knots" and not isinstance(keyword.value, ast.List):
            yield f"knots takes their places, like knots=[3, 7]. For so many terms, write df={_code(keyword.value)}."
