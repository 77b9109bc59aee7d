"""The commands that start from data or from specifications."""

import shlex
import sys
from collections import Counter
from pathlib import Path
from typing import Any

from bvpareto_bayes.cli.arguments import JSON, LOSS, MODEL, PROB, READING, RUNNING, command
from bvpareto_bayes.cli.output import format_table, print_json, print_summary
from bvpareto_bayes.options import EstimatorOptions, Option, PriorOptions, SamplerOptions, declared

_SOURCES = {
    "auto": "the profile likelihood, or the observed information",
    "profile": "the profile likelihood",
    "wald": "the observed information",
    "log-wald": "the observed information, on the log scale",
    "pivot": "the distribution of the minimum",
    "percentile": "a percentile bootstrap",
    "studentised": "a studentised bootstrap",
}
_BOOTSTRAP = RUNNING | {
    "resample": Option("For a bootstrap: parametric or nonparametric.", "text"),
    "replicates": Option("A bootstrap's samples.", "integer", default=999),
}
_BATCH = {
    "out": Option("The results' folder; a run resumes there.", "text", metavar="DIR"),
    "interval": Option("For classical estimators, in place of the profile's: as in mle, or none.", "text"),
    "scheduler": Option("Run on this Dask scheduler's cluster.", "text", metavar="ADDRESS"),
    **PROB,
    **RUNNING,
}
_OF_CASE = ["model", "rows", "stop_after", "sampler", "replications", "failed", "refused", "unconverged"]


@command(
    "sample a posterior and print its summary",
    model=MODEL,
    reading=READING,
    sampling=declared(PriorOptions) | declared(SamplerOptions),
    output=PROB | JSON | LOSS | {"out": Option("Save the result.", "text", metavar="FILE.nc")},
)
def _fit(data: str, out: str = "", **options: Any) -> None:
    from bvpareto_bayes.inference.fitting import fit_groups
    from bvpareto_bayes.inference.storage import save

    output = {name: options.pop(name) for name in ("prob", "json", "loss") if name in options}
    groups = fit_groups(data, **options)
    if out:
        save(groups, out)
    print_summary(groups, **output)
    if out and sys.stderr.isatty():
        print(f"Saved. Next: bvpareto check {out}", file=sys.stderr)


@command(
    "print the maximum likelihood estimate",
    model=MODEL,
    reading=READING,
    estimation={name: x for name, x in declared(EstimatorOptions).items() if name not in RUNNING},
    intervals={"interval": Option(f"{', '.join(_SOURCES)}. Default: auto, unless that is a bootstrap.", "text")}
    | _BOOTSTRAP,
    output=PROB | JSON | {"check": Option("Add the checks of fit: Kolmogorov-Smirnov and others.", "switch")},
)
def _mle(
    data: str, interval: str = "", prob: float = 0.95, check: bool = False, json: bool = False, **options: Any
) -> None:
    from bvpareto_bayes.inference.maximum_likelihood import mle

    bootstrap = {name: options.pop(name) for name in _BOOTSTRAP if name in options}
    result, checked = mle(data, progressbar=bootstrap.get("progressbar", True), **options), None
    if interval or "resample" in bootstrap:
        table = result.confint(interval or "auto", prob, **bootstrap)
    else:
        table = result.summary(prob)
    facts = result.facts | table.attrs | {"summary": table.to_dict("index")}
    if check:
        from bvpareto_bayes.analysis import checks

        checked = checks.check(result, random_seed=bootstrap.get("random_seed"))
        facts["checks"] = checked.table
    if json:
        print_json(facts)
        return
    print(result.heading, *result.thresholds, *result.notes, "", format_table(table, "se"), "", sep="\n")
    if "interval" in table.attrs:
        print(f"lower and upper are {100 * prob:g}% confidence limits, from {_SOURCES[table.attrs['interval']]}.")
    else:
        print("This estimator's confidence limits need a bootstrap: add --interval percentile.")
    if checked:
        print("", checked, sep="\n")


@command(
    "reduce time series to the peaks of events",
    events={name: MODEL[name] for name in ("time", "threshold_quantile", "na_values")}
    | {
        "columns": Option("The series, by name or position.", "names"),
        "run_length": Option("The lull that ends an event: steps, a duration such as 3D, or auto.", "span"),
        "threshold": Option("The level of each series. Left out, each has about seven events a year.", "numbers"),
        "on": Option("The one series that makes the events.", "text"),
        "lag": Option("With --on: the others give their peaks this near to its peak.", "span"),
        "out": Option("A CSV, TSV, xlsx or Parquet file.", "text", metavar="FILE"),
    },
    reading=READING,
)
def _decluster(data: str, out: str, **options: Any) -> None:
    from bvpareto_bayes.records.time.events import decluster, observed_events
    from bvpareto_bayes.support.writing import write_frames

    events = decluster(data, **options)
    attrs, count = events.attrs, write_frames([observed_events(events)], out)
    levels = "; ".join(f"{name} > {level:.10g}" for name, level in attrs["threshold"].items())
    print(f"Wrote {count:,} events to {out}: {levels}, with a run length of {attrs['run_length']}.")
    if count < len(events):
        print(f"{len(events) - count:,} more were left out, from times when not every series was observed.")
    words = ["bvpareto", "fit", out, "--family", "tail", "--columns", *map(str, attrs["largest"])]
    if "on" not in options:
        words += ["--selected", *(f"{x:.10g}" for x in attrs["threshold"].values())]
    if "years" in attrs:
        words += ["--time", "start", "--years", f"{attrs['years']:.4g}"]
    print(*attrs["notes"], f"To fit them: {shlex.join(words)}", sep="\n")


@command(
    "fit TOML specifications, in parallel",
    fits={
        "sampler": Option("A TOML file, or a name in samplers/.", "text", metavar="PROFILE"),
        "data": Option("Data files, in place of the models' own.", "names", metavar="FILE"),
        "by": Option("Split each table into a data set for each value of this column.", "text", metavar="COLUMN"),
    },
    running=_BATCH,
)
def _run(models: list[str], out: str, sampler: str = "default", **options: Any) -> bool:
    from bvpareto_bayes.batch.many import ANSWERS, SUMMARY, run_specifications

    statuses = Counter[str]()
    for row in run_specifications(models, sampler, out=out, **options):
        statuses[row["status"]] += 1
        if row["message"]:
            kind = "error" if row["status"] == "failed" else "warning"
            print(f"{kind}: {row['dataset']}: {row['message']}", file=sys.stderr)
    counts = ", ".join(f"{statuses[status]} {status}" for status in ("ok", "unconverged", "failed"))
    print(f"{counts}. The table is {Path(out, SUMMARY)}")
    if Path(out, ANSWERS).exists():
        print(f"The answers are in {Path(out, ANSWERS)}")
    return statuses["failed"] > 0


@command(
    "simulate and fit, many times",
    study={
        "sampler": Option("TOML files, or names in samplers/.", "list", metavar="PROFILE"),
        "replications": Option("The data sets of each model.", "integer", default=400),
        "rows": Option("Sample sizes, in place of the models' own.", "integers"),
        "calibrate": Option("Simulation-based calibration, with rank plots.", "switch"),
        **LOSS,
    },
    running=_BATCH,
)
def _study(models: list[str], out: str, **options: Any) -> bool:
    from bvpareto_bayes.batch.studies import study

    found = study(models, out=out, losses=options.pop("loss", ()), **options)
    table = found.table.dropna(axis=1, how="all")
    case = [column for column in _OF_CASE if column in table]
    for keys, part in table.groupby(case, sort=False, dropna=False):
        print(", ".join(f"{name} {key}" for name, key in zip(case, keys, strict=True) if key == key))
        if "parameter" in part:
            shown = part.drop(columns=case).filter(regex="^coverage_se$|(?<!_se)$")
            print(format_table(shown.set_index("parameter")), end="\n\n")
    if "calibrate" in options:
        print("The ranks are uniform." if found.calibrated else "The ranks are NOT uniform.")
        return found.failed > 0 or not found.calibrated
    return found.failed > 0
