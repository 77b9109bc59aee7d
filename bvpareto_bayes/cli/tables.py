"""Tables for the terminal, and the same as JSON."""

import json
import math
from typing import Any


def _cell(value: Any, column: str, spread: float, digits: int) -> str:
    """A number to the digits that its row's ``spread`` makes meaningful."""
    if not isinstance(value, float) or not math.isfinite(value):
        return str(value)
    if column.startswith("ess"):
        return f"{value:,.0f}"
    if column == "r_hat":
        return f"{value:.3f}"
    if not 0 < spread < math.inf:
        return f"{value:.{digits}g}"
    decimals = 2 - math.floor(math.log10(spread))
    return f"{value:,.{max(decimals, 0)}f}" if -9 < decimals < 9 else f"{value:.8g}"


def format_table(table: Any, spread: str | None = "sd", digits: int = 4) -> str:
    """A data frame in aligned columns, never cut to the terminal's width."""
    rows = [["", *map(str, table.columns)]]
    for label, row in zip(table.index, table.to_dict("records"), strict=True):
        name = " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
        rows.append([name, *(_cell(value, column, row.get(spread, 0.0), digits) for column, value in row.items())])
    return aligned(rows)


def aligned(rows: list[list[str]]) -> str:
    """Rows of cells: the first of each to the left, and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join("  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip() for name, *cells in rows)


def to_json(document: Any) -> str:
    """Strict JSON: a number that is not finite becomes null."""
    plain = json.loads(json.dumps(document, default=lambda value: value.tolist()), parse_constant=lambda _: None)
    return json.dumps(plain, indent=2)
