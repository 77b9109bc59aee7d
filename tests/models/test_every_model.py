"""Every registered family keeps the protocols, and so works with everything that is written against them."""

import warnings
from functools import cache

import numpy as np
import pytest
from matplotlib.figure import Figure

import bvpareto_bayes as bv
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import EstimateWarning, InputError
from bvpareto_bayes.inference import results
from bvpareto_bayes.inference.preparing import prepare
from bvpareto_bayes.models import registry
from bvpareto_bayes.models.law import Law
from bvpareto_bayes.models.parameters import flatten
from bvpareto_bayes.support import compat
from tests.support import SIGMAS, assert_mean

_SHOCK, _TAIL = {"alpha": [2.5, 1.5, 2.0], "sigma": [1, 5]}, {"sigma": [1, 5], "xi": [0.2, -0.1], "tau": 0.4}
TRUTHS = {
    **dict.fromkeys(("marshall-olkin", "block-basu"), _SHOCK),
    **dict.fromkeys(("geometric-marshall-olkin", "geometric-block-basu"), _SHOCK | {"theta": 0.3}),
    "burr3": _SHOCK | {"c": 3.0},
    **dict.fromkeys(registry.COPULAS, _TAIL),
    "lomax": {"alpha": [2.5, 3.0], "beta": [1, 0.2]},
}
CHOICES = {"auto": "block-basu", "tail": "mardia"}
"""The families that stand for a choice, and the law that their data come from."""

every_law = pytest.mark.parametrize("family", TRUTHS)
every_family = pytest.mark.parametrize("family", registry.FAMILIES)


@cache
def frozen(family):
    return bv.distribution(CHOICES.get(family, family), **TRUTHS[CHOICES.get(family, family)])


@cache
def arguments(family):
    law = frozen(family)
    known = {"loc": 0, "scale": [1, 5]} if "loc" in registry.model_class(family).options else {}
    return {"data": law.data_set(600, np.random.default_rng(0)), "family": family} | law.study_options(known)


@cache
def posterior(family):
    return bv.fit(**arguments(family), random_seed=1, cores=1, progressbar=False)


@cache
def estimate(family):
    return bv.mle(**arguments(family))


def test_the_suite_covers_the_registry():
    assert {*TRUTHS, *CHOICES} == set(registry.FAMILIES)
    assert {name for family in TRUTHS for name in registry.frozen_class(family).takes} == set(registry.PARAMETERS)


@every_law
def test_a_laws_answers_agree_with_its_draws(family):
    law, x = frozen(family).law[None], frozen(family).rvs(40_000, 0)
    assert isinstance(law, Law)
    levels = np.array([law.marginal(j).isf(0.2)[0] for j in (0, 1)])
    np.testing.assert_allclose(law.marginal(1).sf(levels[1]), 0.2)
    np.testing.assert_allclose(law.marginal(1).ppf(0.8), levels[1])
    assert_mean(x[:, 0] > levels[0], 0.2)
    assert_mean((x > levels).all(axis=1), np.exp(law.logsf(levels))[0])
    assert_mean(x[:, 1], law.mean(1)[0])
    assert_mean(np.isclose(x[:, 0], x[:, 1] / 5, rtol=1e-12, atol=0), law.tie_probability()[0])
    ((_, total),) = law.totals([1])
    assert_mean(np.clip(x[:, 1] - levels[1], 0, 3), total.cost(levels[1], 3.0)[0])
    assert np.all(x >= law.origin)


@pytest.mark.slow
@every_family
def test_a_batch_of_draws_is_each_draw_in_turn(family):
    fitted = Fitted.of(posterior(family))
    law, x = fitted.thinned(6), np.array([[0.9, 6.0], [2.0, 1.0], [0.1, 0.2]])
    singly = [law[i : i + 1] for i in range(len(law))]
    np.testing.assert_allclose(law[:, None].logsf(x), np.vstack([each[:, None].logsf(x) for each in singly]), rtol=1e-6)
    np.testing.assert_allclose(
        fitted.model.pointwise(law), np.vstack([fitted.model.pointwise(each) for each in singly])
    )
    assert fitted.model.replicate(law, np.random.default_rng(0)).values.shape == (6, *fitted.sample.values.shape)


@every_law
def test_the_compiled_posterior_is_the_prior_times_the_pointwise_likelihood(family):
    """Each coordinate's Jacobian comes from differences of `Target.parameters`."""
    options, rng = dict(arguments(family)), np.random.default_rng(0)
    model = prepare(options.pop("data"), options.pop("family"), options)
    heights, parts = np.zeros(4), []
    for target in model.targets(collapse=False):
        points = target.starts(4, rng)[:4]

        def named(points, target=target):
            return target.parameters(target.evaluate(points)[1], rng)

        steps = 1e-5 * np.eye(target.dimension)
        slopes = [(flatten(named(points + step), (4,)) - flatten(named(points - step), (4,))) / 2e-5 for step in steps]
        heights += target.evaluate(points)[0] - np.linalg.slogdet(np.transpose(slopes, (1, 0, 2)))[1]
        parts.append(named(points))
        np.testing.assert_allclose(target.encode({name: x[0] for name, x in parts[-1].items()}), points[0], atol=1e-9)
    values = model.joined(parts)
    prior = sum(model.log_prior(name, values[name].reshape(4, -1)) for name in model.parameters)
    np.testing.assert_allclose(heights, prior + model.pointwise(model.law(values)).sum(axis=1), atol=1e-5)
    assert np.isfinite(model.pointwise(model.law({name: x[None] for name, x in model.start().items()}))).all()


@pytest.mark.slow
@every_law
def test_the_pymc_model_has_the_same_likelihood(family, interpreted):
    import pymc as pm

    idata = posterior(family).isel(chain=[0], draw=slice(3))
    theirs = pm.compute_log_likelihood(
        idata, model=bv.build_model(**arguments(family)), extend_inferencedata=False, progressbar=False
    )
    (found,) = theirs.data_vars.values()
    np.testing.assert_allclose(found.values[0], Fitted.of(idata).pointwise(), rtol=1e-8)


@pytest.mark.slow
@every_family
def test_a_stored_result_gives_its_model_back(family, tmp_path):
    bv.save(posterior(family), tmp_path / "fit.nc")
    before, after = Fitted.of(posterior(family)), Fitted.of(bv.load(tmp_path / "fit.nc"))
    assert (after.model.name, after.model.priors, after.model.notes) == (
        before.model.name,
        before.model.priors,
        before.model.notes,
    )
    np.testing.assert_array_equal(after.model.pointwise(after.thinned(3)), before.model.pointwise(before.thinned(3)))
    assert set(compat.groups_of(posterior(family))["posterior"].data_vars) == set(after.model.dims) - {"model"}


@pytest.mark.slow
@every_family
def test_a_posterior_an_estimate_and_a_frozen_law_give_one_answer(family):
    sources = posterior(family), estimate(family), frozen(family)
    bayes, classical, true = (bv.risk.layer_cost(each, 4, 10, columns=1) for each in sources)
    assert isinstance(true, float)
    assert abs(bayes.median - true) < SIGMAS * bayes.draws.std()
    assert abs(classical.median - bayes.median) < bayes.draws.std()
    assert classical.draws.std() == pytest.approx(bayes.draws.std(), rel=0.25)
    assert "approximate" in repr(classical)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["block-basu", "tail", "lomax"])
def test_every_plot_and_the_check_take_every_source(family):
    assert bv.check(estimate(family), level=0.01, random_seed=1).passed
    of_pairs = {"data", "density", "surface", "chi", "chi_bar", "joint_exceedance_curves"}
    of_columns = {"survival", "qq", "intervals", "mean_residual_life", "parameter_stability", "return_levels"}
    for source in (estimate(family), frozen(family)):
        for name in of_columns | (of_pairs if family != "lomax" else set()):
            ax = getattr(bv.plots, name)(
                source, ax=Figure().add_subplot(projection="3d" if name == "surface" else None)
            )
            assert ax.has_data()
    assert bv.plots.threshold_stability(estimate(family), steps=2, ax=Figure().add_subplot()).has_data()
    with pytest.raises(InputError, match="frozen distribution has none"):
        bv.check(frozen(family))


def test_an_estimate_that_is_no_maximum_gets_its_interval_from_a_bootstrap():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimateWarning)
        answer = bv.risk.quantile(bv.mle(**arguments("marshall-olkin"), method="moments-spearman"), 0, 0.9)
    assert "bootstrap" in repr(answer)
    assert abs(answer.median - frozen("marshall-olkin").marginal(0).ppf(0.9)) < SIGMAS * answer.draws.std()


@pytest.mark.parametrize("family", ["block-basu", "tail", "lomax"])
def test_a_sliced_thinned_or_concatenated_result_works_or_is_refused_by_name(family):
    import xarray as xr

    idata, groups = posterior(family), compat.groups_of(posterior(family))
    whole = bv.risk.quantile(idata, 1, 0.95).draws.reshape(4, -1)
    np.testing.assert_array_equal(
        bv.risk.quantile(idata.isel(draw=slice(None, None, 7)), 1, 0.95).draws, whole[:, ::7].ravel()
    )
    np.testing.assert_array_equal(bv.risk.quantile(idata.sel(chain=2), 1, 0.95).draws, whole[2])
    twice = groups | {
        name: xr.concat([group, group.assign_coords(chain=[4, 5, 6, 7])], "chain")
        for name, group in groups.items()
        if "chain" in group.dims
    }
    np.testing.assert_array_equal(bv.risk.quantile(twice, 1, 0.95).draws, np.tile(whole.ravel(), 2))
    last, dim = list(results.model_of(idata).parameters)[-1], next(iter(results.model_of(idata).coords))
    spoilt = {
        "row": groups | {"observed_data": groups["observed_data"].isel(row=slice(100))},
        last: groups | {"posterior": groups["posterior"].drop_vars(last)},
        dim: groups | {"posterior": groups["posterior"].isel({dim: [0]})},
        "chain": groups | {"posterior": groups["posterior"].stack(sample=("chain", "draw"))},
    }
    for name, result in spoilt.items():
        with pytest.raises(InputError, match=name):
            bv.risk.quantile(result, 1, 0.95)


def test_results_concatenated_by_arviz_must_be_of_one_model(tmp_path):
    import arviz as az

    if not hasattr(az, "concat"):
        pytest.skip("ArviZ 1 leaves concatenation to xarray.")
    again, other = (bv.fit(**arguments(family), random_seed=2) for family in ("block-basu", "auto"))
    assert len(bv.risk.quantile(az.concat(posterior("block-basu"), again, dim="chain"), 0, 0.9).draws) == 8000
    doubtful = again.copy()
    doubtful["posterior"].attrs["converged"] = 0
    bv.save(az.concat(posterior("block-basu"), doubtful, dim="chain"), tmp_path / "both.nc")
    assert results.attributes_of(bv.load(tmp_path / "both.nc"))["converged"] == 0
    with pytest.raises(InputError, match="concatenated"):
        bv.risk.quantile(az.concat(again, other, dim="chain"), 0, 0.9)
