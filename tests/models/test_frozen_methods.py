"""Every frozen family has the methods that the manual lists."""

import numpy as np
import pytest
from scipy import integrate, stats

import bvpareto_bayes as bv

LAWS = {
    "lomax": (bv.distribution("lomax", alpha=[3, 4], beta=0.5), stats.lomax(3, scale=2)),
    "logistic": (bv.distribution("logistic", xi=0.2, tau=0.3), stats.genpareto(0.2)),
    "marshall-olkin": (bv.distribution("marshall-olkin", [1, 2, 3]), stats.lomax(3)),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_margin_is_scipy_s(name):
    law, peer = LAWS[name]
    for method in ("pdf", "logpdf", "sf", "logsf", "cdf", "logcdf", "ppf", "isf"):
        x = [0.1, 0.9] if method in ("ppf", "isf") else [-1, 0.1, 30]
        np.testing.assert_allclose(getattr(law.marginal(0), method)(x), getattr(peer, method)(x), err_msg=method)
    assert (law.marginal(0).mean(), law.marginal(0).var(), law.var()[0]) == pytest.approx((*peer.stats(), peer.var()))


def test_lomax_groups_are_uncorrelated_and_may_lack_moments():
    np.testing.assert_allclose(LAWS["lomax"][0].corr(), np.eye(2))
    np.testing.assert_array_equal(bv.distribution("lomax", alpha=[0.5, 1.5], beta=1).var(), [np.nan, np.inf])


def test_a_tail_family_s_correlation_is_that_of_its_own_formula():
    # Uniform margins make it Spearman's.
    found = bv.distribution("gaussian", xi=-1, tau=1 / 3).corr()[0, 1]
    assert found == pytest.approx(6 / np.pi * np.arcsin(0.25), rel=1e-3)


@pytest.mark.parametrize("side", ["at", "above", "below"])
def test_a_tail_family_s_conditional_mean_is_the_area_under_its_survival(side):
    own = bv.distribution("logistic", xi=0.4, tau=0.3).conditional(0, **{side: 2})
    assert own.mean() == pytest.approx(integrate.quad(own.sf, 0, np.inf)[0], rel=1e-5)


def test_every_family_conditions_by_the_same_arguments():
    lomax, tail = LAWS["lomax"][0], LAWS["logistic"][0]
    assert lomax.conditional(0, above=2).sf(1) == lomax.marginal(0).sf(1)
    assert tail.conditional(0, above=2, given=1).sf(1) == pytest.approx(tail.sf([1, 2]) / tail.marginal(1).sf(2))
    for law, sides in ((tail, {}), (tail, {"at": 1, "below": 1}), (bv.distribution("tail", xi=0.2), {"at": 1})):
        with pytest.raises(bv.errors.OptionError, match="two columns, and one of"):
            law.conditional(0, **sides)


def test_a_burr_conditional_mean_keeps_its_far_tail():
    law = bv.distribution("burr3", [1, 0.5, 2], c=1.05)
    above, below = (law.conditional(0, **{side: 2}).mean() for side in ("above", "below"))
    assert below + (above - below) * law.marginal(1).sf(2) == pytest.approx(law.mean()[0], rel=1e-8)
