"""``bvpareto mle``."""

import argparse

from bvpareto_bayes.cli.arguments import Commands, add_data_flags, add_flags, options_of
from bvpareto_bayes.cli.tables import format_table, to_json
from bvpareto_bayes.options import EstimatorOptions, MleOptions, RunOptions

_SOURCES = {
    "auto": "the profile likelihood, or the observed information",
    "profile": "the profile likelihood",
    "wald": "the observed information",
    "log-wald": "the observed information, on the log scale",
    "pivot": "the distribution of the minimum",
    "percentile": "a percentile bootstrap",
    "studentised": "a studentised bootstrap",
}


def register(commands: Commands) -> None:
    parser = commands.add_parser(
        "mle", help="print the maximum likelihood estimate", description="Estimate by maximum likelihood."
    )
    add_data_flags(parser)
    add_flags(parser.add_argument_group("estimation"), EstimatorOptions)
    intervals = parser.add_argument_group("intervals")
    intervals.add_argument("--interval", help=f"{', '.join(_SOURCES)} (default: auto, unless that is a bootstrap)")
    intervals.add_argument("--prob", type=float, default=0.95, help="the confidence level (default: %(default)s)")
    intervals.add_argument("--resample", default="auto", help="for a bootstrap: parametric or nonparametric")
    intervals.add_argument("--replicates", type=int, default=999, metavar="N", help="default: %(default)s")
    add_flags(intervals, RunOptions)
    parser.add_argument("--check", action="store_true", help="add the checks of fit: Kolmogorov-Smirnov and others")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    parser.set_defaults(run=_mle)


def _mle(arguments: argparse.Namespace) -> None:
    from bvpareto_bayes.inference.maximum_likelihood import mle
    from bvpareto_bayes.support.arguments import probability

    prob = probability("--prob", arguments.prob)
    result = mle(arguments.data, arguments.family, **options_of(arguments, MleOptions))
    if arguments.interval is None and arguments.resample == "auto":
        table = result.summary(prob)
    else:
        names = ("resample", "replicates", "random_seed", "cores", "progressbar")
        table = result.confint(arguments.interval or "auto", prob, **{name: getattr(arguments, name) for name in names})
    checked = None
    if arguments.check:
        from bvpareto_bayes.analysis.checks import check

        checked = check(result, random_seed=arguments.random_seed)
    if arguments.json:
        checks = {} if checked is None else {"checks": checked.table.reset_index().to_dict("records")}
        print(to_json(result.facts | table.attrs | {"summary": table.to_dict("index")} | checks))
        return
    print(result.heading, *result.thresholds, *result.notes, "", format_table(table, "se"), "", sep="\n")
    if "interval" in table.attrs:
        print(f"lower and upper are {100 * prob:g}% confidence limits, from {_SOURCES[table.attrs['interval']]}.")
    else:
        print("This estimator's confidence limits need a bootstrap: add --interval percentile.")
    if checked is not None:
        print("", checked, sep="\n")
