"""The compiled passes against the one formula."""

from functools import partial

import numba
import numpy as np
import pytest
from scipy import special, stats

import bvpareto_bayes as bv
from bvpareto_bayes.models.shocks import preparation
from bvpareto_bayes.models.shocks.family import take
from bvpareto_bayes.models.shocks.kernels.rows import Rows
from bvpareto_bayes.models.shocks.kernels.target import ShockTarget
from bvpareto_bayes.models.shocks.model import ShockModel
from bvpareto_bayes.numerics import elementary
from bvpareto_bayes.priors import information_determinant, parse
from bvpareto_bayes.records.grid import round_to
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.records.ties.search import TieLine
from tests.support import SHAPES, example

prepare = partial(preparation.prepare, ShockModel)

RECORDINGS = {
    "exact": (None, False),
    "censored": (None, True),
    "coarse": ([0.1, 1.0], False),
    "fine": ([1e-7, 1e-7], True),
    "one margin": ([0.0, 0.1], True),
}


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize(
    "alpha", [(1.7, 1.2, 0.4, 1, 2), (0.02, 0.03, 0.04, 0.05, 0.03)], ids=["usual", "overflowing products"]
)
@pytest.mark.parametrize(
    ("family", "margins", "recording"),
    [(*shape, recording) for shape in SHAPES for recording in RECORDINGS if shape[1] == 2 or recording == "exact"],
)
def test_the_passes_give_the_formula(family, margins, recording, alpha, known):
    rng, (steps, censoring) = np.random.default_rng(3), RECORDINGS[recording]
    law = example(family, margins, alpha, mu=0)
    p, x = law.params, law.rvs(2500, rng)
    x = x[(x < (1e60 if recording == "exact" else 1e4)).all(axis=1) & (x > 1e-30).all(axis=1)]
    steps = None if steps is None else np.array(steps)
    sample = Sample(
        x if steps is None else round_to(x, steps),
        tuple("abcd"[:margins]),
        rng.random(x.shape) < 0.2 * censoring,
        steps,
    )
    line = TieLine(p.mu, p.sigma / p.sigma[0]) if law.family.singular and steps is None and not known else None
    problem = ShockModel(sample, law.family, p.mu if known else None, p.sigma if known else None, line=line)
    assert Rows(problem).log_likelihoods(take(p, None))[0] == pytest.approx(problem.row_likelihoods(p).sum(), rel=1e-8)


@pytest.mark.parametrize("family", ["marshall-olkin", "block-basu"])
def test_cells_off_the_line_give_the_formula_on_both_sides_of_the_series_reach(family):
    law, steps = example(family, mu=0), np.array([0.05, 0.02])
    x = round_to(law.rvs(400, 0), steps)
    x = x[np.ptp(x / law.params.sigma, axis=1) > 0.2]
    problem = ShockModel(Sample(x, ("a", "b"), None, steps), law.family, law.params.mu, law.params.sigma)
    rows = Rows(problem)
    assert rows.state.lower.size == 0
    for factor in np.geomspace(0.01, 100, 60):
        p = law.params._replace(alpha=factor * law.params.alpha)
        assert rows.log_likelihoods(take(p, None))[0] == pytest.approx(problem.row_likelihoods(p).sum(), rel=1e-13)


def test_the_vectorised_functions_are_accurate():
    @numba.njit
    def all_of(t):
        return (
            elementary.exp(t),
            elementary.expm1(t),
            elementary.log(abs(t)),
            elementary.log1p(abs(t)),
            elementary.softplus(t),
        )

    t = np.r_[np.geomspace(1e-200, 590, 3000), np.linspace(0.01, 3, 500)]
    t = np.r_[t, -t]
    expected = [np.exp(t), np.expm1(t), np.log(abs(t)), np.log1p(abs(t)), np.logaddexp(0, t)]
    np.testing.assert_allclose(np.transpose([all_of(value) for value in t]), expected, rtol=1e-14)


def test_integrating_the_total_rate_out_is_exact():
    priors = {"alpha": [bv.priors.Gamma(2, 0.5), bv.priors.Gamma(0.7, 3), bv.priors.Flat()]}
    problem = prepare(example("block-basu").rvs(60, 0), "block-basu", priors=priors)
    collapsed, whole = ShockTarget(problem), ShockTarget(problem, collapse=False)
    point, totals = collapsed.encode(problem.guess()._asdict()), np.linspace(-3, 5, 2001)
    logs = np.r_[0, point[:2]] - special.logsumexp(np.r_[0, point[:2]]) + totals[:, None]
    heights, _ = whole.evaluate(np.c_[logs, np.tile(point[2:], (len(totals), 1))])
    assert collapsed.evaluate(point[None])[0][0] == pytest.approx(special.logsumexp(heights) + np.log(0.004), abs=1e-8)


def test_the_priors_are_scipy_s():
    priors, x = bv.priors, 0.37
    cases = {
        priors.Gamma(2.5, scale=3): stats.gamma(2.5, scale=3),
        priors.LogNormal(0.3, 1.4): stats.lognorm(1.4, scale=np.exp(0.3)),
        priors.Normal(0.5, 2): stats.truncnorm(-0.25, np.inf, 0.5, 2),
        priors.Beta(2, 3.5): stats.beta(2, 3.5),
    }
    for prior, expected in cases.items():
        assert prior.terms().log_density(np, x) == pytest.approx(expected.logpdf(x))
        assert parse(repr(prior)) == prior


@pytest.mark.parametrize("family", ["marshall-olkin", "block-basu"])
def test_jeffreys_is_the_determinant_of_the_scores_covariance(family):
    alpha, rows = np.array([1.7, 1.2, 0.4]), 200_000
    x = bv.distribution(family, alpha).rvs(rows, 0)
    shifted = [
        [bv.distribution(family, alpha + sign * step).logpdf(x) for sign in (1, -1)] for step in 1e-5 * np.eye(3)
    ]
    scores = np.array([(up - down) / 2e-5 for up, down in shifted])
    batches = [np.log(np.linalg.det(np.cov(part))) for part in np.split(scores, 20, axis=1)]
    expected = np.log(information_determinant(*alpha, family == "marshall-olkin"))
    assert abs(np.mean(batches) - expected) < 4.5 * stats.sem(batches)


@pytest.mark.parametrize("family", ["marshall-olkin", "geometric-marshall-olkin", "burr3"])
@pytest.mark.parametrize("scale", [1, "shared"])
def test_values_censored_on_the_line_or_below_the_location_give_the_formula(family, scale):
    law, rng = example(family, mu=0, sigma=1), np.random.default_rng(0)
    x = law.rvs(300, rng)
    censored = rng.random(x.shape) < 0.4
    x = np.where(censored & (rng.random(x.shape) < 0.1), -1.0, x)
    problem = ShockModel(
        Sample(x, ("a", "b"), censored), law.family, np.zeros(2), np.ones(2) if scale == 1 else None, True
    )
    assert Rows(problem).log_likelihoods(take(law.params, None))[0] == pytest.approx(
        problem.row_likelihoods(law.params).sum(), rel=1e-10
    )
