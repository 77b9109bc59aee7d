"""The commands that start from saved results."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bvpareto_bayes.cli.arguments import JSON, LOSS, PROB, RUNNING, command, flag_of, pairs
from bvpareto_bayes.cli.output import format_table, print_json, print_summary
from bvpareto_bayes.errors import OptionError, collected
from bvpareto_bayes.options import Option
from bvpareto_bayes.questions import COMMON, LEVELS, QUALIFIERS, QUESTIONS, TABLES, WORDS, Asked, Noted, takes_rate
from bvpareto_bayes.support.types import Posterior
from bvpareto_bayes.support.writing import check_not_inputs, write_frames

if TYPE_CHECKING:
    from bvpareto_bayes.analysis.fitted import Fitted

_ASKING = {
    "questions": {"questions": Option("Those that a TOML file lists.", "text", metavar="FILE.toml")},
    "qualifiers": QUALIFIERS,
    "running": RUNNING,
}
_QUOTES = {"quotes": Option("Write the table of --price: CSV, TSV, xlsx or Parquet.", "text", metavar="FILE")}


def _read(path: str) -> Posterior:
    from bvpareto_bayes.inference.storage import read_groups

    return read_groups(path)


@command("print a saved result's summary", output=PROB | JSON | LOSS)
def _summary(result: str, **output: Any) -> None:
    print_summary(_read(result), **output)


@command(
    "check a saved result against its data; the status is 1 if it does not fit",
    checks={
        "level": Option("The probability of a false alarm.", "number", default=0.05),
        "replicates": Option("The data sets to simulate.", "integer"),
    },
    running=RUNNING,
    output=JSON,
)
def _check(result: str, json: bool = False, random_seed: int = 0, **options: Any) -> bool:
    from bvpareto_bayes.analysis.checks import check

    found = check(_read(result), random_seed=random_seed, **options)
    if json:
        names = ("passed", "verdict", "faults", "cautions", "influence", "sensitivity")
        print_json({name: getattr(found, name) for name in names} | found.table.attrs | {"checks": found.table})
    else:
        print(found)
    return not found.passed


@command(
    "answer risk questions; with none, give return levels and joint exceedances",
    **_ASKING,
    output=PROB
    | JSON
    | _QUOTES
    | {"curves": Option("Write the points of any return curves.", "text", metavar="FILE.csv")},
)
def _risk(
    result: str,
    prob: float = 0.95,
    json: bool = False,
    curves: str = "",
    quotes: str = "",
    random_seed: int = 0,
    **options: Any,
) -> None:
    from bvpareto_bayes.analysis.fitted import Fitted
    from bvpareto_bayes.risk.answer import laid_out
    from bvpareto_bayes.risk.asking import as_record, ask, curves_among
    from bvpareto_bayes.risk.quotes import write_quotes
    from bvpareto_bayes.support.threads import using

    fitted = Fitted.of(_read(result))
    with using(options.get("cores"), options.get("progressbar", True), "Answering"):
        answers = ask(fitted, _questions(fitted, options), prob=prob, random_seed=random_seed)
    if curves:
        write_frames(curves_among(answers), curves)
    if quotes:
        write_quotes(answers, prob, quotes)
    if json:
        print_json([as_record(answer, prob) for answer in answers])
        return
    table, notes = laid_out(answers, prob)
    print(format_table(table), end="\n\n")
    for i, note in enumerate(notes, 1):
        print(f"{i}. {note}")
    print(f"lower and upper bound the {100 * prob:g}% equal-tailed interval.", end=" ")
    if "predictive" in table:
        print("predictive is for prices and capital.", end=" ")
    print("A probability or a cost is of one row, unless it says a year.")


@command(
    "rank saved results of the same rows, best first",
    comparison={
        "method": Option("loo, evidence or both.", "text", default="both"),
        "subsample": Option("About how many rows LOO takes in full.", "integer"),
    },
    running=RUNNING,
    output=JSON,
)
def _compare(results: list[str], json: bool = False, random_seed: int = 0, **options: Any) -> None:
    from bvpareto_bayes.analysis.comparison import compare

    if len(set(results)) < max(len(results), 2):
        raise OptionError("compare takes two or more results, each once, like: bvpareto compare plain.nc geometric.nc")
    paths = {Path(path).stem: path for path in results}
    names = paths if len(paths) == len(results) else results
    with collected() as warnings:
        table = compare(dict(zip(names, map(_read, results), strict=True)), random_seed=random_seed, **options)
    notes = list(dict.fromkeys([*warnings, *table.attrs["notes"]]))
    if json:
        print_json({"models": table.rename_axis("name"), "notes": notes})
    else:
        print(format_table(table.round(3), digits=12), end="\n\n" if notes else "\n")
        for note in notes:
            print("note:", note)


@command(
    "write the verdict, answers and evidence as one HTML page",
    **_ASKING,
    output={
        "title": Option("Default: the model and its columns.", "text"),
        "out": Option("Default: the result's name, ending in .html.", "text", metavar="FILE.html"),
        **PROB,
        **_QUOTES,
    },
)
def _report(result: str, out: str = "", **options: Any) -> None:
    from bvpareto_bayes.analysis.fitted import Fitted
    from bvpareto_bayes.reports.page import report

    groups, path = _read(result), out or Path(result).with_suffix(".html")
    check_not_inputs([path], [result])
    questions = _questions(Fitted.of(groups), options)
    print(f"Wrote {report(groups, path, questions=questions, **options)}")


@command(
    "write new rows from a saved result, or years of them",
    simulation={
        "size": Option("The number of rows.", "integer"),
        "years": Option("Or the number of years.", "integer"),
        "rate": QUALIFIERS["rate"],
        "at": QUALIFIERS["at"],
        "random_seed": RUNNING["random_seed"],
        "out": Option("A CSV, TSV, xlsx or Parquet file.", "text", metavar="FILE"),
    },
)
def _simulate(result: str, out: str, **options: Any) -> None:
    from bvpareto_bayes.analysis.fitted import Fitted
    from bvpareto_bayes.risk.simulation import frames

    fitted = Fitted.of(_read(result))
    if "at" in options:
        options["at"] = _setting(options["at"], fitted)
    print(f"Wrote {write_frames(frames(fitted, **options), out):,} rows to {out}")


def _number(flag: str, word: str) -> float:
    try:
        return float(word)
    except ValueError:
        raise OptionError(f"{flag} needs a number in place of {word!r}, like 500000 or 5e5.") from None


def _value(key: str, words: list[str]) -> object:
    flag, names = flag_of(key), QUESTIONS[key].arguments
    if names == (LEVELS,):
        return {name: _number(flag, word) for name, word in pairs(flag, words, "loss=500000").items()}
    if key in TABLES:
        return words[0]
    return [word if name in WORDS else _number(flag, word) for name, word in zip(names, words, strict=True)]


def _setting(words: dict[str, Any], fitted: "Fitted") -> dict[str, Any]:
    """With numbers as numbers. A category's level stays as it was written."""
    found = dict(words)
    for name in words.keys() - {kind.name for kind in fitted.sample.kinds if kind.levels}:
        with suppress(ValueError):
            found[name] = float(words[name])
            found[name] = int(words[name])
    return found


def _questions(fitted: "Fitted", options: dict[str, Any]) -> list[Asked]:
    """Those of the flags and of the file, or else the usual ones; each with the qualifiers that it takes.

    The flags that ask and qualify are taken out of ``options``.
    """
    from bvpareto_bayes.batch.specifications import load_questions
    from bvpareto_bayes.risk.asking import usual_questions

    found: list[Asked] = [{key: _value(key, words)} for key, words in options.pop("asked", ())]
    if "questions" in options:
        found += load_questions(options.pop("questions"))
    found = found or usual_questions(fitted)
    for name in sorted(QUALIFIERS, key=("rate", "of").__contains__):  # What is annual decides what takes these.
        if name not in options:
            continue
        value, flag = options.pop(name), flag_of(name)
        keys = [key for key, question in QUESTIONS.items() if name in (*question.takes, *COMMON)]
        if name == "of" and not any(takes_rate(asked) for asked in found if "contributions" in asked):
            keys.remove("contributions")
        elif name == "at":
            value = _setting(value, fitted)
        elif name == "given":
            value = {column: _number(flag, word) for column, word in value.items()}
            if any("conditional" in asked for asked in found):
                keys = ["conditional"]
        taking, takers = [bool(asked.keys() & keys) for asked in found], list(map(flag_of, keys))
        if name == "rate":
            taking = list(map(takes_rate, found))
            takers = [*(flag_of(key) for key in keys if "annual" not in QUESTIONS[key].takes), "and what is --annual"]
        scope = f"applies only to {', '.join(takers)}."
        if not any(taking):
            raise OptionError(f"{flag} {scope}")
        for i, asked in enumerate(found):
            if not taking[i]:
                found[i] = Noted(asked, f"It ignores {flag}, which {scope}")
            elif asked.get(name, value) != value:
                found[i] = Noted(asked, f"It ignores {flag}, since the file sets {name} for this question.")
            else:
                found[i] = qualified = Noted(asked)
                qualified[name] = value
    return found
