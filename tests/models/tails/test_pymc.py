import json

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import bvpareto_bayes as bv
from bvpareto_bayes.errors import MethodError
from bvpareto_bayes.models.registry import COPULAS
from bvpareto_bayes.models.tails.distributions import distribution_of
from tests.models.tails.cases import RUN, arguments, fitted, rows
from tests.support import assert_mean, assert_same_posterior

GIVEN = {"threshold": [1.0, 20.0], "zeta": [0.3, 0.4], "sigma": [1.2, 15.0], "xi": [0.3, 0.0], "tau": 0.35}
pytestmark = pytest.mark.usefixtures("interpreted")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "recorded"),
    [
        *((name, {}) for name in ("logistic", "gaussian", *COPULAS[5:9])),
        ("mardia", {"resolution": [0.1, 0.0], "censored": [False, True]}),
    ],
)
def test_the_density_and_its_gradient_are_the_frozen_laws(family, recorded):
    x, theta = np.round(rows(size=12) * 10) / 10 + [0.05, 20 * bool(recorded)], pt.dvector()

    def named(theta):
        return GIVEN | {"zeta": theta[:2], "sigma": theta[2:4], "xi": theta[4:6], "tau": theta[6]}

    def frozen(theta):
        return bv.distribution(family, **named(theta)).logprob(x, **recorded).sum()

    logp = pm.logp(distribution_of(family).dist(**named(theta), **recorded), x).sum()
    at = np.hstack([GIVEN[name] for name in ("zeta", "sigma", "xi", "tau")])
    value, gradient = pytensor.function([theta], [logp, pt.grad(logp, theta)])(at)
    assert value == pytest.approx(frozen(at), rel=1e-9)
    np.testing.assert_allclose(
        gradient, [(frozen(at + h) - frozen(at - h)) / 2e-6 for h in 1e-6 * np.eye(7)], rtol=1e-5, atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("family", COPULAS)
def test_draws_and_tail_probabilities_are_the_frozen_laws(family):
    variable, law, point = (
        distribution_of(family).dist(**GIVEN),
        bv.distribution(family, **GIVEN),
        [1.5, 25.0],
    )
    assert pm.logccdf(variable, point).eval() == pytest.approx(law.logsf(point))
    assert pm.logcdf(variable, point).eval() == pytest.approx(law.logcdf(point))
    x = pm.draw(distribution_of(family).dist(**GIVEN, size=20_000), random_seed=0)
    assert_mean((x > point).all(axis=1), law.sf(point))
    with pytest.raises(ValueError, match="zeta"):
        pm.draw(distribution_of(family).dist(**GIVEN | {"zeta": 1.5}))


def test_an_unobserved_row_has_a_density_that_integrates_to_one():
    grid = np.stack(np.meshgrid(*[np.linspace(-12, 3.5, 100)] * 2), axis=-1).reshape(-1, 2)
    with pm.Model() as model:
        bv.MardiaPareto("x", **GIVEN, shape=grid.shape)
    (heights,) = model.compile_logp(sum=False)({"x_excess__": grid})
    # The density jumps at each threshold, so the sum is right to the order of the grid's step.
    assert np.exp(heights).sum() * (15.5 / 99) ** 2 == pytest.approx(1, abs=15.5 / 99 / 2)


@pytest.mark.slow
def test_a_pymc_prior_gives_the_average_that_its_built_in_twin_does():
    """The sampler is the compiled one on both sides: what is tested is the evidence under a PyMC prior."""
    from bvpareto_bayes.inference import fitting
    from bvpareto_bayes.inference.averaging import averaged
    from bvpareto_bayes.inference.preparing import prepare
    from bvpareto_bayes.samplers.settings import Settings

    options = arguments("claims")
    priors = [{"tau": prior} for prior in (bv.priors.Normal(0.1, 0.15), pm.Normal.dist(0.1, 0.15))]
    data = options.pop("data")
    own, foreign = (prepare(data, "tail", options | {"priors": each}) for each in priors)

    def run(model, settings, rng):
        return fitting.run(model.with_priors(priors[0]), settings, rng)

    settings = Settings.of(method="collapsed", draws=300, tune=300, **RUN)
    found = [
        averaged(model, settings, np.random.default_rng(0), run).attrs["model_probabilities"]
        for model in (own, foreign)
    ]

    assert json.loads(found[1]) == pytest.approx(json.loads(found[0]), abs=0.01)
    assert json.loads(found[0])["gaussian"] < bv.model_probabilities(fitted("claims", "tail"))["gaussian"] / 2


def test_the_collapsed_step_samples_a_built_model():
    with bv.build_model(**arguments("claims"), family="logistic"):
        idata = pm.sample(
            400, tune=20, chains=2, step=bv.samplers.CollapsedSlice(), **RUN, compute_convergence_checks=False
        )
    expected = bv.summary(fitted("claims", "logistic"))
    assert_same_posterior(expected, bv.summary(idata).loc[expected.index])
    with pytest.raises(MethodError, match="Build one"):
        bv.build_model(**arguments("claims"), family="tail")
