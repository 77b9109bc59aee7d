"""The flags that ask risk questions, for ``bvpareto risk`` and ``bvpareto report``."""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from bvpareto_bayes.cli.arguments import add_flags, flag_of, pairs
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.questions import COMMON, LEVELS, QUALIFIERS, QUESTIONS, WORDS, Asked, Noted, takes_rate

if TYPE_CHECKING:
    from bvpareto_bayes.analysis.fitted import Fitted


class _Ask(argparse.Action):
    """Keeps the questions in the order in which they were asked."""

    def __call__(self, parser: object, namespace: argparse.Namespace, values: object, option: object = None) -> None:
        namespace.asked = [*namespace.asked, (self.const, values)]


class _Qualify(argparse.Action):
    """Refuses a second value, which would seem to go with the question before it."""

    def __call__(self, parser: object, namespace: argparse.Namespace, values: Any, option: object = None) -> None:
        if (earlier := getattr(namespace, self.dest)) is not None and self.dest != "at":
            raise OptionError(
                f"{option} applies to every question that takes it, so give it once. Ask again for another."
            )
        setattr(namespace, self.dest, values if earlier is None else earlier + values)


def add_question_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("questions (each may be repeated)")
    for key, (_, help, arguments, _) in QUESTIONS.items():
        shape: dict[str, Any] = {"nargs": len(arguments), "metavar": tuple(map(str.upper, arguments)) or None}
        shape = {"nargs": "+", "metavar": "COLUMN=LEVEL"} if arguments == (LEVELS,) else shape
        group.add_argument(flag_of(key), action=_Ask, dest="asked", const=key, default=[], help=help, **shape)
    group.add_argument("--questions", metavar="FILE.toml", help="Those that a TOML file lists.")
    group = parser.add_argument_group("qualifiers (of every question that takes them)")
    for name, option in QUALIFIERS.items():
        add_flags(group, {name: option}, action="store_true" if option.form == "switch" else _Qualify)


def _number(flag: str, word: str) -> float:
    try:
        return float(word)
    except ValueError:
        raise OptionError(f"{flag} needs a number in place of {word!r}, like 500000 or 5e5.") from None


def _levels(flag: str, words: list[str]) -> dict[str, float]:
    return {name: _number(flag, word) for name, word in (pairs(flag, words, "loss=500000") or {}).items()}


def _value(key: str, words: Sequence[str]) -> object:
    flag, names = flag_of(key), QUESTIONS[key].arguments
    if names == (LEVELS,):
        return _levels(flag, list(words))
    return [word if name in WORDS else _number(flag, word) for name, word in zip(names, words, strict=True)]


def _setting(word: str, is_level: bool) -> float | str:
    """A category's level stays as it was written."""
    for kind in () if is_level else (int, float):
        try:
            return kind(word)
        except ValueError:
            continue
    return word


def setting_of(words: list[str], fitted: "Fitted") -> dict[str, float | str]:
    levels = {kind.name for kind in fitted.sample.kinds if kind.levels}
    return {key: _setting(word, key in levels) for key, word in (pairs("--at", words, "year=2027") or {}).items()}


def questions_of(arguments: argparse.Namespace, fitted: "Fitted") -> list[Asked]:
    """Those of the flags and of the file, or else the usual ones; each with the qualifiers that it takes."""
    from bvpareto_bayes.batch.specifications import load_questions
    from bvpareto_bayes.risk.asking import usual_questions

    found: list[Asked] = [{key: _value(key, words)} for key, words in arguments.asked]
    found += load_questions(arguments.questions) if arguments.questions else []
    found = found or usual_questions(fitted)
    for name in sorted(QUALIFIERS, key="rate".__eq__):  # What is annual decides what takes a rate.
        if (value := getattr(arguments, name, None)) is None:
            continue
        if name == "given":
            value = _levels("--given", value)
        elif name == "at":
            value = setting_of(value, fitted)
        keys = [key for key, question in QUESTIONS.items() if name in (*question.takes, *COMMON)]
        if name == "given" and any("conditional" in asked for asked in found):
            keys = ["conditional"]
        taking = [bool(asked.keys() & keys) and (name != "rate" or takes_rate(asked)) for asked in found]
        keys = [key for key in keys if name != "rate" or "annual" not in QUESTIONS[key].takes]
        takers = ", ".join(map(flag_of, keys)) + ", and what is --annual" * (name == "rate")
        if not any(taking):
            raise OptionError(f"{flag_of(name)} applies only to {takers}.")
        ignored = f"It ignores {flag_of(name)}, which applies only to {takers}."
        found = [
            _qualified(x, name, value) if takes else Noted(x, ignored) for x, takes in zip(found, taking, strict=True)
        ]
    return found


def _qualified(asked: Asked, name: str, value: object) -> Asked:
    if asked.get(name, value) != value:
        return Noted(asked, f"It ignores {flag_of(name)}, since the file sets {name} for this question.")
    qualified = Noted(asked)
    qualified[name] = value
    return qualified
