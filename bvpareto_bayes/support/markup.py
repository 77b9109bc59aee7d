"""Numbers for sentences, and HTML for the report and notebooks. All text goes through `tag`, and so stays text."""

import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

MANY = 12
"""More columns than this are not named one by one."""


def number(value: float, digits: int = 4) -> str:
    if math.isinf(value):
        return "infinite" if value > 0 else "minus infinity"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:.{digits}g}"


def to_spread(value: float, spread: float, digits: int = 4) -> str:
    """A number to the digits that its spread makes meaningful; to so many ``digits`` if it has none."""
    if not 0 < spread < math.inf:
        return f"{value:.{digits}g}"
    decimals = 2 - math.floor(math.log10(spread))
    return f"{value:,.{max(decimals, 0)}f}" if abs(decimals) < 9 else f"{value:.8g}"


def as_text(table: Any, spread: str = "sd", digits: int = 4) -> Any:
    """A data frame of text, with each number to the digits that its row's ``spread`` makes meaningful."""

    def cell(row: Any, column: str, value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        if column.startswith("ess"):
            return f"{value:,.0f}"
        return f"{value:.3f}" if column == "r_hat" else to_spread(value, row.get(spread, 0), digits)

    rows = [[cell(row, *item) for item in row.items()] for row in table.to_dict("records")]
    return type(table)(rows, list(table.index), table.columns)


def as_given(value: float) -> str:
    """A level in a label: whole if someone could have typed it, and short if it was computed."""
    return f"{value:,.10g}" if float(f"{value:.12g}") == value else f"{float(f'{value:.5g}'):,.10g}"


def tag(name: str, text: str, kind: str = "") -> str:
    return f'<{name} class="{kind}">{escape(text)}</{name}>' if kind else f"<{name}>{escape(text)}</{name}>"


def listing(items: Iterable[str], name: str = "ul") -> str:
    inner = "".join(tag("li", item) for item in items)
    return inner and f"<{name}>{inner}</{name}>"


def table(header: Sequence[str], rows: Iterable[Sequence[str]], poor: Sequence[bool] = (), labels: int = 1) -> str:
    """The first ``labels`` cells of each row are words. ``poor`` says which rows to mark."""

    def line(cells: Sequence[str], name: str, marked: bool = False) -> str:
        inner = "".join(tag("th", cell, "label") if i < labels else tag(name, cell) for i, cell in enumerate(cells))
        return f'<tr class="poor">{inner}</tr>' if marked else f"<tr>{inner}</tr>"

    body = "".join(line(cells, "td", i < len(poor) and poor[i]) for i, cells in enumerate(rows))
    return f'<div class="scroll"><table><thead>{line(header, "th")}</thead><tbody>{body}</tbody></table></div>'


def folded(summary: str, inner: str) -> str:
    """HTML that opens on a click."""
    return f"<details>{tag('summary', summary)}{inner}</details>"


def for_notebook(*parts: str) -> str:
    """A ``$`` in a column's name starts no formula."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
