"""Joint return periods and their curves, against closed forms and plain simulation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats

import bvpareto_bayes as bv
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.errors import OptionError
from bvpareto_bayes.risk.curves import KINDS
from tests.risk import fits
from tests.support import assert_mean, example

risk = bv.risk


@settings(max_examples=15)
@given(tau=st.floats(0.01, 0.9), x=st.floats(1, 9), y=st.floats(1, 9))
def test_the_three_kinds_are_gumbel_s_closed_forms(tau, x, y):
    law, (u, v) = bv.distribution("logistic", xi=0, tau=tau), -np.expm1([-x, -y])
    c = np.exp(-(np.sum((-np.log([u, v])) ** (1 / (1 - tau))) ** (1 - tau)))
    periods = [risk.return_period(law, [x, y], kind=kind, rate=3) for kind in KINDS]
    assert periods[:2] == pytest.approx([1 / 3 / (1 - u - v + c), 1 / 3 / (1 - c)], rel=1e-6)
    assert periods[2] == pytest.approx(1 / 3 / (1 - c + (1 - tau) * c * np.log(c)), rel=0.005)


@pytest.mark.parametrize(
    "law",
    [
        example("marshall-olkin"),
        bv.distribution("gaussian", xi=[-0.2, 0.5], tau=-0.3),
        bv.distribution("asymmetric-logistic", xi=0.1, tau=0.3, balance=0.9),
    ],
    ids=["ties", "negative", "asymmetric"],
)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_every_point_of_a_curve_has_its_period(law, kind):
    curve, x = risk.return_curve(law, 20, kind=kind, rate=4), law.rvs(100_000, 0)
    assert curve["most_likely"].sum() == 1
    assert (np.diff(curve["x1"]) > -1e-3 * np.ptp(curve["x1"])).all()
    for point in curve[["x1", "x2"]].to_numpy()[::8]:
        assert risk.return_period(law, point, kind=kind, rate=4) == pytest.approx(20, rel=0.01)
        beyond = {"and": (x > point).all(axis=1), "or": (x > point).any(axis=1), "kendall": law.cdf(x) > law.cdf(point)}
        assert_mean(beyond[kind], 1 / 80)


def test_the_most_likely_point_has_the_highest_density():
    law = bv.distribution("asymmetric-logistic", sigma=[1, 5], xi=[0.1, 0.3], tau=0.5, balance=0.8)
    curve = risk.return_curve(law, 200)
    density = law.pdf(curve[["x1", "x2"]].to_numpy())
    assert density[curve["most_likely"]] > 0.9 * density.max()


@pytest.mark.parametrize(("name", "at"), [("events", None), ("trend", {"date": 2015})])
@pytest.mark.slow
def test_the_band_s_edges_are_where_the_period_s_interval_ends(name, at):
    idata = fits.posterior(name)
    curve = risk.return_curve(idata, 50, prob=0.8, at=at)
    for _, point in curve.iloc[[3, 20, 30]].iterrows():
        for edge, share in (("_lower", 0.9), ("", 0.5), ("_upper", 0.1)):
            periods = risk.return_period(idata, [point[f"a{edge}"], point[f"b{edge}"]], at=at).draws
            # With covariates the curve takes a quarter of the draws.
            assert np.mean(periods < 50) == pytest.approx(
                share, abs=4 * np.sqrt(share * (1 - share) / (100 if at else 400))
            )
    event = risk.design_event(idata, 50, at=at)
    assert event["a"].median == pytest.approx(curve["a"][curve["most_likely"]].item())


@pytest.mark.slow
def test_a_period_shows_the_data_s_own_and_bad_questions_are_refused():
    idata = fits.posterior("events")
    count = np.sum((Fitted.of(idata).sample.values > 5).all(axis=1))
    assert risk.return_period(idata, [5, 5]).observed == pytest.approx(20 / count, rel=1e-3)
    three, alone = fits.posterior("three"), bv.distribution("tail", xi=-0.5)
    assert list(risk.return_curve(three, 100, columns=["x3", "x1"], draws=20))[:2] == ["x3", "x1"]
    assert risk.return_period(alone, [3]) == np.inf
    for question, message in (
        (lambda: risk.return_curve(three, 100), "two columns, not 3"),
        (lambda: risk.return_curve(alone, 100), "needs two columns"),
        (lambda: risk.return_curve(idata, 0.01), "more than one row"),
        (lambda: risk.return_period(idata, [5, 5], kind="xor"), "Unknown kind"),
    ):
        with pytest.raises(OptionError, match=message):
            question()


@pytest.mark.slow
def test_the_plots_speak_of_years():
    idata, axes = fits.posterior("events"), iter(Figure().subplots(5))
    ax = bv.plots.return_curves(idata, ax=next(axes))
    assert {"10-year", "100-year"} <= {text.get_text() for text in ax.get_legend().get_texts()}
    assert (len(ax.collections[0].get_offsets()), ax.get_xscale()) == (Fitted.of(idata).rows, "linear")
    heavy = bv.distribution("logistic", xi=1, tau=0.3)
    assert bv.plots.return_curves(heavy, 1000, ax=next(axes)).get_xscale() == "log"
    ax = bv.plots.return_levels(idata, "a", ax=next(axes))
    assert ax.get_xlabel() == "period, in years"
    assert ax.lines[0].get_xdata().max() >= 1000
    data = fits.days()[lambda x: x["date"].dt.year != 2005]
    ax = bv.plots.events(data, "b", time="date", run_length=2, ax=next(axes))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["series", "events", "threshold", "gaps"]
    assert 2000 < bv.plots.events(idata, ax=next(axes)).collections[0].get_offsets()[:, 0].mean() < 2020


@pytest.mark.parametrize(("family", "tau"), [("gaussian", -0.5), ("gaussian", -0.9), ("frank", -0.6)])
@pytest.mark.slow
def test_a_kendall_design_event_has_its_period_under_negative_dependence(family, tau):
    law = bv.distribution(family, xi=0.1, tau=tau)
    levels = [float(x) for x in risk.design_event(law, 10, kind="kendall", rate=5).values()]
    assert_mean(law.cdf(law.rvs(200_000, 0)) > law.cdf(levels), 1 / 50)


@pytest.mark.parametrize(
    ("tau", "xi"), [(0, [0, 0]), (-0.3, [0.3, 0.3]), (0.3, [0.1, 0.3])], ids=["flat", "two peaks", "one peak"]
)
def test_swapping_the_columns_swaps_the_design_event(tau, xi):
    laws = [bv.distribution("gaussian", sigma=[1, 2][::way], xi=xi[::way], tau=tau) for way in (1, -1)]
    first, second = ([float(x) for x in risk.design_event(law, 200).values()] for law in laws)
    assert first == pytest.approx(second[::-1], rel=1e-3)
    assert laws[0].pdf(first) > 0.9 * laws[0].pdf(risk.return_curve(laws[0], 200)[["x1", "x2"]].to_numpy()).max()
    if not tau:
        assert first == pytest.approx(np.log(200) * np.array([0.5, 1]), rel=1e-2)


@pytest.mark.parametrize("tau", [0, -0.3], ids=["flat", "two peaks"])
@pytest.mark.slow
def test_the_order_of_a_fit_s_columns_does_not_move_the_design_event(tau):
    x = bv.distribution("frank", xi=0.3, tau=tau).rvs(1000, 0)
    data = pd.DataFrame(np.vstack([x, x[:, ::-1]]), columns=["a", "b"])

    def lean(order, seed):
        with bv.errors.collected():
            idata = bv.fit(data, "frank", columns=list(order), threshold=0.01, random_seed=seed, progressbar=False)
        event = risk.design_event(idata, 500)
        return np.log(event["a"].median / event["b"].median)

    leans = np.array([[lean(order, seed) for seed in range(5)] for order in ("ab", "ba")])
    assert stats.ttest_ind(*leans).pvalue > 1e-4
    assert np.all((np.abs(leans) > 1) == bool(tau))
    assert np.ptp(leans) < 1
