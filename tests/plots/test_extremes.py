import numpy as np
import pytest
from matplotlib.figure import Figure

import bvpareto_bayes as bv
from bvpareto_bayes.errors import InputError
from tests.models.tails.cases import rows

LAW = bv.distribution("logistic", xi=0.25, sigma=2, tau=0.5)


def lines(plot, *arguments, **options):
    ax = plot(*arguments, **options, ax=Figure().add_subplot())
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def test_a_frozen_laws_curves_are_its_formulas():
    threshold, excess = lines(bv.plots.mean_residual_life, LAW)["distribution"]
    np.testing.assert_allclose(excess, (2 + 0.25 * threshold) / 0.75)
    period, level = lines(bv.plots.return_levels, LAW, rate=10)["distribution"]
    np.testing.assert_allclose(level, 8 * ((10 * period) ** 0.25 - 1))
    np.testing.assert_allclose(lines(bv.plots.chi, LAW)["distribution"][1], 2 - np.sqrt(2))
    inverted = bv.distribution("inverted-logistic", xi=0.1, tau=0.5)
    np.testing.assert_allclose(lines(bv.plots.chi_bar, inverted)["distribution"][1], np.sqrt(2) - 1)


def test_the_curves_of_raw_data_are_the_datas():
    x = rows(size=500)
    threshold, excess = lines(bv.plots.mean_residual_life, x[:, 1])["data"]
    np.testing.assert_allclose(excess, [np.mean(x[x[:, 1] > level, 1] - level) for level in threshold])
    q, chi = lines(bv.plots.chi, x)["data"]
    assert chi[0] == pytest.approx(2 - np.log(np.mean((x <= np.median(x, axis=0)).all(axis=1))) / np.log(q[0]))
    threshold, scale = lines(bv.plots.parameter_stability, x, 0, "sigma")["data"]
    shape = lines(bv.plots.parameter_stability, x, 0)["data"][1]
    excesses = x[x[:, 0] > threshold[0], 0] - threshold[0]
    # At a maximum of the likelihood, the shape is the mean of these logs.
    assert shape[0] == pytest.approx(
        np.log1p(shape[0] * excesses / (scale[0] + shape[0] * threshold[0])).mean(), abs=0.01
    )


def test_a_joint_exceedance_curve_has_its_probability():
    ax = bv.plots.joint_exceedance_curves(LAW, 0.01, ax=Figure().add_subplot())
    np.testing.assert_allclose(LAW.sf(ax.lines[0].get_xydata()), 0.01, rtol=0.03)
    x = rows(size=500)
    (curve,) = lines(bv.plots.joint_exceedance_curves, x, 0.02).values()
    assert {np.sum((x >= point).all(axis=1)) for point in curve.T} == {10}


@pytest.mark.parametrize(("data", "message"), [(rows(size=20), "at least 30 rows"), (rows()[:, 0], "of 2 column")])
def test_data_that_cannot_be_drawn_are_named(data, message):
    with pytest.raises(InputError, match=message):
        bv.plots.chi(data)
