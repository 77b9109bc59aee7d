"""The flags that commands share, and the keyword arguments that they stand for."""

import argparse
import os
import re
from typing import Any

from bvpareto_bayes.errors import OptionError

_READ_FLAGS = ("sep", "decimal", "thousands", "encoding", "sheet", "header", "skip_rows")


class Parser(argparse.ArgumentParser):
    """Takes ``-1e3`` for a number, as it does ``-1000``."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._negative_number_matcher = re.compile(r"-\.?\d")


def add_data_flags(parser: argparse.ArgumentParser) -> None:
    """The data and the model, without priors."""
    parser.add_argument(
        "data", help="a CSV, TSV, text, xlsx or Parquet file; or loss_alae, abalone, retinopathy, bladder"
    )
    model = parser.add_argument_group("model")
    model.add_argument(
        "--family",
        default="auto",
        help="auto (the default), marshall-olkin, block-basu, geometric-marshall-olkin, geometric-block-basu, burr3, "
        "or lomax (censored samples: --columns TIME GROUP)",
    )
    model.add_argument("--columns", nargs="+", metavar="NAME", help="the columns to fit")
    model.add_argument("--threshold", nargs="+", type=float, metavar="X", help="keep the rows above it in every column")
    model.add_argument("--threshold-quantile", nargs="+", type=float, metavar="Q", help="the same, by quantile")
    model.add_argument("--loc", nargs="+", metavar="X", help="numbers, or 'estimate'")
    model.add_argument("--scale", nargs="+", metavar="X", help="numbers, 'estimate' or 'shared'")
    model.add_argument("--resolution", nargs="+", type=float, metavar="STEP", help="the rounding step; 0 for exact")
    model.add_argument(
        "--censored",
        nargs="+",
        action="extend",
        metavar="COLUMN=FLAG",
        help="the column that marks a column's censored values",
    )
    model.add_argument("--stop-after", type=int, metavar="R", help="for lomax: censor at the R-th failure of all")
    reading = parser.add_argument_group("reading a file (detected unless given)")
    reading.add_argument("--sep", help="the field separator")
    reading.add_argument("--decimal", help="the decimal mark")
    reading.add_argument("--thousands", help="the thousands separator")
    reading.add_argument("--encoding", help="such as utf-8 or cp1252")
    reading.add_argument("--sheet", help="a workbook's sheet")
    reading.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether the first row holds names")
    reading.add_argument("--skip-rows", type=int, metavar="N", help="lines above the table")


def add_run_flags(parser: Any) -> None:
    """The seed, the cores and the progress bar."""
    parser.add_argument(
        "--seed", "--random-seed", type=int, dest="random_seed", metavar="N", help="repeats a run exactly"
    )
    parser.add_argument("--cores", type=int, metavar="N", help="default: all")
    parser.add_argument("--progressbar", action=argparse.BooleanOptionalAction, default=True, help="shown on long runs")


def pairs(flag: str, items: list[str] | None, example: str) -> dict[str, str] | None:
    """``NAME=VALUE`` items as a mapping."""
    if items is None:
        return None
    split = [item.partition("=") for item in items]
    if not all(name.strip() and value.strip() for name, _, value in split) or len({s[0] for s in split}) < len(split):
        raise OptionError(
            f"{flag} takes NAME=VALUE, once for each name, like {flag} {example}; not {' '.join(items)!r}."
        )
    return {name.strip(): value.strip() for name, _, value in split}


def _numbers_or_word(flag: str, words: list[str] | None) -> Any:
    try:
        return None if words is None else [float(word) for word in words]
    except ValueError:
        if words is None or len(words) > 1:
            raise OptionError(f"{flag} takes numbers, or one word for all columns, not {words}.") from None
        return words[0]


def data_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments for the flags of `add_data_flags` that were given, but for the data and the family."""
    options = {
        name: getattr(arguments, name)
        for name in ("columns", "threshold", "threshold_quantile", "resolution", "stop_after")
    }
    options |= {name: _numbers_or_word(f"--{name}", getattr(arguments, name)) for name in ("loc", "scale")}
    flags = arguments.censored
    lone = arguments.family == "lomax" and flags is not None and len(flags) == 1 and "=" not in flags[0]
    options["censored"] = flags[0] if lone else pairs("--censored", flags, "loss=capped")
    options["read_options"] = {
        name: getattr(arguments, name) for name in _READ_FLAGS if getattr(arguments, name) is not None
    } or None
    return {name: value for name, value in options.items() if value is not None}


def check_output(out: str | None, source: str) -> None:
    """Refuse, before any work is done, an output that cannot be written or that would replace the input."""
    from bvpareto_bayes.support.writing import check_destination

    if out is not None and check_destination(out).exists() and os.path.exists(source) and os.path.samefile(out, source):
        raise OptionError(f"--out {out} would overwrite the input. Choose another name.")
