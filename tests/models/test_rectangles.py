"""Every kind of record is one rectangle: in the formulas, the kernels and PyMC, and in the draws."""

from dataclasses import replace
from itertools import product

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bvpareto_bayes as bv
from bvpareto_bayes.models.shocks.family import FAMILIES, take
from bvpareto_bayes.models.shocks.kernels.rows import Rows
from bvpareto_bayes.models.shocks.model import ShockModel
from bvpareto_bayes.records.replicates import draw_beyond
from bvpareto_bayes.records.sample import Sample
from bvpareto_bayes.records.ties.search import TieLine
from tests.support import assert_mean, example

KINDS = ("exact", "rounded", "right", "left", "interval", "missing")
STEP = 0.01


def survival(law, x):
    """The joint survival function, as the papers write it."""
    (common, *own), p = map(mp.mpf, law.params.alpha), law.params
    z = [max((mp.mpf(value) - mu) / sigma, 0) for value, mu, sigma in zip(x, p.mu, p.sigma, strict=True)]

    def shocks(e):
        return mp.exp(-common * max(e) - own[0] * e[0] - own[1] * e[1])

    if law.name == "burr3":
        e = [mp.log1p(each ** -mp.mpf(p.c)) if each else mp.inf for each in z]
        return 1 - shocks([e[0], 0]) - shocks([0, e[1]]) + shocks(e)

    def compound(e):
        return shocks(e) if p.theta is None else p.theta * shocks(e) / (1 - (1 - mp.mpf(p.theta)) * shocks(e))

    e, total = [mp.log1p(each) for each in z], common + sum(own)
    return compound(e) if law.family.singular else (total * compound(e) - common * compound([max(e)] * 2)) / sum(own)


def by_differences(law, x, kinds, entry):
    with mp.workdps(260):
        sides, size = [], 1
        for value, kind, start in zip(map(mp.mpf, x), kinds, entry, strict=True):
            tiny = abs(value) * mp.mpf(10) ** -40
            lower, upper = {
                "exact": (value - tiny, value),
                "rounded": (value - mp.mpf(STEP) / 2, value + mp.mpf(STEP) / 2),
                "right": (value, mp.inf),
                "left": (-mp.inf, value),
                "interval": (value, mp.mpf(float(value) + abs(float(value)))),
                "missing": (-mp.inf, mp.inf),
            }[kind]
            sides.append([(max(lower, start), 1), (upper, -1)])
            size *= tiny if kind == "exact" else 1
        mass = sum(s * t * survival(law, (a, b)) for (a, s), (b, t) in product(*sides))
        return float(mp.log(mass / size / survival(law, entry)))


def records(x, kinds):
    kinds = np.array(kinds)
    return {
        "x": np.where(kinds == "missing", np.nan, x),
        "censored": kinds == "right",
        "left_censored": kinds == "left",
        "upper": np.where(kinds == "interval", x + np.abs(x), np.where(kinds == "missing", np.nan, x)),
    }


def logprob(law, x, kinds, entry):
    steps = STEP * (np.array(kinds) == "rounded")
    return law.logprob(**records(x, kinds), resolution=steps, truncated=entry, missing="keep")


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("alpha", [(1.7, 1.2, 0.4), (1.7, 1e-8, 2e-8), (1e-8, 1.2, 1e-8)], ids=str)
def test_every_mixture_of_kinds_matches_differences_of_the_survival_function(family, alpha):
    law = example(family, alpha=alpha)
    for z, kinds in product([(0.4, 0.7), (3e-4, 2e-4), (2e9, 1.3e9), (0.5, 1e12)], product(KINDS, repeat=2)):
        x = law.params.mu + law.params.sigma * z
        for entry in ([-np.inf] * 2, law.params.mu + law.params.sigma * z * [0.5, 0.8], [x[0] - 2, -np.inf]):
            expected = by_differences(law, x, kinds, entry)
            assert logprob(law, x, kinds, entry) == pytest.approx(expected, abs=1e-8), (z, kinds, entry)


@pytest.mark.parametrize("family", ["marshall-olkin", "geometric-marshall-olkin", "burr3"])
@pytest.mark.parametrize("kind", ["right", "left", "interval"])
@pytest.mark.parametrize("value", [0.3, 0.7, 11.1])
def test_a_tie_at_an_end_counts_for_the_side_that_holds_it(family, kind, value):
    law, entry = example(family, mu=0.1, sigma=0.3), [-np.inf] * 2
    for x in ([value, value], [2 * value, value]):
        expected = by_differences(law, x, ("exact", kind), entry)
        assert logprob(law, np.array(x), ("exact", kind), entry) == pytest.approx(expected, abs=1e-8)


@given(st.sampled_from(list(FAMILIES)), st.floats(0.01, 50), st.floats(0.01, 50), st.floats(0.01, 5))
def test_the_parts_of_a_side_add_up_to_a_missing_value(family, first, cut, width):
    law = example(family, mu=0)
    parts = law.logprob(
        [[first, cut], [first, cut], [first, cut + width]],
        left_censored=[[0, 1], [0, 0], [0, 0]],
        upper=[[first, cut], [first, cut + width], [first, np.inf]],
    )
    whole = law.logprob([first, np.nan], missing="keep")
    assert np.logaddexp.reduce(parts) == pytest.approx(whole) == pytest.approx(law.marginal(0).logpdf(first))


def mixed_sample(law, rng, rows=400):
    x = law.rvs(rows, rng)
    kinds = rng.choice(["exact", "exact", "right", "left", "interval", "missing"], x.shape)
    entry = np.where(rng.random(x.shape) < 0.5, x - rng.exponential(0.3, x.shape), -np.inf)
    upper = np.where(kinds == "interval", x + rng.exponential(1, x.shape), -np.inf)
    flags = {"censored": np.isin(kinds, ["right", "missing"]), "left_censored": np.isin(kinds, ["left", "missing"])}
    return Sample(x, ("a", "b"), upper=upper, truncated=entry, **flags)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("steps", [None, np.array([0.0, 0.02])], ids=["exact", "rounded"])
def test_the_passes_give_the_formula(family, known, steps):
    law = example(family, mu=0)
    sample, p = replace(mixed_sample(law, np.random.default_rng(1)), resolution=steps), law.params
    line = TieLine(p.mu, p.sigma / p.sigma[0]) if law.family.singular and not known else None
    problem = ShockModel(sample, law.family, p.mu if known else None, p.sigma if known else None, line=line)
    assert Rows(problem).log_likelihoods(take(p, None))[0] == pytest.approx(problem.row_likelihoods(p).sum(), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["marshall-olkin", "burr3"])
def test_pymc_gives_the_formula_and_its_gradient(family, interpreted):
    import pymc as pm
    import pytensor.tensor as pt

    from bvpareto_bayes.models.shocks.distributions import BY_FAMILY

    law = example(family, mu=-0.01)
    sample, p, factor = mixed_sample(law, np.random.default_rng(2), 60), law.params, pt.dscalar()
    extras = {name: getattr(p, name) for name in law.family.extras}
    rows = BY_FAMILY[family].dist(p.alpha, p.mu, p.sigma * factor, **extras, **sample.marks)
    total = pm.logp(rows, sample.values).sum()

    def formula(factor):
        return replace(law.law, params=p._replace(sigma=p.sigma * factor)).logprob(sample.values, sample.recorded).sum()

    with np.errstate(all="ignore"):
        assert total.eval({factor: 1.0}) == pytest.approx(formula(1.0))
        slope = (formula(1 + 1e-5) - formula(1 - 1e-5)) / 2e-5
        assert pt.grad(total, factor).eval({factor: 1.0}) == pytest.approx(slope, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("depth", [0.3, 1e4], ids=["by rejection", "by inversion"])
def test_draws_beyond_an_entry_point_follow_the_conditional_law(family, depth):
    law = example(family)
    entry = law.params.mu + law.params.sigma * depth * [1, 1.2]
    x = draw_beyond(lambda rows: law.law, np.tile(entry, (1500, 1)), np.random.default_rng(3))
    assert (x > entry).all()
    for further in ([1.3, 1], [1, 1.2], [1.5, 1.3]):
        point = law.params.mu + (entry - law.params.mu) * further
        assert_mean((x > point).all(axis=1), law.sf(point) / law.sf(entry))
    assert law.is_tied(x).any() == law.family.singular


def test_truncated_pymc_variables_draw_and_score_given_entry(interpreted):
    import pymc as pm

    law, entry = example("marshall-olkin", mu=0, sigma=1), np.array([0.5, 0.2])
    rows = bv.MarshallOlkinPareto.dist(law.params.alpha, truncated=entry, shape=(2000, 2))
    assert_mean((pm.draw(rows, random_seed=0) > 1).all(axis=1), law.sf([1, 1]) / law.sf(entry))
    one = bv.MarshallOlkinPareto.dist(law.params.alpha, truncated=entry)
    assert pm.logccdf(one, np.ones(2)).eval() == pytest.approx(law.logsf([1, 1]) - law.logsf(entry))
    times = bv.Lomax.dist(2.0, 0.5, truncated=2.0, shape=2000)
    assert_mean(pm.draw(times, random_seed=0) > 6, 0.25)
    assert pm.logp(bv.Lomax.dist(2.0, 0.5, truncated=2.0, upper=14.0), 6.0).eval() == pytest.approx(np.log(3 / 16))
    assert pm.icdf(bv.Lomax.dist(2.0, 0.5, truncated=2.0), 0.75).eval() == pytest.approx(6.0)
