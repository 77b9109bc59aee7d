"""Commands and their flags. A command is a function, and each flag that is given becomes one of its keywords."""

import argparse
import inspect
import re
from collections.abc import Callable
from typing import Any

from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.models.registry import AUTO, FAMILIES
from bvpareto_bayes.options import DataOptions, Option, ReadOptions, RunOptions, declared
from bvpareto_bayes.questions import LEVELS, QUALIFIERS, QUESTIONS
from bvpareto_bayes.support.docstrings import SHARED

Flags = dict[str, Option]
COMMANDS: list[tuple[Callable, str, dict[str, Flags]]] = []

MODEL = {"family": Option(f"{', '.join(FAMILIES)}.", "text", default=AUTO)} | declared(DataOptions)
RUNNING = declared(RunOptions)
READING = {name: option for name, option in declared(ReadOptions).items() if option.form}
PROB = {"prob": Option(SHARED["prob"], "number", default=0.95)}
JSON = {"json": Option("Print JSON in place of the table.", "switch")}
LOSS = {
    "loss": Option("Add the Bayes estimates under linex=SHAPE or general-entropy=SHAPE.", "list", metavar="NAME=SHAPE")
}
_SUBJECTS = {
    "data": "a CSV, TSV, text, xlsx, Parquet or NetCDF file; or loss_alae, abalone, retinopathy, bladder, estuary",
    "result": "a file saved by bvpareto fit --out",
    "results": "two or more files saved by bvpareto fit --out",
    "models": "TOML files, or names in models/",
}
"""What a command's first argument may be."""
_FORMS: dict[str, dict[str, Any]] = {
    "names": {"nargs": "+"},
    "numbers": {"nargs": "+", "type": float, "metavar": "X"},
    "integers": {"nargs": "+", "type": int},
    "numbers or word": {"nargs": "+", "metavar": "X"},
    "pairs": {"nargs": "+", "action": "extend"},
    "list": {"nargs": "+", "action": "extend"},
    "integer": {"type": int, "metavar": "N"},
    "number": {"type": float, "metavar": "X"},
}


def command(help: str, **groups: Flags) -> Callable[[Callable], None]:
    """Makes a function a command, with these groups of flags."""
    return lambda run: COMMANDS.append((run, help, groups))


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


class _Ask(argparse.Action):
    """Keeps the questions in the order in which they were asked."""

    def __call__(self, parser: object, namespace: argparse.Namespace, values: object, option: object = None) -> None:
        vars(namespace).setdefault("asked", []).append((self.dest, values))


class _Qualify(argparse.Action):
    """Refuses a second value, which would seem to go with the question before it."""

    def __call__(self, parser: object, namespace: argparse.Namespace, values: object, option: object = None) -> None:
        if self.dest in namespace:
            raise OptionError(
                f"{option} applies to every question that takes it, so give it once. Ask again for another."
            )
        setattr(namespace, self.dest, values)


def add_command(commands: Any, run: Callable, help: str, groups: dict[str, Flags]) -> None:
    """A flag is required if the function has a keyword of its name with no default."""
    parser = commands.add_parser(
        run.__name__.strip("_"), help=help, description=help, argument_default=argparse.SUPPRESS
    )
    parser._negative_number_matcher = re.compile(r"-\.?\d")  # Or -1e3 would pass for a flag.
    subject, *required = (name for name, x in inspect.signature(run).parameters.items() if x.default is x.empty)
    parser.add_argument(subject, nargs="+" if subject.endswith("s") else None, help=_SUBJECTS[subject])
    parser.set_defaults(run=run, flags={name: x for flags in groups.values() for name, x in flags.items()})
    for title, flags in groups.items():
        group = parser.add_argument_group(title)
        if title == "questions":
            for key, question in QUESTIONS.items():
                shape: dict = {
                    "nargs": len(question.arguments),
                    "metavar": tuple(map(str.upper, question.arguments)) or None,
                }
                if question.arguments == (LEVELS,):
                    shape = {"nargs": "+", "metavar": "COLUMN=LEVEL"}
                group.add_argument(flag_of(key), action=_Ask, help=question.help, **shape)
        for name, option in flags.items():
            if option.form is None:
                continue
            text = f"{option.help} {option.shell}".replace("%", "%%")
            rules = _FORMS.get(option.form, {}) | ({"metavar": option.metavar} if option.metavar else {})
            if option.form == "switch":
                rules = {
                    "action": argparse.BooleanOptionalAction if option.default or flags is READING else "store_true"
                }
            elif flags is QUALIFIERS and name not in ("at", "each"):
                rules["action"] = _Qualify
            elif option.default is not None:
                text += f" Default: {option.default}."
            group.add_argument(*option.aliases, flag_of(name), dest=name, help=text, required=name in required, **rules)


def pairs(flag: str, items: list[str], example: str | None) -> dict[str, str]:
    """``NAME=VALUE`` items as a mapping."""
    found = {name.strip(): value.strip() for name, _, value in (item.partition("=") for item in items)}
    if len(found) < len(items) or not all([*found, *found.values()]):
        raise OptionError(
            f"{flag} takes NAME=VALUE, once for each name, like {flag} {example}; not {' '.join(items)!r}."
        )
    return found


def _codes(flag: str, items: list[str]) -> list[str] | dict[str, list[str]]:
    """Codes for all columns, or ``COLUMN=CODE`` items, in which a column may come again."""
    if "=" not in "".join(items):
        return items
    found: dict[str, list[str]] = {}
    for item in items:
        name, _, code = item.rpartition("=")
        if not (name.strip() and code.strip()):
            raise OptionError(
                f"{flag} takes codes for all columns, like {flag} -999 MM, or a column with each, like {flag} wave=99 "
                f"wave=MM; not {' '.join(items)!r}."
            )
        found.setdefault(name, []).append(code)
    return found


def _value(name: str, option: Option, words: Any) -> Any:
    from bvpareto_bayes.support.arguments import probability

    flag = (*option.aliases, flag_of(name))[0]
    if name == "prob":
        return probability(flag, words)
    if name in ("na_values", "caps", "historical"):
        return _codes(flag, words)
    if option.form == "numbers or word":
        try:
            return [float(word) for word in words]
        except ValueError:
            if len(words) > 1:
                raise OptionError(f"{flag} takes numbers, or one word for all columns, not {words}.") from None
            return words[0]
    if option.form != "pairs":
        return words
    # A model of one column needs no name, and nor does a formula of all the parameters.
    named = re.match(r"\s*\w+\s*=" if name == "covariates" else ".*=", words[0])
    if option.table and len(words) == 1 and not named:
        return words[0]
    return pairs(flag, words, option.metavar)


def keywords(flags: Flags, **given: Any) -> dict[str, Any]:
    """What was parsed, as a function's arguments."""
    found = {name: _value(name, flags[name], x) if name in flags else x for name, x in given.items()}
    reading = {name: found.pop(name) for name in READING if name in found}
    return found | {"read_options": reading} if reading else found
