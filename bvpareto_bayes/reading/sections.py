"""Text files in bracketed sections, such as those of the UK National River Flow Archive."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bvpareto_bayes.errors import DataError
from bvpareto_bayes.reading.cells import choose_sheet
from bvpareto_bayes.reading.delimited import read_delimited
from bvpareto_bayes.reading.times import MONTHS, as_dates

_OPENING = re.compile(rb"(\s*[#;].*\n)*\s*\[[^][\n]+\][ ,;\t]*\n")
_SECTION = re.compile(r"^ *\[([^][\n]+)\][ ,;\t]*$\n?((?:(?! *\[[^][\n]+\][ ,;\t]*$).*\n?)*)", re.MULTILINE)
_ROWS = re.compile(r"(^[^=\n]*\d.*\n){5}", re.MULTILINE)
"""What makes a section a table, though its title does not say so."""


def has_sections(text: bytes) -> bool:
    """Whether a text begins with a title in brackets, and has another."""
    return bool(_OPENING.match(text) and b"\n[" in text)


def read_section(path: Path, text: bytes, options: dict[str, Any]) -> pd.DataFrame:
    """The table in one section, indexed by line."""
    whole = text.decode()
    sections: dict[str, re.Match] = {}
    for position, each in enumerate(_SECTION.finditer(whole)):
        sections[f"{each[1]} {position}" if each[1] in sections else each[1]] = each
    tables = [title for title in sections if re.search(r"(?i)\b(values|data)\b", title)]
    tables = tables or [title for title, each in sections.items() if _ROWS.search(each[2])] or list(sections)
    title = choose_sheet(list(sections), options["sheet"], tables)
    start, end = sections[title].span(2)
    skipped = options["skip_rows"] or whole.count("\n", 0, start)
    table = read_delimited(path, whole[:end].encode(), options | {"skip_rows": skipped})
    if title.casefold() not in ("am values", "pot values"):
        return table
    table = table.rename(columns={"x1": "date", "x2": "flow", "x3": "stage"})
    contents = {name.casefold(): each[2].strip().casefold() for name, each in sections.items()}
    if options["sheet"] is None and (contents.get("pot gaps") or contents.get("pot rejected")):
        raise DataError(
            "It lists gaps or rejected periods, which the dates of its peaks do not show. To read the peaks of the "
            f"other periods, pass sheet={title!r} (--sheet); and give the time that they cover as years= (--years)."
        )
    return table[~_is_rejected(as_dates(table.iloc[:, 0]), contents)]


def _is_rejected(dates: pd.DatetimeIndex, contents: dict[str, str]) -> np.ndarray:
    """Which peaks the archive rejects. It lists spans of days, or of water years by the year in which each begins."""
    month = re.search(r"water year, *(\w{3})", contents.get("am details", "water year,oct"))
    years = dates.year - (dates.month < MONTHS.get(month[1] if month else "", 1))
    rejected = np.zeros(len(dates), dtype=bool)
    for first, last in re.findall(r"(\d{4})(?: *, *(\d{4}))?", contents.get("am rejected", "")):
        rejected |= years.isin(range(int(first), int(last or first) + 1))
    for line in contents.get("pot rejected", "").splitlines():
        days = as_dates(pd.Series(line.upper().split(",")))
        rejected |= dates.normalize().isin(pd.date_range(days.min(), days.max(), normalize=True))
    return rejected
