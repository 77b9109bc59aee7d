"""``bvpareto fit`` and ``bvpareto summary``."""

import argparse
from typing import Any

from bvpareto_bayes.cli.arguments import add_data_flags, add_run_flags, check_output, data_options, pairs
from bvpareto_bayes.cli.tables import format_table, to_json


def register(commands: Any) -> None:
    fit = commands.add_parser("fit", help="sample a posterior and print its summary", description="Sample a posterior.")
    add_data_flags(fit)
    sampling = fit.add_argument_group("priors and sampling")
    sampling.add_argument(
        "--prior",
        "--priors",
        nargs="+",
        action="extend",
        metavar="NAME=PRIOR",
        help="such as 'alpha=Gamma(shape=2, rate=0.5)'",
    )
    sampling.add_argument("--empirical-bayes", action="store_true", help="tune the priors to the data (approximate)")
    sampling.add_argument(
        "--method",
        default="auto",
        help="auto, collapsed, step-out, discontinuous, importance, nuts; marginal or lindley (approximate)",
    )
    for name, default in (("draws", 1000), ("tune", 1000), ("chains", 4)):
        sampling.add_argument(f"--{name}", type=int, default=default, metavar="N", help="default: %(default)s")
    add_run_flags(sampling)
    _add_output_flags(fit).add_argument("--out", metavar="FILE.nc", help="save the result")
    fit.set_defaults(run=_fit)

    summary = commands.add_parser("summary", help="print a saved result's summary", description="Summarise a result.")
    summary.add_argument("result", metavar="FILE.nc")
    _add_output_flags(summary)
    summary.set_defaults(run=_summary)


def _add_output_flags(parser: argparse.ArgumentParser) -> Any:
    output = parser.add_argument_group("output")
    output.add_argument("--prob", type=float, default=0.95, help="the intervals' probability (default: %(default)s)")
    output.add_argument("--json", action="store_true", help="print JSON in place of the table")
    return output


def _fit(arguments: argparse.Namespace) -> None:
    from bvpareto_bayes.inference.fitting import fit_groups
    from bvpareto_bayes.inference.storage import save
    from bvpareto_bayes.support.arguments import probability

    probability("--prob", arguments.prob)
    check_output(arguments.out, arguments.data)
    names = ("method", "empirical_bayes", "draws", "tune", "chains", "cores", "random_seed", "progressbar")
    priors = pairs("--prior", arguments.prior, "'alpha=Gamma(shape=2, rate=0.5)'")
    options = data_options(arguments) | {name: getattr(arguments, name) for name in names}
    groups = fit_groups(arguments.data, arguments.family, priors=priors, **options)
    if arguments.out:
        save(groups, arguments.out)
    _show(groups, arguments)


def _summary(arguments: argparse.Namespace) -> None:
    from bvpareto_bayes.inference.storage import read_groups

    _show(read_groups(arguments.result), arguments)


def _show(groups: Any, arguments: argparse.Namespace) -> None:
    from bvpareto_bayes.analysis.description import describe
    from bvpareto_bayes.analysis.summaries import summary

    table, facts = summary(groups, arguments.prob), describe(groups)
    if arguments.json:
        print(to_json(facts.fields | {"prob": arguments.prob, "summary": table.to_dict("index")}))
        return
    print(*facts.lines, "", format_table(table), "", sep="\n")
    print(f"eti and hpd are the {100 * arguments.prob:g}% equal-tailed and highest-density intervals.")
