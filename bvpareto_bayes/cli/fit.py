"""``bvpareto fit`` and ``bvpareto summary``."""

import argparse
import sys
import textwrap

from bvpareto_bayes.cli.arguments import (
    Commands,
    Flags,
    add_data_flags,
    add_flags,
    add_output_flags,
    options_of,
)
from bvpareto_bayes.cli.tables import format_table, to_json
from bvpareto_bayes.options import DataOptions, FitOptions
from bvpareto_bayes.support.types import Posterior

_MEANINGS = {
    "alpha": "a shock's rate or a Lomax shape",
    "mu": "a location",
    "zeta": "the chance of exceeding the threshold",
    "sigma": "a scale",
    "xi": "the tail's shape, heavy above 0",
    "xi_step": "its change further out",
    "tau": "Kendall's tau",
    "yearly_rate": "the events in a year",
}


def register(commands: Commands) -> None:
    fit = commands.add_parser("fit", help="sample a posterior and print its summary", description="Sample a posterior.")
    add_data_flags(fit)
    sampling = fit.add_argument_group("priors and sampling")
    add_flags(sampling, FitOptions, without=DataOptions)
    _add_output_flags(fit).add_argument("--out", metavar="FILE.nc", help="save the result")
    fit.set_defaults(run=_fit)

    summary = commands.add_parser("summary", help="print a saved result's summary", description="Summarise a result.")
    summary.add_argument("result", metavar="FILE.nc")
    _add_output_flags(summary)
    summary.set_defaults(run=_summary)


def _add_output_flags(parser: argparse.ArgumentParser) -> Flags:
    output = add_output_flags(parser)
    losses = "add the Bayes estimates under linex=SHAPE or general-entropy=SHAPE"
    output.add_argument("--loss", nargs="+", action="extend", default=[], metavar="NAME=SHAPE", help=losses)
    return output


def _fit(arguments: argparse.Namespace) -> None:
    from bvpareto_bayes.inference.fitting import fit_groups
    from bvpareto_bayes.inference.storage import save
    from bvpareto_bayes.support.arguments import probability

    probability("--prob", arguments.prob)
    groups = fit_groups(arguments.data, arguments.family, **options_of(arguments, FitOptions))
    if arguments.out:
        save(groups, arguments.out)
    _show(groups, arguments)
    if arguments.out and sys.stderr.isatty():
        print(f"Saved. Next: bvpareto check {arguments.out}", file=sys.stderr)


def _summary(arguments: argparse.Namespace) -> None:
    from bvpareto_bayes.inference.storage import read_groups

    _show(read_groups(arguments.result), arguments)


def _show(groups: Posterior, arguments: argparse.Namespace) -> None:
    from bvpareto_bayes.analysis.description import describe
    from bvpareto_bayes.analysis.losses import Loss, bayes_estimate
    from bvpareto_bayes.analysis.summaries import headline, summary

    table, facts = summary(groups, arguments.prob), describe(groups)
    for loss in map(Loss.parse, arguments.loss):
        table[str(loss)] = bayes_estimate(groups, loss.name, shape=loss.shape)
    if arguments.json:
        print(to_json(facts.fields | {"prob": arguments.prob, "summary": table.to_dict("index")}))
        return
    table, rest = headline(table)
    print(*facts.lines, "", format_table(table), *(f"{each} --json has them." for each in rest), "", sep="\n")
    if meanings := [
        f"{name}, {words}" for name, words in _MEANINGS.items() if f"\n{name}" in "\n".join(["", *table.index])
    ]:
        print(textwrap.fill(f"The parameters: {'; '.join(meanings)}.", 110))
    print(f"eti and hpd are the {100 * arguments.prob:g}% equal-tailed and highest-density intervals.")
