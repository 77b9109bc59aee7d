"""What a result is of, as plain fields and as sentences."""

import json
from typing import Any, NamedTuple

import numpy as np

from bvpareto_bayes.inference import results
from bvpareto_bayes.support.markup import MANY
from bvpareto_bayes.support.types import Posterior

_INNER = ("unit", "body_level", "body_spread")
"""Designs that follow from the formulas that were given."""


class Description(NamedTuple):
    fields: dict[str, Any]
    lines: list[str]


_LABELS = {
    "selected": "events, selected by any column above",
    "threshold": "threshold",
    "below": "rows that do not exceed it",
    "loc": "fixed loc",
    "scale": "fixed scale",
    "resolution": "rounded to",
    "censored": "censored values",
    "left_censored": "left-censored values",
    "intervals": "intervals",
    "absent": "missing values",
    "truncated": "rows with an entry point",
}


def _numbers(given: float | list[float]) -> str:
    if len(values := np.ravel(given)) > MANY:
        return f"{min(values):,.10g} to {max(values):,.10g}, by column"
    return ", ".join(f"{value:,.10g}" for value in values)


def heading(stored: dict[str, Any]) -> str:
    """What was fitted, and to how many rows, from a result's specification."""
    kind = "groups" if "groups" in stored else "columns"
    names = stored[kind]
    listed = ", ".join(names) if len(names) <= MANY else f"{len(names)} {kind}, {names[0]} to {names[-1]}"
    return f"{stored['family']} fitted to {stored['rows']:,} rows of {listed}"


def describe(idata: Posterior) -> Description:
    """The model, the rows and the sampler behind a result. One from ``pm.sample`` has nothing to say."""
    attrs = results.attributes_of(idata)
    if "specification" not in attrs:
        return Description({}, [])
    fields, model = results.specification_of(idata), results.model_of(idata)
    sample, designs = model.sample, fields.pop("designs", {})
    fields.pop("hints", None)
    fields |= fields.pop("sampler") | {
        "covariates": {name: designs[name]["formula"] for name in designs if name not in _INNER},
        "censored": np.sum(sample.flags & ~sample.absent),
        "left_censored": np.sum(sample.mark("left_censored") & ~sample.absent),
        "intervals": np.sum(sample.mark("upper") > -np.inf),
        "absent": np.sum(sample.absent),
        "truncated": np.sum(np.isfinite(sample.mark("truncated")).any(axis=1)),
        "approximate": bool(attrs["approximate"]),
        "approximation": attrs["approximation"],
        "converged": bool(attrs["converged"]),
    }
    lines = [heading(fields), *model.threshold_lines()]
    lines += [f"{label}: {_numbers(fields[name])}" for name, label in _LABELS.items() if fields.get(name)]
    lines += [f"covariates of {name}: {formula}" for name, formula in fields["covariates"].items()]
    if sample.floor is not None:
        fields["exceedances"] = np.sum(sample.exceeding, axis=0)
    if pool := model.terms.pool:
        field = f", about a field over {' and '.join(sample.kinds[j].name for j in pool.place)}" * bool(pool.place)
        lines.append(f"pooled: {', '.join(pool.coords['part'])} of {len(pool.labels):,} groups{field}")
    if "model_probabilities" in attrs:
        fields["model_probabilities"] = weights = json.loads(attrs["model_probabilities"])
        shown = (f"{family} {weight:.2f}" for family, weight in weights.items() if weight >= 0.005)
        lines.append(f"dependence weights: {', '.join(shown)}")
    apart = ", {thin} sweeps apart" * (fields.get("thin", 1) > 1)
    run = "sampling method {method!r}: {chains} chains of {draws:,} draws" + apart + ", seed {random_seed}"
    lines += [run.format(**fields), *(f"note: {note}" for note in model.notes)]
    if fields["approximate"]:
        lines.append(f"APPROXIMATE: {attrs['approximation']}")
    if not fields["converged"]:
        lines.append("NOT CONVERGED: R-hat or the effective sample size is poor.")
    return Description(fields, lines)
