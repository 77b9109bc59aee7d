"""Formulas: what they give, and what they refuse."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from bvpareto_bayes.errors import DataError, DataWarning, EstimateWarning, InputError, OptionError
from bvpareto_bayes.inference.preparing import prepare
from bvpareto_bayes.records.formulas.covariates import Covariate
from bvpareto_bayes.records.formulas.designs import Design
from tests.covariates import table

DATA = table(rows=300).assign(
    **{"ALT.B": np.linspace(1, 9, 300), "sum insured": np.arange(300) % 17 + 1.0, "class": np.arange(300) % 3},
    day=pd.date_range("2001-01-01", periods=300, freq="17D"),
    flag=np.arange(300) % 2 == 0,
    one=1.0,
    month=np.arange(300) % 12 + 1,
)


def model_of(formula, data=DATA, **options):
    return prepare(data, "lomax", {"columns": "a", "covariates": {"sigma": formula}} | options)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("~ year + region", ["year", "region[south]", "region[west]"]),
        ("year * flag", ["year", "flag[True]", "year:flag[True]"]),
        ("np.log(ALT.B) + `sum insured`", ["log(ALT.B)", "sum insured"]),
        ("C(class)", ["class[1]", "class[2]"]),
        ("sin(2*pi*day) + cos(2*pi*day) + day", ["sin(2 * pi * day)", "cos(2 * pi * day)", "day"]),
        ("bs(year, df=3)", [f"bs(year, df=3)[{k}]" for k in (1, 2, 3)]),
        (
            "cr(year, df=2) + cc(day, df=2)",
            [f"{code}[{k}]" for code in ("cr(year, df=2)", "cc(day, df=2)") for k in (1, 2)],
        ),
        ("poly(year, 2) + I(ALT.B**2)", ["poly(year, 2)[1]", "poly(year, 2)[2]", "I(ALT.B ** 2)"]),
    ],
)
def test_a_stored_design_codes_one_row_as_it_coded_them_all(formula, terms):
    model = model_of(formula)
    assert model.coords["sigma_term"] == terms
    np.testing.assert_allclose(model.terms.rows["sigma"].mean(axis=0), 0, atol=1e-9)
    restored = Design.restore(json.loads(json.dumps(model.terms.designs["sigma"].stored())), model.sample.kinds)
    np.testing.assert_allclose(restored.code(model.sample.covariates[[7]]), model.terms.rows["sigma"][[7]], atol=1e-10)


@pytest.mark.parametrize(
    "written", [lambda x: x, lambda x: x.astype(str), lambda x: x.dt.date, lambda x: x.dt.tz_localize("UTC")]
)
def test_a_date_counts_in_years(written):
    years = model_of("day", DATA.assign(day=written(DATA["day"]))).sample.covariates[:, 0]
    assert years[:2].tolist() == pytest.approx([2001, 2001 + 17 / 365])


def test_a_categorys_own_order_sets_the_reference_level():
    data = DATA.assign(region=pd.Categorical(DATA["region"], ["west", "east", "north", "south"]))
    assert model_of("region", data).coords["sigma_term"] == ["region[north]", "region[south]"]


def test_missing_covariates_drop_their_rows_with_a_count():
    data = DATA.assign(year=DATA["year"].mask(DATA.index < 4), region=DATA["region"].mask(DATA.index.isin([3, 9])))
    model = model_of("year + region", data)
    assert model.sample.rows == 295
    assert model.notes[0].startswith("5 unit")


def test_covariates_are_not_taken_for_the_columns_to_fit():
    assert prepare(DATA[["year", "a", "b"]], "auto", {"covariates": "year"}).names == ("a", "b")


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("yaer", OptionError, "formula of sigma, 'yaer': There is no column 'yaer'"),
        ("year + one", DataError, "'one' is constant"),
        ("C(one)", DataError, "'one' is constant"),
        ("year + region + I(2 * year + 1)", DataError, r"'I\(2 \* year \+ 1\)' is collinear with 'year'"),
        ("C(`sum insured`) * bs(year, df=4)", DataError, "more than the rows can bear"),
        ("log(year - 2000)", DataError, r"'log\(year - 2000\)' is nan where year is 199"),
        ("log(region)", OptionError, r"log\(region\)"),
        ("a", OptionError, "'a' is a column to fit"),
        ("year - 1", OptionError, "intercept"),
        ("year +", OptionError, "cannot be used"),
        ("a ~ year", OptionError, "may not hold '~ year'"),
        ("C(year)", DataError, "300 levels"),
        ("[year)", OptionError, "bracket"),
        ("sin(2*pi*month)", DataError, "constant.*divide a number by its period"),
        ("sin(2*pi*(1.6e9 + 3600*month))", DataError, "constant.*divide a number by its period"),
        ("year + cos(2*pi*month):region", DataError, "constant.*divide a number by its period"),
        ("cc(month, df=3, lower_bound=1, upper_bound=12)", DataError, "write lower_bound=1, upper_bound=13"),
        ("cc(month + 0.1, df=3, lower_bound=0, upper_bound=1)", InputError, "constant|cannot be used"),
        ("bs(month, knots=[30])", DataError, "knot 30 is not between"),
        ("cr(month, knots=5)", OptionError, "knots takes places"),
        ("bs(month, df=12)", DataError, "fewer terms than its column has values"),
        (3, OptionError, "A formula is text"),
    ],
)
def test_bad_terms_are_named(formula, error, message):
    with pytest.raises(error, match=message):
        model_of(formula)


def restored(formula, **columns):
    """The design as a stored result has it."""
    model = model_of(formula, DATA.assign(**columns))
    return Design.restore(json.loads(json.dumps(model.terms.designs["sigma"].stored())), model.sample.kinds)


def coded(design, values):
    return design.code(design.kinds[0].read(pd.Series(values))[:, None])


@pytest.mark.parametrize(
    ("formula", "spelling"),
    [
        ("ALT.B + ALT.B**2", "I(ALT.B ** 2)"),
        ("ALT.B + ALT.B^2", "I(ALT.B ** 2)"),
        ("log(ALT.B)**2", "I(log(ALT.B) ** 2)"),
        ("(year - 2000)**2", "I((year - 2000) ** 2)"),
        ("(ALT.B - month)**2", "I((ALT.B - month) ** 2)"),
        ("ALT.B * ALT.B", "I(ALT.B * ALT.B)"),
        ("ALT.B + ALT.B:ALT.B", "I(ALT.B * ALT.B)"),
        ("region + year - month", "I(year - month)"),
        ("year - 2000", "I(year - 2000)"),
        ("year:(month - 1)", "I(month - 1)"),
        ("year / 10", "I(year / 10)"),
        ("`sum insured` / ALT.B", "I(`sum insured` / ALT.B)"),
        ("year + -month", "I(-month)"),
        ("I(center(year) * center(year))", "I(center(year)**2)"),
    ],
)
def test_what_would_mean_something_else_is_refused_with_a_spelling_that_works(formula, spelling):
    with pytest.raises(InputError, match=re.escape(spelling)):
        model_of(formula)
    assert model_of(spelling).coords["sigma_term"]


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("(year + month)**2", ["year", "month", "year:month"]),
        ("I(month^2)", ["I(month ** 2)"]),
        ("1 + year * month - year:month", ["year", "month"]),
        ("flag / year", ["flag[True]", "flag[False]:year", "flag[True]:year"]),
    ],
)
def test_the_signs_still_cross_remove_and_nest_terms(formula, terms):
    assert model_of(formula).coords["sigma_term"] == terms


@pytest.mark.parametrize(
    ("values", "period"),
    [
        (range(1, 13), 12),
        (range(24), 24),
        (range(7), 7),
        (range(0, 361, 10), 360),
        (range(10, 361, 10), 360),
        (np.linspace(-3.14, 3.13, 300), 2 * np.pi),
        ([*range(1, 150), *range(215, 366)], 365),
    ],
)
def test_a_cyclic_spline_finds_the_usual_periods(values, period):
    design, first = restored("cc(x, df=3)", x=np.resize(values, 300)), values[0]
    np.testing.assert_allclose(coded(design, [first, first + 1]), coded(design, [first + period, first + 1 - period]))
    assert np.abs(np.diff(coded(design, [first, first + 0.95 * period]), axis=0)).max() > 0.01


def test_a_cyclic_spline_of_a_date_is_the_season():
    january, again, july = coded(restored("cc(day, df=3)"), ["2003-01-15", "2031-01-15", "2003-07-15"])
    np.testing.assert_allclose(january, again, atol=1e-9)
    assert np.abs(january - july).max() > 0.1


@pytest.mark.parametrize(
    ("formula", "message"), [("cc(ALT.B, df=2)", "State the cycle's ends"), ("sin(2*pi*day/365)", "lasts 365 years")]
)
def test_a_doubtful_period_is_refused(formula, message):
    with pytest.raises(InputError, match=message):
        model_of(formula)


def test_a_stored_design_keeps_the_meaning_that_it_was_fitted_with():
    state = {
        "lower_bound": 1.0,
        "upper_bound": 12.0,
        "constraints": [[0.5, 0.5]],
        "cyclic": True,
        "knots": [1, 6.5, 12],
    }
    stored = {"formula": "x**2 + cc(x, df=1)", "terms": ["x", "cc(x, df=1)[1]"], "centres": [0, 0], "spreads": [1, 1]}
    stored["state"] = {"levels": {}, "transforms": {"center(v0)": {"center": 6.5}, "cc(v0, df=1)": state}}
    found = coded(Design.restore(stored, (Covariate("x", "number"),)), [1, 6.5, 12])
    np.testing.assert_allclose(found, [[-5.5, -(0.5**0.5)], [0, 0.5**0.5], [5.5, -(0.5**0.5)]], atol=1e-12)


def test_a_b_spline_is_scipys_whatever_the_order_of_its_knots():
    design, x = restored("bs(ALT.B, knots=[7, 3])"), np.linspace(1, 9, 17)
    basis = BSpline.design_matrix(x, [1] * 4 + [3, 7] + [9] * 4, 3).toarray()[:, 1:]
    np.testing.assert_allclose(coded(design, x) + design.centres, basis, atol=1e-12)


@pytest.mark.parametrize("x", [np.minimum(DATA["ALT.B"], 5), np.maximum(DATA["ALT.B"] - 5, 0)], ids=["cap", "zeros"])
def test_a_b_spline_of_a_column_with_a_pile_has_full_rank(x):
    assert np.linalg.matrix_rank(model_of("bs(x, df=5)", DATA.assign(x=x)).terms.rows["sigma"]) == 5


@pytest.mark.parametrize("written", [lambda x: x, lambda x: x.astype(str), lambda x: x.astype(object)])
def test_a_duration_counts_in_days(written):
    design = restored("wait", wait=written(pd.Series(pd.to_timedelta(np.arange(300) % 30 * 12, "h"))))
    assert design.centres == pytest.approx([0], abs=1e-12)
    for value in (pd.Timedelta(hours=36), "1 days 12:00:00", 1.5):
        assert coded(design, [value]).item() == pytest.approx(1.5 - 7.25)
    with pytest.raises(DataError, match="not a duration"):
        coded(design, ["soon"])


@pytest.mark.parametrize("value", [2027.5, "2027.5", 20270702, 20270702.0, "20270702", "2027-07-02"])
def test_a_date_may_be_given_as_a_year_or_by_its_digits(value):
    assert Covariate("day", "date").read(pd.Series([value])).item() == pytest.approx(2027.5, abs=1 / 365)


@pytest.mark.parametrize("cells", [[20271332], [20270702, -999], ["2027-07-02", "99"], ["2027-07-02", "2027.9"]])
def test_a_number_among_dates_that_is_not_one_is_refused(cells):
    with pytest.raises(DataError, match=f"'{cells[-1]}'.*not a date"):
        Covariate("day", "date").read(pd.Series(cells))


@pytest.mark.parametrize(
    "written", [lambda x: x.dt.strftime("%Y%m%d").astype(int), lambda x: (x - pd.Timestamp("1899-12-30")).dt.days]
)
def test_dates_as_digits_or_serials_give_the_same_season(written):
    days, formula = pd.Series(pd.date_range("1920-01-01", periods=300, freq="97D")), "date + sin(2*pi*date)"
    found, expected = (model_of(formula, DATA.assign(date=each)).terms.rows["sigma"] for each in (written(days), days))
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("formula", ["C(dose)", "level"])
def test_a_level_is_found_in_either_precision(formula):
    dose = np.resize(np.float32([0.1, 0.2, 0.3]), 300)
    design = restored(formula, dose=dose, level=pd.Categorical(dose))
    for value in (0.3, np.float32(0.3), 0.1 + 0.2):
        np.testing.assert_allclose(coded(design, [value]), [[-1 / 3, 2 / 3]])
    with pytest.raises(DataError, match=r"No fitted row has the level '?0\.3001"):
        coded(design, [0.3001])


def test_times_of_one_day_are_levels_apart():
    times = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(300) % 3 * 6, "h")
    assert restored("C(t)", t=times).terms == ("t[2020-01-01T06:00:00]", "t[2020-01-01T12:00:00]")


@pytest.mark.parametrize("slip", ["West", "west.", "\uff57est"])
def test_levels_that_look_like_slips_are_warned_of(slip):
    with pytest.warns(DataWarning, match="count apart"):
        model_of("region", DATA.assign(region=DATA["region"].mask(DATA.index < 9, slip)))


def test_nearly_collinear_terms_are_warned_of():
    with pytest.warns(EstimateWarning, match="nearly collinear with 'year'"):
        model_of("year + I(year**2)")


@pytest.mark.parametrize(
    "formula",
    [
        "open('{path}', 'w')",
        "{{open('{path}', 'w')}}",
        "I(np.save('{path}', year))",
        "year.to_csv(region)",
        "I(year.__class__)",
        "I([year for year in year])",
        "I(lambda: 1)",
        "Q(year)",
        "log(year, out=year)",
        "I(year * 9**9**9)",
        "I(year * [1] * 99999999999)",
        "bs(year, df=10**9)",
        "poly(year, 99999)",
        "(year + noise + day)**99",
        "*".join(["year", "noise"] * 10),
        "+({})".format("*".join(f"x{k}" for k in range(30))),
    ],
)
def test_a_formula_runs_nothing_but_the_transforms(formula, tmp_path):
    with pytest.raises(OptionError):
        model_of(formula.format(path=tmp_path / "written"))
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore::bvpareto_bayes.errors.EstimateWarning")
@given(
    st.lists(
        st.sampled_from(
            ["year", "region", "log(", "bs(", "C(", "(", ")", "+", "*", ":", "-", "/", "2", ",", "df=", "**"]
        ),
        max_size=7,
    )
)
def test_any_text_gives_terms_or_a_clear_error(pieces):
    try:
        model = model_of(" ".join(["year +", *pieces]))
    except InputError:
        return
    assert np.isfinite(model.terms.rows["sigma"]).all()
