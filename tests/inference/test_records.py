"""Fits of rows that were recorded in every way: from the options, through the models, to what is stored."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import bvpareto_bayes as bv
from benchmarks.recorded import KINDS, SHOCKS, recorded
from bvpareto_bayes.cli import main
from bvpareto_bayes.errors import DataError, EstimateWarning, InputError, MethodError
from bvpareto_bayes.inference.preparing import prepare
from bvpareto_bayes.inference.results import model_of
from bvpareto_bayes.records.empirical import curve_of, entry_weights
from tests.support import REFERENCE, SIGMAS, assert_recovers, assert_same_posterior

QUICK = {"random_seed": 0, "progressbar": False, "chains": 2, "tune": 400}
LIFETIMES = pd.read_csv(REFERENCE / "late-entry.csv")
LIFELINES = json.loads((REFERENCE / "late-entry.json").read_text())
CASES = {
    "truncated": {"time": LIFETIMES["time"], "event": LIFETIMES["event"], "truncated": LIFETIMES["entry"]},
    "interval": {"time": LIFETIMES["lower"], "upper": LIFETIMES["upper"]},
    "both": {"time": LIFETIMES["lower"], "upper": LIFETIMES["upper"], "truncated": LIFETIMES["entry"]},
}
EXTRAS = {"geometric-marshall-olkin": {"theta": 0.4}, "geometric-block-basu": {"theta": 0.4}, "burr3": {"c": 1.5}}


def simulated(family, kind, rows=600):
    law = bv.distribution(family, **SHOCKS, **EXTRAS.get(family, {}))
    return law, recorded(law, kind, rows, np.random.default_rng(0)) | {"family": family}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "kind"),
    [
        *((family, kind) for family in ("marshall-olkin", "block-basu") for kind in KINDS),
        *((f, "mixed") for f in EXTRAS),
    ],
)
def test_the_posterior_recovers_the_truth(family, kind):
    law, arguments = simulated(family, kind)
    margins = {"loc": None if kind == "below" else 0, "scale": law.params.sigma if family in EXTRAS else None}
    assert_recovers(bv.fit(**arguments, **margins, **QUICK), law)


@pytest.mark.parametrize("family", ["marshall-olkin", "block-basu"])
def test_loose_locations_have_the_posterior_of_the_plain_coordinates(family):
    from bvpareto_bayes.inference.fitting import solve
    from bvpareto_bayes.samplers.settings import Settings

    given = simulated(family, "below", 150)[1]
    model = prepare(given.pop("data"), given.pop("family"), given)
    plain = model.with_priors()
    vars(plain).update({"first_gap": model.first_gap, "loose": np.zeros(2, dtype=bool)})
    assert model.loose.all()
    settings = Settings.of(**QUICK | {"draws": 4000, "tune": 1500})
    assert_same_posterior(*(bv.summary(solve(each, settings)) for each in (model, plain)))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["marshall-olkin", "block-basu"])
@pytest.mark.parametrize("kind", ["upper", "below"])
@pytest.mark.filterwarnings("ignore:No tie line stands out")  # So few wide cells hardly show the line.
def test_no_nearby_point_beats_the_maximum(family, kind):
    found = bv.mle(**simulated(family, kind, 150)[1])
    model, p = found.problem, found.problem.completed(found.params)

    def depth(u):
        size = p.sigma * np.exp(u[3] if model.line else u[3:5])
        moved = p._replace(
            alpha=p.alpha * np.exp(u[:3]), sigma=size, mu=p.mu + p.sigma * (u[5] if model.line else u[5:])
        )
        return -model.row_likelihoods(moved).sum()

    assert -depth(np.zeros(7)) == pytest.approx(found.loglik)
    simplex = np.vstack([np.zeros(7), -0.02 * np.eye(7)])
    search = minimize(depth, np.zeros(7), method="Nelder-Mead", options={"initial_simplex": simplex, "maxfev": 600})
    assert -search.fun < found.loglik + 0.01
    assert np.isfinite(found.summary()[["lower", "upper"]]).all(axis=None)


@pytest.mark.slow
def test_a_fixed_location_below_a_threshold_is_exact_where_the_default_is_not():
    law = bv.distribution("block-basu", [1, 0.3, 1.4])
    x, levels = law.rvs(20_000, 0), [law.marginal(j).ppf(0.99) for j in range(2)]
    fits = [
        bv.fit(x, "block-basu", threshold_quantile=0.8, **how, **QUICK) for how in ({"loc": 0}, {"below": "censor"})
    ]
    for idata in fits:
        answer = bv.risk.joint_exceedance(idata, levels)
        assert not answer.conditional
        assert abs(np.log(answer.median / law.sf(levels))) < SIGMAS * np.log(answer.draws).std()
    with pytest.raises(InputError, match="below='censor'"):
        bv.fit(x, "block-basu", threshold_quantile=0.8, **QUICK)


def test_a_threshold_on_rounded_values_acts_at_the_edge_of_a_cell():
    x = np.round(bv.distribution("block-basu", **SHOCKS).rvs(500, 0), 1)
    options = {"threshold": [0.2, 0.53], "resolution": 0.1, "loc": -0.05}
    np.testing.assert_allclose(prepare(x, "block-basu", options).sample.truncated[0], [0.25, 0.55])
    floored = prepare(x, "block-basu", options | {"below": "censor"}).sample
    np.testing.assert_array_equal(floored.left_censored, x <= [0.2, 0.53])
    np.testing.assert_allclose(floored.ceiling, [0.25, 0.55])


def test_locations_below_every_entry_point_rest_on_the_prior():
    arguments = simulated("marshall-olkin", "truncated")[1]
    with pytest.warns(EstimateWarning, match="rests on the prior"):
        bv.fit(**arguments, **QUICK)
    with pytest.raises(MethodError, match="Fix loc"):
        bv.mle(**arguments)
    # Entry points well below the smallest values hide nothing.
    assert bv.mle(**arguments | {"truncated": -1.0}).loglik == pytest.approx(
        bv.mle(arguments["data"], "marshall-olkin").loglik
    )


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", ["auto", "newton"])
def test_a_lomax_maximum_is_that_of_lifelines(case, method):
    found, expected = bv.mle_lomax(**CASES[case], method=method), LIFELINES[case]
    assert found.loglik == pytest.approx(expected["loglik"], abs=1e-8)
    np.testing.assert_allclose(found.summary()[["estimate", "se"]][:2].T, [expected["estimate"], expected["se"]], 1e-5)


@pytest.mark.parametrize("case", ["truncated", "both"])
def test_a_lomax_posterior_is_that_of_quadrature(case):
    priors = {"alpha": "Gamma(2, 1)", "beta": "Gamma(2, 1)"}
    idata = bv.fit_lomax(**CASES[case], priors=priors, **QUICK)
    model, grid = model_of(idata), np.stack(np.meshgrid(*[np.geomspace(0.1, 12, 70)] * 2)).reshape(2, -1)
    heights = model.pointwise(model.law({"alpha": grid[0, :, None], "beta": grid[1, :, None]})).sum(axis=1)
    weights, table = np.exp(heights - heights.max() + (2 * np.log(grid) - grid).sum(axis=0)), bv.summary(idata)[:2]
    np.testing.assert_array_less(np.abs(table["mean"] - grid @ weights / weights.sum()), SIGMAS * table["mcse"])


def test_lifetimes_that_show_no_scale_have_no_maximum():
    time = 1 + np.random.default_rng(0).pareto(1, 60) ** 2
    with pytest.warns(EstimateWarning, match="begin too late"):
        assert bv.mle_lomax(time, truncated=1).status == "no maximum"
    with pytest.warns(EstimateWarning, match="one time only"):
        bv.fit_lomax(np.full(60, 2.0), censored=time > 2, left_censored=time <= 2, **QUICK | {"draws": 4000})


@pytest.mark.parametrize(("case", "name"), [("truncated", "kaplan-meier"), ("interval", "turnbull")])
def test_the_empirical_curve_is_that_of_lifelines(case, name):
    curve, expected = curve_of(bv.mle_lomax(**CASES[case]).problem.sample), LIFELINES[name]
    heights = curve.after[np.searchsorted(curve.upper, expected["at"], side="right") - 1]
    np.testing.assert_allclose(heights, expected["survival"], atol=1e-4)


def test_entry_weights_undo_the_truncation():
    law, arguments = simulated("block-basu", "truncated", 5000)
    weights, point = entry_weights(arguments["data"], arguments["truncated"]), [0.3, 0.4]
    error = np.sqrt(0.25 * (weights @ weights)) / len(weights)
    beyond = (arguments["data"] > point).all(axis=1)
    assert abs(np.mean(weights * beyond) - law.sf(point)) < SIGMAS * error < beyond.mean() - law.sf(point)


def test_a_stored_result_keeps_every_record(tmp_path):
    arguments = simulated("block-basu", "mixed")[1]
    bv.save(bv.fit(**arguments, loc=0, **QUICK), tmp_path / "fit.nc")
    idata = bv.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(idata["observed_data"]["x"], arguments["data"])
    before, after = (
        prepare(arguments.pop("data"), arguments.pop("family"), arguments | {"loc": 0}).sample,
        model_of(idata).sample,
    )
    np.testing.assert_array_equal([*after.ends, after.truncated], [*before.ends, before.truncated])


X = bv.distribution("block-basu", **SHOCKS).rvs(40, 0) + 0.1
TABLE = pd.DataFrame({"a": X[:, 0], "b": X[:, 1]})
SEVENTH = np.arange(40) == 7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"upper": {"b": X[:, 1] - SEVENTH}}, "'b' in row 7 has an upper end which is below it"),
        ({"truncated": {"a": 1.01 * X[:, 0] * SEVENTH}}, "'a' in row 7 is not above its entry point"),
        ({"censored": {"a": SEVENTH}, "left_censored": {"a": SEVENTH}}, "row 7 is marked both"),
        ({"censored": {"a": SEVENTH}, "upper": {"a": X[:, 0] + 1}}, "row 7 .* marked as censored too"),
        ({"left_censored": {"b": np.ones(40)}}, "'b' .* no information"),
        ({"upper": {"a": np.full(40, np.inf)}}, "Every value of column 'a' is censored"),
        ({"threshold": [1e9, 0], "below": "censor"}, "no information. Lower any threshold"),
        ({"upper": {"a": X[:, 0] + 1}, "threshold": [0.5, 0]}, "both sides of the threshold"),
        ({"left_censored": {"a": SEVENTH}, "loc": [X[7, 0], 0]}, "fixed location"),
        ({"below": "censor"}, "Give threshold"),
        ({"below": "cut", "threshold": 0.2}, "Unknown below"),
        ({"missing": True}, "Unknown missing"),
        ({"truncated": {"a": "deductible"}}, "deductible"),
        ({"truncated": 0.05, "loc": 0, "method": "em"}, "entry points"),
    ],
)
def test_bad_records_name_their_row_and_remedy(options, message):
    with pytest.raises(InputError, match=message):
        bv.mle(TABLE, "block-basu", **options)


def test_each_spelling_of_a_record_gives_the_same_ends():
    table = TABLE.assign(top=TABLE["a"], entry=0.05)
    table.loc[:3, ["a", "top"]] = [[1, 2], [1, np.nan], [1, np.inf], [np.nan, 3]]
    for entry in ({"a": "entry"}, {"a": 0.05}, {"a": "0.05"}, [0.05, -np.inf]):
        options = {"columns": ["a", "b"], "upper": {"a": "top"}, "truncated": entry, "loc": 0}
        lower, upper = prepare(table, "block-basu", options).sample.ends
        assert np.c_[lower[:5, 0], upper[:5, 0]].tolist() == [
            [1, 2],
            [1, np.inf],
            [1, np.inf],
            [0.05, 3],
            [X[4, 0]] * 2,
        ]


def test_a_row_is_kept_for_one_value_and_not_for_none():
    table = TABLE.copy()
    table.iloc[0], table.iloc[1, 0] = np.nan, np.nan
    sample = prepare(table, "block-basu", {"missing": "keep"}).sample
    assert (sample.rows, np.argwhere(sample.absent).tolist()) == (39, [[0, 0]])


def test_columns_that_are_never_seen_together_say_so():
    with pytest.warns(EstimateWarning, match="dependence rests on the prior"):
        prepare(np.where(np.eye(2)[np.arange(40) % 2], np.nan, X), "block-basu", {"missing": "keep"})


def test_one_inspection_of_each_value_is_not_taken_for_reversed_flags():
    law, visits = bv.distribution("block-basu", **SHOCKS), np.random.default_rng(1).exponential(1, (1500, 2))
    later = law.rvs(1500, 0) > visits
    known = {"loc": 0, "scale": SHOCKS["sigma"]}
    assert_recovers(bv.fit(visits, "block-basu", censored=later, left_censored=~later, **known, **QUICK), law)


def test_cells_with_a_sign_are_censored_when_asked(tmp_path, capsys):
    cells = [[("<0.4" if v < 0.4 else "> 2.5" if v > 2.5 else str(v)).replace(".", ",") for v in row] for row in X]
    (path := tmp_path / "lab.csv").write_text("\n".join(map(";".join, [["a", "b"], *cells])))
    with pytest.raises(DataError, match=r"'<0.4' in line \d+.*left_censored='<'"):
        bv.mle(path, "block-basu", censored=">")
    expected = bv.mle(X.clip(0.4, 2.5), "block-basu", loc=0, scale=1, left_censored=X < 0.4, censored=X > 2.5)
    flags = "--family block-basu --loc 0 --scale 1 --left-censored < --censored > --json"
    assert main(["mle", str(path), *flags.split()]) == 0
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(expected.loglik)


def test_a_specification_and_a_batch_take_the_records(tmp_path):
    from bvpareto_bayes.batch.specifications import load_model

    (path := tmp_path / "model.toml").write_text(
        '[data]\nmissing = "keep"\ntruncated = 0.05\nleft_censored = {a = "low"}\n'
        '[model]\nfamily = "block-basu"\nloc = 0\nscale = 1\nthreshold = 0.2\nbelow = "censor"\n'
    )
    table = pd.concat([TABLE.assign(low=SEVENTH, site=site) for site in "xy"], ignore_index=True)
    table.loc[3, "b"] = np.nan
    found = bv.fit_many(table, by="site", **load_model(path).options, cores=1, random_seed=0, progressbar=False)
    assert set(zip(found["status"], found["rows"], strict=True)) == {("ok", 40)}
