"""Tail fits of three or more columns, from the data to the answers."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import special, stats

import bvpareto_bayes as bv
from benchmarks import many_laws, vine_peer
from bvpareto_bayes.analysis.fitted import Fitted
from bvpareto_bayes.cli import main
from bvpareto_bayes.errors import DataError, MethodError, OptionError, collected
from bvpareto_bayes.inference.preparing import prepare
from tests.support import SIGMAS, assert_mean

pytestmark = pytest.mark.slow

RUN = {"random_seed": 1, "progressbar": False}
MARGIN, LOADINGS = stats.lomax(5), np.linspace(0.6, 0.85, 4)
GAUSSIAN, NAMES = many_laws.gaussian(0.6, 0.85), list("abcd")


def frame(law=GAUSSIAN, rows=3000, columns=4, seed=0):
    x = MARGIN.isf(law.chances(rows, columns, np.random.default_rng(seed)))
    return pd.DataFrame(x, columns=NAMES[:columns] if columns <= 4 else [f"c{j}" for j in range(columns)])


def fit(data, family="gaussian", **options):
    with collected():
        return bv.fit(data, family, **{"columns": [x for x in data if x in NAMES] or list(data)} | RUN | options)


@cache
def usual(family="gaussian"):
    return fit(frame(), family)


def assert_near(answer, truth):
    logs = np.log(answer.draws)
    assert abs(logs.mean() - np.log(truth)) < SIGMAS * logs.std(), (answer, truth)


def assert_partial_correlations(idata):
    """Each edge's is that of the Gaussian law."""
    structure, tau = Fitted.of(idata).model.copula.structure, idata["posterior"]["tau"].values
    correlations = np.outer(LOADINGS, LOADINGS) + np.diag(1 - LOADINGS**2)
    for k, edge in enumerate(structure.dependent):
        own = [*structure.pair(edge), *structure.given(edge)]
        inverse = np.linalg.inv(correlations[np.ix_(own, own)])
        truth = np.arcsin(-inverse[0, 1] / np.sqrt(inverse[0, 0] * inverse[1, 1])) * 2 / np.pi
        assert abs(tau[..., k].mean() - truth) < SIGMAS * tau[..., k].std(), (own, tau[..., k].mean(), truth)


def test_many_rows_give_every_partial_correlation():
    """Conditioning on censored values would put those of the later trees far too high."""
    idata = fit(frame(rows=40_000), threshold_quantile=0.9, margins="stepped")
    assert idata["posterior"].sizes["edge"] == 6
    assert_partial_correlations(idata)


def test_the_log_likelihood_of_a_fit_is_pyvinecopulibs_and_its_margins():
    fitted = Fitted.of(usual("frank"))
    law, x = fitted.law[:1], fitted.sample.values
    above, margins = x > fitted.sample.floor, [law.marginal(j) for j in range(4)]
    ranks = np.transpose([own.cdf(np.maximum(x[:, j], own.threshold)) for j, own in enumerate(margins)])
    alone = np.where(above, np.transpose([own.logpdf(x[:, j]) for j, own in enumerate(margins)]), np.log(ranks))
    peer = vine_peer.peer_of(law.families[0].copula, discrete=True)
    wanted = np.log(peer.pdf(np.hstack([ranks, ranks * above]))) + alone.sum(axis=1)
    np.testing.assert_allclose(fitted.pointwise(draws=np.s_[:1])[0], wanted, atol=1e-5)


def test_the_order_of_the_columns_changes_no_draw():
    other, levels = fit(frame(), "tail", columns=list("cadb")), {"a": 1.0, "b": 2.0, "d": 1.5}
    first, second = bv.summary(usual("tail")), bv.summary(other)
    pd.testing.assert_frame_equal(first, second.loc[first.index], rtol=1e-6)
    answers = (bv.risk.any_exceedance(each, levels, at_least=2).draws for each in (usual("tail"), other))
    np.testing.assert_allclose(*answers, rtol=1e-6)


def test_cores_change_no_draw():
    np.testing.assert_array_equal(*(fit(frame(rows=600), cores=n)["posterior"]["tau"] for n in (1, 2)))


def test_independent_blocks_stay_apart_and_the_vine_stops():
    law = many_laws.blocks(many_laws.logistic(0.5), many_laws.gaussian(0.7, 0.8), many_laws.logistic(0.3))
    idata = fit(frame(law, columns=9), "tail")
    assert idata["posterior"].sizes["edge"] < 24
    assert_near(bv.risk.joint_exceedance(idata, [MARGIN.isf(0.01)] * 9), law.all_beyond(0.01, 9))
    weights = bv.model_probabilities(idata)
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    assert weights["independence"].iloc[:8].round().tolist() == [0] * 6 + [1] * 2


def test_a_column_that_is_nearly_a_copy_has_a_tau_near_one():
    data = frame(rows=600, columns=3)
    idata = fit(data.assign(c=data["a"] * np.random.default_rng(0).lognormal(0, 0.003, 600)), "tail")
    assert bv.risk.kendall_tau(idata, columns=["a", "c"]).interval()[0] > 0.9


def test_leave_one_out_prefers_the_true_family():
    fits = {name: fit(frame(many_laws.logistic(0.5), 500, 3), name, draws=400) for name in ("frank", "logistic")}
    with collected():
        assert bv.compare(fits, method="loo").index[0] == "logistic"


def test_the_margins_errors_go_together_as_a_samples_do():
    law, rng = many_laws.logistic(0.6), np.random.default_rng(1)
    wanted = np.corrcoef(np.transpose([np.mean(law.chances(3000, 2, rng) < 0.1, axis=0) for _ in range(400)]))[0, 1]
    zeta = fit(frame(law, columns=3), "logistic")["posterior"]["zeta"].values.reshape(-1, 3)
    assert np.corrcoef(zeta.T)[0, 1] == pytest.approx(wanted, abs=SIGMAS * (1 - wanted**2) / np.sqrt(400))


def test_every_question_agrees_with_simulated_rows():
    idata, levels = usual("tail"), {"a": 0.7, "c": 0.9, "d": 0.1}
    rows, asked = bv.simulate(idata, 60_000, random_seed=1), {"random_seed": 1}
    counts, total = sum(rows[name] > x for name, x in levels.items()), rows[NAMES].sum(axis=1)
    with collected():
        assert_mean(counts == 3, bv.risk.joint_exceedance(idata, levels).mean)
        assert_mean(counts >= 1, bv.risk.any_exceedance(idata, levels).mean)
        assert_mean(counts >= 2, 1 / bv.risk.return_period(idata, levels, at_least=2).predictive)
        found = bv.risk.conditional_exceedance(idata, {"a": 0.7, "d": 0.1}, {"c": 0.9})
        assert_mean(counts[rows["c"] > 0.9] == 3, found.predictive)
        assert_mean(total > bv.risk.value_at_risk(idata, 0.99, **asked).predictive, 0.01)
        assert_mean(rows["a"] * rows["b"] > 1, bv.risk.exceedance(idata, "a * b", 1, **asked).mean)
        assert_mean(rows["b"][rows["a"] > 1], bv.risk.mean(idata, columns="b", given={"a": 1}, **asked).predictive)
        years = np.clip(total - 3, 0, 2).to_numpy().reshape(-1, 20).sum(axis=1)
        assert_mean(years, bv.risk.layer_cost(idata, 3, 2, annual=True, rate=20, draws=100, **asked).mean)
        parts, whole = (f(idata, 0.99, draws=50, **asked) for f in (bv.risk.contributions, bv.risk.expected_shortfall))
        np.testing.assert_allclose(sum(each.draws for each in parts.values()), whole.draws)


@pytest.mark.parametrize("pair", [(0, 1), (2, 3)])
def test_any_two_columns_have_their_dependence_and_their_curve(pair):
    rho, names = LOADINGS[list(pair)].prod(), [NAMES[j] for j in pair]
    assert_near(bv.risk.kendall_tau(usual(), columns=names, draws=60), np.arcsin(rho) * 2 / np.pi)
    assert bv.risk.tail_dependence(usual(), columns=names).median == 0
    curve = bv.risk.return_curve(usual(), 300, columns=names, draws=100)
    for point in curve[names].iloc[[5, 20, 35]].to_dict("records"):
        period = bv.risk.return_period(usual(), point)
        assert abs(np.log(period.median / 300)) < SIGMAS * 1.25 * np.log(period.draws).std() / np.sqrt(100)


def test_an_answer_says_what_is_approximate_and_simulated():
    found = bv.risk.joint_exceedance(usual(), [20.0] * 4)
    assert 0 < found.simulation_error < found.median / 5
    assert "it is made in stages" in str(found)
    assert "It is simulated" in str(found)


@pytest.mark.parametrize("record", ["gaps", "caps", "rounding", "intervals", "limits", "entry"])
def test_records_leave_the_dependence_and_the_margins_right(record):
    data, rng = frame(rows=4000, seed=2), np.random.default_rng(3)
    if record == "gaps":
        data, options = data.mask(rng.random(data.shape) < 0.2), {"missing": "keep"}
    elif record == "caps":
        caps = rng.choice([0.3, 1.0, np.inf], len(data))
        data, options = data.assign(d=np.minimum(data["d"], caps), on=data["d"] > caps), {"censored": {"d": "on"}}
    elif record == "rounding":
        data, options = (data * 10).round() / 10, {"resolution": 0.1}
    elif record == "intervals":
        low = np.where(rng.random(len(data)) < 0.5, np.floor(data["d"] * 4) / 4, data["d"])
        data, options = data.assign(d=low, top=np.where(low < data["d"], low + 0.25, low)), {"upper": {"d": "top"}}
    elif record == "limits":
        data, options = data.assign(d=np.maximum(data["d"], 0.1), on=data["d"] < 0.1), {"left_censored": {"d": "on"}}
    else:
        data, options = data.assign(on=rng.choice([0, 0.1, 0.3], len(data))), {"truncated": {"d": "on"}}
        data = data[data["d"] > data["on"]]
    idata = fit(data, **options)
    assert_partial_correlations(idata)
    for name in "ad":
        assert_near(bv.risk.quantile(idata, name, 0.98), MARGIN.isf(0.02))
    assert bv.check(idata, level=0.01, random_seed=1, progressbar=False).passed


def test_covariates_move_each_margin_and_leave_the_dependence():
    data, z = frame(rows=4000, seed=4), np.random.default_rng(4).uniform(-1, 1, 4000)
    slopes = np.array([0.0, 0.8, -0.5, 0.8])
    idata = fit((data * np.exp(np.outer(z, slopes))).assign(z=z), covariates="z")
    assert_partial_correlations(idata)
    levels = MARGIN.isf(0.02) * np.exp(0.7 * slopes)
    assert_near(bv.risk.joint_exceedance(idata, levels, at={"z": 0.7}), GAUSSIAN.all_beyond(0.02, 4))
    rows = bv.simulate(idata, 40_000, random_seed=1)
    assert_mean((rows[NAMES] > 0.5).all(axis=1), bv.risk.joint_exceedance(idata, [0.5] * 4).mean)


def test_selected_events_give_the_joint_rate_of_all_rows():
    data, level = frame(rows=15_000, seed=5), MARGIN.isf(0.02)
    idata = fit(events := data[(data > level).any(axis=1)], selected=[level] * 4, years=15)
    assert_partial_correlations(idata)
    assert_near(bv.risk.return_period(idata, [MARGIN.isf(0.004)] * 4), 1 / (1000 * GAUSSIAN.all_beyond(0.004, 4)))
    # Selection is by rank among the events, so one may fall short of the levels, as far and as often as zeta errs low.
    shares, simulated = (events > level).mean(), bv.simulate(idata, 5000, random_seed=1)[NAMES]
    errors = np.sqrt(shares * (1 - shares) / len(events))
    lowest = [events[name].quantile(1 - shares[name] - SIGMAS * errors[name]) for name in NAMES]
    assert (simulated > lowest).any(axis=1).all()
    assert (simulated <= level).all(axis=1).mean() < errors.sum() * stats.norm.pdf(0)
    assert (checked := bv.check(idata, level=0.01, random_seed=1, progressbar=False)).passed
    assert "of the selected events" in repr(checked)


def test_the_checks_cover_each_margin_pair_and_count_and_find_a_wrong_family():
    right = bv.check(usual(), random_seed=1, progressbar=False)
    assert right.passed
    assert "Each p-value allows for the number" in repr(right)
    sizes = right.table.groupby("check").size()
    assert (sizes["Kolmogorov-Smirnov"], sizes["joint exceedances"], sizes["columns exceeding"]) == (4, 6, 4)
    wrong = bv.check(fit(frame(many_laws.logistic(0.3)), "clayton", threshold_quantile=0.5), random_seed=1)
    assert any("at least 4 of the columns" in fault for fault in wrong.faults)


def test_the_plots_set_the_model_beside_the_data():
    shown = bv.plots.chi_matrix(usual(), q=0.9, ax=Figure().add_subplot())
    names, chi = [label.get_text() for label in shown.get_yticklabels()], shown.images[0].get_array()
    for j, k in zip(*np.triu_indices(4, 1), strict=True):
        rho = LOADINGS[[NAMES.index(names[j]), NAMES.index(names[k])]].prod()
        truth = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf([special.ndtri(0.1)] * 2) / 0.1
        assert [chi[j, k], chi[k, j]] == pytest.approx([truth] * 2, abs=SIGMAS * np.sqrt(0.25 / 300))
    assert len(bv.plots.tree(usual(), ax=Figure().add_subplot()).texts) == 3
    bars = bv.plots.given_extreme(usual(), "d", q=0.9999, ax=Figure().add_subplot()).collections[1].get_segments()
    assert all(1.5 < np.mean(bar[:, 0]) < 3.7 for bar in bars)
    with pytest.raises(OptionError, match="needs a vine"):
        bv.plots.tree(bv.distribution("logistic", xi=0.1, tau=0.3))


def test_the_command_goes_from_a_wide_file_to_a_readable_report(tmp_path, capsys):
    frame(rows=500, columns=14).to_csv(source := tmp_path / "wide.csv", index=False)
    out = str(tmp_path / "wide.nc")
    flags = ["--family", "gaussian", "--columns", "c0..c13", "--seed", "1", "--out", out]
    assert not main(["fit", str(source), *flags])
    printed = capsys.readouterr().out
    assert "14 columns, c0 to c13" in printed
    assert len(printed.splitlines()) < 50
    assert not main(["risk", out, "--any", "c1=0.5", "c5=0.5", "c9=0.5", "--at-least", "2", "--json"])
    assert json.loads(capsys.readouterr().out)[0]["question"] == "P(at least 2 of c1 > 0.5, c5 > 0.5, c9 > 0.5)"
    page = bv.report(bv.load(out), tmp_path / "wide.html", progressbar=False).read_text("utf-8")
    assert page.count("<figure>") < 16
    assert "A plot is left out" not in page


def test_a_batch_fits_a_vine_to_each_group():
    data = pd.concat([frame(rows=500, columns=3, seed=k).assign(site=k) for k in range(2)])
    with collected():
        found = bv.fit_many(data, "gaussian", by="site", columns=NAMES[:3], cores=1, **RUN)
    assert "tau[" in found.to_string()


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda x: np.tile(x, 13), OptionError, "1 to 50"),
        (lambda x: x.assign(c=1.0), DataError, "'c' is constant"),
        (lambda x: x.assign(d=np.log(x["a"])), DataError, "'a' and 'd' rank the rows alike"),
        (lambda x: frame(many_laws.logistic(0.8), 100, 40), DataError, "Too few exceedances for 40 columns"),
    ],
)
def test_what_cannot_be_fitted_is_refused_at_once(change, error, message):
    data = change(frame(rows=300))
    with pytest.raises(error, match=message):
        prepare(data, "tail", {"columns": list(range(data.shape[1]))})


@pytest.mark.parametrize("call", [bv.mle, bv.build_model, lambda *_, **__: bv.log_evidence(usual())])
def test_what_needs_one_likelihood_says_so(call):
    with pytest.raises(MethodError, match="one or two columns"):
        call(frame(rows=300), "gaussian", columns=NAMES)
