"""Events that were kept because some column was high."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bvpareto_bayes as bv
from benchmarks import effects
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import DataError, InputError, MethodError, OptionError
from bvpareto_bayes.inference.preparing import prepare
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.records.selection import with_selection
from tests.models.tails.cases import RUN
from tests.models.tails.test_answers import assert_totals
from tests.support import SIGMAS, assert_mean

LAW = bv.distribution("gaussian", sigma={"wave": 1, "wind": 3}, xi=[0.1, 0.0], tau=0.3)
DAYS = pd.DataFrame(LAW.rvs(12_000, 0), columns=LAW.columns)
LEVELS, HIGHER = ([float(LAW.marginal(j).isf(chance)) for j in range(2)] for chance in (0.04, 0.015))
LIST = DAYS[(DAYS > LEVELS).any(axis=1)].reset_index(drop=True)
EVENTS = bv.decluster(DAYS, LEVELS, 1)


@pytest.fixture(scope="module", params=[None, HIGHER], ids=["at the levels", "higher"])
def idata(request):
    return bv.fit(LIST, "gaussian", selected=LEVELS, threshold=request.param, **RUN)


def test_the_likelihood_is_that_of_rows_over_the_chance_of_selection():
    model = prepare(LIST, "gaussian", {"selected": LEVELS, "margins": "gpd"})
    values = {"zeta": [0.04, 0.04], "sigma": LAW.params.sigma + LAW.params.xi * LEVELS, "xi": LAW.params.xi, "tau": 0.3}
    expected = bv.distribution("gaussian", threshold=LEVELS, **values).logpdf(LIST.to_numpy()) - np.log1p(
        -LAW.cdf(LEVELS)
    )
    np.testing.assert_allclose(model.pointwise(model.law({k: np.array([x]) for k, x in values.items()}))[0], expected)


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [None, HIGHER])
@pytest.mark.parametrize("covariates", [None, {"zeta": "z", "tau": "z"}])
def test_the_kernel_and_pymc_have_that_likelihood(threshold, covariates, interpreted):
    rng, options = np.random.default_rng(0), {"selected": LEVELS, "threshold": threshold, "covariates": covariates}
    model = prepare(LIST.assign(z=rng.normal(size=len(LIST))), "mardia", options | {"columns": ["wave", "wind"]})
    (target,) = model.targets(priors=False)
    heights, outputs = target.evaluate(target.first_guess()[0] + 0.02 * rng.normal(size=(3, target.dimension)))
    values = target.parameters(outputs, rng)
    zeta, expected = values["zeta"], model.pointwise(model.law(values)).sum(axis=1)
    prior = stats.beta(0.5, [each.b for each in model.priors["zeta"]]).logpdf(zeta) + np.log(zeta * (1 - zeta))
    steps = stats.norm(0, 0.15).logpdf(values.get("xi_step", np.zeros((3, 0, 2)))).sum(axis=(1, 2))
    np.testing.assert_allclose(heights, expected + prior.sum(axis=1) + steps)
    built = model.pymc()
    point = {
        built.rvs_to_values[rv].name: x
        if (to := built.rvs_to_transforms[rv]) is None
        else to.forward(pt.as_tensor(x)).eval()
        for rv in built.free_RVs
        for x in [np.asarray(values[rv.name][0])]
    }
    assert built.compile_fn(built.datalogp, inputs=built.value_vars)(point) == pytest.approx(expected[0])


@pytest.mark.slow
def test_the_answers_are_for_one_event(idata):
    chance, far = 1 - LAW.cdf(LEVELS), [float(LAW.marginal(j).isf(0.002)) for j in range(2)]
    answers = {
        bv.risk.joint_exceedance(idata, far): LAW.sf(far) / chance,
        bv.risk.any_exceedance(idata, HIGHER): (1 - LAW.cdf(HIGHER)) / chance,
        bv.risk.return_level(idata, "wind", 500): LAW.marginal(1).isf(chance / 500),
        bv.risk.mean(idata): LIST.sum(axis=1).mean(),
    }
    for answer, truth in answers.items():
        assert abs(np.log(answer.median / truth)) < SIGMAS * np.log(answer.draws).std(), answer
        assert "one of the selected events" in repr(answer)


def test_the_laws_answers_are_those_of_its_draws(idata):
    law = Fitted.of(idata).law[:1]
    x = law[0].draw((60_000,), np.random.default_rng(0))
    assert (x > LEVELS).any(axis=1).mean() > 0.999 or "quiet" in idata["posterior"]
    for levels in ([1.0, 2.0], [1.0, 14.0], [6.0, 3.0], [6.0, -np.inf], HIGHER):
        assert_mean((x > levels).all(axis=1), np.exp(law.logsf(np.array(levels)))[0])
    assert_mean(x[:, 0] > 7, law.marginal(0).sf(7.0)[0])
    assert_totals(law, x.sum(axis=1))


@pytest.mark.slow
def test_checks_replicates_and_the_stored_result_follow(idata, tmp_path):
    bv.save(idata, tmp_path / "events.nc")
    loaded = bv.load(tmp_path / "events.nc")
    np.testing.assert_array_equal(*(bv.risk.joint_exceedance(each, HIGHER).draws for each in (idata, loaded)))
    assert bv.check(loaded, replicates=200, random_seed=0).passed
    copies = bv.posterior_predictive(loaded.isel(draw=slice(25)), random_seed=0)["posterior_predictive"]["x"].values
    assert (copies > LEVELS).any(axis=-1).mean() > 0.99


def test_declusters_result_needs_no_argument_and_a_copy_without_it_is_refused(tmp_path):
    model = prepare(EVENTS, "logistic", {"columns": ["wave", "wind"]})
    np.testing.assert_array_equal([model.sample.selected, model.threshold], [LEVELS] * 2)
    EVENTS.to_csv(tmp_path / "events.csv", index=False)
    for lost in (
        tmp_path / "events.csv",
        EVENTS.assign(wave=3.28 * EVENTS["wave"]),
        EVENTS.assign(wind=EVENTS["wind"] / 2),
    ):
        with pytest.raises(InputError, match=r"No row is low in every column.* selected="):
            prepare(lost, "logistic", {"columns": ["wave", "wind"]})
    assert prepare(LIST, "logistic", {"selected": "none"}).sample.selected is None


def test_one_column_of_the_events_is_an_ordinary_sample_above_its_level():
    found = bv.mle(EVENTS, "tail", columns="wave").params
    assert found["zeta"] == pytest.approx(np.mean(EVENTS["wave"] > LEVELS[0]), rel=1e-4)


@given(
    st.sampled_from(["gaussian", "frank", "mardia"]), st.floats(-0.8, 0.8), st.integers(40, 3000), st.integers(0, 99)
)
def test_ordinary_rows_are_not_taken_for_events(family, tau, size, seed):
    x = bv.distribution(family, xi=0.2, tau=abs(tau) if family == "mardia" else tau).rvs(size, seed)
    assert with_selection(Sample(x.round(seed % 3), ("a", "b")), x, {}).selected is None


def test_a_shock_family_takes_only_the_rows_that_selection_leaves_whole():
    with pytest.raises(OptionError, match=r"negative dependence.*threshold=\["):
        bv.fit(EVENTS, "block-basu", columns=["wave", "wind"])
    kept = prepare(EVENTS, "block-basu", {"columns": ["wave", "wind"], "threshold": LEVELS}).sample
    assert kept.rows == (EVENTS[["wave", "wind"]] > LEVELS).all(axis=1).sum()
    with pytest.raises(InputError, match="selected="):
        prepare(LIST, "block-basu", {"loc": 0})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": [1, 20]}, "threshold of 'wave', 1, is below the level"),
        ({"selected": [9, 30]}, "exceed none of the levels"),
        ({"selected": {"wave": 3}}, "wind"),
        ({"truncated": 0}, "entry points"),
        ({"threshold": HIGHER, "censored": {"wave": np.arange(len(LIST)) < 9}}, "do not say whether"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(InputError, match=message):
        bv.fit(LIST, "tail", **{"selected": LEVELS} | options)


def test_events_and_ordinary_rows_are_not_compared():
    fits = {str(each): bv.fit(LIST, "gaussian", selected=each, threshold=HIGHER, **RUN) for each in (LEVELS, "none")}
    with pytest.raises(MethodError, match="selected events"):
        bv.compare(fits)


def test_covariates_that_move_the_columns_apart_are_no_sign_of_selection():
    options = {"columns": ["a", "b"], "threshold": 0, "covariates": {"zeta": effects.FORMULA}, "resolution": 0}
    for seed in range(50):
        rows = effects.simulate("logistic", np.random.default_rng([seed, 1]))
        assert prepare(rows, "logistic", options).sample.selected is None
    with pytest.raises(DataError, match="No row is low"):
        prepare(rows.query("a > 0 or b > 0"), "logistic", options)
