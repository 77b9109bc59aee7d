"""Reference cases, example distributions, and comparisons whose tolerances come from Monte Carlo error."""

import json
from pathlib import Path

import numpy as np

import bvpareto_bayes as bv
from bvpareto_bayes.models.shocks.family import FAMILIES
from bvpareto_bayes.samplers import diagnostics

REFERENCE = Path(__file__).parent / "reference"
DENSITIES = json.loads((REFERENCE / "densities.json").read_text())
POSTERIORS = {
    case["data"].removesuffix(".csv"): case for case in json.loads((REFERENCE / "posteriors.json").read_text())
}
CLAIMS = {"data": "loss_alae", "family": "block-basu", "columns": ["loss", "alae"], "threshold": [25_000, 10_000]}
SIGMAS = 4.5
"""A right answer is further off once in 150,000 comparisons."""

SHAPES = [*((name, 2) for name in FAMILIES), ("marshall-olkin", 4), ("block-basu", 4)]


def example(family, margins=2, alpha=(1.7, 1.2, 0.4, 1.0, 2.0), **changes):
    extras = {name: {"theta": 0.3, "c": 1.3}[name] for name in FAMILIES[family].extras}
    parameters = {"mu": [1, -2, 0, 3][:margins], "sigma": [0.5, 4, 1, 2][:margins], **extras}
    return bv.distribution(family, alpha[: margins + 1], **parameters | changes)


def reference_arguments(name):
    case, priors = POSTERIORS[name], bv.priors
    known = {"alpha": priors.Gamma(2, 0.5), "mu": priors.Flat(), "theta": priors.Beta(2, 2), "c": priors.Gamma(2, 1)}
    known["sigma"] = priors.Gamma(2, case.get("sigma_prior_rate", 1))
    data = (
        CLAIMS
        if name == "loss_alae"
        else {"data": REFERENCE / case["data"], "loc": case["loc"], "scale": case["scale"]}
    )
    return data | {"family": case["family"], "priors": {key: known[key] for key in case["posterior"]}}


def assert_matches_reference(idata, name):
    for parameter, expected in POSTERIORS[name]["posterior"].items():
        draws = idata["posterior"][parameter].values.reshape(-1, len(expected["mean"]))
        np.testing.assert_array_less(np.abs(draws.mean(axis=0) - expected["mean"]) / expected["sd"], 0.1)
        np.testing.assert_allclose(draws.std(axis=0), expected["sd"], rtol=0.1)


def assert_mean(draws, expected):
    """``draws`` are by (chain, draw); independent ones may be a vector."""
    draws = np.atleast_2d(draws).astype(float)
    assert abs(draws.mean() - expected) <= SIGMAS * diagnostics.mcse(draws), (draws.mean(), expected)


def assert_same_posterior(first, second, scale=1.0, shift=0.0):
    """Each mean of summary ``second`` is that of ``first``, times ``scale`` plus ``shift``."""
    gap = second["mean"].to_numpy() - (first["mean"].to_numpy() * scale + shift)
    np.testing.assert_array_less(
        np.abs(gap), SIGMAS * np.hypot(first["mcse"].to_numpy() * scale, second["mcse"].to_numpy())
    )


def assert_recovers(idata, law):
    """The truth lies within the posterior, on the log scale for the skewed positive parameters."""
    for name, variable in idata["posterior"].data_vars.items():
        draws, truth = variable.values, getattr(law.params, name)
        draws, truth = (draws, truth) if name == "mu" else (np.log(draws), np.log(truth))
        np.testing.assert_array_less(np.abs(draws.mean(axis=(0, 1)) - truth), SIGMAS * draws.std(axis=(0, 1)))
