import _thread
import signal
import threading

import numpy as np
import pytest

import bvpareto_bayes as bv
from bvpareto_bayes.errors import ConvergenceWarning, InputError
from bvpareto_bayes.inference import results
from bvpareto_bayes.models.shocks.family import FAMILIES
from tests.support import CLAIMS, assert_recovers, assert_same_posterior, example

UNTIED, TIED = (example(family, mu=0, sigma=1).rvs(200, 0) for family in ("block-basu", "marshall-olkin"))


@pytest.mark.parametrize("censored", [None, {"loss": "capped"}])
def test_the_claims_converge_with_default_settings(censored):
    idata = bv.fit(**CLAIMS | {"family": "auto"}, scale="estimate", censored=censored, random_seed=1)
    table = bv.summary(idata)
    assert table["r_hat"].max() < 1.01
    assert table[["ess_bulk", "ess_tail"]].min().min() > 1000
    assert table.index.tolist() == ["alpha[common]", "alpha[loss]", "alpha[alae]", "sigma[loss]", "sigma[alae]"]
    assert idata["observed_data"].sizes["row"] == 256
    assert "chose block-basu" in idata.attrs["notes"]


@pytest.mark.parametrize("options", [{"scale": "shared"}, {}, {"resolution": 0.01}])
def test_the_retinopathy_data_converge_with_censoring_and_ties(options):
    flags = {eye: f"{eye}_censored" for eye in ("treated", "untreated")}
    idata = bv.fit("retinopathy", censored=flags, loc=0, random_seed=1, **options)
    assert idata.attrs["family"] == "marshall-olkin"
    assert bv.summary(idata)["r_hat"].max() < 1.01
    alpha = idata["posterior"]["alpha"]
    assert (alpha.sel(shock="treated") < alpha.sel(shock="untreated")).mean() > 0.99


@pytest.mark.parametrize(
    ("family", "margins"), [*((name, 2) for name in FAMILIES), ("marshall-olkin", 3), ("block-basu", 3)]
)
def test_unknown_margins_are_recovered(family, margins):
    law = example(family, margins)
    assert_recovers(bv.fit(law.rvs(1000, 1), family, loc="estimate", scale="estimate", draws=2000, random_seed=1), law)


@pytest.mark.parametrize("family", ["marshall-olkin", "block-basu"])
def test_twelve_margins_are_recovered(family):
    law = bv.distribution(family, np.linspace(0.5, 2, 13))
    assert_recovers(bv.fit(law.rvs(500, 1), family, loc=0, scale=1, random_seed=1), law)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_rounded_and_censored_rows_are_recovered(family):
    law, rng = example(family), np.random.default_rng(2)
    x, limits = law.rvs(400, rng), law.params.mu + law.params.sigma * rng.exponential(2, (400, 2))
    recorded = np.where(x > limits, limits, np.round(x, 2))
    idata = bv.fit(recorded, family, loc=[1, -2], scale="estimate", resolution=0.01, censored=x > limits, random_seed=1)
    assert_recovers(idata, law)


@pytest.mark.parametrize("family", ["marshall-olkin", "block-basu"])
def test_units_and_order_change_the_posterior_only_as_they_must(family):
    x = example(family).rvs(400, 3)
    table, scale, shift = (
        bv.summary(bv.fit(x, family, draws=2000, random_seed=1)),
        np.array([1e6, 1e-3]),
        np.array([-4e6, 17.0]),
    )
    moved = bv.summary(bv.fit(x * scale + shift, family, draws=2000, random_seed=2))
    assert_same_posterior(table, moved, np.r_[1, 1, 1, scale, scale], np.r_[0, 0, 0, shift, 0, 0])
    assert_same_posterior(
        table, bv.summary(bv.fit(x[::-1, ::-1], family, draws=2000, random_seed=3)).iloc[[0, 2, 1, 4, 3, 6, 5]]
    )


def test_one_seed_gives_one_result_on_any_cores_and_is_kept():
    first = bv.fit(UNTIED, cores=1, random_seed=np.random.default_rng(5))
    again = bv.fit(UNTIED, cores=3, random_seed=int(first.attrs["random_seed"]))
    np.testing.assert_array_equal(first["posterior"]["sigma"], again["posterior"]["sigma"])
    assert not np.array_equal(*first["posterior"]["sigma"].values[:2])


@pytest.mark.slow
def test_ctrl_c_stops_a_long_run(request):
    x = example("block-basu").rvs(200_000, 0)
    bv.fit(UNTIED, random_seed=1)
    # A shell starts its background jobs with this signal ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    threading.Timer(1.0, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        bv.fit(x, "block-basu", tune=30_000)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("ThreadPoolExecutor")]


@pytest.mark.parametrize(("draws", "tune", "chains"), [(20, 0, 4), (1, 3, 1), (30, 30, 1)])
def test_short_runs_warn_plainly(draws, tune, chains):
    with pytest.warns(ConvergenceWarning, match="Do not trust"):
        idata = bv.fit(UNTIED, "block-basu", draws=draws, tune=tune, chains=chains, random_seed=1)
    assert idata["posterior"]["alpha"].shape == (chains, draws, 3)
    assert not idata.attrs["converged"]


def test_thresholds_keep_whole_rows_and_leave_the_input_alone():
    x = np.r_[UNTIED, [[np.nan, 5.0]]]
    before, levels = x.copy(), np.quantile(UNTIED, 0.3, axis=0)
    problem = results.model_of(bv.fit(x, threshold_quantile=0.3, scale="shared", missing="drop", random_seed=1))
    np.testing.assert_array_equal(problem.sample.values, UNTIED[(levels < UNTIED).all(axis=1)])
    np.testing.assert_array_equal(problem.loc, levels)
    np.testing.assert_array_equal(x, before)
    assert x.flags.writeable


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (UNTIED[:3], {}, "Too few rows: 3"),
        (UNTIED, {"threshold": 1e9}, "Lower the threshold"),
        (np.c_[UNTIED[:, 0], np.ones(200)], {}, "'x2' is constant"),
        (np.r_[UNTIED, [[np.inf, 1]]], {}, "row 200"),
        (UNTIED, {"loc": [0, 0.1]}, r"'x2' has the value .* in row \d+, below the fixed location"),
        (np.r_[TIED, [[0, 1]]], {"family": "burr3"}, "at the fixed location"),
        (TIED, {"family": "block-basu", "loc": 0, "scale": 1}, "exact ties.*marshall-olkin"),
        (UNTIED, {"family": "marshall-olkin"}, "no tie line.*block-basu.*resolution=.*marginal"),
        (UNTIED, {"family": "marshall-olkin", "loc": 0, "scale": 1}, "no ties on the tie line"),
        (UNTIED, {"family": "blockbasu"}, "Did you mean 'block-basu'"),
        (UNTIED, {"method": "gibbs"}, "Unknown method"),
        (UNTIED, {"priors": {"alfa": "Flat()"}}, "Did you mean 'alpha'"),
        (UNTIED, {"priors": {"alpha": "Gama(1, 1)"}}, "Unknown prior 'Gama'"),
        (UNTIED, {"priors": {"alpha": "Gamma(1"}}, "Cannot read the prior"),
        (UNTIED, {"priors": {"alpha": ["Flat()"] * 2}}, "3 component"),
        (UNTIED, {"priors": {"alpha": "Beta(1, 1)"}}, "no prior for alpha"),
        (UNTIED, {"priors": {"alpha": "Flat()", "sigma": "Flat()"}}, "improper"),
        (UNTIED, {"priors": {"theta": "Beta(1, 1)"}}, "does not apply"),
        (UNTIED, {"loc": 0, "priors": {"mu": "Flat()"}}, "does not apply"),
        (UNTIED, {"loc": "shared"}, "loc must be numbers or 'estimate'"),
        (UNTIED, {"scale": [1, -1]}, "positive"),
        (np.random.default_rng(0).pareto(2, (400, 3)), {"loc": 0, "threshold": 0.1}, "below the threshold"),
        (UNTIED, {"method": "nuts"}, "smooth"),
        (UNTIED, {"method": "marginal", "loc": 0, "scale": 1}, "both are fixed"),
        (UNTIED, {"censored": np.ones((200, 2), dtype=bool)}, "Every value"),
        (np.c_[UNTIED, TIED], {"resolution": 0.1}, "two columns"),
        (np.c_[UNTIED, TIED], {"family": "burr3"}, "exactly 2"),
        (UNTIED[:, 0], {}, r"2 to 12 columns \(margins\), not 1"),
        (UNTIED, {"draws": 10**9}, "at most"),
        (UNTIED, {"draws": 0}, "draws must be"),
        (UNTIED, {"random_seed": "x"}, "random_seed"),
        (np.broadcast_to(1.0, (10**10, 2)), {}, "rows"),
    ],
)
def test_bad_input_names_its_cause(data, options, message):
    with pytest.raises(InputError, match=message):
        bv.fit(data, **{"below": "drop"} | options)
