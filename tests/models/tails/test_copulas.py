"""What every copula must satisfy. A new one needs only its cases here."""

import json
from itertools import product

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import bvpareto_bayes as bv
from benchmarks.recorded import recorded
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import collected
from bvpareto_bayes.inference.preparing import prepare
from bvpareto_bayes.models import registry
from bvpareto_bayes.models.registry import COPULAS
from bvpareto_bayes.models.tails.copulas.frank import FRANK
from bvpareto_bayes.models.tails.dependence import Pair
from bvpareto_bayes.models.tails.family import PAIR_COPULAS, family_named
from bvpareto_bayes.models.tails.frozen import TailDistribution
from bvpareto_bayes.models.tails.positions import ABOVE, BELOW
from bvpareto_bayes.numerics.arrays import tanh_sinh
from tests.models.tails import lopsided
from tests.models.tails.cases import RUN, SHAPES
from tests.models.tails.test_answers import assert_totals
from tests.support import REFERENCE, SIGMAS, assert_mean

CASES = [(family_named(name).copula, values) for name in COPULAS for values in SHAPES[name]]
CASES.append((lopsided.COPULA, {"same": 0.1, "ahead": 0.9}))
every_copula = pytest.mark.parametrize(
    ("copula", "values"), CASES, ids=["-".join(map(str, [each.name, *values.values()])) for each, values in CASES]
)
HAZARDS = np.array([1e-6, 1e-3, 0.3, 1.0, 3.0, 8.0, 25.0, 70.0])
GRID = np.stack(np.meshgrid(HAZARDS, HAZARDS * 1.1, indexing="ij"), axis=-1).reshape(-1, 2)
PEERS = json.loads((REFERENCE / "copulas.json").read_text())
SIDES = list(product((ABOVE, BELOW), repeat=2))


class Exposed:
    """A copula's formulas, of pairs of cumulative hazards."""

    def __init__(self, copula, values):
        self.copula = copula
        self.own, self.shape = copula.on(np), copula.shape(np, values)

    def scaled(self, t):
        return [self.own.scale(t[..., j], self.shape) for j in range(2)]

    def quadrant(self, t, sides):
        return self.own.quadrant(*self.scaled(t), *sides, self.shape)

    def given(self, t, j, side):
        return np.exp(self.own.given(*self.scaled(t)[:: 1 - 2 * j], side, self.copula.led_by(j, self.shape)))

    def density(self, t):
        return np.exp(self.own.log_density(*self.scaled(t), self.shape))


@np.errstate(all="ignore")
def assert_slope(function, slope, j):
    """By column j's survival probability, wherever the function changes enough for its differences to have digits."""
    step = 1e-5 * np.minimum(GRID, 1) * (np.arange(2) == j)
    up, down, far_up, far_down = (function(GRID + k * step) for k in (1, -1, 2, -2))
    found = (8 * (up - down) - (far_up - far_down)) / (12 * step[:, j]) * -np.exp(GRID[:, j])
    telling = (np.abs(up - down) > 1e-7 * up) & (up > 1e-150)
    assert telling.sum() >= 8
    np.testing.assert_allclose(found[telling], slope[telling], rtol=1e-4)
    return telling


def test_every_copula_has_cases():
    assert set(SHAPES) == set(COPULAS) == set(PAIR_COPULAS)


@every_copula
@np.errstate(all="ignore")
def test_the_quadrants_add_up_to_uniform_margins(copula, values):
    law = Exposed(copula, values)
    masses = np.array([law.quadrant(GRID, sides) for sides in SIDES]).reshape(2, 2, -1)
    assert masses.min() >= 0
    for j in range(2):
        np.testing.assert_allclose(masses.sum(axis=1 - j), [np.exp(-GRID[:, j]), -np.expm1(-GRID[:, j])], rtol=1e-7)


@every_copula
@np.errstate(all="ignore")
def test_many_quadrants_are_those_of_a_few(copula, values):
    law, points = Exposed(copula, values), np.vstack([GRID, [[1e-200, 1.0], [1.0, 1e4], [1e-200, 1e4]]])
    for sides in SIDES:
        many = law.quadrant(np.tile(points, (40, 1, 1)), sides)
        np.testing.assert_allclose(many[-1], law.quadrant(points, sides), rtol=1e-7, atol=1e-190)


@every_copula
@pytest.mark.parametrize("j", range(2))
@np.errstate(all="ignore")
def test_each_conditional_is_the_slope_of_the_quadrants(copula, values, j):
    law, reached = Exposed(copula, values), np.zeros(len(GRID), bool)
    for sides in SIDES:
        expected = sides[j] * law.given(GRID, j, sides[1 - j])
        reached |= assert_slope(lambda t, sides=sides: law.quadrant(t, sides), expected, j)
    assert reached[[0, -1]].all()


@every_copula
@pytest.mark.parametrize("j", range(2))
@np.errstate(all="ignore")
def test_the_density_is_the_slope_of_each_conditional(copula, values, j):
    law = Exposed(copula, values)
    for side in (ABOVE, BELOW):
        assert_slope(lambda t, side=side: law.given(t, j, side), side * law.density(GRID), 1 - j)


@pytest.mark.slow
@every_copula
@np.errstate(all="ignore")
def test_the_draws_have_the_quadrants_and_the_rank_correlations(copula, values):
    pair, law = Pair(None, values, None, copula, np), Exposed(copula, values)
    t = pair.cumulative_hazards((20, 5000), np.random.default_rng(0))
    for levels in product((0.01, 0.7, 2.0, 6.0), repeat=2):
        for sides in SIDES:
            count, probability = np.all((t - levels) * sides > 0, axis=-1).sum(), law.quadrant(np.array(levels), sides)
            assert stats.binomtest(count, t[..., 0].size, probability).pvalue > 1e-6, (levels, sides)
    if "tau" in values:
        assert_mean([stats.kendalltau(*part.T).statistic for part in t], pair.measure("kendall_tau", 0, 1))
    assert_mean(12 * np.exp(-t.sum(axis=-1)).ravel() - 3, pair.measure("spearman_rho", 0, 1))


@every_copula
@pytest.mark.parametrize("j", range(2))
@np.errstate(all="ignore")
def test_draws_given_a_far_value_have_the_conditional(copula, values, j):
    law, given = Exposed(copula, values), np.repeat([1e-4, 2.0, 30.0], 2000)
    rarity = np.random.default_rng(1).standard_exponential(len(given))
    t = np.column_stack([given, Pair(None, values, None, copula, np).partners(j, given, rarity)][:: 1 - 2 * j])
    for part in law.given(t, j, ABOVE).reshape(3, -1):
        assert stats.kstest(part, "uniform").pvalue > 2 * stats.norm.sf(SIGMAS)


@every_copula
@np.errstate(all="ignore")
def test_the_tail_dependence_is_the_limit(copula, values):
    law = Exposed(copula, values)
    for name, t, side in (("upper", 400.0, ABOVE), ("lower", np.exp(-400.0), BELOW)):
        share = law.quadrant(np.array([t, t]), (side, side)) / np.exp(-400.0)
        # Where there is none in the limit, the share falls as a power, which under strong dependence is slowly.
        further = law.quadrant(np.array([t / 2 if side > 0 else t**0.5] * 2), (side, side)) / np.exp(-200.0)
        limit = getattr(copula, name)(law.shape)
        assert share == pytest.approx(limit, abs=1e-6) or (limit == 0 and share < 0.8 * further)


@pytest.mark.parametrize("k", [1e-6, 0.3, 5, 30, 400, 1e5])
def test_franks_parameter_has_its_kendalls_tau(k):
    with mp.workdps(40):
        tau = 1 - 4 / mp.mpf(k) + 4 * mp.quad(lambda s: s / mp.expm1(s), [0, min(k, 1), min(k, 200)]) / mp.mpf(k) ** 2
    assert FRANK.shape(np, {"tau": -float(tau)})[:2] == pytest.approx((k, -1), rel=1e-9)


@pytest.mark.parametrize("case", PEERS["cases"], ids=lambda case: f"{case['family']}-{case['values']['tau']}")
def test_the_family_is_its_peers(case):
    law, t = (
        Exposed(family_named(case["family"]).copula, case["values"]),
        -np.log1p(-np.array(PEERS["points"])),
    )
    np.testing.assert_allclose(law.quadrant(t, (BELOW, BELOW)), case["cdf"], rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(law.density(t), case["density"], rtol=1e-6)


@pytest.mark.parametrize("name", COPULAS)
@np.errstate(all="ignore")
def test_tau_is_kendalls_whatever_the_other_parameters(name):
    nodes, weights = tanh_sinh(201, 3)
    t = np.maximum(-np.log(np.stack(np.broadcast_arrays(nodes[:, None], nodes[:, None] * nodes), axis=-1)), 1e-16)
    for values in SHAPES[name]:
        law = Exposed(family_named(name).copula, values)
        heights = sum(law.given(each, 0, ABOVE) * law.given(each, 1, ABOVE) for each in (t, t[..., ::-1]))
        assert 1 - 4 * heights @ weights @ (weights * nodes) == pytest.approx(
            values["tau"], abs=1e-3 if name == "mixture" else 1e-4
        )


@pytest.fixture
def registered(monkeypatch):
    """The lopsided copula as a family, by the one line that a new one needs."""
    monkeypatch.setitem(PAIR_COPULAS, "lopsided", lopsided.COPULA)
    monkeypatch.setitem(registry.FAMILIES, "lopsided", "tails")
    return TailDistribution.of("lopsided", {"sigma": [1, 3], "xi": [0.2, -0.1], "same": 0.1, "ahead": 0.9})


@pytest.mark.parametrize("kind", ["left_censored", "upper", "mixed"])
def test_an_asymmetric_copula_has_the_likelihood_of_its_distribution_function(registered, kind):
    law, options = registered, recorded(registered, kind, 200, np.random.default_rng(0))
    with collected():
        model = prepare(options.pop("data"), "lopsided", options | {"threshold": 0, "resolution": 0, "margins": "gpd"})
    truth = {name: np.array([x]) for name, x in law.values.items()}
    (lower, upper), entry = model.sample.ends, model.sample.mark("truncated")
    lower = np.where(lower < upper, lower, lower - 1e-5)
    masses = sum(
        (-1) ** (a + b) * law.sf(np.c_[(lower, upper)[a][:, 0], (lower, upper)[b][:, 1]]) for a, b in np.ndindex(2, 2)
    )
    expected = np.log(masses / law.sf(entry)) - np.log(1e-5) * np.equal(*model.sample.ends).sum(axis=1)
    np.testing.assert_allclose(model.pointwise(model.law(truth))[0], expected, atol=2e-3)
    (target,) = model.targets(priors=False)
    assert target.heights(target.encode(truth))[0] == pytest.approx(model.pointwise(model.law(truth)).sum())


@pytest.mark.slow
def test_an_asymmetric_copula_is_fitted_checked_and_summed(registered):
    idata = bv.fit(registered.rvs(4000, 0), "lopsided", threshold_quantile=0.4, **RUN)
    table = bv.summary(idata).loc[["same", "ahead"]]
    np.testing.assert_array_less(np.abs(table["mean"] - [0.1, 0.9]), SIGMAS * table["sd"])
    assert bv.check(idata, level=0.01, random_seed=0).passed
    law = Fitted.of(idata).law[:1]
    x = law[0].draw((100_000,), np.random.default_rng(0))
    for levels in ([0.2, 4.0], [2.0, 0.5], [0.2, 0.5]):
        assert_mean((x > levels).all(axis=1), np.exp(law.logsf(np.array(levels)))[0])
    assert_totals(law, x.sum(axis=1))
