"""The log evidence against the reference values and against quadrature."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bvpareto_bayes as bv
from bvpareto_bayes.errors import EstimateWarning, MethodError
from tests.analysis import cases

REFERENCE = Path(__file__).parents[1] / "reference"
KNOWN = [case for case in json.loads((REFERENCE / "posteriors.json").read_text()) if "log_evidence" in case]
Gamma = bv.priors.Gamma


def reference_fit(case):
    priors = {"alpha": Gamma(2, 0.5), "c": Gamma(2, 1), "theta": bv.priors.Beta(2, 2)}
    priors = {name: prior for name, prior in priors.items() if name in case["posterior"]}
    if case["data"] == "loss_alae":
        priors["sigma"] = Gamma(2, case["sigma_prior_rate"])
        data, options = "loss_alae", {"columns": ["loss", "alae"], "threshold": case["loc"]}
    else:
        data, options = pd.read_csv(REFERENCE / case["data"]), {"loc": case["loc"], "scale": case["scale"]}
    return bv.fit(data, case["family"], priors=priors, **options, **cases.RUN)


@pytest.mark.parametrize("case", KNOWN, ids=lambda case: case["data"])
def test_matches_the_reference(case):
    evidence = bv.log_evidence(reference_fit(case), random_seed=1)
    # The reference is rounded to 0.01, and has about a twentieth of the variance.
    assert abs(evidence - case["log_evidence"]) < 0.005 + 4 * evidence.error < 0.1


def test_censored_lomax_groups_match_quadrature():
    table = bv.datasets.bladder()
    times, censored = np.minimum(table["months"], 20), table["months"] > 20
    priors = {"alpha": Gamma(3, 1), "beta": Gamma(2, 40)}
    idata, exact = bv.fit_lomax(times, table["group"], censored=censored, priors=priors, **cases.RUN), 0.0
    beta = np.geomspace(1e-5, 3, 4000)
    for _, own in times.groupby(table["group"]):
        e, failed = np.log1p(np.outer(beta, own)), ~censored[own.index].to_numpy()
        count = failed.sum()
        logs = special.gammaln(3 + count) - special.gammaln(3) - (3 + count) * np.log(1 + e.sum(axis=1))
        logs += count * np.log(beta) - e[:, failed].sum(axis=1) + stats.gamma.logpdf(beta, 2, scale=1 / 40)
        exact += logs.max() + np.log(integrate.trapezoid(np.exp(logs - logs.max()), beta))
    evidence = bv.log_evidence(idata, random_seed=1)
    assert abs(evidence - exact) < 4 * evidence.error


@pytest.mark.slow
def test_an_average_has_the_mean_evidence_of_its_families_though_some_modes_give_poor_proposals():
    claims = {"columns": ["loss", "alae"], "censored": {"loss": "capped"}, **cases.RUN}
    average = bv.fit("loss_alae", "tail", **claims)
    weights, whole = bv.model_probabilities(average), bv.log_evidence(average, random_seed=1)
    best = bv.log_evidence(bv.fit("loss_alae", weights.idxmax(), **claims), random_seed=1)
    # The fit aims at an error of about 0.012 in the root of each weight.
    assert abs(np.exp((best - whole) / 2) / np.sqrt(len(weights)) - np.sqrt(weights.max())) < 4 * 0.012


def test_the_error_is_the_spread_over_seeds():
    found = [bv.log_evidence(cases.standard("block-basu"), draws=2000, random_seed=seed) for seed in range(12)]
    ratio = np.var(found, ddof=1) / np.mean([each.error**2 for each in found])
    assert stats.chi2.ppf(0.001, 11) < 11 * ratio < stats.chi2.ppf(0.999, 11)
    copied = pickle.loads(pickle.dumps(found[0]))
    assert (copied, copied.error) == (found[0], found[0].error)


def test_a_fit_that_disagrees_with_the_importance_draws_is_refused():
    idata = cases.standard("block-basu")
    with pytest.raises(MethodError, match="disagree"):
        bv.log_evidence(cases.altered(idata, alpha=3 * idata.posterior["alpha"].values), random_seed=1)


def test_tuned_priors_are_warned_of():
    idata = bv.fit(cases.rows("block-basu"), "block-basu", loc=0, scale=1, empirical_bayes=True, **cases.RUN)
    with pytest.warns(EstimateWarning, match="inflates"):
        bv.log_evidence(idata, random_seed=1)


@pytest.mark.parametrize(("prior", "message"), [("Jeffreys()", "improper"), ("PyMCPrior('gamma')", "PyMC prior")])
def test_a_prior_without_a_density_is_refused(prior, message):
    with pytest.raises(MethodError, match=message):
        bv.log_evidence(cases.with_stored_prior(cases.standard("block-basu"), prior))
