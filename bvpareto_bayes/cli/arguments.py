"""The flags that commands share, and the keyword arguments that they stand for."""

import argparse
import re
from typing import Any, TypeAlias

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.registry import AUTO, FAMILIES
from bvpareto_bayes.options import DataOptions, Option, declared

Flags: TypeAlias = "argparse._ActionsContainer"
Commands: TypeAlias = "argparse._SubParsersAction[Any]"

_READ_FLAGS = ("sep", "decimal", "thousands", "encoding", "sheet", "header", "skip_rows", "date_order")


class Parser(argparse.ArgumentParser):
    """Takes ``-1e3`` for a number, as it does ``-1000``."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._negative_number_matcher = re.compile(r"-\.?\d")


_PARSED = {"names": str, "numbers": float, "numbers or word": str, "pairs": str, "integer": int, "number": float}


def add_flags(group: Flags, record: type | dict[str, Option], without: type | None = None, **overrides: object) -> None:
    """A flag for each option of a record."""
    for name, option in (record if isinstance(record, dict) else declared(record)).items():
        if option.form is None or (without and name in declared(without)):
            continue
        shown = f" Default: {option.default}." if option.default is not None and option.form != "switch" else ""
        rules: dict[str, Any] = {
            "dest": name,
            "default": option.default if option.form == "switch" else None,
            "help": f"{option.help} {option.shell}".rstrip().replace("%", "%%") + shown,
        }
        if option.form == "switch":
            rules["action"] = argparse.BooleanOptionalAction if option.default else "store_true"
        else:
            rules |= {"type": _PARSED.get(option.form), "metavar": option.metavar}
            rules |= {"nargs": "+"} if option.form in ("names", "numbers", "numbers or word", "pairs") else {}
            rules |= {"action": "extend"} if option.form == "pairs" else {}
        rules.update(overrides)
        group.add_argument(*option.aliases, flag_of(name), **rules)


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def add_data_flags(parser: argparse.ArgumentParser) -> None:
    """The data and the model, without priors."""
    parser.add_argument(
        "data",
        help="a CSV, TSV, text, xlsx, Parquet or NetCDF file; or loss_alae, abalone, retinopathy, bladder, estuary",
    )
    model = parser.add_argument_group("model")
    model.add_argument("--family", default=AUTO, help=f"{', '.join(FAMILIES)}. Default: {AUTO}.")
    add_flags(model, DataOptions)
    add_reading_flags(parser)


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    reading = parser.add_argument_group("reading a file (detected unless given)")
    reading.add_argument("--sep", help="the field separator")
    reading.add_argument("--decimal", help="the decimal mark")
    reading.add_argument("--thousands", help="the thousands separator")
    reading.add_argument("--encoding", help="such as utf-8 or cp1252")
    reading.add_argument("--sheet", help="a workbook's sheet, or a text file's [section]")
    reading.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether the first row holds names")
    reading.add_argument("--skip-rows", type=int, metavar="N", help="lines above the table")
    reading.add_argument("--date-order", help="dmy, mdy or ymd, for dates such as 01/02/03")


def add_output_flags(parser: argparse.ArgumentParser, prob: bool = True, json: bool = True) -> Flags:
    output = parser.add_argument_group("output")
    if prob:
        output.add_argument(
            "--prob", type=float, default=0.95, help="the intervals' probability (default: %(default)s)"
        )
    if json:
        output.add_argument("--json", action="store_true", help="print JSON in place of the table")
    return output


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


def _numbers_or_word(flag: str, words: list[str]) -> list[float] | str:
    try:
        return [float(word) for word in words]
    except ValueError:
        if len(words) > 1:
            raise OptionError(f"{flag} takes numbers, or one word for all columns, not {words}.") from None
        return words[0]


def _codes(flag: str, items: list[str]) -> list[str] | dict[str, list[str]]:
    """Codes for all columns, or ``COLUMN=CODE`` items, in which a column may come again."""
    split = [item.rpartition("=") for item in items]
    if not any(name for name, _, _ in split):
        return items
    if not all(name.strip() and code.strip() for name, _, code in split):
        raise OptionError(
            f"{flag} takes codes for all columns, like {flag} -999 MM, or a column with each, like {flag} wave=99 "
            f"wave=MM; not {' '.join(items)!r}."
        )
    return {name: [code for other, _, code in split if other == name] for name, _, _ in split}


def options_of(arguments: argparse.Namespace, record: type) -> dict[str, Any]:
    """The keyword arguments for the flags of a record that were given."""
    options: dict[str, Any] = {}
    for name, option in declared(record).items():
        value, flag = getattr(arguments, name, None), (*option.aliases, flag_of(name))[0]
        if name == "read_options":
            value = {key: given for key in _READ_FLAGS if (given := getattr(arguments, key)) is not None} or None
        elif value is not None and name in ("na_values", "caps"):
            value = _codes(flag, value)
        elif value is not None and option.form == "numbers or word":
            value = _numbers_or_word(flag, value)
        elif value is not None and option.form == "pairs":
            alone = option.table == "data" and len(value) == 1 and "=" not in value[0]  # For a model of one column.
            alone |= name == "covariates" and len(value) == 1 and not re.match(r"\s*\w+\s*=", value[0])
            value = value[0] if alone else pairs(flag, value, str(option.metavar))
        options |= {} if value is None else {name: value}
    return options
