"""The plots draw the right numbers, on the axes given, with names as plain text."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import bvpareto_bayes as bv
from bvpareto_bayes.errors import DataError, OptionError
from tests.analysis import cases

plots = bv.plots


def axes(projection=None):
    return Figure().add_subplot(projection=projection)


def labelled(ax, start):
    (found,) = (artist for artist in ax.get_children() if str(artist.get_label()).startswith(start))
    return found


def contours(ax):
    (found,) = (artist for artist in ax.collections if hasattr(artist, "levels"))
    return found


@pytest.mark.parametrize(
    ("family", "alpha"), [*((name, [1, 2, 3]) for name in cases.TRUTHS), ("block-basu", [1, 2, 3, 1])]
)
def test_contours_and_the_tie_line_are_where_the_model_puts_them(family, alpha):
    margins = len(alpha) - 1
    idata, law = cases.known(family, alpha=alpha)
    ax = axes()
    assert plots.data(idata, columns=[1, 0], ax=ax) is ax
    lines = contours(ax)
    for level, path in zip(lines.levels, lines.get_paths(), strict=True):
        points = np.pad(path.vertices[:, ::-1], ((0, 0), (0, margins - 2)))
        assert np.median(np.abs(law.logsf(points) - level)) < 0.01
    line = labelled(ax, "tie line" if law.family.singular else "line of equal")
    np.testing.assert_allclose(line.get_xdata(), line.get_ydata())
    np.testing.assert_array_equal(labelled(ax, "rows").get_offsets(), idata.observed_data["x"].values[:, [1, 0]])


def test_density_contours_are_levels_of_the_density():
    idata, law = cases.known("block-basu", sigma=[1, 2])
    filled = contours(plots.density(idata, ax=axes()))
    inside = filled.get_paths()[4].vertices
    # Interpolation blurs the jump at the line by one step of the grid, so only most vertices are within the band.
    heights = np.median(law.pdf(inside))
    assert filled.levels[3] * 0.99 < heights < filled.levels[4] * 1.01
    surface = plots.surface(idata, ax=axes("3d"))
    assert surface.zz_dataLim.x1 == pytest.approx(law.pdf([0, 0.001]), rel=0.25)


@pytest.mark.parametrize("family", ["marshall-olkin", "block-basu"])
def test_the_empirical_density_is_on_the_models_scale_and_holds_its_mass(family):
    law = bv.distribution(family, [1, 2, 3], sigma=[1, 2])
    fit = bv.mle(law.rvs(20_000, 0), family, loc=0, scale=[1, 2])
    own, model = plots.densities(fit, ax=(axes(), axes()))
    np.testing.assert_array_equal(contours(own).levels, contours(model).levels)
    assert own.get_title("left").startswith("Empirical density")
    inside = contours(own).get_paths()[6].vertices
    assert contours(own).levels[5] < np.median(law.pdf(inside)) < contours(own).levels[6]
    left, right = plots.densities(law, surfaces=True, ax=(axes("3d"), axes("3d")))
    assert left.get_zlim() == right.get_zlim()
    with pytest.raises(OptionError, match="two Matplotlib axes"):
        plots.densities(fit, ax=axes())


def test_the_survival_plot_shows_kaplan_meier_and_the_posterior():
    idata = cases.remissions()
    ax = plots.survival(idata, "Y", ax=axes())
    alpha, sigma = (idata.posterior[name].sel(group="Y").values.ravel()[::4, None] for name in ("alpha", "sigma"))
    x, y = labelled(ax, "posterior median").get_data()
    np.testing.assert_allclose(y, np.quantile(stats.lomax.sf(x, alpha, scale=sigma), 0.5, 0, method="inverted_cdf"))
    own = idata.constant_data["group_index"].values == 1
    times, censored = idata.observed_data["time"].values[own], idata.constant_data["censored"].values[own]
    sf = stats.ecdf(stats.CensoredData.right_censored(times, censored)).sf.evaluate
    x, y = labelled(ax, "data").get_offsets().data.T
    np.testing.assert_allclose(y, (sf(x) + sf(x - 1e-9)) / 2)
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")


def test_the_qq_plot_has_the_medians_of_the_order_statistics():
    idata = cases.altered(cases.standard("marshall-olkin"), alpha=[1.5, 1.0, 1.4])
    x, y = labelled(plots.qq(idata, 1, ax=axes()), "data").get_offsets().data.T
    np.testing.assert_array_equal(y, np.sort(idata.observed_data["x"].values[:, 1]))
    ranks = np.arange(1, 301)
    # The median of 200 evenly spread draws is within two of their steps of one half.
    np.testing.assert_allclose(stats.beta(ranks, 301 - ranks).cdf(stats.lomax(2.9).cdf(x)), 0.5, atol=0.01)


def test_intervals_are_the_summarys():
    idata = cases.claims()
    ax = plots.intervals(idata, ["alpha", "sigma"], prob=0.9, ax=axes())
    table = bv.summary(idata, 0.9)
    np.testing.assert_allclose(
        np.array(ax.collections[0].get_segments())[..., 0], table[["eti_lower", "eti_upper"]], 0.01
    )
    assert [label.get_text() for label in ax.get_yticklabels()] == list(table.index)


@pytest.mark.parametrize(
    ("family", "resolution"), [("marshall-olkin", None), ("marshall-olkin", 0.01), ("block-basu", None)]
)
def test_the_tail_index_of_a_true_model_is_stable(family, resolution):
    x = cases.rows(family, 600, mu=[1, 2], sigma=[1, 3])
    idata = bv.fit(np.round(x, 2) if resolution else x, family, resolution=resolution, **cases.RUN)
    ax = plots.threshold_stability(idata, steps=3, prob=0.999, random_seed=1, ax=axes())
    for bars, index in zip(ax.containers, (2.5, 2.9), strict=True):
        lower, upper = np.array(bars.lines[2][0].get_segments())[..., 1].T
        assert len(lower) == 3
        assert np.all((lower < index) & (index < upper))
        assert upper[-1] / lower[-1] > upper[0] / lower[0]


def test_a_doubtful_fit_says_so_in_the_title():
    idata = cases.altered(cases.claims(), {"converged": 0, "approximate": 1})
    assert plots.intervals(idata, ax=axes()).get_title("left").endswith("(approximate, not converged)")


def test_bad_arguments_are_refused():
    with pytest.raises(OptionError, match="separate samples"):
        plots.data(cases.remissions(), ax=axes())
    with pytest.raises(OptionError, match="3D"):
        plots.surface(cases.claims(), ax=axes())
    with pytest.raises(OptionError, match="estimated parameter 'mu'"):
        plots.intervals(cases.claims(), "mu", ax=axes())
    with pytest.raises(DataError, match="at least 30"):
        plots.threshold_stability(bv.fit_lomax(np.arange(1, 20), **cases.RUN), ax=axes())
