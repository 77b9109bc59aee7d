"""What a result is of, as plain fields and as sentences."""

import json
from typing import Any, NamedTuple

import numpy as np

from bvpareto_bayes.inference import results
from bvpareto_bayes.support.types import Posterior


class Description(NamedTuple):
    fields: dict[str, Any]
    lines: list[str]


def _numbers(values: list[float]) -> str:
    return ", ".join(f"{value:,.10g}" for value in values)


def describe(idata: Posterior) -> Description:
    """The model, the rows and the sampler behind a result. One from ``pm.sample`` has nothing to say."""
    groups = results.checked_groups(idata)
    attrs = results.attributes_of(idata)
    if "specification" not in attrs:
        return Description({}, [])
    stored = results.specification_of(idata)
    sampler, rows = stored.pop("sampler"), groups["observed_data"].sizes["row"]
    sample = results.model_of(idata).sample
    censored = int(np.sum(sample.flags & ~sample.absent))
    names = stored.get("groups") or stored["columns"]
    lines = [f"{stored['family']} fitted to {rows:,} rows of {', '.join(names)}"]
    if stored.get("threshold"):
        lines.append(f"threshold: {_numbers(stored['threshold'])} ({stored['below']:,} rows do not exceed it)")
    if stored.get("floor"):
        above = (groups["observed_data"].to_dataarray()[0] > stored["floor"]).sum("row").values
        levels = zip(names, stored["floor"], above, strict=True)
        lines.append(f"threshold: {'; '.join(f'{name} > {level:,.10g} ({n:,} rows)' for name, level, n in levels)}")
    stored["covariates"] = {name: design["formula"] for name, design in stored.pop("designs", {}).items()}
    lines += [f"covariates of {name}: {formula}" for name, formula in stored["covariates"].items()]
    if "model_probabilities" in attrs:
        stored["model_probabilities"] = weights = json.loads(attrs["model_probabilities"])
        lines.append(f"dependence weights: {', '.join(f'{family} {weight:.2f}' for family, weight in weights.items())}")
    labels = {
        "selected": "events, selected by any column above",
        "loc": "fixed loc",
        "scale": "fixed scale",
        "resolution": "rounded to",
    }
    lines += [f"{label}: {_numbers(stored[name])}" for name, label in labels.items() if stored.get(name)]
    counts = {
        "censored values": censored,
        "left-censored values": np.sum(sample.mark("left_censored") & ~sample.absent),
        "intervals": np.sum(sample.mark("upper") > -np.inf),
        "missing values": np.sum(sample.absent),
        "rows with an entry point": np.sum(np.isfinite(sample.mark("truncated")).any(axis=1)),
    }
    lines += [f"{label}: {count:,}" for label, count in counts.items() if count]
    apart = ", {thin} sweeps apart" * (sampler.get("thin", 1) > 1)
    lines.append(
        ("sampler {method}: {chains} chains of {draws:,} draws" + apart + ", seed {random_seed}").format(**sampler)
    )
    lines += [f"note: {note}" for note in stored["notes"]]
    lines += [f"APPROXIMATE: {attrs['approximation']}"] * bool(attrs["approximate"])
    lines += ["NOT CONVERGED: R-hat or the effective sample size is poor."] * (not attrs["converged"])
    verdicts = {name: bool(attrs[name]) for name in ("approximate", "converged")} | {
        "approximation": attrs["approximation"]
    }
    stored.pop("hints", None)
    return Description(stored | {"rows": rows, "censored": censored} | sampler | verdicts, lines)
