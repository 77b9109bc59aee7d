import json
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bvpareto_bayes as bv
from bvpareto_bayes.models.registry import COPULAS
from bvpareto_bayes.models.tails.base import TailModel
from bvpareto_bayes.models.tails.positions import BOTTOM, TOP
from bvpareto_bayes.models.tails.target import TailTarget
from bvpareto_bayes.records.sample import Sample
from tests.models.tails import exact
from tests.support import REFERENCE

CASES = json.loads((REFERENCE / "tails.json").read_text())["densities"]
MARGINS = {"threshold": [10, 1], "zeta": [0.2, 0.1], "sigma": [4, 0.5], "xi": [0.5, 0.1]}
DEPENDENCE = [
    *((family, tau) for family in exact.FAMILIES for tau in (1e-4, 0.4, 0.9)),
    ("gaussian", -0.6),
    ("frank", -0.6),
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['family']}-{case['tau']}")
def test_densities_match_the_reference(case):
    law = bv.distribution(**{name: value for name, value in case.items() if name != "rows"})
    for row in case["rows"]:
        assert law.logpdf(row["x"]) == pytest.approx(row["loglik"], rel=1e-8)
        assert law.logprob(row["x"], censored=False) == pytest.approx(row["loglik"], rel=1e-8)
        if "logsf" in row:
            assert law.logsf(row["x"]) == pytest.approx(row["logsf"], rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "tau"), DEPENDENCE)
def test_any_rectangle_matches_high_precision_differences(family, tau):
    law, rng = bv.distribution(family, **MARGINS, tau=tau), np.random.default_rng(0)
    p = law.params
    for first, second in np.ndindex(5, 5):
        x = p.threshold + p.sigma * np.expm1(p.xi * rng.exponential(rng.choice([1, 6]), 2)) / p.xi
        tops = x * (1 + 10 ** rng.uniform(-6, 0.5, 2))
        kinds = [(x, x), (x, x + np.inf), (x - np.inf, x), (x - np.inf, p.threshold), (x, tops)]
        lower, upper = (np.array([kinds[first][end][0], kinds[second][end][1]]) for end in (0, 1))
        ends = np.where(np.isinf(lower), BOTTOM, lower - p.threshold), np.minimum(upper - p.threshold, TOP)
        with np.errstate(all="ignore"):
            found = law.law.joint().log_rectangle(*ends)
        if (expected := exact.log_rectangle(law, lower, upper)) > -400:
            assert found == pytest.approx(expected, rel=1e-8, abs=1e-8), (lower, upper)


@given(
    st.sampled_from(list(COPULAS)), st.floats(0, 0.9), st.floats(-0.5, 1.5), st.floats(0.05, 1), st.floats(0.01, 0.9)
)
def test_the_four_quadrants_make_up_the_whole(family, tau, xi, zeta, depth):
    law = bv.distribution(family, threshold=[1, -2], zeta=[zeta, 0.3], sigma=[2, 5], xi=[xi, 0.2], tau=tau)
    x = np.array([law.marginal(0).isf(zeta * depth), 4.0])
    margins = law.marginal(0).sf(x[0]) + law.marginal(1).sf(x[1])
    assert law.cdf(x) == pytest.approx(1 - margins + law.sf(x), abs=1e-10)
    assert np.exp(law.logprob(x, censored=True)) == pytest.approx(law.sf(x), rel=1e-9)


@pytest.mark.parametrize("family", COPULAS)
@pytest.mark.parametrize("resolution", [None, [0.5, 0.0], [0.5, 0.1], [1e-4, 1e-5]])
def test_the_kernel_gives_the_formulas_likelihood(family, resolution):
    law, rng = bv.distribution(family, sigma=[4, 0.5], xi=[0.5, -0.2], tau=0.4), np.random.default_rng(0)
    x, limits, steps = law.rvs(300, rng), rng.exponential([40, 5], (300, 2)), resolution and np.array(resolution)
    sample = Sample(np.minimum(x, limits), ("a", "b"), x > limits, steps, floor=np.array([6.0, 0.5]))
    model = TailModel(sample, (law.family,), ((), ()))
    target = TailTarget(model, priors=False, penalised=False)
    heights, outputs = target.evaluate(target.starts(5, rng))
    np.testing.assert_allclose(
        heights, model.pointwise(model.law(target.parameters(outputs, rng))).sum(axis=1), rtol=1e-9
    )


@pytest.mark.parametrize(("family", "tau"), [("student", -0.9), *product(["student", "mixture"], [0.05, 0.6, 0.97])])
@pytest.mark.parametrize("step", [0.02, 0.3])
def test_thin_cells_have_the_probability_that_their_corners_give(family, tau, step):
    law = bv.distribution(family, xi=[0.1, -0.1], tau=tau)
    x = np.round(law.rvs(400, random_state=0) / step) * step
    sample = Sample(x, ("a", "b"), resolution=np.full(2, step), floor=np.full(2, 0.3 + step / 2))
    model = TailModel(sample, (law.family,), ((), ()))
    target, truth = TailTarget(model, priors=False, penalised=False), law.truth({"threshold": sample.floor})
    heights, outputs = target.evaluate(target.encode(truth)[None])
    np.testing.assert_allclose(heights, model.pointwise(model.law(target.parameters(outputs, None))).sum(), rtol=1e-9)
