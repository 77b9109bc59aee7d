"""What a result is of, as plain fields and as sentences."""

import json
from typing import Any, NamedTuple

import numpy as np

from bvpareto_bayes.inference import results
from bvpareto_bayes.models.model import threshold_lines
from bvpareto_bayes.support.markup import MANY
from bvpareto_bayes.support.types import Posterior

_INNER = ("unit", "body_level", "body_spread")
"""Designs that follow from the formulas that were given."""


class Description(NamedTuple):
    fields: dict[str, Any]
    lines: list[str]


def _numbers(values: list[float]) -> str:
    if len(values) > MANY:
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
    stored = results.specification_of(idata)
    sampler = stored.pop("sampler")
    sample = (model := results.model_of(idata)).sample
    censored = int(np.sum(sample.flags & ~sample.absent))
    lines = [heading(stored)]
    if stored.get("threshold"):
        lines.append(f"threshold: {_numbers(stored['threshold'])} ({stored['below']:,} rows do not exceed it)")
    lines += threshold_lines(model)
    if sample.floor is not None:
        stored["exceedances"] = np.sum((sample.typical > sample.row_floors) & ~sample.absent, axis=0).tolist()
    designs = stored.pop("designs", {})
    stored["covariates"] = {name: designs[name]["formula"] for name in designs if name not in _INNER}
    lines += [f"covariates of {name}: {formula}" for name, formula in stored["covariates"].items()]
    if pool := model.terms.pool:
        field = f", about a field over {' and '.join(sample.kinds[j].name for j in pool.place)}" * bool(pool.place)
        lines.append(f"pooled: {', '.join(pool.coords['part'])} of {len(pool.labels):,} groups{field}")
    if "model_probabilities" in attrs:
        stored["model_probabilities"] = weights = json.loads(attrs["model_probabilities"])
        shown = (f"{family} {weight:.2f}" for family, weight in weights.items() if weight >= 0.005)
        lines.append(f"dependence weights: {', '.join(shown)}")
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
        ("sampling method {method!r}: {chains} chains of {draws:,} draws" + apart + ", seed {random_seed}").format(
            **sampler
        )
    )
    lines += [f"note: {note}" for note in stored["notes"]]
    lines += [f"APPROXIMATE: {attrs['approximation']}"] * bool(attrs["approximate"])
    lines += ["NOT CONVERGED: R-hat or the effective sample size is poor."] * (not attrs["converged"])
    verdicts = {name: bool(attrs[name]) for name in ("approximate", "converged")} | {
        "approximation": attrs["approximation"]
    }
    stored.pop("hints", None)
    return Description(stored | {"censored": censored} | sampler | verdicts, lines)
