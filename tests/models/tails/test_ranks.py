"""Entry points and intervals that begin below a threshold, where the model has no formula."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bvpareto_bayes as bv
from benchmarks.recorded import recorded
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import MethodError, collected
from bvpareto_bayes.inference.preparing import prepare
from bvpareto_bayes.models.tails.target import _SHARP, TailTarget
from tests.models.tails.cases import RUN, of_classes
from tests.support import SIGMAS

LAW = bv.distribution("logistic", sigma=[1, 2], xi=[0.4, 0.3], tau=0.6)


def quantiles(q):
    return np.array([LAW.marginal(j).ppf(q) for j in range(2)])


def arguments(kind, rows, q=0.7, seed=0):
    return recorded(LAW, kind, rows, np.random.default_rng(seed)) | {
        "threshold": quantiles(q),
        "margins": "gpd",
        "resolution": 0,
    }


@cache
def fitted(family):
    return bv.fit(**arguments("mixed", 400), family=family, **RUN)


def test_zeta_behind_deductibles_is_the_product_limit_with_greenwoods_error():
    rng = np.random.default_rng(0)
    x, entry = rng.pareto(2, (30_000, 2)), rng.choice([0.0, 0.3, 0.8], 30_000, p=[0.05, 0.25, 0.7])
    x, entry = x[x[:, 0] > entry], entry[x[:, 0] > entry]
    found = bv.mle(x, "gaussian", truncated={"x1": entry}, threshold=1.5, margins="gpd").confint("wald").loc["zeta[x1]"]
    at_risk = np.array([np.sum((entry <= t) & (x[:, 0] > t)) for t in (0, 0.3, 0.8)])
    left = np.array([np.sum((entry <= t) & (x[:, 0] > end)) for t, end in ((0, 0.3), (0.3, 0.8), (0.8, 1.5))])
    # The prior adds 2 values to each class, which is a twentieth of the error of the least known of them.
    assert found["estimate"] == pytest.approx(np.prod(left / at_risk), abs=0.1 * found["se"])
    assert found["se"] == pytest.approx(found["estimate"] * np.sqrt(np.sum(1 / left - 1 / at_risk)), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["upper", "classes", "censored early"])
def test_records_across_a_high_threshold_leave_no_bias(kind):
    if kind == "censored early":
        x, limits = LAW.rvs(6000, 0), np.random.default_rng(1).exponential(3 * quantiles(0.8), (6000, 2))
        given = {"data": np.minimum(x, limits), "censored": x > limits, "threshold": quantiles(0.8), "margins": "gpd"}
    else:
        given = arguments(kind, 6000, 0.8)
    table = bv.mle(**given, family="logistic").confint("wald")[:7]
    truth = np.r_[0.2, 0.2, LAW.params.sigma + LAW.params.xi * quantiles(0.8), LAW.params.xi, LAW.params.tau]
    np.testing.assert_array_less(np.abs(table["estimate"] - truth), SIGMAS * table["se"])


@pytest.mark.slow
@settings(max_examples=20)
@given(
    st.sampled_from(["upper", "truncated", "mixed", "classes"]),
    st.sampled_from(["logistic", "mardia"]),
    st.floats(0.1, 0.75),
    st.integers(0, 1000),
)
def test_the_kernel_gives_the_formulas_likelihood(kind, family, q, seed):
    options = arguments(kind, 200, q, seed)
    with collected():
        model = prepare(options.pop("data"), family, options)
    target, rng = TailTarget(model, priors=False), np.random.default_rng(0)
    heights, outputs = target.evaluate(target.starts(3, rng))
    values = target.parameters(outputs, rng)
    assert np.isfinite(heights).all()
    np.testing.assert_allclose(heights, model.pointwise(model.law(values)).sum(axis=1) + of_classes(model, values))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mixed", "upper"])
def test_pymc_has_the_kernels_posterior_and_its_slope(kind, interpreted):
    options = arguments(kind, 200)
    model = prepare(options.pop("data"), "logistic", options)
    built, target = model.pymc(), TailTarget(model)
    values = model.start()
    point = {
        built.rvs_to_values[rv].name: x if (to := built.rvs_to_transforms[rv]) is None else to.forward(x).eval()
        for rv in built.free_RVs
        for x in [np.asarray(values[rv.name])]
    }
    with np.errstate(all="ignore"):
        height, slope = built.compile_logp()(point), built.compile_dlogp([built["body"]])(point)
    at, steps = target.encode(values), 1e-5 * np.eye(target.dimension)[7:]
    root = np.sqrt(values["xi"] + values["sigma"] / model.rectangles.lower.max(axis=0))
    end_jacobian = np.sum(np.log(2 * root * -np.expm1(-_SHARP * root)))
    assert height + end_jacobian == pytest.approx(target.heights(at[None])[0])
    np.testing.assert_allclose(slope, (target.heights(at + steps) - target.heights(at - steps)) / 2e-5, atol=1e-5)


@pytest.mark.slow
def test_a_fit_says_what_it_assumes_and_opens_whole(tmp_path):
    idata = fitted("tail")
    assert all(words in idata.attrs["notes"] for words in ("(`body`)", "make the likelihood approximate"))
    bv.save(idata, tmp_path / "fit.nc")
    before, after = (Fitted.of(each) for each in (idata, bv.load(tmp_path / "fit.nc")))
    np.testing.assert_array_equal(before.model.pointwise(before.law[:50]), after.model.pointwise(after.law[:50]))
    assert bv.check(idata, replicates=200, random_seed=0).passed


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["upper", "mixed"])
def test_units_and_the_order_of_the_rows_change_nothing(kind):
    options = arguments(kind, 400)
    moved = {name: options[name][::-1] for name in options.keys() & {"censored", "left_censored"}}
    moved |= {name: 1024 * options[name][::-1] for name in options.keys() & {"data", "upper", "truncated"}}
    moved["threshold"] = 1024 * options["threshold"]
    first, other = (bv.mle(**options | each, family="logistic").params for each in ({}, moved))
    for name, value in first.items():
        np.testing.assert_allclose(other[name], value * (1024 if name == "sigma" else 1), rtol=1e-4)


@pytest.mark.slow
def test_the_evidence_compares_with_a_tails_but_not_with_a_shock_familys():
    with collected():
        shocks = bv.fit(
            **arguments("mixed", 400) | {"margins": None}, family="block-basu", below="censor", loc=0, **RUN
        )
    table = bv.compare({name: fitted(name) for name in ("logistic", "inverted-logistic")}, method="evidence")
    assert table.index[0] == "logistic"
    with pytest.raises(MethodError, match="below the thresholds too"):
        bv.compare({"shocks": shocks, "tail": fitted("logistic")}, method="evidence")


@pytest.mark.slow
def test_intervals_of_an_estimate_allow_for_the_classes():
    found = bv.mle(**arguments("truncated", 500), family="logistic")
    widths = pd.DataFrame(
        {
            method: (table := found.confint(method, replicates=199, random_seed=0, cores=1))["upper"] - table["lower"]
            for method in ("wald", "profile", "percentile")
        }
    ).filter(like="zeta", axis=0)
    # The width of a 95% interval from 199 replicates has an error of 7%.
    np.testing.assert_allclose(widths, widths[["wald"] * 3], rtol=SIGMAS * 0.07)


def test_a_few_ends_below_the_threshold_need_no_classes():
    model = prepare("loss_alae", "logistic", {"columns": ["loss", "alae"], "censored": {"loss": "capped"}})
    assert list(model.parameters) == ["zeta", "sigma", "xi", "xi_step", "tau"]


@pytest.mark.slow
def test_pymcs_samplers_get_the_kernel_in_place_of_a_large_graph(interpreted):
    options = arguments("truncated", 200) | {"columns": ["a", "b"], "covariates": {"sigma": "z"}}
    data = pd.DataFrame(options.pop("data"), columns=["a", "b"]).assign(
        z=1e4 * np.random.default_rng(0).normal(size=200)
    )
    model = prepare(data, "logistic", options | {"priors": {"xi": pm.StudentT.dist(5, mu=0.3, sigma=0.2)}})
    assert "body" in model.parameters
    quick, whole = (
        (each.compile_logp()(point := each.initial_point()), each.compile_dlogp()(point))
        for each in (model.quick_pymc(), model.pymc())
    )
    assert quick[0] == pytest.approx(whole[0], rel=1e-9)
    np.testing.assert_allclose(np.sort(quick[1]), np.sort(whole[1]), rtol=1e-4, atol=1e-5)
