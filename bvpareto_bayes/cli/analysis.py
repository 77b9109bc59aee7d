"""The commands that question saved results: ``risk``, ``check``, ``compare`` and ``report``."""

import argparse
from collections.abc import Callable
from itertools import compress
from pathlib import Path

from bvpareto_bayes.cli.arguments import Commands, add_flags, add_output_flags, options_of
from bvpareto_bayes.cli.questions import add_question_flags, questions_of
from bvpareto_bayes.cli.tables import aligned, format_table, to_json
from bvpareto_bayes.errors import OptionError, collected
from bvpareto_bayes.options import RunOptions


def register(commands: Commands) -> None:
    def command(
        name: str, run: Callable[..., int | None], help: str, more: str, count: str | None = None
    ) -> argparse.ArgumentParser:
        usage = f"%(prog)s FILE.nc{' FILE.nc ...' * bool(count)} [options]"
        parser = commands.add_parser(name, help=help, description=f"{help[0].upper()}{help[1:]}. {more}", usage=usage)
        parser.add_argument("result", metavar="FILE.nc", nargs=count, help="as saved by bvpareto fit --out")
        add_flags(parser.add_argument_group("running (the seed is 0 unless given)"), RunOptions)
        parser.set_defaults(run=run, random_seed=0)
        return parser

    check = command("check", _check, "check a saved result against its data", "The status is 1 if it does not fit.")
    check.add_argument("--level", type=float, default=0.05, help="a false alarm's chance (default: %(default)s)")
    check.add_argument("--replicates", type=int, metavar="N", help="the data sets to simulate")
    add_output_flags(check, prob=False)

    risk = command("risk", _risk, "answer risk questions", "With none, it gives return levels and joint exceedances.")
    add_question_flags(risk)
    add_output_flags(risk).add_argument("--curves", metavar="FILE.csv", help="write the points of any return curves")

    compare = command("compare", _compare, "rank saved results of the same rows", "The best comes first.", "+")
    compare.add_argument("--method", default="both", help="loo, evidence or both (default: %(default)s)")
    compare.add_argument("--subsample", type=int, metavar="N", help="about how many rows LOO takes in full")
    add_output_flags(compare, prob=False)

    report = command("report", _report, "write the verdict, answers and evidence as one HTML page", "It stands alone.")
    add_question_flags(report)
    output = add_output_flags(report, json=False)
    output.add_argument("--title", metavar="TEXT", help="default: the model and its columns")
    output.add_argument("--out", metavar="FILE.html", help="default: the result's name, ending in .html")


def _check(arguments: argparse.Namespace) -> int:
    from bvpareto_bayes.analysis.checks import check
    from bvpareto_bayes.inference.storage import read_groups

    options = options_of(arguments, RunOptions) | {"level": arguments.level, "replicates": arguments.replicates}
    found = check(read_groups(arguments.result), **options)
    if arguments.json:
        words = {name: getattr(found, name) for name in ("passed", "verdict", "faults", "cautions")}
        tables = {"checks": found.table, "influence": found.influence, "sensitivity": found.sensitivity}
        print(
            to_json(words | found.table.attrs | {key: t.reset_index().to_dict("records") for key, t in tables.items()})
        )
    else:
        print(found)
    return int(not found.passed)


def _risk(arguments: argparse.Namespace) -> None:
    from bvpareto_bayes.analysis.fitted import Fitted
    from bvpareto_bayes.inference.storage import read_groups
    from bvpareto_bayes.risk.answer import laid_out
    from bvpareto_bayes.risk.asking import as_record, ask, curves_among
    from bvpareto_bayes.support.arguments import probability
    from bvpareto_bayes.support.threads import using
    from bvpareto_bayes.support.writing import write_frames

    prob, fitted = probability("--prob", arguments.prob), Fitted.of(read_groups(arguments.result))
    with using(arguments.cores, arguments.progressbar):
        answers = ask(fitted, questions_of(arguments, fitted), prob=prob, random_seed=arguments.random_seed)
    if arguments.curves:
        write_frames(curves_among(answers), arguments.curves)
    if arguments.json:
        print(to_json([as_record(answer, prob) for answer in answers]))
        return
    rows, notes = laid_out(answers, prob)
    shown = [True] * 4 + [any(row[k] for row in rows) for k in (4, 5)] + [True]
    rows = [["", "median", "lower", "upper", "predictive", "observed", "notes" * bool(notes)], *rows]
    print(aligned([list(compress(row, shown)) for row in rows]), end="\n\n")
    for i, note in enumerate(notes, 1):
        print(f"{i}. {note}")
    print(f"lower and upper bound the {100 * prob:g}% equal-tailed interval.", end=" ")
    print("predictive is for prices and capital. " * shown[4], end="")
    print("A probability or a cost is of one row, unless it says a year.")


def _compare(arguments: argparse.Namespace) -> None:
    from bvpareto_bayes.analysis.comparison import compare
    from bvpareto_bayes.inference.storage import read_groups

    paths = arguments.result
    if len(set(paths)) < max(len(paths), 2):
        raise OptionError("compare takes two or more results, each once, like: bvpareto compare plain.nc geometric.nc")
    stems = [Path(path).stem for path in paths]
    fits = dict(zip(stems if len(set(stems)) == len(stems) else paths, map(read_groups, paths), strict=True))
    with collected() as warnings:
        table = compare(
            fits, method=arguments.method, subsample=arguments.subsample, **options_of(arguments, RunOptions)
        )
    notes = list(dict.fromkeys([*warnings, *table.attrs["notes"]]))
    if arguments.json:
        print(to_json({"models": table.rename_axis("name").reset_index().to_dict("records"), "notes": notes}))
    else:
        print(format_table(table.round(3), None, digits=12), end="\n\n" if notes else "\n")
        for note in notes:
            print("note:", note)


def _report(arguments: argparse.Namespace) -> None:
    from bvpareto_bayes.analysis.fitted import Fitted
    from bvpareto_bayes.inference.storage import read_groups
    from bvpareto_bayes.reports.page import report
    from bvpareto_bayes.support.writing import check_not_inputs

    groups = read_groups(arguments.result)
    arguments.out = arguments.out or Path(arguments.result).with_suffix(".html")
    check_not_inputs([arguments.out], [arguments.result])
    questions = questions_of(arguments, Fitted.of(groups))
    options = {"prob": arguments.prob, "title": arguments.title, **options_of(arguments, RunOptions)}
    print(f"Wrote {report(groups, arguments.out, questions=questions, **options)}")
