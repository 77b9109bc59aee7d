"""``bvpareto report``."""

import argparse
from pathlib import Path

from bvpareto_bayes.cli.arguments import Commands, check_output


def register(commands: Commands) -> None:
    report = commands.add_parser(
        "report",
        help="write a saved result's summary, checks and plots as one HTML page",
        description="Write one self-contained HTML page about a result.",
    )
    report.add_argument("result", metavar="FILE.nc")
    report.add_argument("--out", metavar="FILE.html", help="default: the result's name, ending in .html")
    report.add_argument("--prob", type=float, default=0.95, help="the intervals' probability (default: %(default)s)")
    report.add_argument(
        "--seed", "--random-seed", type=int, default=0, metavar="N", help="for the checks (default: %(default)s)"
    )
    report.set_defaults(run=_report)


def _report(arguments: argparse.Namespace) -> None:
    from bvpareto_bayes.inference.storage import read_groups
    from bvpareto_bayes.reports.page import report

    groups = read_groups(arguments.result)
    out = arguments.out or str(Path(arguments.result).with_suffix(".html"))
    check_output(out, arguments.result)
    print(f"Wrote {report(groups, out, prob=arguments.prob, random_seed=arguments.seed)}")
