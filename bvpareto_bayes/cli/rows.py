"""The commands that write a table of rows: ``decluster`` and ``simulate``."""

import argparse
import shlex

from bvpareto_bayes.cli.arguments import Commands, add_flags, add_reading_flags, options_of
from bvpareto_bayes.cli.questions import setting_of
from bvpareto_bayes.options import DataOptions, RunOptions, declared
from bvpareto_bayes.questions import QUALIFIERS

_OF_EVENTS = {
    "columns": "The series, by name or position.",
    "time": None,
    "run_length": "The lull that ends an event: steps, a duration such as 3D, or auto.",
    "threshold": "The level of each series. Left out, each gets one that gives it about seven events a year.",
    "threshold_quantile": None,
    "na_values": None,
}


def register(commands: Commands) -> None:
    events = commands.add_parser(
        "decluster", help="reduce time series to the peaks of events", description="Write a row for each event."
    )
    events.add_argument("data", help="a CSV, TSV, text, xlsx, Parquet or NetCDF file")
    options = declared(DataOptions)
    add_flags(events, {name: options[name]._replace(help=x or options[name].help) for name, x in _OF_EVENTS.items()})
    events.add_argument("--on", metavar="NAME", help="The one series that makes the events.")
    events.add_argument("--lag", metavar="SPAN", help="With --on: the others give their peaks this near to its peak.")
    events.add_argument("--out", metavar="FILE", required=True, help="A CSV, TSV, xlsx or Parquet file.")
    add_reading_flags(events)
    events.set_defaults(run=_decluster)

    simulate = commands.add_parser(
        "simulate", help="write new rows from a saved result", description="Simulate rows, or years of them."
    )
    simulate.add_argument("result", metavar="FILE.nc", help="as saved by bvpareto fit --out")
    simulate.add_argument("--size", type=int, metavar="N", help="The number of rows.")
    simulate.add_argument("--years", type=int, metavar="N", help="Or the number of years.")
    add_flags(simulate, {name: QUALIFIERS[name] for name in ("rate", "at")})
    add_flags(simulate, {"random_seed": declared(RunOptions)["random_seed"]})
    simulate.add_argument("--out", metavar="FILE", required=True, help="A CSV, TSV, xlsx or Parquet file.")
    simulate.set_defaults(run=_simulate)


def _decluster(arguments: argparse.Namespace) -> None:
    from bvpareto_bayes.records.events import decluster, observed_events
    from bvpareto_bayes.support.writing import write_frames

    events = decluster(arguments.data, on=arguments.on, lag=arguments.lag, **options_of(arguments, DataOptions))
    attrs, complete = events.attrs, observed_events(events)
    write_frames([complete], arguments.out)
    levels = "; ".join(f"{name} > {level:.10g}" for name, level in attrs["threshold"].items())
    print(f"Wrote {len(complete):,} events to {arguments.out}: {levels}, with a run length of {attrs['run_length']}.")
    if len(complete) < len(events):
        print(f"{len(events) - len(complete):,} more were left out, from times when not every series was observed.")
    flags = ["--family", "tail", "--columns", *map(str, attrs["largest"])]
    flags += ["--selected", *(f"{x:.10g}" for x in attrs["threshold"].values())] * (arguments.on is None)
    flags += ["--time", "start", "--years", f"{attrs['years']:.4g}"] if "years" in attrs else []
    print(*attrs["notes"], f"To fit them: {shlex.join(['bvpareto', 'fit', arguments.out, *flags])}", sep="\n")


def _simulate(arguments: argparse.Namespace) -> None:
    from bvpareto_bayes.analysis.fitted import Fitted
    from bvpareto_bayes.inference.storage import read_groups
    from bvpareto_bayes.risk.simulation import frames
    from bvpareto_bayes.support.writing import write_frames

    fitted = Fitted.of(read_groups(arguments.result))
    at = arguments.at and setting_of(arguments.at, fitted)
    found = frames(fitted, arguments.size, arguments.years, arguments.rate, at, arguments.random_seed)
    print(f"Wrote {write_frames(found, arguments.out):,} rows to {arguments.out}")
