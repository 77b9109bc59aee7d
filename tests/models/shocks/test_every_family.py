"""One suite for all families: the density is one, draws follow it, and closed forms agree with simulation."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import bvpareto_bayes as bv
from bvpareto_bayes.errors import InputError
from bvpareto_bayes.models.shocks.family import FAMILIES
from tests.support import SHAPES, SIGMAS, assert_mean, example

every_shape = pytest.mark.parametrize(("family", "margins"), SHAPES)


@cache
def light(family, margins):
    """Tails light enough for the moments' Monte Carlo errors to exist, and draws from them."""
    law = example(family, margins, alpha=(7, 5, 3, 4, 6), **({"c": 11} if family == "burr3" else {}))
    return law, law.rvs(100_000, 0)


def log_nodes():
    z = np.exp(np.arange(-24, 22, 0.25))
    return z, 0.25 * z


@pytest.mark.parametrize("family", FAMILIES)
def test_the_density_integrates_to_one(family):
    law = example(family, mu=0, sigma=[0.5, 4])
    (z, weights), sigma = log_nodes(), law.params.sigma
    smaller, larger = np.broadcast_arrays(z[:, None], z[:, None] * (1 + z))
    area = (weights * z)[:, None] * weights * sigma.prod()
    off = sum(
        (law.pdf(np.stack(pair, axis=-1) * sigma) * area).sum() for pair in ((smaller, larger), (larger, smaller))
    )
    on = law.pdf(z[:, None] * sigma) @ weights * sigma[0] if law.family.singular else 0
    assert on == pytest.approx(law.tie_probability(), abs=1e-7)
    assert off + on == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("family", ["marshall-olkin", "block-basu"])
def test_the_trivariate_density_integrates_to_one(family):
    law = example(family, 3, mu=0, sigma=1)
    nodes, weights = np.polynomial.laguerre.laggauss(24)
    weights, total = weights * np.exp(nodes) / 2, 0.0
    # Each way to order the margins, with those at the top level tied; the gaps between levels are integrated.
    for levels in product(range(3), repeat=3):
        count = max(levels) + 1
        lower_tied = any(levels.count(level) != 1 for level in range(count - 1))
        if lower_tied or (count < 3 and not law.family.singular):
            continue
        heights = np.cumsum(np.meshgrid(*[nodes / 2] * count, indexing="ij"), axis=0)
        volume = np.prod(np.meshgrid(*[weights] * count, indexing="ij"), axis=0) * np.exp(heights.sum(axis=0))
        total += (
            law.pdf(np.expm1(np.stack([heights[level] for level in levels], axis=-1))) * volume * (heights[-1] < 25)
        ).sum()
    assert total == pytest.approx(1, abs=1e-6)


@every_shape
def test_draws_follow_the_joint_distribution(family, margins):
    law, x = light(family, margins)
    for levels in ([0.2, 0.5, 0.3, 0.1], [0.7, 0.4, 0.6, 0.5]):
        point = [law.marginal(j).ppf(levels[j]) for j in range(margins)]
        assert_mean((x > point).all(axis=1), law.sf(point))
        assert_mean((x <= point).all(axis=1), law.cdf(point))
    assert_mean(law.is_tied(x), law.tie_probability())


@every_shape
def test_margins_agree_with_draws_and_with_each_other(family, margins):
    law, x = light(family, margins)
    for j in (0, margins - 1):
        margin, q = law.marginal(j), np.array([1e-4, 0.3, 0.9])
        assert stats.kstest(x[:20_000, j], margin.cdf).pvalue > 1e-5
        np.testing.assert_allclose(margin.cdf(margin.ppf(q)), q, rtol=1e-7)
        np.testing.assert_allclose(margin.sf(margin.isf(q * 1e-8)), q * 1e-8, rtol=1e-7)
        assert integrate.quad(margin.pdf, *margin.ppf([0.1, 0.8]))[0] == pytest.approx(0.7, rel=1e-7)


@every_shape
def test_moments_agree_with_draws(family, margins):
    law, x = light(family, margins)
    centred, covariance = x - law.mean(), law.cov()
    for j, k in ((0, 0), (0, 1), (1, margins - 1)):
        assert_mean(centred[:, k], 0)
        assert_mean(centred[:, j] * centred[:, k], covariance[j, k])
    assert law.corr()[0, 1] == pytest.approx(covariance[0, 1] / np.sqrt(law.var()[:2].prod()))


@every_shape
def test_rank_correlations_agree_with_draws(family, margins):
    law, x = light(family, margins)
    tau, rho = (np.atleast_2d(value)[0, -1] for value in (law.kendall_tau(), law.spearman_rho()))
    assert_mean(np.sign((x[::2] - x[1::2])[:, [0, -1]].prod(axis=1)), tau)
    assert_mean(12 * (law.marginal(0).cdf(x[:, 0]) - 0.5) * (law.marginal(margins - 1).cdf(x[:, -1]) - 0.5), rho)


@pytest.mark.parametrize("family", FAMILIES)
def test_tail_dependence_is_the_limit_of_the_copula(family):
    law, u = example(family, mu=0), 1e-12
    high, low = (
        [getattr(law.marginal(j), side)(level) for j in (0, 1)] for side, level in (("isf", 1e-40), ("ppf", u))
    )
    assert law.sf(high) / 1e-40 == pytest.approx(law.tail_dependence("upper"), abs=1e-4)
    low = [law.marginal(j).ppf(1e-40) for j in (0, 1)] if family == "burr3" else low
    assert law.cdf(low) / (1e-40 if family == "burr3" else u) == pytest.approx(law.tail_dependence("lower"), abs=1e-4)


@pytest.mark.slow
@every_shape
def test_conditionals_agree_with_draws(family, margins):
    law, x = light(family, margins)
    level, point = law.marginal(0).ppf(0.6), law.marginal(1).ppf(0.7)
    above, chosen = law.conditional(1, above=level, given=0), x[x[:, 0] > level, 1]
    assert_mean(chosen > point, above.sf(point))
    assert_mean(chosen, above.mean())
    below, chosen = law.conditional(1, below=level, given=0), x[x[:, 0] <= level, 1]
    assert_mean(chosen > point, below.sf(point))
    assert_mean(chosen, below.mean())
    assert 0.6 * below.pdf(point) + 0.4 * above.pdf(point) == pytest.approx(law.marginal(1).pdf(point))
    # Given each row's own first value, the second's errors average to nothing.
    each_own = [law.conditional(1, at=value, given=0) for value in x[:400, 0]]
    assert_mean((x[:400, 1] > point) - np.array([each.sf(point) for each in each_own]), 0)
    at = law.conditional(1, at=level, given=0)
    tied, mass = at.atom()
    excess = sum(integrate.quad(at.sf, *ends)[0] for ends in ((-2, tied), (tied, np.inf)))
    assert at.mean() == pytest.approx(excess - 2, rel=1e-6)
    if margins == 2:
        assert integrate.quad(at.pdf, -2, tied)[0] + mass + integrate.quad(at.pdf, tied, np.inf)[0] == pytest.approx(
            1, rel=1e-6
        )


@every_shape
def test_a_rows_extremes_agree_with_draws(family, margins):
    law, x = light(family, margins)
    for extreme, values in ((law.minimum(), x.min(axis=1)), (law.maximum(), x.max(axis=1))):
        low, high = extreme.ppf(0.3), extreme.isf(0.1)
        assert_mean(values <= low, 0.3)
        assert_mean(values > high, 0.1)
        assert (extreme.cdf(low), extreme.sf(high)) == pytest.approx((0.3, 0.1))
        grid = np.linspace(low, high, 65)
        assert integrate.simpson(extreme.pdf(grid), x=grid) == pytest.approx(0.6, abs=0.01)


@given(st.lists(st.floats(0.05, 8), min_size=3, max_size=3), st.floats(1e-9, 0.999))
def test_the_extreme_that_every_shock_sets_has_the_total_rate(alpha, q):
    pairs = [
        (bv.distribution("block-basu", alpha, [1, 2], [3, 4]).standardised().minimum(), stats.lomax(sum(alpha))),
        (bv.distribution("burr3", alpha, c=1.3).maximum(), stats.burr(1.3, sum(alpha))),
    ]
    for ours, theirs in pairs:
        assert ours.isf(q) == pytest.approx(theirs.isf(q), rel=1e-5)
        assert ours.pdf(theirs.isf(q)) == pytest.approx(theirs.pdf(theirs.isf(q)), rel=1e-5)


@pytest.mark.parametrize("family", [name for name in FAMILIES if FAMILIES[name].singular])
def test_the_parts_are_the_laws_of_the_tied_rows_and_of_the_rest(family):
    law, x = light(family, 2)
    tied, share, point = law.is_tied(x), law.tie_probability(), np.median(x, axis=0)
    parts = (law.singular_part(), share, tied), (law.continuous_part(), 1 - share, ~tied)
    for part, weight, own in parts:
        assert_mean((x[own] > point).all(axis=1), part.sf(point))
        assert_mean(x[own, 1], part.mean()[1])
        assert_mean((x[own] - part.mean()).prod(axis=1), part.cov()[0, 1])
        assert_mean((part.rvs(5000, 1) <= point).all(axis=1), part.cdf(point))
        np.testing.assert_allclose(weight * part.pdf(x[own][:20]), law.pdf(x[own][:20]))
    assert [part.tie_probability() for part, _, _ in parts] == [1, 0]
    assert law.singular_part().kendall_tau() == pytest.approx(1, abs=1e-6)
    with pytest.raises(InputError, match="singular part"):
        law.continuous_part().singular_part()


@pytest.mark.parametrize("family", FAMILIES)
def test_heavy_tails_have_infinite_or_undefined_moments(family):
    def with_index(index):
        return example(family, c=index) if family == "burr3" else example(family, alpha=(index / 2,) * 3)

    assert np.isposinf(with_index(1.0).mean()).all()
    assert np.isnan(with_index(1.0).cov()).all()
    assert np.isposinf(with_index(1.0).conditional(1, above=2).mean())
    assert np.isfinite(with_index(1.2).mean()).all()
    assert np.isposinf(with_index(1.2).cov()).all()
    assert np.isnan(with_index(1.9).corr()).all()


@pytest.mark.parametrize("family", ["marshall-olkin", "block-basu"])
@pytest.mark.parametrize("theta", [1.0, 1 - 1e-13])
def test_theta_at_one_is_no_compounding(family, theta):
    plain, compound = example(family), example(f"geometric-{family}", theta=theta)
    x = compound.rvs(50, 1)
    for name in ("logpdf", "logsf", "logcdf"):
        np.testing.assert_allclose(getattr(compound, name)(x), getattr(plain, name)(x), rtol=1e-9)
    np.testing.assert_allclose(
        [*compound.mean(), compound.kendall_tau()], [*plain.mean(), plain.kendall_tau()], rtol=1e-6
    )


def test_a_tiny_theta_has_the_mean_of_its_survival_function():
    margin = example("geometric-block-basu", theta=1e-5, mu=0).marginal(0)
    z, weights = log_nodes()
    assert margin.mean() == pytest.approx(margin.sf(z / 1e3) @ weights / 1e3, rel=1e-6)


@pytest.mark.parametrize(("mu", "sigma"), [([1e9, -3.3], [0.7, 1e-6]), ([0.1, 0.3], [1e12, 3.0])])
def test_ties_survive_any_scale(mu, sigma):
    standard = example("marshall-olkin", mu=0, sigma=1).rvs(2000, 5)
    law = example("marshall-olkin", mu=mu, sigma=sigma)
    assert law.is_tied(law.rvs(2000, 5))[standard[:, 0] == standard[:, 1]].all()


def test_block_basu_draws_end_however_rare_an_untied_row_is():
    law = bv.distribution("block-basu", [1e6, 1, 3])
    x = law.rvs(20_000, 2)
    assert abs(np.mean(x[:, 0] < x[:, 1]) - 0.25) < SIGMAS * np.sqrt(0.25 * 0.75 / len(x))


def test_an_exact_value_tied_with_a_censored_one_ended_by_its_own_shock():
    law = bv.distribution("marshall-olkin", [1.7, 1.2, 0.4])
    assert law.logprob([1, 1], censored=[False, True]) == pytest.approx(np.log(1.2 / 2) + law.logsf([1, 1]))


@pytest.mark.parametrize("family", FAMILIES)
def test_the_edges_of_the_support(family):
    law = example(family)
    assert law.logpdf([0.5, 1]) == law.logpdf([np.inf, 1]) == law.logprob([0.5, 1], resolution=0.1) == -np.inf
    np.testing.assert_allclose(law.sf([[-9, -9], [np.inf, 0]]), [1, 0], atol=1e-15)
    np.testing.assert_allclose(law.cdf([[-9, 5], [np.inf, np.inf]]), [0, 1], atol=1e-15)
    assert np.isnan(law.logpdf([np.nan, 1]))
    assert law.marginal(0).ppf([0, 1]).tolist() == [1, np.inf]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"family": "marshal-olkin"}, "Did you mean 'marshall-olkin'"),
        ({"alpha": [1, 1]}, "2 to 12"),
        ({"alpha": [1] * 14}, "2 to 12"),
        ({"alpha": [1, -1, 1]}, "positive"),
        ({"sigma": [1, 2, 3]}, "sigma must be one number, or 2"),
        ({"theta": 0.5}, "no parameter theta"),
        ({"family": "burr3"}, "needs c"),
        ({"family": "geometric-block-basu", "theta": 1.5}, "at most 1"),
    ],
)
def test_bad_parameters_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        bv.distribution(**{"family": "block-basu", "alpha": [1, 1, 1]} | arguments)
