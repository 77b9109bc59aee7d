"""``bvpareto run`` and ``bvpareto study``."""

import argparse
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

from bvpareto_bayes.cli.arguments import Commands, add_flags
from bvpareto_bayes.cli.tables import format_table
from bvpareto_bayes.options import RunOptions

_OF_CASE = ["model", "rows", "stop_after", "sampler", "replications", "failed", "refused", "unconverged"]


def register(commands: Commands) -> None:
    run = commands.add_parser(
        "run", help="fit TOML specifications, in parallel", description="Fit each model's data sets."
    )
    _add_common(run)
    run.add_argument("--sampler", default="default", metavar="PROFILE", help="a TOML file, or a name in samplers/")
    run.add_argument("--data", nargs="+", metavar="FILE", help="data files, in place of the models' own")
    run.add_argument("--by", metavar="COLUMN", help="split each table into a data set for each value of this column")
    run.set_defaults(run=_run)

    study = commands.add_parser("study", help="run a simulation study", description="Simulate and fit, many times.")
    _add_common(study)
    study.add_argument(
        "--sampler", nargs="+", action="extend", metavar="PROFILE", help="TOML files, or names in samplers/"
    )
    study.add_argument("--replications", type=int, default=400, metavar="N", help="default: %(default)s")
    study.add_argument("--rows", nargs="+", type=int, metavar="N", help="sample sizes, in place of the models' own")
    study.add_argument(
        "--loss",
        nargs="+",
        action="extend",
        default=[],
        dest="losses",
        metavar="NAME=SHAPE",
        help="such as linex=0.5 or general-entropy=-0.5",
    )
    study.add_argument("--calibrate", action="store_true", help="simulation-based calibration, with rank plots")
    study.set_defaults(run=_study)


def _add_common(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("models", nargs="+", metavar="MODEL", help="a TOML file, or a name in models/")
    parser.add_argument("--out", required=True, metavar="DIR", help="the results' folder; a run resumes there")
    parser.add_argument("--prob", type=float, default=0.95, help="the intervals' probability (default: %(default)s)")
    parser.add_argument("--interval", help="for classical estimators, in place of the profile's: as in mle, or none")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's cluster")
    add_flags(parser, RunOptions)


def _run(arguments: argparse.Namespace) -> int:
    from bvpareto_bayes.batch.ledger import Ledger
    from bvpareto_bayes.batch.many import ANSWERS, SUMMARY, jobs_of, run_jobs
    from bvpareto_bayes.batch.specifications import check_interval, load_model, load_profile
    from bvpareto_bayes.batch.workers import hire

    profile = load_profile(arguments.sampler).with_interval(arguments.interval)
    check_interval(arguments.interval, profile)
    models = [load_model(model) for model in arguments.models]
    given = {key: value for key, value in (("source", arguments.data), ("by", arguments.by)) if value}
    models = [
        replace(model, data=model.data | given, simulate={} if arguments.data else model.simulate) for model in models
    ]
    ledger = Ledger(arguments.out)
    seed = ledger.seed(arguments.random_seed)
    jobs = [job for model in models for job in jobs_of(model, profile, seed)]
    statuses = Counter[str]()
    with hire(arguments.cores, None, arguments.scheduler) as workers:
        for row in run_jobs(jobs, profile.confint, ledger, workers, seed, arguments.prob, arguments.progressbar):
            statuses[row["status"]] += 1
            if row["message"]:
                kind = "error" if row["status"] == "failed" else "warning"
                print(f"{kind}: {row['dataset']}: {row['message']}", file=sys.stderr)
    counts = ", ".join(f"{statuses[status]} {status}" for status in ("ok", "unconverged", "failed"))
    print(f"{counts}. The table is {Path(arguments.out) / SUMMARY}")
    if any(model.questions for model in models):
        print(f"The answers are in {Path(arguments.out) / ANSWERS}")
    return int(statuses["failed"] > 0)


def _study(arguments: argparse.Namespace) -> int:
    from bvpareto_bayes.batch.studies import study

    options = dict(vars(arguments))  # The flags are the function's arguments.
    del options["run"]
    found = study(options.pop("models"), options.pop("sampler") or "default", **options)
    table = found.table.dropna(axis=1, how="all")
    case = [column for column in _OF_CASE if column in table]
    for keys, part in table.groupby(case, sort=False, dropna=False):
        print(", ".join(f"{name} {key}" for name, key in zip(case, keys, strict=True) if key == key))
        if "parameter" in part:
            shown = part.drop(columns=case).filter(regex="^coverage_se$|(?<!_se)$")
            print(format_table(shown.set_index("parameter"), spread=None), end="\n\n")
    if arguments.calibrate:
        print("The ranks are uniform." if found.calibrated else "The ranks are NOT uniform.")
    return int(found.failed > 0 or (arguments.calibrate and not found.calibrated))
